"""What a detection rule declares about itself."""

import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from testbed.detection.constellations import Constellation

#: estimate(y, h, n0, constellation) gives X-hat (..., n_tx). y is (..., n_rx), h is (..., n_rx, n_tx) and n0
#: is (...). They are finite and in double precision, n0 is positive, and their leading axes broadcast.
Estimator = Callable[[np.ndarray, np.ndarray, np.ndarray, Constellation], np.ndarray]
#: Turns tiles of reduced (y, H, N0) into X-hat, in place. `compiled.tile` describes them.
Stage = Callable[..., None]
#: kernel(constellation, decide) gives the stage. With `decide`, X-hat only has to slice to the right point.
Kernel = Callable[[Constellation, bool], Stage]
#: kernel(constellation, n_tx) gives a stage as the package `general` describes it.
GeneralKernel = Callable[[Constellation, int], Callable[..., int]]


class Cost(NamedTuple):
    """The work for one vector: the candidates that are enumerated, and the terms that each gives.

    `usual` is the work of a compiled search that leaves most candidates out.
    """

    candidates: int
    terms: int = 1
    usual: int | None = None


def no_search(constellation: Constellation, n_tx: int) -> Cost:
    """One estimate, which slicing compares with each point."""
    return Cost(candidates=1, terms=len(constellation.points))


@dataclass(frozen=True, eq=False)
class Rule:
    """A way to detect. To add one, write it in a file of its own and list it in `registry`.

    Attributes:
        estimate: The rule in plain NumPy. Its docstring gives the formula.
        cost: cost(constellation, n_tx) sizes the chunks, and lets a hopeless search be refused at once.
        kernel: Its compiled form for two streams in single precision, if it has one.
        picks_points: Whether X-hat is always a point of the constellation. Its kernel may then leave the
            last step to slicing.
        llr: Its soft output in plain NumPy: as `estimate`, but shaped (..., n_tx, bits).
        soft_kernel: The compiled form of that. Its stage takes the tiles and the flat output.
        general_kernel, general_soft_kernel: The compiled forms for up to four streams in double precision.
    """

    estimate: Estimator
    cost: Callable[[Constellation, int], Cost] = no_search
    kernel: Kernel | None = None
    picks_points: bool = False
    llr: Estimator | None = None
    soft_kernel: Kernel | None = None
    general_kernel: GeneralKernel | None = None
    general_soft_kernel: GeneralKernel | None = None

    def plain(self) -> "Rule":
        """Without its kernels."""
        return Rule(self.estimate, self.cost, picks_points=self.picks_points, llr=self.llr)

    @property
    def formula(self) -> str | None:
        return inspect.getdoc(self.estimate)


def compiled(name: str, **options: object) -> Kernel:
    """The kernel "module:function" of the package `compiled`. numba is imported only on its first use."""

    def kernel(constellation: Constellation, decide: bool) -> Stage:
        return pkgutil.resolve_name(f"testbed.detection.compiled.{name}")(constellation, decide, **options)

    return kernel


def general(name: str, **options: object) -> GeneralKernel:
    """The same for the package `general`."""

    def kernel(constellation: Constellation, n_tx: int) -> Callable[..., int]:
        return pkgutil.resolve_name(f"testbed.detection.general.{name}")(constellation, n_tx, **options)

    return kernel
