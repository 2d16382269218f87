"""Words the diagnosis: each cause with its size, and what to do next."""

import math
from collections.abc import Iterator

from testbed.findings import Code, Finding
from testbed.link.diagnosis import Diagnosis
from testbed.link.sources.source import Source

#: A tone must be in this share of the captures. Wi-Fi's preambles put lines into fewer.
_STEADY_SPUR = 0.5
_SPURS_NAMED = 3


def causes(diagnosis: Diagnosis, source: Source, disturbed: int, detected: int) -> Iterator[Finding]:
    """`disturbed` of the `detected` frames were hit by interference."""
    robust = source.experiment.receiver == "robust"
    if diagnosis.interfered:
        yield _interference(diagnosis, disturbed, detected, robust)
    yield from _spurs(diagnosis, source, robust)
    if level := diagnosis.level(Code.ECHOES):
        yield _echoes(_db(level), diagnosis, source)
    if level := diagnosis.level(Code.SKEW):
        message = (
            f"One transmitter lags the other, which adds an error at {_db(level):.0f} dBc. Use cables of "
            "equal length, `run_calibration` or `waveform='ofdm'`."
        )
        yield Finding(Code.SKEW, message, {"level_db": _db(level)})
    if level := diagnosis.level(Code.MOVING_CHANNEL):
        doppler_hz = math.sqrt(2 * diagnosis.doppler.value) * source.settings.sample_rate_hz  # Clarke's model
        message = (
            f"The channel moves, as with a Doppler shift of about {doppler_hz:.0f} Hz. Within a frame it "
            f"changes by {_db(level):.0f} dB against the signal. "
            + ("The receiver tracks it. " if robust else "`receiver='robust'` tracks it. ")
            + "For a steady channel, keep the antennas and the room still, or lower `payload`."
        )
        yield Finding(Code.MOVING_CHANNEL, message, {"level_db": _db(level), "doppler_hz": doppler_hz})
    if level := diagnosis.level(Code.IQ_IMBALANCE):
        message = f"IQ imbalance adds a mirror image at {_db(level):.0f} dBc. `run_calibration` removes it."
        yield Finding(Code.IQ_IMBALANCE, message, {"level_db": _db(level)})
    if level := diagnosis.level(Code.DISTORTION):
        message = (
            f"An amplifier compresses, and distorts the signal at {_db(level):.0f} dBc. Lower `tx_gain`. If "
            "that does not help, lower `rx_gain`."
        )
        yield Finding(Code.DISTORTION, message, {"level_db": _db(level)})
    # A burst, or a channel that changes very fast, can pass for a tear in the pilots.
    unsteady = diagnosis.interfered or any(map(diagnosis.level, (Code.MOVING_CHANNEL, Code.UNKNOWN)))
    if diagnosis.gaps or (diagnosis.torn and not unsteady):
        yield _lost_samples(max(diagnosis.gaps, diagnosis.torn), diagnosis.torn, robust)
    if level := diagnosis.level(Code.UNKNOWN):
        message = (
            f"Something adds an error at {_db(level):.0f} dBc that comes with the signal, and its cause "
            "is unknown. Check the clock, the power supply and the connectors, and try a cable."
        )
        yield Finding(Code.UNKNOWN, message, {"level_db": _db(level)})


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))


def _interference(diagnosis: Diagnosis, disturbed: int, detected: int, robust: bool) -> Finding:
    level_db = _db(diagnosis.interference.value / (diagnosis.signal.value or 1))
    if diagnosis.continuous:
        share, when = 1.0, "all or most of the time, so the measured Eb/N0 counts it as noise"
    else:
        share = diagnosis.hit.value
        when = f"{100 * share:.2g}% of the time, in {disturbed:,} of {detected:,} frames"
    message = (
        f"Another transmitter interferes at {level_db:+z.0f} dB against the signal, {when}. "
        + ("The receiver suppresses" if robust else "`receiver='robust'` suppresses")
        + " it as far as the antennas allow. To avoid it, use `frequency='auto'`, or see `run_survey`."
    )
    return Finding(Code.INTERFERENCE, message, {"level_db": level_db, "share": share, "frames": disturbed})


def _spurs(diagnosis: Diagnosis, source: Source, robust: bool) -> Iterator[Finding]:
    if diagnosis.with_spurs < _STEADY_SPUR * diagnosis.captures:
        return
    ranked = sorted(diagnosis.spurs.values(), key=lambda spur: -spur.power.total)
    # A tone that wanders from one snapshot to the next is named once.
    steady = [spur for spur in ranked if spur.power.count >= _STEADY_SPUR * diagnosis.captures] or ranked[:1]
    for spur in steady[:_SPURS_NAMED]:
        if not diagnosis.matters(spur.power.value, diagnosis.signal.value):
            return
        offset_hz = spur.frequency.value * source.settings.sample_rate_hz
        frequency_hz, signal = source.settings.frequency_hz + offset_hz, diagnosis.signal.value
        level_db = _db(spur.power.value / (signal or 1))
        message = (
            f"A steady tone lies at {frequency_hz / 1e6:.3f} MHz ({offset_hz / 1e3:+.0f} kHz from the "
            f"carrier), at {level_db:+z.0f} dB against {'the signal' if signal else 'full scale'}. "
            + ("The receiver takes it out. " if robust else "`receiver='robust'` takes it out. ")
            + "To avoid it, change `frequency`."
        )
        figures = {"frequency_hz": frequency_hz, "offset_hz": offset_hz, "level_db": level_db}
        yield Finding(Code.SPUR, message, figures)


def _echoes(level_db: float, diagnosis: Diagnosis, source: Source) -> Finding:
    spread_s = math.sqrt(diagnosis.echo_delay.value) / source.settings.sample_rate_hz
    advice = (
        "OFDM copes with those that fit its `cyclic_prefix`."
        if source.modem.frame.waveform == "ofdm"
        else "More power will not help against them. Use `waveform='ofdm'`, or a lower sample rate."
    )
    message = (
        f"Echoes, or cables of unequal length, make up {level_db:.0f} dB of the signal: a delay spread of "
        f"{spread_s * 1e9:.0f} ns or more. {advice}"
    )
    return Finding(Code.ECHOES, message, {"level_db": level_db, "delay_spread_s": spread_s})


def _lost_samples(gaps: int, torn: int, robust: bool) -> Finding:
    fate = "count as missed" if robust else "spoil the BER; `receiver='robust'` counts them as missed"
    message = (
        f"Samples were lost in {gaps:,} {'place' if gaps == 1 else 'places'}. The frames that this tore "
        f"({torn:,}) {fate}. Lower `sample_rate` or `snapshot_frames`, and check the cable to the computer."
    )
    return Finding(Code.LOST_SAMPLES, message, {"gaps": gaps, "frames": torn})
