"""The loop between a detector and the decoder, for links and for symbol-level sweeps."""

import numpy as np

from testbed.coding.decoder import no_messages
from testbed.coding.ldpc import Code, decoding_pass
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs

#: The LLR of a bit in a codeword that has passed its checks.
_CERTAIN = 1000.0


def decode_iteratively(
    code: Code,
    detector: Detector,
    inputs: Inputs,
    llr: np.ndarray,
    places: np.ndarray,
    signs: np.ndarray,
    passes: int,
    threads: int | None = None,
) -> np.ndarray:
    """The information bits (frames, blocks, k) after so many `passes` through the detector and the decoder.

    Each gives its extrinsic LLRs to the other, and the decoder keeps its messages. A codeword that passes its
    checks leaves the loop, and its bits are certain for the other codewords of its frame. A detector that
    takes no prior has one pass. The first pass is that of `Code.decode`. Only a few words need more, so those
    use the slower check update of sum-product.

    Args:
        inputs, llr: The detector's input and its first LLRs, with the frames on the first axis.
        places: Where the bits of a frame's codewords lie among its LLRs, (blocks * n,).
        signs: -1 where the scrambler flipped such a bit and otherwise 1, (frames, blocks * n).
    """

    def codewords(llr: np.ndarray, frames: np.ndarray | slice) -> np.ndarray:
        return (llr.reshape(len(llr), -1).take(places, axis=1) * signs[frames]).reshape(len(llr), -1, code.n)

    words = codewords(llr, slice(None))
    if passes == 1 or not detector.takes_prior:
        return code.decode(words)
    decoded, pending = np.empty((*words.shape[:2], code.k), np.uint8), np.ones(words.shape[:2], bool)
    messages, extrinsic = no_messages(pending.size, code.n), np.zeros_like(words)
    for passes_left in reversed(range(passes)):
        given = words[pending]
        decoded[pending], posterior, passed = decoding_pass(
            code, given, messages, precise=passes_left < passes - 1
        )
        if not passes_left or passed.all():
            break
        extrinsic[pending] = np.where(passed[:, None], np.copysign(_CERTAIN, posterior), posterior - given)
        pending[pending.copy()], messages = ~passed, messages[~passed]
        frames = np.flatnonzero(pending.any(axis=1))
        prior = np.zeros((len(frames), *llr.shape[1:]), llr.dtype)
        prior.reshape(len(frames), -1)[:, places] = extrinsic[frames].reshape(len(frames), -1) * signs[frames]
        words[frames] = codewords(inputs.rows(frames).llr(detector, threads, prior=prior), frames)
    return decoded
