"""The propagation medium that virtual boards share."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from threading import RLock

import numpy as np

from drivers.models.air import CHAIN_GAIN_DB, Port, propagate
from drivers.models.channels import Response
from drivers.models.disturbances import Disturbances, draw_paths, interference
from drivers.models.simulated import PATH_LOSS_DB

#: Thermal noise in 4 MHz with a noise figure of 5 dB, against the RX converter's full scale at 0 dB gain.
THERMAL_NOISE_DB = -98.0


@dataclass(frozen=True)
class Emission:
    """One chip's transmission. A buffer that is not cyclic plays once, from `once_at_s` on.

    With a `pulling_beat_hz`, the phase of the LO swings at that frequency.
    """

    loop: np.ndarray
    gains_db: np.ndarray
    port: Port
    once_at_s: float | None = None
    pulling_beat_hz: float = 0.0


class Air:
    """One channel, whose rows the receivers take in the order in which they join.

    Every transmitting chip reaches them through its two columns. The channel's time is that of `now_s`, so it
    moves on between captures, and is the same for all boards. `lock` guards all boards on this air.
    """

    def __init__(
        self,
        channel: Response,
        path_loss_db: float = PATH_LOSS_DB,
        noise_db: float = THERMAL_NOISE_DB,
        disturbances: Disturbances = Disturbances(),  # noqa: B008 (immutable)
    ) -> None:
        self.channel, self.path_loss_db, self.noise_db = channel, path_loss_db, noise_db
        self.disturbances = disturbances
        self.lock = RLock()
        self._sources: list[Callable[[], list[Emission]]] = []
        self._rows = 0
        self._began = time.monotonic()

    def now_s(self) -> float:
        return time.monotonic() - self._began

    def join(self, emissions: Callable[[], list[Emission]], rows: int) -> int:
        """Add a board, and return the first row of the channel that is its own."""
        self._sources.append(emissions)
        self._rows += rows
        return self._rows - rows

    def emissions(self) -> list[Emission]:
        return [emission for source in self._sources for emission in source()]

    def hear(
        self, emissions: list[Emission], row: int, rx: Port, start_s: float, n: int, rng: np.random.Generator
    ) -> np.ndarray:
        """n samples at the two antennas from `row` on, before noise."""
        signal = np.zeros((2, n), np.complex64)

        def own(frequencies_hz: np.ndarray, times_s: np.ndarray) -> np.ndarray:
            h = self.disturbances.receiver.filtered(self.channel)(frequencies_hz, start_s + times_s)
            return h[np.arange(row, row + 2) % len(h)]

        for emission in emissions:
            tx, since_s = emission.port, start_s - (emission.once_at_s or 0)
            loop = self.disturbances.amplify(emission.loop, emission.gains_db)
            rate_ratio = tx.sample_rate_hz / rx.sample_rate_hz
            if rate_ratio < 0.99:  # cut the loop, so that its upsampled length is bounded
                loop = loop[:, : int(2**21 * rate_ratio)]
            level_db = emission.gains_db + CHAIN_GAIN_DB - self.path_loss_db
            arriving = propagate(loop, level_db, tx, own, rx, since_s, n, rng, joined=True)
            if emission.once_at_s is not None:
                played = (since_s + np.arange(n) / rx.sample_rate_hz) * tx.sample_rate_hz
                arriving[:, (played < 0) | (played >= loop.shape[1])] = 0
            if emission.pulling_beat_hz:
                beats = emission.pulling_beat_hz * (start_s + np.arange(n) / rx.true_sample_rate_hz)
                # A swing of 0.2 radians gives sidebands at -20 dBc. The real level is unknown.
                arriving *= np.exp(1j * 0.2 * np.sin(2 * np.pi * beats))
            signal += arriving
        if interferers := self.disturbances.interferers:
            paths = draw_paths(np.random.default_rng(row), len(interferers), 2, self.disturbances.fading)
            signal += interference(interferers, paths, rx, start_s, n, rng)
        return signal
