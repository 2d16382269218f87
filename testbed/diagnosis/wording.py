"""The messages for the causes: each with its size, and a next step that fits the waveform and the radio."""

import math
from collections.abc import Iterator

from testbed.diagnosis.diagnosis import Diagnosis
from testbed.diagnosis.strata import Cause
from testbed.diagnosis.tones import SAME
from testbed.modem.ofdm import EARLY_SHARE
from testbed.scoring.findings import Finding, FindingCode

#: These can pass for a sample drop in the pilots.
_UNSTEADY = {
    FindingCode.INTERFERENCE,
    FindingCode.MOVING_CHANNEL,
    FindingCode.PHASE_NOISE,
    FindingCode.GAIN_STEPS,
    FindingCode.UNKNOWN,
}
_FIX_THE_GAIN = (
    "Turn the receiver's automatic gain control off. If it is off, check the connectors and the supply."
)
Text = tuple[str, dict[str, float]]


class Wording:
    """`own_radio` is False for another tool's capture, whose gains and carrier no setting changes."""

    def __init__(self, diagnosis: Diagnosis, own_radio: bool) -> None:
        link = diagnosis.link
        self._diagnosis, self._settings, self._own_radio = diagnosis, link.settings, own_radio
        self._robust, self._station = link.experiment.receiver == "robust", link.experiment.role == "receive"
        self._ofdm = link.modem.frame.waveform == "ofdm"
        self._receiver = "The receiver" if self._robust else "`receiver='robust'`"

    def findings(self, disturbed: int, detected: int) -> Iterator[Finding]:
        """`disturbed` of the `detected` frames were hit by interference."""
        diagnosis = self._diagnosis
        found = diagnosis.causes()
        for code, cause in found.items():
            if code is FindingCode.INTERFERENCE:
                yield self._interference(cause, disturbed, detected)
                continue
            for message, figures in self._spurs() if code is FindingCode.SPUR else [self._text(code, cause)]:
                if cause.share < 0.9:
                    message += f" It lasts for about {100 * cause.share:.2g}% of the run."
                    figures["share"] = cause.share
                yield Finding(code, message, {"level_db": _db(cause.level)} | figures)
        if not diagnosis.frames:
            yield from (Finding(FindingCode.SPUR, *text) for text in self._spurs())
        if diagnosis.step_db and not found.keys() & {FindingCode.GAIN_STEPS, FindingCode.MOVING_CHANNEL}:
            message = f"A gain steps by up to {diagnosis.step_db:.0f} dB between frames. {_FIX_THE_GAIN}"
            yield Finding(FindingCode.GAIN_STEPS, message, {"step_db": diagnosis.step_db})
        if diagnosis.gaps or (diagnosis.damaged and not (found.keys() & _UNSTEADY or diagnosis.step_db)):
            yield self._lost_samples()

    def _text(self, code: FindingCode, cause: Cause) -> Text:
        level_db, rate_hz = _db(cause.level), self._settings.sample_rate_hz
        error = f"an error at {level_db:.0f} dBc"
        match code:
            case FindingCode.ECHOES:
                spread_s = math.sqrt(cause.level) / (2 * math.pi * cause.means["bandwidth"] * rate_hz)
                covered_s = (1 - EARLY_SHARE) * self._diagnosis.link.modem.frame.cyclic_prefix / rate_hz
                step = (
                    f"OFDM copes with those that arrive up to about {covered_s * 1e9:.0f} ns after the mean "
                    f"delay, which is {1 - EARLY_SHARE:.0%} of its `cyclic_prefix`."
                    if self._ofdm
                    else "More power will not help against them. "
                    "Use `waveform='ofdm'`, or a lower sample rate."
                )
                return (
                    f"Echoes, or cables of unequal length, make up {level_db:.0f} dB of the signal: a delay "
                    f"spread of {spread_s * 1e9:.0f} ns or more. {step}"
                ), {"delay_spread_s": spread_s}
            case FindingCode.FILTER:
                step = (
                    "OFDM equalises it, but weakened subcarriers have more errors. Lower `sample_rate`"
                    if self._ofdm
                    else "The single carrier has no equaliser. Use `waveform='ofdm'`, lower `sample_rate`"
                )
                return (
                    f"A filter that all paths share changes the signal by {level_db:.0f} dBc. {step}, or "
                    "widen the radio's filters."
                ), {}
            case FindingCode.SKEW:
                step = (
                    "OFDM copes with it. Cables of equal length, or `run_calibration`, remove it."
                    if self._ofdm
                    else "Use cables of equal length, `run_calibration` or `waveform='ofdm'`."
                )
                return f"One transmitter lags the other, which adds {error}. {step}", {}
            case FindingCode.MOVING_CHANNEL:
                doppler_hz = self._diagnosis.doppler(cause) * rate_hz
                return (
                    f"The channel moves, as with a Doppler shift of about {doppler_hz:.0f} Hz. Within a "
                    f"frame it changes by {level_db:.0f} dB against the signal. {self._receiver} tracks it. "
                    "For a steady channel, keep the antennas and the room still, or lower `payload`."
                ), {"doppler_hz": doppler_hz}
            case FindingCode.PHASE_NOISE:
                degrees = math.degrees(math.sqrt(cause.level))
                step = " The single carrier follows slow phase noise better than OFDM." if self._ofdm else ""
                return (
                    f"Phase noise of {degrees:.1f} degrees rms adds {error}. More power will not help "
                    f"against it. Check the reference clock and the supply, or use a lower carrier.{step}"
                ), {"phase_deg": degrees}
            case FindingCode.GAIN_STEPS:
                step_db = cause.means["step_db"]
                change = f"steps by about {step_db:.0f} dB" if step_db >= 1 else "changes"
                return f"A gain {change} within frames, which adds {error}. {_FIX_THE_GAIN}", {
                    "step_db": step_db
                }
            case FindingCode.IQ_IMBALANCE:
                step = "`run_calibration` removes it." if self._own_radio else "Calibrate the radio."
                return f"IQ imbalance adds a mirror image at {level_db:.0f} dBc. {step}", {}
            case FindingCode.DISTORTION:
                where = " at the transmitting station" if self._station else ""
                step = (
                    f"Lower `tx_gain`{where}. If that does not help, lower `rx_gain`."
                    if self._own_radio
                    else "Capture again with less TX gain. If that does not help, use less RX gain."
                )
                return f"An amplifier compresses, and distorts the signal at {level_db:.0f} dBc. {step}", {}
            case FindingCode.COLOURED_NOISE:
                return (
                    f"The noise is not white: its excess in parts of the band adds {error}, so the BER "
                    "does not compare with theory at this Eb/N0. Raise the RX gain, so that the converter's "
                    "noise counts for less, or try another sample rate."
                ), {}
        return (
            f"Something adds {error} that comes with the signal, and its cause is unknown. Check the clock, "
            "the power supply and the connectors, and try a cable."
        ), {}

    def _interference(self, cause: Cause, disturbed: int, detected: int) -> Finding:
        diagnosis, share = self._diagnosis, self._diagnosis.time_interfered
        level_db = _db(cause.means["interferer"] / diagnosis.signal)
        if disturbed == detected and share == 1:
            when = "all or most of the time, so the measured Eb/N0 counts it as noise"
        else:
            when = f"{100 * share:.2g}% of the time, in {disturbed:,} of {detected:,} frames"
            if any(not key.hit for key in diagnosis.jammed):
                when += ". Where it lasts for a whole snapshot, the measured Eb/N0 counts it as noise"
        if not self._own_radio:
            step = "capture again on a quieter carrier"
        elif self._station:
            step = "find a quiet carrier with `run_survey`, and give it to both stations"
        else:
            step = "use `frequency='auto'`, or see `run_survey`"
        message = (
            f"Another transmitter interferes at {level_db:+z.0f} dB against the signal, {when}. "
            f"{self._receiver} suppresses it as far as the antennas allow. To avoid it, {step}."
        )
        return Finding(
            FindingCode.INTERFERENCE, message, {"level_db": level_db, "share": share, "frames": disturbed}
        )

    def _spurs(self) -> Iterator[Text]:
        spurs, signal = self._diagnosis.tones, self._diagnosis.signal
        step = "change `frequency`" if self._own_radio else "capture again on another carrier"
        where = " at both stations" if self._station else ""
        for spur in spurs:
            offset_hz = spur.frequency * self._settings.sample_rate_hz
            frequency_hz, level_db = self._settings.frequency_hz + offset_hz, _db(spur.power / (signal or 1))
            drift_hz = spur.drift * self._settings.sample_rate_hz
            if spur.drift < SAME:
                subject, measure = "A steady tone lies at", "takes it out"
            else:
                subject = f"A tone drifts over {drift_hz / 1e3:.0f} kHz or more around"
                measure = "takes it out as far as it can follow the drift"
            message = (
                f"{subject} {frequency_hz / 1e6:.3f} MHz ({offset_hz / 1e3:+.0f} kHz from the "
                f"carrier), at {level_db:+z.0f} dB against {'the signal' if signal else 'full scale'}. "
                f"{self._receiver} {measure}. To avoid it, {step}{where}."
            )
            yield message, {"frequency_hz": frequency_hz, "offset_hz": offset_hz, "level_db": level_db}

    def _lost_samples(self) -> Finding:
        """A link with both ends plays a cyclic buffer, which cannot underrun."""
        diagnosis, damaged = self._diagnosis, self._diagnosis.damaged
        gaps = max(diagnosis.gaps, damaged)
        places = f"{gaps:,} {'place' if gaps == 1 else 'places'}"
        fate = (
            "count as missed" if self._robust else "spoil the BER; `receiver='robust'` counts them as missed"
        )
        frames, figures = f"The damaged frames ({damaged:,}) {fate}.", {"gaps": gaps, "frames": damaged}
        at_receiver = "`sample_rate` or `snapshot_frames`, and check the cable to the computer."
        at_transmitter = "the transmitter's samples from a cyclic buffer, or at a lower sample rate."
        both_ends = self._own_radio and not self._station
        if both_ends or (diagnosis.drops and not diagnosis.pauses):
            message = f"Samples were lost in {places}. {frames} Lower {at_receiver}"
        elif diagnosis.pauses and not diagnosis.drops:
            message = (
                f"The transmitter paused in {places}, as in an underrun: its frames continue after a stretch "
                f"of noise alone. {frames} Play {at_transmitter}"
            )
            return Finding(FindingCode.UNDERRUN, message, figures)
        else:
            message = (
                f"The frames are out of step in {places}: the receiver lost samples, or the transmitter had "
                f"underruns. {frames} Play {at_transmitter} At the receiver, lower {at_receiver}"
            )
        return Finding(FindingCode.LOST_SAMPLES, message, figures)


def _db(ratio: float) -> float:
    return 10 * math.log10(max(ratio, 1e-30))
