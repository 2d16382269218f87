"""How figures are written for people, the same in the terminal and in the window."""

from collections.abc import Mapping
from typing import Any

from testbed.link.results import LinkResult
from testbed.scoring.statistics import ErrorRate


def ber_text(rate: ErrorRate, digits: int = 2) -> str:
    """Without an error there is only an upper bound."""
    if rate.ber is None:
        return "-"
    return f"{rate.ber:.{digits}e}" if rate.bit_errors else f"< {rate.ber_ci[1]:.1e}"


def interval_text(rate: ErrorRate) -> str:
    low, high = rate.ber_ci
    return "-" if rate.ber is None else f"{low:.1e} to {high:.1e}" if low else f"0 to {high:.1e}"


def number_text(value: float | None, unit: str = "", digits: int = 1) -> str:
    return "-" if value is None else f"{value:.{digits}f} {unit}".strip()


def offsets_text(result: LinkResult) -> str:
    return ", ".join(f"{hertz / 1e3:+.2f}" for hertz in result.cfo_hz) + " kHz" if result.cfo_hz else "-"


def choices_text(choices: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{value / 1e6:g} MHz" if name == "frequency" else value for name, value in choices.items()
    )
