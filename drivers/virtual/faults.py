"""Faults that a virtual board can be given."""

import math
import time
from dataclasses import dataclass, field


@dataclass
class Faults:
    """Change these at any time.

    With `exclusive`, a second context is refused as busy, as on USB. With `fragile`, the board refuses all
    connections after a client disconnects without sending EXIT, until it reboots.
    """

    bytes_per_second: float = math.inf
    exclusive: bool = False
    fragile: bool = False
    stalled_until: float = 0.0
    #: For each device, the time at which its last buffer has finished closing.
    closing_until: dict[str, float] = field(default_factory=dict)

    def stall(self, seconds: float) -> None:
        """Answer nothing for this long, with every connection left open."""
        self.stalled_until = time.monotonic() + seconds

    def wait_out_stall(self) -> None:
        while time.monotonic() < self.stalled_until:
            time.sleep(0.02)
