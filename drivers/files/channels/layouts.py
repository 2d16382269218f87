"""The layouts of other tools, and the propagation paths that some of them list separately.

The layouts are as these sources give them:

    QuaDRiGa                    the class `qd_channel`
    MATLAB's fading channels    the reference page of `channelDelay`
    MATLAB's WLAN Toolbox       the help texts of its functions
    MATLAB's 5G Toolbox         the help text of `nrChannelEstimate`
    Intel CSI tool              read_bfee.c
    Sionna                      the reference pages of `ChannelModel` and `cir_to_ofdm_channel`
    Sionna RT                   the shapes of `Paths.cir` and `Paths.cfr`
    DeepMIMO                    the docstring of `compute_channels`
"""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drivers.files.channels.stored import Stored

#: An axis this short may be taken for antennas.
FEW_ANTENNAS = 8
#: The Intel 5300 has three antennas, and reports 30 subcarriers.
_INTEL_ANTENNAS, _INTEL_TONES = 3, 30
#: The numbers of subcarriers that an 802.11 channel estimate can have.
_WLAN_TONES = (
    *(52, 104, 208, 416, 832),  # the legacy training field, in each 20 MHz
    *(56, 112, 224, 448, 896),  # with the four further tones of 802.11ax's preamble
    *(114, 242, 484),  # 802.11n and ac
    *(26, 106, 996, 1992, 3984),  # the other resource units of 802.11ax and be
    *(78, 132, 726, 1480, 1722, 2476, 2988, 3472),  # the multiple resource units of 802.11be
    *(24, 48, 102, 108, 234, 468, 980, 1960, 3920),  # the data tones alone
    *(64, 128, 256, 512, 1024, 2048, 4096),  # the whole FFT
)


@dataclass(frozen=True)
class Layout:
    """An array has this layout if its name matches `name` and `fits` holds.

    `axes` are as in `channel_axes`, and ? is an axis whose meaning the tool's settings decide. `tx|` and
    `rx|` count devices. If each device has only one antenna, the devices are used as the antennas.
    Without `certain`, the array could also be another tool's, and the user must name the axes.
    """

    tool: str
    name: str
    axes: str
    fits: Callable[[Stored], bool]
    certain: bool = True

    def names(self, shape: tuple[int, ...]) -> list[str]:
        """A name for each axis. MATLAB drops last axes of length 1, and a cell array adds one."""
        names = (self.axes.split(",") + ["n"] * len(shape))[: len(shape)]
        for axis, name in enumerate(names):
            if name.endswith("|"):
                single = shape[axis + 1] == 1
                names[axis : axis + 2] = [name[:-1], "n"] if single else ["n", name[:-1]]
        return names


def _quadriga(stored: Stored) -> bool:
    if stored.delays is not None:
        return stored.ndim >= 3
    return stored.ndim >= 4 and max(stored.shape[:2]) <= FEW_ANTENNAS


def _intel(stored: Stored, first: int) -> bool:
    antennas, tones = stored.shape[first : first + 2], stored.shape[first + 2 : first + 3]
    return stored.matlab and tones == (_INTEL_TONES,) and max(antennas) <= _INTEL_ANTENNAS


def _wlan(stored: Stored) -> bool:
    return stored.matlab and _antennas_at(stored, 1) and stored.shape[0] in _WLAN_TONES


def _flat_path_gains(stored: Stored) -> bool:
    return stored.matlab and stored.ndim == 4 and stored.shape[1] == 1 and _antennas_at(stored, 2)


def _sionna(stored: Stored, ndim: int) -> bool:
    return stored.ndim == ndim and max(stored.shape[-6:-4]) > 1


def _deepmimo(stored: Stored) -> bool:
    shape = stored.shape
    return stored.ndim == 4 and shape[1] <= FEW_ANTENNAS < min(shape[0], shape[3])


def _deepmimo_paths(stored: Stored) -> bool:
    delays = stored.delays
    return stored.ndim == 4 and delays is not None and delays.shape == (stored.shape[0], stored.shape[3])


def _antennas_at(stored: Stored, first: int) -> bool:
    pair = stored.shape[first : first + 2]
    return len(pair) == 2 and max(pair) <= FEW_ANTENNAS < stored.shape[0]


#: Names are in lower case, without underscores.
LAYOUTS = (
    Layout("QuaDRiGa", "p?coeffs?", "rx,tx,path,n", _quadriga),
    Layout("MATLAB's fading channels", "pathgains?", "n,path,tx,rx", lambda s: s.ndim >= 4),
    Layout("MATLAB's fading channels", ".*pathgain.*", "n,path,tx,rx", lambda s: s.matlab and s.ndim >= 4),
    Layout("MATLAB's WLAN Toolbox", "chan(nel)?est.*", "f,tx,rx", _wlan),
    Layout("MATLAB's 5G Toolbox", "hest", "f,n,rx,tx", lambda s: s.matlab and _antennas_at(s, 2)),
    Layout("the Intel CSI tool", ".*csi.*", "tx,rx,f,n", lambda s: _intel(s, 0)),
    Layout("the Intel CSI tool", ".*csi.*", "n,tx,rx,f", lambda s: _intel(s, 1)),
    Layout("Sionna", "a|cir", "n,rx|,rx,tx|,tx,path,n", lambda s: _sionna(s, 7)),
    Layout("Sionna RT", "a|cir", "rx|,rx,tx|,tx,path,n", lambda s: _sionna(s, 6)),
    Layout("Sionna", ".*", "n,rx|,rx,tx|,tx,?,?", lambda s: _sionna(s, 7)),
    Layout("Sionna RT", "hf(req)?|cfr", "rx|,rx,tx|,tx,n,f", lambda s: _sionna(s, 6)),
    Layout("DeepMIMO", "channels?", "n,rx,tx,path", _deepmimo_paths),
    Layout("DeepMIMO", "channels?", "n,rx,tx,?", _deepmimo),
    Layout("MATLAB's fading channels", "pathgains?", "n,tx,rx", lambda s: s.ndim == 3, certain=False),
    Layout("MATLAB's fading channels", ".*", "n,path,tx,rx", _flat_path_gains, certain=False),
    Layout(
        "the Intel CSI tool",
        ".*",
        "tx,rx,f,n",
        lambda s: _intel(s, 0) and s.shape[1] == _INTEL_ANTENNAS,
        certain=False,
    ),
)


def layout_of(stored: Stored) -> Layout | None:
    """The first layout that fits. The tools all write complex arrays."""
    for layout in LAYOUTS:
        if stored.is_complex and re.fullmatch(layout.name, stored.key) and layout.fits(stored):
            return layout
    return None


@dataclass(frozen=True)
class Paths:
    """Both are (count, n_rx, n_tx, paths). The delays count from each channel's first arrival."""

    gains: np.ndarray
    delays_s: np.ndarray


def without_padding(gains: np.ndarray) -> np.ndarray:
    """Gains (..., paths) with trailing NaN set to 0. Tools use NaN to pad channels that have fewer paths."""
    missing = np.isnan(gains)
    to_the_end = np.logical_and.accumulate(missing[..., ::-1], axis=-1)[..., ::-1]
    return np.where(to_the_end & ~to_the_end[..., :1], 0, gains)


def aligned_delays(delays: np.ndarray | None, shape: tuple[int, ...], names: list[str]) -> np.ndarray | None:
    """The delays in the `shape` of the gains, or None if they do not fit.

    Every tool keeps the order of the axes and omits some, most often the antennas.
    """
    if delays is None or "path" not in names:
        return None
    sizes = [size for size in delays.shape if size > 1]
    fitting = [
        axes
        for axes in itertools.combinations(range(len(shape)), len(sizes))
        if [shape[axis] for axis in axes] == sizes and names.index("path") in axes
    ]
    if not fitting:
        return None
    axes = min(fitting, key=lambda axes: len({"rx", "tx"} & {names[axis] for axis in axes}))
    return np.broadcast_to(delays.reshape([n if axis in axes else 1 for axis, n in enumerate(shape)]), shape)


def from_first_arrival(gains: np.ndarray, delays_s: np.ndarray) -> Paths:
    """Subtract each channel's time of flight. Padding paths have zero gain, and their delays are ignored."""
    present = (gains != 0) & np.isfinite(delays_s)
    first_s = np.where(present, delays_s, np.inf).min(axis=(1, 2, 3), keepdims=True)
    return Paths(gains.astype(np.complex64), np.where(present, delays_s - first_s, 0))
