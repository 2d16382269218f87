"""A sweep's folder. sweep.json is both the result and the checkpoint; the other files are made from it."""

import hashlib
import json
import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from drivers.errors import InputError
from drivers.files.storage import make_folder, read_json, refuse_existing, write_json
from testbed.bench.channel_file import sweep_file_report
from testbed.detection.registry import users_own
from testbed.modem.estimation.estimators import users_estimator
from testbed.results.sweep import FORMAT, FORMAT_VERSION, SweepResult
from testbed.scoring.findings import FindingCode
from testbed.settings.declarations import SETTINGS
from testbed.settings.experiment import Experiment
from testbed.settings.interferers import describe
from testbed.sweep.digest import contents
from testbed.sweep.migration import migrate

log = logging.getLogger(__name__)
_MOST_BYTES = 2**27
CHANNEL_FILE = "channels.npy"
_INCIDENTAL = {name for name, setting in SETTINGS.items() if not setting.decides_counts}


def fingerprint(experiment: Experiment, source: str = "", points: Iterable[Experiment] = ()) -> str:
    """A digest of everything that affects the counts: settings, their files, and users' own code.

    Settings at their default are left out, so that a new setting does not change the digest. `source`
    identifies the recordings' content or the user's device. `points` are the experiments that `vary` gives.
    """
    settings = json.loads(experiment.model_dump_json(exclude=_INCIDENTAL, exclude_defaults=True))
    if settings.get("normalise") == "recording":  # as release 1.2 did, which had no such setting
        del settings["normalise"]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, given in experiment.named_detectors.items():
        own = users_own(given)
        if own is not None:
            digest.update(b"".join(contents(own)))
        elif given != name:
            digest.update(given.encode())
    digest.update(source.encode())
    variants = {(repr(point.given_estimator), point.channel, point.interferer): point for point in points}
    for variant in variants.values() if experiment.vary and variants else [experiment]:
        digest.update(b"".join(_named_content(variant)))
    return digest.hexdigest()[:16]


def _named_content(experiment: Experiment) -> Iterator[bytes]:
    """The bytes to hash for the estimator's code and for the files that the settings name."""
    estimator = users_estimator(experiment.given_estimator)
    if estimator is not None:
        yield from contents(estimator)
    yield sweep_file_report(experiment).beyond_content.encode()
    names = [experiment.channel, experiment.calibration, experiment.subcarriers]
    names += [describe(text).kind for text in experiment.interferer or ()]
    for path in map(Path, filter(None, names)):
        if path.suffix and path.is_file():
            with path.open("rb") as file:
                yield hashlib.file_digest(file, "sha256").digest()


def load_sweep(path: str | os.PathLike[str]) -> SweepResult:
    """The results that a sweep stored.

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
    stored = None if file.suffix.lower() in (".csv", ".png", ".pdf") else read_json(file, _MOST_BYTES)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{file} is not the result of a sweep. Name the sweep's folder, or its sweep.json.")
    if stored.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{file} has format version {stored.get('format_version')}. Update mimo-testbed to read it."
        )
    try:
        migrate(stored)
        return TypeAdapter(SweepResult).validate_python(stored)
    except (KeyError, TypeError, AttributeError):
        raise InputError(f"The points in {file} are damaged. Restore it from a copy.") from None
    except ValidationError as error:
        place = ".".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"{file} is damaged at {place}. Restore it from a copy.") from None


def earlier_result(folder: Path, experiment: Experiment, digest: str) -> SweepResult | None:
    """The stored sweep to resume, if any. Without `overwrite`, other existing results raise InputError."""
    make_folder(folder)
    derived = derived_files(folder, experiment.to_dict())
    if experiment.overwrite:
        with suppress(InputError):
            for path in set(derived_files(folder, _read(folder).settings)) - set(derived):
                path.unlink(missing_ok=True)
    if experiment.overwrite or not (folder / "sweep.json").exists():
        refuse_existing(derived, experiment.overwrite)
        return None
    advice = "Choose another `out`, or pass `overwrite=True` to start again."
    try:
        stored = _read(folder)
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    if wrong := _wrong_counts(stored):
        raise InputError(f"The sweep in {folder} cannot be resumed. {wrong} {advice}")
    if stored.fingerprint != digest:
        now = experiment.to_dict()
        changed = sorted(
            k for k in {*now, *stored.settings} - _INCIDENTAL if now.get(k) != stored.settings.get(k)
        )
        unseen = "a detector of your own, your estimator or a file has changed, or is now read differently"
        what = ", ".join(changed) or unseen
        raise InputError(f"{folder} holds a sweep with other settings ({what}). {advice}")
    return stored


def figures_of(settings: dict[str, Any]) -> dict[str, str]:
    """{file stem: y quantity} of a sweep's figures, other than the figure of the uncoded BER."""
    if "code" in settings or any(settings.get("vary", {}).get("code", ())):
        return {"rate": "llr-rate", "coded": "ber", "coded-blocks": "bler"}
    return {"rate": "llr-rate"} if settings.get("llr_rate") else {}


def derived_files(folder: Path, settings: dict[str, Any]) -> list[Path]:
    """The files that a sweep with these settings makes from its sweep.json."""
    figures = ["sweep", "sweep-column", *figures_of(settings)]
    tables = [folder / "sweep.csv"]
    if "recording" in settings:
        figures += ["room-condition", "room-capacity", "room-correlation"]
        tables += [folder / CHANNEL_FILE]
    return [*tables, *(folder / f"{name}.{kind}" for name in figures for kind in ("png", "pdf"))]


def checkpoint(folder: Path, result: SweepResult) -> None:
    write_json(folder / "sweep.json", result.to_dict())
