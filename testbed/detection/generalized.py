"""The Type-I and Type-II generalized MMSE detectors (section IV), in plain NumPy.

One symbol is taken as continuous, with the density f(x), and the others are enumerated. `gauss`, `square` and
`ring` are the integrals (26) and (27) for each shape of f(x) (sections IV-C to IV-E).

Each shape takes z (..., candidates), u and n0 (..., 1), and `log_p` (..., M), which is the continuous
symbol's prior or None. It returns `(log_beta, mean)` with a last axis over its rings (length 1 for the
Gaussian and the square). `log_beta` leaves out the factor that all shapes share, exp((2 Re[w x2] - v |x2|^2)
/ N0), and any factor that is the same for all candidates. alpha = mean * beta.
"""

from functools import partial

import numpy as np
from scipy.special import erf, erfcx, exprel, i0e, i1e

from testbed.detection import soft
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Cost, Kernel, Prior, Rule
from testbed.detection.search import candidates, cme, cme_llr, energy, max_log_llr, project, residuals

#: Half the side of the square on which a uniform density has unit energy.
KAPPA = float(np.sqrt(1.5))
#: Below this half width, in units of the noise, the density across the square is taken as exponential.
NARROW = 1e-4
#: Below this decay, the Langevin function is replaced by its series, as its two terms cancel.
SMALL_DECAY = 2e-3

Terms = tuple[np.ndarray, np.ndarray]
LogPrior = np.ndarray | None


def gauss(
    z: np.ndarray, u: np.ndarray, n0: np.ndarray, constellation: Constellation, exact: bool, log_p: LogPrior
) -> Terms:
    """For a Gaussian of the mean m and the variance v, with d = z* - u m:

        beta = exp((2 Re[m z] + v |d|^2 / (N0 + v u)) / N0) and mean = m + v d / (N0 + v u)

    Without a prior, m = 0 and v = 1 give (43) and (44), which are exact. With a prior, m and v come from
    `soft.moments`: they are the prior's own moments only if the points have a mean of zero.
    """
    m, v = (0, 1) if log_p is None else soft.moments(log_p[..., None, :], constellation)
    d = z.conj() - u * m
    log_beta = (2 * (m * z).real + v * np.abs(d) ** 2 / (n0 + v * u)) / n0
    return log_beta[..., None], (m + v * d / (n0 + v * u))[..., None]


def square(
    z: np.ndarray, u: np.ndarray, n0: np.ndarray, constellation: Constellation, exact: bool, log_p: LogPrior
) -> Terms:
    """beta = exp(|z|^2 / (u N0)) e_I e_Q of (52), and mean = z* / u as in (55).

    e_I and e_Q of (54) are the share of a Gaussian around z* / u that lies within the square along each
    axis, times two. If `exact`, the mean is that of this share, as in (51). No closed form makes a square
    follow a prior, so the prior enters as a further Gaussian observation of the symbol.
    """
    if log_p is not None:
        shift, precision = soft.as_observation(log_p[..., None, :], constellation)
        z, u = z + n0 * shift.conj(), u + n0 * precision
    centre = z.conj() / u
    log_e_i, mean_i = _side(centre.real, np.sqrt(u / n0))
    log_e_q, mean_q = _side(centre.imag, np.sqrt(u / n0))
    log_beta = np.abs(z) ** 2 / u / n0 + log_e_i + log_e_q
    return log_beta[..., None], (mean_i + 1j * mean_q if exact else centre)[..., None]


def ring(
    z: np.ndarray, u: np.ndarray, n0: np.ndarray, constellation: Constellation, exact: bool, log_p: LogPrior
) -> Terms:
    """For a ring of the radius rho, with a = 2 rho z* / N0 + k, and p and k as in `soft.von_mises`:

        beta = p exp(-u rho^2 / N0) I0(|a|) / I0(|k|) and mean = rho (a / |a|) I1(|a|) / I0(|a|)

    Without a prior, p is the ring's share of the points and k = 0, which gives (61) and (62). Unless `exact`,
    the Bessel functions are taken as exponentials.
    """
    rho, share = constellation.rings
    log_share, k = np.log(share), np.zeros(1)
    if log_p is not None:
        log_share, k = soft.von_mises(log_p[..., None, :], constellation)
    z, u, n0 = z[..., None], u[..., None], n0[..., None]
    observed = 2 * rho * z.conj() / n0
    a = observed + k
    # This is |a| - |k|, which would cancel under a strong prior.
    rise = (observed * (a + k).conj()).real / np.maximum(np.abs(a) + np.abs(k), 1e-300)
    log_beta = log_share - u * rho**2 / n0 + rise
    mean = rho * (a / np.maximum(np.abs(a), 1e-300))
    if exact:
        i0 = i0e(np.abs(a))
        return log_beta + np.log(i0 / i0e(np.abs(k))), mean * (i1e(np.abs(a)) / i0)
    return log_beta, mean


def _side(centre: np.ndarray, scale: np.ndarray) -> Terms:
    """One axis of the square: log e of (54), and the mean that (51) gives along it.

    The difference of erf loses all precision outside the square, so there the factor exp(-tau_minus^2) is
    kept separate. It also cancels where the square is far narrower than the noise (a dead column); the
    density across it is then an exponential, whose integrals are elementary.
    """
    distance, half_width = np.abs(centre) * scale, KAPPA * scale
    tau_minus, tau_plus = distance - half_width, distance + half_width
    tail = np.maximum(tau_minus, 0)
    decay = 4 * distance * half_width  # tau_plus^2 - tau_minus^2
    narrow = half_width < NARROW

    e = np.where(tail > 0, erfcx(tail) - np.exp(-decay) * erfcx(tau_plus), erf(tau_plus) - erf(tau_minus))
    e = np.where(narrow, 4 * half_width / np.sqrt(np.pi) * exprel(-decay), e)

    edges = np.exp(-(np.minimum(tau_minus, 0) ** 2)) * np.expm1(-decay)
    mean = np.abs(centre) + edges / (np.sqrt(np.pi) * scale * e)
    slope = np.maximum(decay / 2, SMALL_DECAY / 2)
    langevin = np.where(decay < SMALL_DECAY, decay / 6, 1 / np.tanh(slope) - 1 / slope)
    mean = np.clip(np.where(narrow, KAPPA * langevin, mean), 0, KAPPA)
    return np.log(e) - tail**2, np.copysign(mean, centre)


_SHAPES = {"gauss": gauss, "square": square, "ring": ring}
_TYPES = {
    1: """Type-I, (25): X-hat_1 = sum alpha(x2) / sum beta(x2), over the M points x2.

The wanted symbol x is taken as continuous, with the density f(x):
alpha(x2) = integral of x f(x) exp(-|y - h1 x - h2 x2|^2 / N0) dx, and beta(x2) lacks that first x.""",
    2: """Type-II, (28): X-hat_1 = sum x1 beta(x1) / sum beta(x1), over the M points x1.

The interfering symbol x is taken as continuous, with the density f(x):
beta(x1) = integral of f(x) exp(-|y - h1 x1 - h2 x|^2 / N0) dx.""",
}
_DENSITIES = {
    "gauss": "f(x) = exp(-|x|^2) / pi, which gives (46) and (48).",
    "square": "f(x) is uniform on the square with corners sqrt(3/2) (+-1 +- j), which gives (56) and (58).",
    "ring": "f(x) is uniform on the circles through the points, which gives (64) and (67).",
}
_VARIANTS = {
    "": "",
    "max": "Each sum is replaced by its largest term (section IV-B).",
    "exact": "The integrals are taken without the paper's approximations.",
    "uniform": "The ring stays uniform under a prior, as in the paper.",
}
_FOLLOWING = "With a prior, P(x) weights each term as in (22), and f(x) follows its own symbol's prior."
#: What `soft.moments` does.
_MOMENTS = """That Gaussian has the variance v = Var[x] / (1 - |c|^2) and the mean E[x] - v c, where c is the
mean of the points. For c = 0 these are the prior's moments, and for any c a zero prior changes nothing."""
_NOT_FOLLOWING = "With a prior, Type-II and the LLRs weight the wanted symbol alone: f(x) stays as it is."


def rules() -> dict[str, Rule]:
    """Table I by name, such as "type1-ring-max". The Gaussian's integrals are exact as they stand."""
    entries = [
        Generalized(type_, shape, variant)
        for type_ in _TYPES
        for shape in _SHAPES
        for variant in ("", "max", "exact")
        if (shape, variant) != ("gauss", "exact")
    ]
    entries.append(Generalized(2, "ring", "uniform"))
    return {
        entry.name: Rule(
            entry,
            entry.cost,
            Kernel("compiled.generalized:estimate", entry.options),
            general_kernel=Kernel("general.depth:stage", entry.options),
            llr=entry.llr,
            soft_kernel=Kernel(
                "compiled.generalized:llr", {"shape": entry.shape, "variant": entry.options["variant"]}
            ),
            takes_prior=True,
            prior_kernel=entry.prior_kernel(),
        )
        for entry in entries
    }


def _weakest_interferer(h: np.ndarray) -> np.ndarray:
    """For each stream, the index of the weakest other stream, (..., 1, n_tx)."""
    strength = energy(h.mT)[..., None] + np.diag(np.full(h.shape[-1], np.inf))
    return strength.argmin(axis=-2, keepdims=True)


class Generalized:
    """One entry of Table I. Each gets its own formula as its docstring."""

    def __init__(self, type_: int, shape: str, variant: str) -> None:
        self.type, self.shape, self.variant = type_, shape, variant
        self.name = f"type{type_}-{shape}-{variant}".rstrip("-")
        self.options = {"type_": type_, "shape": shape, "variant": variant.replace("uniform", "")}
        #: Whether an interferer's shape follows its prior.
        self.follows = shape != "square" and variant != "uniform"
        priors_text = _FOLLOWING if self.follows else _NOT_FOLLOWING
        texts = _TYPES[type_], _DENSITIES[shape], _VARIANTS[variant], priors_text
        self.__doc__ = "\n".join(filter(None, (*texts, _MOMENTS if shape == "gauss" else "")))

    def cost(self, constellation: Constellation, n_tx: int) -> Cost:
        return Cost(
            candidates=len(constellation.points) ** max(n_tx - 1, 1),
            terms=len(constellation.rings[0]) if self.shape == "ring" else 1,
        )

    def prior_kernel(self) -> Kernel | None:
        if self.shape == "square":
            return None
        shape = "exact ring" if self.variant == "exact" else self.shape
        return Kernel(
            "general.extrinsic:stage",
            {"shape": shape, "largest": self.variant == "max", "follows": self.follows},
        )

    def __call__(
        self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
    ) -> np.ndarray:
        n_tx, integrate = h.shape[-1], partial(self._integrate, y, h, n0, constellation, prior)
        if self.type == 1:  # (25): the wanted symbol is the continuous one
            return np.stack([self._ratio(*integrate(n, follows=True)) for n in range(n_tx)], axis=-1)
        if n_tx == 1:
            return cme(y, h, n0, constellation, prior)  # no interferer to approximate
        x, x_hat = candidates(constellation, n_tx - 1), []
        for interferer in range(n_tx):  # (28), for all streams but the continuous one
            log_beta, _ = integrate(interferer, self.follows)
            others = np.stack([self._ratio(log_beta, symbol[:, None]) for symbol in x.T], axis=-1)
            x_hat.append(np.insert(others, interferer, 0, axis=-1))
        # Of several interferers, the weakest is taken as continuous: its shape matters least.
        return np.take_along_axis(np.stack(x_hat, axis=-2), _weakest_interferer(h), axis=-2)[..., 0, :]

    def llr(
        self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, prior: Prior = None
    ) -> np.ndarray:
        """Type-II's beta for each value of the wanted symbol is that symbol's posterior.

        Type-I has none of its own, as its wanted symbol is the continuous one. It uses Type-II's, which come
        from the same integrals. LLRs from Type-I's mean and variance would support the same rate within
        0.003.
        """
        n_tx, largest = h.shape[-1], self.variant == "max"
        if n_tx == 1:
            return (max_log_llr if largest else cme_llr)(y, h, n0, constellation, prior)
        llr = []
        for continuous in range(n_tx):
            by_ring, _ = self._integrate(y, h, n0, constellation, prior, continuous, self.follows)
            log_beta = soft.combine(by_ring, -1, largest)
            others = soft.to_llr(soft.marginals(log_beta, len(constellation.points), largest), largest)
            llr.append(np.insert(others, continuous, 0, axis=-2))
        weakest = _weakest_interferer(h)[..., None]
        return np.take_along_axis(np.stack(llr, axis=-3), weakest, axis=-3)[..., 0, :, :]

    def _integrate(
        self,
        y: np.ndarray,
        h: np.ndarray,
        n0: np.ndarray,
        constellation: Constellation,
        prior: Prior,
        continuous: int,
        follows: bool,
    ) -> Terms:
        """log beta and alpha / beta, shaped (..., candidates, rings). f(x) `follows` the prior, or not."""
        n0 = n0[..., None]
        r = residuals(y, np.delete(h, continuous, axis=-1), candidates(constellation, h.shape[-1] - 1))
        z, u = project(r, h[..., continuous])
        # -|y - h2 x2|^2 is the paper's 2 Re[w x2] - v |x2|^2, less the constant |y|^2.
        shared, own = -energy(r) / n0, None
        if prior is not None:  # P(x2) of (22)
            log_p = soft.log_probabilities(prior)
            shared += soft.of_vectors(np.delete(log_p, continuous, axis=-2))
            own = log_p[..., continuous, :] if follows else None
        log_beta, mean = _SHAPES[self.shape](z, u, n0, constellation, self.variant == "exact", own)
        return log_beta + shared[..., None], mean

    def _ratio(self, log_beta: np.ndarray, value: np.ndarray) -> np.ndarray:
        """sum(value * beta) / sum(beta), or the largest term of each sum.

        The paper's Jacobian sums are ordinary sums here, after the largest metric has been subtracted.
        """
        beta = np.exp(log_beta - log_beta.max(axis=(-2, -1), keepdims=True))
        terms = (value * beta).reshape(*beta.shape[:-2], -1)
        if self.variant == "max":  # the largest beta is now 1
            return np.take_along_axis(terms, np.abs(terms).argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
        return terms.sum(axis=-1) / beta.sum(axis=(-2, -1))
