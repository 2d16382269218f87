"""Importance sampling of Rayleigh fading: the matrices that cause errors are drawn more often, and weighted.

H is drawn from a mixture. A quarter is plain, so no weight exceeds 4 and the estimate is unbiased for any
detector. The rest shrinks H in one of two ways, each by one of three amounts around the noise's size:

- Along a difference d between two symbol vectors. A small H d is what makes MLD confuse them.
- Where one column lies outside the span of the others. That is what makes linear detectors fail.

Recordings depend on these draws, so the mixture must never change.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from testbed.detection.constellations import Constellation
from testbed.modem.schemes import Scheme

PLAIN_SHARE, _DIFFERENCE_SHARE = 0.25, 0.5
#: Only the most likely error directions, among the shortest symbol differences, are used, for speed.
_MOST_DIRECTIONS, _MOST_DIFFERENCES = 96, 81
#: The variance that is left, in units of N0 / |d|^2. An error needs |H d|^2 to be under about 4 N0.
_ALONG_DIFFERENCES, _OUTSIDE_THE_SPAN = (0.7, 2.0, 6.0), (0.5, 2.0, 8.0)


@dataclass(frozen=True)
class Mixture:
    """Component k has the probability `shares[k]`, and leaves the variance `variances[k]` in its direction.

    That direction is `directions[targets[k]]`, or beyond their number, a column's part outside the span.
    """

    directions: np.ndarray
    targets: np.ndarray
    variances: np.ndarray
    shares: np.ndarray

    def draw(self, plain: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Draws of the mixture, from Rayleigh matrices (count, n_rx, n_tx) and a uniform number for each."""
        picks = np.minimum(np.searchsorted(self.shares.cumsum(), uniform), len(self.shares) - 1)
        targets, loss = self.targets[picks], 1 - np.sqrt(self.variances[picks])
        h, along = plain.astype(complex), targets < len(self.directions)
        d = self.directions[targets[along]]
        hd = np.einsum("nrt,nt->nr", h[along], d)
        h[along] -= (loss[along, None] * hd)[..., None] * d.conj()[:, None]
        for column in range(h.shape[-1]):
            rows = targets == len(self.directions) + column
            h[rows, :, column] -= loss[rows, None] * _outside_the_span(h[rows], column)
        return h

    def weights(self, h: np.ndarray) -> np.ndarray:
        """The Rayleigh density divided by the mixture's density, for each matrix."""
        h, (n_rx, n_tx) = h.astype(complex), h.shape[1:]
        projections = np.abs(h.reshape(-1, n_tx) @ self.directions.T) ** 2
        along = projections.reshape(len(h), n_rx, len(self.directions)).sum(axis=1)
        outside = [(np.abs(_outside_the_span(h, column)) ** 2).sum(axis=1) for column in range(n_tx)]
        energies = np.column_stack([along, *outside])[:, self.targets]
        dimensions = np.where(self.targets < len(self.directions), n_rx, n_rx - n_tx + 1)
        exponents = -dimensions * np.log(self.variances) - energies * (1 / self.variances - 1)
        return 1 / (np.exp(np.maximum(exponents, -60)) @ self.shares)


@dataclass(frozen=True)
class Sampler:
    """A `Mixture` for a scheme's matrices (count, n_rx, antennas or more).

    A scheme that sends one symbol a vector combines all its paths, so it fails as one stream does with
    one receiver for each path.
    """

    mixture: Mixture
    scheme: Scheme

    @classmethod
    def of(cls, scheme: Scheme, constellation: Constellation, n_rx: int, ebn0_db: float) -> "Sampler":
        """`ebn0_db` is per channel bit and antenna."""
        columns = scheme.symbols_per_vector
        return cls(mixture_for(constellation, n_rx * scheme.antennas // columns, columns, ebn0_db), scheme)

    def draw(self, plain: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """As `Mixture.draw`. The columns of unused antennas stay plain."""
        h, used = plain.astype(complex), self.scheme.antennas
        h[..., :used] = self.mixture.draw(self._combined(plain), uniform).reshape(len(h), -1, used)
        return h

    def weights(self, h: np.ndarray) -> np.ndarray:
        """p(H) / q(H), (count,), for the Rayleigh density p and the mixture's density q."""
        return self.mixture.weights(self._combined(h))

    def _combined(self, h: np.ndarray) -> np.ndarray:
        count, n_rx, _ = h.shape
        columns = self.scheme.symbols_per_vector
        return h[..., : self.scheme.antennas].reshape(count, n_rx * self.scheme.antennas // columns, columns)


@lru_cache(maxsize=64)
def mixture_for(constellation: Constellation, n_rx: int, n_tx: int, ebn0_db: float) -> Mixture:
    """The mixture for (n_rx, n_tx) matrices at this Eb/N0, which is per channel bit and antenna."""
    n0 = 10 ** (-ebn0_db / 10) / constellation.bits_per_symbol
    directions, energies, importance = _differences(constellation, n_rx, n_tx)
    components = [(0, 1.0, PLAIN_SHARE)]
    for index, size in itertools.product(range(len(directions)), _ALONG_DIFFERENCES):
        components.append((index, size * n0 / energies[index], _DIFFERENCE_SHARE * importance[index] / 3))
    rest, nearest = 1 - PLAIN_SHARE - _DIFFERENCE_SHARE, energies.min()
    for column, size in itertools.product(range(n_tx), _OUTSIDE_THE_SPAN):
        components.append((len(directions) + column, size * n0 / nearest, rest / 3 / n_tx))
    targets, variances, shares = map(np.array, zip(*components, strict=True))
    return Mixture(directions, targets, np.minimum(variances, 1), shares)


@lru_cache(maxsize=16)
def _differences(
    constellation: Constellation, n_rx: int, n_tx: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit directions in which one or two streams differ, with their least |d|^2 and share of MLD's errors.

    By the union bound, that share is proportional to how often d occurs, over |d|^(2 n_rx).
    """
    steps, counts = np.unique(
        np.subtract.outer(constellation.points, constellation.points).round(9) + 0.0, return_counts=True
    )
    shortest = np.lexsort((steps.imag, steps.real, np.abs(steps).round(6)))[:_MOST_DIFFERENCES]
    found: dict[tuple[complex, ...], list[float]] = {}
    for streams in itertools.combinations(range(n_tx), min(n_tx, 2)):
        for choice in itertools.product(shortest, repeat=len(streams)):
            d = np.zeros(n_tx, complex)
            d[list(streams)] = steps[list(choice)]
            if energy := float(np.vdot(d, d).real):
                first = d[np.flatnonzero(d)[0]]
                # Directions that differ only in phase get the same key. Adding 0.0 turns -0.0 into 0.0.
                direction = tuple((d * abs(first) / first / energy**0.5).round(6) + 0.0)
                entry = found.setdefault(direction, [energy, 0.0])
                entry[0] = min(entry[0], energy)
                entry[1] += float(np.prod(counts[list(choice)])) * np.count_nonzero(d) / energy**n_rx
    # Rounding to seven digits keeps ties in the same order on every processor.
    ranked = sorted(found, key=lambda key: -float(f"{found[key][1]:.6e}"))[:_MOST_DIRECTIONS]
    directions, (energies, importance) = np.array(ranked), np.array([found[key] for key in ranked]).T
    return (
        directions / np.linalg.norm(directions, axis=1, keepdims=True),
        energies,
        importance / importance.sum(),
    )


def _outside_the_span(h: np.ndarray, column: int) -> np.ndarray:
    """The part of a column that is orthogonal to all the others, by Gram-Schmidt."""
    columns = [h[..., other] for other in range(h.shape[-1]) if other != column] + [h[..., column]]
    for index in range(len(columns) - 1):
        base = columns[index]
        unit = base / np.sqrt(np.vecdot(base, base).real + 1e-300)[:, None]
        columns[index + 1 :] = [
            later - np.vecdot(unit, later)[:, None] * unit for later in columns[index + 1 :]
        ]
    return columns[-1]
