"""Runs the `paper` command. Finished curves are kept in curves.json, from which a stopped run resumes."""

import logging
import math
from collections.abc import Callable
from concurrent.futures import as_completed
from contextlib import suppress
from pathlib import Path
from threading import Event
from typing import Any

from pydantic import TypeAdapter

from drivers.errors import InputError
from drivers.files.storage import make_folder, read_json, refuse_existing, write_json
from testbed.bench.cancel import Cancel
from testbed.link.loop import all_cores
from testbed.paper import claims, report, rivals
from testbed.paper.curves import CASES, FIGURES, FULL, QUICK, Case, measure
from testbed.results.points import Trace
from testbed.results.reading import GroupedCurve
from testbed.results.tables import rate_columns, write_csv
from testbed.results.version import __version__, versions_with
from testbed.settings.experiment import Experiment
from testbed.sweep.engines import thread_pool

log = logging.getLogger(__name__)
_TRACE = TypeAdapter(Trace)


def reproduce(
    experiment: Experiment, folder: Path, quick: bool, stop: Event, progress: Callable[[float], None]
) -> tuple[list[claims.Claim], dict[str, Any]] | None:
    """The claims, and the content of claims.json. None if it was stopped."""
    effort = QUICK if quick else FULL
    identity = {"format_version": 1, "seed": experiment.seed, "quick": quick}
    curves, version = stored_curves(folder, identity, experiment.overwrite)
    header = identity | {"version": version}
    cancel = Cancel(stop)
    threads = experiment.workers or all_cores()
    with thread_pool(threads) as pool:
        # The slowest curves come first, so that the workers finish together.
        waiting = sorted(
            (case for case in CASES if case not in curves), key=lambda case: case.modulation != "16qam"
        )
        jobs = {
            pool.submit(measure, case, effort, experiment.seed, cancel, threads): case for case in waiting
        }
        try:
            for job in as_completed(jobs):
                curve = job.result()
                if curve is None:
                    return None
                curves[jobs[job]] = curve
                stored = {
                    "curves": {case.key: _TRACE.dump_python(found.points) for case, found in curves.items()},
                    "errors_by_group": {case.key: found.errors for case, found in curves.items()},
                }
                write_json(folder / "curves.json", header | stored)
                progress(len(curves) / (len(CASES) + 1))
        finally:
            cancel.set()
    return _evaluate(curves, folder, header)


def _evaluate(
    curves: dict[Case, GroupedCurve], folder: Path, header: dict[str, Any]
) -> tuple[list[claims.Claim], dict[str, Any]]:
    """Time the detectors, check the claims, and write the tables, the figures and the report."""
    seed, quick = header["seed"], header["quick"]
    traces, timings = {case: curves[case].points for case in CASES}, rivals.table_ii(5 if quick else 25)
    checked, compared = list(claims.check(curves, timings)), rivals.compare(seed, quick)
    needs = {case.key: claims.needed_db(trace)[0] for case, trace in traces.items()}
    summary = header | {
        "claims": [claim.to_dict() for claim in checked],
        "ebn0_db_at_ber_1e-4": {key: None if math.isnan(db) else db for key, db in needs.items()},
        "table_ii_seconds": timings,
        "ber_against_time": [rival._asdict() for rival in compared],
    }
    write_json(folder / "claims.json", summary)
    rows = [
        {"modulation": case.modulation, "n_rx": case.n_rx, "ebn0_db": ebn0_db}
        | rate_columns(case.detector, rate)
        for case, trace in traces.items()
        for ebn0_db, rate in trace
    ]
    write_csv(folder / "curves.csv", rows)
    report.draw_figures(folder, traces, timings, (QUICK if quick else FULL).floor_ber)
    report.draw_rivals(folder, compared)
    provenance = f"mimo-testbed {header['version']}, seed {seed}."
    if quick:
        provenance += " A quick run, with wide intervals."
    report.write_page(folder, traces, timings, checked, compared, provenance)
    return checked, summary


def stored_curves(
    folder: Path, identity: dict[str, Any], overwrite: bool
) -> tuple[dict[Case, GroupedCurve], str]:
    """The stored curves from which a run resumes, and the program versions behind its results.

    The stored run must have the same `identity`: format version, seed and effort.
    """
    make_folder(folder)
    file = folder / "curves.json"
    with suppress(ValueError, KeyError, TypeError):  # a damaged file is treated like another run's file
        stored = read_json(file, 2**24)  # far more bytes than it needs
        same_run = {key: stored[key] for key in identity} == identity
        restart = overwrite and len(stored["curves"]) == len(CASES)
        if same_run and not restart:
            log.warning("Using the curves that %s already holds.", folder)
            groups = TypeAdapter(dict[str, list[list[float]] | None]).validate_python(
                stored.get("errors_by_group", {})
            )
            curves = {
                case: GroupedCurve(_TRACE.validate_python(stored["curves"][case.key]), groups.get(case.key))
                for case in CASES
                if case.key in stored["curves"]
            }
            return curves, versions_with(str(stored["version"]))
    if file.exists() and not overwrite:
        raise InputError(
            f"{folder} holds a run with other settings. Choose another `out`, or pass `overwrite=True`."
        )
    figures = [f"{stem}.{kind}" for stem in (*FIGURES, "rivals") for kind in ("png", "pdf")]
    refuse_existing(
        [folder / name for name in ("report.html", "claims.json", "curves.csv", *figures)], overwrite
    )
    return {}, __version__
