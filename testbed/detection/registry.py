"""Detector names, and `make_detector`."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np

from drivers.errors import InputError, unknown_choice
from testbed.detection import expectation, generalized, kbest, lattice, linear, plugins, search
from testbed.detection.constellations import Modulation, make_constellation
from testbed.detection.detector import Detector
from testbed.detection.rule import Rule
from testbed.plugins import loading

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
#: These stand for the paper's shape for the modulation: the square for QAM, and otherwise the ring.
_SHORT_NAMES = {
    "type1": "type1-{shape}",
    "type1-max": "type1-{shape}-max",
    "type2": "type2-{shape}",
    "type2-max": "type2-{shape}-max",
}
BUILT_IN = (*_BASELINES, *_SHORT_NAMES, *_GENERALIZED, "kbest-16", "kbest-64")


def detector_names() -> tuple[str, ...]:
    """The names that `make_detector` takes: the built-in ones, then those that installed packages add.

    "kbest-K" is accepted with other values of K too.

    >>> detector_names()[:3]
    ('zf', 'mmse', 'mmse-unbiased')
    """
    return (*BUILT_IN, *(name for name in loading.installed("detector") if name not in BUILT_IN))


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
        if not 1 <= k <= kbest.MOST_KEPT:
            raise InputError(f"{text!r} needs a K from 1 to {kbest.MOST_KEPT}, as in kbest-16.")
        return f"kbest-{k}"
    if ":" in text or text in loading.installed("detector"):
        return text
    raise InputError(unknown_choice("detector", text, detector_names()))


def make_detector(name: str, modulation: Modulation, *, compiled: bool = True) -> Detector:
    """A detector by name. Its docstring gives its formula.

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
        name = _SHORT_NAMES[name].format(shape=shape)
    if name == "lr-mmse":
        lattice.spacing_of(constellation)  # refuses points that are no lattice
    if rule := _built_in(name):
        return Detector(name, constellation, rule if compiled else rule.plain())
    return plugins.PluginDetector(name, loading.load("detector", name), constellation)


def is_built_in(name: str) -> bool:
    """Whether a name, in its canonical spelling, is a built-in detector's."""
    return name in BUILT_IN or _built_in(name) is not None


def _built_in(name: str) -> Rule | None:
    match = re.fullmatch(r"kbest-(\d+)", name)
    return kbest.rule(int(match[1])) if match else _RULES.get(name)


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
    return given if isinstance(given, Detector) else plugins.PluginDetector(name, given, constellation)


def built_in_name(given: Any) -> str | None:
    """The canonical name of a built-in detector, given by name or as an object. No plug-in is imported."""
    if isinstance(given, Detector):
        rule = _built_in(given.name)
        return given.name if rule and rule.estimate == given._rule.estimate else None
    with suppress(InputError):
        if isinstance(given, str) and is_built_in(name := detector_name(given)):
            return name
    return None


def users_own(given: Any) -> Any:
    """The object behind a detector that is not built in, or else None."""
    if not isinstance(given, str):
        return given
    name = detector_name(given)
    return None if is_built_in(name) else loading.load("detector", name)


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
        name = detector_name(given)
        return name in _SHORT_NAMES or (name in _RULES and _RULES[name].takes_prior)
    return (
        own.takes_prior
        if isinstance(own, Detector)
        else bool(plugins.prior_parameter(getattr(own, "llr", None)))
    )


def label_of(wanted: str | None, labels: Collection[str]) -> str | None:
    """The label that `wanted` names. A built-in detector's name may be spelled another way."""
    if wanted in labels:
        return wanted
    name = built_in_name(wanted)
    return next((label for label in labels if name and built_in_name(label) == name), None)
