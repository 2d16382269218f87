"""The Doppler shift, tones that drift, and the schedule of the diagnosis, in rooms modelled here."""

import numpy as np
import pytest

from testbed import run_link
from testbed.diagnosis import diagnosis
from tests.diagnosis.grid import LINKS, causes, run
from tests.diagnosis.troubles import RATE_HZ, TROUBLES, Trouble
from tests.support import gaussian

BOTH = pytest.mark.parametrize("link", [LINKS[0], LINKS[6]], ids=["single-carrier", "ofdm"])


def clarke(doppler_hz, rays=32):
    """Each path is a sum of equal rays from random angles, drawn anew for each capture."""

    def change(y, rng, radio):
        times, knots = np.arange(y.shape[1]), np.arange(0, y.shape[1] + 64, 64)
        shifts = doppler_hz / RATE_HZ * np.cos(rng.uniform(0, 2 * np.pi, (len(y), 2, rays, 1)))
        h = np.exp(2j * np.pi * (shifts * knots + rng.random(shifts.shape))).sum(axis=2) / np.sqrt(2 * rays)
        paths = np.array([[np.interp(times, knots, path) for path in row] for row in h])
        return (paths * radio.sent).sum(axis=1)

    return Trouble("moving-channel", "arrived", change)


def drifting_tone(hz_per_s, level_db=-10, offset_hz=430e3, turn_hz=60e3):
    """The frequency rises by `turn_hz` and falls back, on a clock that runs through all captures."""
    now = [0]

    def change(y, rng, radio):
        times_s, now[0] = (now[0] + np.arange(y.shape[1])) / RATE_HZ, now[0] + y.shape[1]
        frequencies_hz = offset_hz + turn_hz - np.abs(hz_per_s * times_s % (2 * turn_hz) - turn_hz)
        turns = np.cumsum(frequencies_hz) / RATE_HZ + rng.random((len(y), 1))
        return y + radio.level * 10 ** (level_db / 20) * np.exp(2j * np.pi * turns)

    return Trouble("spur", "arrived", change)


def with_code(result, code):
    return [finding for finding in result.findings if finding.code == code]
