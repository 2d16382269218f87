"""From a channel file to matrices, with a report of how it was read."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from drivers.errors import InputError
from drivers.files.channels.axes import axes_by_shape, given_axes, inferred_axes, require_draws, spelled
from drivers.files.channels.invalid import (
    coherence,
    invalid_tones,
    with_outlier,
    with_unit_peak,
    without_path,
)
from drivers.files.channels.layouts import (
    FEW_ANTENNAS,
    Layout,
    Paths,
    aligned_delays,
    from_first_arrival,
    layout_of,
    without_padding,
)
from drivers.files.channels.levels import Levels, levels_of, path_loss
from drivers.files.channels.stored import (
    ChannelArray,
    Stored,
    load_stored,
    refuse_samples,
    refuse_without_phase,
)
from drivers.files.storage import read_json
from drivers.models.channels import path_power


@dataclass(frozen=True)
class ChannelFile:
    """How to read a channel file. `subcarriers` is a file of frequencies. `keep_all` drops only NaN.

    `normalise` is "recording" to remove each user's mean power, or "local" to remove a moving mean.
    """

    source: Path | ChannelArray
    n_rx: int
    n_tx: int
    axes: str | None = None
    variable: str | None = None
    keep_all: bool = False
    subcarriers: Path | None = None
    normalise: str | None = None


@dataclass(frozen=True)
class Measured:
    """The channel that was read from a file.

    Attributes:
        h: (count, n_rx, n_tx), or (packets, subcarriers, n_rx, n_tx) with `frequencies_hz`. Its `path_power`
            is 1.
        paths: The paths whose sum is `h`, if their delays are known.
        scale_db: The scaling that was applied to the file's values.
        reading, axes: How the file was read, as a sentence and as a value of `channel_axes`.
        normalising: How the users' path loss was removed, as a sentence. Empty if it was not.
        by_shape: False if the tool's layout overrules the axes that the shape suggests.
        total, left_out: The number of matrices in the file, and of the invalid ones by reason.
        real: Whether there are several matrices, and all are real-valued.
    """

    h: np.ndarray
    frequencies_hz: np.ndarray | None
    paths: Paths | None
    scale_db: float
    reading: str
    axes: str
    normalising: str
    by_shape: bool
    total: int
    left_out: dict[str, int]
    levels: Levels
    real: bool


def read_channels(file: ChannelFile) -> Measured:
    """The file's valid matrices, scaled to a `path_power` of 1. An ambiguous file raises InputError."""
    if isinstance(file.source, ChannelArray):
        stored, path = Stored(file.source.values, "The array"), Path("array")
    else:
        stored, path = load_stored(file.source, file.variable), file.source
    if stored.own:
        file = replace(file, axes=file.axes or "n,rx,tx", keep_all=True)
    frequencies_hz = _load_frequencies(file.subcarriers, path) if file.subcarriers else None
    layout = None if file.axes else layout_of(stored)
    names = _axes(file, stored, layout, frequencies_hz)
    gains = _gains(file, stored, names)
    h = gains.sum(axis=-1)
    if "?" in names:
        require_draws(stored, names, h)
    if file.normalise in ("recording", "local"):
        gains, reasons, normalising = _without_path_loss(gains, names, file, stored.padded)
        h = gains.sum(axis=-1)
    else:
        reasons, normalising = _invalid_matrices(h, file, stored.padded), ""
    invalid = np.any(list(reasons.values()), axis=0)
    kept = h[..., : file.n_rx, : file.n_tx]
    if frequencies_hz is None:
        kept = kept[~invalid]
    else:
        axis = [name for name in names if name in ("n", "?", "f")].index("f")
        kept, frequencies_hz = _complete_responses(kept, invalid, axis, frequencies_hz)
    if not kept.any() or (frequencies_hz is not None and len(frequencies_hz) < 2):
        raise InputError(
            f"{stored.name} has no valid matrix: each contains NaN, or has an antenna without a path. Check "
            f"`channel_axes` and `n_rx`, or use the zeros as they are with `keep_all=True`."
        )
    peak = float(np.abs(kept).max())
    kept = kept.astype(complex) / peak
    matrices = kept.reshape(-1, file.n_rx, file.n_tx)
    rms = np.sqrt(path_power(np.mean(np.abs(matrices) ** 2, axis=0)))
    paths, delays = None, aligned_delays(stored.delays, stored.shape, names)
    if delays is not None and frequencies_hz is None and "iq" not in names:
        used = np.s_[..., : file.n_rx, : file.n_tx, :]
        paths = from_first_arrival(
            gains[used][~invalid] / (peak * rms), _antennas_and_paths_last(delays, names)[used][~invalid]
        )
    return Measured(
        h=(kept / rms).astype(np.complex64),
        frequencies_hz=frequencies_hz,
        paths=paths,
        scale_db=float(-20 * np.log10(peak * rms)),
        reading=_description(file, stored, names, layout, h.shape),
        axes=spelled(names),
        normalising=normalising,
        by_shape=layout is None or _antennas_in(names) == _antennas_in(axes_by_shape(stored, file.n_tx)),
        total=invalid.size,
        left_out={reason: int(mask.sum()) for reason, mask in reasons.items() if mask.any()},
        levels=levels_of(matrices),
        real=len(matrices) > 1 and not kept.imag.any(),
    )


def _axes(
    file: ChannelFile, stored: Stored, layout: Layout | None, frequencies_hz: np.ndarray | None
) -> list[str]:
    shape, tones = stored.shape, None if frequencies_hz is None else len(frequencies_hz)
    if not (stored.is_complex or file.axes or file.keep_all) and stored.values.size > FEW_ANTENNAS**2:
        refuse_without_phase(stored.values, stored.name)  # before asking for axes, which would not help
    if file.axes:
        names = given_axes(file.axes, shape, stored.name)
    elif layout is None and len(shape) > 2 and shape[-3] == tones and max(shape[-2:]) < tones:
        names = ["?"] * (len(shape) - 2) + ["rx", "tx"]
    else:
        if layout is None:
            refuse_samples(stored)
        names = inferred_axes(stored, layout, file.n_tx)
    if tones is not None:
        wanted = ("f",) if "f" in names else ("n", "?")
        fitting = [axis for axis, size in enumerate(shape) if size == tones and names[axis] in wanted]
        if not fitting:
            raise InputError(
                f"There are {tones} subcarriers, but {stored.name} has the shape {shape}, read as "
                f"{spelled(names)}. Check `subcarriers` and `channel_axes`."
            )
        names[fitting[-1]] = "f"
    return names


def _antennas_in(names: list[str] | None) -> tuple[int, int] | None:
    return (names.index("rx"), names.index("tx")) if names else None


def _gains(file: ChannelFile, stored: Stored, names: list[str]) -> np.ndarray:
    """The file's values as (..., n_rx, n_tx, paths), if they are a channel with enough antennas."""
    values = stored.values if stored.values.dtype.kind in "fc" else stored.values.astype(float)
    if "iq" in names:
        real, imaginary = np.moveaxis(values, names.index("iq"), 0)
        values = real + 1j * imaginary
    gains = _antennas_and_paths_last(values, [name for name in names if name != "iq"])
    n_rx, n_tx = gains.shape[-3:-1]
    if gains.size > n_rx * n_tx and not file.keep_all:
        refuse_without_phase(values, stored.name)
    if n_rx < file.n_rx or n_tx < file.n_tx:
        raise InputError(
            f"{stored.name} has {n_rx} RX and {n_tx} TX antennas (shape {stored.shape}, read as "
            f"{spelled(names)}), but {file.n_rx} and {file.n_tx} are needed. Use fewer antennas, or name "
            f"other axes with `channel_axes`."
        )
    return without_padding(gains) if "path" in names else gains


def _antennas_and_paths_last(values: np.ndarray, names: list[str]) -> np.ndarray:
    """As (..., rx, tx, path), with one path where there is no such axis."""
    if "path" not in names:
        values, names = values[..., None], [*names, "path"]
    return np.moveaxis(values, [names.index(name) for name in ("rx", "tx", "path")], (-3, -2, -1))


def _without_path_loss(
    gains: np.ndarray, names: list[str], file: ChannelFile, padded: bool
) -> tuple[np.ndarray, dict[str, np.ndarray], str]:
    """The gains with equally strong users, their `_invalid_matrices`, and a sentence on what was done.

    The users are made roughly equal first, so that a distant user is not taken for an invalid entry.
    """
    used, local = gains[..., : file.n_rx, : file.n_tx, :], file.normalise == "local"
    rough, _ = path_loss(used, np.isfinite(used).all(axis=(-3, -2, -1)), names, local, robust=True)
    reasons = _invalid_matrices(gains.sum(axis=-1) / np.sqrt(rough)[..., None, None], file, padded)
    loss, text = path_loss(used, np.asarray(~np.any(list(reasons.values()), axis=0)), names, local)
    return gains / np.sqrt(loss)[..., None, None, None], reasons, text


def _complete_responses(
    h: np.ndarray, invalid: np.ndarray, axis: int, frequencies_hz: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(packets, subcarriers, n_rx, n_tx) without always-invalid tones and incomplete packets."""
    h = np.moveaxis(h, axis, -3).reshape(-1, len(frequencies_hz), *h.shape[-2:])
    invalid = np.moveaxis(invalid, axis, -1).reshape(h.shape[:2])
    tones = ~invalid[~invalid.all(axis=1)].all(axis=0)
    return h[~invalid[:, tones].any(axis=1)][:, tones], frequencies_hz[tones]


def _description(
    file: ChannelFile, stored: Stored, names: list[str], layout: Layout | None, shape: tuple[int, ...]
) -> str:
    count, (n_rx, n_tx) = math.prod(shape[:-2]), shape[-2:]
    text = f"{stored.name} has the shape {stored.shape}, read as {spelled(names)}"
    if layout:
        text += f" (the layout of {layout.tool})"
    text += f": {count:,} {'matrix' if count == 1 else 'matrices'} for {n_rx} RX and {n_tx} TX antennas"
    if (n_rx, n_tx) != (file.n_rx, file.n_tx):
        text += f", of which the first {file.n_rx} and {file.n_tx} are used"
    return f"{text}."


def _invalid_matrices(h: np.ndarray, file: ChannelFile, padded: bool) -> dict[str, np.ndarray]:
    """Masks over the leading axes, by reason. Each matrix has one reason at most."""
    used = h[..., : file.n_rx, : file.n_tx]
    invalid = ~np.isfinite(used).all(axis=(-2, -1))
    reasons = {"lie in cells that are empty or lack an antenna" if padded else "are NaN or infinite": invalid}
    if file.keep_all or invalid.size == 1:  # in a single matrix, a dead antenna is intentional
        return reasons
    h = with_unit_peak(h)
    tones, jumps = np.zeros(invalid.shape, bool), np.zeros(invalid.shape, bool)
    for axis, length in enumerate(invalid.shape):
        marked = invalid_tones(h, axis).reshape(-1, *[1] * (invalid.ndim - axis - 1))
        # Along a long axis whose neighbours are independent, the entries are draws and not tones.
        if marked.any() and length > 256 and coherence(np.sign(h), axis) < 0.2:
            jumps |= marked
        else:
            tones |= marked
    used = h[..., : file.n_rx, : file.n_tx].astype(complex)
    for reason, mask in (
        ("have no path to a receiver or from a transmitter", without_path(used)),
        ("lie on guard, DC or pilot tones", tones),
        ("are far weaker than the others, or contain an outlier", jumps),
    ):
        reasons[reason] = mask & ~invalid
        invalid = invalid | mask
    reasons["contain a very large outlier"] = with_outlier(used, ~invalid)
    return reasons


def _load_frequencies(path: Path, channel_file: Path) -> np.ndarray:
    """Subcarrier frequencies in Hz from the carrier: a JSON list, or lists keyed by channel file.

    Numbers below 4096, the largest FFT of Wi-Fi, are its subcarrier indices, 312.5 kHz apart.
    """
    stored = read_json(path, 2**24)
    if isinstance(stored, dict):
        stored = stored.get(channel_file.name, stored.get(channel_file.stem))
    try:
        values = np.array(stored, float)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    is_list = values.ndim == 1 and len(values) >= 2 and np.isfinite(values).all()
    if not is_list or len(np.unique(values)) < len(values):
        raise InputError(
            f"{path} gives no subcarriers for {channel_file.name}. Write a list of distinct frequencies in "
            "Hz from the carrier, or of Wi-Fi subcarrier indices."
        )
    return values * 312.5e3 if np.abs(values).max() < 4096 else values
