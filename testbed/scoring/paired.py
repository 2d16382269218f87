"""Paired comparison of detectors on the same symbols, so that the randomness of the channels cancels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, stdtrit

from testbed.scoring.statistics import TAIL, ErrorRate, Versus

#: A sweep keeps each point's errors in this many groups of its vectors or frames.
GROUPS = 16
#: A detector's errors after decoding are stored under its name with one of these suffixes.
BITS, BLOCKS = " (decoded bits)", " (blocks)"


def jackknife(values: Sequence[float] | np.ndarray, freedom: float | None = None) -> float:
    """Half of the 95% interval of a statistic, from its `values` with each group left out in turn.

    For g groups, that is t sqrt((g - 1) var(values)). Student's t has `freedom` degrees of freedom, by
    default g - 1.
    """
    others = len(values) - 1
    return float(stdtrit(freedom or others, 1 - TAIL) * np.sqrt(others * np.var(values)))


def versus(baseline: str, theirs: np.ndarray, ours: np.ndarray) -> Versus:
    """Compare the baseline's errors (`theirs`) with a detector's (`ours`), cluster by independent cluster.

    Both are (clusters,), and the ratio is sum(theirs) / sum(ours). Its interval comes from a jackknife of the
    ratio's logarithm, with the effective number of bursts as the degrees of freedom. If a detector has errors
    in fewer than two clusters, Clopper and Pearson's limits on the bursts are used instead.
    """
    a, b = float(theirs.sum()), float(ours.sum())
    ratio = a / b if b else None
    if len(ours) < 2 or not a + b:
        return Versus(baseline, ratio, (0.0, math.inf))
    # Kish's effective number of bursts gives the degrees of freedom. Error-free clusters do not add to it.
    both = (theirs + ours).astype(float)
    bursts = (a + b) ** 2 / float(both @ both)
    if min(np.count_nonzero(theirs), np.count_nonzero(ours)) < 2:
        return Versus(baseline, ratio, _binomial_limits(a / (a + b), bursts))
    if a >= b:
        return Versus(baseline, ratio, _jackknife_limits(theirs, ours, bursts))
    low, high = _jackknife_limits(ours, theirs, bursts)
    return Versus(baseline, ratio, (1 / high, 1 / low if low else math.inf))


def _binomial_limits(share: float, bursts: float) -> tuple[float, float]:
    """Clopper and Pearson's limits, as if each burst had fallen to one detector or the other by chance."""
    theirs, ours = share * bursts, (1 - share) * bursts
    low = float(betaincinv(theirs, ours + 1, TAIL)) if theirs else 0.0
    high = float(betaincinv(theirs + 1, ours, 1 - TAIL)) if ours else 1.0
    return low / (1 - low), high / (1 - high) if high < 1 else math.inf


def _jackknife_limits(more: np.ndarray, fewer: np.ndarray, bursts: float) -> tuple[float, float]:
    """Limits of more.sum() / fewer.sum(), from the jackknife of its logarithm.

    As for a BER, each limit allows for one more burst like the largest so far. A burst that hits only the
    worse detector raises the ratio, and a burst that hits both equally moves the ratio towards 1.
    """
    a, b = float(more.sum()), float(fewer.sum())
    with np.errstate(divide="ignore", invalid="ignore"):  # with weights, one burst can swamp the sum
        spread = jackknife(np.log((a - more) / (b - fewer)), bursts)
    # Counts are integers, so detectors that have agreed so far may still differ by one error.
    spread = math.hypot(spread, 2 * min(float(fewer[fewer > 0].min()), 1.0) / b)
    # An interval that reaches further than 50 nepers is reported as unbounded.
    if not spread < 50.0:
        return 0.0, math.inf
    low, alike = a / b * math.exp(-spread), _largest_burst(fewer)
    high = (a + _largest_burst(more - fewer)) / b * math.exp(spread)
    return min(low, (low * b + alike) / (b + alike)), high


def _largest_burst(errors: np.ndarray) -> float:
    """The largest excess of a cluster's errors over the median. A cluster may hold many frames."""
    return float(errors.max() - np.median(errors))


def unpaired(baseline: str, theirs: ErrorRate, ours: ErrorRate) -> Versus:
    """A comparison from the two intervals alone, for an earlier release's counts, which have no groups."""
    ratio = (theirs.ber or 0.0) / ours.ber if ours.ber else None
    high = theirs.ber_ci[1] / ours.ber_ci[0] if ours.ber_ci[0] else math.inf
    return Versus(baseline, ratio, (theirs.ber_ci[0] / ours.ber_ci[1], high))


@dataclass(frozen=True)
class Groups:
    """A point's counts in `GROUPS` independent parts, which are the same for every detector.

    `sizes` has the vectors, codewords or frames in each part, and `errors` their errors, weighted if the
    counts are. They add with `+`.
    """

    sizes: list[float]
    errors: dict[str, list[float]]

    @classmethod
    def of(cls, sizes: np.ndarray, errors: Mapping[str, np.ndarray], first: int = 0) -> "Groups":
        """Assign consecutive runs of independent clusters to the groups, beginning with group `first`."""
        count = min(len(sizes), GROUPS)
        edges = np.arange(count) * len(sizes) // count

        def group_sums(values: np.ndarray) -> list[float]:
            sums = np.zeros(GROUPS)
            sums[(first + np.arange(count)) % GROUPS] = np.add.reduceat(values, edges)
            return list(sums.tolist())

        return cls(group_sums(sizes), {name: group_sums(values) for name, values in errors.items()})

    def __add__(self, other: "Groups") -> "Groups":
        errors = {name: np.add(own, other.errors[name]).tolist() for name, own in self.errors.items()}
        return Groups(np.add(self.sizes, other.sizes).tolist(), errors)

    def versus(self, baseline: str, theirs: str, ours: str) -> Versus:
        """Compare the errors that are stored under the keys `theirs` and `ours`."""
        used = np.array(self.sizes) > 0
        return versus(baseline, np.array(self.errors[theirs])[used], np.array(self.errors[ours])[used])
