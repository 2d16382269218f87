"""Converts a sweep.json of any release to the current fields, and marks results known to be wrong."""

import math
from typing import Any

from testbed.detection.constellations import make_constellation
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.experiment import Experiment

_RELEASE_1_0_CODES = {
    "The bench is not two equal": FindingCode.UNEVEN_BENCH,
    "No frame found": FindingCode.NO_FRAME,
}
#: In an uncoded symbol-level sweep, release 1.1 counted the errors in only this many bits of each label.
_BITS_COUNTED = 6


def migrate(stored: dict[str, Any]) -> None:
    """Convert in place, so that the keys of `stored` are the arguments of `SweepResult`."""
    for derived in ("findings", "warnings"):
        stored.pop(derived, None)
    for point in (*stored["points"], *stored["reference"]):
        point["findings"] = _findings(point)
        for rate in point["detectors"].values():
            coded = rate.get("coded") or {}
            for versus in filter(None, [rate.get("versus"), coded.get("versus"), coded.get("blocks_versus")]):
                low, high = versus["ratio_ci"]
                versus["ratio_ci"] = low, math.inf if high is None else high
                del versus["verdict"]
    if stored["points"] and "varied" not in stored["points"][0]:
        _add_axes(stored)
    if "counting_version" not in stored:
        stored["counting_version"] = 1
        _mark(stored, _fault_of_version_1(stored["settings"], bool(stored["reference"])))
    if stored["counting_version"] == 2:
        _mark(stored, _fault_of_version_2(stored["settings"]))


def _mark(stored: dict[str, Any], fault: str | None) -> None:
    if fault:
        message = f"This sweep is from release {stored['version']}, {fault}. Run it again."
        for point in stored["points"]:
            point["findings"].append(Finding(FindingCode.WRONG_COUNTS, message))


def _add_axes(stored: dict[str, Any]) -> None:
    """Releases 1.0 and 1.1 stepped the Eb/N0, or through a radio the TX gain."""
    settings = stored["settings"]
    gain, simulated = settings.get("tx_gain"), settings.get("radio", ["sim"])[0] == "sim"
    level = "tx_gain" if isinstance(gain, list) or (isinstance(gain, float) and not simulated) else "ebn0"
    link = Experiment.read({key: settings[key] for key in ("modulation", "code", "n_tx") if key in settings})
    for point in (*stored["points"], *stored["reference"]):
        ebn0_db, asked_db = point["ebn0_db"], point.get("asked_db")
        point["snr_db"] = None if ebn0_db is None else ebn0_db + link.snr_over_ebn0_db
        point["n_rx"] = stored["n_rx"]
        if not isinstance(settings.get(level), float):
            point["varied"] = {level: ebn0_db if asked_db is None else asked_db}


def _findings(point: dict[str, Any]) -> list[Finding]:
    """Release 1.0 stored messages alone, and they get their codes here."""
    messages = point.pop("warnings", ())
    if "findings" in point:
        return [Finding.from_dict(finding) for finding in point["findings"]]
    return [Finding(_code_of(text), text) for text in messages]


def _code_of(message: str) -> FindingCode:
    for start, code in _RELEASE_1_0_CODES.items():
        if message.startswith(start):
            return code
    return FindingCode.NOTE


def _fault_of_version_1(settings: dict[str, Any], has_reference: bool) -> str | None:
    bits = make_constellation(settings["modulation"]).bits_per_symbol
    symbol_level, coded = "radio" not in settings, "code" in settings
    if bits > _BITS_COUNTED and not coded:
        cause = f"only {_BITS_COUNTED} of each label's {bits} bits were counted"
        if symbol_level:
            return f"and its error counts are wrong: {cause}"
        if has_reference:
            return f"and its symbol-level curves and implementation loss are wrong: {cause}"
    if symbol_level and "pilots" in settings:
        if coded:
            return "and its BER before decoding is wrong for detectors that use N0, which was set too high"
        if settings.get("llr_rate"):
            return "and its llr_rate is wrong: the LLRs did not allow for the error of the channel estimate"
    return None


def _fault_of_version_2(settings: dict[str, Any]) -> str | None:
    for name, values in settings.get("vary", {}).items():
        if "auto" in values and len(values) > 1:
            return f"and its curve for {name}=auto may have the choice of another curve"
        if None in values and name == "pilots" and "recording" in settings:
            return f"and its curve for {name}=none may have the recording's own setting"
    return None
