"""The `emulate` command's virtual boards, which share a channel and have scheduled faults."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from threading import Event
from typing import Self

import numpy as np

from drivers.errors import InputError, unknown_choice
from drivers.models.channels import Fading, Walk
from drivers.models.front_end import IMPAIRMENTS
from drivers.models.simulated import NOMINAL_LEVEL_DB
from drivers.virtual import quirks
from drivers.virtual.air import THERMAL_NOISE_DB, Air
from drivers.virtual.board import VirtualBoard
from drivers.virtual.description import BOARDS, describe
from drivers.virtual.server import Server
from testbed.bench.channel_file import file_report
from testbed.bench.simulation import disturbances_of, full_scale_snr_db, make_channel
from testbed.modem.modem import Modem
from testbed.settings import quantities
from testbed.settings.applying import ignored, ignored_findings
from testbed.settings.declarations import GROUPS
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
_MAX_BOARDS = 4
_TIMED = ("stall", "unplug", "reboot")
_PERMANENT = ("busy", "fragile", "slow", "drift", "no-serial", *quirks.NAMES)


@dataclass
class _ScheduledFault:
    kind: str
    at_s: float
    length_s: float
    period_s: float = math.inf


class Emulation:
    """Serves the boards, from `port` upwards, until it is closed. `air.channel` is H(f, t), with the walk."""

    def __init__(
        self,
        experiment: Experiment,
        boards: Sequence[str],
        port: int = 0,
        ppms: Sequence[str | float] = (),
        faults: Sequence[str] = (),
    ) -> None:
        names = _board_names(boards)
        clocks = [experiment.replace(ppm=part).ppm for ppm in ppms for part in str(ppm).split(",")]
        if len(clocks) > len(names):
            raise InputError(
                f"There are {len(clocks)} values of --ppm for {len(names)} boards. Give at most one for each "
                "board."
            )
        if "tdd" in faults and names[:1] != ["pluto"]:
            raise InputError("Only the board 'pluto' has a TDD engine. Name it first in --board.")
        clocks += [0.0] * (len(names) - len(clocks))
        self._schedule = [_scheduled_fault(text) for text in faults if text not in _PERMANENT]
        self.air = _air(experiment, sum(4 if name == "fmcomms5" else 2 for name in names))
        self.servers: list[Server] = []
        with ExitStack() as stack:
            for n, (name, ppm) in enumerate(zip(names, clocks, strict=True)):
                serial = "" if "no-serial" in faults and n == 0 else f"virtual-{experiment.seed}-{n}"
                impairments = IMPAIRMENTS[experiment.impairments]
                board = VirtualBoard(
                    describe(name, serial), self.air, ppm, impairments, _MAX_BOARDS * experiment.seed + n
                )
                own_port = port + n if port else 0  # 0 picks a free port
                self.servers.append(stack.enter_context(Server(board, own_port)))
            self._stack = stack.pop_all()
        self.uris = [server.uri for server in self.servers]
        first = self.servers[0]
        first.faults.exclusive, first.faults.fragile = "busy" in faults, "fragile" in faults
        first.faults.bytes_per_second = 20e6 if "slow" in faults else math.inf  # as over USB
        first.board.set_quirks(set(faults) & set(quirks.NAMES))
        first.board.drift_ppm_per_s = 0.1 if "drift" in faults else 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def serve(self, stop: Event) -> None:
        """Inject the scheduled faults until `stop` is set."""
        server = self.servers[0]
        actions = {"stall": server.faults.stall, "unplug": server.unplug, "reboot": server.reboot}
        while not stop.wait(0.05):
            for fault in self._schedule:
                if self.air.now_s() >= fault.at_s:
                    log.info("Injecting: %s for %g s.", fault.kind, fault.length_s)
                    actions[fault.kind](fault.length_s)
                    fault.at_s += fault.period_s


def _board_names(boards: Sequence[str]) -> list[str]:
    names = [name.strip().lower() for text in boards for name in text.split(",")]
    for name in names:
        if name not in BOARDS:
            raise InputError(unknown_choice("board", name, BOARDS))
    if len(names) > _MAX_BOARDS:
        raise InputError(f"At most {_MAX_BOARDS} boards can be emulated, not {len(names)}. Leave some out.")
    return names


def _scheduled_fault(text: str) -> _ScheduledFault:
    kind, *times = text.split(":")
    if kind not in _TIMED:
        raise InputError(unknown_choice("fault", text, _TIMED + _PERMANENT))
    seconds = [quantities.number(time, "s") for time in times]
    overlaps = len(seconds) == 3 and seconds[2] <= seconds[1]  # the period must exceed the length
    if len(seconds) not in (2, 3) or min(seconds) < 0 or overlaps:
        raise InputError(
            f"Cannot read {text!r}. Write {kind}:10:2 for a fault that starts after 10 s and lasts 2 s, or "
            f"{kind}:10:2:60 to repeat it every 60 s."
        )
    return _ScheduledFault(kind, *seconds)


def _air(experiment: Experiment, n_rx: int) -> Air:
    if isinstance(experiment.ebn0, tuple):
        raise InputError("A virtual board takes one --ebn0. To sweep, use 'sweep --radio' with its address.")
    experiment = experiment.replace(channel=experiment.channel or "cable")
    model, rng = make_channel(experiment, n_rx), np.random.default_rng(experiment.seed)
    room = model.room(rng) if isinstance(model, Fading) else model.draw(rng)
    channel = Walk(experiment.walk, 10.0).through(room)  # with a period of 10 s
    report = file_report(experiment, n_rx, 2)
    report.tell()
    unused = ignored(experiment, Route.SIMULATION, sweep=False)
    of_the_air = {name: why for name, why in unused.items() if name in GROUPS["Simulated radio"]}
    for finding in [*ignored_findings(of_the_air), *report.findings]:
        log.warning("%s", finding.message)
    noise_db = THERMAL_NOISE_DB
    if isinstance(experiment.ebn0, float):
        noise_db = NOMINAL_LEVEL_DB - full_scale_snr_db(experiment.ebn0, Modem(experiment.frame_format))
    return Air(channel, experiment.path_loss, noise_db, disturbances_of(experiment, held=False))
