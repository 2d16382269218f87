"""The types with which settings are declared, and what a setting may need of the others to have an effect.

A setting whose need is not met returns to its default. So a need must hold wherever any code reads the
setting, and wherever a combination is refused with an error.
"""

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
_EVERY_ROUTE = ~Route(0)
_ECHOING = ("multipath", "tdl-a", "tdl-b", "tdl-c", "tdl-d", "tdl-e")
CHANNELS = ("cable", "splitter", "rayleigh", "rician", *_ECHOING)
FRAME_SUFFIXES = (".npz", ".mat")


class Run(NamedTuple):
    """A link, a replay, or one point of a sweep. `settings` is its `Experiment`."""

    settings: Any
    route: Route
    sweep: bool


class Need(NamedTuple):
    """A condition for a setting to have an effect on the routes `on`. `words` completes "It needs ..."."""

    words: str
    holds: Callable[[Run], bool]
    on: Route = _EVERY_ROUTE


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
    on: Route = _EVERY_ROUTE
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


def _channel(run: Run) -> str:
    """Injected fading goes over a cable. At symbol level, it is the Rayleigh channel."""
    channel, faded = run.settings.channel, run.settings.fading == "rayleigh"
    if faded and channel in (None, "cable"):
        return "rayleigh" if run.route is Route.SYMBOLS else "cable"
    return channel or "rayleigh"


def _saves_frames(run: Run) -> bool:
    is_replay = bool(run.route & (Route.RECORDING | Route.CAPTURE)) and not run.sweep
    return is_replay and (run.settings.out or "").lower().endswith(FRAME_SUFFIXES)


def _keeps_frames(run: Run) -> bool:
    """A recording passes the receiver's settings on to its replays and their saved frames."""
    records = bool(run.route & LINKS and run.settings.record) and not run.sweep
    return records or _saves_frames(run)


def _sizes_own_snapshots(run: Run) -> bool:
    """On a user's radio, `channel` says whether each capture may have a channel of its own."""
    settings = run.settings
    cabled, usually_cabled = settings.channel in ("cable", "splitter"), settings.fading == "rayleigh"
    return settings.origin == "device" and not settings.snapshot_frames and cabled != usually_cabled


def channel_among(*names: str) -> Need:
    words = " or ".join(f"`channel={name!r}`" for name in names if not name.startswith("tdl"))
    words += " or a TDL profile" * ("tdl-a" in names)
    return Need(words, lambda run: _channel(run) in names)


def given(name: str, on: Route = _EVERY_ROUTE) -> Need:
    return Need(f"`{name}`", lambda run: bool(getattr(run.settings, name)), on)


def left_out(name: str, on: Route = _EVERY_ROUTE) -> Need:
    return Need(f"`{name}` to be left out", lambda run: not getattr(run.settings, name), on)


RECEIVER = Need("a station that receives", lambda run: run.settings.role != "transmit", LINKS)
TRANSMITTER = Need("a station that transmits", lambda run: run.settings.role != "receive", LINKS)
OFDM = Need("`waveform='ofdm'`", lambda run: run.settings.waveform in ("ofdm", "auto"))
FADING_CHANNEL = channel_among("rayleigh", "rician", *_ECHOING)
ECHOES = channel_among(*_ECHOING)
CHANGING_ESTIMATE = Need(
    "a channel that fades, or `pilots`",
    lambda run: _channel(run) not in ("cable", "splitter") or bool(run.settings.pilots),
)
SEVERAL_ANTENNAS = Need(
    "two antennas at one end",
    lambda run: run.settings.n_tx > 1 or (run.settings.virtual_rx or run.settings.n_rx) != 1,
    Route.SYMBOLS,
)
CHANNEL_FILE = Need(
    "a file as `channel`", lambda run: _channel(run) not in CHANNELS, Route.SIMULATION | Route.SYMBOLS
)
SIMULATED_CHANNEL = Need("the simulated radio", _sizes_own_snapshots, Route.BOARD)
OWN_CODE = Need(
    "a detector or an estimator of your own, or frames that are saved",
    lambda run: run.settings.has_own_receiver or _keeps_frames(run),
)
PRIORS = Need(
    "a detector that takes a prior, such as mld, type2 or mmse-pic", lambda run: run.settings.can_iterate
)
PILOT_ESTIMATE = Need(
    "an `estimator` other than data-aided",
    lambda run: run.settings.estimator != "data-aided" or _keeps_frames(run),
)
INJECTED_FADING = Need("`fading='rayleigh'`", lambda run: run.settings.fading == "rayleigh", Route.CAPTURE)
IMPORTANCE = Need("`sampling='importance'`", lambda run: run.settings.frame_format.importance_db is not None)
ADJUSTABLE_GAIN = Need(
    "`tx_gain='auto'`",
    lambda run: not isinstance(run.settings.tx_gain, float) or IMPORTANCE.holds(run),
    Route.BOARD,
)
ADDED_NOISE = Need(
    "a sweep, or a waveform with `sampling='importance'`",
    lambda run: run.sweep or IMPORTANCE.holds(run),
    Route.CAPTURE,
)
FREE_LEVEL = Need(
    "`ebn0` and `snr` to be left out, or a value in dB",
    lambda run: run.settings.tx_gain != "auto" or run.settings.ebn0 is None,
    Route.SIMULATION,
)
#: A sweep on a board keeps its signal within the band.
SEARCH = Need(
    "`frequency='auto'`",
    lambda run: run.settings.frequency == "auto" or (run.sweep and run.route is Route.BOARD),
)
CURVES = Need(
    "a detector's name, or a sweep that varies the KEY of KEY=VALUE",
    lambda run: run.sweep or not run.settings.baseline_is_a_curve,
)
PARALLEL_WORK = Need("a sweep or a replay", lambda run: run.sweep, LINKS)
RESULT_FILE = Need(
    "a sweep, or a replay and a name that ends in .npz or .mat. A link saves its samples with `record`",
    lambda run: run.sweep or _saves_frames(run),
)
