"""Reduces the snapshots of a run to the data that the window draws."""

import time
from contextlib import suppress
from threading import Event, Thread

import numpy as np

from drivers.radio import clipped_share
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs
from testbed.gui.explain.vectors import Vectors
from testbed.gui.worker.messages import Picture, Symbols
from testbed.link.decoder import Observation, make_detectors
from testbed.link.totals import Totals
from testbed.modem.frame import FrameBits
from testbed.results.link import Failure
from testbed.results.points import trace
from testbed.scoring.channels import condition_numbers
from testbed.settings.experiment import Experiment
from testbed.sweep.through_radio import reference

#: New symbols in each picture.
_SYMBOLS = 200
#: The FFT size, the FFTs for each snapshot, and the waterfall rows into which those are averaged.
_BINS, _SEGMENTS, _ROWS = 256, 48, 12
_WINDOW = np.hanning(_BINS).astype(np.float32)
#: The symbol-level curves that have been computed, by the settings that decide them.
_known_theory: dict[object, dict[str, np.ndarray]] = {}


class Camera:
    """Takes the pictures of one run. It must `see` every snapshot."""

    def __init__(self, run: int, totals: Totals) -> None:
        self.totals, self._run = totals, run
        self._detectors = make_detectors(totals.source.experiment)
        self._rng = np.random.default_rng(0)
        self._slides = totals.source.content if isinstance(totals.source.content, Slideshow) else None
        self._theory: dict[str, np.ndarray] = {}
        self._vectors: Vectors | None = None
        self._vectors_due = 0.0

    def see(self, observation: Observation) -> None:
        self._observation = observation
        if self._slides:
            self._slides.add(observation)

    def picture(self) -> Picture:
        """The latest snapshot, with the counts so far."""
        observation, source = self._observation, self.totals.source
        samples, reception = np.concatenate(observation.snapshot.capture), observation.reception
        symbols = h_db = condition = None
        if reception and observation.inputs and observation.labels is not None:
            symbols = _symbols(self._detectors, observation, self._rng)
            h = reception.h[-1, :, 0]
            h_db = 10 * np.log10(np.abs(h[..., : source.modem.frame.scheme.antennas]) ** 2 + 1e-3)
            if source.experiment.scheme == "multiplexing":
                condition = condition_numbers(h)
            if time.monotonic() >= self._vectors_due:  # a sample takes a thousand QR decompositions
                self._vectors, self._vectors_due = Vectors.of(observation), time.monotonic() + 0.3
        spectra = _spectra(samples)
        return Picture(
            run=self._run,
            result=self.totals.result(None if reception is not None else Failure.NO_FRAME),
            spectrum_db=_db(spectra.mean(axis=1)),
            waterfall_db=_db(spectra.mean(axis=0).reshape(_ROWS, -1, _BINS).mean(axis=1)),
            peaks_db=20 * np.log10(np.abs(samples.view(np.float32)).max(axis=1) + 1e-5),
            clipping=clipped_share(samples),
            symbols=symbols,
            blocks_hz=source.modem.waveform.frequencies * source.settings.sample_rate_hz,
            h_db=h_db,
            condition=condition,
            vectors=self._vectors,
            images=self._slides.images() if self._slides else {},
            theory=self._theory,
        )

    def look_up_theory(self, stop: Event) -> None:
        """With injected fading, start on the symbol-level curves. Codes and users' detectors are too slow."""
        link, n_rx = self.totals.source.experiment, self.totals.result().n_rx
        key = link.fading, link.modulation, link.code, link.scheme, link.detectors, link.virtual_rx, n_rx
        self._theory = _known_theory.get(key, {})
        quick = not link.code and all(map(Detector.is_compiled, self._detectors.values()))
        if link.fading == "rayleigh" and quick and not self._theory:
            Thread(target=self._compute_theory, args=(key, link, n_rx, stop), name="theory").start()

    def _compute_theory(self, key: object, link: Experiment, n_rx: int, stop: Event) -> None:
        """From 0 to 30 dB, with 2^19 vectors at each point. A point needs 30 errors to be drawn."""
        with suppress(RuntimeError):  # no thread starts once the process is ending
            points = reference(link.replace(sampling="plain", workers=1), (2, 28), n_rx, stop, 2**19)
            curves = {}
            for name in link.detectors:
                rows = [(ebn0_db, rate.ber) for ebn0_db, rate in trace(points, name) if rate.bit_errors >= 30]
                curves[name] = np.array(rows).reshape(-1, 2)
            if not stop.is_set():
                self._theory = _known_theory[key] = curves


class Slideshow:
    """The picture demo, as a link's `Content`: frames carry `image` (rows, columns, 3) uint8 in a loop."""

    def __init__(self, image: np.ndarray, bits: FrameBits) -> None:
        self._shape = image.shape
        self._images_per_detector = 1 if bits.code is None else 2
        per_frame = bits.blocks * bits.k
        flat = np.unpackbits(image.reshape(-1))
        self._parts = np.pad(flat, (0, -len(flat) % per_frame)).reshape(-1, bits.blocks, bits.k)
        self._received: dict[str, np.ndarray] = {}

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        return self._parts[numbers % len(self._parts)]

    def add(self, observation: Observation) -> None:
        if observation.reception is None:
            return
        for name, soft in observation.soft.items():
            canvas = self._received.setdefault(name, np.zeros((2, *self._parts.shape), np.uint8))
            canvas[:, observation.reception.numbers % len(self._parts)] = soft.undecoded, soft.decoded

    def images(self) -> dict[str, list[np.ndarray]]:
        """For each detector, the picture before decoding and, with a code, after decoding."""
        size = int(np.prod(self._shape))
        return {
            name: [
                np.packbits(bits.reshape(-1))[:size].reshape(self._shape)
                for bits in canvas[: self._images_per_detector]
            ]
            for name, canvas in self._received.items()
        }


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
