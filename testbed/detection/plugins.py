"""Users' own detectors, passed as objects or named as `module:name` or by an entry point."""

import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np

from drivers.errors import InputError
from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation
from testbed.detection.detector import Detector
from testbed.detection.rule import Rule
from testbed.plugins import loading
from testbed.plugins.calling import Contract, checked_call

_CHUNK = 8192
_CALL = "f(y, h, n0, constellation), with y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,)"
_ESTIMATES = Contract(
    "detector", _CALL, "complex symbols", " For labels, return constellation.points[labels]."
)
_LLRS = Contract("detector", _CALL, "LLRs")


def usual_name(detector: Any) -> str:
    """The default name of a detector in results."""
    if isinstance(detector, Detector):
        return detector.name
    if isinstance(detector, partial):
        return usual_name(detector.func)
    if not (callable(detector) or hasattr(detector, "estimate")):
        raise InputError(
            f"{str(detector)[:80]!r} is not a detector. Pass a name, a function f(y, h, n0, constellation), "
            "or an object with estimate(y, h, n0)."
        )
    return loading.usual_name(detector)


def prior_parameter(function: Any) -> inspect.Parameter | None:
    """The parameter `prior` of a user's function, if it has one."""
    with suppress(TypeError, ValueError):  # it has no signature
        return inspect.signature(getattr(function, "forward", function)).parameters.get("prior")
    return None


def _adapted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function that takes no constellation, or that needs a prior."""
    parameter = prior_parameter(function)
    needs_prior = parameter is not None and parameter.default is parameter.empty
    with_constellation = loading.wants_fourth_argument(
        partial(function, prior=None) if parameter else function, "constellation"
    )

    def call(y: np.ndarray, h: np.ndarray, n0: np.ndarray, constellation: Constellation, **prior: Any) -> Any:
        if needs_prior:
            prior.setdefault(
                "prior", np.zeros((len(y), h.shape[-1], constellation.bits_per_symbol), y.real.dtype)
            )
        return (
            function(y, h, n0, constellation, **prior) if with_constellation else function(y, h, n0, **prior)
        )

    return call


class PluginDetector(Detector):
    """Wraps a function, an object with `estimate(y, h, n0)`, or a class whose `cls(constellation)` is one.

    The function receives flat arrays, y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,), and returns X-hat (n,
    n_tx). If the object's `llr` has a parameter `prior`, it gets (n, n_tx, bits) there from the second pass
    on.
    """

    def __init__(self, name: str, supplied: Any, constellation: Constellation) -> None:
        if isinstance(supplied, type) and hasattr(supplied, "estimate"):
            try:
                supplied = cast(Any, supplied)(constellation)
            except Exception as error:
                raise InputError(
                    f"Cannot load the detector {name!r}: {type(error).__name__}: {error}. A class is called "
                    "with the constellation alone, so pass an instance if it needs more."
                ) from error
        estimate, llr = _adapted(getattr(supplied, "estimate", supplied)), getattr(supplied, "llr", None)
        rule = Rule(estimate, llr=_adapted(llr) if llr else None, takes_prior=bool(prior_parameter(llr)))
        super().__init__(name, constellation, rule)

    def _run(self, batch: Batch, decide: bool, threads: int | None) -> np.ndarray:
        symbols = self._apply(_ESTIMATES, self._rule.estimate, batch, batch.h.shape[-1:])
        return self.constellation.nearest(symbols) if decide else symbols.astype(batch.y.dtype)

    def _soft(self, batch: Batch, threads: int | None) -> np.ndarray:
        assert self._rule.llr
        shape = batch.h.shape[-1], self.constellation.bits_per_symbol
        return self._apply(_LLRS, self._rule.llr, batch, shape).real.astype(batch.y.real.dtype)

    def _apply(
        self, contract: Contract, function: Callable[..., Any], batch: Batch, shape: tuple[int, ...]
    ) -> np.ndarray:
        """The function's results, which have `shape` for each vector, as (blocks, n, values)."""
        batch.require_finite()
        output, n0 = np.empty((batch.size, *shape), complex), np.broadcast_to(batch.n0, batch.y.shape[:2])
        for start in range(0, batch.size, _CHUNK):
            # Indexing copies, so a plug-in that writes to its input cannot spoil it for other detectors.
            block, n = np.divmod(np.arange(start, min(start + _CHUNK, batch.size)), batch.y.shape[1])
            call = partial(function, batch.y[block, n], batch.h[block, 0], n0[block, n], self.constellation)
            if batch.prior is not None:
                call = partial(call, prior=batch.prior[block, n])
            output[start : start + _CHUNK] = checked_call(contract, self.name, call, [(len(n), *shape)])
        return output.reshape(*batch.y.shape[:2], math.prod(shape))
