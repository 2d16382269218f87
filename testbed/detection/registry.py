"""Detectors by name: the built-in ones, and users' own.

A user's detector is passed as an object, or is named as `module:name` or by an entry point.
"""

import inspect
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Any, cast

import numpy as np

from drivers.errors import InputError, unknown_choice
from testbed import plugins
from testbed.detection import expectation, generalized, lattice, linear, search
from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation, Modulation, make_constellation
from testbed.detection.detector import Detector, Output
from testbed.detection.rule import Rule

_BASELINES = {
    "zf": linear.ZF,
    "mmse": linear.MMSE,
    "mmse-unbiased": linear.MMSE_UNBIASED,
    "mmse-sic": linear.MMSE_SIC,
    "mld": search.MLD,
    "mld-exhaustive": search.MLD_EXHAUSTIVE,
    "cme": search.CME,
    "mmse-pic": linear.MMSE_PIC,
    "ep": expectation.EP,
    "lr-mmse": lattice.LR_MMSE,
}
_GENERALIZED = generalized.rules()
_RULES = _BASELINES | _GENERALIZED
#: These stand for the paper's shape for the modulation: the ring, which the square replaces for QAM.
_SHORT_NAMES = {
    "type1": "type1-ring",
    "type1-max": "type1-ring-max",
    "type2": "type2-ring",
    "type2-max": "type2-ring-max",
}
BUILT_IN = (*_BASELINES, *_SHORT_NAMES, *_GENERALIZED, "kbest-16", "kbest-64")
_CALL = "f(y, h, n0, constellation), with y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,)"
_ESTIMATES = plugins.Contract(
    "detector", _CALL, "complex symbols", " For labels, return constellation.points[labels]."
)
_LLRS = plugins.Contract("detector", _CALL, "LLRs")


def detector_names() -> tuple[str, ...]:
    """The names that `make_detector` takes: the built-in ones, then those that installed packages add.

    "kbest-K" is accepted with other values of K too.

    >>> detector_names()[:3]
    ('zf', 'mmse', 'mmse-unbiased')
    """
    return (*BUILT_IN, *(name for name in plugins.installed("detector") if name not in BUILT_IN))


def detector_name(text: str) -> str:
    """The canonical spelling: "Type-I max" gives "type1-max"."""
    text = str(text).strip()
    name = re.sub(r"[\s_\u2010-\u2015-]+", "-", text.lower())
    name = re.sub(r"^type-?(ii|2)\b", "type2", name)
    name = re.sub(r"^type-?(i|1)\b", "type1", name)
    if name in BUILT_IN:
        return name
    if name in ("kbest", "k-best") or re.fullmatch(r"k-?best-?\d{1,9}", name):
        k = int(re.sub(r"\D", "", name) or 0)
        if not 1 <= k <= search.MOST_KEPT:
            raise InputError(f"{text!r} needs a K from 1 to {search.MOST_KEPT}, as in kbest-16.")
        return f"kbest-{k}"
    if ":" in text or text in plugins.installed("detector"):
        return text
    raise InputError(unknown_choice("detector", text, detector_names()))


def make_detector(name: str, modulation: Modulation, *, compiled: bool = True) -> Detector:
    """A detector by name. Its docstring gives its formula.

    Compiled detectors process two streams of complex64 in single precision. Their decisions can then differ
    from the reference if two candidates tie within about 1e-5. Any other input is processed in double
    precision. Those results are within 1e-6 of the reference, except at a tie, or with a nearly singular H
    and almost no noise.

    Args:
        name: One of `detector_names()` in any usual spelling, or "module:name" for your own.
        modulation: bpsk, qpsk, 8psk, 16psk, 16apsk, 32apsk, 16qam or 64qam. Or points of your own, as an
            array or a file. Their index is the label, and they are scaled to a mean energy of 1.
        compiled: False gives the plain NumPy detector, which is slow and is the kernels' reference.

    >>> detector = make_detector("type1-ring", "8psk")
    >>> x = detector.constellation.points[[3, 6]]
    >>> detector.decide([x[0] + x[1], x[1]], [[1, 1], [0, 1]], 0.01).tolist()
    [3, 6]
    """
    constellation = make_constellation(modulation)
    name = detector_name(name)
    if name in _SHORT_NAMES:
        shape = "square" if constellation.name.endswith("qam") else "ring"
        name = _SHORT_NAMES[name].replace("ring", shape)
    if name == "lr-mmse":
        lattice.spacing_of(constellation)  # refuses points that are no lattice
    if rule := _built_in(name):
        return Detector(name, constellation, rule if compiled else rule.plain())
    return PluginDetector(name, plugins.load("detector", name), constellation)


def _built_in(name: str) -> Rule | None:
    """The rule behind a name in its canonical spelling. A short name gives the ring's."""
    match = re.fullmatch(r"kbest-(\d+)", name)
    return search.k_best(int(match[1])) if match else _RULES.get(_SHORT_NAMES.get(name, name))


def detector_for(name: str, given: Any, modulation: str) -> Detector:
    """The detector that results call `name`. `given` is a detector's name, or the user's own object."""
    if isinstance(given, str):
        return make_detector(given, modulation)
    constellation = make_constellation(modulation)
    if isinstance(owner := getattr(given, "__self__", given), Detector):
        own = owner.constellation.points
        if own.shape != constellation.points.shape or not np.allclose(own, constellation.points):
            raise InputError(
                f"The detector {name!r} is for {owner.constellation.name}, but the experiment sends "
                f"{constellation.name}. Make the detector for that modulation, or change `modulation`."
            )
    return given if isinstance(given, Detector) else PluginDetector(name, given, constellation)


def built_in_name(given: Any) -> str | None:
    """The canonical name of a built-in detector, given by name or as an object. No plug-in is imported."""
    if isinstance(given, Detector):
        rule = _built_in(given.name)
        return given.name if rule and rule.estimate == given._rule.estimate else None
    with suppress(InputError):
        if isinstance(given, str) and _built_in(name := detector_name(given)):
            return name
    return None


def users_own(given: Any) -> Any:
    """The object behind a detector that is not built in, or else None."""
    if not isinstance(given, str):
        return given
    name = detector_name(given)
    return None if _built_in(name) else plugins.load("detector", name)


def has_llrs(given: Any) -> bool:
    """Whether a detector, by name or as an object, has soft outputs of its own."""
    own = users_own(given)
    if isinstance(own, Detector):
        return own._rule.llr is not None
    return own is None or hasattr(own, "llr")


def takes_prior(given: Any) -> bool:
    """Whether a detector, by name or as an object, can iterate with a decoder."""
    own = users_own(given)
    if own is None:
        return cast(Rule, _built_in(detector_name(given))).takes_prior
    return own.takes_prior if isinstance(own, Detector) else bool(_prior_parameter(getattr(own, "llr", None)))


def label_of(wanted: str | None, labels: Collection[str]) -> str | None:
    """The label that `wanted` names. A built-in detector's name may be spelled another way."""
    if wanted in labels:
        return wanted
    name = built_in_name(wanted)
    return next((label for label in labels if name and built_in_name(label) == name), None)


def usual_name(detector: Any) -> str:
    """The default name of a detector in results."""
    if isinstance(detector, Detector):
        return detector.name
    if not (callable(detector) or hasattr(detector, "estimate")):
        raise InputError(
            f"{str(detector)[:80]!r} is not a detector. Pass a name, a function f(y, h, n0, constellation), "
            "or an object with estimate(y, h, n0)."
        )
    return plugins.usual_name(detector)


def _prior_parameter(function: Any) -> inspect.Parameter | None:
    """The parameter `prior` of a user's function, if it has one."""
    with suppress(TypeError, ValueError):  # it has no signature
        return inspect.signature(getattr(function, "forward", function)).parameters.get("prior")
    return None


def _adapted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function that takes no constellation, or that needs a prior."""
    parameter = _prior_parameter(function)
    needs_prior = parameter is not None and parameter.default is parameter.empty
    with_constellation = plugins.wants_fourth_argument(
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
        rule = Rule(estimate, llr=_adapted(llr) if llr else None, takes_prior=bool(_prior_parameter(llr)))
        super().__init__(name, constellation, rule)

    def _run(self, batch: Batch, output: Output, threads: int | None) -> np.ndarray:
        batch.require_finite()
        n_tx, bits = batch.h.shape[-1], self.constellation.bits_per_symbol
        result = self._empty(batch, output)
        flat = result.reshape(batch.size, result.shape[-1])
        for start in range(0, batch.size, 8192):
            rows = np.arange(start, min(start + 8192, batch.size))
            part = batch.take(rows)  # a copy, so a plug-in that writes to its input spoils it for no other
            if output == "llrs":
                llr = self._call(_LLRS, self._rule.llr, part, (len(rows), n_tx, bits))
                flat[rows] = llr.real.reshape(len(rows), -1)
            else:
                x_hat = self._call(_ESTIMATES, self._rule.estimate, part, (len(rows), n_tx)).astype(complex)
                flat[rows] = self.constellation.nearest(x_hat) if output == "labels" else x_hat
        return result

    def _call(
        self, contract: plugins.Contract, function: Any, part: Batch, shape: tuple[int, ...]
    ) -> np.ndarray:
        prior = {} if part.prior is None else {"prior": part.prior[:, 0]}
        call = partial(function, part.y[:, 0], part.h[:, 0], part.n0[:, 0], self.constellation, **prior)
        return plugins.checked_call(contract, self.name, call, [shape])
