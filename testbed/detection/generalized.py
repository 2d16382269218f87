"""The Type-I and Type-II generalized MMSE detectors (section IV), in plain NumPy.

One symbol is taken as continuous, with a shape from `priors`, and the others are enumerated.
"""

from dataclasses import dataclass

import numpy as np

from testbed.detection import priors
from testbed.detection.constellations import Constellation
from testbed.detection.search import candidates, cme, energy, project, residuals

_SHAPES = {"gauss": priors.gauss, "square": priors.square, "ring": priors.ring}


@dataclass(frozen=True)
class Generalized:
    """One entry of Table I. `variant` is "", "max" (section IV-B) or "exact" (nothing dropped)."""

    type: int
    shape: str
    variant: str

    def __call__(
        self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation
    ) -> np.ndarray:
        n_tx = h.shape[-1]
        if self.type == 1:
            return np.stack([self._type1(y, h, n0, constellation, n) for n in range(n_tx)], axis=-1)
        if n_tx == 1:
            return cme(y, h, n0, constellation)  # no interferer to approximate
        # Of several interferers, the weakest is taken as continuous: its shape matters least.
        x_hat = np.stack([self._type2(y, h, n0, constellation, n) for n in range(n_tx)], axis=-2)
        strength = energy(h.mT)[..., None] + np.diag(np.full(n_tx, np.inf))
        return np.take_along_axis(x_hat, strength.argmin(axis=-2, keepdims=True), axis=-2)[..., 0, :]

    def _type1(
        self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, stream: int
    ) -> np.ndarray:
        """(25): the estimate of `stream`, which is the continuous one."""
        return self._ratio(*self._integrate(y, h, n0, constellation, stream))

    def _type2(
        self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, interferer: int
    ) -> np.ndarray:
        """(28): estimates of all other streams, with `interferer` continuous and its own place left zero."""
        log_beta, _ = self._integrate(y, h, n0, constellation, interferer)
        x = candidates(constellation, h.shape[-1] - 1)
        x_hat = np.stack([self._ratio(log_beta, symbol[:, None]) for symbol in x.T], axis=-1)
        return np.insert(x_hat, interferer, 0, axis=-1)

    def _integrate(
        self, y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, continuous: int
    ) -> priors.Terms:
        """log beta and alpha / beta, shaped (..., candidates, rings)."""
        n0 = n0[..., None]
        r = residuals(y, np.delete(h, continuous, axis=-1), candidates(constellation, h.shape[-1] - 1))
        z, u = project(r, h[..., continuous])
        log_beta, mean = _SHAPES[self.shape](z, u, n0, constellation, self.variant == "exact")
        # -|y - h2 x2|^2 is the paper's 2 Re[w x2] - v |x2|^2, less the constant |y|^2.
        return log_beta - (energy(r) / n0)[..., None], mean

    def _ratio(self, log_beta: np.ndarray, value: np.ndarray) -> np.ndarray:
        """sum(value * beta) / sum(beta), or the largest term of each sum."""
        beta = np.exp(log_beta - log_beta.max(axis=(-2, -1), keepdims=True))
        terms = (value * beta).reshape(*beta.shape[:-2], -1)
        if self.variant == "max":  # the largest beta is now 1
            return np.take_along_axis(terms, np.abs(terms).argmax(axis=-1, keepdims=True), axis=-1)[..., 0]
        return terms.sum(axis=-1) / beta.sum(axis=(-2, -1))
