"""What the link loop consumes, from a radio or from a recording."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from drivers.radio import Capture, RadioSettings
from testbed.experiments.settings import Experiment
from testbed.modem.modem import Modem

MAX_SNAPSHOT_SAMPLES = 2**23


@dataclass(frozen=True)
class Snapshot:
    """A capture of the TX loop `loop`, of which the frames `wanted` count.

    If `complete`, a whole copy of every frame of the loop lies in it. Otherwise its first `lead` samples
    were counted with the snapshot before it, or are padding.
    """

    capture: Capture
    loop: range
    wanted: range
    complete: bool = True
    lead: int = 0


class Source(Protocol):
    """Snapshots, all taken under the same settings."""

    experiment: Experiment
    modem: Modem
    #: As read back from the radio.
    settings: RadioSettings
    #: Antennas in use on each board.
    antennas: tuple[int, ...]

    @property
    def reconnects(self) -> int: ...

    def snapshots(self) -> Iterator[Snapshot]: ...

    def correct(self, capture: Capture) -> Capture:
        """Apply the calibration, if there is one."""
