"""The channel array from a file or from Python, with the path delays that are stored beside it.

Arrays that are not channel matrices are refused: magnitudes, phases and raw samples.
"""

import hashlib
import io
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from drivers.errors import InputError
from drivers.files import arrays
from drivers.files.storage import write_atomically

#: The names of the path delays in QuaDRiGa, MATLAB, Sionna and DeepMIMO.
_DELAYS = "p?delays?|pathdelays?|tau|toa"
#: Names that distinguish the channel from other complex arrays in its file.
_CHANNELS = "p?coeffs?|pathgains?|csi"
#: Follows the array in a .npy file that `save_matrices` wrote. NumPy reads only as far as the array goes.
_OWN_MARK = b"\nmimo-testbed: valid channel matrices (n, rx, tx)\n"
#: No array has more antennas, so a longer axis counts something else.
MOST_ANTENNAS = 1024
SAMPLES_ADVICE = "Raw samples are not channel matrices: use `replay` to decode a capture."
#: At most this many values are examined, which bounds the time.
_MOST_VALUES = 2**18


def long_axes(shape: tuple[int, ...]) -> list[int]:
    """The axes that are longer than 1."""
    return [axis for axis, size in enumerate(shape) if size > 1]


@dataclass(frozen=True)
class ChannelArray:
    """A copy of an array that was given in place of a file. `label` holds its shape and a digest."""

    label: str
    values: np.ndarray = field(compare=False, repr=False)

    @classmethod
    def of(cls, given: Any) -> Self:
        try:
            values = np.asarray(given)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"This is not an array of numbers ({error}). Pass a NumPy array.") from None
        if values.dtype.kind not in "iufc" or values.ndim < 2 or not 0 < values.size <= arrays.MAX_VALUES:
            raise InputError(
                f"Expected a name, a file or up to {arrays.MAX_VALUES:,} numbers shaped such as (n, rx, tx), "
                f"but got {values.dtype} of shape {values.shape}."
            )
        values = values.copy(order="C")
        digest = hashlib.sha256(values.dtype.str.encode())
        digest.update(values.data)
        return cls(f"array-{'x'.join(map(str, values.shape))}-{digest.hexdigest()[:16]}", values)

    @staticmethod
    def is_label(text: str) -> bool:
        return bool(re.fullmatch(r"array-[\dx]+-[0-9a-f]{16}", text))


@dataclass(frozen=True)
class Stored:
    """A loaded array. `name` is for messages, and `key` is its normalised variable name or file name.

    `delays` are the path delays in the same file, in seconds. With `padded`, cells of different sizes are
    padded with NaN. With `own`, `save_matrices` wrote the file.
    """

    values: np.ndarray
    name: str
    key: str = ""
    matlab: bool = False
    delays: np.ndarray | None = None
    padded: bool = False
    own: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def ndim(self) -> int:
        return self.values.ndim

    @property
    def is_complex(self) -> bool:
        return self.values.dtype.kind == "c"


def load_stored(path: Path, variable: str | None) -> Stored:
    """The array that `variable` names, or else the only one that can be the channel."""
    matlab = path.suffix.lower() == ".mat"
    with arrays.variables_in(path, pad_cells=True) as variables:
        delays = [v for v in variables if re.fullmatch(_DELAYS, _normalised(v.name)) and not v.is_complex]
        matrices = [v for v in variables if len(long_axes(v.shape)) > 1 and v not in delays]
        chosen = arrays.pick(variables if variable else matrices or variables, variable, path, least_values=4)
        if not variable:
            chosen = [v for v in chosen if re.fullmatch(_CHANNELS, _normalised(v.name))] or chosen
        first = chosen[0]
        could_be_parts = (
            len(chosen) == 2 and first.shape == chosen[1].shape and not any(v.is_complex for v in chosen)
        )
        if could_be_parts and variable:
            values, own_name = arrays.joined(*chosen), f"{first.name} + j {chosen[1].name}"
        elif len(chosen) > 1:
            advice = " For a real and an imaginary part, name both in that order, with a comma."
            raise InputError(
                f"{path} holds several arrays. Set `variable` to one of: {arrays.listing(chosen)}."
                + (advice if could_be_parts else "")
            )
        else:
            values, own_name = first.load(), first.name
        beside = [v for v in delays if _group(v.name) == _group(first.name)] or delays
        return Stored(
            values,
            name=f"{own_name} in {path}" if own_name else str(path),
            key=_normalised(first.name or path.stem),
            matlab=matlab,
            delays=beside[0].load() if len(beside) == 1 else None,
            padded=first.padded,
            own=_is_own(path),
        )


def save_matrices(path: Path, h: np.ndarray) -> None:
    """Write (n, n_rx, n_tx) as a .npy file, marked so that its axes and its validity are never guessed."""
    content = io.BytesIO()
    np.save(content, h.astype(np.complex64))
    write_atomically(path, content.getvalue() + _OWN_MARK)


def _is_own(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - len(_OWN_MARK), 0))
        return file.read() == _OWN_MARK


def _normalised(name: str) -> str:
    """The last part of a name, in lower case and without separators."""
    return re.sub(r"[\W_]", "", name.removeprefix(_group(name)).lower())


def _group(name: str) -> str:
    """The struct or HDF5 group that holds an array."""
    return re.sub(r"[^./]*$", "", name)


def refuse_without_phase(values: np.ndarray, name: str) -> None:
    """Refuses magnitudes, phases, and the two together in place of real and imaginary parts."""
    values = values.ravel()[:_MOST_VALUES]
    values = values[np.isfinite(values) & (values != 0)]
    real, imaginary = values.real.astype(float), values.imag.astype(float)
    if len(np.unique(real)) < 20:  # taken as typed by hand
        return
    if imaginary.any():
        if _are_magnitudes(real) and _are_angles(imaginary):
            raise InputError(
                f"{name} holds magnitudes and phases, not real and imaginary parts. Save magnitude * "
                "exp(1j * phase)."
            )
    elif _are_magnitudes(real) or _are_angles(real):
        content = (
            "phases without magnitude" if _are_angles(real) else "magnitudes, linear or in dB, but no phase"
        )
        raise InputError(
            f"{name} holds {content}. Detection depends on both, so save the complex values. If a "
            "real-valued channel is meant, pass `keep_all=True`."
        )


def _are_magnitudes(values: np.ndarray) -> bool:
    """Whether the values have one sign, or are skewed as magnitudes in dB are (by -1.14).

    A real part is as often negative as positive. The skewness of n normal values has a standard deviation of
    sqrt(6 / n), and lies 4 deviations below zero once in 30,000 times.
    """
    centred = (values - values.mean()) / values.std()
    skewed = np.mean(centred.clip(-5, 5) ** 3) < min(-0.5, -4 * np.sqrt(6 / len(values)))
    return bool(skewed or max(np.mean(values > 0), np.mean(values < 0)) > 0.9)


def _are_angles(values: np.ndarray) -> bool:
    """Whether the values span one full circle, in radians or degrees.

    The span may exceed it only by rounding. Uniform phases have a standard deviation of 0.29 circles.
    """
    return any(
        0.98 * circle < np.ptp(values) <= 1.0001 * circle and values.std() > circle / 4
        for circle in (2 * np.pi, 360)
    )


def refuse_samples(stored: Stored) -> None:
    """Refuses an array that looks like a capture. It is called only if the axes are not named."""
    if max(stored.shape, default=0) < 512 or len(long_axes(stored.shape)) > 3:
        return
    if stored.ndim < 3:
        advice = "If its rows are matrices, save them shaped (n, rx, tx)."
    elif _modulated(stored.values):
        advice = "If these are matrices after all, name their axes with `channel_axes`."
    else:
        return
    raise InputError(
        f"{stored.name}, of shape {stored.shape}, looks like a capture. {SAMPLES_ADVICE} {advice}"
    )


def _modulated(values: np.ndarray) -> bool:
    """Whether the spectrum along the longest axis is that of a band-limited signal.

    Such a signal fills 35% of the band in one piece to within 6 dB, and is 15 dB down elsewhere. A channel
    over time or frequency fills far less, and independent draws fill it all.
    """
    bins = 64
    rows = np.moveaxis(values, int(np.argmax(values.shape)), -1)
    blocks = rows[..., : rows.shape[-1] // bins * bins].reshape(-1, bins)[: _MOST_VALUES // bins]
    blocks = np.nan_to_num(blocks, posinf=0, neginf=0)
    spectrum = np.mean(np.abs(np.fft.fft(blocks * np.hanning(bins))) ** 2, axis=0)
    top = np.quantile(spectrum, 0.95)
    in_band = spectrum > 10**-0.6 * top
    pieces = np.sum(in_band & ~np.roll(in_band, 1))  # OFDM's empty DC tone makes two
    return bool(in_band.mean() > 0.35 and pieces <= 2 and spectrum.min() < 10**-1.5 * top)
