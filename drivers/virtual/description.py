"""The devices, channels and attributes of each board, with their values at power-on."""

from dataclasses import dataclass, field
from xml.etree import ElementTree

BOARDS = ("pluto", "pluto-1r1t", "pluto-rev-b", "pluto-lvds", "ad9364", "adrv9361", "fmcomms2", "fmcomms5")
ONE_CHANNEL = ("pluto-1r1t", "pluto-rev-b", "ad9364")
TDD_ENGINE = "adi-iio-fakedev"
AD9363_LO_RANGE = "[325000000 1 3800000000]"
#: The value of an attribute that cannot be read.
UNREADABLE = "ERROR"

_PORTS = "A_BALANCED B_BALANCED C_BALANCED A_N A_P B_N B_P C_N C_P TX_MONITOR1 TX_MONITOR2 TX_MONITOR1_2"
_RATE = "30720000"
#: libiio validates a description against the grammar that comes with it: (children, attributes).
_GRAMMAR = {
    "context": ("(context-attribute|device)*", "name description"),
    "context-attribute": ("EMPTY", "name value"),
    "device": ("(channel|attribute|buffer-attribute|debug-attribute)*", "id name label"),
    "channel": ("(scan-element|attribute)*", "id name type"),
    "scan-element": ("EMPTY", "index format"),
    "attribute": ("EMPTY", "name filename"),
    "buffer-attribute": ("EMPTY", "name"),
    "debug-attribute": ("EMPTY", "name"),
}


@dataclass
class Channel:
    """`files` maps each attribute to its file. Channels that name the same file share one value."""

    id: str
    output: bool
    name: str = ""
    scan_format: str = ""
    files: dict[str, str] = field(default_factory=dict)


@dataclass
class Device:
    """`values` is keyed by file. Those of debug and buffer attributes begin with `debug/` and `buffer/`."""

    name: str
    values: dict[str, str] = field(default_factory=dict)
    channels: list[Channel] = field(default_factory=list)
    label: str = ""

    def add(self, channel: Channel, own: dict[str, str], shared: dict[str, str] | None = None) -> None:
        side = "out" if channel.output else "in"
        prefixes = (
            "_".join(filter(None, (side, channel.id, channel.name))),
            f"{side}_{channel.id.rstrip('0123456789')}",
        )
        for prefix, attributes in zip(prefixes, (own, shared or {}), strict=True):
            for name, value in attributes.items():
                channel.files[name] = f"{prefix}_{name}"
                self.values[f"{prefix}_{name}"] = value
        self.channels.append(channel)

    @property
    def stream_channels(self) -> int:
        return sum(bool(channel.scan_format) for channel in self.channels)


@dataclass
class Description:
    """`devices` is keyed by IIO id."""

    attributes: dict[str, str]
    devices: dict[str, Device]

    def xml(self) -> bytes:
        element = ElementTree.SubElement
        root = ElementTree.Element("context", name="local", description="mimo-testbed virtual board")
        for name, value in self.attributes.items():
            element(root, "context-attribute", name=name, value=value)
        for key, device in self.devices.items():
            titles = {"id": key, "name": device.name, "label": device.label}
            node = element(root, "device", {kind: title for kind, title in titles.items() if title})
            for channel in device.channels:
                keys = {"id": channel.id, "type": "output" if channel.output else "input"}
                child = element(node, "channel", keys | ({"name": channel.name} if channel.name else {}))
                if channel.scan_format:
                    index = channel.id.removeprefix("voltage")
                    element(child, "scan-element", index=index, format=channel.scan_format)
                for name, file in channel.files.items():
                    element(child, "attribute", name=name, filename=file)
            of_channels = {file for channel in device.channels for file in channel.files.values()}
            for file in sorted(device.values.keys() - of_channels):
                kind, _, name = file.rpartition("/")
                element(node, f"{kind}-attribute" if kind else "attribute", name=name)
        grammar = ""
        for tag, (children, names) in _GRAMMAR.items():
            optional = "".join(f" {name} CDATA #IMPLIED" for name in names.split())
            grammar += f"<!ELEMENT {tag} {children}><!ATTLIST {tag}{optional}>"
        prologue = f'<?xml version="1.0" encoding="utf-8"?><!DOCTYPE context [{grammar}]>'
        return prologue.encode() + ElementTree.tostring(root)


def describe(board: str, serial: str = "") -> Description:
    """One of `BOARDS`. `pluto` is in 2r2t mode with firmware 0.39, and `pluto-1r1t` is as shipped.

    `pluto-lvds` is a clone that calls itself a Pluto, and whose LVDS interface reaches 61.44 MS/s in 2r2t.
    """
    pluto = board.startswith("pluto")
    chains = 1 if board in ONE_CHANNEL else 2
    scale = "0.000000" if pluto else "0.250000"
    phy = _phy("ad9361-phy", board, chains)
    if board == "fmcomms5":
        devices = [phy, _phy("ad9361-phy-B", board, 2), _dac("lpc", 4, 2, scale), _dac("B", 0, 2, scale)]
        devices += [_core("cf-ad9361-A", False, 4), _core("cf-ad9361-B", False, 0)]
    else:
        devices = [phy, _dac("lpc", chains, chains, scale), _core("cf-ad9361-lpc", False, chains)]
    if board == "adrv9361":
        devices.append(Device("ad9517-3"))
    if board == "pluto":
        devices.append(_tdd_engine())
    chip = "AD9363A" if chains == 1 else "AD9361"
    attributes = {
        "hw_model": f"Analog Devices PlutoSDR Rev.{'B' if board == 'pluto-rev-b' else 'C'} (Z7010-{chip})",
        "hw_serial": serial,
        "fw_version": "v0.39" if board == "pluto" else "v0.32",
        "ad9361-phy,model": chip.lower(),
    }
    return Description(attributes if pluto else {}, {f"iio:device{n}": d for n, d in enumerate(devices)})


def _phy(name: str, board: str, chains: int) -> Device:
    trimmable = board.startswith(("pluto", "adrv"))
    device = Device(name, {
        "calib_mode": "auto",
        "calib_mode_available": "auto manual manual_tx_quad tx_quad rf_dc_offs rssi_gain_step",
        "ensm_mode": "fdd",
        "ensm_mode_available": "sleep wait alert fdd pinctrl pinctrl_fdd_indep",
        "filter_fir_config": "FIR Rx: 0,0 Tx: 0,0",
        "multichip_sync": UNREADABLE,
        "rx_path_rates": "",
        "tx_path_rates": "",
        "trx_rate_governor": "nominal",
        "trx_rate_governor_available": "nominal highest_osr",
        "xo_correction": "40000000",
        "xo_correction_available": "[39992000 1 40008000]" if trimmable else "[40000000 1 40000000]",
        "debug/loopback": "0",
        "debug/bist_prbs": "0",
        "debug/bist_tone": "0",
        "debug/multichip_sync": "0",
        "debug/direct_reg_access": "0x0",
        "debug/adi,2rx-2tx-mode-enable": str(chains - 1),
    })  # fmt: skip
    common = {
        "filter_fir_en": "0",
        "rf_bandwidth": "18000000",
        "sampling_frequency": _RATE,
        "sampling_frequency_available": f"[2083333 1 {_RATE if board == 'pluto' else 61440000}]",
    }
    rx = common | {
        "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
        "rf_bandwidth_available": "[200000 1 56000000]",
        "rf_port_select_available": _PORTS,
        **{f"{what}_tracking_en": "1" for what in ("bb_dc_offset", "rf_dc_offset", "quadrature")},
    }
    tx = common | {"rf_bandwidth_available": "[200000 1 40000000]", "rf_port_select_available": "A B"}
    for chain in range(chains):
        own = {"hardwaregain": "71.000000 dB", "hardwaregain_available": "[-3 1 71]", "rssi": "115.00 dB"}
        own |= {"gain_control_mode": "slow_attack", "rf_port_select": "A_BALANCED"}
        device.add(Channel(f"voltage{chain}", False), own, rx)
        own = {"hardwaregain": "-10.000000 dB", "hardwaregain_available": "[-89.750000 0.250000 0.000000]"}
        device.add(Channel(f"voltage{chain}", True), own | {"rf_port_select": "A", "rssi": "0.00 dB"}, tx)
    device.add(Channel("voltage2", False), {"raw": "975", "offset": "57", "scale": "0.305250"}, rx)
    for auxiliary in ("voltage2", "voltage3"):
        device.add(Channel(auxiliary, True), {"raw": "306", "scale": "1.000000"}, tx)
    for n, (lo, hertz, lowest) in enumerate(
        (("RX_LO", 2400000000, 70000000), ("TX_LO", 2450000000, 46875001))
    ):
        span = AD9363_LO_RANGE if chains == 1 and board != "ad9364" else f"[{lowest} 1 6000000000]"
        own = {"frequency": str(hertz), "frequency_available": span, "powerdown": "0", "external": "0"}
        device.add(Channel(f"altvoltage{n}", True, lo), own)
    device.add(Channel("temp0", False), {"input": "36000"})
    device.add(Channel("out", False), {"voltage_filter_fir_en": "0"})
    return device


def _tdd_engine() -> Device:
    settings = ["enable", "burst_count", "sync_soft", "sync_external", "sync_internal", "sync_reset"]
    settings += [f"{time}_{unit}" for time in ("frame_length", "startup_delay") for unit in ("ms", "raw")]
    device = Device(TDD_ENGINE, dict.fromkeys(settings, "0"), label="iio-axi-tdd-0")
    for n in range(3):
        own = dict.fromkeys(("enable", "polarity", "on_ms", "on_raw", "off_ms", "off_raw"), "0")
        device.add(Channel(f"channel{n}", True), own)
    return device


def _core(name: str, output: bool, streams: int) -> Device:
    scan_format = "le:S16/16>>0" if output else "le:S12/16>>0"
    device = Device(name, {"debug/direct_reg_access": "0x0"})
    if streams:
        device.values |= {
            "buffer/data_available": "0",
            "buffer/length_align_bytes": "8",
            "buffer/watermark": "2048",
        }
    for rail in range(2 * streams or 4):
        channel = Channel(f"voltage{rail}", output, scan_format=scan_format if streams else "")
        trims = {"calibphase": "0.000000", "calibscale": "1.000000"} if rail < 4 else {}
        device.add(channel, trims, {"sampling_frequency": _RATE})
    return device


def _dac(suffix: str, streams: int, chains: int, scale: str) -> Device:
    device = _core(f"cf-ad9361-dds-core-{suffix}", True, streams)
    for n in range(4 * chains):
        rail = "IQ"[n // 2 % 2]
        own = {"frequency": "9279985", "phase": "90000" if rail == "I" else "0", "raw": "1", "scale": scale}
        channel = Channel(f"altvoltage{n}", True, f"TX{n // 4 + 1}_{rail}_F{n % 2 + 1}")
        device.add(channel, own, {"sampling_frequency": _RATE})
    return device
