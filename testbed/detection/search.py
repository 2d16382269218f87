"""Searches, in plain NumPy: maximum likelihood, the exact conditional mean, and the K-best tree search.

The first two are the paper's sections III-B and III-C.
"""

from dataclasses import replace
from functools import cache, lru_cache

import numpy as np
from scipy.special import softmax

from testbed.detection import soft
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Cost, Kernel, Prior, Rule

#: The largest K of K-best.
MOST_KEPT = 1024
#: Added to K-best's limit on the LLRs, as a dropped path shares many bits with the best one. In Rayleigh
#: fading, 1 supported a higher rate than 0 or 2, from QPSK to 64-QAM and for K from 1 to 16, or came within
#: 0.01.
LIMIT_OFFSET = 1.0


@lru_cache(maxsize=8)
def candidates(constellation: Constellation, n_streams: int) -> np.ndarray:
    """Every combination of `n_streams` symbols, shaped (M^n_streams, n_streams)."""
    m = len(constellation.points)
    return constellation.points[np.arange(m**n_streams)[:, None] // m ** np.arange(n_streams) % m]


def residuals(y: np.ndarray, h: np.ndarray, x: np.ndarray) -> np.ndarray:
    """y - Hx for every candidate, shaped (..., candidates, n_rx)."""
    return y[..., None, :] - x @ h.mT


def project(r: np.ndarray, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z of (32) for every candidate, and u of (30), kept above zero for a dead column."""
    z = np.einsum("...cr,...r->...c", r.conj(), column)
    return z, np.maximum(energy(column), 1e-30)[..., None]


def energy(vectors: np.ndarray) -> np.ndarray:
    """Squared norm along the last axis."""
    return np.einsum("...r,...r->...", vectors, vectors.conj()).real


def mld_exhaustive(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
) -> np.ndarray:
    """Maximum likelihood: X-hat = argmin |y - Hx|^2 over all M^Nt vectors x, which is (14).

    With a prior, X-hat = argmin |y - Hx|^2 - N0 log P(x), which is (13).
    """
    return candidates(constellation, h.shape[-1])[
        _log_posterior(y, h, n0, constellation, prior).argmax(axis=-1)
    ]


def mld(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
) -> np.ndarray:
    """Maximum likelihood, X-hat = argmin |y - Hx|^2 of (14), from only M^(Nt-1) candidates.

    Given the other symbols, let r be y minus their contribution. The best x1 is then the point nearest to
    h1* r / |h1|^2, which is the paper's z*/u. For three and four streams, the kernel is a sphere search.
    With a prior, the best x1 need not be the nearest, so all M^Nt vectors of (13) are tried.
    """
    if prior is not None:
        return mld_exhaustive(y, h, n0, constellation, prior)
    x1, distance = _sliced(y, h, constellation, 0)
    best, others = distance.argmin(axis=-1), candidates(constellation, h.shape[-1] - 1)
    return np.concatenate([np.take_along_axis(x1, best[..., None], axis=-1), others[best]], axis=-1)


def _sliced(
    y: np.ndarray, h: np.ndarray, constellation: Constellation, stream: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each candidate of the other streams: this stream's point nearest to z*/u, and |y - Hx|^2."""
    r = residuals(y, np.delete(h, stream, axis=-1), candidates(constellation, h.shape[-1] - 1))
    z, u = project(r, h[..., stream])
    x = constellation.points[constellation.nearest(z.conj() / u)]
    return x, energy(r - x[..., None] * h[..., None, :, stream])


def cme(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
) -> np.ndarray:
    """The conditional mean over all M^Nt vectors x: X-hat = sum x lambda(x) P(x) / sum lambda(x) P(x).

    This is (17), with lambda(x) = exp(-|y - Hx|^2 / N0) of (18). Without a prior, P(x) is uniform.
    """
    weights = softmax(_log_posterior(y, h, n0, constellation, prior), axis=-1)
    return weights @ candidates(constellation, h.shape[-1])


def cme_llr(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
) -> np.ndarray:
    """Exact: the sum of lambda(x) P(x) over all vectors with that bit."""
    joint = _log_posterior(y, h, n0, constellation, prior)
    return soft.to_llr(soft.marginals(joint, len(constellation.points), largest=False))


def max_log_llr(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
) -> np.ndarray:
    """The largest lambda(x) P(x) with that bit. Without a prior, one symbol is sliced as in `mld`."""
    if h.shape[-1] == 1 or prior is not None:
        joint = _log_posterior(y, h, n0, constellation, prior)
        return soft.to_llr(soft.marginals(joint, len(constellation.points), largest=True), largest=True)

    def of_the_others(sliced: int) -> np.ndarray:
        joint = -_sliced(y, h, constellation, sliced)[1] / n0[..., None]
        return soft.marginals(joint, len(constellation.points), largest=True)

    return soft.to_llr(
        np.concatenate([of_the_others(1)[..., :1, :], of_the_others(0)], axis=-2), largest=True
    )


def _log_posterior(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior
) -> np.ndarray:
    """log lambda(x) + log P(x) for each of the `candidates`."""
    log_lambda = -energy(residuals(y, h, candidates(constellation, h.shape[-1]))) / n0[..., None]
    return log_lambda if prior is None else log_lambda + soft.of_vectors(soft.log_probabilities(prior))


def _all_streams(constellation: Constellation, n_tx: int) -> Cost:
    return Cost(candidates=len(constellation.points) ** n_tx)


def _all_but_one_stream(constellation: Constellation, n_tx: int) -> Cost:
    m = len(constellation.points)
    return Cost(candidates=m ** (n_tx - 1), usual=round(m ** (n_tx / 2)))


MLD = Rule(
    mld,
    _all_but_one_stream,
    Kernel("compiled.search:mld"),
    general_kernel=Kernel("general.depth:stage", {"variant": "best"}),
    llr=max_log_llr,
    soft_kernel=Kernel("compiled.generalized:llr", {"shape": "nearest", "variant": "max"}),
    takes_prior=True,
    prior_kernel=Kernel("general.extrinsic:stage", {"shape": "points", "largest": True}),
)
MLD_EXHAUSTIVE = replace(
    MLD,
    estimate=mld_exhaustive,
    cost=_all_streams,
    kernel=Kernel("compiled.search:mld_exhaustive"),
    general_kernel=Kernel("general.depth:stage", {"variant": "every"}),
)
CME = Rule(
    cme,
    _all_streams,
    Kernel("compiled.generalized:estimate", {"type_": 1, "shape": "points"}),
    general_kernel=Kernel("general.depth:stage"),
    llr=cme_llr,
    soft_kernel=Kernel("compiled.generalized:llr", {"shape": "points"}),
    takes_prior=True,
    prior_kernel=Kernel("general.extrinsic:stage", {"shape": "points", "largest": False}),
)


@cache
def k_best(k: int) -> Rule:
    search = KBest(k)
    return Rule(
        search,
        search.cost,
        general_kernel=Kernel("general.breadth:stage", {"k": k, "soft": False}),
        llr=search.llr,
        general_soft_kernel=Kernel("general.breadth:stage", {"k": k, "soft": True}),
    )


class KBest:
    """K-best: with H = QR, |y - Hx|^2 is a sum of |(Q* y)_n - sum_m R_nm x_m|^2 over n, with m >= n.

    Symbols are added from the last to the first, and only the K paths with the least sum so far go on.
    X-hat = the complete path with the least sum. Columns are sorted so that weak streams come last in the
    search.
    """

    def __init__(self, k: int) -> None:
        self.k = k

    def cost(self, constellation: Constellation, n_tx: int) -> Cost:
        m = len(constellation.points)
        return Cost(candidates=min(self.k, m ** (n_tx - 1)), terms=m * n_tx)

    def __call__(
        self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation
    ) -> np.ndarray:
        labels, distance, _ = self._paths(y, h, constellation.points)
        best = distance.argmin(axis=-1)[..., None, None]
        return constellation.points[np.take_along_axis(labels, best, axis=-2)[..., 0, :]]

    def llr(self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
        """Max-log over the complete paths, within ±(margin / N0 + 1): a dropped path may have been right."""
        labels, distance, margin = self._paths(y, h, constellation.points)
        bits = soft.label_bits(labels, constellation.bits_per_symbol)
        zero, one = (np.where(bits == b, distance[..., None, None], np.inf).min(axis=-3) for b in (0, 1))
        limit = (margin / n0 + LIMIT_OFFSET)[..., None, None]
        return np.clip((one - zero) / n0[..., None, None], -limit, limit)

    def _paths(
        self, y: np.ndarray, h: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Labels (..., paths, n_tx) and distances (..., paths), with every last symbol of each survivor.

        The third result is the margin (...): the smallest gap between a dropped path and the best path of the
        same length.
        """
        r, z, order = _sorted_qr(y, h)
        lead, n_tx = z.shape[:-1], z.shape[-1]
        labels, distance = np.zeros((*lead, 1, 0), np.int16), np.zeros((*lead, 1))
        margin = np.full(lead, np.inf)
        for level in reversed(range(n_tx)):
            residual = z[..., level, None] - (points[labels] * r[..., None, level, level + 1 :]).sum(axis=-1)
            step = np.abs(residual[..., None] - r[..., level, level, None, None] * points) ** 2
            distance = (distance[..., None] + step).reshape(*lead, -1)
            kept = distance.argsort(axis=-1, kind="stable")
            if level and kept.shape[-1] > self.k:
                ranked = np.take_along_axis(distance, kept[..., : self.k + 1], -1)
                margin = np.minimum(margin, ranked[..., -1] - ranked[..., 0])
                kept = kept[..., : self.k]
            parent, label = np.divmod(kept[..., None], len(points))
            labels = np.concatenate([label.astype(np.int16), np.take_along_axis(labels, parent, -2)], axis=-1)
            distance = np.take_along_axis(distance, kept, -1)
        return np.take_along_axis(labels, order.argsort(axis=-1)[..., None, :], -1), distance, margin


def _sorted_qr(y: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R, Q* y and the order of the columns, by Gram-Schmidt that always takes the shortest one left."""
    n_tx = h.shape[-1]
    columns = np.concatenate([np.broadcast_to(h.mT, (*y.shape[:-1], n_tx, y.shape[-1])), y[..., None, :]], -2)
    rows, order, taken = [], [], np.zeros(n_tx, bool)
    for _ in range(n_tx):
        shortest = np.where(taken, np.inf, energy(columns[..., :n_tx, :])).argmin(axis=-1, keepdims=True)
        q = np.take_along_axis(columns, shortest[..., None], -2)
        q = q / np.maximum(np.sqrt(energy(q)), 1e-150)[..., None]
        rows.append((q.conj() * columns).sum(axis=-1))
        columns = columns - rows[-1][..., None] * q
        order.append(shortest)
        taken = taken | (np.arange(n_tx) == shortest)
    r, streams = np.stack(rows, axis=-2), np.concatenate(order, axis=-1)
    return np.take_along_axis(r, streams[..., None, :], -1), r[..., n_tx], streams
