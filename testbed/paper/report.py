"""The paper's figures, and one self-contained HTML page that shows them with the claims."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from pathlib import Path

from matplotlib.axes import Axes

from drivers.files.storage import write_atomically
from testbed.paper.claims import (
    COLUMNS,
    SIGNIFICANT,
    TOLERANCE_DB,
    Claim,
    Curves,
    Timings,
    Verdict,
    needed_db,
)
from testbed.paper.curves import FIGURES, Case
from testbed.paper.rivals import Rival
from testbed.results.figures import Curve, draw_curves, new_figure, save_figure
from testbed.results.palette import look, title

#: Seconds for a million symbols in the paper's Table II, in the order QPSK, 8-PSK, 16-PSK.
_PAPER_SECONDS = {
    "mmse": (0.57, 0.58, 0.54),
    "mld-exhaustive": (1.32, 2.26, 5.52),
    "type1-ring-max": (0.90, 1.37, 2.27),
    "type1-ring": (1.65, 2.95, 5.88),
    "type2-ring-max": (0.71, 1.10, 1.82),
    "type2-ring": (1.35, 2.55, 5.03),
}
_STYLE = """body{font:16px/1.5 system-ui,sans-serif;max-width:68em;margin:2em auto;padding:0 1em;color:#222}
table{border-collapse:collapse}td,th{padding:.25em .8em;border-bottom:1px solid #ddd;text-align:left}
img{width:33em;max-width:100%}img.beyond,img.rivals{width:100%}tr.no{background:#fde8dc;font-weight:600}
tr.close{background:#fdf6dc}"""
_ROW_CLASSES: dict[str, str] = {Verdict.NOT_REPRODUCED: "no", Verdict.TOO_CLOSE: "close"}


def draw_figures(folder: Path, curves: Curves, timings: Timings, floor_ber: float) -> None:
    for stem, (caption, cases) in FIGURES.items():
        panels = 2 if stem == "beyond" else 1
        figure = new_figure(panels)
        axes = figure.add_subplot(1, panels, 1)
        draw_curves(axes, [_curve(case, curves, stem) for case in cases], caption)
        axes.set_ylim(floor_ber, 0.4)
        axes.set_xlim(left=-0.5)
        if stem == "fig5":  # the steep curves fill the usual corner
            axes.legend_.set_loc("upper right")  # type: ignore[union-attr]
        if stem == "beyond":
            _draw_times(figure.add_subplot(1, panels, 2), timings)
        save_figure(figure, folder / stem)


def _curve(case: Case, curves: Curves, stem: str) -> Curve:
    name = case.detector
    if name == "type1" and stem in ("fig8", "fig9", "beyond"):
        name += "-square" if case.modulation == "16qam" else "-ring"
    style = look(case.detector)
    if stem == "fig5":
        return Curve(
            f"{title(name)}, {case.n_rx} RX",
            replace(style, dashes=("-", "--", ":")[case.n_rx - 2]),
            curves[case],
        )
    return Curve(title(name), style, curves[case])


def _draw_times(axes: Axes, timings: Timings) -> None:
    for name in ("mld-exhaustive", "type1-ring", "type1-ring-max", "mld", "mmse"):
        style, milliseconds = look(name), [1e3 * seconds[name] for seconds in timings.values()]
        axes.plot(
            (4, 8, 16),
            milliseconds,
            color=style.colour,
            marker=style.marker,
            ls=style.dashes,
            label=title(name),
        )
    axes.set(
        xlabel="PSK order M", ylabel="Milliseconds for a million symbols", xticks=(4, 8, 16), ylim=(0, None)
    )
    axes.set_title("With two streams, exact MLD is linear in M too", fontsize=10)
    axes.grid(color="0.8", linewidth=0.6)
    axes.legend(fontsize=8.5)


def draw_rivals(folder: Path, rivals: list[Rival]) -> None:
    figure = new_figure(2)
    for panel, streams in enumerate(dict.fromkeys(rival.streams for rival in rivals), 1):
        axes = figure.add_subplot(1, 2, panel)
        for rival in (rival for rival in rivals if rival.streams == streams):
            style = look(rival.detector)
            face = style.colour if style.dashes == "-" else "white"
            axes.vlines(rival.ns_per_vector, *rival.ber_ci, color=style.colour, linewidth=0.9)
            axes.plot(
                rival.ns_per_vector,
                rival.ber,
                style.marker,
                color=style.colour,
                markerfacecolor=face,
                label=title(rival.detector),
            )
            axes.set_title(f"{streams}x{streams} 8-PSK at {rival.ebn0_db:g} dB", fontsize=10)
        axes.set(xscale="log", yscale="log", xlabel="Nanoseconds per vector", ylabel="Bit error rate")
        axes.grid(color="0.8", linewidth=0.6)
    axes.legend(fontsize=8.5, ncols=2)
    save_figure(figure, folder / "rivals")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>"]
    for row in rows:
        cells = "".join(f"<td>{escape(cell)}</td>" for cell in row)
        lines.append(f'<tr class="{_ROW_CLASSES.get(row[-1], "")}">{cells}</tr>')
    return "<table>\n" + "\n".join(lines) + "\n</table>"


def image(file: Path, caption: str) -> str:
    """The PNG file itself, as an element whose class is the file's stem."""
    data = base64.b64encode(file.read_bytes()).decode()
    return f'<img class="{file.stem}" alt="{escape(caption)}" src="data:image/png;base64,{data}">'


def write_html(folder: Path, heading: str, body: str) -> None:
    write_atomically(
        folder / "report.html",
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>{heading}</title>\n'
        f"<style>{_STYLE}</style>\n<h1>{heading}</h1>\n{body}\n</html>\n",
    )


def write_page(
    folder: Path, curves: Curves, timings: Timings, claims: list[Claim], rivals: list[Rival], provenance: str
) -> None:
    def time(name: str, column: int, seconds: float) -> str:
        paper = f" (paper: {1e3 * _PAPER_SECONDS[name][column]:.0f})" if name in _PAPER_SECONDS else ""
        return f"{1e3 * seconds:.1f}{paper}"

    verdicts = [(*claim.cells, claim.verdict) for claim in claims]
    needs = [(case.key, "{:.2f} \u00b1 {:.2f}".format(*needed_db(curve))) for case, curve in curves.items()]
    times = [
        (name, *(time(name, column, seconds[name]) for column, seconds in enumerate(timings.values())))
        for name in timings["qpsk"]
    ]
    compared = [
        (f"{r.streams}x{r.streams}, {r.ebn0_db:g} dB", r.detector, f"{r.ber:.1e}", f"{r.ns_per_vector:.0f}")
        for r in rivals
    ]
    ring_db = needed_db(curves[Case("16qam", "type1")])[0] - needed_db(curves[Case("16qam", "type1-ring")])[0]
    tally = ", ".join(f"{sum(claim.verdict is kind for claim in claims)} {kind}" for kind in Verdict)
    figures = {stem: image(folder / f"{stem}.png", caption) for stem, (caption, _) in FIGURES.items()}
    body = f"""\
<p>M. Tanahashi and H. Ochiai, "A Generalized MMSE Detection with Reduced Complexity for Spatially Multiplexed
MIMO Signals", 2010. Simulated at symbol level in i.i.d. Rayleigh fading with known H.
{escape(provenance)}</p>
<h2>The claims of section V</h2>
<p>Of {len(claims)}: {tally}. Gaps are read at a BER of 1e-4. Their 95% intervals allow for the draws that
curves share, and a verdict needs the whole interval on one side.
A value counts as reproduced within {TOLERANCE_DB} dB, and "significantly" faster is taken as
{SIGNIFICANT} times. claims.json gives the range accepted for each.</p>
{table(COLUMNS, verdicts)}
<h2>Figures</h2>
{"".join(figures[stem] for stem in FIGURES if stem != "beyond")}
<h2>Table II</h2>
<p>Milliseconds for a million symbols, 2x2, one thread, one H per vector. The paper timed scalar C++ in 2010,
so only the ratios are comparable. With SIMD code a candidate is cheap, so fixed costs matter more here.</p>
{table(("Detector", *timings), times)}
<h2>Beyond the paper</h2>
<p>On 16-QAM, Type-I with three rings needs {ring_db:.1f} dB less than with the paper's square. And with two
streams, exact MLD needs only M candidates: for each x2, the best x1 follows by slicing.</p>
{figures["beyond"]}
<h2>Against the tree searches</h2>
<p>The paper mentions tree searches, but does not measure them. Lower and further left is better. With four
streams, MLD is a sphere search, and Type-I, Type-II and the conditional mean leave out negligible terms.</p>
{image(folder / "rivals.png", "BER against time per vector")}
{table(("Link", "Detector", "BER", "ns per vector"), compared)}
<h2>Eb/N0 for a BER of 1e-4</h2>
{table(("Case", "dB"), needs)}"""
    write_html(folder, "Generalized MMSE detection, reproduced", body)
