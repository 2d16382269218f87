"""A detection rule bound to a constellation: checked input, bounded memory, any batch shape."""

import inspect
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from drivers.errors import InputError
from testbed.detection.batch import Batch
from testbed.detection.constellations import Constellation
from testbed.detection.rule import Estimator, Rule
from testbed.detection.soft import MOST_LLR, MOST_PRIOR, label_bits

MAX_CANDIDATES = 2**20
MAX_EVALUATIONS = 2 * 10**10
#: The LLR of a hard decision: log(0.98 / 0.02).
HARD_LLR = 3.89

Output = Literal["symbols", "labels", "llrs"]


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
        self.__doc__ = inspect.getdoc(self._rule.estimate) or self.__doc__

    def __repr__(self) -> str:
        return f"make_detector({self.name!r}, {self.constellation.name!r})"

    def is_compiled(self) -> bool:
        """Whether it has a kernel, which its first call compiles or loads."""
        return bool(self._rule.kernel or self._rule.general_kernel)

    @property
    def takes_prior(self) -> bool:
        """Whether `llr` takes a `prior`, so that this detector can iterate with a decoder."""
        return self._rule.takes_prior

    def estimate(
        self,
        y: ArrayLike,
        h: ArrayLike,
        n0: ArrayLike,
        *,
        prior: ArrayLike | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """The paper's X-hat, (..., n_tx), in the precision of the input.

        Args:
            y: The received vectors, (..., n_rx).
            h: The channel, (..., n_rx, n_tx). Leading axes broadcast, so a frame can share one H.
            n0: The noise power at each antenna, linear. A scalar, or (...). It counts as at least 1e-13
                times the sum of |h|^2, so 0 gives the noise-free limit.
            prior: What is known of the bits beforehand, shaped and signed as the result of `llr`. It gives
                P(x) of (13), (17) and (22). `cme`, `mld`, `mmse-pic`, Type-I and Type-II take it.
            threads: The most threads that a large batch is spread over. Default: one for each core.

        >>> from testbed import make_detector
        >>> make_detector("mmse", "bpsk").estimate([1], [[1]], 1).real.tolist()
        [0.5]
        """
        batch = self._checked(y, h, n0, prior, threads)
        return batch.restore(self._run(batch, "symbols", threads))

    def decide(
        self,
        y: ArrayLike,
        h: ArrayLike,
        n0: ArrayLike,
        *,
        prior: ArrayLike | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """Labels of the points nearest to X-hat, (..., n_tx) int16. The arguments are those of `estimate`.

        >>> from testbed import make_detector
        >>> make_detector("mld", "bpsk").decide([0.2, -1.1], [[1, 1], [0, 1]], 0.1).tolist()
        [0, 1]
        """
        batch = self._checked(y, h, n0, prior, threads)
        return batch.restore(self._run(batch, "labels", threads))

    def llr(
        self,
        y: ArrayLike,
        h: ArrayLike,
        n0: ArrayLike,
        *,
        prior: ArrayLike | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """log P(bit = 0) / P(bit = 1), (..., n_tx, bits), with the label's most significant bit first.

        The arguments are those of `estimate`. With a `prior`, the result is extrinsic: the posterior less the
        prior. A rule without soft outputs gives its decisions as if each bit were wrong with a chance of 2%.

        >>> from testbed import make_detector
        >>> make_detector("mld", "bpsk").llr([0.5], [[1]], 1).round(3).tolist()
        [[2.0]]
        >>> make_detector("mld", "bpsk").llr([0, 0], np.ones((2, 2)), 1, prior=[[0], [5]]).round(3).tolist()
        [[-5.0], [0.0]]
        """
        batch, bits = self._checked(y, h, n0, prior, threads), self.constellation.bits_per_symbol
        if self._rule.llr is None:
            decided = batch.restore(self._run(batch, "labels", threads))
            return (1 - 2 * label_bits(decided, bits).astype(batch.y.real.dtype)) * HARD_LLR
        llr = batch.restore(self._run(batch, "llrs", threads))
        return llr.reshape(*batch.shape, batch.h.shape[-1], bits)

    def work_per_vector(self, n_tx: int) -> int:
        """The approximate work for one vector, as a number of terms in a sum."""
        candidates, terms, usual = self._rule.cost(self.constellation, n_tx)
        return usual if usual and self._rule.general_kernel else candidates * terms

    def _checked(
        self, y: ArrayLike, h: ArrayLike, n0: ArrayLike, prior: ArrayLike | None, threads: int | None
    ) -> Batch:
        if threads is not None and not (isinstance(threads, int | np.integer) and threads >= 1):
            raise InputError(f"threads is {threads!r}. Pass a whole number from 1 up, or None for all cores.")
        if prior is None:
            return Batch.of(y, h, n0)
        if not self.takes_prior:
            raise InputError(
                f"{self.name} takes no prior. Use mmse-pic, mld, cme, or a Type-I or Type-II detector."
            )
        return Batch.of(y, h, n0).with_prior(prior, self.constellation.bits_per_symbol)

    def _empty(self, batch: Batch, output: Output) -> np.ndarray:
        """(blocks, n, n_tx) for symbols and labels, and (blocks, n, n_tx * bits) for LLRs."""
        blocks, n, n_tx = *batch.y.shape[:2], batch.h.shape[-1]
        if output == "llrs":
            return np.empty((blocks, n, n_tx * self.constellation.bits_per_symbol), batch.y.real.dtype)
        return np.empty((blocks, n, n_tx), np.int16 if output == "labels" else batch.y.dtype)

    def _run(self, batch: Batch, output: Output, threads: int | None) -> np.ndarray:
        """Use the fastest implementation that accepts the batch, and plain NumPy for what a kernel leaves."""
        n_tx, soft = batch.h.shape[-1], output == "llrs"
        kernel, general_kernel = self._rule.kernels(soft, batch.prior is not None, n_tx)
        terms = self._terms_per_vector(batch, pruned=bool(general_kernel) and not soft)
        result = self._empty(batch, output)
        flat = result.reshape(batch.size, result.shape[-1])
        many = batch.size * terms > 2**11  # plain NumPy does fewer in less time than a kernel takes to load
        # Links and sweeps use complex64, and their counts must not depend on the size of a batch.
        single = batch.y.dtype == np.complex64
        use_kernel = batch.size > 0 and (single or (many and batch.y.dtype == np.complex128))
        if kernel and use_kernel and kernel.takes(self.constellation, n_tx):
            from testbed.detection.compiled import engine  # LLVM takes a while to load

            unsolved = engine.run(kernel, self.constellation, batch, flat, threads)
        elif general_kernel and many:
            from testbed.detection.general import engine as general

            stage = general_kernel(self.constellation, n_tx)
            unsolved = general.run(stage, self.constellation, batch, flat, threads)
        else:
            return self._run_plain(batch, output, terms)
        if len(unsolved):
            for rows in np.array_split(unsolved, len(unsolved) // 4096 + 1):  # `take` copies H for each
                flat[rows] = self._run_plain(batch.take(rows), output, terms)[:, 0]
        return result

    def _run_plain(self, batch: Batch, output: Output, terms: int) -> np.ndarray:
        """In chunks of 2^16 terms, which bounds the memory."""
        batch.require_finite()
        result = self._empty(batch, output)
        for place, y, h, n0 in batch.chunks(max(2**16 // terms, 1)):
            prior = (
                []
                if batch.prior is None
                else [batch.prior[place].astype(float).clip(-MOST_PRIOR, MOST_PRIOR)]
            )
            if output == "llrs":
                assert self._rule.llr
                extrinsic = self._rule.llr(y, h, n0, self.constellation, *prior) - sum(prior)
                result[place] = extrinsic.reshape(result[place].shape).clip(-MOST_LLR, MOST_LLR)
            else:
                x_hat = self._rule.estimate(y, h, n0, self.constellation, *prior)
                result[place] = self.constellation.nearest(x_hat) if output == "labels" else x_hat
        return result

    def _terms_per_vector(self, batch: Batch, pruned: bool) -> int:
        """The plain implementation's work per vector. Raises InputError if the search is too large."""
        n_tx = batch.h.shape[-1]
        candidates, terms, usual = self._rule.cost(self.constellation, n_tx)
        if batch.prior is not None and usual:  # a prior rules out slicing and pruning
            candidates, usual = len(self.constellation.points) ** n_tx, None
        visited = usual if pruned and usual else candidates
        if candidates > MAX_CANDIDATES or visited * batch.size > MAX_EVALUATIONS:
            raise InputError(
                f"The search is too large: {self.name} with {self.constellation.name} and n_tx = {n_tx} has "
                f"{candidates} candidates for each of {batch.size} vectors. The limits are {MAX_CANDIDATES} "
                f"per vector and {MAX_EVALUATIONS:.0e} per call. Use fewer streams or vectors, a smaller "
                "constellation, or kbest-16."
            )
        return candidates * terms
