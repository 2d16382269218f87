"""The detector inputs of a recording, as arrays for training and testing other detectors."""

import io
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.files.storage import make_folder, write_atomically
from testbed.link.decoder import ChannelScale, Decoder, Observation
from testbed.link.ignoring import drop_ignored
from testbed.link.sources.recorded import FileName, open_source
from testbed.link.totals import Totals
from testbed.modem.estimation import Estimation
from testbed.modem.modem import Modem
from testbed.settings.applying import ignored_findings, log_findings
from testbed.settings.declarations.setting import FRAME_SUFFIXES
from testbed.settings.experiment import Experiment, experiment_of
from testbed.settings.experiment_file import check_outputs
from testbed.settings.readers import of_any_radio

log = logging.getLogger(__name__)
_PER_FRAME = ("y", "h", "n0", "labels", "numbers", "weights", "pilot_y", "pilot_x", "pilot_n0", "pilot_h")


_nothing = partial(np.zeros, 0)


@dataclass(frozen=True, eq=False, repr=False)
class Frames:
    """The decoded frames of a recording, after whitening. Missed frames are not among them.

    Attributes:
        y: The received vectors, (frames, vectors, n_rx) complex64.
        h: The estimated channel of each vector, (frames, vectors, n_rx, 2).
        n0: The noise power, (frames, vectors). It is 1, unless `scale` is "channel".
        labels: The transmitted labels, (frames, vectors, 2), in the form that `Detector.decide` returns.
        numbers: Each frame's number, (frames,).
        points: The constellation, indexed by label.
        weights: (frames,), all 1 unless the run used importance sampling. The BER is the mean of each frame's
            BER times its weight.
        pilot_y, pilot_x, pilot_n0: The arguments y, x and n0 of an estimator.
        pilot_h: The data-aided estimate, (frames, subcarriers, n_rx, n_tx), as a training target.

    With `scheme="single"` there is one stream instead of 2. With "alamouti", each of the `vectors` is a block
    of two symbols, whose y and H have 2 n_rx rows.

    >>> from testbed import run_link
    >>> _ = run_link(frames=8, record="first")
    >>> load_frames("first")
    Frames(8 frames of 1024 vectors, 2 receivers)
    """

    y: np.ndarray
    h: np.ndarray
    n0: np.ndarray
    labels: np.ndarray
    numbers: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    pilot_y: np.ndarray = field(default_factory=_nothing)
    pilot_x: np.ndarray = field(default_factory=_nothing)
    pilot_n0: np.ndarray = field(default_factory=_nothing)
    pilot_h: np.ndarray = field(default_factory=_nothing)

    def __repr__(self) -> str:
        return "Frames({} frames of {} vectors, {} receivers)".format(*self.y.shape)


def iter_frames(
    recording: FileName | Sequence[FileName],
    experiment: Experiment | None = None,
    *,
    datatype: str | None = None,
    **settings: Any,
) -> Iterator[Frames]:
    """The frames of one snapshot at a time, for a recording that is larger than memory.

    The link's findings are logged at the end, and a recording without any frame raises InputError. With
    `scale="channel"`, H is divided by the rms of all frames so far, as it is for a detector on a link.

    Args:
        recording, experiment, datatype, settings: As for `replay`.

    >>> from testbed import run_link
    >>> _ = run_link(frames=8, snapshot_frames=4, record="second")
    >>> [piece.numbers.tolist() for piece in iter_frames("second")]
    [[0, 1, 2, 3], [4, 5, 6, 7]]
    """
    asked = experiment_of(experiment, of_any_radio(settings) | {"detectors": "mmse", "baseline": None})
    source = open_source(recording, asked, datatype)
    log_findings(ignored_findings(drop_ignored(source, asked, used=("scale", "pilots"))))
    decoder, totals = Decoder(source), Totals(source)
    frame = source.modem.frame
    scale = ChannelScale(frame) if source.experiment.scale == "channel" else None
    if frame.importance_db is not None:
        log.warning("This recording used importance sampling. Multiply each frame's errors by its weight.")
    for snapshot in source.snapshots():
        observation = decoder.decode(snapshot)
        totals.add(observation)
        if observation.reception and totals.counted.any():
            piece = _frames_of(observation, source.modem, decoder.estimation)
            piece = replace(piece, **{name: getattr(piece, name)[totals.counted] for name in _PER_FRAME})
            yield (
                _rescaled(piece, scale.factor(observation.reception.take(totals.counted))) if scale else piece
            )
        if totals.frames_left <= 0:
            break
    result = totals.result()
    if result.error:
        raise InputError(result.error)
    for warning in result.warnings:
        log.warning("%s", warning)


def load_frames(
    recording: FileName | Sequence[FileName],
    experiment: Experiment | None = None,
    *,
    datatype: str | None = None,
    **settings: Any,
) -> Frames:
    """All frames of a recording, or the first `frames`. They take about twice the recording's size.

    Args:
        recording, experiment, datatype, settings: As for `replay`.

    >>> from testbed import make_detector, run_link
    >>> _ = run_link(channel="cable", ebn0=20, frames=8, record="third")
    >>> frames = load_frames("third")
    >>> bool((make_detector("mld", "8psk").decide(frames.y, frames.h, frames.n0) == frames.labels).all())
    True
    """
    return _joined(list(iter_frames(recording, experiment, datatype=datatype, **settings)))


def _frames_of(observation: Observation, modem: Modem, estimation: Estimation) -> Frames:
    """The decoded frames of one snapshot, scaled to N0 = 1."""
    reception, inputs, labels = observation.reception, observation.inputs, observation.labels
    assert reception and inputs and labels is not None
    frame, count = modem.frame, len(reception.y)
    streams = frame.scheme.streams
    shape = count, modem.n_symbols // streams
    pilots = estimation.pilots(reception)
    return Frames(
        y=inputs.y.reshape(*shape, -1),
        h=np.broadcast_to(inputs.h, (*inputs.y.shape, streams)).copy().reshape(*shape, -1, streams),
        n0=np.ones(shape, np.float32),
        labels=labels.reshape(*shape, streams).astype(np.int16),
        numbers=reception.numbers,
        points=frame.constellation.points,
        weights=observation.weights,
        pilot_y=pilots.y,
        pilot_x=pilots.x.repeat(count, axis=0),
        pilot_n0=np.ones(count, np.float32),
        pilot_h=estimation.data_aided(reception, modem.symbols(labels)).mean(axis=2),
    )


def _rescaled(frames: Frames, factor: float) -> Frames:
    amplitudes = {name: getattr(frames, name) * factor for name in ("y", "h", "pilot_y", "pilot_h")}
    return replace(frames, **amplitudes, n0=frames.n0 * factor**2, pilot_n0=frames.pilot_n0 * factor**2)


def _joined(pieces: list[Frames]) -> Frames:
    """Concatenate the pieces at the scale of the last piece, whose mean covers the whole recording."""
    factors = [math.sqrt(pieces[-1].n0[0, 0] / piece.n0[0, 0]) for piece in pieces]
    pieces = [
        piece if factor == 1 else _rescaled(piece, factor)
        for piece, factor in zip(pieces, factors, strict=True)
    ]
    return replace(
        pieces[0], **{name: np.concatenate([getattr(p, name) for p in pieces]) for name in _PER_FRAME}
    )


def save_frames(pieces: Iterator[Frames], path: Path, experiment: Experiment) -> None:
    """As .npz or .mat, with a variable for each attribute of `Frames`."""
    from scipy.io import savemat

    if path.suffix.lower() not in FRAME_SUFFIXES:
        raise InputError(f"Cannot write frames to {path}. End `out` in .npz or .mat.")
    check_outputs([path], experiment)
    kept, size, content = [], 0, io.BytesIO()
    for piece in pieces:
        kept.append(piece)
        size += piece.h.nbytes
        if size >= 2**31:  # the largest array in a MAT file of version 5
            raise InputError(
                "The channel matrices exceed 2 GiB. Lower `frames`, or use iter_frames in Python."
            )
    if path.suffix.lower() == ".mat":
        savemat(content, vars(_joined(kept)))
    else:
        np.savez(content, **vars(_joined(kept)))
    make_folder(path.parent)
    write_atomically(path, content.getvalue())
