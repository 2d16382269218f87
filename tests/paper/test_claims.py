from threading import Event

import numpy as np
import pytest

from testbed import ErrorRate
from testbed.paper.claims import Claim, accepted_text, always_better, measured_text
from testbed.paper.curves import Case, Effort, measure
from testbed.results.reading import GroupedCurve, crossing, estimate
from testbed.scoring.paired import GROUPS


@pytest.mark.parametrize(
    ("accepted", "measured", "uncertainty", "verdict"),
    [
        ((0.25, 0.75), 0.5, 0.1, "reproduced"),
        ((0.25, 0.75), 0.24, 0.40, "too close to call"),
        ((0.25, 0.75), 0.5, 0.3, "too close to call"),
        ((0.25, 0.75), 0.1, 0.1, "not reproduced"),
        ((0.25, 0.75), 1.0, 0.2, "not reproduced"),
        ((None, 3), 2.8, 0.1, "reproduced"),
        ((None, 3), 2.95, 0.1, "too close to call"),
        ((1, None), 0.8, 0.1, "not reproduced"),
        ((1, None), None, None, "too close to call"),
        ((1, None), 5, None, "too close to call"),
    ],
)
def test_verdicts(accepted, measured, uncertainty, verdict):
    claim = Claim("Fig. 2", "", accepted, measured, uncertainty, "dB")
    assert claim.verdict == verdict and claim.to_dict()["reproduced"] == (verdict == "reproduced")


def curve(errors):
    points = [
        (2.0 * n, ErrorRate(10**6, int(row.sum()), row.sum() / 10**6, (0, 1))) for n, row in enumerate(errors)
    ]
    return GroupedCurve(points, errors.tolist())


@pytest.mark.parametrize(
    ("last", "verdict"), [(1.5, "reproduced"), (1.0, "too close to call"), (0.5, "not reproduced")]
)
def test_always_better_needs_evidence_at_every_point(last, verdict):
    rng = np.random.default_rng(0)
    better, worse = (
        curve(rng.poisson(np.outer(means, np.ones(GROUPS)))) for means in ([900, 90], [1800, 90 * last])
    )
    assert Claim("", "", (1, None), *always_better(better, worse), "").verdict == verdict


def test_pairing_narrows_the_interval_and_still_covers():
    def gap(a, b):
        return crossing(a, 1e-2) - crossing(b, 1e-2)

    found, effort = [], Effort(5e-3, 1, 1)
    for seed in range(8):
        pair = [measure(Case("qpsk", name), effort, seed, Event(), 1) for name in ("type1-max", "type1")]
        found.append((*estimate(gap, *pair), estimate(gap, *(GroupedCurve(c.points) for c in pair))[1]))
    gaps, paired, unpaired = np.array(found).T
    assert paired.mean() < unpaired.mean() / 1.5
    assert 0.4 < 2.13 * gaps.std(ddof=1) / paired.mean() < 1.8


def test_a_claim_shows_what_is_accepted_and_an_uncertainty_that_is_not_zero():
    close = Claim("Fig. 2", "", (1, None), 1.0041, 0.0012, "times")
    assert (accepted_text(close), measured_text(close)) == ("over 1", "1.004 \u00b1 0.001 times")
    gain = Claim("Fig. 3", "", (10.5, 12.5), 11.95, 0.56, "dB")
    assert (accepted_text(gain), measured_text(gain)) == ("10.5 to 12.5", "11.95 \u00b1 0.56 dB")
