"""What the budget promises, against the same seeded link without the trouble.

`python -m tests.diagnosis.promises SEED` prints the manual's figures.
"""

import sys
from dataclasses import replace
from itertools import combinations

import numpy as np

from tests.diagnosis.grid import LINKS, run
from tests.diagnosis.troubles import RATE_HZ, TROUBLES, Trouble
from tests.support import gaussian


def packets(y, rng, radio):
    on = (np.arange(y.shape[1]) + rng.integers(9000)) % 9000 < 1500
    return y + np.exp(2j * np.pi * rng.random((len(y), 1))) * gaussian(rng, y.shape[1]) * on * radio.level


def turning(y, rng, radio):
    """A channel that moves, and keeps its power."""
    directions = np.linalg.qr(gaussian(rng, len(y), len(y)))[0]
    shifts_hz = np.array([250, -200, 90, -40])[: len(y)]
    rotations = np.exp(2j * np.pi * np.outer(shifts_hz, np.arange(y.shape[1]) / RATE_HZ))
    return directions @ (rotations * (directions.conj().T @ y))


def compression(x, rng, radio):
    """At equal power, since no receiver can know what power an amplifier would have had."""
    compressed = TROUBLES["Rapp"].change(x, rng, radio)
    return compressed * np.sqrt(np.median(np.abs(x) ** 2) / np.median(np.abs(compressed) ** 2))


KINDS = TROUBLES | {
    "packets": Trouble("interference", "arrived", packets),
    "movement": Trouble("moving-channel", "arrived", turning),
    "Rapp": Trouble("distortion", "sent", compression),
}
NAMES = ["one gain, 3 dB", "phase, 100 kHz", "line width 200 Hz", "tilt", "noisy edges", "carrier, 600 kHz"]
NAMES += ["packets", "Rapp", "echoes", "movement", "image", "tone"]
PAIRS = [pair for pair in combinations(NAMES, 2) if KINDS[pair[0]].code != KINDS[pair[1]].code]
CASES = [((name,), LINKS[link]) for k, name in enumerate(NAMES) for link in (k % 4, 4 + (k + 1) % 4)]
CASES += [(pair, LINKS[3 * k % 8]) for k, pair in enumerate(PAIRS)]


def switched_off(trouble):
    """It draws the same random numbers, so that the channels and the noise stay the same."""
    return replace(trouble, change=lambda y, rng, radio: (trouble.change(y, rng, radio), y)[1])


def gains_db(names, link, seed, **settings):
    """The promised and true gain of each trouble that is, or is said to be, within 10 dB of the largest."""
    result = run([KINDS[name] for name in names], link, seed, **settings)
    shares = {part: 10 ** ((db - result.evm_db) / 10) for part, db in result.budget.items()}
    gains = {}
    for name in names:
        part = next((part for part in shares if KINDS[name].code in part.split("+")), name)
        gone = [other for other in names if other == name or KINDS[other].code in part.split("+")]
        troubles = [switched_off(KINDS[own]) if own in gone else KINDS[own] for own in names]
        true, share = result.evm_db - run(troubles, link, seed, **settings).evm_db, shares.get(part, 0)
        if max(share, 1 - 10 ** (-true / 10)) >= max(shares.values()) / 10:
            gains[part] = -10 * np.log10(1 - share), true
    return gains


if __name__ == "__main__":
    misses = []
    for k, (names, link) in enumerate(CASES):
        for part, (promised, true) in gains_db(names, link, 100 * int(sys.argv[1]) + k).items():
            misses.append(abs(promised - true))
            print(names, link[:3], part, f"{promised:.1f} dB promised, {true:.1f} dB true", flush=True)
    print({f"within {db} dB": f"{np.sum(np.array(misses) < db)} of {len(misses)}" for db in (1, 2, 3)})
