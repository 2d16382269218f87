"""The in-process radio."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from drivers.models.air import CHAIN_GAIN_DB, Port, propagate
from drivers.models.channels import Channel, Response, Walk
from drivers.models.disturbances import Disturbances, draw_paths, interference
from drivers.models.front_end import Chains, Impairments, rx_gain_range_db
from drivers.radio import (
    N_TX,
    TX_GAIN_STEP_DB,
    WIDEST,
    Board,
    Capture,
    Limits,
    RadioSettings,
    from_counts,
    quantize,
)
from drivers.signals import NoiseStream

PATH_LOSS_DB = 30.0
_DAY_S = 86400
#: A full-scale transmission at the antennas, with the default TX gain and path loss.
NOMINAL_LEVEL_DB = RadioSettings.tx_gain_db - PATH_LOSS_DB + CHAIN_GAIN_DB


@dataclass(frozen=True)
class Scene:
    """The bench around a simulated radio.

    `snr_db` is the SNR per sample of a full-scale transmission through h = 1, at the default TX gain and path
    loss. With `hold_snr`, that SNR holds at any TX gain and path loss. `ppm` is the offset of the
    transmitter's clock from each receiving board's. The boards share the `n_rx` receivers evenly. `walk` adds
    to the path loss and leaves the noise as it is. Its time is the total duration of the captures so far.
    """

    channel: Channel
    snr_db: float
    n_rx: int = 2
    ppm: Sequence[float] = (0.0,)
    impairments: Impairments = Impairments()  # noqa: RUF009 (immutable)
    path_loss_db: float = PATH_LOSS_DB
    hold_snr: bool = False
    disturbances: Disturbances = Disturbances()  # noqa: RUF009 (immutable)
    walk: Walk = Walk()  # noqa: RUF009 (immutable)


class SimulatedRadio:
    """A Radio that works on samples. `seed` draws noise and fading, and `unit` its chains' impairments."""

    def __init__(self, scene: Scene, seed: int = 0, unit: int = 0) -> None:
        self.scene = scene
        per_board = scene.n_rx // len(scene.ppm)
        # Units with different impairments get different serial numbers, so each needs its own calibration.
        serial = f"{zlib.crc32(repr((unit, scene.impairments)).encode()):08x}"
        self.sender = Board("sim", "simulated", per_board, serial)
        self.boards = (self.sender,) * len(scene.ppm)
        unit_rng = np.random.default_rng(unit)
        self.tx_chains: Chains = scene.impairments.transmitter(unit_rng, N_TX)
        self.rx_chains = [scene.impairments.receiver(unit_rng, per_board) for _ in scene.ppm]
        self._rng = np.random.default_rng([seed, NoiseStream.LINK])
        # Disturbances have separate generators, so that adding one does not change a seed's noise and fading.
        self._disturbance_rng = np.random.default_rng([seed, NoiseStream.DISTURBANCES])
        self._receiver_rng = np.random.default_rng([seed, NoiseStream.RECEIVER])
        self._paths = self._draw_paths()
        self._settings = RadioSettings()
        self._loop: np.ndarray | None = None
        self._walked_s = 0.0

    @property
    def transmitting(self) -> bool:
        return self._loop is not None

    def limits(self) -> Limits:
        return _limits(self._settings.frequency_hz)

    def configure(self, settings: RadioSettings) -> RadioSettings:
        _limits(settings.frequency_hz).check(settings)
        self._settings = replace(
            settings,
            tx_gain_db=float(np.floor(settings.tx_gain_db / TX_GAIN_STEP_DB) * TX_GAIN_STEP_DB),
            rx_gain_db=float(round(settings.rx_gain_db)),
        )
        return self._settings

    def transmit(self, samples: np.ndarray) -> None:
        self._loop = from_counts(quantize(samples))

    def mute(self) -> None:
        self._loop = None

    def capture(self, n: int) -> Capture:
        scene, settings = self.scene, self._settings
        level_db = settings.tx_gain_db - scene.path_loss_db + CHAIN_GAIN_DB
        nominal_db = level_db if scene.hold_snr else NOMINAL_LEVEL_DB
        noise_power = 10 ** ((nominal_db - scene.snr_db) / 10)
        channel = scene.disturbances.receiver.filtered(scene.channel.draw(self._rng))
        channel = scene.walk.through(channel, self._walked_s)
        self._walked_s += n / settings.sample_rate_hz
        if scene.disturbances.fading:
            self._paths = self._draw_paths()
        boards = []
        for board, chains in enumerate(self.rx_chains):
            gap = scene.disturbances.gap(n, self._disturbance_rng)
            signal = self._arrive(channel, board, level_db, n + len(gap))
            if scene.disturbances.interferers:
                signal = signal + self._interference(board, n + len(gap))
            if gap:
                signal = np.delete(signal, gap, axis=1)
            boards.append(self._digitize(chains, signal, noise_power))
        return tuple(boards)

    @contextmanager
    def at_the_near_end(self) -> Iterator[None]:
        """Captures in this block have the nominal path loss, and do not advance the walk."""
        scene, walked_s = self.scene, self._walked_s
        self.scene = replace(scene, walk=Walk())
        try:
            yield
        finally:
            self.scene, self._walked_s = scene, walked_s

    def reconnect(self) -> None:
        self.mute()

    def close(self) -> None:
        self.mute()

    def _digitize(self, chains: Chains, signal: np.ndarray, noise_power: float) -> np.ndarray:
        troubles, rng = self.scene.disturbances.receiver, self._receiver_rng
        rate = self._settings.sample_rate_hz
        signal = troubles.with_edge_noise(troubles.mix(signal, rate, rng), noise_power, rng)
        steps = troubles.gains(len(signal), rng.uniform(0, _DAY_S), signal.shape[1], rate)
        return chains.digitize(signal, noise_power, self._settings.rx_gain_db, self._rng, steps)

    def _arrive(self, channel: Response, board: int, level_db: float, n: int) -> np.ndarray:
        settings, rows = self._settings, self.boards[board].n_rx
        if self._loop is None:
            return np.zeros((rows, n), np.complex64)
        rate = settings.sample_rate_hz
        tx = Port(self.tx_chains, settings.frequency_hz + settings.tx_offset_hz, rate, self.scene.ppm[board])
        own: Response = lambda f, t: channel(f, t)[board * rows : (board + 1) * rows]  # noqa: E731
        start_s = self._rng.uniform(0, self._loop.shape[1] / rate)
        loop = self.scene.disturbances.amplify(self._loop, settings.tx_gain_db)
        return propagate(loop, level_db, tx, own, self._port(board), start_s, n, self._rng)

    def _interference(self, board: int, n: int) -> np.ndarray:
        """Boards capture at different times, so they receive different packets."""
        rows, rng = self.boards[board].n_rx, self._disturbance_rng
        paths, start_s = self._paths[:, board * rows : (board + 1) * rows], rng.uniform(0, _DAY_S)
        return interference(self.scene.disturbances.interferers, paths, self._port(board), start_s, n, rng)

    def _draw_paths(self) -> np.ndarray:
        disturbances = self.scene.disturbances
        return draw_paths(
            self._disturbance_rng, len(disturbances.interferers), self.scene.n_rx, disturbances.fading
        )

    def _port(self, board: int) -> Port:
        return Port(self.rx_chains[board], self._settings.frequency_hz, self._settings.sample_rate_hz, 0.0)


def _limits(frequency_hz: float) -> Limits:
    return replace(WIDEST, rx_gain_db=rx_gain_range_db(frequency_hz))
