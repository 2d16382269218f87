"""OFDM through the simulated radio, with its default impairments."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erfc

from drivers.models.simulated import SimulatedRadio
from testbed import Experiment, run_link
from testbed.bench.simulation import make_scene
from testbed.modem.modem import Modem
from testbed.scoring.counting import frames_to_send
from tests.support import ideal_ber, reference_ebn0, shared

NAMES = ("mmse", "type1", "mld")


class Spy:
    """Keeps the true response of every draw, on the subcarriers."""

    def __init__(self, channel, frequencies_hz):
        self.channel, self.frequencies_hz, self.seen = channel, frequencies_hz, []

    def draw(self, rng):
        response = self.channel.draw(rng)
        self.seen.append(np.moveaxis(response(self.frequencies_hz, np.zeros(1))[:, :, 0], -1, 0))
        return response


def losses(channel, n_rx, frames=240):
    """{detector: dB lost at a BER of 1e-2}, against an ideal receiver on the very same channels."""
    files = (
        {"channel": channel}
        if channel == "multipath"
        else {
            "channel": shared(f"channels/{channel}.npy"),
            "subcarriers": shared("channels/subcarriers.json"),
        }
    )
    link = Experiment(waveform="ofdm", sample_rate="20M", ppm=40, n_rx=n_rx, frames=frames, **files)
    modem = Modem(link.frame_format)

    def run(name, ebn0):
        scene = make_scene(link.replace(ebn0=ebn0), modem)
        spy = Spy(scene.channel, modem.waveform.frequencies * 20e6)
        radio = SimulatedRadio(replace(scene, channel=spy))
        result = run_link(link, device=radio, detectors=name)
        assert result.frames_missed == 0
        h = np.concatenate(spy.seen) * radio.tx_chains.gain / np.sqrt(radio.rx_chains[0].noise)[:, None]
        return result.detectors[name].ber, h

    h, grid, found = run("zf", 20)[1], np.arange(-2, 32, 2.0), {}
    for name in NAMES:
        ideal = -np.log([ideal_ber(name, "8psk", h, 10 ** (-db / 10) / 3, 40) + 1e-9 for db in grid])
        ebn0 = np.interp(-np.log(1e-2), ideal, grid) + 0.5
        found[name] = ebn0 - np.interp(-np.log(run(name, ebn0)[0]), ideal, grid)
    return found


@pytest.mark.parametrize(
    ("channel", "n_rx"),
    [
        ("multipath", 2),
        ("multipath", 4),
        ("atheros_3x2", 2),
        ("intel5300_home_3x2", 2),
        ("ubilocate_80mhz_b_4x4", 2),
        ("ubilocate_80mhz_b_4x4", 4),
    ],
)
@pytest.mark.slow
def test_loss_against_perfect_knowledge(channel, n_rx):
    for name, loss_db in losses(channel, n_rx).items():
        print(f"{name} loses {loss_db:.2f} dB")
        assert -0.1 < loss_db < 0.5


@pytest.mark.parametrize(
    ("size", "prefix", "payload"), [(64, None, 1024), (64, 7, 100), (256, 20, 4000), (2048, 32, 8000)]
)
def test_a_cable_follows_the_awgn_curve_at_any_size(size, prefix, payload):
    result = run_link(
        waveform="ofdm", fft_size=size, cyclic_prefix=prefix, payload=payload, channel="cable", ppm=40,
        modulation="qpsk", ebn0=5, detectors="zf", frames=64,
    )  # fmt: skip
    assert result.frames_missed == 0 and result.ebn0_db == pytest.approx(5, abs=0.3)
    assert result.cfo_hz[0] / 2450 == pytest.approx(40, abs=0.05)
    assert erfc(10 ** (5.1 / 20)) / 2 < result.detectors["zf"].ber < erfc(10 ** (4.5 / 20)) / 2


@pytest.mark.parametrize("ppm", [0, 40, 62500 / 2450])  # the last puts DC on a subcarrier
def test_64qam_has_no_errors_on_a_cable(ppm):
    result = run_link(
        waveform="ofdm", channel="cable", modulation="64qam", ebn0=30, ppm=ppm, frames=64, snapshot_frames=4
    )
    assert result.frames_detected == 64 and not any(rate.bit_errors for rate in result.detectors.values())


def test_injected_fading_gives_the_reference_curve_and_never_clips():
    link = Experiment(waveform="ofdm", fading="rayleigh", ebn0=8, ppm=40, frames=2000, detectors=NAMES)
    for name, rate in run_link(link).detectors.items():
        assert abs(8 - reference_ebn0("8psk", name, rate.ber)) < 0.5
    assert np.abs(frames_to_send(Modem(link.frame_format), range(2000)).view(np.float32)).max() < 1


def test_dc_and_the_band_edges_are_empty():
    body = frames_to_send(Modem(Experiment(waveform="ofdm").frame_format), range(1))[:, 688:].reshape(
        2, -1, 80
    )
    power = (np.abs(np.fft.fft(body[..., 16:])) ** 2).mean(axis=(0, 1))
    assert np.flatnonzero(power < 1e-6).tolist() == [0, *range(25, 40)]


def test_single_carrier_suggests_ofdm_only_where_echoes_limit_it():
    def suggests(**settings):
        return any(
            "ofdm" in text
            for text in run_link(frames=80, detectors="zf", sample_rate="20M", **settings).warnings
        )

    assert suggests(channel="multipath", ebn0=25)
    assert not suggests(channel="multipath", ebn0=25, waveform="ofdm")
    assert not suggests(channel="rayleigh", ebn0=25) and not suggests(channel="rayleigh", ebn0=2)


@pytest.mark.slow
def test_through_two_virtual_boards(emulate):
    servers = emulate("pluto", "pluto", ppms=[25, -25], channel="multipath")
    result = run_link(
        radio=[s.uri for s in servers], waveform="ofdm", sample_rate="20M", frames=64, detectors="mld"
    )
    assert (result.n_rx, result.frames_missed, result.detectors["mld"].bit_errors) == (4, 0, 0)
