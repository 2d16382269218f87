"""The calibration procedure and its cabling. It uses only the `Radio` interface, so any driver works."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from calibration import tones
from calibration.result import Calibration, Imbalance
from drivers.errors import InputError
from drivers.models.channels import ABSENT
from drivers.models.front_end import CARRIER_LEVEL
from drivers.radio import Capture, Radio, RadioError, RadioSettings, clipped_share

CABLING = (
    "Connect TX1 to RX1 and TX2 to RX2, each through a 30 dB attenuator, and feed further receivers from "
    "splitters. A board with one channel needs one cable. Never use a bare cable. Do not change the cabling "
    "afterwards, because the calibration includes the channel."
)
#: The samples in a capture, and the captures that each round averages.
_SAMPLES, _CAPTURES = 2**17, 16
#: The share of samples that may clip. Clipping distorts the tones, and so biases the measured images.
_MOST_CLIPPED = 1e-4

#: One round of measurements, indexed by board and then by capture.
_Round = list[list[tones.ToneMeasurement]]


class CalibrationError(RadioError):
    """The bench cannot be calibrated. The message names the fault.

    >>> from testbed import run_calibration
    >>> try:
    ...     run_calibration(path_loss=120)
    ... except CalibrationError as error:
    ...     print(str(error)[:9])
    No signal
    """


def calibrate(
    radio: Radio, settings: RadioSettings, progress: Callable[[float], None] = lambda share: None
) -> Calibration:
    """Measure a radio's impairments, correct them, and measure the residual. The radio ends muted.

    Args:
        radio: Any `drivers.Radio`, cabled through attenuators.
        settings: The frequency, sample rate and gains to calibrate for.
        progress: Called with the share that is done, from 0 to 1.

    >>> from drivers.models.channels import cable
    >>> from drivers.models.simulated import Scene, SimulatedRadio
    >>> radio = SimulatedRadio(Scene(cable(2, 2), snr_db=40))
    >>> round(calibrate(radio, RadioSettings()).before["rx_dc_dbfs"][0])
    -50
    """
    try:
        return _measure(radio, replace(settings, tx_offset_hz=0), _captures(radio, progress))
    finally:
        radio.mute()


def _measure(radio: Radio, requested: RadioSettings, captures: Iterator[Capture]) -> Calibration:
    """The noise, the clocks, a round without the corrections, and a round with them."""
    settings = radio.configure(requested)
    carrier = requested.frequency_hz / requested.sample_rate_hz
    n_tx = min(radio.sender.n_rx, 2)
    radio.mute()
    noise = np.concatenate([board.var(axis=1) for board in next(captures)]) + 1e-12
    radio.transmit(tones.loop())
    offset = settings.tx_offset_hz / settings.sample_rate_hz
    first = [tones.analyse(board, offset, carrier) for board in next(captures)]
    _check_paths(np.concatenate([measurement.gains for measurement in first])[:, :n_tx], noise)
    offset = tones.lo_offset(requested.frequency_hz, [measurement.drift * carrier for measurement in first])
    offset = _move_tx_lo(radio, requested, round(offset * settings.sample_rate_hz))
    raw = _round(captures, offset, carrier)
    tx, rx = _imbalances(raw, n_tx)
    channel, delays = (np.concatenate(parts) for parts in zip(*map(_gains_and_delays, raw), strict=True))
    found = Calibration(
        date=datetime.now(UTC).isoformat(timespec="seconds"),
        boards=radio.boards,
        transmitter=radio.sender,
        settings=settings,
        tx=tx,
        rx=rx,
        noise_dbfs=10 * np.log10(noise.astype(float)),
        channel=channel,
        delays=delays,
        clock_ppm=tuple(1e6 * float(np.mean([measurement.drift for measurement in board])) for board in raw),
        before=_levels_db(tx, rx, n_tx),
        after={},
    )
    radio.transmit(tx.undo(tones.loop()))
    corrected = _round(map(found.correct, captures), offset, carrier)
    after = _levels_db(*_imbalances(corrected, n_tx), n_tx)
    radio.mute()
    radio.configure(requested)
    return replace(found, delays=delays * found.connected, after=after)


def _move_tx_lo(radio: Radio, requested: RadioSettings, offset_hz: int) -> float:
    """Returns the offset that the radio applied, in cycles per sample."""
    if requested.frequency_hz + offset_hz > radio.limits().frequency_hz[1]:
        raise InputError(
            "Calibration offsets the TX carrier upwards, beyond this radio's range. Lower `frequency` "
            "by 1 MHz."
        )
    applied = radio.configure(replace(requested, tx_offset_hz=offset_hz))
    return applied.tx_offset_hz / applied.sample_rate_hz


def _captures(radio: Radio, progress: Callable[[float], None]) -> Iterator[Capture]:
    for count in itertools.count():
        progress(count / (2 * _CAPTURES + 2))
        yield _clean_capture(radio)


def _clean_capture(radio: Radio) -> Capture:
    """A capture with clipping, a burst or a gap is repeated, up to three attempts in all."""
    for _ in range(3):
        capture = radio.capture(_SAMPLES)
        shares = np.concatenate([clipped_share(board) for board in capture])
        if shares.max() <= _MOST_CLIPPED and all(map(_has_steady_power, capture)):
            return capture
    if shares.max() > _MOST_CLIPPED:
        raise CalibrationError(
            f"RX{shares.argmax() + 1} clips in {shares.max():.2%} of its samples. Lower the gains, or "
            "add attenuation."
        )
    return capture  # `_gains_and_delays` reports a channel that keeps changing


def _round(captures: Iterator[Capture], offset: float, carrier: float) -> _Round:
    by_capture = [
        [tones.analyse(board, offset, carrier) for board in next(captures)] for _ in range(_CAPTURES)
    ]
    return [list(board) for board in zip(*by_capture, strict=True)]


def _has_steady_power(samples: np.ndarray) -> bool:
    """Whether a capture has neither a burst nor a gap: its blocks are within 3 dB of each other."""
    powers = samples.reshape(len(samples), -1, 1024).var(axis=2).sum(axis=0)
    return bool(powers.max() <= 2 * powers.min())


def _check_paths(gains: np.ndarray, noise: np.ndarray) -> None:
    snr = np.abs(gains * CARRIER_LEVEL) ** 2 / noise[:, None]
    if snr.max() < 1:
        raise CalibrationError(f"No signal: the test tones are below the noise at every receiver. {CABLING}")
    power = np.abs(gains) ** 2
    absent = power < ABSENT * power.max()
    dead = [f"TX{tx + 1}" for tx in np.flatnonzero(absent.all(axis=0))]
    dead += [f"RX{rx + 1}" for rx in np.flatnonzero(absent.all(axis=1))]
    if dead:
        raise CalibrationError(
            f"A chain is dead: {' and '.join(dead)}. Check the cables and attenuators there."
        )


def _imbalances(boards: _Round, n_tx: int) -> tuple[Imbalance, Imbalance]:
    """The (TX, RX) imbalances, by least squares over every tone and capture."""

    def gather(field: str) -> np.ndarray:
        return np.concatenate(
            [[getattr(measurement, field) for measurement in board] for board in boards], axis=1
        )

    def fit(images: np.ndarray, regressor: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        """The c that best gives images = c * conj(regressor)."""
        return (images * regressor).sum(axis=axes) / (np.abs(regressor) ** 2).sum(axis=axes)

    # The axes are (capture, rx, tx, tone).
    rx_image = fit(gather("rx_images"), gather("tones"), axes=(0, 2, 3))
    tx_image = fit(gather("tx_images"), gather("mirrored").conj(), axes=(0, 1, 3))
    gains = gather("gains").reshape(-1, 2)
    # Behind a combiner only the sum of the two LO leakages is observable. Dropping the small singular value
    # divides that sum between the transmitters.
    leakage = np.linalg.lstsq(gains, gather("leakage").ravel(), rcond=0.03)[0]
    exists = np.arange(2) < n_tx
    tx = Imbalance(np.where(exists, tx_image, 0), np.where(exists, leakage, 0))
    rx = Imbalance(rx_image, gather("dc").mean(axis=0))
    return tx, rx


def _gains_and_delays(measurements: list[tones.ToneMeasurement]) -> tuple[np.ndarray, np.ndarray]:
    """One board's gains and delays. The strongest path is each capture's timing and phase reference."""
    gains, delays = np.array([s.gains for s in measurements]), np.array([s.delays for s in measurements])
    rx, tx = np.unravel_index(np.abs(gains).mean(axis=0).argmax(), gains.shape[1:])
    gains *= np.exp(-1j * np.angle(gains[:, rx, tx]))[:, None, None]
    # A cabled channel is static: no path's gain may scatter by more than a fifth of the strongest path's.
    if np.abs(gains).std(axis=0).max() > 0.2 * np.abs(gains[:, rx, tx]).mean():
        raise CalibrationError(f"The channel changes from one capture to the next. {CABLING}")
    phases = np.exp(1j * np.angle(gains.mean(axis=0)))
    return np.abs(gains).mean(axis=0) * phases, (delays - delays[:, rx, tx, None, None]).mean(axis=0)


def _levels_db(tx: Imbalance, rx: Imbalance, n_tx: int) -> dict[str, list[float]]:
    faults = {
        "tx_image_dbc": tx.image[:n_tx],
        "tx_leakage_dbc": tx.offset[:n_tx] / CARRIER_LEVEL,
        "rx_image_dbc": rx.image,
        "rx_dc_dbfs": rx.offset,
    }
    return {name: (20 * np.log10(np.abs(values) + 1e-9)).round(1).tolist() for name, values in faults.items()}
