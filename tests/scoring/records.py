"""Records of made-up frames, for testing the statistics without a receiver."""

import numpy as np

from testbed.modem.frame import FrameFormat
from testbed.scoring.rates import error_rates, room_clusters
from testbed.scoring.record import Layout, Record


def record_of(
    errors,
    h=None,
    *,
    snapshot=16,
    bits=4096,
    noise=1.0,
    numbers=None,
    weights=1.0,
    mmse=0,
    strata=0,
    silent=False,
    unit="frame",
    **frame,
):
    """`errors` is (frames,) or (frames, 2), for zf and mld. `h` (frames, 2, 2) defaults to two cables.

    The residual is `noise`, with the scatter of a measurement on 2,048 samples.
    """
    errors = np.reshape(errors, (len(errors), -1, 1))
    count, names = len(errors), ("zf", "mld")[: errors.shape[1]]
    layout = Layout(FrameFormat("qpsk", **frame), names, (2,), bits // 4, bits, 1e-3, unit=unit)
    rows, heard = np.zeros(count, layout.row), ~np.broadcast_to(silent, count)
    h = np.broadcast_to(np.eye(2) if h is None else h, (count, 2, 2))
    gram = h.conj().mT @ h
    cross = np.sqrt(2) * gram[:, 0, 1]
    scatter = np.random.default_rng(int(errors.sum())).normal(0, 2048**-0.5, count)
    channel = rows["channel"]
    channel["frames"], channel["signal"], channel["noise"] = 1, np.abs(h) ** 2, np.reshape(noise, (-1, 1))
    channel["gram"] = np.column_stack([gram[:, 0, 0].real, gram[:, 1, 1].real, cross.real, cross.imag])
    channel["log_residual"] = np.log(noise) + scatter
    rows["detected"], rows["errors"][:, :-1], rows["frame_errors"] = 1, errors, errors[..., 0] > 0
    rows["errors"][:, -1, 0] = mmse
    rows["weighted"] = np.reshape(weights, (-1, 1, 1)) * rows["errors"]
    rows["weighted_frame_errors"] = np.reshape(weights, (-1, 1)) * rows["frame_errors"]
    rows[~heard] = 0
    rows["silent"], rows["stratum"] = ~heard, strata
    rows["number"] = np.arange(count) if numbers is None else numbers
    rows["snapshot"] = np.arange(count) // snapshot
    rows["index"] = rows["snapshot"] if unit == "snapshot" else heard.cumsum() - heard
    record, together = Record(layout), snapshot * max(512 // snapshot, 1)
    for first in range(0, count, together):
        record.add(rows[first : first + together])
    return record


def rates_of(record):
    return error_rates(record, room_clusters(record), "zf")
