"""Turns the receiver's measurements into findings, which tell the user what to check."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import ndtr

from drivers.models.channels import ABSENT, crosstalk, path_power
from drivers.radio import Origin
from testbed.bench.gains import implied_loss_db, weak_path
from testbed.bench.simulation import USUAL_FRAMES_PER_DRAW, redraws_channel
from testbed.link.sources.source import Source
from testbed.modem.estimation import Estimation
from testbed.modem.frame import FrameFormat
from testbed.modem.robust.receiver import Search
from testbed.results.link import LinkResult
from testbed.scoring import quality
from testbed.scoring.findings import Finding, FindingCode, has
from testbed.scoring.rates import channel_span
from testbed.scoring.record import Record
from testbed.scoring.statistics import ErrorRate
from testbed.settings.experiment import Experiment

#: Clipping is reported above this share of the samples.
_CLIPPING_LIMIT = 1e-4
#: Missed frames are reported if they could raise a BER by this share, or are this share of all frames.
_NOTICEABLE = 0.1
#: A bench counts as even if it costs no detector more than this against theory, in dB.
_MOST_BENCH_LOSS_DB = 0.1
#: Only duplicated samples give so high a mean condition number. `condition_numbers` clips at 1e6.
_SINGULAR_CONDITION = 3e5
#: So many draws of a fading channel give its mean.
_ENOUGH_DRAWS = 100
#: The usual least sample for a mean and its interval.
FEW_CHANNELS = 30


def path_gains(source: Source, record: Record) -> np.ndarray | None:
    """Each path's power gain between the converters, (n_rx, 2). None if the gains have no known scale."""
    channel = record.sums["channel"]
    if source.experiment.role != "both" or source.origin in (Origin.DEVICE, Origin.CAPTURE):
        return None
    if not channel["frames"]:
        return None
    calibration, precoded = source.corrections.calibration, source.corrections.precoder is not None
    gain_db = source.settings.rx_gain_db + (calibration.precoder_loss_db() if calibration and precoded else 0)
    return (
        quality.bench_powers(channel, source.modem.frame) / source.modem.symbol_energy * 10 ** (gain_db / 10)
    )


def path_loss_db(source: Source, record: Record) -> float | None:
    """The mean loss of the paths that Eb/N0 counts."""
    if (gains := path_gains(source, record)) is None:
        return None
    return implied_loss_db(path_power(gains[_live_receivers(record)]), source.settings)


def _leakage_findings(source: Source, record: Record) -> list[Finding]:
    """`weak-path`, where the board that transmits also receives. The simulated radio has no leakage."""
    if source.origin is not Origin.BOARD or (gains := path_gains(source, record)) is None:
        return []
    if len(source.boards) != len(source.antennas):  # a part of a recording does not say which board it is
        return []
    own = np.repeat([board == source.sender for board in source.boards], source.antennas)
    return weak_path(source.sender, gains[own & _live_receivers(record)], source.settings)


def _live_receivers(record: Record) -> np.ndarray:
    _, dead = quality.dead_antennas(record.sums["channel"], record.layout.frame)
    return ~np.isin(np.arange(sum(record.layout.antennas)) + 1, dead)


def link_findings(
    source: Source, record: Record, result: LinkResult, causes: Sequence[Finding]
) -> Iterator[Finding]:
    """All findings on the signal, including the `causes` that the diagnosis found."""
    for n in result.dead_tx:
        yield Finding(
            FindingCode.DEAD_ANTENNA,
            f"TX{n} is dead: no receiver gets its signal. Check its cable or antenna. With a single cable, "
            "use `n_rx=1`.",
            {"tx": n},
        )
    senders = "any transmitter" if source.modem.frame.scheme.antennas > 1 else "TX1, the only transmitter"
    for n in result.dead_rx:
        yield Finding(
            FindingCode.DEAD_ANTENNA,
            f"RX{n} is dead: it gets no signal from {senders}. Check its cable or antenna.",
            {"rx": n},
        )
    yield from _leakage_findings(source, record)
    yield from quality.two_transmitters(record, source.settings.frequency_hz)
    if result.clipping > _CLIPPING_LIMIT:
        message = f"{result.clipping:.2%} of the samples clip. Lower the RX or TX gain."
        yield Finding(FindingCode.CLIPPING, message, {"share": result.clipping})
    filtered = has(source.findings, FindingCode.FILTER)  # from a board's bandwidth
    new_causes = [cause for cause in causes if not (filtered and cause.code == FindingCode.FILTER)]
    yield from _beyond_the_filter(source, result) or _same_antenna(result) or new_causes
    if result.ebn0_db is None:
        return
    channel, frame = record.sums["channel"], record.layout.frame
    noisy = {} if causes else quality.noisy_antennas(channel)
    for n, excess_db in noisy.items():
        message = (
            f"RX{n} has {excess_db:.0f} dB more noise than the best antenna, and the cause is unknown. Look "
            "for an interferer close to that antenna, and swap the antennas to test the receive chain."
        )
        yield Finding(FindingCode.UNKNOWN, message, {"rx": n, "excess_db": excess_db})
    uneven = list(_uneven_bench(source, channel, causes)) if frame.faded else []
    yield from uneven
    snr = quality.over_noise(quality.path_powers(channel, frame), channel)
    yield from _borderline_crosstalk(quality.live_crosstalk(snr))
    if not uneven:
        yield from rank_one(channel, frame, result.detectors)
    if not (causes or noisy or result.clipping > _CLIPPING_LIMIT):
        yield from _level_not_reached(source, result.ebn0_db, result.frames_detected)


def bad_samples(count: int) -> Iterator[Finding]:
    if count:
        message = (
            f"{count:,} samples were NaN, infinite or extreme outliers, and were read as zero. That can "
            "cause a few bit errors. Check the program or the driver that delivered them."
        )
        yield Finding(FindingCode.BAD_SAMPLES, message, {"samples": count})


def ended_early(waited_s: float | None, frames: int) -> Iterator[Finding]:
    if waited_s:
        message = (
            f"The run ended early, with {frames:,} frames, because no more arrived for {waited_s:g} s. Check "
            "that the transmitter is on and in range. To wait longer, give `seconds`."
        )
        yield Finding(FindingCode.ENDED_EARLY, message, {"waited_s": waited_s, "frames": frames})


def silence(record: Record) -> Iterator[Finding]:
    """The outages of a station, whose transmitter may have been off."""
    silent, snapshots = record.count("silent"), record.count("silent_snapshots")
    if silent:
        share = silent / (silent + record.count("detected") + record.count("missed"))
        message = (
            f"Since the first frame, the signal was absent from all or part of {snapshots:,} snapshots "
            f"({share:.0%}). The BER does not include their {silent:,} frames, because the transmitter may "
            "have been off. If it was on, these are outages of the link: report them with the BER."
        )
        yield Finding(
            FindingCode.SILENCE, message, {"snapshots": snapshots, "share": share, "frames": silent}
        )


def rank_one(channel: np.ndarray, frame: FrameFormat, rates: Mapping[str, ErrorRate]) -> Iterator[Finding]:
    """Name a bad conditioning if orthogonal columns of the same power would give a tenth of the errors.

    Those would give a symbol error rate of at most about 2 Q(sqrt(d^2 |h|^2 / 2 N0)), for the constellation's
    least distance d.
    """
    condition = quality.condition_number(channel, frame) or 0
    # Rayleigh fading on two receivers exceeds 15 in one channel of 40.
    if not 15 < condition < _SINGULAR_CONDITION:
        return
    if any(quality.dead_antennas(channel, frame)) or quality.noisy_antennas(channel):  # named as such
        return
    snr = np.maximum(quality.over_noise(quality.path_powers(channel, frame), channel), 0)
    distances = np.abs(np.subtract.outer(frame.constellation.points, frame.constellation.points))
    orthogonal = 2 * ndtr(-distances[distances > 0].min() * math.sqrt(snr.sum(axis=0).mean() / 2))
    if max(rate.ber or 0 for rate in rates.values()) > 10 * orthogonal / frame.constellation.bits_per_symbol:
        message = (
            f"The channel is nearly of rank one, with a condition number of about {condition:.0f}, and that "
            "is why the BER is high: the receivers can hardly tell the two streams apart. Space the "
            "antennas further apart, cross their polarisations, or send one stream with `scheme='alamouti'`."
        )
        yield Finding(FindingCode.RANK_ONE, message, {"condition_number": condition})


def estimator_findings(
    experiment: Experiment, estimation: Estimation, causes: Sequence[Finding], follows_movement: bool
) -> Iterator[Finding]:
    """`follows_movement` says whether any estimate of H changed within its frame."""
    if experiment.given_estimator == "data-aided":
        message = (
            "The channel was estimated from the known payload, which no real receiver has. Report these "
            "error rates as a bound for nearly perfect channel knowledge."
        )
        yield Finding(FindingCode.DATA_AIDED, message)
    lost = []
    if has(causes, FindingCode.MOVING_CHANNEL) and not follows_movement:
        lost.append("track the moving channel")
    if has(causes, FindingCode.INTERFERENCE):
        lost.append("give less weight to pilots that interference hit")
    if lost and experiment.receiver == "robust" and not estimation.is_robust:
        message = (
            "With this `estimator` or number of `pilots`, the robust receiver cannot "
            f"{' or '.join(lost)}. Run again without both settings to measure the loss."
        )
        yield Finding(FindingCode.PLAIN_ESTIMATE, message)


def few_channels(experiment: Experiment, record: Record, channels: int) -> Iterator[Finding]:
    """Warn if many frames have met only a few independent channels."""
    frames = record.count("detected")
    if not 0 < channels < FEW_CHANNELS:
        return
    if record.layout.frame.faded:
        if frames >= 2 * channels:
            message = (
                f"The {frames:,} frames are repeats of only {channels} draws of the injected fading, so "
                "the BER is that of these draws. Send a longer loop, with `snapshot_frames`."
            )
            yield Finding(FindingCode.FEW_CHANNELS, message, {"channels": channels})
        return
    if record.layout.unit == "snapshot":
        too_few = experiment.doppler and frames > USUAL_FRAMES_PER_DRAW * channels
        remedy = "lower `snapshot_frames`, as each snapshot draws a channel"
    else:
        # A run of under 40 frames is plainly a trial, and its wide interval is warning enough.
        too_few = frames >= 40 and channel_span(record)
        remedy = "move an antenna by a wavelength or more at a time, or record in many places"
    if too_few:
        needed = frames * _ENOUGH_DRAWS // channels
        met = "one channel" if channels == 1 else f"about {channels} independent channels"
        message = (
            f"The {frames:,} frames met only {met}, so the BER is not that of the room. For "
            f"{_ENOUGH_DRAWS} channels, go on for at least {needed / frames:.0f} times as long "
            f"({needed:,} frames), or {remedy}."
        )
        yield Finding(FindingCode.FEW_CHANNELS, message, {"channels": channels, "frames_needed": needed})


def missed_frames(rates: Mapping[str, ErrorRate], detected: int, missed: int) -> Iterator[Finding]:
    """Warn if the share s of missed frames, or the BER of s / 2 that they could add, is noticeable."""
    if not (detected and missed):
        return
    share, lowest = missed / (detected + missed), min(rate.ber or 0.0 for rate in rates.values())
    if share * (0.5 - lowest) > _NOTICEABLE * lowest or share > _NOTICEABLE:
        message = (
            f"{missed:,} of the frames ({100 * share:.2g}%) were missed. The BER does not include them and "
            f"may be too low: if half of their bits were wrong, it would be up to {share / 2:.1e} higher. "
            "Report the missed frames together with the BER."
        )
        yield Finding(FindingCode.MISSED_FRAMES, message, {"share": share, "frames": missed})


def _beyond_the_filter(source: Source, result: LinkResult) -> list[Finding]:
    """This finding replaces the diagnosis, because a partly filtered signal mimics other faults."""
    offset = max(map(abs, result.cfo_hz), default=0) / source.settings.sample_rate_hz
    # A larger offset pushes the signal into the edge of the chip's filter.
    if offset <= 0.12:
        return []
    message = (
        f"The carrier offset is {offset:.0%} of the sample rate or more, so the receive filter cuts off "
        "part of the signal. Raise `sample_rate`, or trim the clock as `run_calibration` suggests."
    )
    return [Finding(FindingCode.CARRIER_OFFSET, message, {"share": offset})]


def _same_antenna(result: LinkResult) -> list[Finding]:
    """Separate antennas have separate noise, which keeps the estimate of any H from being this singular."""
    if (result.condition_number or 0) < _SINGULAR_CONDITION or result.dead_tx or result.dead_rx:
        return []
    message = (
        "The antennas have the same samples, so the two streams cannot be separated. Check that each "
        "channel of the capture comes from a different receiver."
    )
    return [Finding(FindingCode.SAME_ANTENNA, message)]


def _uneven_bench(source: Source, channel: np.ndarray, causes: Sequence[Finding]) -> Iterator[Finding]:
    """Warn if the bench changes the statistics of the injected fading."""
    loss_db = quality.bench_loss_db(channel, source.modem.frame)
    # A bench with echoes can have equal mean gains, and still couple the paths.
    separate = crosstalk(np.maximum(channel["preamble"], 1e-9)) < 0.1  # -10 dB
    coupled = source.corrections.precoder is None and not separate
    # Compression also changes the estimated gain from frame to frame.
    fades = quality.bench_fading_db(channel) > _MOST_BENCH_LOSS_DB and not has(causes, FindingCode.DISTORTION)
    if fades:
        message = "The bench adds its own fading to the injected fading, so the BER will differ from theory."
        yield Finding(FindingCode.UNEVEN_BENCH, f"{message} {_bench_remedy(source, fades)}")
    elif coupled or loss_db > _MOST_BENCH_LOSS_DB:
        message = (
            "The bench is not two equal, separate cables, so the injected fading is not i.i.d. and the BER "
            "will differ from theory."
        )
        # A loss of 10 dB or more is not quoted, because the estimate holds only at high SNR.
        if _MOST_BENCH_LOSS_DB < loss_db < 10:
            message += f" The unequal mean gains alone cost up to {loss_db:.1f} dB."
        yield Finding(
            FindingCode.UNEVEN_BENCH, f"{message} {_bench_remedy(source, fades)}", {"loss_db": loss_db}
        )


def _bench_remedy(source: Source, fades: bool) -> str:
    if source.origin is Origin.SIMULATION and source.experiment.channel not in (None, "cable"):
        return "Leave `fading` out, or choose `channel='cable'`."
    if fades:
        return "Use cables, or keep the antennas and the room still."
    if source.corrections.calibration:
        return "Connect two such cables, and calibrate again."
    return "Connect two such cables, or compensate the bench's channel with `run_calibration`."


def _borderline_crosstalk(share: float) -> Iterator[Finding]:
    """Warn if the crosstalk is within 3 dB of the threshold at which the definition of Eb/N0 changes."""
    if ABSENT / 2 < share < 2 * ABSENT:
        message = (
            "The crosstalk is near -20 dB. Below that level, Eb/N0 counts only the direct paths and reads "
            "3 dB higher. Check that 'cabled' is the same at all points that you compare."
        )
        yield Finding(FindingCode.CROSSTALK, message)


def _level_not_reached(source: Source, measured: float, detected: int) -> Iterator[Finding]:
    experiment, faded = source.experiment, source.modem.frame.faded
    asked = experiment.ebn0
    if not isinstance(asked, float) or experiment.walk:
        return
    simulated = source.origin is Origin.SIMULATION
    steered = experiment.role == "both" and (simulated or not isinstance(experiment.tx_gain, float))
    averaged = detected >= _ENOUGH_DRAWS or not (faded or (simulated and redraws_channel(experiment)))
    if steered and averaged and abs(measured - asked) > 2:
        message = (
            f"The Eb/N0 is {measured:.1f} dB, not the {asked:g} dB asked for. The gain range or the "
            "chip's own noise limits it. Report the measured value."
        )
        yield Finding(FindingCode.EBN0_NOT_REACHED, message, {"asked_db": asked, "measured_db": measured})


def why_no_frames(source: Source, searches: Sequence[Search], clipping: float) -> str:
    """The error message for a run without frames, with the likeliest cause in the latest snapshot."""
    if source.trouble:
        return f"No frame found. {source.trouble}"
    if not searches:
        return f"No frame found: {source.recording or 'the run'} ended before its first snapshot."
    failed_boards = [str(board + 1) for board, search in enumerate(searches) if not search.decoded]
    where = f" on board {' and '.join(failed_boards)}" if 0 < len(failed_boards) < len(searches) else ""
    # Heavy clipping is taken as the reason.
    if clipping > 0.01:
        advice = f"{clipping:.0%} of the samples clip. Lower the RX gain."
    elif any(search.preambles > 1 and not search.decoded for search in searches):
        advice = (
            "Preambles were found, but no header matches. Check that modulation, waveform, payload, fading "
            "and seed are the same as at the transmitter, and that the signal is strong enough."
        )
    elif source.recording:
        advice = (
            f"{source.recording} holds none of this testbed's frames. Capture the waveform that 'export' "
            "writes, at its sample rate. For a raw file, check `datatype` and `n_rx`."
        )
    elif source.origin is Origin.SIMULATION:
        advice = "The signal is too weak. Raise `ebn0` or the gains."
    else:
        advice = (
            "Check cables, attenuators and antennas, then raise the gains. 'mimo-testbed doctor --radio URI' "
            "tests each path."
        )
    return f"No frame found{where}. {advice}"
