"""The picture demo: frames carry an image in a loop, and each detector's bits are shown as an image."""

import numpy as np

from testbed.link.decoder import Observation
from testbed.modem.frame import FrameBits


class Slideshow:
    """Supplies the frames' bits, as the link's `Content`. `image` is (rows, columns, 3) uint8."""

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
