"""Prints results as Markdown, ready for docs/measurements.md."""

from collections.abc import Iterable, Sequence


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def at_least(ratio: float, target: float) -> str:
    return f"{ratio:.1f}x (target {target:g}{'' if ratio >= target else ', MISSED'})"


def at_most(value: float, target: float, unit: str) -> str:
    return f"{value:.3g}{unit} (limit {target:g}{'' if value <= target else ', MISSED'})"
