"""Estimates H through a frame from its slots of pilots, each weighted by the inverse of its noise covariance.

H is a polynomial in time. Its degree rises for as long as the next term stands out from the noise, and each
term is shrunk by its share of noise (a linear MMSE estimate, with variances taken from the frames).

Groups of frames keep their own statistics, but share their NumPy calls along a leading axis.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
from numpy.polynomial.legendre import legvander

from drivers.signals import rotation
from testbed.detection.compiled.jit import inline, short_kernel
from testbed.modem.waveform import PilotSlots, SlotFits, Waveform, trusted_phases
from testbed.modem.whitening import inverse

Item = TypeVar("Item")
Result = TypeVar("Result")


def in_batches(
    function: Callable[[list[Item]], Iterable[Result]], items: Sequence[Item], key: Callable[[Item], Hashable]
) -> list[Result]:
    """One result for each item. Items with the same `key` go to one call of the `function`."""
    keys, results = [key(item) for item in items], dict[int, Result]()
    for shared in dict.fromkeys(keys):
        places = [place for place, own in enumerate(keys) if own == shared]
        results.update(zip(places, function([items[place] for place in places]), strict=True))
    return [results[place] for place in range(len(items))]


def stacked(batch: Sequence[SlotFits]) -> SlotFits:
    """Groups of one shape, with a leading axis of groups on `fits` and `scatter`."""
    fits, scatter = np.array([own.fits for own in batch]), np.array([own.scatter for own in batch])
    first = batch[0]
    return SlotFits(fits, first.variance, first.response, first.kinds, scatter, first.freedom)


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


def offset_left(slots: SlotFits, times: np.ndarray) -> np.ndarray:
    """The carrier offset that acquisition left in each of the stacked groups, in cycles per sample."""
    offsets = np.zeros(len(slots.fits))
    for lag in (1, min(len(times) // 2 + 1, 5)):  # the short lag is unambiguous, and the long one is precise
        earlier, later = np.s_[:, :, :-lag], np.s_[:, :, lag:]
        weighted = slots.fits[later] @ inverse(slots.scatter[later] + slots.scatter[earlier]).mT
        correlation = (slots.fits[earlier].conj() * weighted).sum(axis=1).sum(axis=-1) @ (1 / slots.variance)
        distances = times[lag:] - times[:-lag]
        turns = np.vecdot(np.exp(2j * np.pi * np.outer(offsets, distances)), correlation)
        offsets += np.angle(turns) / (2 * np.pi * distances.mean())
    return offsets


@lru_cache(maxsize=4)
def _bases(waveform: Waveform) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The polynomials at the slots and at the payload; each step's earlier slot, and its way to the next."""
    times = waveform.slot_times
    most = min(len(times) // 2, 16)
    at_slots, at_payload = (
        legvander(np.interp(t, times[[0, -1]], [-1, 1]), most) for t in (times, waveform.payload_times)
    )
    between = np.interp(waveform.payload_times, times, np.arange(len(times)))
    return at_slots, np.ascontiguousarray(at_payload, np.float32), between.astype(int), between % 1


def track(batch: Sequence[PilotSlots], covariances: np.ndarray, waveform: Waveform) -> Iterator[Tracked]:
    """Groups of one shape. `covariances` (groups, frames, slots, n_rx, n_rx) is the noise in each slot."""
    slots, weights, basis = stacked(batch), inverse(covariances), _bases(waveform)[0]
    information, evidence = _information(weights, basis), _evidence(slots.fits, weights, basis)
    priors, degrees = _priors(slots, information, evidence)
    basis = basis[:, : priors.shape[1]]
    estimate = _estimator(information, priors / slots.variance, weights.shape[-1])

    expected = (basis @ estimate(evidence)).swapaxes(2, 3)
    matched = (expected @ weights.mT).conj() / slots.variance[:, None]
    snr, correlation = ((matched * values).sum(axis=(3, 4)) for values in (expected, slots.fits))
    phases = np.array(list(map(trusted_phases, correlation, 1 / (2 * snr.real + 1e-30))))
    terms = estimate(_evidence(slots.fits * np.exp(-1j * phases)[..., None, None], weights, basis))

    by_block = np.moveaxis(np.tensordot(terms, slots.response, (2, 0)), 4, 2).astype(np.complex64)
    spreads = slots.variance @ (np.abs(slots.response) ** 2).mean(axis=1)
    of_the_mean = inverse(weights.sum(axis=2))
    errors = spreads.sum() * degrees[:, None, None, None] * of_the_mean
    variances = spreads[0] * of_the_mean.diagonal(axis1=2, axis2=3).real
    for group, own in enumerate(batch):
        y, pilots, h = _follow(own, by_block[group, :, :, : degrees[group]], phases[group], waveform)
        yield Tracked(y, pilots, h, errors[group], variances[group])


def _follow(
    slots: PilotSlots, coefficients: np.ndarray, phases: np.ndarray, waveform: Waveform
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One group's y, pilots and H. `coefficients` (frames, blocks, degrees, n_rx, 3) are of H and offset."""
    (at_slots, at_payload, before, way), degrees = _bases(waveform), coefficients.shape[2]
    per_slot = slots.pilots.shape[2] // len(at_slots)
    at_pilots = at_slots[:, :degrees].astype(np.float32).repeat(per_slot, axis=0)
    at_payload = at_payload[:, :degrees]
    if degrees == 1:  # H is constant, so one matrix serves the whole payload
        at_payload = at_payload[:1]
    h = _evaluate(at_payload, coefficients[..., :2])
    if slots.static is not None:
        h += slots.static[:, :, None]
    cycles, offset = phases / (-2 * np.pi), coefficients[..., 2]
    wander = cycles.take(before, axis=1) + np.diff(cycles).take(before, axis=1, mode="clip") * way
    y = _cleaned(slots.y, wander, _evaluate(at_payload, offset))
    return y, _cleaned(slots.pilots, cycles.repeat(per_slot, axis=1), _evaluate(at_pilots, offset)), h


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
    """J (groups, frames, m, m) of the normal equations J x = b, where x has m = degrees * n_rx coefficients.

    The equations of a fit up to some degree are the first of those of any higher one.
    """
    (*leading, slots, n_rx, _), degrees = weights.shape, basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(slots, -1)
    sums = (products.T @ weights.reshape(*leading, slots, -1)).reshape(-1, degrees, degrees, n_rx, n_rx)
    return sums.swapaxes(2, 3).reshape(*leading, degrees * n_rx, -1)


def _evidence(fits: np.ndarray, weights: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """b (groups, frames, terms, m) of those equations."""
    *leading, slots, terms, n_rx = fits.shape
    sums = basis.T @ (fits @ weights.mT).reshape(*leading, slots, -1)
    return sums.reshape(*leading, -1, terms, n_rx).swapaxes(2, 3).reshape(*leading, terms, -1)


def _priors(slots: SlotFits, information: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each coefficient, (groups, degrees, terms), and each group's number of degrees."""
    groups, *_, terms, n_rx = slots.fits.shape
    priors, degrees = np.zeros((groups, evidence.shape[-1] // n_rx, terms)), np.ones(groups, int)
    powers, noise = _highest_degree(information, evidence, slots.variance, 0, n_rx)
    for kind in np.unique(slots.kinds):
        own = slots.kinds == kind
        for group in range(groups):
            priors[group, 0, own] = _excess(powers[group, own], noise[group, own], np.ones(own.sum()))[0]
    for degree in range(1, priors.shape[1]):
        # A channel may reverse within a long frame, so one degree can be absent while the next is not.
        rising = np.flatnonzero((degree - degrees < 2) & priors[:, 0].any(axis=1))
        if not len(rising):
            break
        powers, noise = _highest_degree(information[rising], evidence[rising], slots.variance, degree, n_rx)
        for row, group in enumerate(rising.tolist()):
            share, score = _excess(powers[row], noise[row], priors[group, 0])
            if score > 3:  # standard deviations
                priors[group, degree], degrees[group] = share * priors[group, 0], degree + 1
    return priors[:, : degrees.max()], degrees


def _highest_degree(
    information: np.ndarray, evidence: np.ndarray, variance: np.ndarray, degree: int, n_rx: int
) -> tuple[np.ndarray, np.ndarray]:
    """Its least-squares coefficients' powers in independent directions, and noise: (groups, terms, n)."""
    size = (degree + 1) * n_rx
    covariance = inverse(information[..., :size, :size])[..., -n_rx:, :]
    noise, directions = np.linalg.eigh(covariance[..., -n_rx:])
    powers = np.abs(evidence[..., :size] @ covariance.mT @ directions.conj()) ** 2
    noise = noise.reshape(len(noise), 1, -1)
    noise = variance[:, None] * np.maximum(noise, 1e-9 * noise.max(axis=2, keepdims=True))
    return np.ascontiguousarray(powers.swapaxes(1, 2)).reshape(noise.shape), noise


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
    """From b to the coefficients (groups, frames, terms, degrees, n_rx). `priors` are against the noise."""
    roots, size = np.sqrt(priors).mT.repeat(n_rx, axis=2)[:, None], priors.shape[1] * n_rx
    scales = roots[..., None] * roots[..., None, :]
    solver = scales * inverse(scales * information[:, :, None, :size, :size] + np.eye(size))
    return lambda b: (solver @ b[..., :size, None]).reshape(*b.shape[:3], -1, n_rx)
