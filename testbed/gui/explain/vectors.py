"""A sample of a link's received vectors, and what each detector makes of them. This module loads no Qt.

The model is y = h1 x1 + h2 x2 + w with N0 = 1. x1 is the wanted symbol, and x2 is the interfering symbol.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from testbed.detection import generalized
from testbed.detection.detector import Detector
from testbed.detection.search import candidates, energy, project, residuals
from testbed.link.decoder import Observation


@dataclass(frozen=True)
class Vectors:
    """n received vectors of two streams, each with its own channel.

    With H = Q R, `y` (n, 2) is Q* y and `h` (n, 2, 2) is R. They are a sufficient statistic for any number
    of receivers, so no estimate changes. `labels` (n, 2) are the symbol labels that were sent.
    """

    y: np.ndarray
    h: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, observation: Observation) -> "Vectors | None":
        """1000 of the detectors' inputs, in random order. None without a frame of two multiplexed streams."""
        inputs, labels, reception = observation.inputs, observation.labels, observation.reception
        # Multiplexing alone has two labels for each received vector. The other schemes have one.
        if not inputs or not reception or labels is None or labels.shape != (*reception.y.shape[:-1], 2):
            return None
        places = tuple(np.random.default_rng(0).integers(labels.shape[:-1], size=(1000, 3)).T)
        sample = inputs.take(places)
        q, r = np.linalg.qr(sample.h.astype(complex))
        return cls(np.vecdot(q.mT, sample.y[:, None]), r, labels[places])

    def __getitem__(self, rows: slice | list[int]) -> "Vectors":
        return Vectors(self.y[rows], self.h[rows], self.labels[rows])

    def received(self) -> np.ndarray:
        """y in the planes of x1 and x2, (n, 2): the solution of y = Hx, which is zero forcing."""
        return np.einsum("ntr,nr->nt", np.linalg.pinv(self.h), self.y)

    def moved(self, stream: int, point: complex) -> "Vectors":
        """y moved along that stream's column of H, until `received` is `point` in that stream's plane."""
        shift = point - self.received()[:, [stream]]
        return replace(self, y=self.y + self.h[..., stream] * shift)

    def conditioned(self, condition: float, points: np.ndarray) -> "Vectors":
        """The same symbols and noise, received through random channels with the condition number k.

            H' = |H| diag(k, 1) V* / sqrt(k^2 + 1)        y' = y + (H' - H) x

        |H| is the Frobenius norm, so the SNR stays. The unitary V is random as in Rayleigh fading, and the
        same for every k. The V of two separate cables would not mix the streams at any k. `points` (M,)
        is the constellation.
        """
        rng = np.random.default_rng(0)
        v, _ = np.linalg.qr(rng.normal(size=self.h.shape) + 1j * rng.normal(size=self.h.shape))
        norm = np.linalg.norm(self.h, axis=(-2, -1), keepdims=True)
        h = norm * np.diag([condition, 1]) @ v.conj().mT / np.hypot(condition, 1)
        return replace(self, y=self.y + np.einsum("nrt,nt->nr", h - self.h, points[self.labels]), h=h)


def assumptions(detector: Detector) -> tuple[str, str]:
    """The distributions that MMSE, Type-I, Type-II or MLD assumes for x1 and for x2.

    Each is "gauss", "ring", "square" or "points". MMSE's are those of Proposition 1.
    """
    family, _, shape = detector.name.partition("-")
    return {
        "mmse": ("gauss", "gauss"),
        "type2": ("points", shape),
        "type1": (shape, "points"),
        "mld": ("points", "points"),
    }[family]


def log_likelihood(vectors: Vectors, detector: Detector, x1: np.ndarray) -> np.ndarray:
    """log p(y | x1) less a constant, (n, k), for any k values of x1, with x2 as the detector assumes it.

        p(y | x1) = integral of f(x2) exp(-|y - h1 x1 - h2 x2|^2 / N0) dx2

    For a continuous f, this is beta'(x1) of (28). For the true points, it is the sum over x2 in (25), of
    which MLD keeps the largest term. Weighted by the assumed f(x1), its mean is the detector's estimate,
    apart from Type-I's approximations in (55) and (63). MLD takes the most likely point instead.
    """
    constellation, shape = detector.constellation, assumptions(detector)[1]
    r = residuals(vectors.y, vectors.h[..., :1], x1[:, None])
    if shape == "points":
        log_lambda = -energy(residuals(r, vectors.h[:, None, :, 1:], candidates(constellation, 1)))
        return log_lambda.max(axis=-1) if detector.name == "mld" else logsumexp(log_lambda, axis=-1)
    z, u = project(r, vectors.h[..., 1])
    log_beta, _ = getattr(generalized, shape)(z, u, np.ones(1), constellation, exact=False, log_p=None)
    return logsumexp(log_beta, axis=-1) - energy(r)
