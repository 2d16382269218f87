"""From a channel file to matrices, with an account of how it was read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers import arrays
from drivers.channel_files.axes import given_axes, inferred_axes
from drivers.channel_files.junk import junk_tones, with_stray_value, without_path
from drivers.errors import InputError
from drivers.files import read_json
from drivers.models.channels import path_power

WIFI_SPACING_HZ = 312.5e3


@dataclass(frozen=True)
class ChannelFile:
    """How to read one. `subcarriers` is a file of frequencies. Only NaN is left out with `keep_all`."""

    path: Path
    n_rx: int
    n_tx: int
    axes: str | None = None
    variable: str | None = None
    keep_all: bool = False
    subcarriers: Path | None = None


@dataclass(frozen=True)
class Measured:
    """`h` is (count, n_rx, n_tx), or with `frequencies_hz` (packets, subcarriers, n_rx, n_tx).

    It has a `path_power` of 1. `reading` says how the file was read, and `as_saved` whether its last axes
    were the antennas. Of its `total` matrices, `left_out` counts those that were no channel, by reason.
    `spread_db` is the range of their power, from the first to the last decile. `real` says that there
    are many, and that none has a phase.
    """

    h: np.ndarray
    frequencies_hz: np.ndarray | None
    reading: str
    as_saved: bool
    total: int
    left_out: dict[str, int]
    spread_db: float
    real: bool


def read_channels(file: ChannelFile) -> Measured:
    name, stored = _stored(file)
    frequencies_hz = load_frequencies(file.subcarriers, file.path) if file.subcarriers else None
    names = _axes(file, name, stored, frequencies_hz)
    h = _antennas_last(stored, names)
    if h.shape[-2] < file.n_rx or h.shape[-1] < file.n_tx:
        raise InputError(
            f"{name} has {h.shape[-2]} RX and {h.shape[-1]} TX antennas (shape {stored.shape}, read as "
            f"{','.join(names)}), but {file.n_rx} and {file.n_tx} are needed. Use fewer antennas, or name "
            f"other axes with `channel_axes`."
        )
    reasons = _no_channel(h, file)
    antennas, h = h.shape[-2:], h[..., : file.n_rx, : file.n_tx]
    bad = np.any(list(reasons.values()), axis=0)
    if frequencies_hz is None:
        kept = h[~bad]
    else:
        axis = [other for other in names if other in ("n", "f")].index("f")
        h = np.moveaxis(h, axis, -3).reshape(-1, len(frequencies_hz), file.n_rx, file.n_tx)
        bad = np.moveaxis(bad, axis, -1).reshape(h.shape[:2])
        tones = ~bad[~bad.all(axis=1)].all(axis=0)
        kept, frequencies_hz = h[~bad[:, tones].any(axis=1)][:, tones], frequencies_hz[tones]
    if not kept.any() or (frequencies_hz is not None and len(frequencies_hz) < 2):
        raise InputError(
            f"Every matrix in {name} holds NaN, or has no path for some antenna. Check `channel_axes` and "
            f"`n_rx`, or use the zeros as they are with `keep_all=True`."
        )
    kept = kept.astype(complex) / np.abs(kept).max()
    powers = np.abs(kept.reshape(-1, file.n_rx, file.n_tx)) ** 2
    low, high = np.quantile(powers.mean(axis=(1, 2)), [0.1, 0.9]) + 1e-30
    used = f", of which the first {file.n_rx} and {file.n_tx} are used" if antennas != h.shape[-2:] else ""
    return Measured(
        h=(kept / np.sqrt(path_power(powers.mean(axis=0)))).astype(np.complex64),
        frequencies_hz=frequencies_hz,
        reading=(
            f"{name} has the shape {stored.shape}, read as {','.join(names)}: {bad.size:,} "
            f"{'matrix' if bad.size == 1 else 'matrices'} for {antennas[0]} RX and {antennas[1]} TX "
            f"antennas{used}."
        ),
        as_saved=names[-2:] == ["rx", "tx"],
        total=bad.size,
        left_out={reason: int(mask.sum()) for reason, mask in reasons.items() if mask.any()},
        spread_db=float(10 * np.log10(high / low)),
        real=len(powers) > 1 and not kept.imag.any(),
    )


def _stored(file: ChannelFile) -> tuple[str, np.ndarray]:
    with arrays.variables_in(file.path) as variables:
        matrices = [v for v in variables if sum(size > 1 for size in v.shape) > 1]
        chosen = arrays.pick(
            variables if file.variable else matrices or variables, file.variable, file.path, 4
        )
        parts = (
            len(chosen) == 2 and chosen[0].shape == chosen[1].shape and not any(v.is_complex for v in chosen)
        )
        if parts and file.variable:
            return f"{chosen[0].name} + j {chosen[1].name} in {file.path}", arrays.joined(*chosen)
        if len(chosen) > 1:
            raise InputError(
                f"{file.path} holds several arrays. Set `variable` to one of: {arrays.listing(chosen)}."
                + " For a real and an imaginary part, name both in that order, with a comma." * parts
            )
        return f"{chosen[0].name} in {file.path}" if chosen[0].name else str(file.path), chosen[0].load()


def _axes(file: ChannelFile, name: str, stored: np.ndarray, frequencies_hz: np.ndarray | None) -> list[str]:
    shape, tones = stored.shape, None if frequencies_hz is None else len(frequencies_hz)
    if file.axes:
        names = given_axes(file.axes, shape, name)
    elif len(shape) > 2 and shape[-3] == tones and max(shape[-2:]) < tones:
        names = ["n"] * (len(shape) - 2) + ["rx", "tx"]
    else:
        names = inferred_axes(stored, name, file.n_tx, file.path.suffix.lower() == ".mat")
    if tones is not None:
        wanted = "f" if "f" in names else "n"
        if not (
            fitting := [axis for axis, size in enumerate(shape) if size == tones and names[axis] == wanted]
        ):
            raise InputError(
                f"There are {tones} subcarriers, but {name} has the shape {shape}, read as "
                f"{','.join(names)}. Check `subcarriers` and `channel_axes`."
            )
        names[fitting[-1]] = "f"
    return names


def _antennas_last(stored: np.ndarray, names: list[str]) -> np.ndarray:
    if "iq" in names:
        real, imaginary = np.moveaxis(stored, names.index("iq"), 0)
        stored, names = real + 1j * imaginary, [name for name in names if name != "iq"]
    h = np.moveaxis(stored, (names.index("rx"), names.index("tx")), (-2, -1))
    return h if h.dtype.kind in "fc" else h.astype(float)


def _no_channel(h: np.ndarray, file: ChannelFile) -> dict[str, np.ndarray]:
    """Masks over the leading axes, by reason. Each matrix has one reason at most."""
    used = h[..., : file.n_rx, : file.n_tx]
    invalid = ~np.isfinite(used).all(axis=(-2, -1))
    reasons = {"are NaN or infinite": invalid}
    if file.keep_all or invalid.size == 1:  # a single matrix is a bench, whose dead antenna is meant
        return reasons
    h = np.nan_to_num(h, posinf=0, neginf=0)
    h = h / (np.abs(h).max() or 1)
    tones = np.zeros(invalid.shape, bool)
    for axis in range(invalid.ndim):
        tones |= junk_tones(h, axis).reshape(-1, *[1] * (invalid.ndim - axis - 1))
    used = h[..., : file.n_rx, : file.n_tx].astype(complex)
    missing = without_path(used) & ~invalid
    reasons["have no path to a receiver or from a transmitter"] = missing
    reasons["lie on guard, DC or pilot tones"] = tones & ~missing & ~invalid
    reasons["hold a stray huge value"] = with_stray_value(used, ~tones & ~missing & ~invalid)
    return reasons


def load_frequencies(path: Path, channel_file: Path) -> np.ndarray:
    """Subcarrier frequencies in Hz from the carrier: a JSON list, or lists keyed by channel file.

    Small numbers are subcarrier indices of Wi-Fi.
    """
    stored = read_json(path, 2**24)
    if isinstance(stored, dict):
        stored = stored.get(channel_file.name, stored.get(channel_file.stem))
    try:
        values = np.array(stored, float)
    except (TypeError, ValueError, OverflowError):
        values = np.zeros(0)
    if values.ndim != 1 or not np.isfinite(values).all() or not 2 <= len(values) == len(np.unique(values)):
        raise InputError(
            f"{path} gives no subcarriers for {channel_file.name}. Write a list of distinct frequencies in "
            "Hz from the carrier, or of Wi-Fi subcarrier indices."
        )
    return values * WIFI_SPACING_HZ if np.abs(values).max() < 4096 else values
