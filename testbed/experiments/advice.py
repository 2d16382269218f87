"""Turns what the receiver saw into what the user should check."""

from collections.abc import Sequence

from testbed.experiments.quality import Quality
from testbed.experiments.results import CLIPPING_LIMIT
from testbed.experiments.settings import Experiment
from testbed.experiments.source import Source
from testbed.modem.modem import Search

_MISSED_LIMIT = 0.01


def link_warnings(experiment: Experiment, quality: Quality, detected: int, missed: int) -> tuple[str, ...]:
    dead_tx, dead_rx = quality.dead()
    notes = [f"TX{n} is dead: no receiver hears it. Check its cable or antenna." for n in dead_tx]
    notes += [f"RX{n} is dead: it hears no transmitter. Check its cable or antenna." for n in dead_rx]
    if quality.clipping > CLIPPING_LIMIT:
        notes.append(f"{quality.clipping:.2%} of the samples clip. Lower the RX or TX gain.")
    if detected and missed > _MISSED_LIMIT * (detected + missed):
        notes.append(
            f"{missed / (detected + missed):.1%} of the frames were missed. The BER leaves them out and may "
            "flatter the link, so report them with it."
        )
    if experiment.waveform != "ofdm" and quality.limited_by_echoes:
        notes.append(
            "Delay spread limits this link, not noise, so more power will not help. Use --waveform ofdm, or "
            "a lower sample rate."
        )
    return tuple(notes)


def why_no_frames(source: Source, searches: Sequence[Search], clipping: float) -> str:
    """The likeliest cause, from the latest snapshot."""
    if not searches:
        return f"No frame found: {source.recording or 'the run'} ended before its first snapshot."
    deaf = [str(board + 1) for board, search in enumerate(searches) if not search.decoded]
    where = f" on board {' and '.join(deaf)}" if 0 < len(deaf) < len(searches) else ""
    if clipping > 100 * CLIPPING_LIMIT:
        advice = f"{clipping:.0%} of the samples clip. Lower the RX gain."
    elif any(search.preambles > 1 and not search.decoded for search in searches):
        advice = (
            "Preambles are there, but no header matches. Check that modulation, waveform, payload, fading "
            "and seed are the transmitter's, and that the signal is strong enough."
        )
    elif source.recording:
        advice = (
            f"{source.recording} holds none of this testbed's frames. Capture the waveform that 'export' "
            "writes, at its sample rate. For a raw file, check --datatype and --n-rx."
        )
    elif source.experiment.simulated:
        advice = "The signal is too weak. Raise --ebn0 or the gains."
    else:
        advice = (
            "Check cables, attenuators and antennas, then raise the gains. 'mimo-testbed doctor --radio URI' "
            "tests each path."
        )
    return f"No frame found{where}. {advice}"
