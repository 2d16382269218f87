"""A detection rule bound to a constellation: checked input, bounded memory, any batch shape."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError
from testbed.detection import search
from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation
from testbed.detection.generalized import Generalized

Rule = Callable[[np.ndarray, np.ndarray, np.ndarray, Constellation], np.ndarray]

MAX_CANDIDATES = 2**20
MAX_EVALUATIONS = 2 * 10**10
_CHUNK_EVALUATIONS = 2**16


class Detector:
    """Detects x in y = Hx + w, for unit-energy symbols and white noise of power N0.

    `y` is (..., n_rx), `h` is (..., n_rx, n_tx), and `n0` is a scalar or (...). Leading axes broadcast.
    Get one from `make_detector`.
    """

    def __init__(self, name: str, constellation: Constellation, rule: Rule) -> None:
        self.name = name
        self.constellation = constellation
        self._rule = rule

    def __repr__(self) -> str:
        return f"make_detector({self.name!r}, {self.constellation.name!r})"

    def estimate(self, y: ArrayLike, h: ArrayLike, n0: ArrayLike) -> np.ndarray:
        """The paper's X-hat, (..., n_tx), in the precision of the input."""
        batch = Batch.of(y, h, n0)
        return batch.restore(self._run(batch, decide=False))

    def decide(self, y: ArrayLike, h: ArrayLike, n0: ArrayLike) -> np.ndarray:
        """Labels of the points nearest to X-hat, (..., n_tx) int16."""
        batch = Batch.of(y, h, n0)
        return batch.restore(self._run(batch, decide=True))

    def _run(self, batch: Batch, decide: bool) -> np.ndarray:
        terms = self._search_size(batch)
        if batch.size and batch.y.dtype == np.complex64 and batch.h.shape[-1] == 2:
            from testbed.detection.compiled import engine  # numba takes a while to import

            if (compiled := engine.run(self._rule, self.constellation, batch, decide)) is not None:
                return compiled
        batch.require_finite()
        output = batch.empty_output(np.int16 if decide else batch.y.dtype)
        for place, y, h, n0 in batch.chunks(max(_CHUNK_EVALUATIONS // terms, 1)):
            x_hat = self._rule(y, h, n0, self.constellation)
            output[place] = self.constellation.nearest(x_hat) if decide else x_hat
        return output

    def _search_size(self, batch: Batch) -> int:
        """Terms summed or compared per vector. Refuses a search that would not finish."""
        rule, m, n_tx = self._rule, len(self.constellation.points), batch.h.shape[-1]
        rings = 1
        if rule in (search.mld_exhaustive, search.cme):
            count = m**n_tx
        elif rule is search.mld:
            count = m ** (n_tx - 1)
        elif isinstance(rule, Generalized):
            count = m ** max(n_tx - 1, 1)
            rings = len(self.constellation.rings[0]) if rule.shape == "ring" else 1
        else:
            return m
        if count > MAX_CANDIDATES or count * batch.size > MAX_EVALUATIONS:
            raise InputError(
                f"The search is too large: {self.name} with {self.constellation.name} and n_tx = {n_tx} has "
                f"{count} candidates for each of {batch.size} vectors. The limits are {MAX_CANDIDATES} per "
                f"vector and {MAX_EVALUATIONS:.0e} per call. Use fewer streams or vectors, a smaller "
                "constellation, or mmse-sic."
            )
        return count * rings
