"""Another group's transmitter, and estimators in another convention."""

import numpy as np
import pytest

from testbed import replay, run_link, run_sweep
from testbed.scoring.findings import has
from tests.link.air import Air
from tests.support import gaussian

LINK = {"modulation": "qpsk", "payload": 256, "snapshot_frames": 8}


class Crystal(Air):
    """`ppm(n)` moves the carrier of capture n, and unless the transmitter is `retuned`, its clock too."""

    def __init__(self, ppm, retuned=False):
        super().__init__(LINK, h=[[1, 0.3], [0.2j, 1]])
        self._ppm, self._retuned = ppm, retuned

    def capture(self, n):
        offset = 1e-6 * self._ppm(self._captures)
        (heard,) = super().capture(n + 64)
        times = np.arange(n) * (1 if self._retuned else 1 + offset) + 16
        taps = np.floor(times).astype(int)[:, None] + np.arange(-15, 17)
        kernel = np.sinc(times[:, None] - taps) * np.cos(np.pi * (times[:, None] - taps) / 32) ** 2
        return ((heard[:, taps] * kernel).sum(axis=-1) * np.exp(2j * np.pi * offset * 2.45e9 / 4e6 * times),)


@pytest.mark.parametrize(
    ("ppm", "retuned", "two"),
    [
        pytest.param(lambda n: 10 if n < 7 else -6, False, True, id="takeover"),
        pytest.param(lambda n: 10 - 7 * (n % 2), False, True, id="by turns"),
        pytest.param(lambda n: 0.3 * n + 9 * (n > 12), False, True, id="takeover while warming up"),
        pytest.param(lambda n: 10 if n < 1 else -6, False, True, id="first snapshot"),
        pytest.param(lambda n: 10 if n < 19 else -6, False, True, id="last snapshot"),
        pytest.param(lambda n: 1.5 * n, False, False, id="drift"),
        pytest.param(lambda n: 20 * np.exp(-n / 3), False, False, id="warming up"),
        pytest.param(lambda n: 10 if n < 7 else -6, True, False, id="retuned"),
    ],
)
def test_two_transmitters_are_told_from_a_drift(ppm, retuned, two, tmp_path):
    station = {"role": "receive", "frames": 160, "detectors": "zf", "record": tmp_path / "take"}
    live = run_link(device=Crystal(ppm, retuned), **LINK, **station)
    assert (
        has(live.findings, "two-transmitters") == two and replay(tmp_path / "take").findings == live.findings
    )


def least_squares(y, x, n0):
    return (np.linalg.pinv(x) @ y).mT


@pytest.mark.parametrize(
    ("change", "mistake"),
    [
        (lambda h: h.mT, "H transposed"),
        (lambda h: h.conj(), "the complex conjugate of H"),
        (lambda h: h.conj().mT, "the conjugate transpose of H"),
        (lambda h: h[..., ::-1], "H with its transmitters in reverse order"),
        (lambda h: 4 * h, "H times 4"),
        (lambda h: h, None),
        (lambda h: 0.3 * h, None),
        (lambda h: h + np.abs(h).mean() * gaussian(np.random.default_rng(0), *h.shape), None),
        (lambda h: np.ones_like(h), None),
    ],
)
def test_an_estimator_in_another_convention_is_named_and_a_poor_one_is_not(change, mistake):
    own = {"estimator": lambda y, x, n0: change(least_squares(y, x, n0)), "ebn0": 15, "detectors": "zf"}
    for result in (
        run_link(**own, frames=16, scale="noise"),
        run_link(**own, frames=8, scale="noise", waveform="ofdm", fading="rayleigh"),
        run_sweep(**own, pilots=4, vectors=2000),
    ):
        named = [finding["mistake"] for finding in result.findings if finding.code == "estimator-convention"]
        assert named == ([mistake] if mistake else [])


@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda h: h[:, ::-1], "reverse order"), (lambda h: np.fft.fftshift(h, axes=1), "halves")],
)
def test_an_estimator_whose_subcarriers_are_in_another_order_is_named(change, words):
    link = {"waveform": "ofdm", "channel": "multipath", "ebn0": 20, "frames": 8, "scale": "noise"}
    result = run_link(**link, detectors="zf", estimator=lambda y, x, n0: change(least_squares(y, x, n0)))
    (mistake,) = (finding["mistake"] for finding in result.findings if finding.code == "estimator-convention")
    assert "subcarriers" in mistake and words in mistake


@pytest.mark.parametrize("value", [np.nan, np.inf, 3e38])
@pytest.mark.parametrize("role", ["receive", "both"])
def test_a_bad_sample_from_a_radio_is_treated_as_in_a_file(value, role, tmp_path):
    class Glitch(Air):
        def capture(self, n):
            (samples,) = super().capture(n)
            samples[0, 5000] = value
            return (samples,)

        def transmit(self, samples):
            self._loop = samples

    live = run_link(device=Glitch(LINK, h=np.eye(2)), **LINK, role=role, frames=16, record=tmp_path / "take")
    assert (live.frames_detected, live.findings[0].code, live.findings[0]["samples"]) == (
        16,
        "bad-samples",
        2,
    )
    assert replay(tmp_path / "take").findings == live.findings
