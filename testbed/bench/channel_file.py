"""The channel file or array that an experiment names, and the report and findings about it."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.files import arrays
from drivers.files.channels.levels import Levels
from drivers.files.channels.reading import ChannelFile, Measured, read_channels
from drivers.files.channels.stored import ChannelArray
from drivers.models.air import MAX_DELAY_SAMPLES
from drivers.models.channels import Echoes, Responses
from testbed.modem.ofdm import OCCUPIED
from testbed.scoring.findings import Finding, FindingCode
from testbed.settings.experiment import Experiment

log = logging.getLogger(__name__)


def names_a_file(channel: str | None) -> bool:
    """Whether `channel` is a file, or the label of an array that was given in Python."""
    return bool(channel and (channel.lower().endswith(arrays.SUFFIXES) or ChannelArray.is_label(channel)))


def measured_channel(experiment: Experiment, n_rx: int, n_tx: int, flat: bool = False) -> Measured:
    """With `flat`, each subcarrier is a matrix of its own even if the experiment names their frequencies."""
    if experiment.channel_array is None and ChannelArray.is_label(str(experiment.channel)):
        raise InputError(
            f"{experiment.channel} stands for an array that was given in Python, and saved settings do not "
            "include its values. Pass the array as `channel` again, or a file that holds it."
        )
    file = ChannelFile(
        source=experiment.channel_array or Path(str(experiment.channel)),
        n_rx=n_rx,
        n_tx=n_tx,
        axes=experiment.channel_axes,
        variable=experiment.variable,
        keep_all=experiment.keep_all,
        subcarriers=Path(experiment.subcarriers) if experiment.subcarriers and not flat else None,
        normalise=experiment.normalise,
    )
    stats = [
        path.stat() for path in (file.source, file.subcarriers) if isinstance(path, Path) and path.is_file()
    ]
    return _read(file, tuple((stat.st_ino, stat.st_mtime_ns, stat.st_size) for stat in stats))


@lru_cache(maxsize=1)
def _read(file: ChannelFile, versions: object) -> Measured:
    return read_channels(file)


def wideband_channel(experiment: Experiment, found: Measured) -> Responses | Echoes | None:
    """The frequency-selective channel for a link, or None if the file has no subcarriers or delays."""
    bandwidth_hz = OCCUPIED * experiment.sample_rate
    if found.frequencies_hz is not None:
        return Responses(found.h, found.frequencies_hz, bandwidth_hz)
    if found.paths is None:
        return None
    power, longest_s = np.abs(found.paths.gains) ** 2, MAX_DELAY_SAMPLES / experiment.sample_rate
    # A negligible share of the power may lie beyond the longest delay.
    if power[found.paths.delays_s > longest_s].sum() > 1e-4 * power.sum():
        raise InputError(
            f"The echoes in {experiment.channel} last up to {found.paths.delays_s.max():.3g} s, and at this "
            f"sample rate at most {longest_s:.3g} s can be simulated. Check that the delays are in seconds, "
            "or lower `sample_rate`."
        )
    return Echoes(found.paths.gains, found.paths.delays_s, bandwidth_hz)


@dataclass(frozen=True)
class FileReport:
    """The report on a channel file. `account` is a result's `channel_file`, and is None without a file.

    `beyond_content` goes into a sweep's fingerprint. It describes how the file was interpreted, which affects
    the counts but follows from neither the settings nor the file's bytes.
    """

    account: dict[str, Any] | None = None
    findings: tuple[Finding, ...] = ()
    beyond_content: str = ""

    def tell(self) -> None:
        if self.account:  # a warning, because Python hides lower levels unless logging is configured
            log.warning("%s", self.account["message"])


def file_report(experiment: Experiment, n_rx: int, n_tx: int, *, flat: bool = False) -> FileReport:
    """The report on the experiment's channel file. `flat` is for a symbol-level sweep."""
    if not names_a_file(experiment.channel):
        return FileReport()
    found = measured_channel(experiment, n_rx, n_tx, flat)
    wideband = None if flat else wideband_channel(experiment, found)
    scale_db = found.scale_db + (wideband.scale_db if wideband else 0)
    message = found.reading
    if isinstance(wideband, Echoes):
        message += " The paths are simulated as echoes."
    elif "path" in found.axes:
        message += (
            " The paths are summed."
            if flat
            else " The paths are summed, because the file has no matching delays."
        )
    if found.normalising:
        message += f" {found.normalising}"
    message += (
        f" The values are scaled by {round(scale_db, 1) + 0:+.1f} dB to a mean |h|^2 of 1, so Eb/N0 is at "
        "the receiver."
    )
    account = {
        "message": message,
        "axes": found.axes,
        "matrices": found.total,
        "left_out": sum(found.left_out.values()),
        "scale_db": scale_db,
    }
    return FileReport(account, tuple(_findings(experiment, found)), _beyond_content(found))


def sweep_file_report(experiment: Experiment) -> FileReport:
    """The same for a sweep, before any radio is open. Boards do not use a channel file."""
    if not experiment.simulated:
        return FileReport()
    n_rx = experiment.n_rx or max(experiment.n_tx, 2 * len(experiment.uris))
    return file_report(experiment, n_rx, experiment.n_tx, flat=not experiment.radio)


def _beyond_content(found: Measured) -> str:
    """Each part is empty where earlier releases read the file the same way, so that their sweeps resume."""
    text = ""
    if found.left_out or not found.axes.endswith("rx,tx"):  # release 1.0 took every matrix as it was saved
        text += repr((found.h.shape, found.left_out))
    if "path" in found.axes or not found.by_shape:  # release 1.1 went by the shape alone
        text += found.axes
    if found.normalising:  # release 1.2 ignored `normalise` for a channel file
        text += "normalised"
    return text


def _findings(experiment: Experiment, found: Measured) -> Iterator[Finding]:
    name = "the array" if experiment.channel_array else str(experiment.channel)
    if found.real:
        message = (
            f"The matrices in {name} are real-valued, which gives a higher BER than a radio's "
            "channel. If the file holds imaginary parts, name them in `channel_axes` (iq) or `variable`."
        )
        yield Finding(FindingCode.LAYOUT, message)
    if left_out := sum(found.left_out.values()):
        reasons = ", and ".join(f"{count:,} {reason}" for reason, count in found.left_out.items())
        message = f"{left_out:,} of the {found.total:,} matrices in {name} are left out: {reasons}."
        advice = "" if experiment.keep_all else " `keep_all=True` keeps every finite matrix."
        yield Finding(
            FindingCode.LEFT_OUT, message + advice, {"matrices": left_out, "share": left_out / found.total}
        )
    if not experiment.keep_all:
        yield from _unequal_powers(name, found.levels, found.h[..., 0, 0].size, experiment.normalise)
    if experiment.normalise == "recording" and _hardly_fades(found.h):
        message = (
            f"After `normalise='recording'`, the power of the matrices in {name} varies far less than in "
            "Rayleigh fading. Each user has too few independent channels to tell fading from path loss, so "
            "both are removed, as by power control, and the BER can be too low. If neighbours in the file "
            "are neighbours in space, use `normalise='local'`."
        )
        yield Finding(FindingCode.POWER_CONTROL, message)


def _hardly_fades(h: np.ndarray) -> bool:
    """Whether the matrices' power has under half of the variance 1 / (n_rx n_tx) of Rayleigh fading."""
    power = np.mean(np.abs(h) ** 2, axis=(-2, -1))
    return power.size > 1 and bool(np.var(power / power.mean()) < 0.5 / h.shape[-2] / h.shape[-1])


def _unequal_powers(name: str, levels: Levels, count: int, normalise: str | None) -> Iterator[Finding]:
    """`path-loss` for a spread of over 20 dB, a mean 6 dB above the median, or too many weak matrices."""
    figures: dict[str, Any] = {"spread_db": levels.spread_db}
    # Rayleigh fading spreads the power of a 2x2 matrix over 6 dB, and that of a single path over 13. It puts
    # the mean power 1.6 dB above the median at most.
    if levels.spread_db > 20:
        seen = f"The matrices in {name} differ in power by {levels.spread_db:.0f} dB."
    elif levels.mean_db > 6:
        seen = (
            f"A few strong matrices in {name} raise the mean power {levels.mean_db:.0f} dB above the median."
        )
    elif levels.weak:
        seen = (
            f"{levels.weak:,} of the {count:,} matrices in {name} are weak, as a whole or in one stream: "
            f"about {levels.weak_db:.0f} dB below the median, which Rayleigh fading does not explain."
        )
        figures |= {"matrices": levels.weak, "share": levels.weak / count, "weak_db": levels.weak_db}
    else:
        return
    remedy = {
        "recording": "check that `channel_axes` has the users as its outermost n",
        "local": "it changes too quickly for `normalise='local'`, so use `normalise='recording'`",
    }.get(
        str(normalise),
        "remove it with `normalise='recording'` for separate users, or `normalise='local'` along a track",
    )
    message = (
        f"{seen} Eb/N0 refers to the mean power, so the weak matrices dominate the BER. If the cause is path "
        f"loss, {remedy}. If the weak matrices are faulty measurements, remove them."
    )
    yield Finding(FindingCode.PATH_LOSS, message, figures)
