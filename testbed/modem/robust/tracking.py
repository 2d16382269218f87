"""Estimates H through a frame from its slots of pilots, each weighted by the inverse of its noise covariance.

H is a polynomial in time. Its degree rises for as long as the next term stands out from the noise, and each
term is shrunk by its share of noise (a linear MMSE estimate, with variances taken from the frames).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial.legendre import legvander

from drivers.numerics.phasor import rotation
from testbed.detection.compiled.jit import inline, short_kernel
from testbed.modem.waveform import PilotSlots, Waveform, trusted_phases
from testbed.modem.whitening import inverse

#: Standard deviations by which a term must stand out.
_SIGNIFICANCE = 3
_MOST_DEGREE = 16


@dataclass(frozen=True)
class Tracked:
    """`y` and `pilots` without phase wander and offset, and `h` (frames, blocks, 1 or n, n_rx, 2)."""

    y: np.ndarray
    pilots: np.ndarray
    h: np.ndarray
    #: The covariance that the error of `h` adds to the noise, (frames, n_rx, n_rx).
    error: np.ndarray
    #: The variance of the fit to one entry of H, (frames, n_rx).
    variance: np.ndarray


def offset_left(slots: PilotSlots, times: np.ndarray) -> float:
    """The carrier offset that acquisition left, in cycles per sample."""
    offset = 0.0
    for lag in (1, min(len(times) // 2 + 1, 5)):  # the short lag is unambiguous, and the long one is precise
        weights = inverse(slots.scatter[:, lag:] + slots.scatter[:, :-lag])
        earlier, later = slots.fits[:, :-lag], slots.fits[:, lag:]
        correlation = np.vecdot(earlier, later @ weights.mT).sum(axis=0) @ (1 / slots.variance)
        distances = times[lag:] - times[:-lag]
        offset += np.angle(correlation @ np.exp(-2j * np.pi * offset * distances)) / (
            2 * np.pi * distances.mean()
        )
    return float(offset)


@lru_cache(maxsize=4)
def _bases(waveform: Waveform) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The polynomials at the slots and at the payload; each step's earlier slot, and its way to the next."""
    times = waveform.slot_times
    most = min(len(times) // 2, _MOST_DEGREE)
    at_slots, at_payload = (
        legvander(np.interp(t, times[[0, -1]], [-1, 1]), most) for t in (times, waveform.payload_times)
    )
    between = np.interp(waveform.payload_times, times, np.arange(len(times)))
    return at_slots, np.ascontiguousarray(at_payload, np.float32), between.astype(int), between % 1


def track(slots: PilotSlots, covariances: np.ndarray, waveform: Waveform) -> Tracked:
    """`covariances` (frames, slots, n_rx, n_rx) is the noise in each slot."""
    weights, (at_slots, at_payload, before, way) = inverse(covariances), _bases(waveform)
    information = _information(weights, at_slots)
    evidence = _evidence(slots.fits, weights, at_slots)
    priors = _priors(slots, information, evidence)
    at_slots, at_payload = at_slots[:, : len(priors)], at_payload[:, : len(priors)]
    if len(priors) == 1:  # H is constant, so one matrix serves the whole payload
        at_payload = at_payload[:1]
    estimate = _estimator(information, priors / slots.variance, weights.shape[-1])

    expected = (at_slots @ estimate(evidence)).swapaxes(1, 2)
    matched = (expected @ weights.mT).conj() / slots.variance[:, None]
    snr = (matched * expected).sum(axis=(2, 3)).real
    phases = trusted_phases((matched * slots.fits).sum(axis=(2, 3)), 1 / (2 * snr + 1e-30))
    terms = estimate(_evidence(slots.fits * np.exp(-1j * phases)[..., None, None], weights, at_slots))

    by_block = np.tensordot(terms, slots.response, (1, 0)).transpose(0, 3, 1, 2, 4).astype(np.complex64)
    h = _evaluate(at_payload, by_block[..., :2])
    if slots.static is not None:
        h += slots.static[:, :, None]
    cycles, per_slot = phases / (-2 * np.pi), slots.pilots.shape[2] // len(at_slots)
    wander = cycles.take(before, axis=1) + np.diff(cycles, append=0).take(before, axis=1) * way
    at_pilots = at_slots.astype(np.float32).repeat(per_slot, axis=0)
    spreads = slots.variance @ (np.abs(slots.response) ** 2).mean(axis=1)
    of_the_mean = inverse(weights.sum(axis=1))
    return Tracked(
        pilots=_cleaned(slots.pilots, cycles.repeat(per_slot, axis=1), _evaluate(at_pilots, by_block[..., 2])),
        y=_cleaned(slots.y, wander, _evaluate(at_payload, by_block[..., 2])),
        h=h,
        error=spreads.sum() * len(priors) * of_the_mean,
        variance=spreads[0] * of_the_mean.diagonal(axis1=1, axis2=2).real,
    )


def _evaluate(basis: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Polynomials (frames, blocks, degrees, ...) at the times of a `basis` (times, degrees) of float32."""
    rails = np.ascontiguousarray(coefficients).reshape(*coefficients.shape[:3], -1).view(np.float32)
    values = (basis @ rails).view(np.complex64)
    return values.reshape(*values.shape[:3], *coefficients.shape[3:])


def _cleaned(values: np.ndarray, cycles: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """`values` (frames, blocks, n, n_rx), rotated by `cycles` (frames, n), less the `offsets`."""
    cleaned, derotation = np.empty(values.shape, np.complex64), rotation(cycles)[:, None]
    for r in range(values.shape[-1]):  # NumPy is slow along a short last axis
        np.subtract(values[..., r] * derotation, offsets[..., r], out=cleaned[..., r])
    return cleaned


def _information(weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """J (frames, m, m) of the normal equations J x = b, where x holds m = degrees * n_rx coefficients.

    The equations of a fit up to some degree are the first of those of any higher one.
    """
    (frames, slots, n_rx, _), degrees = weights.shape, basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(slots, -1)
    sums = (products.T @ weights.reshape(frames, slots, -1)).reshape(frames, degrees, degrees, n_rx, n_rx)
    return sums.swapaxes(2, 3).reshape(frames, degrees * n_rx, -1)


def _evidence(fits: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """b (frames, terms, m) of those equations."""
    frames, slots, terms, n_rx = fits.shape
    sums = basis.T @ (fits @ weights.mT).reshape(frames, slots, -1)
    return sums.reshape(frames, -1, terms, n_rx).swapaxes(1, 2).reshape(frames, terms, -1)


def _priors(slots: PilotSlots, information: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """The variance of each degree's coefficient for each term, (degrees, terms)."""
    equations, n_rx = (information, evidence), slots.fits.shape[-1]
    powers, noise = _highest_degree(*equations, slots.variance, 0, n_rx)
    strengths = np.zeros(len(slots.kinds))
    for kind in np.unique(slots.kinds):
        own = slots.kinds == kind
        strengths[own] = _excess(powers[own], noise[own], np.ones(np.count_nonzero(own)))[0]
    priors, failures = [strengths], 0
    # A channel may reverse within a long frame, so one degree can be absent while the next is not.
    while failures < 2 and len(priors) * n_rx < evidence.shape[-1] and strengths.any():
        share, score = _excess(*_highest_degree(*equations, slots.variance, len(priors), n_rx), strengths)
        failures = 0 if score > _SIGNIFICANCE else failures + 1
        priors.append(strengths * (0 if failures else share))
    return np.array(priors[: len(priors) - failures])


def _highest_degree(
    information: np.ndarray, evidence: np.ndarray, variance: np.ndarray, degree: int, n_rx: int
) -> tuple[np.ndarray, np.ndarray]:
    """The powers of its least-squares coefficients in independent directions, and their noise: (terms, n)."""
    size = (degree + 1) * n_rx
    covariance = inverse(information[:, :size, :size])[:, -n_rx:]
    noise, directions = np.linalg.eigh(covariance[..., -n_rx:])
    powers = np.abs(evidence[..., :size] @ covariance.mT @ directions.conj()) ** 2
    noise = np.maximum(noise, 1e-9 * noise.max()).ravel()
    return powers.swapaxes(0, 1).reshape(len(variance), -1), variance[:, None] * noise


@inline
def _weighted_excess(
    powers: np.ndarray, noise: np.ndarray, shape: np.ndarray, scale: float
) -> tuple[float, float]:
    """The likelihood's weighted sums of powers - noise and of the shape, if this `scale` holds."""
    excess = information = 0.0
    for term, k in np.ndindex(powers.shape):
        weight = shape[term] / (noise[term, k] + scale * shape[term]) ** 2
        excess += weight * (powers[term, k] - noise[term, k])
        information += weight * shape[term]
    return excess, information


@short_kernel
def _excess(powers: np.ndarray, noise: np.ndarray, shape: np.ndarray) -> tuple[float, float]:
    """The scale at which powers = noise + scale * shape, and its significance in standard deviations.

    `powers` and `noise` are (terms, n), and `shape` is (terms,).
    """
    total_power = total_shape = 0.0
    for term, k in np.ndindex(powers.shape):
        total_power += powers[term, k]
        total_shape += shape[term]
    scale = total_power / total_shape  # from above, or one dead antenna would hold it at 0
    for _ in range(3):
        excess, information = _weighted_excess(powers, noise, shape, scale)
        scale = max(excess / information, 0.0)
    excess, information = _weighted_excess(powers, noise, shape, 0.0)
    return scale, excess / np.sqrt(information)


def _estimator(information: np.ndarray, priors: np.ndarray, n_rx: int) -> Callable[[np.ndarray], np.ndarray]:
    """From b to the coefficients (frames, terms, degrees, n_rx). `priors` are in units of the noise."""
    roots, size = np.sqrt(priors).T.repeat(n_rx, axis=1), len(priors) * n_rx
    scales = roots[:, :, None] * roots[:, None]
    solver = scales * inverse(scales * information[:, None, :size, :size] + np.eye(size))
    return lambda b: (solver @ b[..., :size, None]).reshape(*b.shape[:2], len(priors), n_rx)
