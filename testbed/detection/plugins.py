"""Users' own detectors, named as `module:name` or by an entry point."""

import pkgutil
import sys
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import InputError
from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation
from testbed.detection.detector import Detector

ENTRY_POINT_GROUP = "mimo_testbed.detectors"
_CHUNK = 8192


def installed() -> dict[str, str]:
    """Entry-point names, and the `module:name` behind each."""
    return {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}


class PluginDetector(Detector):
    """Wraps `function(y, h, n0, constellation)`, or a class whose `cls(constellation)` has `estimate`.

    It is handed flat arrays, y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,), and returns X-hat (n, n_tx).
    """

    def __init__(self, name: str, target: str, constellation: Constellation) -> None:
        if "" not in sys.path and str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        try:
            loaded: Any = pkgutil.resolve_name(target)
            if hasattr(loaded, "estimate"):
                instance = loaded(constellation)
                loaded = lambda y, h, n0, _: instance.estimate(y, h, n0)  # noqa: E731
        except Exception as error:
            raise InputError(
                f"Cannot load the detector {target!r}: {type(error).__name__}: {error}. Its module must be "
                "in the current folder, on PYTHONPATH or installed."
            ) from error
        super().__init__(name, constellation, loaded)

    def _run(self, batch: Batch, decide: bool, threads: int | None) -> np.ndarray:
        batch.require_finite()
        output = batch.empty_output(np.int16 if decide else batch.y.dtype)
        flat = output.reshape(batch.size, output.shape[-1])
        n0 = np.broadcast_to(batch.n0, batch.y.shape[:2])
        for start in range(0, batch.size, _CHUNK):
            # Indexing copies, so a plug-in that writes to its input cannot spoil it for other detectors.
            block, n = np.divmod(np.arange(start, min(start + _CHUNK, batch.size)), batch.y.shape[1])
            x_hat = self._call(batch.y[block, n], batch.h[block, 0], n0[block, n])
            flat[start : start + _CHUNK] = self.constellation.nearest(x_hat) if decide else x_hat
        return output

    def _call(self, y: np.ndarray, h: np.ndarray, n0: np.ndarray) -> np.ndarray:
        try:
            x_hat = np.asarray(self._rule.estimate(y, h, n0, self.constellation))
        except Exception as error:
            raise InputError(
                f"The detector {self.name!r} raised {type(error).__name__}: {error}. It is called as "
                "f(y, h, n0, constellation), with y (n, n_rx), h (n, n_rx, n_tx) and n0 (n,)."
            ) from error
        expected = (len(y), h.shape[-1])
        if x_hat.shape != expected or x_hat.dtype.kind not in "fc" or not np.isfinite(x_hat).all():
            raise InputError(
                f"The detector {self.name!r} must return finite complex symbols shaped {expected}, but "
                f"returned {x_hat.dtype} {x_hat.shape}. For labels, return constellation.points[labels]."
            )
        return x_hat
