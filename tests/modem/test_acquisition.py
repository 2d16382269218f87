import numpy as np
import pytest
from scipy import stats

from testbed.modem.frame import FrameFormat
from testbed.modem.modem import Modem
from testbed.modem.single_carrier import pulse
from testbed.modem.sync.acquisition import preamble_metric
from testbed.scoring.counting import frames_to_send
from tests.support import gaussian, shared

MODEM = Modem(FrameFormat())


def receive(samples, modem=MODEM):
    return modem.receive([samples], range(2**32), 2.45e9, 4e6)


def test_false_alarm_rate_is_constant():
    noise = (gaussian(np.random.default_rng(0), 2, 4_000_000) * [[1e-3], [0.3]]).astype(np.complex64)
    metric = preamble_metric(noise, np.zeros(2))[0]
    for rate in (0.1, 0.01):
        assert np.mean(metric > stats.gamma.isf(rate, 2)) == pytest.approx(rate, rel=0.2)


@pytest.mark.parametrize("kind", ["noise", "tone", "silence", "wifi", "short"])
def test_no_frame_where_there_is_none(kind):
    rng = np.random.default_rng(1)
    if kind == "wifi":
        one = np.fromfile(shared("captures/usrp_wifi_radiated_20msps.ci16"), "<i2") / 32768
        samples = np.stack([one.view(complex), np.roll(one.view(complex), 3) * 1j])
    elif kind == "tone":
        samples = np.exp(0.3j * np.arange(500_000)) + 0.01 * gaussian(rng, 2, 500_000)
    else:
        samples = gaussian(rng, 2, 100 if kind == "short" else 2_000_000) * (kind != "silence")
    reception, (search,) = receive(samples)
    assert reception is None
    assert search.decoded == 0


def test_every_frame_of_a_loop_is_found_wherever_the_snapshot_starts():
    rng, loop = np.random.default_rng(2), frames_to_send(MODEM, range(70_000, 70_002))
    n = MODEM.snapshot_length(2)
    for start in [*range(-100, 300, 3), *rng.integers(loop.shape[1], size=50)]:
        samples = loop.take(np.arange(start, start + n), axis=1, mode="wrap") + 0.01 * gaussian(rng, 2, n)
        reception, _ = receive(samples)
        assert list(reception.numbers) == [70_000, 70_001]
        assert (reception.noise < 1.5e-4).all()  # a mistimed frame would show its ISI here


@pytest.mark.parametrize("other", [{"seed": 1}, {"modulation": "qpsk"}, {"faded": True}])
def test_frames_of_another_format_are_seen_but_not_counted(other):
    reception, (search,) = receive(frames_to_send(Modem(FrameFormat(**other)), range(5)))
    assert reception is None
    assert search.preambles == 4


def test_payload_follows_from_seed_and_number():
    frame = FrameFormat(faded=True, seed=7)
    assert (frame.labels(0, 9, 100)[6:] == frame.labels(6, 3, 100)).all()
    assert (frame.fading(0, 9)[6:] == frame.fading(6, 3)).all()
    assert stats.chisquare(np.bincount(frame.labels(0, 50, 1000).ravel())).pvalue > 0.01
    assert stats.kstest(frame.fading(0, 5000).real.ravel() * 2**0.5, "norm").pvalue > 0.01


def test_pulse_is_root_nyquist():
    taps = pulse(np.arange(-200, 201) / 2)
    np.testing.assert_allclose(np.convolve(taps, taps)[400::2], np.eye(201)[0], atol=1e-4)
