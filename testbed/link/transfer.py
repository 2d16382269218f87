"""Carries a file over the link.

A header with the file's size and SHA-256 is followed by the file's content. Both are cut into packets.
A packet fills a codeword's information bits with a 32-bit index, data, and a CRC-32 over both.
"""

import hashlib
import math
import os
import time
import zlib
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Lock
from typing import IO, Any

import numpy as np

from drivers.errors import InputError
from drivers.files.storage import file_path, make_folder, refuse_existing
from drivers.radio import Radio
from testbed.bench.bench import Bench
from testbed.bench.cancel import Cancel, offer
from testbed.link.choosing import live_source
from testbed.link.decoder import Observation, check_own_code
from testbed.link.ignoring import drop_ignored, report_ignored
from testbed.link.loop import follow
from testbed.link.sources.live import LiveSource
from testbed.link.totals import Totals
from testbed.modem.frame import FrameBits
from testbed.results.link import Failure, LinkResult
from testbed.settings.experiment import Experiment, experiment_of, require_both_ends
from testbed.settings.experiment_file import check_outputs

_FOR_FILES = {"baseline": None, "sampling": "plain", "frames": None, "record": None}
_SIZE_BYTES = 8
_HEADER_BYTES = _SIZE_BYTES + hashlib.sha256().digest_size
_MOST_BYTES = 2**32
#: The transfer gives up when less than this share of the last `_PATIENCE` packets arrived.
_LEAST_SHARE, _PATIENCE = 0.02, 2000


def _capacity(k: int) -> int:
    """The bytes of data in a packet of k bits, without the index and the CRC."""
    return k // 8 - 8


def _pack(index: int, data: bytes, k: int) -> np.ndarray:
    body = index.to_bytes(4) + data.ljust(_capacity(k), b"\0")
    return np.unpackbits(np.frombuffer(body + zlib.crc32(body).to_bytes(4), np.uint8), count=k)


def _unpack(bits: np.ndarray) -> tuple[int, bytes] | None:
    """The index and the data, or None if the CRC fails."""
    octets = np.packbits(bits[: len(bits) // 8 * 8]).tobytes()
    body, crc = octets[:-4], octets[-4:]
    if zlib.crc32(body).to_bytes(4) != crc:
        return None
    return int.from_bytes(body[:4]), body[4:]


@dataclass(frozen=True)
class Transfer:
    """The result of a file transfer, which `send --json` prints.

    Attributes:
        size: The size of the file, in bytes.
        sha256: The hash of the file and of the received copy, or None if no correct copy arrived.
        packets: The number of packets that the file needs.
        packets_sent: The number of packets transmitted, including retransmissions.
        goodput_bps: The file's bits divided by the duration of the transfer.
        air_goodput_bps: The file's bits divided by the time that its frames were on the air.
        error: The reason for a failure, or None.
        link: The results of the link.

    >>> from testbed import send_file
    >>> _ = Path("a.txt").write_text("hello")
    >>> send_file("a.txt", out="b.txt").error, Path("b.txt").read_text()
    (None, 'hello')
    """

    size: int
    sha256: str | None
    packets: int
    packets_sent: int
    goodput_bps: float
    air_goodput_bps: float
    error: str | None
    link: LinkResult

    def to_dict(self) -> dict[str, Any]:
        """The result in the types of JSON."""
        link = self.link.to_dict()
        return vars(self) | {"link": link, "findings": link["findings"], "warnings": link["warnings"]}


class _Sender:
    """Fills frames with the packets that are not yet acknowledged, in a ring. It is the link's `Content`."""

    def __init__(self, file: IO[bytes], bits: FrameBits) -> None:
        digest = hashlib.file_digest(file, "sha256").digest()  # type: ignore[call-overload]
        self._file, self._bits, self.size = file, bits, file.tell()
        self._header, self._packet_bytes = self.size.to_bytes(_SIZE_BYTES) + digest, _capacity(bits.k)
        self.count = math.ceil((_HEADER_BYTES + self.size) / self._packet_bytes)
        self.acknowledged = bytearray(self.count)
        self._next, self._in_frames, self._lock = 0, dict[int, list[int]](), Lock()

    def __call__(self, numbers: np.ndarray) -> np.ndarray:
        with self._lock:  # frames are made on one thread, and scored on another
            for number in numbers.tolist():
                if number not in self._in_frames:
                    self._in_frames[number] = [self._next_packet() for _ in range(self._bits.blocks)]
                    # The packets of 4,096 frames are remembered, so that scoring can rebuild their payload.
                    self._in_frames.pop(number - 4096, None)
            return np.array(
                [[self._packet(index) for index in self._in_frames[number]] for number in numbers.tolist()]
            )

    def _next_packet(self) -> int:
        """The index of the next packet without an acknowledgement."""
        index = self.acknowledged.find(0, self._next)
        if index < 0:
            index = max(self.acknowledged.find(0), 0)
        self._next = index + 1
        return index

    def _packet(self, index: int) -> np.ndarray:
        data = self._header[index * self._packet_bytes :][: self._packet_bytes]
        self._file.seek(max(index * self._packet_bytes - _HEADER_BYTES, 0))
        return _pack(index, data + self._file.read(self._packet_bytes - len(data)), self._bits.k)


class _Receiver:
    """Writes each decoded packet to its place in `draft`. It has no access to the sender's state."""

    def __init__(self, draft: IO[bytes], packet_bytes: int) -> None:
        self._draft, self._packet_bytes, self._header = draft, packet_bytes, bytearray(_HEADER_BYTES)
        self._have, self.received = bytearray(), 0

    def take(self, bits: np.ndarray) -> int | None:
        """Returns the acknowledgement: the packet's index, if it was right."""
        packet = _unpack(bits)
        if packet is None or packet[0] * self._packet_bytes > _MOST_BYTES + _HEADER_BYTES:
            return None
        index, data = packet
        self._have += bytes(max(index + 1 - len(self._have), 0))
        if not self._have[index]:
            self._have[index] = 1
            self.received += 1
            start = index * self._packet_bytes
            header_part = data[: max(_HEADER_BYTES - start, 0)]
            self._header[start : start + len(header_part)] = header_part
            self._draft.seek(max(start - _HEADER_BYTES, 0))
            self._draft.write(data[len(header_part) :])
        return index

    @property
    def complete(self) -> bool:
        header_packets, size = (
            math.ceil(_HEADER_BYTES / self._packet_bytes),
            int.from_bytes(self._header[:_SIZE_BYTES]),
        )
        return (
            self._have[:header_packets].count(1) == header_packets
            and self.received * self._packet_bytes >= _HEADER_BYTES + size
        )

    def verified(self) -> str | None:
        """The hash of the received content, or None if it differs from the hash in the header."""
        self._draft.truncate(int.from_bytes(self._header[:_SIZE_BYTES]))
        self._draft.seek(0)
        digest = hashlib.file_digest(self._draft, "sha256").digest()  # type: ignore[call-overload]
        os.fsync(self._draft.fileno())
        return digest.hex() if digest == self._header[_SIZE_BYTES:] else None


def send_file(
    file: str | os.PathLike[str],
    experiment: Experiment | None = None,
    *,
    on_progress: Callable[[float], None] | None = None,
    stop: Event | None = None,
    device: Radio | None = None,
    **settings: Any,
) -> Transfer:
    """Carry a file over the link, and write what arrives to `out` once its hash matches.

    Args:
        file: What to send, up to 4 GiB.
        experiment: The link. Its code defaults to ldpc-1944-1/2. It uses `mld`, or the first detector named.
        on_progress: Called with the share that has arrived, from 0 to 1.
        stop: Set it from another thread to give up.
        device: A `drivers.Radio` of your own, used instead of `radio` and closed at the end.
        **settings: Override those of `experiment`.

    >>> _ = Path("empty").write_bytes(b"")
    >>> send_file("empty", out="copy", modulation="qpsk").packets
    1
    """
    asked = experiment_of(experiment, settings, device)
    experiment, path = _link_for(asked).reading(file), Path(file)
    require_both_ends(experiment, "Sending a file", "Name the transmitting board with `tx_radio`.")
    out = file_path(str(experiment.out))
    if not path.is_file() or path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path} is not a file, or is larger than 4 GiB. Check the path.")
    check_outputs([out], experiment)
    check_own_code(experiment)
    make_folder(out.parent)
    draft, cancel = out.with_name(f".{out.name}.{os.getpid()}.tmp"), Cancel(stop)
    try:
        with path.open("rb") as original, draft.open("w+b") as copy, Bench(device, cancel) as bench:
            offer(stop, draft.unlink)  # there is no result yet, but the draft must go
            source = live_source(experiment, bench, cancel)
            overruled = [name for name, value in _FOR_FILES.items() if getattr(asked, name) != value]
            reasons = dict.fromkeys(overruled, "It needs a link that sends the test payload, not a file.")
            report_ignored(source, drop_ignored(source, experiment, used=["out"]) | reasons)
            transfer = _carry(original, copy, source, stop, cancel, on_progress)
        if transfer.sha256:
            refuse_existing([out], experiment.overwrite)
            draft.replace(out)
        return transfer
    except OSError as error:
        raise InputError(
            f"Cannot use {error.filename or out}: {error.strerror}. Check the path and the free space."
        ) from None
    finally:
        draft.unlink(missing_ok=True)


def _link_for(experiment: Experiment) -> Experiment:
    if not experiment.out:
        raise InputError("The received file needs a name. Give it with `out`.")
    name, given = (
        next(iter(experiment.named_detectors.items()))
        if "detectors" in experiment.model_fields_set
        else ("mld", "mld")
    )
    return experiment.replace(code=experiment.code or "ldpc-1944-1/2", detectors={name: given}, **_FOR_FILES)


def _carry(
    original: IO[bytes],
    copy: IO[bytes],
    source: LiveSource,
    stop: Event | None,
    cancel: Event,
    on_progress: Callable[[float], None] | None,
) -> Transfer:
    bits, began = source.modem.bits, time.monotonic()
    source.content = sender = _Sender(original, bits)
    receiver, recent = _Receiver(copy, _capacity(bits.k)), deque[bool](maxlen=_PATIENCE)

    def too_poor() -> bool:
        return len(recent) == _PATIENCE and sum(recent) < _LEAST_SHARE * _PATIENCE

    def watch(totals: Totals, observation: Observation) -> bool:
        blocks = [block for soft in observation.soft.values() for block in soft.decoded.reshape(-1, bits.k)]
        right = [index for index in map(receiver.take, blocks) if index is not None and index < sender.count]
        for index in right:
            sender.acknowledged[index] = 1
        recent.extend(np.arange(len(observation.snapshot.wanted) * bits.blocks) < len(right))
        offer(stop, lambda: abandon(totals))
        if on_progress:
            on_progress(receiver.received / sender.count)
        return receiver.complete or too_poor()

    def abandon(totals: Totals) -> Transfer:
        with suppress(OSError):
            Path(copy.name).unlink()
        return outcome(totals.result(), None)

    def outcome(link: LinkResult, digest: str | None) -> Transfer:
        error = None
        if receiver.complete and not digest:
            error = (
                "The received file does not match its hash. Check that the original did not change meanwhile."
            )
        elif not digest and too_poor() and link.error_code is not Failure.NO_FRAME:
            error = (
                f"The link is too poor: under {_LEAST_SHARE:.0%} of the packets arrive at an Eb/N0 of "
                f"{link.ebn0_db or 0:.0f} dB. Raise `ebn0` or the gains, or take a smaller `modulation` or a "
                f"lower rate of `code`."
            )
        elif not digest:
            error = (
                link.error or f"Stopped after {receiver.received / sender.count:.0%} of the file had arrived."
            )
        frames = link.frames_detected + link.frames_missed
        arrived = 8 * sender.size if digest else 0
        air_samples = max(frames, 1) * source.modem.frame_length
        return Transfer(
            size=sender.size,
            sha256=digest,
            packets=sender.count,
            packets_sent=frames * bits.blocks,
            goodput_bps=arrived / (time.monotonic() - began),
            air_goodput_bps=arrived * source.settings.sample_rate_hz / air_samples,
            error=error,
            link=link,
        )

    link = follow(source, cancel, watch).result()
    return outcome(link, receiver.verified() if receiver.complete else None)
