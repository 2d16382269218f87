"""The axes of a channel file: named by the user, known from its tool's layout, or inferred from its shape.

An axis that nothing names must list draws of the channel, and not its paths or taps.
"""

import itertools
import re
from collections.abc import Iterable

import numpy as np

from drivers.errors import InputError
from drivers.files.channels.invalid import coherence, constant_tones, invalid_tones, with_unit_peak
from drivers.files.channels.layouts import FEW_ANTENNAS, Layout, aligned_delays
from drivers.files.channels.stored import MOST_ANTENNAS, SAMPLES_ADVICE, Stored, long_axes

#: 3GPP's CDL and TDL models have up to 24 paths, and QuaDRiGa's scenarios about 60.
_USUAL_PATHS, _MOST_PATHS = 24, 64
#: Levels that differ by less than this count as equal.
_ALIKE_DB = 2.0
#: About this many matrices of each entry are examined, which bounds the time.
_MOST_COLUMNS = 2048
#: An axis up to this length may be the antennas of a large array, or paths.
_LARGE_ARRAY = 256
_NAMES = {
    "rx": ("rx", "r", "nr", "nrx", "n_rx", "receivers"),
    "tx": ("tx", "nt", "ntx", "n_tx", "transmitters"),
    "f": ("f", "freq", "frequency", "sub", "sc", "subcarrier", "subcarriers", "tone", "tones", "k"),
    "path": ("path", "paths", "npath", "n_path", "n_paths", "num_paths", "tap", "taps", "delay", "delays"),
    "iq": ("iq", "ri", "reim", "complex"),
}


def read_axes(value: object) -> str:
    """The names as rx, tx, f, path, iq, n and "...", joined by commas. Any other word counts as n."""
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    names = [_canonical(word) for word in re.findall(r"\.\.\.|\w+", text.lower())]
    repeated = any(names.count(name) > 1 for name in ("f", "path", "iq", "..."))
    if names.count("rx") != 1 or names.count("tx") != 1 or repeated:
        raise InputError(
            f"{text[:80]!r} must name rx and tx once each, and f, path or iq once at most, as in "
            "rx,tx,n or n,rx,tx,f."
        )
    return ",".join(names)


def _canonical(word: str) -> str:
    for name, spellings in _NAMES.items():
        if word in spellings:
            return name
    return "..." if word == "..." else "n"


def given_axes(axes: str, shape: tuple[int, ...], name: str) -> list[str]:
    """A name for each axis. Those of length 1 need not be named."""
    names = axes.split(",")
    if "..." in names and len(names) - 1 <= len(shape):
        place = names.index("...")
        names[place : place + 1] = ["n"] * (len(shape) - len(names) + 1)
    if len(names) == len(long_axes(shape)):
        remaining = iter(names)
        names = [next(remaining) if size > 1 else "n" for size in shape]
    if len(names) != len(shape) or ("iq" in names and shape[names.index("iq")] != 2):
        raise InputError(
            f"{name} has the shape {shape}, which does not fit the axes {axes}. Give `channel_axes` one name "
            "for each axis."
        )
    if (antennas := max(shape[names.index(end)] for end in ("rx", "tx"))) > MOST_ANTENNAS:
        raise InputError(f"As {axes}, {name} would have {antennas:,} antennas. {SAMPLES_ADVICE}")
    return names


def inferred_axes(stored: Stored, layout: Layout | None, n_tx: int) -> list[str]:
    """The only plausible name of each axis, with ? for unknown ones. An ambiguous shape raises InputError."""
    if stored.ndim < 2:
        raise InputError(
            f"{stored.name} has the shape {stored.shape}. Save matrices, shaped for example (n, rx, tx)."
        )
    if layout and layout.certain:
        return layout.names(stored.shape)
    names = axes_by_shape(stored, n_tx)
    if layout:
        raise _ambiguous(
            stored,
            f"which could come from {layout.tool}, with the transmitters first",
            [layout.names(stored.shape), *filter(None, [names])],
        )
    if names is None:
        advice = "Use f for subcarriers, path for paths or taps, and iq for real and imaginary parts."
        if max(stored.shape) > MOST_ANTENNAS:
            advice += f" {SAMPLES_ADVICE}"
        raise _ambiguous(stored, "which does not identify the antenna axes", _readings(stored), advice)
    return names


def axes_by_shape(stored: Stored, n_tx: int) -> list[str] | None:
    """The axes' names, with the receivers first, if only one pair of axes can be the antennas."""
    if _possible_iq_axis(stored.values) is not None:
        return None
    pair = _antenna_axes(stored.values, n_tx, stored.matlab)
    return _named(stored.ndim, *pair) if pair else None


def require_draws(stored: Stored, names: list[str], h: np.ndarray) -> None:
    """Raises InputError unless each ? axis lists draws. `h` is the array with its antennas last."""
    leading = [axis for axis, name in enumerate(names) if name not in ("rx", "tx")]
    long = [axis for axis in leading if stored.shape[axis] > 1]
    if not long:
        return
    outermost = long[0] if long[0] < names.index("rx") else long[-1]
    h = with_unit_peak(h)
    for axis in sorted((axis for axis in long if names[axis] == "?"), key=lambda axis: stored.shape[axis]):
        as_paths, length = [*names[:axis], "path", *names[axis + 1 :]], stored.shape[axis]
        if length <= _LARGE_ARRAY and aligned_delays(stored.delays, stored.shape, as_paths) is not None:
            doubt = f"and the file's path delays match its axis of length {length}"
        elif not _are_draws(h, leading.index(axis), axis == outermost):
            doubt = f"and the entries along its axis of length {length} differ in power, as paths or taps do"
        else:
            continue
        advice = "A path axis is summed, and each entry along n is a channel of its own."
        raise _ambiguous(stored, doubt, [as_paths, _swapped(as_paths), names, _swapped(names)], advice)


def spelled(names: list[str]) -> str:
    """The names as a value of `channel_axes`."""
    return ",".join(names).replace("?", "n")


def _ambiguous(stored: Stored, doubt: str, readings: Iterable[list[str]], advice: str = "") -> InputError:
    choices = [f"`channel_axes='{axes}'`" for axes in dict.fromkeys(map(spelled, readings))]
    return InputError(
        f"{stored.name} has the shape {stored.shape}, {doubt}. Name the axes, for example with "
        f"{' or '.join(choices[:6])}. {advice}".strip()
    )


def _readings(stored: Stored) -> list[list[str]]:
    """The possible axis names: neighbours as the antennas, in either order, smallest matrices first."""
    shape, iq = stored.shape, _possible_iq_axis(stored.values)
    # DeepMIMO's second axis is the receivers, also where there is only one.
    long = [
        axis for axis, size in enumerate(shape) if (size > 1 or (axis, len(shape)) == (1, 4)) and axis != iq
    ]
    candidates = long if len(long) > 1 else range(len(shape))
    pairs = sorted(itertools.pairwise(candidates), key=lambda axes: shape[axes[0]] * shape[axes[1]])
    likely = [pair for pair in pairs if max(shape[axis] for axis in pair) <= _LARGE_ARRAY] or pairs[:1]
    readings = [_named(len(shape), *pair, iq) for pair in likely]
    return [either for names in readings for either in (names, _swapped(names))]


def _named(ndim: int, rx: int, tx: int, iq: int | None = None) -> list[str]:
    return [{rx: "rx", tx: "tx", iq: "iq"}.get(axis, "?") for axis in range(ndim)]


def _swapped(names: list[str]) -> list[str]:
    return [{"rx": "tx", "tx": "rx"}.get(name, name) for name in names]


def _possible_iq_axis(stored: np.ndarray) -> int | None:
    """In a real array, an axis of length 2 that the antennas do not need."""
    long = long_axes(stored.shape)
    twos = [axis for axis in long if stored.shape[axis] == 2]
    few = [axis for axis in long if stored.shape[axis] <= FEW_ANTENNAS]
    if stored.dtype.kind == "c" or not twos or len(long) < 4 or len(few) < 3:
        return None
    return long[-1] if long[-1] in twos and twos[0] != long[0] else twos[0]


def _antenna_axes(stored: np.ndarray, n_tx: int, matlab: bool) -> tuple[int, int] | None:
    """The (rx, tx) axes, or None if the shape is ambiguous."""
    shape, last = stored.shape, (stored.ndim - 2, stored.ndim - 1)
    long = long_axes(shape)
    few = [axis for axis in long if shape[axis] <= FEW_ANTENNAS]
    neighbours = [(a, b) for a, b in itertools.pairwise(long) if a in few and b in few]
    one_stream = n_tx == 1 and shape[-1] == 1
    one_antenna = len(few) < 2 and 1 in shape[-2:]
    if (one_stream or one_antenna) and max(shape[-2:]) <= FEW_ANTENNAS:
        return last
    if len(neighbours) == 1:
        return neighbours[0]
    if len(few) == 2:  # an axis between the two could be the antennas of a large array
        between = shape[few[0] + 1 : few[1]]
        return (few[0], few[1]) if max(between) > _LARGE_ARRAY or len(long) == 3 else None
    if neighbours:
        # Several pairs are short. MATLAB puts the antennas first and Python last, which decides if no other
        # pair is shorter.
        usual = neighbours[0] if matlab and long[0] in few else neighbours[-1]
        shortest = max(shape[axis] for axis in usual) <= min(max(shape[a], shape[b]) for a, b in neighbours)
        return usual if shortest and not _holds_subcarriers(stored, usual, few) else None
    return last if not few and shape[-1] == shape[-2] <= 4 * FEW_ANTENNAS else None


def _holds_subcarriers(stored: np.ndarray, pair: tuple[int, int], few: list[int]) -> bool:
    """Whether neighbours are more alike along an axis of the pair than along all other short axes."""
    if stored.size < 1000:  # with fewer values, a correlation of 0.2 can arise by chance
        return False
    h = np.nan_to_num(stored, posinf=0, neginf=0)
    h = h / (np.abs(h) + np.finfo(np.float32).tiny)  # phases only, so that no strong user dominates
    rows = {axis: np.moveaxis(h, axis, 0) for axis in few}
    alike = {axis: abs(np.mean(row[1:] * row[:-1].conj())) for axis, row in rows.items()}
    return bool(max(alike.pop(axis) for axis in pair) > max(alike.values()) + 0.2)


def _are_draws(h: np.ndarray, axis: int, outermost: bool) -> bool:
    """Whether one of the leading axes of h (..., n_rx, n_tx) lists draws. `h` must be finite.

    The `outermost` axis is where tools list users or packets. If it is long, its entries may differ in path
    loss, which a separate finding reports.

    Otherwise their powers must differ no more than fading explains, or neighbouring entries must correlate as
    subcarriers do.
    """
    length = h.shape[axis]
    if length == 1 or (outermost and length > _MOST_PATHS):
        return True
    entries = np.moveaxis(h, axis, 0).reshape(length, -1, *h.shape[-2:])
    entries = entries[:, entries.any(axis=(0, 2, 3))]
    if not entries.size:
        return True
    stride = 1 + entries.shape[1] // _MOST_COLUMNS
    entries = entries[:, ::stride].astype(complex)
    levels = np.median(np.sum(np.abs(entries) ** 2, axis=(2, 3)), axis=1)
    if outermost and _same_link(entries):
        return True
    tones = ~invalid_tones(entries, 0)
    if coherence(entries[tones], 0) > 0.7:  # subcarriers or instants; paths correlate by less
        return not _concentrated(levels[tones])
    filled = (levels > 0) & ~constant_tones(entries.reshape(length, -1))
    if not outermost and filled.mean() < 0.5:  # mostly zeros, as in a sparse impulse response
        return False
    if filled.sum() < 2:
        return True
    levels_db = 10 * np.log10(levels[filled])
    if length > _MOST_PATHS and length == max(h.shape[:-2]):
        return not _concentrated(levels[filled])
    if _decays(levels_db):
        return False
    if outermost and length > _USUAL_PATHS:
        return True
    # The median of m powers, of two independent paths each, has a standard deviation of 3.8 / sqrt(m) dB.
    # The range of 64 normal values exceeds 7 deviations about once in 1,000 times.
    by_chance_db = 7.0 * 3.8 / np.sqrt(_independent_matrices(h, axis))
    return bool(np.ptp(levels_db) < _ALIKE_DB + by_chance_db)


def _same_link(entries: np.ndarray) -> bool:
    """Whether most neighbours are the same matrices apart from gain and phase, as packets of one link are."""
    norms = np.linalg.norm(entries, axis=(2, 3))
    products = np.abs(np.sum(entries[1:] * entries[:-1].conj(), axis=(2, 3)))
    # Two estimates of one matrix correlate by 0.98 at an SNR of 17 dB.
    return bool(np.median(products / (norms[1:] * norms[:-1] + 1e-60)) > 0.98)


def _concentrated(levels: np.ndarray) -> bool:
    """Whether a run of a quarter of the entries, which may wrap, holds 80% of the power, as taps do."""
    if len(levels) < 16:
        return False
    sums, quarter = np.cumsum(np.tile(levels, 2)), len(levels) // 4
    return bool((sums[quarter:] - sums[:-quarter]).max() > 0.8 * levels.sum())


def _decays(levels_db: np.ndarray) -> bool:
    """Whether the level falls along the axis as a power delay profile does.

    Fisher's z-test decides at 3.3 standard deviations, which chance reaches about once in 1,000 times.
    """
    if len(levels_db) <= 3 or np.ptp(levels_db) < _ALIKE_DB:
        return False
    correlation = np.corrcoef(np.arange(len(levels_db)), levels_db)[0, 1]
    return bool(correlation < -np.tanh(3.3 / np.sqrt(len(levels_db) - 3)))


def _independent_matrices(h: np.ndarray, axis: int) -> float:
    """The effective number of matrices in each entry, if the other axes are first-order autoregressive."""
    count = 1.0
    for other in set(range(h.ndim - 2)) - {axis}:
        shared = coherence(np.sign(h), other) ** 2  # phases only, so that outliers have no weight
        count *= max(h.shape[other] * (1 - shared) / (1 + shared), 1)
    return min(count, _MOST_COLUMNS / 2)
