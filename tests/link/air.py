"""A receiving station in a room that changes, on a model of the air that is written here."""

import numpy as np

from drivers import Board, Limits
from testbed import Experiment
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send
from tests.support import gaussian

RATE_HZ, KNOT, RAYS = 4e6, 256, 48


class Air:
    """A radio of one's own that hears a transmitter's loop. Its noise comes from the antennas.

    `ebn0_db` is that of a path with |h| = 1. `level_db(n)` and `noise_db(n)` change the signal and the noise
    in capture n, which may be fractional. `matrices` collects the true channel and `levels` its path loss.
    """

    sender = Board("air", "a room", n_rx=2)
    boards, transmitting = (sender,), False

    def __init__(self, link, seed=0, ebn0_db=30, doppler_hz=0, k=0, h=None, level_db=None, noise_db=None):
        link = Experiment(**link)
        modem, self._rng = Modem(link.frame_format), np.random.default_rng(seed)
        self._loop = frames_to_send(modem, range(link.snapshot_frames))
        self._noise = np.sqrt(modem.symbol_energy / link.frame_format.bits_per_energy / 10 ** (ebn0_db / 10))
        self._shifts_hz = doppler_hz * np.cos(self._rng.uniform(0, np.pi, (2, 2, RAYS)))
        self._phases, self._k, self._h = self._rng.random((2, 2, RAYS)), k, h
        self._level_db, self._noise_db = level_db or (lambda n: 0 * n), noise_db or (lambda n: 0)
        self._captures, self._now_s, self.matrices, self.levels = 0, 0.0, [], []

    def limits(self):
        return Limits((70e6, 6e9), (1e6, 20e6), (-90, 0), (0, 70))

    def configure(self, settings):
        self._gain_db = settings.rx_gain_db
        return settings

    def capture(self, n):
        knots, times = np.arange(0, n + KNOT, KNOT), np.arange(n)
        turns = self._shifts_hz[..., None] * (self._now_s + knots / RATE_HZ) + self._phases[..., None]
        scatter = np.exp(2j * np.pi * turns).sum(axis=2) / np.sqrt(RAYS)
        h = (scatter + np.sqrt(self._k) * np.array([[1, 1], [1, 1j]])[..., None]) / np.sqrt(1 + self._k)
        if self._h is not None:
            h = np.broadcast_to(np.array(self._h, complex)[..., None], h.shape)
        level = 10 ** (self._level_db(self._captures + np.minimum(knots / n, 0.999)) / 20)
        sent = self._loop.take(times - 100, axis=1, mode="wrap")
        heard = np.array(
            [
                sum(np.interp(times, knots, own) * x for own, x in zip(row, sent, strict=True))
                for row in h * level
            ]
        )
        noise = self._noise * 10 ** (self._noise_db(self._captures) / 20) * gaussian(self._rng, 2, n)
        self.matrices.append(np.moveaxis(h, 2, 0))
        self.levels.append(level)
        self._captures, self._now_s = self._captures + 1, self._now_s + n / RATE_HZ + 0.002
        samples = 0.1 * 10 ** ((self._gain_db - 40) / 20) * (heard + noise) * np.exp(2e-3j * np.pi * times)
        return (samples.astype(np.complex64).view(np.float32).clip(-1, 1).view(np.complex64),)

    def transmit(self, samples):
        raise NotImplementedError

    def mute(self):
        """It radiates nothing."""

    reconnect = close = mute
