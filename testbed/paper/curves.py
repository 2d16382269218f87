"""The curves behind the paper's figures, in i.i.d. Rayleigh fading with known H."""

import itertools
from dataclasses import dataclass
from threading import Event
from typing import NamedTuple

from drivers.models.channels import Fading
from testbed.results.reading import GroupedCurve
from testbed.sweep.chunks import Trials
from testbed.sweep.symbol_level import Tally

#: The BER at which the paper compares detectors.
TARGET_BER = 1e-4


class Case(NamedTuple):
    modulation: str
    detector: str
    n_rx: int = 2

    @property
    def key(self) -> str:
        return f"{self.modulation} {self.detector} 2x{self.n_rx}"


@dataclass(frozen=True)
class Effort:
    """A curve ends below `floor_ber`. Points next to the target BER get the finer precision."""

    floor_ber: float
    precision: float
    precision_at_target: float


FULL, QUICK = Effort(1e-5, 0.1, 0.025), Effort(1e-4, 0.15, 0.12)
_FAMILY = ("mmse", "type2-max", "type2", "type1-max", "type1", "mld")


def _cases(modulation: str, detectors: tuple[str, ...] = _FAMILY) -> list[Case]:
    return [Case(modulation, detector) for detector in detectors]


#: {file stem: (caption, curves)}
FIGURES = {
    "fig2": ("Fig. 2. QPSK, uniform ring, 2x2", _cases("qpsk")),
    "fig3": ("Fig. 3. 8-PSK, uniform ring, 2x2", _cases("8psk")),
    "fig4": ("Fig. 4. 16-PSK, uniform ring, 2x2", _cases("16psk")),
    "fig5": (
        "Fig. 5. 8-PSK, uniform ring, 2 to 4 receivers",
        [Case("8psk", detector, n_rx) for n_rx in (2, 3, 4) for detector in ("mmse", "type1", "mld")],
    ),
    "fig6": ("Fig. 6. 16-APSK, uniform ring, 2x2", _cases("16apsk")),
    "fig7": ("Fig. 7. 16-QAM, uniform square, 2x2", _cases("16qam")),
    "fig8": (
        "Fig. 8. 8-PSK: Gaussian against ring, 2x2",
        _cases("8psk", ("mmse", "type1-gauss", "type1", "mld")),
    ),
    "fig9": (
        "Fig. 9. 16-QAM: Gaussian against square, 2x2",
        _cases("16qam", ("mmse", "type1-gauss", "type1", "mld")),
    ),
    "beyond": (
        "16-QAM: three rings beat the paper's square",
        _cases("16qam", ("mmse", "type1", "type1-ring", "mld")),
    ),
}
CASES = list(dict.fromkeys(case for _, cases in FIGURES.values() for case in cases))


def measure(case: Case, effort: Effort, seed: int, stop: Event, threads: int) -> GroupedCurve | None:
    """One curve in steps of 2 dB, or None if stopped. Curves of one modulation and size share draws."""
    trials = Trials(
        case.modulation, {case.detector: case.detector}, Fading(case.n_rx, 2), case.n_rx, seed=seed
    )
    tallies: list[Tally] = []

    def refine(tally: Tally, precision: float) -> float:
        """Count until the point has this precision, and return its BER."""
        tally.precision = precision
        while tally.vectors < tally.goal and not stop.is_set():
            index = tally.vectors // trials.chunk_vectors
            tally.add(trials.run(tally.ebn0_db, index, trials.chunk_vectors, threads))
        return tally.counts[case.detector].ber or 0.0

    # At the floor, this many 4-bit vectors give 200 errors. The cap keeps the point below the floor cheap.
    cap = int(50 / effort.floor_ber)
    while not tallies or refine(tallies[-1], effort.precision) >= effort.floor_ber:
        tallies.append(Tally.fresh(trials, 2.0 * len(tallies), cap, None))
        refine(tallies[-1], effort.precision)
        for left, right in itertools.pairwise(tallies[-3:]):
            if refine(left, 1) >= TARGET_BER > refine(right, 1):
                for tally in (left, right):
                    tally.cap = 2**26  # all gaps are read from these two points
                    refine(tally, effort.precision_at_target)
    if stop.is_set():
        return None
    points = [(tally.ebn0_db, tally.rates()[case.detector]) for tally in tallies]
    return GroupedCurve(points, [tally.groups.errors[case.detector] for tally in tallies if tally.groups])
