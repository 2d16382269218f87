"""The virtual board's description, and the driver, against context dumps of real boards."""

from xml.etree import ElementTree

import numpy as np
import pytest

from drivers import RadioError
from drivers.ad936x.board import Ad936x
from drivers.models.channels import cable
from drivers.virtual.air import Air
from drivers.virtual.board import VirtualBoard
from drivers.virtual.description import Channel, Description, Device, describe
from drivers.virtual.server import Server
from testbed import run_link
from tests.support import assert_silent, shared

DUMPS = {
    "pluto-1r1t": "pluto-1r1t",
    "adrv9361": "adrv9361-z7035",
    "fmcomms2": "fmcomms2-3",
    "fmcomms5": "fmcomms5",
}


def dump(board):
    root, devices = ElementTree.parse(shared(f"iio-contexts/{DUMPS[board]}.xml")).getroot(), {}
    for node in root.findall("device"):
        device = devices[node.get("id")] = Device(node.get("name", ""))
        for kind, prefix in (
            ("attribute", ""),
            ("debug-attribute", "debug/"),
            ("buffer-attribute", "buffer/"),
        ):
            device.values |= {prefix + a.get("name"): a.get("value", "") for a in node.findall(kind)}
        for child in node.findall("channel"):
            scan, attributes = child.find("scan-element"), child.findall("attribute")
            files = {a.get("name"): a.get("filename") for a in attributes}
            device.values |= {a.get("filename"): a.get("value", "") for a in attributes}
            scan_format = "" if scan is None else scan.get("format")
            output = child.get("type") == "output"
            device.channels.append(
                Channel(child.get("id"), output, child.get("name", ""), scan_format, files)
            )
    attributes = {a.get("name"): a.get("value") for a in root.findall("context-attribute")}
    return Description({k: v for k, v in attributes.items() if k not in ("uri", "ip,ip-addr")}, devices)


@pytest.mark.parametrize("board", DUMPS)
def test_the_description_agrees_with_the_dump(board):
    real = {device.name: device for device in dump(board).devices.values()}
    for device in describe(board).devices.values():
        if "ad9361" not in device.name:
            assert device.name in real
            continue
        theirs = {(c.id, c.output): c for c in real[device.name].channels}
        assert {(c.id, c.output) for c in device.channels} == set(theirs)
        for channel in device.channels:
            twin = theirs[channel.id, channel.output]
            assert (channel.name, channel.scan_format) == (twin.name, twin.scan_format)
            assert channel.files.items() <= twin.files.items()
        for file, value in device.values.items():
            if file.endswith("_available") and "sampling" not in file and "xo_" not in file:
                assert value == real[device.name].values[file]
            assert file in real[device.name].values


def serve(board):
    return Server(VirtualBoard(dump(board), Air(cable(4, 2).draw(np.random.default_rng(0)))))


@pytest.mark.parametrize(
    ("board", "model"), [("adrv9361", "ADRV9361"), ("fmcomms2", "FMCOMMS2"), ("fmcomms5", "FMCOMMS5")]
)
def test_the_driver_runs_a_link_on_the_dump(board, model):
    with serve(board) as server:
        radio = Ad936x(server.uri)
        assert model in radio.boards[0].model
        result = run_link(device=radio, radio=server.uri, frames=32, detectors="zf")
        assert (result.n_rx, result.frames_detected) == (4 if board == "fmcomms5" else 2, 32)
        assert result.detectors["zf"].bit_errors == 0
        assert_silent(server)


def test_f1_f2_the_rev_c_dump_in_1r1t_gets_the_steps():
    with serve("pluto-1r1t") as server, pytest.raises(RadioError, match=r"(?s)Rev\.C.*fw_setenv mode 2r2t"):
        run_link(radio=server.uri)


def test_the_rev_c_dump_in_1r1t_runs_with_virtual_receivers():
    with serve("pluto-1r1t") as server:
        result = run_link(radio=server.uri, fading="rayleigh", frames=16, detectors="mld")
        assert (result.n_rx, result.frames_detected, result.time_multiplexed) == (2, 16, True)
