"""A sweep from start to end. A kind of sweep is a function that measures the points of a `Sweep`."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from threading import Event
from typing import Any

from drivers.radio import Radio, RadioError, is_device_address
from testbed.bench.bench import Bench
from testbed.bench.cancel import offer
from testbed.link.decoder import check_own_code
from testbed.link.loop import Watcher
from testbed.results.sweep import SweepResult
from testbed.scoring.findings import Finding
from testbed.settings.applying import log_findings, route_of_link
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment, experiment_of, require_both_ends
from testbed.sweep.engines import ClusterError
from testbed.sweep.recorded.curve import from_recordings
from testbed.sweep.recorded.files import as_recorded
from testbed.sweep.state import Sweep, cannot_write
from testbed.sweep.symbol_level import at_symbol_level
from testbed.sweep.through_radio import through_a_radio


def run_sweep(
    experiment: Experiment | None = None,
    *,
    on_progress: Callable[[float], None] | None = None,
    stop: Event | None = None,
    device: Radio | None = None,
    **settings: Any,
) -> SweepResult:
    """BER against any settings: at symbol level, through a `radio`, or from a `recording`.

    Bad settings raise InputError. A failing radio, cluster or disk is in the result's `error`, beside the
    points so far.

    Args:
        experiment: The settings, with the steps in `ebn0`, `snr`, `tx_gain` or `vary`. With `out`, the
            results are written to that folder, and an unfinished sweep there is resumed.
        on_progress: Called with the share that is done, from 0 to 1.
        stop: Set it from another thread to end the sweep early.
        device: A `drivers.Radio` of your own, used instead of `radio` and closed at the end.
        **settings: Override those of `experiment`.

    >>> result = run_sweep(modulation="qpsk", detectors="zf", ebn0="10:20:10", vectors=100_000)
    >>> [round(point.detectors["zf"].ber, 3) for point in result.points]
    [0.023, 0.002]
    """
    with Bench(device, stop) as bench:
        experiment = experiment_of(experiment, settings, device)
        return sweep_on(bench, experiment, stop or Event(), on_progress or (lambda share: None))


def sweep_on(
    bench: Bench,
    experiment: Experiment,
    stop: Event,
    progress: Callable[[float], None],
    watch: Watcher | None = None,
    read: Sequence[Path] = (),
) -> SweepResult:
    """`run_sweep` on a bench that stays open.

    `watch` sees each snapshot of a sweep through a radio. `read` has the experiment's own file, if it has
    one.
    """
    require_both_ends(experiment, "A sweep", "With two stations, record, and sweep the recordings.")
    read = [*read, *experiment.inputs]
    route, findings = _route_of(experiment), list[Finding]()
    given = experiment.given()
    if Route.ADDED_NOISE in route:
        experiment, findings = as_recorded(experiment)
    check_own_code(experiment)
    with Sweep(experiment, route, stop, progress) as sweep:
        # A recording may have supplied settings that the user did not give.
        sweep.findings = [*(own for own in sweep.findings if own["setting"] in given), *findings]
        log_findings(sweep.findings)
        offer(stop, partial(sweep.finish, None, read))
        try:
            if Route.ADDED_NOISE in route:
                from_recordings(sweep)
            elif Route.SYMBOLS in route:
                at_symbol_level(sweep)
            else:
                through_a_radio(sweep, bench, watch)
        except (RadioError, ClusterError) as failure:
            return sweep.finish(str(failure), read)
        except OSError as failure:
            return sweep.finish(cannot_write(failure), read)
        return sweep.finish(None, read)


def _route_of(experiment: Experiment) -> Route:
    if experiment.recording and not is_device_address(experiment.uris[0]):
        return Route.ADDED_NOISE | Route.RECORDING | Route.CAPTURE
    if not experiment.radio:
        return Route.SYMBOLS
    return route_of_link(experiment)
