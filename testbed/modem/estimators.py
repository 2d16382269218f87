"""Channel estimators: their names, the pilots that they get, least squares, and a user's own function."""

import re
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from drivers.errors import InputError, unknown_choice
from testbed import plugins
from testbed.plugins import Contract, checked_call

ESTIMATORS = ("default", "ls", "data-aided")
_OTHER_NAMES = {"ls": ("least-squares",), "data-aided": ("perfect", "ideal", "genie", "oracle", "known")}
_CONTRACT = Contract(
    "estimator",
    "f(y, x, n0), with y (frames, subcarriers, pilots, n_rx), x (1, subcarriers, pilots, n_tx) and "
    "n0 (frames,)",
    "channels",
)


class Grid(NamedTuple):
    """Where pilots and payload lie. An estimator gets it as its fourth argument, if it has one.

    Attributes:
        frequencies_hz: Of the subcarriers, from the carrier. The single carrier has one, at 0.
        pilot_times_s, payload_times_s: From the start of the frame's body. At symbol level all are 0.

    >>> from testbed import run_link
    >>> def estimator(y, x, n0, grid):
    ...     assert (len(grid.frequencies_hz), len(grid.pilot_times_s)) == y.shape[1:3] == (48, 8)
    ...     return (np.linalg.pinv(x) @ y).mT
    >>> run_link(waveform="ofdm", estimator=estimator, frames=4).frames_detected
    4
    """

    frequencies_hz: np.ndarray
    pilot_times_s: np.ndarray
    payload_times_s: np.ndarray


@dataclass(frozen=True)
class Pilots:
    """`y` (frames, subcarriers, pilots, n_rx) was received, with white noise of power `n0`.

    `x` (1, subcarriers, pilots, n_tx) was sent.
    """

    y: np.ndarray
    x: np.ndarray
    n0: float
    grid: Grid

    def rescaled(self, factor: float) -> "Pilots":
        return replace(self, y=self.y * factor, n0=self.n0 * factor**2)

    def least_squares(self) -> np.ndarray:
        """H = Y X^+ on each subcarrier alone, (frames, subcarriers, n_rx, n_tx)."""
        return np.ascontiguousarray((np.linalg.pinv(self.x) @ self.y).mT)

    @property
    def least_squares_error(self) -> float:
        """The variance of an entry of that estimate, in units of `n0`: the mean diagonal of (X X*)^-1."""
        x = self.x[0, 0]
        return float(np.linalg.inv(x.conj().T @ x).diagonal().real.mean())


def orthogonal_pilots(count: int, n_tx: int) -> np.ndarray:
    """(count, n_tx), of unit energy: columns of the DFT matrix."""
    return np.exp(2j * np.pi * np.outer(np.arange(count), np.arange(n_tx)) / count).astype(np.complex64)


def spread_choice(x: np.ndarray, count: int) -> np.ndarray:
    """The indices of `count` of the pilots `x` (pilots, n_tx): evenly spread, and as orthogonal as can be."""
    cross, unused = x[:, 0] * x[:, -1].conj(), np.ones(len(x), bool)
    for place in (np.arange(count) + 0.5) * len(x) / count:
        overlap = np.abs(cross[~unused].sum() + cross).round(3)
        order = np.lexsort((np.abs(np.arange(len(x)) - place), overlap))
        best_unused = order[unused[order]][0]
        unused[best_unused] = False
    return np.flatnonzero(~unused)


def estimator_name(given: Any) -> str:
    """The canonical spelling of a name, or the name of a user's function. Nothing is imported."""
    if not isinstance(given, str):
        if not callable(given):
            raise InputError(
                f"{str(given)[:80]!r} is not an estimator. Pass a name, or a function f(y, x, n0)."
            )
        return plugins.usual_name(given)
    name = re.sub(r"[\s_]+", "-", given.strip().lower())
    if name in ESTIMATORS:
        return name
    if ":" in given or given.strip() in plugins.installed("estimator"):
        return given.strip()
    raise InputError(unknown_choice("estimator", given, (*ESTIMATORS, "module:name"), _OTHER_NAMES))


def users_estimator(given: Any) -> Any:
    """The function behind an estimator that is not built in, or else None."""
    if not isinstance(given, str):
        return given
    return None if given in ESTIMATORS else plugins.load("estimator", given)


class PluginEstimator:
    """Wraps a function of (y, x, n0), or of (y, x, n0, grid)."""

    def __init__(self, given: Any) -> None:
        self.name, self._function = estimator_name(given), users_estimator(given)
        self._wants_grid = plugins.wants_fourth_argument(self._function, "grid")

    def __call__(self, pilots: Pilots) -> np.ndarray:
        """H, (frames, subcarriers, 1 or payload times, n_rx, n_tx)."""
        frames, subcarriers, _, n_rx = pilots.y.shape
        matrix, times = (n_rx, pilots.x.shape[-1]), len(pilots.grid.payload_times_s)
        shapes = [(frames, subcarriers, *matrix), (frames, subcarriers, times, *matrix)]
        # Pass copies, in case the estimator writes to its input.
        call = partial(
            self._function, pilots.y.copy(), pilots.x.copy(), np.full(frames, pilots.n0, np.float32)
        )
        h = checked_call(
            _CONTRACT, self.name, partial(call, pilots.grid) if self._wants_grid else call, shapes
        )
        return np.ascontiguousarray(h, np.complex64).reshape(frames, subcarriers, -1, *matrix)
