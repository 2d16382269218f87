"""The description of a detection rule: its implementations and its cost."""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from testbed.detection.constellations import Constellation

#: estimate(y, h, n0, constellation) gives X-hat (..., n_tx). y is (..., n_rx), h is (..., n_rx, n_tx) and n0
#: is (...). They are finite and in double precision, n0 is positive, and their leading axes broadcast.
Estimator = Callable[..., np.ndarray]
#: A rule that takes priors has this as a fifth argument: LLRs shaped (..., n_tx, bits), or None.
Prior = np.ndarray | None


class Cost(NamedTuple):
    """The work for one vector: the candidates that are enumerated, and the terms that each gives.

    `usual` is the work of a compiled search that leaves most candidates out.
    """

    candidates: int
    terms: int = 1
    usual: int | None = None


def _no_search(constellation: Constellation, n_tx: int) -> Cost:
    """One estimate, which slicing compares with each point."""
    return Cost(candidates=1, terms=len(constellation.points))


@dataclass(frozen=True)
class Kernel:
    """A function of the package `compiled` or `general`, which is imported only on its first use.

    `name` is "package.module:function". A function of `compiled` is a formula on a `Problem`. One of
    `general` takes (constellation, n_tx), and gives a stage. Kernels are compared by value, so that a copy on
    a cluster's worker is not compiled again.
    """

    name: str
    options: dict[str, object] = field(default_factory=dict, hash=False)

    def __call__(self, *arguments: object) -> Any:
        return pkgutil.resolve_name(f"testbed.detection.{self.name}")(*arguments, **self.options)

    def takes(self, constellation: Constellation, n_tx: int) -> bool:
        """Of the formulas in `compiled`, only the linear ones go beyond two streams and 64 points."""
        return self.name.startswith("compiled.linear") or (n_tx == 2 and len(constellation.points) <= 64)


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
    cost: Callable[[Constellation, int], Cost] = _no_search
    kernel: Kernel | None = None
    llr: Estimator | None = None
    soft_kernel: Kernel | None = None
    general_kernel: Kernel | None = None
    general_soft_kernel: Kernel | None = None
    takes_prior: bool = False
    prior_kernel: Kernel | None = None

    def plain(self) -> "Rule":
        """The same rule without its kernels."""
        return Rule(self.estimate, self.cost, llr=self.llr, takes_prior=self.takes_prior)

    def kernels(self, soft: bool, with_prior: bool, n_tx: int) -> tuple[Kernel | None, Kernel | None]:
        """The kernels in `compiled` and in `general`, for LLRs if `soft`, and otherwise for X-hat."""
        if with_prior:
            return None, self.prior_kernel if soft and n_tx == 2 else None
        return (self.soft_kernel, self.general_soft_kernel) if soft else (self.kernel, self.general_kernel)
