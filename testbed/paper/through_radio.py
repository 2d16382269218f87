"""The paper's BER figures, measured through a radio with injected fading, over their symbol-level curves."""

import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from threading import Event
from typing import Any

from calibration import CalibrationError
from drivers.files.storage import make_folder, write_json
from drivers.radio import RadioError
from testbed.bench.bench import Bench, Stopped
from testbed.bench.calibrating import calibrate_bench
from testbed.bench.calibration_file import save_calibration
from testbed.bench.cancel import Cancel, offer
from testbed.link.choosing import choose
from testbed.paper.curves import CASES
from testbed.paper.report import image, table, write_html
from testbed.results.sweep import SweepResult, describe
from testbed.results.tables import decibels_text
from testbed.results.version import __version__
from testbed.scoring.findings import Finding, FindingCode, has
from testbed.settings.experiment import Experiment
from testbed.settings.experiment_file import check_outputs
from testbed.settings.spelling import for_the_shell
from testbed.sweep.run import sweep_on

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Part:
    """The curves of one modulation and number of receivers, which one sweep measures together."""

    modulation: str
    n_rx: int
    detectors: tuple[str, ...]
    precision: float = 0.1

    @property
    def name(self) -> str:
        return f"{self.modulation}-2x{self.n_rx}"

    @property
    def steps(self) -> str:
        """The Eb/N0 range, which ends near the point where MLD reaches a BER of 1e-5."""
        top_db = {3: 18, 4: 15}.get(self.n_rx) or (24 if self.modulation in ("qpsk", "8psk") else 30)
        return f"0:{top_db}:3"


QUICK = [Part("8psk", 2, ("mmse", "type2", "type1", "mld"), precision=0.15)]
FULL = [
    Part(modulation, n_rx, tuple(case.detector for case in cases))
    for (modulation, n_rx), cases in itertools.groupby(
        sorted(CASES, key=lambda case: (case.n_rx, case.modulation != "8psk", case.modulation)),
        key=lambda case: (case.modulation, case.n_rx),
    )
]


def measure(
    experiment: Experiment, folder: Path, quick: bool, stop: Event, progress: Callable[[float], None]
) -> dict[str, SweepResult]:
    """Run each part as a resumable sweep in its own folder, up to the first part that is incomplete."""
    parts = QUICK if quick else FULL
    results: dict[str, SweepResult] = {}
    link = experiment.replace(fading="rayleigh", sampling="importance", out=None)
    check_outputs([folder / "summary.json", folder / "report.html"], link.replace(overwrite=True))
    make_folder(folder)
    with Bench(stop=stop) as bench:
        try:
            link = _prepared(link, bench, folder, stop)
        except Stopped:
            return {}
        for index, part in enumerate(parts):
            settings = link.replace(
                modulation=part.modulation,
                detectors=part.detectors,
                virtual_rx=part.n_rx,
                ebn0=part.steps,
                precision=part.precision,
                out=folder / part.name,
            )
            own = Cancel(stop)
            offer(stop, partial(_so_far, results, part.name, own))
            result = sweep_on(bench, settings, own, partial(_share, progress, index, len(parts)))
            results[part.name] = result
            if not result.complete:
                return results
    write_json(folder / "summary.json", summary(results))
    _write_page(folder, results)
    return results


def _so_far(results: dict[str, SweepResult], name: str, stop: Cancel) -> dict[str, SweepResult]:
    return results | ({name: latest} if (latest := stop.so_far()) else {})


def _share(progress: Callable[[float], None], index: int, parts: int, share: float) -> None:
    progress((index + share) / parts)


def _prepared(link: Experiment, bench: Bench, folder: Path, stop: Event) -> Experiment:
    """The link with its automatic settings chosen, and with a calibration.

    Two cables are never quite equal. Unless the user names a calibration, one is made and kept in `folder`.
    """
    link = link.replace(**choose(link, bench, stop))
    if link.calibration or link.n_rx == 1:
        return link
    path = folder / "calibration.json"
    if link.overwrite or not path.exists():
        log.info("Calibrating, so that the two paths are equal.")
        try:
            save_calibration(
                calibrate_bench(link.replace(sampling="plain"), bench, stop, lambda share: None), path
            )
        except CalibrationError as error:
            raise RadioError(f"{error} With a single cable from TX1 to RX1, add `n_rx=1`.") from None
    return link.replace(calibration=path)


def _out_of_reach(result: SweepResult) -> list[str]:
    """A sentence for each point whose Eb/N0 the board missed by 1 dB or more."""
    sentences = []
    for point in result.points:
        asked_db, got_db = point.asked_db or 0.0, point.ebn0_db
        if got_db is None or abs(got_db - asked_db) < 1:
            continue
        at_ceiling = (point.tx_gain_db or 0) >= result.settings["tx_ceiling"] - 0.25  # the AD936x's step
        if got_db > asked_db:
            why = "the TX gain could not be set that low. Add attenuation"
        elif at_ceiling and not has(point.findings, FindingCode.DISTORTION):
            why = "the TX gain is at its ceiling. Use less attenuation, but keep 30 dB"
        else:
            why = "the board's own distortion grows with the signal, so more power does not help"
        sentences.append(f"{asked_db:g} dB is out of reach, and the point lies at {got_db:.1f} dB: {why}.")
    return sentences


def notes(result: SweepResult, word: Callable[[Finding], str] = lambda finding: finding.message) -> list[str]:
    return _out_of_reach(result) + [
        word(f) for f in result.findings if f.code != FindingCode.EBN0_NOT_REACHED
    ]


def summary(results: dict[str, SweepResult]) -> dict[str, Any]:
    return {
        "version": __version__,
        "complete": bool(results) and all(result.complete for result in results.values()),
        "implementation_loss_db": {
            name: {detector: at.implementation_loss_db for detector, at in result.summary.items()}
            for name, result in results.items()
        },
        "warnings": [f"{name}: {note}" for name, result in results.items() for note in notes(result)],
        "sweeps": {name: result.to_dict() for name, result in results.items()},
    }


def _write_page(folder: Path, results: dict[str, SweepResult]) -> None:
    sections = []
    for name, result in results.items():
        losses = [
            (key, decibels_text(at.implementation_loss_db, at.implementation_loss_ci))
            for key, at in result.summary.items()
        ]
        sections.append(
            f"<h2>{escape(describe(result))}</h2>\n"
            + image(folder / name / "sweep.png", f"BER curves of {name}")
            + table(("Detector", "Loss against the symbol-level curve (95% interval)"), losses)
            + "".join(f"\n<p>{escape(for_the_shell(note))}</p>" for note in notes(result))
        )
    write_html(
        folder,
        "Generalized MMSE detection, through a radio",
        "<p>The figures of Tanahashi and Ochiai (2010), with Rayleigh fading injected before transmission. "
        "Thin lines are symbol-level curves with known H, and bars are 95% intervals. "
        f"mimo-testbed {__version__}.</p>\n" + "\n".join(sections),
    )
