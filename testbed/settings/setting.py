"""The types with which settings are declared."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import Flag, auto
from typing import Any, NamedTuple


class Route(Flag):
    """The sources of the symbols that reach the detectors."""

    #: A symbol-level sweep.
    SYMBOLS = auto()
    #: A link on the simulated radio.
    SIMULATION = auto()
    #: A link on boards, or on a user's own radio.
    BOARD = auto()
    #: A recording that this testbed made.
    RECORDING = auto()
    #: Another tool's capture.
    CAPTURE = auto()
    #: A sweep that adds noise to recordings or captures.
    ADDED_NOISE = auto()


LINKS = Route.SIMULATION | Route.BOARD
#: Routes that generate symbols on demand, and so have no limit on the number of vectors.
GENERATED = LINKS | Route.SYMBOLS
#: Routes that take the frame format from the settings. This testbed's recordings store their own format.
NEEDS_FORMAT = GENERATED | Route.CAPTURE
EVERY_ROUTE = ~Route(0)


class Run(NamedTuple):
    """A link, a replay, or one point of a sweep. `settings` is its `Experiment`."""

    settings: Any
    route: Route
    sweep: bool


class Need(NamedTuple):
    """A condition for a setting to have an effect on the routes `on`. `words` completes "It needs ..."."""

    words: str
    holds: Callable[[Run], bool]
    on: Route = EVERY_ROUTE


@dataclass(frozen=True)
class Reader:
    """Parses and checks a value by calling `readers.<function>(value, *arguments)`.

    The function is given by name, because importing `readers` loads NumPy. For a number, `unit` is one of the
    kinds in `quantities`.
    """

    function: str
    arguments: tuple[Any, ...] = ()
    unit: str | None = None

    def __call__(self, value: Any) -> Any:
        from testbed.settings import readers

        return None if value is None else getattr(readers, self.function)(value, *self.arguments)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        """Lets pydantic use this reader as the validator of an `Annotated` field."""
        from pydantic_core import core_schema

        return core_schema.no_info_before_validator_function(self, handler(source))


def number(unit: str, low: float, high: float) -> Reader:
    return Reader("number", (unit, low, high), unit)


def count(low: int, high: int) -> Reader:
    return Reader("count", (low, high), "count")


def choice(kind: str, choices: tuple[str, ...]) -> Reader:
    return Reader("choice", (kind, choices))


@dataclass(frozen=True)
class Setting:
    """The declaration of one setting, apart from its type and default.

    Attributes:
        placeholder, help: For `--help` and tooltips. An empty placeholder marks a switch.
        reader: Parses and checks a value as the user typed it.
        on: The routes on which the setting has an effect.
        in_sweeps: True if only sweeps use the setting, and False if only single runs do.
        needs: The further conditions, all of which must hold for the setting to have an effect.
        shared: Whether transmitter and receiver must agree on the setting.
        decides_counts: Whether the setting affects the error counts. If not, a stored sweep can resume with
            a different value.
        caption: The axis label in a figure. Only a setting with a caption can be varied.
    """

    placeholder: str
    help: str
    reader: Reader | None = None
    _: KW_ONLY
    on: Route = EVERY_ROUTE
    in_sweeps: bool | None = None
    needs: Sequence[Need] = field(default=(), hash=False)
    shared: bool = False
    decides_counts: bool = True
    caption: str | None = None

    @property
    def unit(self) -> str | None:
        """The kind of quantity, or None if the setting is not a number."""
        return self.reader.unit if self.reader else None

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return self.reader.__get_pydantic_core_schema__(source, handler) if self.reader else handler(source)
