"""Writes down a decoded snapshot as rows of the record."""

import numpy as np

from drivers.radio import clipped_share
from testbed.bench.simulation import redraws_channel
from testbed.link.decoder import Observation, TimeSlots, wants_llrs
from testbed.link.sources.source import Snapshot, Source
from testbed.modem.modem import Reception
from testbed.scoring.channels import channel_rows, frame_means
from testbed.scoring.record import HIT, Layout
from testbed.scoring.residual import detector_evm


def layout_of(source: Source) -> Layout:
    modem, frame = source.modem, source.modem.frame
    return Layout(
        frame=frame,
        detectors=source.experiment.detectors,
        antennas=source.antennas,
        vectors=modem.n_vectors,
        bits=modem.n_symbols * frame.constellation.bits_per_symbol,
        frame_s=modem.frame_length / source.settings.sample_rate_hz,
        blocks=modem.bits.blocks if frame.code else 0,
        block_bits=modem.bits.k if frame.code else 0,
        soft=wants_llrs(source),
        unit="snapshot" if redraws_channel(source.experiment) else "frame",
    )


def numbers_on_air(snapshot: Snapshot, reception: Reception | None) -> np.ndarray:
    """The numbers of the frames that were due, in the order of their arrival. A loop may begin anywhere."""
    numbers = np.array(snapshot.loop if snapshot.silent else snapshot.wanted)
    first = reception.numbers[reception.starts[:, 0].argmin()] - numbers[0] if reception else 0
    return np.roll(numbers, -first)


def due_rows(layout: Layout, snapshot: Snapshot, numbers: np.ndarray, start_s: float) -> np.ndarray:
    """A row for each of these consecutive frames, as long as none is detected."""
    rows = np.zeros(len(numbers), layout.row)
    rows["time_s"] = start_s + layout.frame_s * np.arange(len(rows))
    rows["number"] = np.nan if snapshot.silent else numbers
    rows["rx_gain_db"] = np.nan if snapshot.rx_gain_db is None else snapshot.rx_gain_db
    rows["silent" if snapshot.silent else "missed"] = rows["weight"] = 1
    if snapshot.silent:
        rows["silent_snapshots"][0] = 1
    else:
        clipped = sum(clipped_share(board).sum() * board.shape[1] for board in snapshot.capture)
        rows["clipping"][:1] = clipped, sum(board.size for board in snapshot.capture)
    return rows


def measured_channels(layout: Layout, robust: TimeSlots, gain: float) -> np.ndarray:
    """The `channel` column of the robust receiver's frames. `gain` is from the antennas to the samples."""
    channel = channel_rows(robust.reception, robust.stacked, layout.frame, layout.antennas, gain)
    channel["log_residual"] = np.log(frame_means(robust.residual.error.sum(axis=1), layout.frame) + 1e-300)
    return channel


def scored_columns(layout: Layout, observation: Observation, stratum: int) -> dict[str, np.ndarray]:
    """The columns of the frames that the detectors got."""
    slots = observation.seen
    assert slots
    weights, count = observation.weights, len(observation.weights)
    errors = np.zeros((count, len(layout.detectors) + 1, len(layout.sizes)))
    errors[:, -1, 0], lost_bits = observation.mmse_errors, np.zeros((count, len(layout.detectors)))
    for n, name in enumerate(layout.detectors):
        errors[:, n, 0] = observation.errors[name]
        if soft := observation.soft.get(name):
            lost_bits[:, n] = soft.lost
            if layout.blocks:
                errors[:, n, 1], errors[:, n, 2] = (
                    soft.errors.sum(axis=1),
                    np.count_nonzero(soft.errors, axis=1),
                )
    signal = slots.residual.signal.sum(axis=1)
    evm = np.column_stack([signal * detector_evm(slots.reception, slots.sent, slots.residual), signal])
    faulty = errors[:, :-1, 0] > 0
    return {
        "number": slots.stacked.numbers,
        "stratum": np.where(observation.hit, HIT, stratum),
        "detected": np.ones(count),
        "missed": np.zeros(count),
        "weight": weights,
        "errors": errors,
        "weighted": weights[:, None, None] * errors,
        "frame_errors": faulty,
        "weighted_frame_errors": weights[:, None] * faulty,
        "lost_bits": weights[:, None] * lost_bits,
        "seconds": np.tile(np.divide(list(observation.seconds.values()), count), (count, 1)),
        "evm": weights[:, None] * evm,
    }
