"""The description of a detection rule: its implementations and its cost."""

import inspect
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from testbed.detection.constellations import Constellation

#: estimate(y, h, n0, constellation) gives X-hat (..., n_tx). y is (..., n_rx), h is (..., n_rx, n_tx) and n0
#: is (...). They are finite and in double precision, n0 is positive, and their leading axes broadcast.
Estimator = Callable[..., np.ndarray]
#: A rule that takes priors has this as a fifth argument: LLRs shaped (..., n_tx, bits), or None.
Prior = np.ndarray | None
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


class Kernel:
    """The formula "module:function" of the package `compiled`, which is imported only on its first use.

    It takes two streams and up to 64 points, unless it is `linear`.
    """

    def __init__(self, name: str, *, linear: bool = False, **options: object) -> None:
        self._name, self._linear, self._options = name, linear, options

    def __eq__(self, other: object) -> bool:
        """By value, so that a copy on a cluster's worker is not compiled again."""
        return isinstance(other, Kernel) and (self._name, self._options) == (other._name, other._options)

    def __hash__(self) -> int:
        return hash((self._name, *self._options.values()))

    def takes(self, constellation: Constellation, n_tx: int) -> bool:
        return self._linear or (n_tx == 2 and len(constellation.points) <= 64)

    def apply(self, problem: Any) -> list[Any]:
        return pkgutil.resolve_name(f"testbed.detection.compiled.{self._name}")(problem, **self._options)


@dataclass(frozen=True, eq=False)
class Rule:
    """A detection algorithm. To add one, write it in a file of its own and list it in `registry`.

    Attributes:
        estimate: The rule in plain NumPy. Its docstring gives the formula.
        cost: cost(constellation, n_tx) sizes the chunks, and lets a hopeless search be refused at once.
        kernel: Its fastest compiled form, if it has one.
        llr: Its soft output in plain NumPy: as `estimate`, but shaped (..., n_tx, bits).
        soft_kernel: The compiled form of that.
        general_kernel, general_soft_kernel: The compiled forms for inputs that those two do not accept.
        takes_prior: Whether `estimate` and `llr` take a `Prior`. `llr` then gives the posterior's LLRs.
        prior_kernel: The compiled form of `llr` with a prior, for two streams. It gives extrinsic LLRs.
    """

    estimate: Estimator
    cost: Callable[[Constellation, int], Cost] = no_search
    kernel: Kernel | None = None
    llr: Estimator | None = None
    soft_kernel: Kernel | None = None
    general_kernel: GeneralKernel | None = None
    general_soft_kernel: GeneralKernel | None = None
    takes_prior: bool = False
    prior_kernel: GeneralKernel | None = None

    def plain(self) -> "Rule":
        """The same rule without its kernels."""
        return Rule(self.estimate, self.cost, llr=self.llr, takes_prior=self.takes_prior)

    @property
    def formula(self) -> str | None:
        return inspect.getdoc(self.estimate)


def general(name: str, **options: object) -> GeneralKernel:
    """The stage "module:function" of the package `general`. numba is imported only on its first use."""
    return partial(_stage, name, options)


def _stage(
    name: str, options: dict[str, object], constellation: Constellation, n_tx: int
) -> Callable[..., int]:
    return pkgutil.resolve_name(f"testbed.detection.general.{name}")(constellation, n_tx, **options)
