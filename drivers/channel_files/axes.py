"""Which axes of a channel file are its antennas."""

import itertools
import re

from drivers.errors import InputError

#: An axis this short may be antennas.
_FEW = 8
_NAMES = {
    "rx": ("rx", "r", "nr", "nrx", "n_rx", "receivers"),
    "tx": ("tx", "nt", "ntx", "n_tx", "transmitters"),
    "f": ("f", "freq", "frequency", "sub", "sc", "subcarrier", "subcarriers", "tone", "tones", "k"),
    "iq": ("iq", "ri", "reim", "complex"),
}


def read_axes(value: object) -> str:
    """The names as rx, tx, f, iq, n and "...", joined by commas. Any other word counts as n."""
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    words = re.findall(r"\.\.\.|\w+", text.lower())
    names = [
        next((name for name, usual in _NAMES.items() if word in usual), word if word == "..." else "n")
        for word in words
    ]
    if (
        names.count("rx") != 1
        or names.count("tx") != 1
        or any(names.count(name) > 1 for name in ("f", "iq", "..."))
    ):
        raise InputError(f"{text[:80]!r} must name rx and tx once each, as in rx,tx,n or n,rx,tx,f.")
    return ",".join(names)


def given_axes(axes: str, shape: tuple[int, ...], name: str) -> list[str]:
    """A name for each axis. Those of length 1 need not be named."""
    names = axes.split(",")
    if "..." in names and len(names) - 1 <= len(shape):
        place = names.index("...")
        names[place : place + 1] = ["n"] * (len(shape) - len(names) + 1)
    if len(names) == sum(size > 1 for size in shape):
        remaining = iter(names)
        names = [next(remaining) if size > 1 else "n" for size in shape]
    if len(names) != len(shape) or ("iq" in names and shape[names.index("iq")] != 2):
        raise InputError(
            f"{name} has the shape {shape}, which does not fit the axes {axes}. Give `channel_axes` one name "
            "for each axis."
        )
    return names


def inferred_axes(shape: tuple[int, ...], name: str, n_tx: int, matlab: bool, real: bool) -> list[str]:
    """The one reading that makes sense, with receivers before transmitters. Otherwise it refuses."""
    long = [axis for axis, size in enumerate(shape) if size > 1]
    few, last = [axis for axis in long if shape[axis] <= _FEW], (len(shape) - 2, len(shape) - 1)
    neighbours = [(a, b) for a, b in itertools.pairwise(long) if a in few and b in few]
    pair: tuple[int, ...] | None = None
    if len(shape) < 2:
        raise InputError(f"{name} has the shape {shape}. Save matrices, shaped for example (n, rx, tx).")
    if (n_tx == 1 == shape[-1] or (len(few) < 2 and 1 in shape[-2:])) and max(shape[-2:]) <= _FEW:
        pair = last
    elif len(few) == 2:
        pair = tuple(few)
    elif len(neighbours) == 1:
        pair = neighbours[0]
    elif neighbours and not (real and shape[-1] == 2 and len(shape) > 3):  # that could be I and Q
        # A handful of matrices: each tool's habit decides, if those axes are no longer than the others.
        usual = neighbours[0] if matlab else neighbours[-1]
        if max(shape[axis] for axis in usual) <= min(max(shape[a], shape[b]) for a, b in neighbours):
            pair = usual
    elif not few and shape[-1] == shape[-2] <= 4 * _FEW:
        pair = last
    names = ["n"] * len(shape)
    shortest = sorted(sorted(long if long[1:] else last, key=lambda axis: shape[axis])[:2])
    first, second = pair or shortest
    names[first], names[second] = "rx", "tx"
    if pair is None:
        raise InputError(
            f"{name} has the shape {shape}, which does not tell its antennas. Name the axes, for example "
            f"with `channel_axes='{','.join(names)}'`. Use f for subcarriers, and iq for real and imaginary "
            f"parts."
        )
    return names
