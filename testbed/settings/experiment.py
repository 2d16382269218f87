"""The settings model behind flags, experiment files, the window's controls and recordings."""

import json
import math
import os
import textwrap
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PrivateAttr, ValidationError, model_validator

from drivers.errors import InputError, unknown_choice
from drivers.files.channels.stored import ChannelArray
from drivers.radio import Origin, Radio, RadioSettings, device_address
from testbed.detection.constellations import file_of_points
from testbed.detection.registry import built_in_name, label_of, takes_prior
from testbed.modem.estimators import ESTIMATORS
from testbed.modem.frame import FrameFormat
from testbed.modem.schemes import make_scheme
from testbed.settings import readers
from testbed.settings.axes import LEVELS, Axes, overridden, take_axes
from testbed.settings.declarations import OTHER_SPELLINGS, SETTINGS, Settings
from testbed.settings.declarations.link import WAVEFORMS
from testbed.settings.declarations.radio import DEFAULT_EBN0_DB


@dataclass(frozen=True)
class _Inputs:
    """Experiments with equal settings are equal, whichever files they came from."""

    paths: tuple[Path, ...] = field(default=(), compare=False)


class Experiment(BaseModel, Settings):
    """All settings of a link or a sweep. An Experiment is immutable.

    Each setting has the name of its command-line flag, and accepts the same text, such as "2.45 GHz".
    None stands for a default that depends on the radio or the command. A bad value raises InputError.

    >>> experiment = Experiment(modulation="16-QAM", frequency="2.45 GHz", ebn0="0:10:5")
    >>> experiment.modulation, experiment.frequency, experiment.ebn0
    ('16qam', 2450000000.0, (0.0, 5.0, 10.0))
    >>> experiment.replace(ebn0=12).ebn0
    12.0

    Args:
    """

    model_config = ConfigDict(frozen=True, extra="forbid", ser_json_inf_nan="strings")

    #: {label: the user's object or a detector's name}, for each label in `detectors` that is not itself a
    #: detector's name.
    _supplied: dict[str, Any] = PrivateAttr(default_factory=dict)
    _estimator_function: Any = PrivateAttr(default=None)
    _axes: Axes = PrivateAttr(default_factory=dict)
    _channel_array: ChannelArray | None = PrivateAttr(default=None)
    _inputs: _Inputs = PrivateAttr(default=_Inputs())

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Checks that involve several settings. Each message starts with the name of the setting at fault."""
        uris = [*(self.radio or ["sim"]), *filter(None, [self.tx_radio])]
        if Origin.DEVICE in map(Origin.at, uris) and len(uris) > 1:
            raise InputError(
                "radio: A radio of your own cannot be combined with others. Leave out `tx_radio` and other "
                "radios, or run each as a station."
            )
        if "sim" in uris and set(uris) != {"sim"}:
            raise InputError(
                "radio: A simulated radio cannot hear a real one. Give only sim, or only boards."
            )
        if not self.simulated and len(set(self.uris)) < len(self.uris):
            raise InputError("radio: The same board is given twice. Name each board once.")

        if self.tx_gain not in (None, "auto"):
            highest = max(self.tx_gain) if isinstance(self.tx_gain, tuple) else float(self.tx_gain)
            try:
                RadioSettings(tx_gain_db=highest, tx_ceiling_db=self.tx_ceiling)
            except InputError as error:
                raise InputError(f"tx_gain: {error}") from None
        if self.ebn0 is not None and self.snr is not None:
            raise InputError("snr: `snr` and `ebn0` both set the noise level. Give one of them.")

        if self.virtual_rx and self.fading != "rayleigh":
            raise InputError("virtual_rx: Virtual receivers need injected fading. Add `fading='rayleigh'`.")
        if self.virtual_rx == 1 and self.scheme == "multiplexing":
            raise InputError(
                "virtual_rx: Two streams need two receivers. Use 2 or more, or another `scheme`."
            )
        if self.fft_size & (self.fft_size - 1):
            nearest = 2 ** round(math.log2(self.fft_size))
            raise InputError(f"fft_size: {self.fft_size} is not a power of two. The nearest is {nearest}.")
        if (self.cyclic_prefix or 0) > self.fft_size // 2:
            raise InputError(
                f"cyclic_prefix: {self.cyclic_prefix} is more than half the FFT size. Use "
                f"{self.fft_size // 2} or less."
            )
        return self

    def __init__(self, /, **settings: Any) -> None:
        settings = {OTHER_SPELLINGS.get(name, name): value for name, value in settings.items()}
        try:
            axes, written = take_axes(settings)
        except InputError as error:
            raise _BadSettings({"vary": str(error)}) from None
        if axes:
            settings["vary"] = {name: tuple(values) for name, values in axes.items()}
        if settings.get("virtual_rx"):
            settings.setdefault("fading", "rayleigh")
        named = {}
        with suppress(InputError):  # validation reports the error below, with any others
            if "detectors" in settings:
                named = readers.named_detectors(settings["detectors"])
                settings["detectors"] = readers.Labels(named)
        with suppress(InputError):
            if readers.is_array(settings.get("channel")):
                settings["channel"] = ChannelArray.of(settings["channel"])
        problems = readers.out_of_range(settings)
        try:
            super().__init__(**settings)
        except ValidationError as error:
            problems = _problems(error) | problems
        if problems:
            raise _BadSettings(problems)
        self._axes = axes
        modulations = [settings.get("modulation"), *written.get("modulation", ())]
        self._inputs = _Inputs(tuple(filter(None, map(file_of_points, modulations))))
        if self.snr is not None:  # all other code reads `ebn0`, which does not count as given by the user
            levels = np.subtract(self.snr, self.snr_over_ebn0_db).tolist()
            self.__dict__["ebn0"] = tuple(levels) if isinstance(levels, list) else levels
            self.model_fields_set.discard("ebn0")
        if isinstance(settings.get("channel"), ChannelArray):
            self._channel_array = settings["channel"]
        if callable(settings.get("estimator")):
            self._estimator_function = settings["estimator"]
        self._supplied = {
            name: given for name, given in named.items() if not (isinstance(given, str) and given == name)
        }

    @classmethod
    def read(cls, values: Mapping[str, Any], label: Callable[[str], str] = str) -> Self:
        """Like the constructor, from a mapping. An error names each bad key as `label(key)`."""
        try:
            return cls(**{str(key): value for key, value in values.items()})
        except _BadSettings as error:
            raise InputError(_lines(error.problems, label)) from None

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some settings changed."""
        return self.read(overridden(self.given(), changes)).reading(*self.inputs)

    def reading(self, *files: str | os.PathLike[str]) -> Self:
        """A copy with these files among its `inputs`."""
        copy = self.model_copy()
        copy._inputs = _Inputs(tuple(dict.fromkeys([*self.inputs, *map(Path, files)])))
        return copy

    @property
    def inputs(self) -> tuple[Path, ...]:
        """Files that no setting names and no output may replace, such as the experiment's own file."""
        return self._inputs.paths

    def given(self) -> dict[str, Any]:
        """The settings that were given, including the user's own objects. `read` accepts the result."""
        given = self.model_dump(exclude_unset=True)
        if self._supplied:
            given["detectors"] = self.named_detectors
        if self._estimator_function is not None:
            given["estimator"] = self._estimator_function
        if self._axes:
            given["vary"] = {name: list(values.values()) for name, values in self._axes.items()}
        if self._channel_array:
            given["channel"] = self._channel_array
        return given

    @property
    def given_estimator(self) -> Any:
        """The function that was given as `estimator`, or else the name."""
        return self.estimator if self._estimator_function is None else self._estimator_function

    @property
    def baseline_is_a_curve(self) -> bool:
        """Whether `baseline` is KEY=VALUE. A detector's label may have that form too, and comes first."""
        return "=" in (self.baseline or "") and not label_of(self.baseline or "", self.detectors)

    @property
    def has_own_receiver(self) -> bool:
        """Whether a detector or the estimator is a user's own."""
        built_in = all(map(built_in_name, self.named_detectors.values()))
        return not (built_in and self.given_estimator in ESTIMATORS)

    @property
    def can_iterate(self) -> bool:
        """Whether a detector takes a prior. This imports any plug-in."""
        return any(map(takes_prior, self.named_detectors.values()))

    @property
    def axes(self) -> Axes:
        """The settings in `vary` and their values, including the user's own objects."""
        return self._axes

    @property
    def snr_over_ebn0_db(self) -> float:
        """SNR minus Eb/N0 in dB: 10 log10 of the information bits per symbol vector."""
        return 10 * math.log10(
            self.frame_format.bits_per_energy * make_scheme(self.scheme, self.n_tx).antennas
        )

    @property
    def channel_array(self) -> ChannelArray | None:
        """The array that was given as `channel`. That setting holds only the array's shape and digest."""
        return self._channel_array

    @property
    def named_detectors(self) -> dict[str, Any]:
        """For each name in `detectors`, the detector's own name or the user's object."""
        return {name: self._supplied.get(name, name) for name in self.detectors}

    def to_dict(self) -> dict[str, Any]:
        """Every setting that has a value, as JSON-compatible types. `read` accepts the result."""
        return json.loads(
            self.model_dump_json(exclude_none=True, exclude=None if self.snr is None else {"ebn0"})
        )

    @property
    def uris(self) -> tuple[str, ...]:
        """The addresses of the receiving boards."""
        return self.radio or ("sim",)

    @property
    def origin(self) -> Origin:
        """The kind of the radio: "simulation", "board", or "device" for a user's own."""
        return Origin.at(self.uris[0])

    @property
    def simulated(self) -> bool:
        """Whether the radio is the simulated radio."""
        return self.origin is Origin.SIMULATION

    @property
    def carrier_hz(self) -> float:
        """The `frequency`, or the middle of the `band` while the frequency is still auto."""
        return sum(self.band) / 2 if self.frequency == "auto" else self.frequency

    @property
    def frame_format(self) -> FrameFormat:
        """The settings on which transmitter and receiver must agree."""
        prefix = self.cyclic_prefix or self.fft_size // 4
        faded = self.fading == "rayleigh"
        one_receiver = faded and self.n_rx == 1 and self.scheme != "multiplexing"
        rows = self.virtual_rx or (1 if one_receiver else None)
        importance_ebn0_db = self.ebn0 if isinstance(self.ebn0, float) else DEFAULT_EBN0_DB
        return FrameFormat(
            modulation=self.modulation,
            payload=self.payload,
            faded=faded,
            seed=self.seed,
            waveform=WAVEFORMS[0] if self.waveform == "auto" else self.waveform,
            fft_size=self.fft_size,
            cyclic_prefix=prefix,
            code=self.code,
            scheme_name=self.scheme,
            rows=rows or 2,
            paths=1 if rows == 1 or (rows and self.n_rx == 1) else 2,
            importance_db=importance_ebn0_db if faded and self.sampling == "importance" else None,
        )


Experiment.__doc__ = f"{(Experiment.__doc__ or '').rstrip()}\n" + "".join(
    textwrap.fill(f"{name}: {setting.help}", 110, initial_indent=8 * " ", subsequent_indent=12 * " ") + "\n"
    for name, setting in SETTINGS.items()
)


class _BadSettings(InputError):
    """`problems` maps the name of each invalid setting to its error message."""

    def __init__(self, problems: dict[str, str]) -> None:
        super().__init__(problems)
        self.problems = problems

    def __str__(self) -> str:
        return _lines(self.problems, str)


def _problems(error: ValidationError) -> dict[str, str]:
    problems = {}
    for problem in error.errors():
        text = problem["msg"].removeprefix("Value error, ")
        if problem["loc"]:
            key = str(problem["loc"][0])
        else:  # raised by `Experiment._consistent`
            key, text = text.split(": ", 1)
        if problem["type"] == "extra_forbidden":
            text = unknown_choice("setting", key, Experiment.model_fields)
        problems[key] = text
    return problems


def _lines(problems: Mapping[str, str], label: Callable[[str], str]) -> str:
    return "\n".join(f"{label(key)}: {text}" for key, text in problems.items())


def experiment_of(
    experiment: Experiment | None, settings: Mapping[str, Any], device: Radio | None = None
) -> Experiment:
    """The experiment for a public call of the form `f(experiment, device=device, **settings)`."""
    if not isinstance(experiment, Experiment | None):
        raise InputError(
            f"Expected an Experiment, but got {experiment!r}. For a file, pass load_experiment(path)."
        )
    experiment = experiment or Experiment()
    if device is not None:
        settings = {**settings, "radio": device_address(type(device).__name__), "tx_radio": None}
    return experiment.replace(**settings)


def require_both_ends(experiment: Experiment, task: str, instead: str) -> None:
    if experiment.role != "both":
        raise InputError(f"{task} needs both ends on one computer, so leave `role` out. {instead}")


def require_chosen(experiment: Experiment, reason: str, name: str) -> None:
    if getattr(experiment, name) == "auto":
        raise InputError(f"{reason}, so `{name}` cannot be auto here. Give the one that the link uses.")


def require_one_value(experiment: Experiment, task: str) -> None:
    """Raise InputError if a setting has several values, which only a sweep accepts."""
    ranges = [name for name in reversed(LEVELS) if isinstance(getattr(experiment, name), tuple)]
    several = [*experiment.axes, *ranges]
    if several:
        raise InputError(f"{task} takes one `{several[0]}`. For several, use `run_sweep`.")
