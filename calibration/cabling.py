"""How to cable a bench for calibration."""

CABLING = (
    "Connect TX1 to RX1 and TX2 to RX2, each through a 30 dB attenuator, and feed further receivers from "
    "splitters. A board with one channel needs one cable. Never use a bare cable. Leave the bench as it is "
    "afterwards: its channel is measured too."
)
