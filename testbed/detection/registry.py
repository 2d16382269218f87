"""Detector names, and `make_detector`."""

import re

from drivers.errors import InputError
from testbed.detection import linear, plugins, search
from testbed.detection.constellations import make_constellation
from testbed.detection.detector import Detector, Rule
from testbed.detection.generalized import Generalized
from testbed.spelling import unknown_choice

_RULES: dict[str, Rule] = {
    "zf": linear.zf,
    "mmse": linear.mmse,
    "mmse-unbiased": linear.mmse_unbiased,
    "mmse-sic": linear.mmse_sic,
    "mld": search.mld,
    "mld-exhaustive": search.mld_exhaustive,
    "cme": search.cme,
} | {
    f"type{type_}-{shape}-{variant}".rstrip("-"): Generalized(type_, shape, variant)
    for type_ in (1, 2)
    for shape in ("gauss", "square", "ring")
    for variant in ("", "max", "exact")
    if (shape, variant) != ("gauss", "exact")
}
_SHORT_NAMES = ("type1", "type1-max", "type2", "type2-max")
BUILT_IN = (*list(_RULES)[:7], *_SHORT_NAMES, *list(_RULES)[7:])


def detector_names() -> tuple[str, ...]:
    """The built-in names, then those that installed packages add."""
    return (*BUILT_IN, *(name for name in plugins.installed() if name not in BUILT_IN))


def detector_name(text: str) -> str:
    """The canonical spelling: "Type-I max" gives "type1-max"."""
    text = str(text).strip()
    name = re.sub(r"[\s_\u2010-\u2015-]+", "-", text.lower())
    name = re.sub(r"^type-?(ii|2)\b", "type2", name)
    name = re.sub(r"^type-?(i|1)\b", "type1", name)
    if name in BUILT_IN:
        return name
    if ":" in text or text in plugins.installed():
        return text
    raise InputError(unknown_choice("detector", text, detector_names()))


def make_detector(name: str, modulation: str) -> Detector:
    """The detector `name` (one of `detector_names()`, or "module:name") for a modulation.

    >>> detector = make_detector("type1-ring", "8psk")
    >>> x = detector.constellation.points[[3, 6]]
    >>> detector.decide([x[0] + x[1], x[1]], [[1, 1], [0, 1]], 0.01).tolist()
    [3, 6]
    """
    constellation = make_constellation(modulation)
    name = detector_name(name)
    if name in _SHORT_NAMES:
        shape = "square" if constellation.name.endswith("qam") else "ring"
        name = f"{name[:5]}-{shape}{name[5:]}"
    if name in _RULES:
        return Detector(name, constellation, _RULES[name])
    return plugins.PluginDetector(name, name if ":" in name else plugins.installed()[name], constellation)
