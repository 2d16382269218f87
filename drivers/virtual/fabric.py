"""The FPGA between the host and a chip: its registers, the DAC's source, and a Pluto's TDD engine."""

import numpy as np

from drivers.virtual.description import Device
from drivers.virtual.transceiver import Transceiver, invalid, number

STATUS, OVERFLOW = 0x80000088, 0x4
#: The tone generators have a 16-bit phase, so all their tones repeat after this many samples.
_PERIOD = 2**16


class Registers:
    """`direct_reg_access`: write an address and then read it, or write an address and a value."""

    def __init__(self) -> None:
        self.cells: dict[int, int] = {}
        self._address = 0

    def read(self) -> str:
        return f"0x{self.cells.get(self._address, 0):X}"

    def write(self, text: str) -> None:
        try:
            self._address, *values = (int(word, 0) & 0xFFFFFFFF for word in text.split())
        except ValueError:
            raise invalid() from None
        if values and self._address == STATUS:  # its bits stick until they are written back
            self.cells[STATUS] = self.cells.get(STATUS, 0) & ~values[0]
        elif values and self._address & 0x7FFFFFFF < 0x1000:
            self.cells[self._address] = values[0]


class Dac:
    """One chip's transmit core. `source` is "dds", "zero" or "buffer"."""

    def __init__(self, device: Device, chip: Transceiver) -> None:
        self.values = dict(device.values)
        self.source = "dds"
        #: The buffer's samples for each rail that it feeds: I1, Q1, I2, Q2.
        self.rails: dict[int, np.ndarray] = {}
        self._chip = chip
        self._tones = {int(c.id[10:]): c.files for c in device.channels if c.id.startswith("altvoltage")}

    def write(self, file: str, text: str) -> None:
        if "altvoltage" not in file:
            number(text)
        elif file.endswith("_raw"):
            self.source = "dds" if number(text, 0, 1, whole=True) else "zero"
            self.values |= {files["raw"]: text for files in self._tones.values()}
        elif file.endswith("_scale"):
            text = f"{number(text, -1, 1):.6f}"
        else:
            text = f"{number(text, 0, 360000 if file.endswith('_phase') else self._chip.rate_hz / 2):.0f}"
        self.values[file] = text

    def samples(self) -> np.ndarray:
        """The samples that the DACs repeat, (2, n).

        Rails that a buffer leaves out get the tone generators.
        """
        fed = self.rails if self.source == "buffer" else {}
        n = len(next(iter(fed.values()))) if fed else _PERIOD
        rails = np.zeros((4, n), np.float32)
        for index, files in self._tones.items():
            scale = float(self.values[files["scale"]])
            if scale and self.source != "zero":
                cycles = (
                    round(float(self.values[files["frequency"]]) / self._chip.rate_hz * _PERIOD) / _PERIOD
                )
                start = float(self.values[files["phase"]]) / 360000
                rails[index // 2] += scale * np.sin(2 * np.pi * (cycles * np.arange(n) + start))
        for rail, words in fed.items():
            rails[rail] = (words >> 4) / np.float32(2048)
        for rail in range(4):
            rails[rail] *= float(self.values.get(f"out_voltage{rail}_calibscale", 1))
        rails = rails.clip(-1, 1)
        return rails[0::2] + 1j * rails[1::2]


class TddEngine:
    """The engine of Pluto firmware 0.39, as far as it gates the two DMAs. Its timed pulses are left out.

    The gates follow the polarities only while the engine is enabled. At power-on both are open.
    """

    def __init__(self, device: Device) -> None:
        self.values = dict(device.values)
        self.rx_open = self.tx_open = True

    def write(self, file: str, text: str) -> None:
        switch = file.endswith(("enable", "polarity"))
        number(text, 0, 1 if switch else 2**32, whole=switch)
        self.values[file] = text
        if self.values["enable"] == "1":
            self.rx_open = self.values["out_channel1_polarity"] == "1"
            self.tx_open = self.values["out_channel2_polarity"] == "1"
