"""What some real boards do, and a virtual one only on request."""

import numpy as np

from drivers.virtual.transceiver import Transceiver

NAMES = ("tracking", "burst", "gap", "old-image", "leftovers")
#: A burst or a gap lasts this long after a buffer is loaded.
TRANSIENT_S = 0.004


def ideal_correction(samples: np.ndarray) -> np.ndarray:
    """For each row, the w that makes x + w conj(x) circular: where an ideal tracking loop ends up."""
    centred = samples - samples.mean(axis=1, keepdims=True)
    square, power = np.mean(centred**2, axis=1), np.mean(np.abs(centred) ** 2, axis=1)
    return -square / (power + np.sqrt(np.maximum(power**2 - np.abs(square) ** 2, 0)) + 1e-30)


def age(chip: Transceiver) -> None:
    """An image from before 2018."""
    chip.needs_tx_lo = True
    chip.values |= {
        file: "[0 250 89750]"
        for file in chip.values
        if file.startswith("out") and "hardwaregain_available" in file
    }


def leave_behind(values: dict[str, dict[str, str]]) -> None:
    """As another program might leave the board, given its devices' attributes."""
    values["ad9361-phy"] |= {"calib_mode": "manual_tx_quad", "in_voltage_rf_dc_offset_tracking_en": "0"}
    values["cf-ad9361-dds-core-lpc"]["out_voltage0_calibscale"] = "0.700000"
