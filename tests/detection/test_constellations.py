import numpy as np
import pytest

from drivers import InputError
from testbed.detection.constellations import MODULATIONS, make_constellation


@pytest.mark.parametrize("name", MODULATIONS)
def test_unit_energy_and_gray_neighbours(name):
    constellation = make_constellation(name)
    points = constellation.points
    assert len(points) == 2**constellation.bits_per_symbol
    assert np.mean(abs(points) ** 2) == pytest.approx(1)
    distance = abs(points[:, None] - points) + 9 * np.eye(len(points))
    a, b = np.nonzero(distance < 1.05 * distance.min(axis=1, keepdims=True))
    assert (np.bitwise_count(a ^ b) == 1).all()
    assert (constellation.nearest(points) == np.arange(len(points))).all()


def test_rings():
    radii, shares = make_constellation("16apsk").rings
    assert radii == pytest.approx([0.4**0.5, 2 * 0.4**0.5])
    assert list(shares) == [0.5, 0.5]
    assert list(make_constellation("16qam").rings[1]) == [0.25, 0.5, 0.25]


def test_spellings():
    assert make_constellation("8-PSK").name == "8psk"
    assert make_constellation("QAM 16").name == "16qam"
    with pytest.raises(InputError, match="Did you mean '64qam'"):
        make_constellation("64qan")
