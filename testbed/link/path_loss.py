"""A link's path loss, from its estimated channel and the gains of its radio."""

import numpy as np

from drivers.models.channels import path_power
from drivers.radio import Origin
from testbed.bench.gains import implied_loss_db, weak_path
from testbed.link.sources.source import Source
from testbed.scoring.findings import Finding
from testbed.scoring.quality import bench_powers, dead_antennas
from testbed.scoring.record import Record


def path_gains(source: Source, record: Record) -> np.ndarray | None:
    """Each path's power gain between the converters, (n_rx, 2). None if the gains have no known scale."""
    channel = record.sums["channel"]
    if source.experiment.role != "both" or source.origin in (Origin.DEVICE, Origin.CAPTURE):
        return None
    if not channel["frames"]:
        return None
    calibration, precoded = source.corrections.calibration, source.corrections.precoder is not None
    gain_db = source.settings.rx_gain_db + (calibration.precoder_loss_db() if calibration and precoded else 0)
    return bench_powers(channel, source.modem.frame) / source.modem.symbol_energy * 10 ** (gain_db / 10)


def path_loss_db(source: Source, record: Record) -> float | None:
    """The mean loss of the paths that Eb/N0 counts."""
    if (gains := path_gains(source, record)) is None:
        return None
    return implied_loss_db(path_power(gains[_live_receivers(record)]), source.settings)


def leakage_findings(source: Source, record: Record) -> list[Finding]:
    """`weak-path`, where the board that transmits also receives. The simulated radio has no leakage."""
    if source.origin is not Origin.BOARD or (gains := path_gains(source, record)) is None:
        return []
    if len(source.boards) != len(source.antennas):  # a part of a recording does not say which board it is
        return []
    own = np.repeat([board == source.sender for board in source.boards], source.antennas)
    return weak_path(source.sender, gains[own & _live_receivers(record)], source.settings)


def _live_receivers(record: Record) -> np.ndarray:
    _, dead = dead_antennas(record.sums["channel"], record.layout.frame)
    return ~np.isin(np.arange(sum(record.layout.antennas)) + 1, dead)
