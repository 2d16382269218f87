"""Checks the installation and the boards."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from threading import Event
from typing import Literal

import numpy as np

from drivers.ad936x import library
from drivers.ad936x.board import Ad936x
from drivers.ad936x.connection import second_channel
from drivers.ad936x.rig import Rig
from drivers.guarded import check_radio
from drivers.radio import Limits, Origin, RadioError, from_counts, quantize
from testbed.bench.bench import Bench, Stopped, open_own_radio
from testbed.bench.gains import implied_loss_db, starting
from testbed.doctor import display
from testbed.link.advice import path_gains
from testbed.link.choosing import live_source
from testbed.link.decoder import Decoder
from testbed.link.totals import Totals
from testbed.modem.modem import Modem
from testbed.scoring.findings import Finding, FindingCode, has
from testbed.settings.experiment import Experiment

#: The samples of the loopback test, and of the throughput test.
_PATTERN, _SPEED_SAMPLES = 4096, 2**18
#: A sample has changed in the digital loopback if it is off by more than this, which is 4 converter counts.
_LOOPBACK_TOLERANCE = 2e-3
#: A path this far below the best one of its receiver counts as not connected.
_ABSENT_DB = 20
#: The kernel limits the tuning range and the bandwidth by the same chip name, and reports only the former.
_AD9363_TOP_HZ = 3.8e9


@dataclass(frozen=True)
class Check:
    """A line of the report. `finding` and `path_loss_db` repeat its `detail` in machine-readable form."""

    check: str
    status: Literal["ok", "note", "fail"]
    detail: str
    finding: Finding | None = None
    path_loss_db: float | None = None


def examine(experiment: Experiment, scan: bool, stop: Event, bench: Bench | None = None) -> Iterator[Check]:
    """Yield each check when it is done. Boards are examined only if the experiment names any.

    The caller closes a `bench` that it supplies.
    """
    own = experiment.origin is Origin.DEVICE
    try:
        library.load()
        yield Check("libiio", "ok", library.versions())
    except RadioError as error:
        yield Check("libiio", "note" if own else "fail", f"{error} The simulated radio works without them.")
    else:
        if scan:
            found = "\n".join(f"{uri}  {text}" for uri, text in library.scan().items())
            yield Check(
                "Scan", "ok" if found else "note", found or "No board found. Check cables and drivers."
            )
    yield _qt()
    if experiment.radio:
        try:
            if own:
                checks = list(_driver(experiment, stop))
                yield from checks
                if any(check.status == "fail" for check in checks):
                    return
            with nullcontext(bench) if bench else Bench(stop=stop) as used:
                yield from _radio(experiment, used, stop)
        except RadioError as error:
            yield Check("Radio", "fail", str(error))
        except Stopped:
            return


def _qt() -> Check:
    if not display.has_display():
        return Check("Qt", "note", display.qt_problem("offscreen") or display.NO_DISPLAY)
    problem = display.qt_problem(None)
    return Check("Qt", "fail", problem) if problem else Check("Qt", "ok", "Qt starts.")


def _driver(experiment: Experiment, stop: Event) -> Iterator[Check]:
    """The checks call the user's driver itself, since the bench would hide some of its faults."""
    radio = open_own_radio(experiment.uris[0])
    with Bench(radio, stop) as bench:
        yield _limits(bench.radio.limits())
        settings = starting(bench, experiment, stop)
        faults = bench.persist(lambda: check_radio(radio, settings), stop)
        yield from (Check("Driver", "fail", fault) for fault in faults)
        if not faults:
            yield Check(
                "Driver", "ok", "The driver configures, transmits, captures, mutes and closes correctly."
            )


def _radio(experiment: Experiment, bench: Bench, stop: Event) -> Iterator[Check]:
    link = experiment.replace(
        modulation="qpsk", detectors="mld", frames=64, channel="cable" if experiment.simulated else None
    )
    bench.open(link, Modem(link.frame_format))
    bench.configure(starting(bench, link, stop), stop)
    for board in bench.radio.members if isinstance(bench.radio, Rig) else ():
        if isinstance(board, Ad936x) and not stop.is_set():
            yield from _board(board, experiment.sample_rate)
    if stop.is_set():
        return
    if min(board.n_rx for board in (bench.radio.sender, *bench.radio.boards)) == 1:
        link = link.replace(fading="rayleigh")
    source = live_source(link, bench, stop)
    decoder, totals = Decoder(source), Totals(source)
    for snapshot in source.snapshots():
        totals.add(decoder.decode(snapshot))
    bench.mute()
    yield from _paths(totals)


def _board(radio: Ad936x, rate_hz: float) -> Iterator[Check]:
    board = radio.boards[0]
    yield Check("Board", "ok", f"{board.uri}: {board.model}, serial {board.serial or 'not given'}")
    if board.n_rx == 1:
        advice = "Links run with `scheme='single'`, or with `fading='rayleigh'` and virtual antennas."
        yield Check("Mode", "note", f"One channel. {advice} {second_channel(board.model)}")
    else:
        yield Check("Mode", "ok", f"2r2t, with {board.n_rx} receivers")
    yield Check(
        "Left by other programs",
        "note" if radio.leftovers else "ok",
        "\n".join(radio.leftovers) or "Nothing.",
    )
    limits = radio.limits()
    as_ad9363 = ". The chip is set up as an AD9363, whose filters pass 20 MHz at most"
    yield _limits(limits, as_ad9363 if limits.frequency_hz[1] == _AD9363_TOP_HZ else "")
    radio.capture(_PATTERN)
    started = time.monotonic()
    radio.capture(_SPEED_SAMPLES)
    speed = _SPEED_SAMPLES / (time.monotonic() - started)
    yield Check(
        "Throughput",
        "ok",
        f"{speed / 1e6:.2f} MS/s per channel ({4e-6 * board.n_rx * speed:.1f} MB/s): snapshots cover "
        f"{speed / rate_hz:.0%} of the air time",
    )
    yield _loopback(radio)


def _limits(limits: Limits, remark: str = "") -> Check:
    text = "{:g} to {:g} MHz, up to {:g} MS/s, TX gain {:g} to {:g} dB, RX gain {:g} to {:g} dB".format(
        *np.divide(limits.frequency_hz, 1e6),
        limits.sample_rate_hz[1] / 1e6,
        *limits.tx_gain_db,
        *limits.rx_gain_db,
    )
    return Check("Limits", "ok", text + remark)


def _loopback(radio: Ad936x) -> Check:
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (2, 2 * _PATTERN)).view(complex)
    sent = from_counts(quantize(noise[: radio.sender.n_rx]))
    received = radio.digital_loopback(sent, _PATTERN)
    match = np.abs(np.fft.ifft(np.fft.fft(received) * np.fft.fft(sent).conj())).sum(axis=0)
    expected = np.roll(sent, match.argmax(), axis=1)
    signs = np.where(np.vecdot(expected, received).real < 0, -1, 1)  # an FMCOMMS5 inverts RX2
    error = np.abs(received - signs[:, None] * expected)
    if wrong := np.count_nonzero(error > _LOOPBACK_TOLERANCE):
        return Check(
            "Digital loopback",
            "fail",
            f"{wrong} of {error.size} samples came back changed, so the path between host, FPGA and chip is "
            "faulty. Try a lower `sample_rate`, then power-cycle the board and update its firmware.",
        )
    return Check("Digital loopback", "ok", "The samples come back as they were sent.")


def _paths(totals: Totals) -> Iterator[Check]:
    result = totals.result()
    gains = f"at a TX gain of {result.tx_gain_db:g} dB and an RX gain of {result.rx_gain_db:g} dB"
    if not result.frames_detected:
        advice = "Connect each TX to an RX through a 30 dB attenuator, or fit antennas."
        yield Check("Paths", "fail", f"No receiver detects a transmitter {gains}. {advice}")
        return
    channel = totals.record.sums["channel"]
    snr = channel["preamble"][:, : totals.source.modem.frame.transmitters] / channel["frames"]
    paths, power_gains = 10 * np.log10(np.maximum(snr, 1e-2)), path_gains(totals.source, totals.record)
    maybe_leakage = has(result.findings, FindingCode.WEAK_PATH)
    for (rx, tx), snr_db in np.ndenumerate(paths):
        absent = snr_db < paths.max() - _ABSENT_DB
        text = f"SNR {snr_db:.0f} dB in the preamble"
        if power_gains is not None:
            loss_db = implied_loss_db(float(power_gains[rx, tx]), totals.source.settings)
            text += f", path loss about {loss_db:z.0f} dB"
        if absent:
            text = "not connected, as expected between cables"
        if tx + 1 in result.dead_tx or rx + 1 in result.dead_rx:
            text = "nothing"
        yield Check(f"TX{tx + 1} to RX{rx + 1}", "note" if absent or maybe_leakage else "ok", text)
    for finding in result.findings:
        yield Check("Link", "fail" if result.dead_tx or result.dead_rx else "note", finding.message, finding)
    summary = f"{result.frames_detected} frames found and {result.frames_missed} missed {gains}"
    if maybe_leakage:
        summary += ", perhaps through leakage alone"
    yield Check("Link", "note" if maybe_leakage else "ok", summary, path_loss_db=result.path_loss_db)
