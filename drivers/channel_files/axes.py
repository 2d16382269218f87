"""Which axes of a channel file are its antennas."""

import itertools
import re

import numpy as np

from drivers.errors import InputError

#: An axis this short is taken for antennas, and one up to the second length may be a large array's.
_FEW, _LARGE_ARRAY = 8, 256
#: With this many values, a correlation of 0.2 between neighbours is no chance.
_ENOUGH_VALUES, _MORE_ALIKE = 1000, 0.2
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


def inferred_axes(stored: np.ndarray, name: str, n_tx: int, matlab: bool) -> list[str]:
    """The one reading that makes sense, with receivers before transmitters. Otherwise it refuses."""
    shape = stored.shape
    if len(shape) < 2:
        raise InputError(f"{name} has the shape {shape}. Save matrices, shaped for example (n, rx, tx).")
    names, iq = ["n"] * len(shape), _possible_iq_axis(stored)
    pair = _antenna_axes(stored, n_tx, matlab) if iq is None else None
    # DeepMIMO's second axis is the receivers, also where there is only one.
    long = [
        axis for axis, size in enumerate(shape) if (size > 1 or (axis, len(shape)) == (1, 4)) and axis != iq
    ]
    first, second = pair or min(
        itertools.pairwise(long if long[1:] else range(len(shape))),
        key=lambda axes: shape[axes[0]] * shape[axes[1]],
    )
    names[first], names[second] = "rx", "tx"
    if iq is not None:
        names[iq] = "iq"
    if pair is None:
        raise InputError(
            f"{name} has the shape {shape}, which does not tell its antennas. Name the axes, for example "
            f"with `channel_axes='{','.join(names)}'`. Use f for subcarriers, and iq for real and imaginary "
            f"parts."
        )
    return names


def _possible_iq_axis(stored: np.ndarray) -> int | None:
    """In a real array, an axis of length 2 that the antennas do not need."""
    long = [axis for axis, size in enumerate(stored.shape) if size > 1]
    twos = [axis for axis in long if stored.shape[axis] == 2]
    few = [axis for axis in long if stored.shape[axis] <= _FEW]
    if stored.dtype.kind == "c" or not twos or len(long) < 4 or len(few) < 3:
        return None
    return long[-1] if long[-1] in twos and twos[0] != long[0] else twos[0]


def _antenna_axes(stored: np.ndarray, n_tx: int, matlab: bool) -> tuple[int, int] | None:
    shape, last = stored.shape, (stored.ndim - 2, stored.ndim - 1)
    long = [axis for axis, size in enumerate(shape) if size > 1]
    few = [axis for axis in long if shape[axis] <= _FEW]
    neighbours = [(a, b) for a, b in itertools.pairwise(long) if a in few and b in few]
    if (n_tx == 1 == shape[-1] or (len(few) < 2 and 1 in shape[-2:])) and max(shape[-2:]) <= _FEW:
        return last
    if len(neighbours) == 1:
        return neighbours[0]
    if len(few) == 2:  # what lies between them could be the antennas of a large array
        between = shape[few[0] + 1 : few[1]]
        return (few[0], few[1]) if max(between) > _LARGE_ARRAY or len(long) == 3 else None
    if neighbours:
        # A handful of matrices: each tool's habit decides, if those axes are no longer than the others.
        usual = neighbours[0] if matlab and long[0] in few else neighbours[-1]
        shortest = max(shape[axis] for axis in usual) <= min(max(shape[a], shape[b]) for a, b in neighbours)
        return usual if shortest and not _holds_subcarriers(stored, usual, few) else None
    return last if not few and shape[-1] == shape[-2] <= 4 * _FEW else None


def _holds_subcarriers(stored: np.ndarray, pair: tuple[int, int], few: list[int]) -> bool:
    """Whether neighbours are more alike along an axis of the pair than along all other short axes."""
    if stored.size < _ENOUGH_VALUES:
        return False
    h = np.nan_to_num(stored, posinf=0, neginf=0)
    h = h / (np.abs(h) + np.finfo(np.float32).tiny)  # phases alone, so that no strong user decides
    rows = {axis: np.moveaxis(h, axis, 0) for axis in few}
    alike = {axis: abs(np.mean(row[1:] * row[:-1].conj())) for axis, row in rows.items()}
    return bool(max(alike.pop(axis) for axis in pair) > max(alike.values()) + _MORE_ALIKE)
