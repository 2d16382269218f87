"""A detection rule bound to a constellation: checked input, bounded memory, any batch shape."""

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError
from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Estimator, Rule
from testbed.detection.soft import label_bits

MAX_CANDIDATES = 2**20
MAX_EVALUATIONS = 2 * 10**10
_CHUNK_EVALUATIONS = 2**16
#: The LLR of a hard decision: log(0.98 / 0.02).
HARD_LLR = 3.89
_MOST_LLR = 1e30


class Detector:
    """Detects x in y = Hx + w, for unit-energy symbols and white noise of power N0.

    `make_detector` gives the built-in ones, each with its formula as its docstring.

    Args:
        name: What messages call it.
        constellation: The points that were sent.
        rule: A function of (y, h, n0, constellation) that returns X-hat. Its arrays have the shapes that
            `estimate` takes, and leading axes that broadcast.

    >>> import numpy as np
    >>> from testbed import make_detector
    >>> def matched(y, h, n0, constellation):
    ...     return np.einsum("...rt,...r->...t", h.conj(), y)
    >>> bpsk = make_detector("zf", "bpsk").constellation
    >>> Detector("matched", bpsk, matched).decide([1, -1], np.eye(2), 0.1).tolist()
    [0, 1]
    """

    def __init__(self, name: str, constellation: Constellation, rule: Rule | Estimator) -> None:
        self.name = name
        self.constellation = constellation
        self._rule = rule if isinstance(rule, Rule) else Rule(rule)
        self.__doc__ = self._rule.formula or self.__doc__

    def __repr__(self) -> str:
        return f"make_detector({self.name!r}, {self.constellation.name!r})"

    def is_compiled(self) -> bool:
        """Whether it has a kernel, which its first call compiles or loads."""
        return self._rule.kernel is not None

    def estimate(
        self, y: ArrayLike, h: ArrayLike, n0: ArrayLike, *, threads: int | None = None
    ) -> np.ndarray:
        """The paper's X-hat, (..., n_tx), in the precision of the input.

        Args:
            y: The received vectors, (..., n_rx).
            h: The channel, (..., n_rx, n_tx). Leading axes broadcast, so a frame can share one H.
            n0: The noise power at each antenna, linear. A scalar, or (...).
            threads: The most threads that a large batch is spread over. Default: one for each core.

        >>> from testbed import make_detector
        >>> make_detector("mmse", "bpsk").estimate([1], [[1]], 1).real.tolist()
        [0.5]
        """
        batch = Batch.of(y, h, n0)
        return batch.restore(self._run(batch, decide=False, threads=_checked(threads)))

    def decide(self, y: ArrayLike, h: ArrayLike, n0: ArrayLike, *, threads: int | None = None) -> np.ndarray:
        """Labels of the points nearest to X-hat, (..., n_tx) int16. The arguments are those of `estimate`.

        >>> from testbed import make_detector
        >>> make_detector("mld", "bpsk").decide([0.2, -1.1], [[1, 1], [0, 1]], 0.1).tolist()
        [0, 1]
        """
        batch = Batch.of(y, h, n0)
        return batch.restore(self._run(batch, decide=True, threads=_checked(threads)))

    def llr(self, y: ArrayLike, h: ArrayLike, n0: ArrayLike, *, threads: int | None = None) -> np.ndarray:
        """log P(bit = 0) / P(bit = 1), (..., n_tx, bits), with the label's most significant bit first.

        The arguments are those of `estimate`. A rule without soft outputs gives its decisions as if each bit
        were wrong with a chance of 2%.

        >>> from testbed import make_detector
        >>> make_detector("mld", "bpsk").llr([0.5], [[1]], 1).round(3).tolist()
        [[2.0]]
        """
        batch, bits = Batch.of(y, h, n0), self.constellation.bits_per_symbol
        if self._rule.llr is None:
            decided = batch.restore(self._run(batch, decide=True, threads=_checked(threads)))
            return (1 - 2 * label_bits(decided, bits).astype(batch.y.real.dtype)) * HARD_LLR
        llr = batch.restore(self._soft(batch, _checked(threads)))
        return llr.reshape(*batch.shape, batch.h.shape[-1], bits)

    def _soft(self, batch: Batch, threads: int | None) -> np.ndarray:
        assert self._rule.llr
        terms, width = self._terms_per_vector(batch), batch.h.shape[-1] * self.constellation.bits_per_symbol
        if self._rule.soft_kernel and batch.size and batch.y.dtype == np.complex64 and batch.h.shape[-1] == 2:
            from testbed.detection.compiled import engine

            if (output := engine.run_soft(self._rule, self.constellation, batch, threads)) is not None:
                return output
        batch.require_finite()
        output = np.empty((*batch.y.shape[:2], width), batch.y.real.dtype)
        for place, y, h, n0 in batch.chunks(max(_CHUNK_EVALUATIONS // terms, 1)):
            llr = self._rule.llr(y, h, n0, self.constellation).reshape(*y.shape[:2], width)
            output[place] = llr.clip(-_MOST_LLR, _MOST_LLR)
        return output

    def _run(self, batch: Batch, decide: bool, threads: int | None) -> np.ndarray:
        terms = self._terms_per_vector(batch)
        if self._rule.kernel and batch.size and batch.y.dtype == np.complex64 and batch.h.shape[-1] == 2:
            from testbed.detection.compiled import engine  # numba takes a while to import

            if (output := engine.run(self._rule, self.constellation, batch, decide, threads)) is not None:
                return output
        batch.require_finite()
        output = batch.empty_output(np.int16 if decide else batch.y.dtype)
        for place, y, h, n0 in batch.chunks(max(_CHUNK_EVALUATIONS // terms, 1)):
            x_hat = self._rule.estimate(y, h, n0, self.constellation)
            output[place] = self.constellation.nearest(x_hat) if decide else x_hat
        return output

    def _terms_per_vector(self, batch: Batch) -> int:
        """Refuses a search that would not finish."""
        n_tx = batch.h.shape[-1]
        candidates, terms = self._rule.cost(self.constellation, n_tx)
        if candidates > MAX_CANDIDATES or candidates * batch.size > MAX_EVALUATIONS:
            raise InputError(
                f"The search is too large: {self.name} with {self.constellation.name} and n_tx = {n_tx} has "
                f"{candidates} candidates for each of {batch.size} vectors. The limits are {MAX_CANDIDATES} "
                f"per vector and {MAX_EVALUATIONS:.0e} per call. Use fewer streams or vectors, a smaller "
                "constellation, or mmse-sic."
            )
        return candidates * terms


def _checked(threads: int | None) -> int | None:
    if threads is not None and not (isinstance(threads, int | np.integer) and threads >= 1):
        raise InputError(f"threads is {threads!r}. Pass a whole number from 1 up, or None for all cores.")
    return threads
