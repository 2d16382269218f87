"""Linear detection (section III-A) and successive cancellation, in plain NumPy.

H* is the conjugate transpose of H. `rule.Estimator` gives the shapes.
"""

from dataclasses import replace

import numpy as np

from testbed.detection import soft
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Estimator, Kernel, Prior, Rule

#: Singular values below this share of the largest are rounding error of complex64 input.
RANK_TOLERANCE = 3e-7
#: Zero forcing separates a stream if its gain (H^+ H)_nn is 1, apart from rounding.
SEPARATED_GAIN = 1 - 1e-6


def zf(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Zero forcing: X-hat = (H* H)^-1 H* y, which is (6) with (7).

    A singular H gets its pseudo-inverse.
    """
    return _apply(np.linalg.pinv(h, rcond=RANK_TOLERANCE), y)


def mmse(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Linear MMSE: X-hat = (H* H + N0 I)^-1 H* y, which is (6) with (11)."""
    return _apply(_mmse_matrix(h, n0), y)


def mmse_unbiased(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """MMSE without its bias: X-hat_n = (G y)_n / (G H)_nn, with G = (H* H + N0 I)^-1 H* of (11)."""
    return _unbiased(y, h, n0)[0]


def mmse_sic(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Ordered successive cancellation. Returns the values before slicing.

    With G = (H* H + N0 I)^-1 H*, the stream n with the largest (G H)_nn has the highest SINR, and gets
    X-hat_n = (G y)_n / (G H)_nn. Then y loses h_n times the point nearest to that, H loses its column h_n,
    and the step repeats.
    """
    return _cancelling(y, h, n0, constellation)[0]


def _cancelling(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation
) -> tuple[np.ndarray, np.ndarray]:
    """Each stream's estimate, and its gain (G H)_nn at its own step."""
    streams, gains = np.arange(h.shape[-1]), np.zeros(1)
    x_hat = np.zeros((*y.shape[:-1], len(streams)), complex)
    done = np.zeros(len(streams), bool)
    for _ in streams:
        estimate, gain = _unbiased(y, h, n0)
        chosen = streams == np.where(done, -1, gain).argmax(axis=-1)[..., None]
        x_hat, gains = np.where(chosen, estimate, x_hat), np.where(chosen, gain, gains)
        decided = constellation.points[constellation.nearest(estimate)]
        y = y - _apply(h, np.where(chosen, decided, 0))
        h = np.where(chosen[..., None, :], 0, h)
        done = done | chosen
    return x_hat, gains


def mmse_pic(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
) -> np.ndarray:
    """MMSE after parallel interference cancellation: X-hat_n = g* r / g* h_n.

    The prior gives each other symbol j the mean m_j and the variance v_j, and

        r = y - sum_j h_j m_j        g = (N0 I + sum_j v_j h_j h_j*)^-1 h_n

    These are v = Var[x] / (1 - |c|^2) and m = E[x] - v c, where c is the mean of the points: the prior's own
    moments for c = 0, and for any c those with which a zero prior changes nothing.

    The symbol's own prior is then added as a Gaussian observation. Without a prior, this is `mmse-unbiased`.
    """
    if prior is None:
        return mmse_unbiased(y, h, n0, constellation)
    log_p = soft.log_probabilities(prior)
    matched, sinr = _cancelled(y, h, n0, *soft.moments(log_p, constellation))
    shift, precision = soft.as_observation(log_p, constellation)
    return (matched + shift) / np.maximum(sinr + precision, 1e-30)


def pic_llr(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
) -> np.ndarray:
    """With two streams, these are the LLRs of `type2-gauss`."""
    if prior is None:
        return mmse_llr(y, h, n0, constellation)
    log_p, points = soft.log_probabilities(prior), constellation.points
    matched, sinr = _cancelled(y, h, n0, *soft.moments(log_p, constellation))
    log_likelihood = 2 * (matched[..., None] * points.conj()).real - sinr[..., None] * np.abs(points) ** 2
    return soft.to_llr(log_likelihood + log_p)


def _cancelled(
    y: np.ndarray, h: np.ndarray, n0: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """g* r and the SINR g* h_n of `mmse_pic`, for each stream."""
    others, h = 1 - np.eye(h.shape[-1]), h[..., None, :, :]
    r = y[..., None, :] - _apply(h, others * mean[..., None, :])
    interference = (h * (others * variance[..., None, :])[..., None, :]) @ h.conj().mT
    covariance = interference + n0[..., None, None, None] * np.eye(y.shape[-1])
    columns = h[..., 0, :, :].mT
    g = np.linalg.solve(covariance, columns[..., None])[..., 0]
    return np.vecdot(g, r), np.vecdot(g, columns).real


def zf_llr(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """The error's variance is N0 ((H* H)^-1)_nn. A stream that a singular H does not separate gets 0."""
    inverse = np.linalg.pinv(h, rcond=RANK_TOLERANCE)
    separate = np.einsum("...tr,...rt->...t", inverse, h).real > SEPARATED_GAIN
    variance = n0[..., None] * (np.abs(inverse) ** 2).sum(axis=-1)
    sinr = np.where(separate, 1 / (variance + 1e-300), 0)
    return soft.demap(_apply(inverse, y), sinr, constellation)


def mmse_llr(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """The error of `mmse_unbiased` is taken as Gaussian, with SINR = (G H)_nn / (1 - (G H)_nn)."""
    return _demap_unbiased(*_unbiased(y, h, n0), constellation)


def sic_llr(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation) -> np.ndarray:
    """Each step assumes that earlier decisions are correct, so the LLRs are too large after a wrong one."""
    return _demap_unbiased(*_cancelling(y, h, n0, constellation), constellation)


def _demap_unbiased(x_hat: np.ndarray, gain: np.ndarray, constellation: Constellation) -> np.ndarray:
    return soft.demap(x_hat, gain / np.maximum(1 - gain, 1e-15), constellation)


def _mmse_matrix(h: np.ndarray, n0: np.ndarray) -> np.ndarray:
    h_hermitian = h.conj().mT
    return np.linalg.solve(h_hermitian @ h + n0[..., None, None] * np.eye(h.shape[-1]), h_hermitian)


def _unbiased(y: np.ndarray, h: np.ndarray, n0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    g = _mmse_matrix(h, n0)
    gain = np.einsum("...tr,...rt->...t", g, h).real
    return _apply(g, y) / np.maximum(gain, 1e-30), gain


def _apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return np.einsum("...ij,...j->...i", matrix, vector)


def _rule(estimate: Estimator, llr: Estimator, method: str, unbiased: bool = True) -> Rule:
    return Rule(
        estimate,
        kernel=Kernel("compiled.linear:estimate", {"method": method, "unbiased": unbiased}),
        llr=llr,
        soft_kernel=Kernel("compiled.linear:llr", {"method": method}),
    )


ZF = _rule(zf, zf_llr, "zf")
MMSE = _rule(mmse, mmse_llr, "mmse", unbiased=False)
MMSE_UNBIASED = _rule(mmse_unbiased, mmse_llr, "mmse")
MMSE_SIC = _rule(mmse_sic, sic_llr, "sic")
MMSE_PIC = replace(
    _rule(mmse_pic, pic_llr, "mmse"),
    takes_prior=True,
    prior_kernel=Kernel("general.extrinsic:stage", {"shape": "gauss", "largest": False}),
)
