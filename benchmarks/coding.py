"""The LDPC decoder, against drawing as many normal values as it takes LLRs."""

import numpy as np

from benchmarks.report import at_most, table
from testbed import Code, make_code
from testbed.paper.rivals import best_seconds

CODE = "ldpc-1944-1/2"


def noisy_llrs(code: Code, words: int) -> np.ndarray:
    """BPSK in white noise at an Eb/N0 of 2 dB."""
    rng, variance = np.random.default_rng(0), code.n / code.k / 2 / 10**0.2
    sent = 1.0 - 2.0 * code.encode(rng.integers(2, size=(words, code.k)))
    return (2 / variance * (sent + variance**0.5 * rng.standard_normal(sent.shape))).astype(np.float32)


def main() -> None:
    code, rng = make_code(CODE), np.random.default_rng(1)
    llr = noisy_llrs(code, 500)
    seconds = best_seconds({"own": lambda: code.decode(llr), "peer": lambda: rng.standard_normal(llr.shape)})
    row = (
        f"{len(llr) * code.k / seconds['own'] / 1e6:.0f} Mb/s",
        at_most(seconds["own"] / seconds["peer"], 2, "x"),
    )
    table(
        f"Decoding `{CODE}` at 2 dB, one thread",
        ("Information bits", "Time against `standard_normal`"),
        [row],
    )
