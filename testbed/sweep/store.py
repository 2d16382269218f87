"""A sweep's folder: its fingerprint, lock and files, and reading what any release stored there.

sweep.json is both the result and the checkpoint; the other files are made from it. Reading converts it to the
current fields, and marks results that are known to be wrong.
"""

import hashlib
import json
import logging
import math
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import TypeAdapter, ValidationError

from drivers.errors import InputError
from drivers.files.storage import is_same_file, make_folder, read_json, refuse_existing
from testbed.bench.channel_file import sweep_file_report
from testbed.detection.constellations import make_constellation
from testbed.detection.registry import users_own
from testbed.modem.estimators import users_estimator
from testbed.results.sweep import FORMAT, FORMAT_VERSION, SweepResult
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.declarations import SETTINGS
from testbed.settings.experiment import Experiment
from testbed.settings.experiment_file import files_read, named_files, save_experiment
from testbed.sweep.grid import Cell
from testbed.sweep.own_code import code_digest

log = logging.getLogger(__name__)
CHANNEL_FILE = "channels.npy"
#: The second name serves if the first is taken.
SETTINGS_FILES = "experiment.toml", "sweep-experiment.toml"
_INCIDENTAL = {name for name, setting in SETTINGS.items() if not setting.decides_counts}
_HEADING = "The settings of the sweep in this folder."
_LIBRARIES = ("mimo-testbed", "numpy", "scipy", "numba", "llvmlite")


def fingerprint(cells: Sequence[Cell], source: str) -> str:
    """A digest of everything that affects the counts: each point's settings, their files, and users' code.

    No order enters it. `source` identifies the recordings' content or the user's radio.
    """
    detectors = {
        name: given if (own := users_own(given)) is None else code_digest(own)
        for name, given in cells[0].experiment.named_detectors.items()
    }
    contents = {}
    for variant, experiment in _variants(cells).items():
        estimator = users_estimator(experiment.given_estimator)
        contents[variant] = (
            _files_content(experiment).hex(),
            None if estimator is None else code_digest(estimator),
        )
    points = [
        json.dumps(
            [cell.varied, _decisive(cell.experiment, "detectors", "recording"), contents[_variant(cell)]],
            sort_keys=True,
        )
        for cell in cells
    ]
    return _digest(json.dumps([sorted(points), detectors, source], sort_keys=True).encode())


def earlier_fingerprint(experiment: Experiment, source: str = "", cells: Sequence[Cell] = ()) -> str | None:
    """The fingerprint of releases up to 1.2. None with users' own code, which they hashed otherwise."""
    variants = list(_variants(cells).values()) if experiment.vary and cells else [experiment]
    given = experiment.named_detectors
    own_code = [*map(users_own, given.values()), *(users_estimator(own.given_estimator) for own in variants)]
    if any(code is not None for code in own_code):
        return None
    settings = _decisive(experiment, *(["normalise"] if experiment.normalise == "recording" else []))
    text = (
        json.dumps(settings, sort_keys=True)
        + "".join(own for name, own in given.items() if own != name)
        + source
    )
    return _digest(text.encode() + b"".join(map(_files_content, variants)))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _decisive(experiment: Experiment, *without: str) -> dict[str, Any]:
    """Settings at their default are left out, so that a new setting does not change a digest."""
    return json.loads(experiment.model_dump_json(exclude={*_INCIDENTAL, *without}, exclude_defaults=True))


def _variant(cell: Cell) -> tuple[object, ...]:
    return repr(cell.experiment.given_estimator), cell.experiment.channel, cell.experiment.interferer


def _variants(cells: Sequence[Cell]) -> dict[tuple[object, ...], Experiment]:
    """One point for each combination of estimator and files, so that each is read once."""
    return {_variant(cell): cell.experiment for cell in cells}


def _files_content(experiment: Experiment) -> bytes:
    content = sweep_file_report(experiment).beyond_content.encode()
    for path in named_files(experiment):
        with path.open("rb") as file:
            content += hashlib.file_digest(file, "sha256").digest()
    return content


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when the process ends, even if it is killed."""
    make_folder(folder)
    lock = FileLock(folder / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another `out`."
        ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows cannot remove an open file, and the library removes it there
            Path(lock.lock_file).unlink()
        lock.release()


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """The results that a sweep stored.

    Sweeps that an earlier release counted wrongly get the finding `wrong-counts`. These are the sweeps of 1.0
    and 1.1 that the changelog names, and sweeps of 1.2 that varied a setting with the value `auto`, or
    `pilots` with `none` on a recording.

    Args:
        path: Its folder, or the sweep.json in it.

    >>> from testbed import run_sweep
    >>> run_sweep(ebn0=5, vectors=100, detectors="zf", out="curves") == load_sweep("curves")
    True
    """
    result = _read(Path(path))
    if wrong := _wrong_counts(result):
        log.warning("%s: %s", path, wrong)
    return result


def _wrong_counts(result: SweepResult) -> str | None:
    return next(
        (finding.message for finding in result.findings if finding.code == FindingCode.WRONG_COUNTS), None
    )


def _read(path: Path) -> SweepResult:
    file = path / "sweep.json" if path.is_dir() else path
    stored = None if file.suffix.lower() in (".csv", ".png", ".pdf") else read_json(file, 2**27)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{file} is not the result of a sweep. Name the sweep's folder, or its sweep.json.")
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {stored.get('format_version')}. Update mimo-testbed to read it."
        )
    try:
        _migrate(stored)
        return TypeAdapter(SweepResult).validate_python(stored)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"The points in {file} are damaged. Restore it from a copy.") from None
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{file} is damaged at {place}. Restore it from a copy.") from None


def earlier_result(
    folder: Path, experiment: Experiment, cells: Sequence[Cell], digest: str, earlier: tuple[Experiment, str]
) -> SweepResult | None:
    """The stored sweep to resume, if any. Without `overwrite`, other existing results raise InputError.

    `earlier` has the experiment and the source for `earlier_fingerprint`.
    """
    derived = derived_files(folder, experiment.to_dict())
    inputs = [*experiment.inputs, *(file for own in _variants(cells).values() for file in files_read(own))]
    if experiment.overwrite or not (folder / "sweep.json").exists():
        refuse_existing(derived, experiment.overwrite, inputs)
        with suppress(InputError):
            outdated = set(derived_files(folder, _read(folder).settings)) - set(derived)
            for path in outdated:
                if not any(is_same_file(path, file) for file in inputs):
                    path.unlink(missing_ok=True)
        return None
    advice = "Choose another `out`, or pass `overwrite=True` to start again."
    try:
        stored = _read(folder)
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    if wrong := _wrong_counts(stored):
        raise InputError(f"The sweep in {folder} cannot be resumed. {wrong} {advice}")
    if stored.fingerprint == digest:
        return stored
    # From this version on, fingerprints are those of `fingerprint`.
    is_earlier = stored.counting_version < 3
    then = (
        Experiment().to_dict() | {"normalise": "recording" if stored.recordings else None} | stored.settings
    )
    now = (earlier[0] if is_earlier else experiment).to_dict()
    changed = sorted(
        name for name in {*now, *then} - _INCIDENTAL - {*stored.choices} if now.get(name) != then.get(name)
    )
    if is_earlier and not changed:
        expected = earlier_fingerprint(*earlier, cells)
        if expected is None or experiment.origin == "device":
            log.warning(
                "%s is from an earlier release, so changes to your own code cannot be detected.", folder
            )
        if stored.recordings and not stored.complete:
            log.warning("%s is from a release that scaled recordings otherwise. %s", folder, advice)
        if expected in (None, stored.fingerprint):
            return stored
    unseen = (
        "a detector of your own, your estimator, your radio or a file has changed, or is read differently"
    )
    what = ", ".join(changed) or unseen
    raise InputError(f"{folder} holds a sweep with other settings ({what}). {advice}")


def save_settings(folder: Path, experiment: Experiment, read: Sequence[Path]) -> None:
    """Write the experiment file that runs the sweep again. One that was `read`, or is the user's, is kept."""
    usual, other = (folder / name for name in SETTINGS_FILES)
    free = [
        path
        for path in (usual, other)
        if not any(is_same_file(path, file) for file in read)
        and (not path.exists() or _HEADING.encode() in path.read_bytes())
    ]
    if not free:
        log.warning("No file in %s was free for the sweep's settings. They are in its sweep.json.", folder)
        return
    path = free[0]
    if path == other:
        log.warning("%s is kept as it is. The settings of this sweep are in %s.", usual, other.name)
    elif other in free:
        other.unlink(missing_ok=True)
    notes = [
        f"{_HEADING} 'mimo-testbed sweep {path.name}' runs it again.",
        "If the folder has two such files, its results come from the later one.",
        f"Date: {datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC",
        f"Command: {shlex.join([Path(sys.argv[0]).name, *sys.argv[1:]])}",
        f"Working directory, where your own code was found: {Path.cwd()}",
        f"Python {sys.version.split()[0]}, " + ", ".join(f"{name} {version(name)}" for name in _LIBRARIES),
    ]
    given = experiment.given() | {"seed": experiment.seed}
    where = ("out", "overwrite", "workers", "scheduler")
    save_experiment(Experiment.read({key: given[key] for key in given if key not in where}), path, notes)


def figures_of(settings: dict[str, Any]) -> dict[str, str]:
    """{file stem: y quantity} of a sweep's figures, other than the figure of the uncoded BER."""
    if "code" in settings or any(settings.get("vary", {}).get("code", ())):
        return {"rate": "llr-rate", "coded": "ber", "coded-blocks": "bler"}
    return {"rate": "llr-rate"} if settings.get("llr_rate") else {}


def derived_files(folder: Path, settings: dict[str, Any]) -> list[Path]:
    """The files that a sweep with these settings makes from its sweep.json."""
    figures = ["sweep", "sweep-column", *figures_of(settings)]
    tables = [folder / "sweep.csv", folder / "summary.csv"]
    if "recording" in settings:
        figures += ["room-condition", "room-capacity", "room-correlation"]
        tables += [folder / CHANNEL_FILE]
    return [*tables, *(folder / f"{name}.{kind}" for name in figures for kind in ("png", "pdf"))]


def _migrate(stored: dict[str, Any]) -> None:
    """Convert in place, so that the keys of `stored` are the arguments of `SweepResult`."""
    for derived in ("findings", "warnings"):
        stored.pop(derived, None)
    for point in (*stored["points"], *stored["reference"]):
        point["findings"] = _findings(point)
        for rate in point["detectors"].values():
            coded = rate.get("coded") or {}
            for versus in filter(None, [rate.get("versus"), coded.get("versus"), coded.get("blocks_versus")]):
                low, high = versus["ratio_ci"]
                versus["ratio_ci"] = low, math.inf if high is None else high
                del versus["verdict"]
    if stored["points"] and "varied" not in stored["points"][0]:
        _add_axes(stored)
    if "counting_version" not in stored:
        stored["counting_version"] = 1
        _mark(stored, _fault_of_version_1(stored["settings"], bool(stored["reference"])))
    if stored["counting_version"] == 2:
        _mark(stored, _fault_of_version_2(stored["settings"]))


def _mark(stored: dict[str, Any], fault: str | None) -> None:
    if fault:
        message = f"This sweep is from release {stored['version']}, {fault}. Run it again."
        for point in stored["points"]:
            point["findings"].append(Finding(FindingCode.WRONG_COUNTS, message))


def _add_axes(stored: dict[str, Any]) -> None:
    """Releases 1.0 and 1.1 stepped the Eb/N0, or through a radio the TX gain."""
    settings = stored["settings"]
    gain, simulated = settings.get("tx_gain"), settings.get("radio", ["sim"])[0] == "sim"
    level = "tx_gain" if isinstance(gain, list) or (isinstance(gain, float) and not simulated) else "ebn0"
    link = Experiment.read({key: settings[key] for key in ("modulation", "code", "n_tx") if key in settings})
    for point in (*stored["points"], *stored["reference"]):
        ebn0_db, asked_db = point["ebn0_db"], point.get("asked_db")
        point["snr_db"] = None if ebn0_db is None else ebn0_db + link.snr_over_ebn0_db
        point["n_rx"] = stored["n_rx"]
        if not isinstance(settings.get(level), float):
            point["varied"] = {level: ebn0_db if asked_db is None else asked_db}


def _findings(point: dict[str, Any]) -> list[Finding]:
    """Release 1.0 stored messages alone, and they get their codes here."""
    messages = point.pop("warnings", ())
    if "findings" in point:
        return [Finding.from_dict(finding) for finding in point["findings"]]
    starts = {"The bench is not two equal": FindingCode.UNEVEN_BENCH, "No frame found": FindingCode.NO_FRAME}
    return [
        Finding(next((starts[start] for start in starts if text.startswith(start)), FindingCode.NOTE), text)
        for text in messages
    ]


def _fault_of_version_1(settings: dict[str, Any], has_reference: bool) -> str | None:
    bits = make_constellation(settings["modulation"]).bits_per_symbol
    symbol_level, coded = "radio" not in settings, "code" in settings
    if bits > 6 and not coded:
        cause = f"only 6 of each label's {bits} bits were counted"
        if symbol_level:
            return f"and its error counts are wrong: {cause}"
        if has_reference:
            return f"and its symbol-level curves and implementation loss are wrong: {cause}"
    if symbol_level and "pilots" in settings:
        if coded:
            return "and its BER before decoding is wrong for detectors that use N0, which was set too high"
        if settings.get("llr_rate"):
            return "and its llr_rate is wrong: the LLRs did not allow for the error of the channel estimate"
    return None


def _fault_of_version_2(settings: dict[str, Any]) -> str | None:
    for name, values in settings.get("vary", {}).items():
        if "auto" in values and len(values) > 1:
            return f"and its curve for {name}=auto may have the choice of another curve"
        if None in values and name == "pilots" and "recording" in settings:
            return f"and its curve for {name}=none may have the recording's own setting"
    return None
