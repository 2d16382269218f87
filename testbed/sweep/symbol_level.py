"""Feeds chunks to an engine until every point is precise enough.

A point takes its chunks in the order of their index and stops at the first that suffices. Chunks that were
started beyond that are dropped, so the counts do not depend on the workers or on interruptions.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field, replace
from threading import Event

from testbed.bench.channel_file import sweep_file_report
from testbed.modem.estimators import users_estimator
from testbed.results.points import SweepPoint
from testbed.scoring.channels import EstimateError
from testbed.scoring.findings import Finding
from testbed.scoring.own_code import set_up_findings
from testbed.scoring.paired import BITS, BLOCKS, Groups
from testbed.scoring.statistics import Clusters, CodedRate, ErrorRate, shortfall
from testbed.sweep.chunks import Counts, Outcome, Trials
from testbed.sweep.draws import LOST
from testbed.sweep.engines import Engine, engine_for, outcome_of
from testbed.sweep.grid import Cell, by_curve, naming
from testbed.sweep.state import Sweep

_CHECKPOINT_S = 1.0


@dataclass
class Tally:
    """The running counts of one point. Without a `precision`, the point runs to its `cap` of vectors."""

    trials: Trials
    ebn0_db: float
    cap: int
    precision: float | None
    counts: Counts
    #: None for counts that an earlier release stored.
    groups: Groups | None = None
    estimate_error: EstimateError = field(default_factory=EstimateError)
    findings: list[Finding] = field(default_factory=list)
    running: dict[int, Future[Outcome]] = field(default_factory=dict)

    @classmethod
    def fresh(cls, trials: Trials, ebn0_db: float, cap: int, precision: float | None) -> "Tally":
        return cls(trials, ebn0_db, cap, precision, dict.fromkeys(trials.detectors, Clusters()))

    @property
    def vectors(self) -> int:
        return self.counts[next(iter(self.trials.detectors))].bits // self.trials.bits_per_vector

    @property
    def goal(self) -> int:
        """The number of vectors that the point is expected to need in order to be complete."""
        if not self.precision or not self.vectors:
            return self.cap
        factor = max(shortfall(rate, self.precision) for rate in self.rates().values())
        return self.vectors if factor <= 1 else int(min(self.vectors * factor + 1, self.cap))

    def rates(self) -> dict[str, ErrorRate]:
        return {
            name: _rate_of(name, self.counts, self.trials.bits_per_vector) for name in self.trials.detectors
        }

    def add(self, outcome: Outcome) -> None:
        if self.groups or not self.vectors:
            self.groups = self.groups + outcome.groups if self.groups else outcome.groups
        self.counts = {
            name: self.counts.get(name, Clusters()) + more for name, more in outcome.counts.items()
        }
        self.estimate_error += outcome.estimate_error
        self.findings += outcome.findings

    def resume(self, point: SweepPoint) -> None:
        self.counts, self.groups, self.estimate_error = point.sums, point.groups, point.estimate_error
        # The set-up's findings are already here, and another release may have stored them in other words.
        known = {finding.code for finding in self.findings}
        self.findings += [finding for finding in point.findings if finding.code not in known]

    def point(self) -> SweepPoint:
        complete, findings = self.vectors >= self.goal, list(dict.fromkeys(self.findings))
        return SweepPoint(
            self.ebn0_db,
            self.rates(),
            self.vectors,
            complete,
            self.counts,
            findings=findings,
            groups=self.groups,
            estimate_error=self.estimate_error,
            nmse_db=self.estimate_error.nmse_db,
            n_rx=self.trials.n_rx,
        )


def _rate_of(name: str, counts: Counts, bits_per_vector: int) -> ErrorRate:
    def plain(sums: Clusters, unit: str) -> ErrorRate:
        return ErrorRate(
            sums.bits, sums.errors, sums.ber, sums.interval(), ber_ci_unit=unit, weighted=bool(sums.weighted)
        )

    bits = counts.get(name + BITS)
    rate = plain(counts[name], "codeword" if bits else "vector")
    lost = counts.get(name + LOST)
    if lost and lost.ber is not None:
        rate = replace(rate, llr_rate=1 - lost.ber)
    if bits:
        per_vector = bits.bits * bits_per_vector / rate.bits
        rate = replace(
            rate,
            coded=CodedRate.of(plain(bits, "codeword"), plain(counts[name + BLOCKS], "codeword"), per_vector),
        )
    return rate


def at_symbol_level(sweep: Sweep) -> None:
    """Measure the sweep's points from y = Hx + n alone, without a waveform or a radio."""
    tallies = [tally for curve in by_curve(sweep.cells) for tally in _tallies(curve)]
    sweep_file_report(sweep.experiment).tell()
    sweep.open()
    for cell, tally in zip(sweep.cells, tallies, strict=True):
        if stored := sweep.points.get(cell.key):
            tally.resume(stored)
    due = time.monotonic() + _CHECKPOINT_S

    def watch(share: float) -> None:
        nonlocal due
        sweep.progress(share)
        if sweep.checkpoint_due and time.monotonic() >= due:
            sweep.take(zip(sweep.cells, map(Tally.point, tallies), strict=True))
            due = time.monotonic() + _CHECKPOINT_S

    with engine_for([cell.experiment for cell in sweep.cells]) as engine:
        try:
            fill(tallies, engine, sweep.stop, watch)
        finally:
            sweep.take(zip(sweep.cells, map(Tally.point, tallies), strict=True))
    sweep.complete = not sweep.pending


def _tallies(curve: Sequence[Cell]) -> list[Tally]:
    """Check a curve, and return a tally for each of its points, which share their `Trials`."""
    with naming(curve[0].curve):
        trials = Trials.of(curve[0].experiment)
        trials.prepare()
        users_estimator(trials.estimator)
        findings = [
            *sweep_file_report(curve[0].experiment).findings,
            *set_up_findings(trials.detectors, trials.modulation, trials.soft, trials.iterations),
        ]
    tallies = []
    for point in (cell.experiment for cell in curve):
        assert isinstance(point.ebn0, float)
        precision = None if point.vectors else point.precision
        tallies.append(Tally.fresh(trials, point.ebn0, point.vectors or point.max_vectors, precision))
        tallies[-1].findings += findings
    return tallies


def fill(tallies: Sequence[Tally], engine: Engine, stop: Event, watch: Callable[[float], None]) -> None:
    """Run until all are complete or `stop` is set. `watch` gets the share of the work that is done."""
    goals = [tally.goal for tally in tallies]
    try:
        while not stop.is_set() and any(
            tally.vectors < goal for tally, goal in zip(tallies, goals, strict=True)
        ):
            _top_up(tallies, goals, engine)
            wait(
                [f for tally in tallies for f in tally.running.values() if not f.done()], 0.1, FIRST_COMPLETED
            )
            for n, tally in enumerate(tallies):
                goals[n] = _collect(tally, goals[n])
            watch(sum(tally.vectors for tally in tallies) / sum(goals))
    finally:
        for tally in tallies:
            _cancel(tally)


def _collect(tally: Tally, goal: int) -> int:
    """Add the finished chunks that are next in order, and return the updated goal."""
    while True:
        index = tally.vectors // tally.trials.chunk_vectors
        future = tally.running.get(index)
        if not (future and future.done()):
            return goal
        tally.add(outcome_of(future))
        del tally.running[index]
        goal = tally.goal
        if tally.vectors >= goal:
            _cancel(tally)


def _top_up(tallies: Sequence[Tally], goals: list[int], engine: Engine) -> None:
    """Submit chunks until the engine is full. Each point first gets one, which shows how many it needs."""
    room = engine.window() - sum(len(tally.running) for tally in tallies)
    for tally, goal in sorted(zip(tallies, goals, strict=True), key=lambda pair: pair[0].vectors > 0):
        chunk = tally.trials.chunk_vectors
        wanted = goal if tally.vectors or not tally.precision else 1
        start = tally.vectors + chunk * len(tally.running)
        while room > 0 and start < wanted:
            index = start // chunk
            tally.running[index] = engine.submit(
                tally.trials, tally.ebn0_db, index, min(chunk, tally.cap - start)
            )
            start += chunk
            room -= 1


def _cancel(tally: Tally) -> None:
    for future in tally.running.values():
        future.cancel()
    tally.running.clear()
