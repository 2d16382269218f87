"""Maximum likelihood and the exact conditional mean (sections III-B and III-C), in plain NumPy."""

from functools import lru_cache

import numpy as np
from scipy.special import softmax

from testbed.detection import priors, soft
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Cost, Kernel, Prior, Rule, general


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
    others = candidates(constellation, h.shape[-1] - 1)
    r = residuals(y, h[..., 1:], others)
    z, u = project(r, h[..., 0])
    x1 = constellation.points[constellation.nearest(z.conj() / u)]
    best = energy(r - x1[..., None] * h[..., None, :, 0]).argmin(axis=-1)
    return np.concatenate([np.take_along_axis(x1, best[..., None], axis=-1), others[best]], axis=-1)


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
    if (n_tx := h.shape[-1]) == 1 or prior is not None:
        joint = _log_posterior(y, h, n0, constellation, prior)
        return soft.to_llr(soft.marginals(joint, len(constellation.points), largest=True), largest=True)

    def of_the_others(sliced: int) -> np.ndarray:
        r = residuals(y, np.delete(h, sliced, axis=-1), candidates(constellation, n_tx - 1))
        z, u = project(r, h[..., sliced])
        x = constellation.points[constellation.nearest(z.conj() / u)]
        joint = -energy(r - x[..., None] * h[..., None, :, sliced]) / n0[..., None]
        return soft.marginals(joint, len(constellation.points), largest=True)

    return soft.to_llr(
        np.concatenate([of_the_others(1)[..., :1, :], of_the_others(0)], axis=-2), largest=True
    )


def _log_posterior(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior
) -> np.ndarray:
    """log lambda(x) + log P(x) for each of the `candidates`."""
    log_lambda = -energy(residuals(y, h, candidates(constellation, h.shape[-1]))) / n0[..., None]
    return log_lambda if prior is None else log_lambda + priors.of_vectors(priors.log_probabilities(prior))


def _all_streams(constellation: Constellation, n_tx: int) -> Cost:
    return Cost(candidates=len(constellation.points) ** n_tx)


def _all_but_one_stream(constellation: Constellation, n_tx: int) -> Cost:
    m = len(constellation.points)
    return Cost(candidates=m ** (n_tx - 1), usual=round(m ** (n_tx / 2)))


_MAX_LOG = Kernel("generalized:llr", shape="nearest", variant="max")
_MAX_LOG_WITH_PRIOR = general("extrinsic:stage", shape="points", largest=True)
MLD = Rule(
    mld,
    _all_but_one_stream,
    Kernel("search:mld"),
    general_kernel=general("depth:stage", variant="best"),
    llr=max_log_llr,
    soft_kernel=_MAX_LOG,
    takes_prior=True,
    prior_kernel=_MAX_LOG_WITH_PRIOR,
)
MLD_EXHAUSTIVE = Rule(
    mld_exhaustive,
    _all_streams,
    Kernel("search:mld_exhaustive"),
    general_kernel=general("depth:stage", variant="every"),
    llr=max_log_llr,
    soft_kernel=_MAX_LOG,
    takes_prior=True,
    prior_kernel=_MAX_LOG_WITH_PRIOR,
)
CME = Rule(
    cme,
    _all_streams,
    Kernel("generalized:estimate", type_=1, shape="points"),
    general_kernel=general("depth:stage"),
    llr=cme_llr,
    soft_kernel=Kernel("generalized:llr", shape="points"),
    takes_prior=True,
    prior_kernel=general("extrinsic:stage", shape="points", largest=False),
)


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
