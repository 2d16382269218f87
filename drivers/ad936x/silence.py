"""Making sure that a transmitter is silent."""

import errno
import time
from collections.abc import Callable
from functools import partial

from drivers.ad936x.chip import Chip, tone_generators, zero_tone
from drivers.ad936x.connection import TIMEOUT_S, Connection, Refused, translated
from drivers.radio import MUTED_DB


def silence(connection: Connection) -> None:
    """Attenuate fully, zero the tone generators, stop the buffer, and power the TX LO down.

    The generators take over when a buffer closes, so they are zeroed first. A step that fails or is
    interrupted does not keep the others from running; its error is raised at the end.
    """
    chips = [Chip(connection, name) for name in connection.chips]
    tones = tone_generators(connection.context)
    steps: list[Callable[[], object]] = [
        partial(_attenuate, chip, chain) for chip in chips for chain in chip.chains
    ]
    steps += [partial(zero_tone, connection, tone, "scale") for tone in tones]
    steps += [lambda: connection.sdr and connection.sdr.tx_destroy_buffer()]
    one_tone_per_core = dict(tones).items()
    steps += [partial(zero_tone, connection, tone, "raw") for tone in one_tone_per_core]
    steps += [partial(chip.power_tx_lo, False) for chip in chips]
    failure: BaseException | None = None
    while steps:
        began = time.monotonic()
        try:
            with translated(connection.uri, "muting the transmitter"):
                steps[0]()
        except (KeyboardInterrupt, SystemExit) as interruption:
            failure = interruption
            continue
        except Exception as error:
            if time.monotonic() > began + TIMEOUT_S / 2:  # a timeout, which every further step would repeat
                raise
            failure = failure or error
        del steps[0]
    if failure:
        raise failure


def _attenuate(chip: Chip, chain: str) -> None:
    try:
        gain_db = chip.set_tx_gain(chain, MUTED_DB)
    except OSError as error:
        if error.errno != errno.EINVAL or chip.mode() != "sleep":
            raise
        chip.set_mode("alert")  # "sleep" refuses gains; "alert" accepts them, and does not transmit
        gain_db = chip.set_tx_gain(chain, MUTED_DB)
    if gain_db > MUTED_DB + 1:
        raise Refused(f"The TX gain stays at {gain_db:g} dB when it is muted. Power the board off.")
