"""The settings for the duration of a run, for sweeps, and for output."""

from typing import Annotated, Any

from testbed.settings.declarations import setting
from testbed.settings.declarations.radio import HIGHEST_EBN0_DB, LOWEST_EBN0_DB
from testbed.settings.declarations.setting import (
    GENERATED,
    LINKS,
    Reader,
    Route,
    Setting,
    choice,
    count,
    number,
)


class DurationSettings:
    frames: Annotated[
        int | None,
        Setting(
            "N",
            "Stop after this many frames, detected or missed. Default: 10000.",
            count(1, 4 * 10**9),
            on=~Route.SYMBOLS,
            needs=[setting.RECEIVER],
        ),
    ] = None
    seconds: Annotated[
        float | None,
        Setting("S", "Stop after this many seconds. 'inf' runs until Ctrl-C.", Reader("seconds"), on=LINKS),
    ] = None


class SweepSettings:
    vary: Annotated[
        dict[str, tuple[Any, ...]] | None,
        Setting(
            "KEY=VALUES",
            "A setting to sweep and its values, such as doppler=0:200:50 or modulation=qpsk,16qam. Repeat "
            "the option for a grid.",
            in_sweeps=True,
        ),
    ] = None
    n_tx: Annotated[
        int,
        Setting(
            "N",
            "Transmit antennas of a symbol-level sweep, 1 to 4. Default: 2.",
            count(1, 4),
            on=Route.SYMBOLS,
            caption="Transmitters",
        ),
    ] = 2
    coherence: Annotated[
        str,
        Setting(
            "NAME",
            "In a coded symbol-level sweep, draw a new H for each vector (default) or for each codeword.",
            choice("coherence", ("vector", "codeword")),
            on=Route.SYMBOLS,
            caption="Coherence",
            needs=[setting.given("code"), setting.CHANGING_ESTIMATE],
        ),
    ] = "vector"
    vectors: Annotated[
        int | None,
        Setting(
            "N",
            "Count exactly this many symbol vectors at every point.",
            count(1, 10**12),
            on=GENERATED,
            in_sweeps=True,
            needs=[setting.left_out("frames", LINKS)],
        ),
    ] = None
    precision: Annotated[
        float,
        Setting(
            "SHARE",
            "Unless `vectors` is given, end a point when each 95% interval is within this fraction of its "
            "BER. Default: 0.1.",
            number("share", 0.001, 1),
            on=GENERATED,
            in_sweeps=True,
            needs=[
                setting.left_out("vectors"),
                setting.left_out("frames", LINKS),
                setting.left_out("seconds", LINKS),
            ],
        ),
    ] = 0.1
    max_vectors: Annotated[
        int,
        Setting(
            "N",
            "End a point after this many vectors, even if it has not reached `precision`. Default: 20M.",
            count(1, 10**12),
            on=GENERATED,
            in_sweeps=True,
            needs=[setting.left_out("vectors"), setting.left_out("frames", LINKS)],
        ),
    ] = 20_000_000
    target_ber: Annotated[
        float,
        Setting(
            "BER",
            "The BER at which detectors are compared. Default: 1e-3.",
            number("share", 1e-12, 0.4),
            decides_counts=False,
            in_sweeps=True,
        ),
    ] = 1e-3
    target_bler: Annotated[
        float | None,
        Setting(
            "BLER",
            "With a `code`, also compare detectors at this error rate of codewords.",
            number("share", 1e-12, 0.9),
            in_sweeps=True,
            decides_counts=False,
            needs=[setting.given("code")],
        ),
    ] = None
    workers: Annotated[
        int | None,
        Setting(
            "N",
            "Number of local cores to use. Default: all, but at most two for a replay.",
            count(1, 1024),
            decides_counts=False,
            needs=[setting.PARALLEL_WORK],
        ),
    ] = None
    scheduler: Annotated[
        str | None,
        Setting(
            "URL",
            "Run on the Dask cluster at tcp://HOST:PORT.",
            on=~Route.BOARD,
            decides_counts=False,
            in_sweeps=True,
        ),
    ] = None
    recording: Annotated[
        tuple[str, ...] | None,
        Setting(
            "NAME",
            "Measure the curve by adding noise to this recording or capture. Repeat the option to combine "
            "several locations. Join the files of one capture with +, as in rx1.cf32+rx2.cf32.",
            Reader("recordings"),
            on=Route.ADDED_NOISE,
        ),
    ] = None
    datatype: Annotated[
        str | None,
        Setting("TYPE", "The sample format of raw captures, such as cf32 or ci16.", on=Route.CAPTURE),
    ] = None
    export_ebn0: Annotated[
        float | None,
        Setting(
            "DB",
            "For captures with importance sampling: the Eb/N0 in dB with which the waveform was exported.",
            number("db", LOWEST_EBN0_DB, HIGHEST_EBN0_DB),
            on=Route.ADDED_NOISE,
            needs=[setting.IMPORTANCE],
        ),
    ] = None


class OutputSettings:
    record: Annotated[
        str | None,
        Setting(
            "PATH",
            "Record the samples as SigMF, in PATH.sigmf-meta and PATH.sigmf-data.",
            Reader("path"),
            on=LINKS,
            in_sweeps=False,
            decides_counts=False,
        ),
    ] = None
    history: Annotated[
        str | None,
        Setting(
            "FILE.csv",
            "Write a row for each frame to this file, and draw the run beside it as PNG and PDF.",
            Reader("path"),
            on=LINKS | Route.RECORDING | Route.CAPTURE,
            in_sweeps=False,
            decides_counts=False,
        ),
    ] = None
    out: Annotated[
        str | None,
        Setting(
            "PATH",
            "Where to write the results.",
            Reader("path"),
            decides_counts=False,
            needs=[setting.RESULT_FILE],
        ),
    ] = None
    overwrite: Annotated[bool, Setting("", "Replace existing output.", decides_counts=False)] = False
