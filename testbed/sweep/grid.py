"""The points of a sweep, as values: every combination of the varied settings and of the level."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from drivers.errors import InputError
from testbed.results.points import SweepPoint
from testbed.settings.applying import ignored, why_ignored, without
from testbed.settings.axes import LEVELS, Axes
from testbed.settings.captions import values_text
from testbed.settings.declarations import SETTINGS
from testbed.settings.declarations.radio import DEFAULT_EBN0_DB
from testbed.settings.declarations.setting import LINKS, Route
from testbed.settings.experiment import Experiment
from testbed.settings.quantities import MAX_POINTS

Key = frozenset[tuple[str, Any]]


def key_of(varied: Mapping[str, Any]) -> Key:
    """What tells a point, or a curve, from the others of its sweep. No order enters it."""
    return frozenset(varied.items())


@dataclass(frozen=True)
class Cell:
    """One point before it is measured.

    Attributes:
        experiment: Its complete settings, without those that have no effect on it.
        step, asked_db: Its index on its curve, which selects a link's frames, and its level.
    """

    varied: dict[str, Any]
    experiment: Experiment
    step: int
    asked_db: float | None

    @property
    def key(self) -> Key:
        return key_of(self.varied)

    @property
    def curve(self) -> dict[str, Any]:
        """The varied settings other than the level."""
        return {name: value for name, value in self.varied.items() if name not in LEVELS}

    def labelled(self, point: SweepPoint) -> SweepPoint:
        """A point that was measured with these settings, in this sweep's order of settings and detectors."""
        snr_db = None if point.ebn0_db is None else round(point.ebn0_db + self.experiment.snr_over_ebn0_db, 9)
        rates = {name: point.detectors[name] for name in self.experiment.detectors}
        return replace(point, varied=self.varied, snr_db=snr_db, detectors=rates)


def by_curve(cells: Sequence[Cell]) -> list[list[Cell]]:
    """The cells of each curve, with their levels rising."""
    return [list(own) for _, own in itertools.groupby(cells, lambda cell: cell.curve)]


def grid_of(experiment: Experiment, route: Route) -> tuple[list[Cell], dict[str, str]]:
    """All points, and why each setting that no point uses is ignored. Such a setting cannot be varied.

    The level changes fastest, and rises, so that a board never starts at its highest power.
    """
    level, steps = _level(experiment, route)
    axes: Axes = dict(experiment.axes)
    fixed = experiment.given() | {"vary": None}
    if isinstance(steps, tuple):
        axes[level] = {value: value for value in steps}
    else:
        fixed[level] = steps
    size = math.prod(map(len, axes.values()))
    if size > MAX_POINTS:
        raise InputError(f"The grid has {size:,} points, and the limit is {MAX_POINTS}. Take fewer values.")
    cells, unused, idle = [], [], []
    for combination in itertools.product(*(values.items() for values in axes.values())):
        varied = {name: shown for name, (shown, _) in zip(axes, combination, strict=True)}
        changes = {name: value for name, (_, value) in zip(axes, combination, strict=True)}
        with naming(varied):
            point = Experiment.read(fixed | changes)
        unused.append(ignored(point, route, sweep=True))
        # A capture's format has to be stated, but is what it is.
        idle.append(
            {
                name: why
                for name in axes
                if (why := why_ignored(name, point, route & ~Route.CAPTURE, sweep=True))
            }
        )
        step, asked_db = (
            (steps.index(varied[level]), varied[level]) if isinstance(steps, tuple) else (0, steps)
        )
        cells.append(Cell(varied, without(point, unused[-1]) if unused[-1] else point, step, asked_db))
    for name, why in _in_all(idle).items():
        raise InputError(f"Varying `{name}` has no effect here. {why}")
    return cells, _in_all(unused)


def _in_all(reasons: Sequence[dict[str, str]]) -> dict[str, str]:
    return {
        name: min(own[name] for own in reasons) for name in reasons[0] if all(name in own for own in reasons)
    }


@contextmanager
def naming(varied: dict[str, Any]) -> Iterator[None]:
    """An InputError within names the point at fault."""
    try:
        yield
    except InputError as error:
        raise (InputError(f"At {values_text(varied)}: {error}") if varied else error) from None


def _level(experiment: Experiment, route: Route) -> tuple[str, Any]:
    """The setting that decides the level, and its value or values. None leaves it to the link."""
    gain = experiment.tx_gain
    if isinstance(gain, tuple) or (isinstance(gain, float) and route is Route.BOARD):
        if experiment.ebn0 is not None and route & LINKS:
            raise InputError("The TX gain decides the Eb/N0. Give either `tx_gain` or `ebn0`, not both.")
        return "tx_gain", gain
    if experiment.snr is not None:
        return "snr", experiment.snr
    if experiment.ebn0 is not None:
        return "ebn0", experiment.ebn0
    if any(SETTINGS[name].unit for name in experiment.axes):  # that number is then the figure's x
        return "ebn0", None if route & LINKS else DEFAULT_EBN0_DB
    return "ebn0", tuple(map(float, range(0, 31 if route is Route.SYMBOLS else 22, 3)))
