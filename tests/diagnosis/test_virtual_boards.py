"""False and true findings through libiio. `scripts/test -k clean_boards -rP` prints the manual's count."""

from itertools import cycle, product

import pytest

from drivers.virtual.description import BOARDS, ONE_CHANNEL
from testbed import Experiment, run_link
from testbed.bench.emulation import Emulation
from tests.diagnosis.grid import causes

WAVEFORMS = ["single-carrier", "ofdm"]


def causes_on(board, seed, waveform, **troubles):
    scheme = "single" if board in ONE_CHANNEL else "multiplexing"
    with Emulation(Experiment(seed=seed, **troubles), [board], 0, (), ()) as emulation:
        result = run_link(
            radio=emulation.servers[0].uri,
            scheme=scheme,
            waveform=waveform,
            seed=seed,
            frames=32,
            snapshot_frames=8,
            detectors="zf",
        )
    assert result.frames_detected == 32
    return causes(result)


@pytest.mark.parametrize(
    "links",
    [
        pytest.param(list(zip(BOARDS, cycle([0]), cycle(WAVEFORMS))), id="each board once"),
        pytest.param(list(product(BOARDS, range(22), WAVEFORMS)), id="all", marks=pytest.mark.slow),
    ],
)
def test_clean_boards_have_a_cause_in_at_most_1_link_of_300(links):
    false_alarms = {link: found for link in links if (found := causes_on(*link))}
    print(f"{len(false_alarms)} of {len(links)}")
    assert len(false_alarms) <= len(links) // 300, false_alarms


@pytest.mark.parametrize(
    ("code", "trouble"),
    [
        ("gain-steps", {"gain_steps": 4}),
        ("phase-noise", {"phase_noise": 4}),
        ("coloured-noise", {"coloured_noise": 15}),
    ],
)
def test_a_virtual_board_shows_the_simulated_troubles(code, trouble):
    assert causes_on("pluto", 0, "ofdm", **trouble) == {code}
