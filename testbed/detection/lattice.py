"""MMSE detection after lattice reduction, in plain NumPy (Wübben et al., IEEE ICC, 2004)."""

from functools import cache
from itertools import product

import numpy as np

from drivers.errors import InputError
from testbed.detection import soft
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Cost, Rule
from testbed.detection.search import energy


def lr_mmse(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Lattice-reduced MMSE: X-hat = x0 + d T round(T^-1 (G y - x0) / d), with G of (11).

    The points lie on x0 + d (Z + jZ). T is the matrix of Gaussian integers with |det T| = 1 that the complex
    LLL algorithm finds for the columns of [H; sqrt(N0) I]. In that basis, rounding comes near to MLD.
    """
    return _rounded(y, h, n0, constellation)[0]


def lr_llr(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Max-log over the decision, its neighbours in the reduced basis, and those with one symbol replaced."""
    x_hat, t = _rounded(y, h, n0, constellation)
    points, steps = constellation.points, spacing_of(constellation) * t.mT
    moves = np.concatenate([0 * steps[..., :1, :], steps, -steps, 1j * steps, -1j * steps], axis=-2)
    listed = points[constellation.nearest(x_hat[..., None, :] + moves)]
    r = y[..., None, :] - listed @ h.mT
    # By entry of the list, replaced stream and new point: |r - h_n (point - x_n)|^2.
    changes, matched, gains = points - listed[..., None], r @ h.conj(), energy(h.mT)[..., None, :, None]
    distances = (
        energy(r)[..., None, None]
        - 2 * (matched[..., None] * changes.conj()).real
        + gains * np.abs(changes) ** 2
    )
    return soft.to_llr(-distances.min(axis=-3) / n0[..., None, None], largest=True)


@cache
def spacing_of(constellation: Constellation) -> complex:
    """The step d between neighbouring points. Raises InputError unless they lie on a square lattice."""
    offsets = constellation.points[1:] - constellation.points[0]
    spacing = complex(offsets[np.abs(offsets).argmin()])
    steps = offsets / spacing
    # The tolerance allows for points that are typed with few digits.
    if np.abs(steps - steps.round()).max() > 0.02 or not steps.round().imag.any():
        raise InputError(
            f"lr-mmse needs points on a square lattice, as in qpsk, 16qam and 64qam, and "
            f"{constellation.name} is none. For PSK and APSK, use type1 or ep."
        )
    return spacing


def _rounded(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation
) -> tuple[np.ndarray, np.ndarray]:
    """X-hat and T."""
    spacing, origin = spacing_of(constellation), constellation.points[0]
    gram = h.conj().mT @ h + n0[..., None, None] * np.eye(h.shape[-1])
    mmse = np.linalg.solve(gram, h.conj().mT @ y[..., None])
    t = reduced(gram.reshape(-1, *gram.shape[-2:])).reshape(gram.shape)
    whole = (np.linalg.inv(t).round() @ (mmse - origin) / spacing).round()
    return origin + spacing * (t @ whole)[..., 0], t


def reduced(gram: np.ndarray) -> np.ndarray:
    """T (count, n, n) for which B T is LLL-reduced, given B* B. Each round swaps one pair of each basis."""
    n = gram.shape[-1]
    t, rows = np.tile(np.eye(n, dtype=complex), (len(gram), 1, 1)), np.arange(len(gram))
    r = np.linalg.cholesky(gram).conj().mT
    for _ in range(100 if n > 1 else 0):  # it ends long before, and any basis on the way would do
        own, factor = t[rows], np.asarray(np.linalg.qr(r[rows] @ t[rows], mode="r"))
        for k, j in product(range(n), reversed(range(n))):
            if j < k:  # take whole multiples of each earlier column out of column k
                multiple = (factor[:, j, k] / factor[:, j, j]).round()[:, None]
                factor[:, :, k] -= multiple * factor[:, :, j]
                own[:, :, k] -= multiple * own[:, :, j]
        lengths, above = (np.abs(factor.diagonal(offset, 1, 2)) ** 2 for offset in (0, 1))
        # Lovasz's condition. A factor near 1 gives the shortest basis.
        too_short = lengths[:, 1:] + above < 0.99 * lengths[:, :-1]
        each = np.flatnonzero(too_short.any(axis=1))
        k = too_short[each].argmax(axis=1)
        own[each, :, k], own[each, :, k + 1] = own[each, :, k + 1], own[each, :, k]
        t[rows], rows = own, rows[each]
        if not len(rows):
            break
    return t


def _cost(constellation: Constellation, n_tx: int) -> Cost:
    return Cost(candidates=1, terms=(4 * n_tx + 1) * len(constellation.points))


LR_MMSE = Rule(lr_mmse, _cost, llr=lr_llr)
