"""Stratified sampling of a run's frames, and the rule that makes a cause of a part.

A cause may last for only a part of a run. Its frames then differ from the others in their error, and fall
into strata of their own. Each stratum is sampled on its own, and weighted by its number of frames.

A part of a frame's error matters if it meets all of these conditions:

- Noise alone would give it in fewer than 1 frame in 10,000.
- It exceeds a tenth of the noise, which costs 0.4 dB.
- It exceeds the level of a good chip, `_OF_THE_SIGNAL`.
- It exceeds what the models of the other parts can miss, `_MISFIT`.

`cause_in` then decides whether the part is a cause.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from testbed.diagnosis.parts import Parts
from testbed.scoring.findings import FindingCode

#: A good chip has up to -40 dBc of any part, and -33 dBc of those that its synthesizers cause at 6 GHz.
_OF_THE_SIGNAL: dict[FindingCode, float] = defaultdict(
    lambda: 1e-4,
    {
        FindingCode.PHASE_NOISE: 5e-4,
        FindingCode.UNKNOWN: 5e-4,
        FindingCode.INTERFERENCE: 5e-4,
        FindingCode.COLOURED_NOISE: 1e-5,
    },
)
#: The share of a part that its model can miss, and that may then pass for another part. The shares are set
#: from links with one planted trouble each.
_MISFIT: dict[FindingCode, float] = defaultdict(
    lambda: 0.003,
    {
        FindingCode.DISTORTION: 0.1,
        FindingCode.UNKNOWN: 0.1,
        FindingCode.PHASE_NOISE: 0.1,
        FindingCode.GAIN_STEPS: 0.03,
        FindingCode.MOVING_CHANNEL: 0.03,
        FindingCode.INTERFERENCE: 0.03,
    },
)
#: These parts have no model of their own, so they collect all that the others miss, and need this margin.
_UNMODELLED, _MARGIN_IF_UNMODELLED = {FindingCode.INTERFERENCE, FindingCode.UNKNOWN}, 10
#: The misfit of these parts is spread over the band, and so can pass for coloured noise.
_LIKE_NOISE = {FindingCode.DISTORTION, FindingCode.UNKNOWN, FindingCode.PHASE_NOISE, FindingCode.GAIN_STEPS}
CAUSES = (
    FindingCode.INTERFERENCE,
    FindingCode.SPUR,
    FindingCode.ECHOES,
    FindingCode.FILTER,
    FindingCode.SKEW,
    FindingCode.MOVING_CHANNEL,
    FindingCode.PHASE_NOISE,
    FindingCode.GAIN_STEPS,
    FindingCode.IQ_IMBALANCE,
    FindingCode.DISTORTION,
    FindingCode.COLOURED_NOISE,
    FindingCode.UNKNOWN,
)
#: Another frame is examined whenever a stratum has grown by the first factor while its causes are in doubt,
#: and otherwise by the second.
_GROWTH_IN_DOUBT, _GROWTH = 2, 8


def is_large(code: FindingCode, power: float, noise: float, signal: float) -> bool:
    """Whether a part of that power costs something beside the noise, and is more than a good chip has."""
    # A tenth of the noise costs 0.4 dB.
    return bool(power > max(0.1 * noise, _OF_THE_SIGNAL[code] * signal))


def _matters(code: FindingCode, parts: Parts) -> bool:
    """Whether that part of a frame's error is too large for noise, a good chip or another part's misfit."""
    others = parts.causes.keys() - {code}
    if code is FindingCode.COLOURED_NOISE:
        others &= _LIKE_NOISE
    misfit = sum(_MISFIT[other] * parts.causes[other] for other in sorted(others))
    if code in _UNMODELLED:
        misfit *= _MARGIN_IF_UNMODELLED
    power = parts.interferer if code is FindingCode.INTERFERENCE else parts.causes.get(code, 0.0)
    return power > misfit and is_large(code, power, parts.noise, parts.signal)


class Key(NamedTuple):
    """What the frames of a stratum share: the class of their error, a burst in it, a tone, movement."""

    loudness: int
    hit: bool
    tone: bool
    moving: bool = False


@dataclass
class Stratum:
    """`hit` sums the share of each frame in which the error stood out.

    `sums` and `shown` are over the `fits` of the `examined` frames, one for each board. `sums` has the
    weighted powers that `budget` needs, and `shown` the measures of the fits in which a part mattered.
    """

    frames: int = 0
    hit: float = 0.0
    examined: int = 0
    fits: int = 0
    sums: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    shown: dict[FindingCode, dict[str, float]] = field(default_factory=dict)

    def due(self, verdict: Collection[FindingCode] | None) -> int:
        """The frames to examine now: some at first, then one whenever the stratum has grown by a factor.

        A stratum gives two frames, and one more whenever it has doubled, if it shows any part. `verdict` has
        the run's causes once they are stable. A stratum that adds none then gives one frame, and one more
        whenever it has grown eightfold.
        """
        if verdict is None:
            first, growth = 2, _GROWTH_IN_DOUBT if self.shown else _GROWTH
        elif any(self.has(code) for code in self.shown if code not in verdict):
            first, growth = 2, _GROWTH_IN_DOUBT
        else:
            first, growth = 1, _GROWTH
        # However long the run, one frame in 8192 is examined.
        wanted = first + int(math.log(max(self.frames / growth, 1), growth)) + self.frames // 8192
        return min(wanted, self.frames) - self.examined

    def add(self, parts: Parts, weight: float) -> None:
        self.fits += 1
        self.sums["noise"] += weight * parts.noise
        for code, power in parts.causes.items():
            self.sums[code] += weight * power
        for code in CAUSES:
            if _matters(code, parts):
                measures = self.shown.setdefault(code, defaultdict(float))
                for name, value in vars(parts).items():
                    if name != "tones":
                        measures[name] += parts.causes.get(code, 0.0) if name == "causes" else value
                measures["fits"] += 1

    def count(self, code: FindingCode, measure: str = "fits") -> float:
        return self.shown[code][measure] if code in self.shown else 0.0

    def has(self, code: FindingCode, measure: str = "fits") -> bool:
        """Whether at least half of the fits show the cause. A gain need not step in most frames."""
        if code is FindingCode.GAIN_STEPS and self.count(code, "step_db"):
            return True
        return self.count(code, measure) >= max(self.fits / 2, 1)


class Cause(NamedTuple):
    """Present in that `share` of the frames, whose `Parts` have these `means`. "causes" is its power."""

    share: float
    means: dict[str, float]

    @property
    def level(self) -> float:
        """Its power over the signal's."""
        return self.means["causes"] / self.means["signal"]


def cause_in(strata: Collection[Stratum], code: FindingCode, least_fits: int) -> Cause | None:
    """The rule: the part matters in most fits of some strata, and in `least_fits` of them at least.

    If those strata hold a minority of the frames, the part must also exceed the noise there. A smaller part
    could not have put its frames into strata of their own.
    """
    seen = [stratum for stratum in strata if stratum.fits]
    frames = sum(stratum.frames for stratum in seen)
    own = [stratum for stratum in seen if stratum.has(code)]
    if sum(stratum.frames for stratum in own) < frames / 2:
        size = "interferer" if code is FindingCode.INTERFERENCE else "causes"
        own = [stratum for stratum in own if stratum.count(code, size) > stratum.count(code, "noise")]
    if not own or sum(stratum.count(code) for stratum in own) < least_fits:
        return None
    own_frames = sum(stratum.frames for stratum in own)
    means: dict[str, float] = defaultdict(float)
    for stratum in own:
        for name, total in stratum.shown[code].items():
            means[name] += total / stratum.count(code) * stratum.frames / own_frames
    # A weak cause may matter in some strata only, and is there in others that have a tenth of its power.
    trace = 0.1 * means["causes"]
    there = [s for s in seen if s.has(code) or s.sums[code] * means["noise"] > trace * s.sums["noise"]]
    return Cause(sum(stratum.frames for stratum in there) / frames, means)
