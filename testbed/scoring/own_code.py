"""Checks of a user's detectors, estimator and constellation, for mistakes that would pass as a bad BER."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from drivers.errors import InputError
from testbed.detection.constellations import Constellation, make_constellation
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs
from testbed.detection.registry import built_in_name, has_llrs, make_detector, takes_prior
from testbed.detection.soft import label_bits
from testbed.modem.estimators import Pilots, PluginEstimator
from testbed.scoring.counting import lost_bits
from testbed.scoring.findings import Finding, FindingCode

#: Vectors that a check runs on. It costs the user's detector a few calls of this size.
_SAMPLE = 2048
#: Powers of two change no rounding. These span the 18 dB between the two scales on a usual link.
_RESCALINGS = (1 / 8, 8.0)
#: A small constant in a formula, such as a guard against division by zero, may flip this many near-ties.
_TIES = 2
#: Another convention must fit the pilots this many times better, and by more than their noise explains.
_CONVENTION_MARGIN = 4
#: The factors that are tried on LLRs.
_LLR_FACTORS = 2.0 ** np.arange(-12, 13)


def set_up_findings(
    detectors: Mapping[str, Any], modulation: str, soft: bool, passes: int = 1
) -> Iterator[Finding]:
    """The findings on detectors and constellation that need no detected vector.

    `detectors` is `Experiment.named_detectors`, and `soft` says whether LLRs are scored or decoded.
    """
    if soft and (names := [name for name, given in detectors.items() if not has_llrs(given)]):
        message = (
            f"There is no llr method in {', '.join(names)}, so each hard decision is given an error "
            "probability of 2%. A decoder does worse with that than with soft outputs. Add the method for a "
            "fair comparison."
        )
        yield Finding(FindingCode.HARD_DECISIONS, message)
    if passes > 1 and (names := sorted(name for name, given in detectors.items() if not takes_prior(given))):
        message = (
            f"`iterations` is ignored by {', '.join(names)}. It needs a detector whose llr takes a prior."
        )
        yield Finding(
            FindingCode.IGNORED_SETTING, message, {"setting": "iterations", "detectors": ", ".join(names)}
        )
    bits = _bits_between_neighbours(make_constellation(modulation).points)
    # Gray labels have 1, the best labels of cross 32-QAM about 1.15, and 16-QAM in natural order 1.33.
    if bits > 1.25:
        message = (
            f"The constellation's labels are far from Gray: nearest neighbours differ in {bits:.2f} bits on "
            "average instead of 1, which raises the BER by up to that factor. A point's label is its index, "
            "so reorder the points unless this is intended."
        )
        yield Finding(FindingCode.NOT_GRAY, message, {"neighbour_bits": bits})


def _bits_between_neighbours(points: np.ndarray) -> float:
    labels = np.arange(len(points))
    distances = np.abs(points[:, None] - points)
    np.fill_diagonal(distances, np.inf)
    # Typed points are rounded, so neighbours within 5% of the least distance count as nearest.
    nearest = distances <= 1.05 * distances.min(axis=1, keepdims=True)
    return float(np.bitwise_count(labels[:, None] ^ labels)[nearest].mean())


def detector_findings(
    detectors: Mapping[str, Detector], inputs: Inputs, labels: np.ndarray, soft: bool
) -> Iterator[Finding]:
    """Tries the user's detectors on 2,048 vectors of `inputs`, for which `labels` were sent.

    A link calls this for each of its first eight snapshots, and a symbol-level sweep for each point.
    """
    shape = labels.shape[:-1]
    indices = np.linspace(0, math.prod(shape) - 1, min(_SAMPLE, math.prod(shape))).astype(int)
    places = np.unravel_index(indices, shape)
    for name, detector in detectors.items():
        if not built_in_name(detector):
            sample = inputs.take(places)
            decided = sample.decide(detector)
            yield from _scale_dependence(name, detector, sample, decided)
            if soft and has_llrs(detector):
                yield from _llr_faults(name, detector, sample, decided, labels[places])
            if soft and detector.takes_prior:
                yield from _not_extrinsic(name, detector, sample)


def _scale_dependence(
    name: str, detector: Detector, sample: Inputs, decided: np.ndarray
) -> Iterator[Finding]:
    def changed(inputs: Inputs) -> int:
        try:
            return int((inputs.decide(detector) != decided).any(axis=1).sum())
        except InputError:  # it overflows at that scale, or refuses it
            return len(decided)

    count = max(changed(sample.rescaled(factor)) for factor in _RESCALINGS)
    if count <= _TIES:
        return
    by_chance = changed(sample)
    # A detector that draws random numbers differs from itself, by up to four standard deviations.
    if count > _TIES + by_chance + 4 * math.sqrt(2 * by_chance):
        share = count / len(decided)
        message = (
            f"The detector {name!r} depends on the scale of its input: {share:.1%} of its decisions change "
            "when y and H are multiplied by a constant, and N0 by its square. Links and recordings give it "
            "N0 = 1, and symbol-level sweeps give it a mean |h|^2 of 1. Use the same `scale`, noise or "
            "channel, for training and for testing."
        )
        yield Finding(FindingCode.SCALE_DEPENDENT, message, {"detector": name, "share": share})


def estimator_findings(estimator: PluginEstimator, pilots: Pilots) -> Iterator[Finding]:
    """Check an estimator on a link at the default scale. A prior usually assumes a sweep's scale."""
    h = estimator(pilots)
    changes = (
        np.mean(np.abs(estimator(pilots.rescaled(factor)) / factor - h) ** 2) for factor in _RESCALINGS
    )
    # A change is significant above a quarter of the least-squares error.
    if max(changes) > 0.25 * pilots.least_squares_error * pilots.n0:
        message = (
            f"The estimator {estimator.name!r} depends on the scale of its input. Links and recordings give "
            "it N0 = 1, and symbol-level sweeps give it a mean |h|^2 of 1. Set `scale` to noise or channel, "
            "whichever the estimator assumes."
        )
        yield Finding(FindingCode.SCALE_DEPENDENT, message, {"estimator": estimator.name})


def convention_findings(
    name: str, estimate: np.ndarray, reference: np.ndarray, error: float
) -> list[Finding]:
    """Whether a user's `estimate` (n, [subcarriers,] n_rx, n_tx) is H in another convention.

    `reference` is the channel as the pilots show it, with errors of the variance `error`. A poor estimate is
    far from the reference in every convention, and is not accused.
    """
    count = max(_SAMPLE // math.prod(estimate.shape[1:-2]), 1)
    estimate, reference = estimate[:count], reference[:count]

    def distance(h: np.ndarray) -> float:
        return float(np.mean(np.abs(h - reference) ** 2, dtype=float))

    if distance(estimate) < _CONVENTION_MARGIN * error:
        return []
    gain = np.vdot(reference, estimate).real / np.vdot(reference, reference).real
    undone = {
        "the complex conjugate of H": estimate.conj(),
        "H with its transmitters in reverse order": estimate[..., ::-1],
        "H with its receivers in reverse order": estimate[..., ::-1, :],
    }
    if estimate.ndim == 4:
        undone["H with its subcarriers in reverse order"] = estimate[:, ::-1]
        undone["H with the two halves of its subcarriers swapped"] = np.fft.fftshift(estimate, axes=1)
    if estimate.shape[-1] == estimate.shape[-2]:
        undone |= {"H transposed": estimate.mT, "the conjugate transpose of H": estimate.conj().mT}
    # An estimate with less than a tenth of H in it says nothing of its sign.
    if not -0.1 < gain < 1:  # an honest estimator may shrink H, but does not inflate or negate it
        undone[f"H times {gain:.3g}"] = estimate / gain
    mistake = min(undone, key=lambda words: distance(undone[words]))
    if _CONVENTION_MARGIN * distance(undone[mistake]) > distance(estimate):
        return []
    message = (
        f"The estimator {name!r} seems to return {mistake}, so its error rates are wrong. Return H with the "
        "receivers in rows and the transmitters in columns, so that each pilot vector is y = H x. Least "
        "squares gives (pinv(x) @ y).mT."
    )
    return [Finding(FindingCode.ESTIMATOR_CONVENTION, message, {"estimator": name, "mistake": mistake})]


def _llr_faults(
    name: str, detector: Detector, sample: Inputs, decided: np.ndarray, labels: np.ndarray
) -> Iterator[Finding]:
    llr = sample.llr(detector)
    by_llr, by_decision, sent = llr < 0, label_bits(decided, llr.shape[-1]), label_bits(labels, llr.shape[-1])
    # Correct LLRs contradict few decided bits, LLRs in a wrong order up to half, and negated LLRs most of
    # them.
    if np.mean(by_llr != by_decision) > 0.7:
        message = (
            f"The LLRs of {name!r} have the opposite sign to its decisions, so its llr_rate and coded "
            "results are wrong. An LLR is log P(bit = 0) / P(bit = 1) here, and its negative in Sionna. "
            "Negate them."
        )
        yield Finding(FindingCode.LLR_SIGN, message, {"detector": name})
    elif np.mean(by_llr != sent) > np.mean(by_decision != sent) + 0.1:
        # Both come from one posterior, so they must label the bits differently.
        message = (
            f"The signs of the LLRs of {name!r} are wrong far more often than its decisions, so its llr_rate "
            "and coded results are wrong. Return log P(bit = 0) / P(bit = 1) for the labels of "
            "constellation.points, with the most significant bit first."
        )
        yield Finding(FindingCode.LLR_SIGN, message, {"detector": name})
    elif (factor := _missing_factor(llr, labels)) and _model_holds(sample, labels, detector.constellation):
        size = f"{factor:g} times too small" if factor > 1 else f"{1 / factor:g} times too large"
        message = (
            f"The LLRs of {name!r} are about {size}, which lowers its llr_rate and misleads the decoder. "
            "Check that they are divided by n0, the complex noise power at each antenna."
        )
        yield Finding(FindingCode.LLR_SCALE, message, {"detector": name, "factor": factor})


def _not_extrinsic(name: str, detector: Detector, sample: Inputs) -> Iterator[Finding]:
    """An extrinsic LLR does not depend on the prior of its own bit."""
    prior = np.zeros_like(sample.llr(detector))
    before = sample.llr(detector, prior=prior)
    prior[:, 0, 0] = 1
    if np.median((sample.llr(detector, prior=prior) - before)[:, 0, 0]) > 1 / 2:
        message = (
            f"The LLRs of {name!r} include their own prior, so the decoder counts it twice with "
            "`iterations`. "
            "Return the extrinsic LLRs: the posterior less the prior."
        )
        yield Finding(FindingCode.LLR_PRIOR, message, {"detector": name})


def _model_holds(sample: Inputs, labels: np.ndarray, constellation: Constellation) -> bool:
    """Whether equation (1) holds. If not, ZF's exact LLRs are also misscaled, and no detector is at fault."""
    return _missing_factor(sample.llr(make_detector("zf", constellation)), labels) is None


def _missing_factor(llr: np.ndarray, labels: np.ndarray) -> float | None:
    """The factor that gives these LLRs their highest rate, if it is far from 1 and gains enough."""
    lost = np.array([lost_bits(factor * llr, labels).sum() for factor in _LLR_FACTORS])
    # Without a wrong sign the rate keeps rising, so take the smallest factor within one bit of the best.
    factor = float(_LLR_FACTORS[np.argmax(lost <= lost.min() + 1)])
    gain = lost_bits(llr, labels).sum() - lost.min()
    # The built-in approximations need a factor between 1/2 and 2.
    far_off = max(factor, 1 / factor) >= 4
    # A better factor must gain 30 bits in all, and 0.005 for each code bit. Correct LLRs let a given factor
    # gain n bits with a chance of 2^-n at most, as the gain is a log-likelihood ratio.
    return factor if far_off and gain > max(30, 0.005 * llr.size) else None
