"""Each detector's look, the same in figures and in the window.

The usual detectors have Okabe and Ito's colours, which colour-blind readers tell apart. Markers and dashes
carry the same information in greyscale.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

from drivers.errors import InputError
from testbed.detection.registry import detector_name

_BLUE, _SKY, _GREEN, _ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
_RED, _PURPLE, _GREY, _OLIVE = "#D55E00", "#CC79A7", "#8C8C8C", "#B0A628"
_INDIGO, _BROWN = "#8878D8", "#A6761D"
#: The substitutes for a colour or a marker that another detector has taken.
_COLOURS = (
    _RED, _SKY, _INDIGO, _BROWN, "#E7298A", "#7FC241", "#17B8B0", "#B03A48",
    _OLIVE, _GREY, _BLUE, _ORANGE, _GREEN, _PURPLE,
)  # fmt: skip
_MARKERS = "ph<>P*Xxd8o^sD"
_TITLES = {
    "type1": "Type-I",
    "type2": "Type-II",
    "mmse": "MMSE",
    "mld": "MLD",
    "zf": "ZF",
    "cme": "CME",
    "kbest": "K-best",
    "sic": "SIC",
    "pic": "PIC",
    "ep": "EP",
    "lr": "LR",
}


@dataclass(frozen=True)
class Look:
    """`marker` and `dashes` are in Matplotlib's notation."""

    colour: str
    marker: str
    dashes: str = "-"


#: For curves that differ in a setting and not in their detector.
VARIANT_LOOKS = tuple(map(Look, (_BLUE, _RED, _GREEN, _PURPLE, _ORANGE, _SKY, _GREY), "osD^<>p"))
_LOOKS = {
    "zf": Look(_GREY, "x"),
    "mmse": Look(_PURPLE, "s"),
    "mmse-unbiased": Look(_OLIVE, "P", "--"),
    "mmse-sic": Look(_RED, "X", "-."),
    "mld": Look(_GREEN, "D"),
    "mld-exhaustive": Look(_GREEN, "d", ":"),
    "cme": Look(_OLIVE, "*", ":"),
    "mmse-pic": Look(_BROWN, "8", "--"),
    "ep": Look(_INDIGO, "p", "-."),
    "lr-mmse": Look(_RED, "h", ":"),
}


#: For Type-I and Type-II: the colour and the marker of each shape that can be named.
_SHAPE_STYLES = {
    "type1": {"ring": (_INDIGO, "o"), "square": (_SKY, "h"), "gauss": (_OLIVE, "p")},
    "type2": {"ring": (_RED, "^"), "square": (_BROWN, ">"), "gauss": (_GREY, "<")},
}
#: Without a named shape: the colour of the plain detector, the colour of its variants, and the marker.
_FAMILY_STYLES = {"type1": (_BLUE, _SKY, "o"), "type2": (_ORANGE, _RED, "^")}


def look(name: str) -> Look:
    """A detector's usual look, which depends only on its name."""
    try:
        name = detector_name(name)
    except InputError:  # stored results may name a plug-in that is no longer installed
        name = f"{name}:"
    if name in _LOOKS:
        return _LOOKS[name]
    if name.startswith("kbest-"):
        size = int(name.removeprefix("kbest-")).bit_length()
        return Look((_BROWN, _INDIGO, _GREY)[size % 3], "<>hp"[size // 2 % 4], "--")
    if ":" in name or not name.startswith(("type1", "type2")):
        digest = zlib.crc32(name.encode())
        return Look((_RED, _OLIVE, _GREY)[digest % 3], "hp8<"[digest // 3 % 4], "-.")
    return _generalized_mmse_look(name)


def _generalized_mmse_look(name: str) -> Look:
    family = "type1" if name.startswith("type1") else "type2"
    plain_colour, variant_colour, marker = _FAMILY_STYLES[family]
    if name.endswith("max"):
        colour, dashes = variant_colour, "--"
    elif name.endswith(("exact", "uniform")):
        colour, dashes = variant_colour, ":"
    else:
        colour, dashes = plain_colour, "-"
    for shape, style in _SHAPE_STYLES[family].items():
        if shape in name:
            colour, marker = style
    return Look(colour, marker, dashes)


def looks(names: Iterable[str]) -> dict[str, Look]:
    """Each detector's usual look, with a substitute for a colour or marker that an earlier one has taken."""
    usual, given = {name: look(name) for name in names}, dict[str, Look]()
    for name, style in usual.items():
        earlier, wanted = list(given.values()), list(usual.values())
        given[name] = Look(
            _least_used(style.colour, _COLOURS, [s.colour for s in earlier], [s.colour for s in wanted]),
            _least_used(style.marker, _MARKERS, [s.marker for s in earlier], [s.marker for s in wanted]),
            style.dashes,
        )
    return given


def _least_used(own: str, choices: Iterable[str], taken: list[str], wanted: list[str]) -> str:
    """A substitute is, if possible, one that no later detector wants."""
    return min([own, *choices], key=lambda choice: (taken.count(choice), choice != own and choice in wanted))


def title(name: str) -> str:
    """The display name, such as "Type-I max" for "type1-max". The names of plug-ins stay as they are."""
    words = name.split("-")
    if words[0] not in _TITLES or ":" in name:
        return name
    return " ".join(_TITLES.get(word, word) for word in words)
