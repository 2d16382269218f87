"""Experiment files, which are TOML with the flags as keys, and the other files that an experiment reads."""

import logging
import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from drivers.errors import InputError
from drivers.files.recording.sigmf_files import files_behind
from drivers.files.recording.writer import COLLECTION, META
from drivers.files.storage import read_text, refuse_existing, write_atomically
from testbed.detection.registry import built_in_name
from testbed.plugins import address
from testbed.settings.axes import overridden
from testbed.settings.experiment import Experiment
from testbed.settings.interferers import describe, with_files
from testbed.settings.readers import files_of_capture, relocated

FORMAT_VERSION = 1
#: Undoes the typographic quotes, spaces and minus signs of word processors and web pages.
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u202f\u2212\u2013", '"""\'\'  --', "\u200b")
_INPUT_FILES = ("channel", "calibration", "subcarriers")
_HEADING = "A mimo-testbed experiment. 'mimo-testbed run --help' describes the keys."


def load_experiment(path: str | os.PathLike[str], **overrides: Any) -> Experiment:
    """The experiment in a TOML file.

    Args:
        path: The file. Its keys are the settings of `Experiment`.
        **overrides: Settings that replace the file's.

    >>> _ = Path("lab.toml").write_text('modulation = "QPSK"')
    >>> load_experiment("lab.toml", ebn0=12).modulation
    'qpsk'
    """
    return read_experiment(Path(path), overrides, str)


def read_experiment(path: Path, overrides: Mapping[str, Any], label: Callable[[str], str]) -> Experiment:
    """`label` names an override in an error. A setting from the file is named as it is spelled there."""
    values: dict[str, Any] = {}
    spelled: dict[str, str] = {}
    for key, value in _parse(path).items():
        name = re.sub(r"[\s-]+", "_", key.strip().lower().lstrip("-"))
        if isinstance(value, dict) and name not in ("vary", "detectors"):
            raise InputError(
                f"{path}: [{key}] is a table, but settings belong at the top level. Remove that heading."
            )
        if name in values:
            raise InputError(f"{path}: {spelled[name]} and {key} are the same setting. Keep one.")
        if name == "interferer":
            value = with_files(value, lambda file: _beside(path, file))
        if name == "recording":
            value = relocated(value, lambda file: _recording_beside(path, file))
        if name in _INPUT_FILES:
            value = _beside(path, value)
        values[name], spelled[name] = value, key
    version = values.pop("format_version", FORMAT_VERSION)
    if str(version) != str(FORMAT_VERSION):
        raise InputError(f"{path} has format version {version}. Update mimo-testbed to read it.")
    if not values:
        logging.getLogger(__name__).warning("%s holds no settings, so the defaults apply.", path)
    return Experiment.read(
        overridden(values, overrides),
        lambda name: label(name) if name in overrides else f"{path}: {spelled.get(name, name)}",
    ).reading(path)


def _parse(path: Path) -> dict[str, Any]:
    # Far more than any experiment file needs. A larger file was named by mistake.
    text = read_text(path, 2**20)
    for attempt in (text, text.translate(_TYPOGRAPHY)):
        try:
            return tomllib.loads(attempt)
        except (ValueError, RecursionError) as error:
            problem = str(error)
    number = re.search(r"line (\d+)", problem)
    line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()[:80]
    if "\\" in line:
        advice = "Write a Windows path in single quotes."
    elif "overwrite a value" in problem:
        advice = "That key is given twice. Keep one."
    else:
        advice = 'Use a decimal point in numbers, and quotes around text or units: frequency = "2.45 GHz".'
    raise InputError(f"{path} is not valid TOML: {problem}: {line!r}. {advice}")


def _beside(path: Path, value: Any) -> Any:
    """An input file is looked for beside the experiment file first, and then in the current folder."""
    if isinstance(value, str) and "." in value and os.path.isfile(path.parent / value.strip()):  # noqa: PTH113 (never raises)
        return str(path.parent / value.strip())
    return value


def _recording_beside(path: Path, name: str) -> str:
    """Like `_beside`, for a recording, whose name may lack its suffix."""
    beside = path.parent / name.strip()
    found = any(os.path.isfile(f"{beside}{suffix}") for suffix in ("", META, COLLECTION))  # noqa: PTH113
    return str(beside) if found else name


def save_experiment(experiment: Experiment, path: Path, notes: Sequence[str] = (_HEADING,)) -> None:
    """Writes the settings that were given, and leaves the rest to their defaults. `notes` become comments."""
    values: dict[str, Any] = {"format-version": FORMAT_VERSION}
    settings = experiment.to_dict() | {"estimator": experiment.given_estimator}
    if "estimator" in experiment.axes:
        settings["vary"]["estimator"] = list(experiment.axes["estimator"].values())
    for name, value in settings.items():
        if name in experiment.model_fields_set:
            values[name.replace("_", "-")] = _as_saved(name, value, path)
    meanings = {
        label: own if isinstance(own, str) else built_in_name(own) or address(own)
        for label, own in experiment.named_detectors.items()
    }
    if any(label != meaning for label, meaning in meanings.items()):
        values["detectors"] = meanings
    control = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")  # characters that a TOML comment cannot hold
    comments = "".join(f"# {control.sub(' ', note)}\n" for note in notes)
    write_atomically(path, comments + tomli_w.dumps(values))


def _as_saved(name: str, value: Any, path: Path) -> Any:
    """A setting's value in the file `path`. Input files get absolute paths, which work from any folder."""
    if callable(value):
        return address(value)
    if name == "interferer":
        located = with_files(value, lambda file: str(Path(file).resolve()))
        return located[0] if isinstance(value, str) else located
    if name == "recording":
        return relocated(value, lambda file: _recording_beside(Path.cwd() / path.name, file))
    if name == "vary":  # TOML has no None
        return {
            key: ["none" if item is None else _as_saved(key, item, path) for item in items]
            for key, items in value.items()
        }
    if name in _INPUT_FILES and "." in value:
        return str(Path(value).resolve())
    return value


def named_files(experiment: Experiment) -> list[Path]:
    """The files whose content a setting stands for. Recordings are not among them."""
    names = [experiment.channel, experiment.calibration, experiment.subcarriers]
    names += [describe(text).kind for text in experiment.interferer or ()]
    return [path for path in map(Path, filter(None, names)) if path.suffix and path.is_file()]


def files_read(experiment: Experiment) -> list[Path]:
    """Every file that a sweep may read, which no output may replace."""
    recordings = [file for name in experiment.recording or () for file in files_of_capture(name)]
    return _inputs(experiment.reading(*recordings))


def check_outputs(paths: list[Path], experiment: Experiment) -> None:
    """Raise InputError if an output is an input, or exists without `overwrite`. Not for sweeps."""
    refuse_existing(paths, experiment.overwrite, _inputs(experiment))


def _inputs(experiment: Experiment) -> list[Path]:
    # An interferer's recording may be named without a suffix, and the built-in kinds are bare words.
    kinds = [describe(text).kind for text in experiment.interferer or ()]
    interferers = [Path(kind) for kind in kinds if not kind.isalpha()]
    named = [*named_files(experiment), *interferers, *experiment.inputs]
    return [file for path in named for file in files_behind(path)]
