"""A virtual board: chips, FPGA and clock, whose state outlives any connection."""

import errno
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from drivers.models.air import Port
from drivers.models.front_end import Impairments, rx_gain_range_db
from drivers.radio import FULL_SCALE, quantize
from drivers.signals import NoiseStream
from drivers.virtual import quirks
from drivers.virtual.air import Air, Emission
from drivers.virtual.description import TDD_ENGINE, UNREADABLE, Description
from drivers.virtual.fabric import Dac, Registers, TddEngine
from drivers.virtual.transceiver import RX_LO, TX_LO, Transceiver, failure, invalid

#: sampler(start_s, n) gives converter counts, (receivers, n, 2) int16.
Sampler = Callable[[float, int], np.ndarray]


@dataclass(frozen=True)
class _ReceiverState:
    """One chip's settings when a block was captured."""

    port: Port
    row: int
    gains_db: np.ndarray
    automatic: np.ndarray
    powered_down: bool
    looped: np.ndarray | None
    #: The leakage from the chip's own transmitters.
    leaking: list[Emission]
    #: The quadrature correction that is held, or None while the loop runs.
    correction: np.ndarray | None


class VirtualBoard:
    """`seed` draws its impairments and noise. `writes` keeps the latest (device, file, value), for tests."""

    def __init__(
        self,
        description: Description,
        air: Air,
        ppm: float = 0.0,
        impairments: Impairments = Impairments(),  # noqa: B008 (immutable)
        seed: int = 0,
    ) -> None:
        self.description, self.air, self.ppm = description, air, ppm
        self.drift_ppm_per_s = 0.0
        self.quirks: frozenset[str] = frozenset()
        self._inside = Air(quirks.leakage, quirks.ISOLATION_DB)
        self._transient_due = False
        self.writes: deque[tuple[str, str, str]] = deque(maxlen=2000)
        self.rng = np.random.default_rng([seed, NoiseStream.VIRTUAL_BOARD])
        self._named = {device.name: device for device in description.devices.values()}
        self._phys: list[str] = [name for name in ("ad9361-phy", "ad9361-phy-B") if name in self._named]
        self._chains = [
            (impairments.transmitter(self.rng, 2), impairments.receiver(self.rng, 2)) for _ in self._phys
        ]
        self.boot()
        self._first_row = air.join(self.emissions, 2 * len(self._phys))

    def boot(self) -> None:
        """Return to the state after power-on."""
        pluto = "hw_model" in self.description.attributes
        with self.air.lock:
            self.chips = [
                Transceiver(self._named[name], tx, rx, self.rng, pluto)
                for name, (tx, rx) in zip(self._phys, self._chains, strict=True)
            ]
            cores = ["cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B"][: len(self.chips)]
            self.dacs = [Dac(self._named[name], chip) for name, chip in zip(cores, self.chips, strict=True)]
            self._parts: dict[str, Transceiver | Dac | TddEngine] = {
                **dict(zip(self._phys, self.chips, strict=True)),
                **dict(zip(cores, self.dacs, strict=True)),
            }
            self.tdd: TddEngine | None = None
            if TDD_ENGINE in self._named:
                self.tdd = self._parts[TDD_ENGINE] = TddEngine(self._named[TDD_ENGINE])
            self._values = {name: dict(device.values) for name, device in self._named.items()}
            self._values |= {name: part.values for name, part in self._parts.items()}
            self.registers = {name: Registers() for name in self._named}
            self.queue_depth = dict.fromkeys(self._named, 4)
            #: Devices that have a buffer open.
            self.streaming: set[str] = set()
            self._once_at_s: float | None = None
            self.set_quirks(self.quirks - quirks.LEFT_BEHIND)

    def set_quirks(self, names: Iterable[str]) -> None:
        """Set the board's quirks, whose names are in `quirks.NAMES`."""
        self.quirks = frozenset(names)
        for chip in self.chips:
            if "old-image" in self.quirks:
                quirks.make_old_image(chip)
            if "ad9363" in self.quirks:
                quirks.make_ad9363(chip)
        if "leftovers" in self.quirks:
            quirks.leave_behind(self._values)
        if "tdd" in self.quirks and self.tdd:
            quirks.shut_gates(self.tdd)

    def read(self, device: str, file: str) -> str:
        part = self._parts.get(device)
        with self.air.lock:
            if file == "debug/direct_reg_access":
                return self.registers[device].read()
            if file.endswith("sampling_frequency"):
                return f"{(part if isinstance(part, Transceiver) else self.chips[0]).rate_hz:.0f}"
            value = part.read(file) if isinstance(part, Transceiver) else self._values[device][file]
        if value == UNREADABLE:
            raise failure(errno.EACCES)
        return value

    def write(self, device: str, file: str, text: str) -> None:
        with self.air.lock:
            if file == "debug/direct_reg_access":
                self.registers[device].write(text)
            elif file.endswith("sampling_frequency") and device not in self._phys:
                if text != self.read(device, file):  # the FPGA's own resampling is not modelled
                    raise invalid()
            elif device in self._parts:
                if file.endswith("quadrature_tracking_en") and text == "0":
                    self._hold_tracking(self._phys.index(device))
                self._parts[device].write(file, text)
            else:
                self._values[device][file] = text
            self.writes.append((device, file, text[:40]))

    def play(self, rails: dict[int, np.ndarray], cyclic: bool) -> None:
        """Feed the DACs from a buffer. Without any rails, they fall back to the tone generators."""
        with self.air.lock:
            self._transient_due = bool(rails)
            self._once_at_s = None if cyclic or not rails else self.air.now_s()
            for n, dac in enumerate(self.dacs):
                dac.rails = {rail % 4: words for rail, words in rails.items() if rail // 4 == n}
                dac.source = "buffer" if rails else "dds"

    def emissions(self) -> list[Emission]:
        """A chip radiates, if only its LO, until that is powered down. Empty means silent."""
        with self.air.lock:
            return [emission for n in range(len(self.chips)) for emission in self._emissions_of(n)]

    def _emissions_of(self, n: int) -> list[Emission]:
        chip = self.chips[n]
        if not chip.active or chip[f"{TX_LO}_powerdown"]:
            return []
        port = chip.port(TX_LO, self._clock_ppm())
        beat_hz = quirks.pulling_beat_hz(chip) if "pulling" in self.quirks else 0.0
        gains_db = np.where(np.arange(2) < chip.chains, chip.gains_db("out"), -np.inf)
        return [Emission(self._dac_samples(n), gains_db, port, self._once_at_s, beat_hz)]

    def _dac_samples(self, n: int) -> np.ndarray:
        """The DAC's input, which is zero while the TDD engine blocks the buffer."""
        samples = self.dacs[n].samples()
        waiting = self.dacs[n].source == "buffer" and self.tdd and not self.tdd.tx_open
        return np.zeros_like(samples) if waiting else samples

    def sampler(self) -> Sampler:
        """Freeze the air and this board's settings as they are now, for a block that is read later."""
        with self.air.lock:
            emissions = self.air.emissions()
            states = [self._receiver_state(n) for n in range(len(self.chips))]
            transients = self.quirks & {"burst", "gap"} if self._transient_due else frozenset()
            self._transient_due = False
        transient_end_s: float | None = None

        def sample(start_s: float, n: int) -> np.ndarray:
            nonlocal transient_end_s
            counts = np.concatenate([self._sample(state, emissions, start_s, n) for state in states])
            if transient_end_s is None:
                transient_end_s = start_s + quirks.TRANSIENT_S
            spoiled = max(round((transient_end_s - start_s) * self.chips[0].rate_hz), 0)
            if "burst" in transients:
                counts[:, :spoiled] = np.sign(counts[:, :spoiled]) * (FULL_SCALE - 1)
            elif "gap" in transients:
                counts[:, :spoiled] = 0
            return counts

        return sample

    def _hold_tracking(self, index: int) -> None:
        """Store the correction that the tracking loop has reached on the present signal."""
        state = self._receiver_state(index)
        if state.correction is None:
            samples = self._received(state, self.air.emissions(), self.air.now_s(), n=2**16)
            self.chips[index].correction = quirks.ideal_correction(samples)

    def _clock_ppm(self) -> float:
        return self.ppm + min(self.drift_ppm_per_s * self.air.now_s(), 10)  # a warm clock stops drifting

    def _receiver_state(self, n: int) -> _ReceiverState:
        chip = self.chips[n]
        port = chip.port(RX_LO, self._clock_ppm())
        if n and not (chip.synchronised and self.chips[0].synchronised):
            # The second chip of an FMCOMMS5 lags by two samples until multichip sync has run.
            port = replace(port, chains=replace(port.chains, delay=port.chains.delay + 2))
        modes = [chip.values[f"in_voltage{chain % chip.chains}_gain_control_mode"] for chain in range(2)]
        tracking = "tracking" in self.quirks and chip["in_voltage_quadrature_tracking_en"]
        return _ReceiverState(
            port,
            self._first_row + 2 * n,
            chip.gains_db("in"),
            np.array(modes) != "manual",
            powered_down=not chip.active or bool(chip[f"{RX_LO}_powerdown"]),
            looped=self._dac_samples(n) if chip.values["debug/loopback"] == "1" else None,
            leaking=self._emissions_of(n) if "leakage" in self.quirks else [],
            correction=None if tracking else chip.correction,
        )

    def _sample(self, state: _ReceiverState, emissions: list[Emission], start_s: float, n: int) -> np.ndarray:
        port = state.port
        if state.looped is not None:
            index = round(start_s * port.true_sample_rate_hz) + np.arange(n)
            counts = quantize(state.looped[:, index % state.looped.shape[1]])
        else:
            samples = self._received(state, emissions, start_s, n)
            correction = quirks.ideal_correction(samples) if state.correction is None else state.correction
            if correction.any():
                samples = samples + correction[:, None] * samples.conj()
            counts = quantize(samples)
        return counts.astype("<i2").reshape(2, n, 2)

    def _received(
        self, state: _ReceiverState, emissions: list[Emission], start_s: float, n: int
    ) -> np.ndarray:
        port = state.port
        signal = self.air.hear([] if state.powered_down else emissions, state.row, port, start_s, n, self.rng)
        if state.leaking and not state.powered_down:
            signal += self._inside.hear(state.leaking, 0, port, start_s, n, self.rng)
        noise, gains_db = 10 ** (self.air.noise_db / 10), state.gains_db
        if state.automatic.any():
            # Automatic gain control aims at an rms level of a quarter of full scale.
            ideal_db = 10 * np.log10(0.25**2 / (np.mean(np.abs(signal) ** 2, axis=1) + noise))
            ideal_db = np.clip(np.rint(ideal_db), *rx_gain_range_db(port.frequency_hz))
            gains_db = np.where(state.automatic, ideal_db, gains_db)
        troubles, rate = self.air.disturbances.receiver, port.true_sample_rate_hz
        signal = troubles.with_edge_noise(troubles.mix(signal, rate, self.rng, joined=True), noise, self.rng)
        return port.chains.digitize(signal, noise, gains_db, self.rng, troubles.gains(2, start_s, n, rate))
