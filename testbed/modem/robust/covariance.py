"""The noise's covariance across a board's antennas, where it changes in time or differs across the band.

In time, as packets start and stop: the slots of pilots are sorted into a few states, a quiet one and one for
each interferer. A hidden Markov model then tells the state between the slots from the received vectors, whose
symbols it takes as Gaussian.

Across the band: steady, coloured noise has a covariance on each subcarrier, which weights the estimate of H.
There, `pilots` is (frames, subcarriers, slots, n_rx), as in `Received`.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import gammainccinv

from testbed.detection.compiled.jit import inline, kernel
from testbed.modem.robust.tracking import Tracked
from testbed.modem.waveform import PilotSlots, SlotFits, Waveform, loaded
from testbed.modem.whitening import Received, cholesky, inverse, of_any_noise, unrolled

#: The standard deviations, in subcarriers, of the windows over which covariances may be averaged.
_WINDOWS = np.array([0.3, 0.45, 0.7, 1, 2, 4, 8, 16])


@dataclass(frozen=True)
class States:
    """One group's states, the quietest first. `of_slot` (frames, slots) indexes them.

    `covariances` (states, n_rx, n_rx) have the log determinants `volumes`, and the inverse Cholesky factors
    `whiteners`.
    """

    covariances: np.ndarray
    volumes: np.ndarray
    whiteners: np.ndarray
    of_slot: np.ndarray


def noise_states(slots: SlotFits) -> list[States]:
    """In each of the stacked groups, from the quietest up, a slot joins the state that it fits best.

    The fit is the likelihood ratio test for two equal covariances, with Box's correction for few samples. A
    slot that fits no state starts a new one.
    """
    groups, frames, _, n_rx, _ = slots.scatter.shape
    scatter = slots.scatter.reshape(groups, -1, n_rx, n_rx)
    volumes = _volumes(cholesky(scatter))
    # A slot of a known state is taken for a new state with a chance of 1e-5.
    limit = gammainccinv(n_rx**2 / 2, 1e-5) / (slots.freedom - 2 * n_rx / 3)
    sums, counts, labels = np.zeros_like(scatter), np.zeros(volumes.shape), np.zeros(volumes.shape, int)
    for g, order in enumerate(volumes.argsort()):
        _cluster(scatter[g], volumes[g], order, limit, sums[g], counts[g], labels[g])

    # The states of all groups in one row, and in each group from the quietest up.
    owners, known = counts.nonzero()[0], counts > 0
    means, firsts = sums[known] / counts[known][:, None, None], owners.searchsorted(np.arange(groups + 1))
    order = np.lexsort((_volumes(cholesky(means)), owners))
    means, freedom = means[order], counts[known][order] * slots.freedom
    covariances = _above_the_quietest(means, means[firsts[owners]], freedom)
    of_slot = order.argsort()[labels + firsts[:-1, None]] - firsts[:-1, None]
    roots = cholesky(covariances)
    volumes, whiteners = _volumes(roots), np.linalg.inv(roots)
    return [
        States(covariances[first:end], volumes[first:end], whiteners[first:end], own.reshape(frames, -1))
        for (first, end), own in zip(pairwise(firsts), of_slot, strict=True)
    ]


def _volumes(roots: np.ndarray) -> np.ndarray:
    """The log determinants of the covariances with these Cholesky factors."""
    return 2 * np.log(roots.diagonal(axis1=-2, axis2=-1).real).sum(axis=-1)


@inline
def _log_determinant(matrix: np.ndarray) -> float:
    """Of a positive definite matrix, by Gaussian elimination in place."""
    total = 0.0
    for k in range(len(matrix)):
        pivot = matrix[k, k].real
        total += np.log(pivot)
        for row in range(k + 1, len(matrix)):
            factor = matrix[row, k] * (1 / pivot)
            for column in range(k + 1, len(matrix)):
                matrix[row, column] -= factor * matrix[k, column]
    return total


@kernel
def _cluster(
    scatter: np.ndarray,
    volumes: np.ndarray,
    order: np.ndarray,
    limit: float,
    sums: np.ndarray,
    counts: np.ndarray,
    labels: np.ndarray,
) -> int:
    """Fills each state's `sums` and `counts`, and each slot's `labels`. Returns the number of states.

    `volumes` are the slots' log determinants. A state's own volume is that of its mean, times its count.
    """
    n_rx, known = scatter.shape[1], 0
    own, mean = np.empty(len(scatter)), np.empty((n_rx, n_rx), np.complex128)
    for slot in order:
        best, least_cost, best_volume = known, limit, volumes[slot]
        for state in range(known):
            size = counts[state] + 1
            for a in range(n_rx):
                for b in range(n_rx):
                    mean[a, b] = (sums[state, a, b] + scatter[slot, a, b]) * (1 / size)
            volume = size * _log_determinant(mean)
            cost = volume - own[state] - volumes[slot]
            if cost < least_cost:
                best, least_cost, best_volume = state, cost, volume
        for a in range(n_rx):
            for b in range(n_rx):
                sums[best, a, b] += scatter[slot, a, b]
        counts[best] += 1
        labels[slot], own[best], known = best, best_volume, max(known, best + 1)
    return known


def _above_the_quietest(covariances: np.ndarray, quietest: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Keep of each state only the directions in which it exceeds its `quietest` by more than chance."""
    root = cholesky(quietest)
    whitener = np.linalg.inv(root)
    ratios, directions = np.linalg.eigh(whitener @ covariances @ whitener.conj().mT)
    edge = (1 + np.sqrt(root.shape[-1] / freedom[:, None])) ** 2  # Marchenko and Pastur's
    directions = root @ directions
    return (directions * np.where(ratios > edge, ratios, 1)[:, None]) @ directions.conj().mT


def payload_covariance(states: States, slots: PilotSlots, tracked: Tracked, waveform: Waveform) -> np.ndarray:
    """Its expected value at each step of the payload, with the error of H: (frames, 1 or n, n_rx, n_rx)."""
    covariances, (frames, blocks, steps, n_rx) = states.covariances, tracked.y.shape
    steady = covariances[0] + tracked.error[:, None]
    if len(covariances) == 1:
        return steady
    volumes, whiteners = states.volumes, states.whiteners
    misfits = np.einsum("kab,fsba->ksf", whiteners.conj().mT @ whiteners, slots.scatter).real

    # Payload and slots in order of time, (states, times, frames).
    times = np.concatenate([waveform.payload_times, waveform.slot_times])
    order = times.argsort(kind="stable")
    places = order.argsort(kind="stable")
    values = np.empty((len(covariances), len(times), frames))
    values[:] = -blocks * volumes[:, None, None]
    values[:, places[steps:]] = -slots.freedom * (volumes[:, None, None] + misfits)
    _add_likelihoods(whiteners, tracked.y, tracked.h, places, values, unrolled(n_rx))
    values -= values.max(axis=0)
    # Lower values would underflow, which is slow.
    np.exp(np.maximum(values, -200, out=values), out=values)
    # A state lasts for 1000 samples on average. The result hardly depends on this number.
    _smooth(values, -np.expm1(-np.diff(times[order]) / 1000))

    # A packet that begins within an OFDM symbol is too weak there to be seen. A tenth of it is assumed.
    spill = 0.1 * values
    np.maximum(values[:, 1:], spill[:, :-1], out=values[:, 1:])
    np.maximum(values[:, :-1], spill[:, 1:], out=values[:, :-1])
    # The steady part takes the first state's place, with a share of 1. The others add their excess over it.
    shares = np.ascontiguousarray(values.transpose(2, 0, 1)).take(places[:steps], axis=2)
    parts = np.tile(covariances - covariances[0], (frames, 1, 1, 1))
    shares[:, 0], parts[:, :1] = 1, steady
    mixed = shares.mT @ parts.reshape(frames, len(covariances), -1).view(float)
    return mixed.view(complex).reshape(frames, steps, n_rx, n_rx)


@inline
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def _add_likelihoods(
    whiteners: np.ndarray,
    y: np.ndarray,
    h: np.ndarray,
    places: np.ndarray,
    sums: np.ndarray,
    antennas: tuple[int, ...],
) -> None:
    """Add log N(w; 0, G G^H + I) to `sums[state, places[n], frame]`, where w and G are y and H whitened."""
    n_rx, steps_per_h = len(antennas), y.shape[2] // h.shape[2]
    g = np.empty((n_rx, 2), np.complex128)
    for frame, block, state in np.ndindex(y.shape[0], y.shape[1], len(whiteners)):
        for m in range(h.shape[2]):
            g11, g22, g12 = 1.0, 1.0, 0j
            for r in range(n_rx):
                first = second = 0j
                for k in range(r + 1):
                    first += whiteners[state, r, k] * h[frame, block, m, k, 0]
                    second += whiteners[state, r, k] * h[frame, block, m, k, 1]
                g[r, 0], g[r, 1] = first, second
                g11 += _power(first)
                g22 += _power(second)
                g12 += first.conjugate() * second
            determinant = max(g11 * g22 - _power(g12), 1.0)
            volume = np.log(determinant)
            for n in range(m * steps_per_h, (m + 1) * steps_per_h):
                energy, b1, b2 = 0.0, 0j, 0j
                for r in range(n_rx):
                    w = 0j
                    for k in range(r + 1):
                        w += whiteners[state, r, k] * y[frame, block, n, k]
                    energy += _power(w)
                    b1 += g[r, 0].conjugate() * w
                    b2 += g[r, 1].conjugate() * w
                explained = g22 * _power(b1) + g11 * _power(b2) - 2 * (b1.conjugate() * g12 * b2).real
                sums[state, places[n], frame] += explained / determinant - energy - volume


@kernel
def _smooth(values: np.ndarray, switching: np.ndarray) -> None:
    """Forward-backward, in place: from likelihoods (states, steps, frames) to posterior probabilities.

    Between two steps, the state is drawn anew with the probability `switching`. The frames are the innermost
    loop, because their recursions are independent.
    """
    states, steps, frames = values.shape
    forward, belief = np.empty(values.shape), np.empty((states, frames))
    belief[:] = 1
    for step in range(steps):
        chance = switching[min(step, steps - 2)]
        for frame in range(frames):
            total = 0.0
            for k in range(states):
                forward[k, step, frame] = belief[k, frame] * values[k, step, frame]
                total += forward[k, step, frame]
            for k in range(states):
                belief[k, frame] = (1 - chance) / total * forward[k, step, frame] + chance / states
    belief[:] = 1
    for step in range(steps - 1, -1, -1):
        chance = switching[max(step - 1, 0)]
        for frame in range(frames):
            total = joint = 0.0
            for k in range(states):
                total += belief[k, frame] * values[k, step, frame]
                joint += belief[k, frame] * forward[k, step, frame]
            for k in range(states):
                backward = belief[k, frame] * values[k, step, frame]
                values[k, step, frame] = belief[k, frame] * forward[k, step, frame] / joint
                belief[k, frame] = (1 - chance) / total * backward + chance / states


@dataclass(frozen=True)
class Colour:
    """`covariances` is (subcarriers, n_rx, n_rx).

    `log_volume` is the mean of log det R + r* R^-1 r - n_rx over residuals r that R was not estimated from.
    It compares with the log determinant of any other model's covariance: the lower fits better.
    """

    covariances: np.ndarray
    log_volume: float


def pilot_residual(pilots: np.ndarray) -> np.ndarray:
    """What a steady H leaves, (frames, n_rx, slots, subcarriers). Slots of one kind differ only by noise."""
    frames, subcarriers, slots, n_rx = pilots.shape
    kinds = np.ascontiguousarray(pilots.transpose(0, 3, 2, 1), np.complex64)
    kinds = kinds.reshape(frames, n_rx, slots // 2, 2, subcarriers)
    return (kinds - kinds.mean(axis=2, keepdims=True)).reshape(frames, n_rx, slots, subcarriers)


def noise_colour(residual: np.ndarray) -> Colour:
    """Each subcarrier's sample covariance, averaged over as many neighbours as predicts best.

    The two kinds of pilot symbol give two independent estimates, and each tests the other
    (cross-validation). So a narrow peak stays narrow, and a gentle slope is smoothed.
    """
    frames, n_rx, slots, subcarriers = residual.shape
    kinds = residual.astype(complex).reshape(frames, n_rx, slots // 2, 2, subcarriers)
    kinds = kinds.transpose(3, 4, 1, 0, 2).reshape(2, subcarriers, n_rx, -1)
    halves = kinds @ kinds.conj().mT / (frames * (slots // 2 - 1))

    distances = np.subtract.outer(np.arange(subcarriers), np.arange(subcarriers))
    windows = np.exp(-0.5 * (distances / _WINDOWS[:, None, None]) ** 2)
    windows /= windows.sum(axis=-1, keepdims=True)
    averaged = windows[:, None] @ halves.reshape(2, subcarriers, -1).view(float)
    candidates = loaded(averaged.view(complex).reshape(len(windows), *halves.shape))
    misfit = np.einsum("whkab,hkba->whk", inverse(candidates), halves[::-1]).real
    costs = (np.linalg.slogdet(candidates)[1] + misfit - n_rx).mean(axis=1)
    # Five neighbouring subcarriers choose their window together.
    best, each = uniform_filter1d(costs, 5, axis=1).argmin(axis=0), np.arange(subcarriers)
    return Colour(candidates[best, :, each].mean(axis=1), float(costs[best, each].mean()))


def in_coloured_noise(
    colour: Colour, y: np.ndarray, pilots: np.ndarray, delays: np.ndarray, waveform: Waveform
) -> Received:
    """`delays` (frames,) is the fraction of a sample by which `y` and `pilots` still lag."""
    h = _channel(colour, pilots, delays[:, None], waveform)[:, :, None]
    covariance = np.tile(colour.covariances[:, None], (len(y), 1, 1, 1, 1))
    noise = colour.covariances.mean(axis=0).diagonal().real
    frames = of_any_noise(y, h, pilots, covariance, noise, waveform.h_error)
    return replace(frames, delays=np.broadcast_to(delays[:, None], frames.noise.shape))


def _channel(colour: Colour, pilots: np.ndarray, delays: np.ndarray, waveform: Waveform) -> np.ndarray:
    """H (frames, subcarriers, n_rx, 2), smoothed over delay with the noise's covariance R as the weight.

    The waveform's smoothing assumes white noise of some power s. What R has beyond s is therefore estimated
    and taken out of the least-squares estimate first (backfitting):

        H <- smooth(H + min(s R^-1, 1) (H_ls - H))

    s falls from the strongest noise to the floor, so that an interferer never passes for an echo.
    """
    slots = pilots.shape[2]
    rms = np.sqrt(np.median(colour.covariances.diagonal(axis1=1, axis2=2).real, axis=0))
    powers, directions = np.linalg.eigh(colour.covariances / np.outer(rms, rms))
    raw = (pilots / rms).mT @ waveform.pilots.conj() / slots
    h = np.zeros_like(raw)
    # 30% of the noise's eigenvalues are taken to lie under its white floor.
    levels = np.geomspace(powers.max(), np.quantile(powers, 0.3), 10)
    for level in levels:
        trust = (directions * np.minimum(level / powers, 1)[:, None]) @ directions.conj().mT
        h = waveform.smooth(h + trust @ (raw - h), delays, level / slots)
    return np.ascontiguousarray(h * rms[:, None], np.complex64)
