"""The channel file that an experiment names, and what the user should know of it."""

import logging
from functools import lru_cache
from pathlib import Path

from drivers import arrays
from drivers.channel_files.reading import ChannelFile, Measured, read_channels
from testbed.findings import Code, Finding
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)
#: Rayleigh fading spreads the power of a 2x2 matrix over 6 dB, and that of a single path over 13.
_WIDE_SPREAD_DB = 20


def names_a_file(channel: str | None) -> bool:
    return bool(channel and channel.lower().endswith(arrays.SUFFIXES))


def measured_channel(experiment: Experiment, n_rx: int, n_tx: int, flat: bool = False) -> Measured:
    """With `flat`, each subcarrier is a matrix of its own even if the experiment names their frequencies."""
    file = ChannelFile(
        path=Path(str(experiment.channel)),
        n_rx=n_rx,
        n_tx=n_tx,
        axes=experiment.channel_axes,
        variable=experiment.variable,
        keep_all=experiment.keep_all,
        subcarriers=Path(experiment.subcarriers) if experiment.subcarriers and not flat else None,
    )
    stats = [path.stat() for path in (file.path, file.subcarriers) if path and path.is_file()]
    return _read(file, tuple((stat.st_ino, stat.st_mtime_ns, stat.st_size) for stat in stats))


@lru_cache(maxsize=1)
def _read(file: ChannelFile, versions: object) -> Measured:
    return read_channels(file)


def file_findings(
    experiment: Experiment, n_rx: int, n_tx: int, *, flat: bool = False, tell: bool = True
) -> list[Finding]:
    """What was left out of the channel file, if there is one. With `tell`, how it was read is logged."""
    if not names_a_file(experiment.channel):
        return []
    found, findings = measured_channel(experiment, n_rx, n_tx, flat), []
    if tell:  # as a warning, for Python shows nothing less unless logging is set up
        log.warning("%s", found.reading)
    if found.real:
        message = (
            f"The matrices in {experiment.channel} are real-valued, which gives a higher BER than a radio's "
            "channel. If the file holds imaginary parts, name them in `channel_axes` (iq) or `variable`."
        )
        findings.append(Finding(Code.LAYOUT, message))
    if left_out := sum(found.left_out.values()):
        reasons = ", and ".join(f"{count:,} {reason}" for reason, count in found.left_out.items())
        message = (
            f"{left_out:,} of the {found.total:,} matrices in {experiment.channel} are left out: {reasons}."
        )
        advice = "" if experiment.keep_all else " `keep_all=True` keeps all that are numbers."
        findings.append(
            Finding(Code.LEFT_OUT, message + advice, {"matrices": left_out, "share": left_out / found.total})
        )
    if found.spread_db > _WIDE_SPREAD_DB and not experiment.keep_all:
        message = (
            f"The matrices in {experiment.channel} differ in power by {found.spread_db:.0f} dB. Eb/N0 is "
            f"their mean, so the weak ones decide the BER. If that is path loss, normalise each user or link "
            f"first."
        )
        findings.append(Finding(Code.PATH_LOSS, message, {"spread_db": found.spread_db}))
    return findings
