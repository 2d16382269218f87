"""Reduces a snapshot to the data that the window draws."""

import numpy as np

from drivers.radio import clipped_share
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs
from testbed.gui.worker.messages import Picture, Symbols
from testbed.link.decoder import Observation
from testbed.link.totals import Totals
from testbed.results.link import Failure
from testbed.scoring.channels import condition_numbers

#: New symbols in each picture.
_SYMBOLS = 200
#: The FFT size, the FFTs for each snapshot, and the waterfall rows into which those are averaged.
_BINS, _SEGMENTS, _ROWS = 256, 48, 12
_WINDOW = np.hanning(_BINS).astype(np.float32)


def picture_of(
    run: int,
    totals: Totals,
    observation: Observation,
    detectors: dict[str, Detector],
    rng: np.random.Generator,
) -> Picture:
    samples = np.concatenate(observation.snapshot.capture)
    reception, source = observation.reception, totals.source
    symbols = h_db = condition = None
    if reception and observation.inputs and observation.labels is not None:
        symbols = _symbols(detectors, observation, rng)
        h = reception.h[-1, :, 0]
        scheme = source.modem.frame.scheme
        h_db = 10 * np.log10(np.abs(h[..., : scheme.antennas]) ** 2 + 1e-3)
        if source.experiment.scheme == "multiplexing":
            condition = condition_numbers(h)
    spectra = _spectra(samples)
    return Picture(
        run=run,
        result=totals.result(None if reception is not None else Failure.NO_FRAME),
        spectrum_db=_db(spectra.mean(axis=1)),
        waterfall_db=_db(spectra.mean(axis=0).reshape(_ROWS, -1, _BINS).mean(axis=1)),
        peaks_db=20 * np.log10(np.abs(samples.view(np.float32)).max(axis=1) + 1e-5),
        clipping=clipped_share(samples),
        symbols=symbols,
        blocks_hz=source.modem.waveform.frequencies * source.settings.sample_rate_hz,
        h_db=h_db,
        condition=condition,
    )


def _symbols(detectors: dict[str, Detector], observation: Observation, rng: np.random.Generator) -> Symbols:
    assert observation.reception and observation.inputs and observation.labels is not None
    places = tuple(rng.integers(size, size=_SYMBOLS) for size in observation.labels.shape[:3])
    sample = observation.inputs.take(places)
    sent = observation.labels[places]
    received = observation.reception.y[places]
    constellation, estimates = next(iter(detectors.values())).constellation, {}
    # Each vector is doubled into a block, so that the link's compiled kernel fits and no other is compiled.
    inputs = Inputs(np.repeat(sample.y[:, None], 2, axis=1), sample.h[:, None], 1.0)
    for name, detector in detectors.items():
        seen = inputs.seen_by(detector, observation.scale)
        estimates[name] = detector.estimate(seen.y, seen.h, seen.n0)[:, 0]
    wrong = {name: constellation.nearest(x_hat) != sent for name, x_hat in estimates.items()}
    return Symbols(
        received / np.sqrt(np.mean(np.abs(received) ** 2)), constellation.points[sent], estimates, wrong
    )


def _spectra(samples: np.ndarray) -> np.ndarray:
    """Power in each bin against full scale, (n_rx, segments, bins), spread over the snapshot."""
    starts = np.linspace(0, samples.shape[1] - _BINS, _SEGMENTS).astype(int)
    spectra = np.fft.fft(samples[:, starts[:, None] + np.arange(_BINS)] * _WINDOW) / _WINDOW.sum()
    return np.fft.fftshift(np.abs(spectra) ** 2, axes=-1)


def _db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power + 1e-12)
