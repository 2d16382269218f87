"""Tells from a record whether its frames came from more than one transmitter."""

from collections.abc import Iterator

import numpy as np

from testbed.scoring.clusters import means_by
from testbed.scoring.findings import Finding, FindingCode
from testbed.scoring.record import Record

#: Two boards' clocks nearly always differ by more than 1 ppm. Doppler shifts differ by less than 2 kHz.
_LEAST_JUMP_PPM, _LEAST_JUMP_HZ = 1.0, 2e3
#: The drift is measured over this many snapshots on each side of a step, and may explain thrice its size.
_NEIGHBOURS, _DRIFT_MARGIN = 16, 3


def two_transmitters(record: Record, carrier_hz: float) -> Iterator[Finding]:
    """The carrier offset jumps between snapshots, and the sample clock does not contradict that.

    A board derives both from one crystal, so they move by the same ppm. Warming up moves them smoothly.
    """
    rows, channel = record.rows, record.rows["channel"]
    if len(np.unique(rows["snapshot"][channel["frames"] > 0])) < 3:  # two show no drift
        return
    sums = np.column_stack(
        [rows["time_s"] * channel["frames"], channel["cfo_hz"][:, 0], channel["clock_ppm"]]
    )
    times_s, offsets_hz, clocks_ppm = means_by(rows["snapshot"], sums, channel["frames"]).T
    least_hz = max(1e-6 * _LEAST_JUMP_PPM * carrier_hz, _LEAST_JUMP_HZ)
    steps_hz = np.abs(np.diff(offsets_hz))
    for step in np.flatnonzero(steps_hz > least_hz).tolist():
        if steps_hz[step] > least_hz + _DRIFT_MARGIN * _drift_hz(times_s, offsets_hz, step):
            before_hz, after_hz = offsets_hz[step : step + 2].tolist()
            later = np.abs(offsets_hz - after_hz) < np.abs(offsets_hz - before_hz)
            if _clock_follows(
                clocks_ppm[~later], clocks_ppm[later], 1e6 * (after_hz - before_hz) / carrier_hz
            ):
                message = (
                    f"The frames come from two transmitters, with carrier offsets of {before_hz / 1e3:+.1f} "
                    f"and {after_hz / 1e3:+.1f} kHz. The result mixes both links. Another group probably "
                    "uses the same settings: give both of your stations a `seed` of your own, or another "
                    "`frequency`."
                )
                figures = {"offsets_hz": [before_hz, after_hz], "time_s": float(times_s[step + 1])}
                yield Finding(FindingCode.TWO_TRANSMITTERS, message, figures)
                return


def _drift_hz(times_s: np.ndarray, offsets_hz: np.ndarray, step: int) -> float:
    """The change that the faster of the drifts before and after this step would make during the step.

    Warming up is fastest at first, so at an end of the run the neighbouring step is the other measure.
    A drift in the opposite direction explains nothing.
    """
    end = len(times_s) - 1
    before = (max(step - _NEIGHBOURS, 0), step) if step > 0 else (1, 2)
    after = (step + 1, min(step + 1 + _NEIGHBOURS, end)) if step + 1 < end else (step - 1, step)
    direction, changes = np.sign(offsets_hz[step + 1] - offsets_hz[step]), [0.0]
    for first, last in (before, after):
        by_time = (times_s[step + 1] - times_s[step]) / max(times_s[last] - times_s[first], 1e-9)
        changes.append(direction * (offsets_hz[last] - offsets_hz[first]) * max(by_time, 1 / (last - first)))
    return float(max(changes))


def _clock_follows(before_ppm: np.ndarray, after_ppm: np.ndarray, jump_ppm: float) -> bool:
    """False if the clock clearly stayed, as when one transmitter is retuned."""
    change_ppm = after_ppm.mean() - before_ppm.mean()
    error_ppm = np.sqrt(before_ppm.var() / len(before_ppm) + after_ppm.var() / len(after_ppm))
    return bool(abs(change_ppm - jump_ppm) < max(abs(jump_ppm) / 2, 4 * error_ppm))
