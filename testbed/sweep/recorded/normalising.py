"""What a curve from recordings scales to its Eb/N0, and whether that suits the room."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import brentq
from scipy.special import chdtri, ndtri, polygamma

from drivers.errors import InputError
from drivers.models.channels import ABSENT
from testbed.link.advice import FEW_CHANNELS
from testbed.modem.frame import FrameFormat
from testbed.scoring.findings import Finding, FindingCode
from testbed.scoring.quality import counted_paths, live_crosstalk
from testbed.scoring.rates import FALSE_ALARM_RATE
from testbed.sweep.recorded.places import Place

#: A point is out of reach if the recorded noise raises an antenna's mean noise this far above the target.
_MOST_EXCESS_DB = 0.1
#: Levels that differ by less than this, rms, move a curve by under 0.3 dB.
_HARMLESS_DB = 1.0
#: Scaling a recording of this many independent channels removes a negligible part of its fading.
_MANY_CHANNELS = 10


@dataclass(frozen=True)
class Scaling:
    """The noise that gives one recording an Eb/N0 of 0 dB.

    It is `noise` on each antenna, referred to the antenna, times the `levels` at `positions` in the
    recording.
    """

    noise: np.ndarray
    positions: np.ndarray
    levels: np.ndarray

    def level_at(self, positions: np.ndarray) -> np.ndarray:
        return np.interp(positions, self.positions, self.levels)

    def reach_db(self, place: Place) -> float:
        """The highest Eb/N0 in dB at which each antenna's total noise stays within 0.1 dB of the target."""
        present = place.noise / self.noise / self.level_at(place.noise_positions)[:, None]

        def excess_db(ebn0_db: float) -> float:
            total = np.mean(np.maximum(present * 10 ** (ebn0_db / 10), 1), axis=0)
            return 10 * math.log10(total.max()) - _MOST_EXCESS_DB

        first_db = -10 * math.log10(present.max())
        return float(brentq(excess_db, first_db, first_db + 10 * math.log10(2 * len(present))))


def _mean_paths(places: Sequence[Place]) -> np.ndarray:
    """The room's relative path powers. They decide once for the whole curve which paths Eb/N0 counts."""
    return np.mean([place.paths / place.paths.sum() for place in places], axis=0)


def is_cabled(places: Sequence[Place]) -> bool:
    return live_crosstalk(_mean_paths(places)) < ABSENT


def _mean_gains(places: Sequence[Place]) -> np.ndarray:
    """Each recording's mean |h|^2 over the paths that count, at equal TX gain."""
    counted = counted_paths(_mean_paths(places))
    return np.array([place.paths[counted].mean() / place.tx_gain for place in places])


def scalings(places: Sequence[Place], normalise: str, frame: FrameFormat) -> list[Scaling]:
    """N0 = E|h|^2 / (Eb/N0 times the bits of a symbol). `normalise` says over which frames E is taken."""
    gains = _mean_gains(places)
    if normalise == "all":
        if len({place.gain_known for place in places}) > 1:
            raise InputError(
                "`normalise='all'` needs the recordings' gains, and other tools' captures do not state "
                "theirs. Sweep the recordings and the captures separately."
            )
        gains[:] = np.average(gains, weights=[place.frames for place in places])
    return [
        Scaling(
            noise=place.floors * gain * place.tx_gain / frame.bits_per_energy,
            positions=place.positions,
            levels=local_mean(place.levels, place.fades)
            if normalise == "local"
            else np.ones(len(place.levels)),
        )
        for place, gain in zip(places, gains, strict=True)
    ]


def local_mean(levels: np.ndarray, fades: float) -> np.ndarray:
    """The moving mean of `levels` over `FEW_CHANNELS` of their `fades` independent channels.

    Path loss is smooth in dB, so a straight line is fitted to the levels in dB, which also holds at both
    ends. A shorter mean of the powers comes first, as deep fades would dominate their logarithms. The result
    is scaled so that `levels` over it have the mean 1.
    """
    from scipy.signal import savgol_filter

    window = min(round(FEW_CHANNELS * len(levels) / fades), len(levels) - 1) | 1
    if window < 3:
        return levels
    short_means = uniform_filter1d(levels, math.ceil(window / 6))
    line = np.exp(savgol_filter(np.log(np.maximum(short_means, levels.min())), window, 1))
    return line * np.mean(levels / line)


def exceeds_fading(gains: np.ndarray, diversity: np.ndarray | float) -> bool:
    """Whether the mean `gains` of places differ by more than Rayleigh fading and `_HARMLESS_DB` explain.

    The mean of D independent Rayleigh powers has the variance (10 / ln 10)^2 psi'(D) in dB^2. D is taken as
    half of the `diversity`, as paths and neighbouring channels are correlated.
    """
    freedom = len(gains) - 1
    if freedom < 1:
        return False
    expected = (10 / math.log(10)) ** 2 * np.mean(polygamma(1, np.divide(diversity, 2)))
    by_chance = expected * chdtri(freedom, FALSE_ALARM_RATE) / freedom
    return bool(np.var(10 * np.log10(gains), ddof=1) > by_chance + _HARMLESS_DB**2)


def drift_db(levels: np.ndarray, fades: float) -> float:
    """The rms drift of `levels` beyond the fading of their `fades` channels, or 0 if none shows.

    This is von Neumann's test. Fading makes nearby channels differ as much as distant ones, and a drift of
    any shape does not. One step, as at a wall, adds little variance, so the means of adjacent runs of
    channels are compared too, with 1.5 times the variance of independent channels.
    """
    count = min(int(fades), len(levels))
    if count < _MANY_CHANNELS:
        return 0.0
    channels_db = 10 * np.log10([part.mean() for part in np.array_split(levels, count)])
    fading = np.mean((channels_db[2:] - channels_db[:-2]) ** 2) / 2
    # In Clarke's model, the powers of channels that lie two apart still correlate by up to 0.15.
    by_chance = max(chdtri(count, FALSE_ALARM_RATE) / count - 1, 0.15) * fading
    excess = channels_db.var() - fading
    run = _MANY_CHANNELS // 2
    steps_db = np.convolve(channels_db, np.repeat([1, -1], run) / run, "valid")
    usual_db = -ndtri(FALSE_ALARM_RATE / count) * math.sqrt(3 * fading / run) + _HARMLESS_DB
    drifts = excess > max(by_chance, _HARMLESS_DB**2) or np.abs(steps_db).max() > usual_db
    return math.sqrt(max(excess, _HARMLESS_DB**2)) if drifts else 0.0


def scaling_findings(
    places: Sequence[Place], scaled: Sequence[Scaling], normalise: str, frame: FrameFormat
) -> Iterator[Finding]:
    """The findings on path loss, power control and crosstalk, where `normalise` does not suit the room."""
    gains, cabled = _mean_gains(places), is_cabled(places)
    spread_db = float(np.ptp(10 * np.log10(gains)))
    channels = np.array([place.channels for place in places])
    for place, scaling in zip(places, scaled, strict=True):
        if rms_db := drift_db(place.levels / scaling.levels, place.fades):
            remedy = "To remove the path loss, use `normalise='local'`."
            if normalise == "local":
                remedy = (
                    "It changes too quickly for the moving mean. Walk more slowly, or record each room apart."
                )
            message = (
                f"{place.name}: The level drifts by about {rms_db:.0f} dB rms, which fading does not "
                "explain. The curve takes that path loss as fading, so its BER is too high for the fading "
                f"alone. {remedy}"
            )
            yield Finding(FindingCode.PATH_LOSS, message, {"drift_db": rms_db})
    if normalise == "all" and len(places) > 1 and not places[0].gain_known:
        message = (
            f"Other tools' captures do not state their gains. Their levels differ by {spread_db:.0f} dB, and "
            "`normalise='all'` takes that as the channel's. The curve is right only if all were captured and "
            "saved with the same gains and scale."
        )
        yield Finding(FindingCode.UNKNOWN_GAIN, message, {"spread_db": spread_db})
    elif normalise == "all" and exceeds_fading(gains, channels * places[0].paths.size):
        message = (
            f"The recordings differ in level by {spread_db:.0f} dB, more than independent fading explains. "
            "With `normalise='all'` that path loss is part of the curve, as with a constant TX power. To "
            "remove it, move an antenna while recording, and use `normalise='local'`."
        )
        yield Finding(FindingCode.PATH_LOSS, message, {"spread_db": spread_db})
    still = np.count_nonzero(channels < _MANY_CHANNELS)
    if normalise != "all" and still > 1 and spread_db > _HARMLESS_DB and not (cabled or frame.faded):
        message = (
            f"{still} of the recordings hold too few channels to average out their fading, and the levels "
            f"differ by {spread_db:.0f} dB. Scaling each recording to the Eb/N0 removes that fading, as "
            "power control would, so the BER is lower than in a fading room. For a constant TX power, use "
            "`normalise='all'`."
        )
        yield Finding(FindingCode.POWER_CONTROL, message, {"spread_db": spread_db})
    crosstalks = [live_crosstalk(place.paths) for place in places]
    if min(crosstalks) < 2 * ABSENT and max(crosstalks) > ABSENT / 2:
        paths = "only the direct paths, which reads 3 dB higher" if cabled else "all paths"
        message = (
            "The recordings' crosstalk lies near -20 dB, or on both sides of it. Below that level a link's "
            f"Eb/N0 counts only the direct paths. For all recordings of this curve, Eb/N0 counts {paths}."
        )
        yield Finding(FindingCode.CROSSTALK, message, {"cabled": cabled})
