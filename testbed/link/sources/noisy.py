"""A recording with white noise added to its samples, up to a given total on each antenna."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from drivers.signals import complex_normal
from testbed.link.sources.source import Snapshot, Source

#: The recording's own noise is averaged over this many frames, which measures it to about 4%.
SMOOTHED_FRAMES = 8
#: Noise is drawn in blocks that are seeded by their position, so that overlapping windows agree.
_BLOCK = 2**14


class NoisySource:
    """A `Source` that adds noise to the samples of the source `clean`, and passes all else through.

    For each antenna, `total` is the target noise power, and `usual` the recording's mean noise power, both
    referred to the antenna. The target is multiplied by `level(position)`, with positions counted in
    snapshots. The snapshots are scaled back by it, so that only the fading remains.

    The added power is max(target - present, 0), where the pilots of 8 frames at a time give the noise that is
    present.
    """

    def __init__(
        self,
        clean: Source,
        total: np.ndarray,
        usual: np.ndarray,
        level: Callable[[np.ndarray], np.ndarray],
        seed: Sequence[int],
    ) -> None:
        gain = 10 ** (clean.settings.rx_gain_db / 10)
        self._clean, self._level, self._seed = clean, level, seed
        self._total, self._usual = gain * total, gain * usual
        self._boards = np.repeat(np.arange(len(clean.antennas)), clean.antennas)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._clean, name)

    def snapshots(self) -> Iterator[Snapshot]:
        capture_index = 0
        for number, snapshot in enumerate(self._clean.snapshots()):
            if not snapshot.position:
                capture_index += 1
            samples, scales = np.concatenate(snapshot.capture), np.array(snapshot.scales)
            level = self._level(np.linspace(number, number + 1, samples.shape[1]))
            for antenna, present in enumerate(self._recorded_noise(snapshot)):
                rms = (
                    np.sqrt(np.maximum(self._total[antenna] * level - present, 0))
                    / scales[self._boards[antenna]]
                )
                seed = [*self._seed, capture_index, antenna]
                noise = _unit_noise(seed, snapshot.position or 0, samples.shape[1])
                samples[antenna] += rms.astype(np.float32) * noise
            capture = tuple(np.split(samples, np.cumsum(self._clean.antennas)[:-1]))
            yield replace(snapshot, capture=capture, scales=tuple((scales / np.sqrt(level.mean())).tolist()))

    def _recorded_noise(self, snapshot: Snapshot) -> Iterator[np.ndarray]:
        """Each antenna's noise power at each sample, as the pilots show it between bursts of interference."""
        source, settings = self._clean, self._clean.settings
        capture = snapshot.corrected(source.corrections)
        time_slots, _ = source.modem.receive(
            capture, snapshot.wanted, settings.frequency_hz, settings.sample_rate_hz, loop=snapshot.loop
        )
        ratios = snapshot.rate_ratios or (1.0,) * len(capture)
        for antenna, board in enumerate(self._boards):
            times = np.arange(snapshot.capture[0].shape[1]) / ratios[board]
            if time_slots is None:
                yield np.full(len(times), self._usual[antenna])
                continue
            order = time_slots.starts[:, board].argsort()
            noise = uniform_filter1d(time_slots.noise[order, antenna], SMOOTHED_FRAMES)
            yield np.interp(times, time_slots.starts[order, board] + source.modem.time_slot_length / 2, noise)


def _unit_noise(seed: Sequence[int], first: int, n: int) -> np.ndarray:
    blocks = range(first // _BLOCK, (first + n) // _BLOCK + 1)
    noise = [complex_normal(np.random.default_rng([*seed, block]), (_BLOCK,)) for block in blocks]
    return np.concatenate(noise)[first % _BLOCK :][:n]
