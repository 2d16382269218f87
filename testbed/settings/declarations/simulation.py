"""The settings of the simulated radio: its channel, its noise and its impairments."""

from typing import Annotated

from testbed.settings.declarations import setting
from testbed.settings.declarations.radio import HIGHEST_EBN0_DB, LOWEST_EBN0_DB
from testbed.settings.declarations.setting import (
    LINKS,
    Reader,
    Route,
    Setting,
    choice,
    number,
)


class SimulatedRadioSettings:
    channel: Annotated[
        str | None,
        Setting(
            "NAME",
            "cable (noise only), splitter, rayleigh, rician, multipath, tdl-a to tdl-e of 3GPP TR 38.901, "
            "or a .npy, .npz, .mat or HDF5 file of matrices. Python also accepts an array. Default: "
            "rayleigh. With `fading` the default is "
            "cable, because the transmitted samples are already faded.",
            Reader("channel", (setting.CHANNELS,)),
            caption="Channel",
            on=LINKS | Route.SYMBOLS,
            needs=[setting.SIMULATED_CHANNEL],
        ),
    ] = None
    ebn0: Annotated[
        float | tuple[float, ...] | None,
        Setting(
            "DB",
            "Eb/N0 in dB, averaged over the fading. Default: 15 at -30 dB TX gain. On a board, the TX gain "
            "is adjusted to reach this value. A sweep accepts start:end:step, such as 0:30:3.",
            Reader("levels", (LOWEST_EBN0_DB, HIGHEST_EBN0_DB), "db"),
            on=~Route.RECORDING,
            caption="Eb/N0",
            needs=[setting.ADJUSTABLE_GAIN, setting.ADDED_NOISE],
        ),
    ] = None
    snr: Annotated[
        float | tuple[float, ...] | None,
        Setting(
            "DB",
            "SNR per symbol in dB, as an alternative to `ebn0`: the power that one antenna receives from "
            "all transmitters, over the noise power.",
            Reader("levels", (LOWEST_EBN0_DB, HIGHEST_EBN0_DB), "db"),
            on=~Route.RECORDING,
            caption="SNR",
            needs=[setting.ADJUSTABLE_GAIN, setting.ADDED_NOISE],
        ),
    ] = None
    ppm: Annotated[
        float,
        Setting(
            "PPM",
            "Offset of the TX clock from the RX clock in ppm, positive if the TX clock is faster. Default: "
            "20.",
            number("ppm", -200, 200),
            on=Route.SIMULATION,
            caption="Clock offset",
        ),
    ] = 20.0
    doppler: Annotated[
        float,
        Setting(
            "HZ",
            "Maximum Doppler shift of a fading channel, in Hz. Default: 0.",
            number("hz", 0, 1000),
            on=Route.SIMULATION,
            caption="Doppler shift",
            needs=[setting.FADING_CHANNEL],
        ),
    ] = 0.0
    k_factor: Annotated[
        float,
        Setting(
            "DB",
            "Rician K-factor in dB. Default: 6.",
            number("db", -30, 60),
            on=Route.SIMULATION | Route.SYMBOLS,
            caption="Rician K",
            needs=[setting.channel_among("rician")],
        ),
    ] = 6.0
    correlation: Annotated[
        float,
        Setting(
            "RHO",
            "Correlation of neighbouring antennas, from 0 (default) to 0.999.",
            number("share", 0, 0.999),
            on=Route.SIMULATION | Route.SYMBOLS,
            caption="Antenna correlation",
            needs=[setting.FADING_CHANNEL, setting.SEVERAL_ANTENNAS],
        ),
    ] = 0.0
    condition_number: Annotated[
        float | None,
        Setting(
            "RATIO",
            "Give every Rayleigh channel matrix a fixed power and this condition number (the ratio of the "
            "largest to the smallest singular value).",
            number("plain", 1, 1e4),
            on=Route.SIMULATION | Route.SYMBOLS,
            caption="Condition number",
        ),
    ] = None
    delay_spread: Annotated[
        float,
        Setting(
            "S",
            "The rms delay spread of a TDL profile, or the decay time of multipath. Default: '100 ns'.",
            Reader("delay", (1e-4,), "delay"),
            on=Route.SIMULATION,
            caption="Delay spread",
            needs=[setting.ECHOES],
        ),
    ] = 100e-9
    subcarriers: Annotated[
        str | None,
        Setting(
            "FILE",
            "A JSON file of subcarrier frequencies. The channel file is then applied as a frequency "
            "response.",
            Reader("path"),
            on=Route.SIMULATION,
        ),
    ] = None
    channel_axes: Annotated[
        str | None,
        Setting(
            "AXES",
            "The order of a channel file's axes, such as n,rx,tx,f or rx,tx,path,n. Default: inferred from "
            "the tool that saved the file, or from the array's shape.",
            Reader("channel_axes"),
            on=Route.SIMULATION | Route.SYMBOLS,
            needs=[setting.CHANNEL_FILE],
        ),
    ] = None
    variable: Annotated[
        str | None,
        Setting(
            "NAME",
            "The name of the array to read from a file that holds several.",
            Reader("variable"),
            on=Route.SIMULATION | Route.SYMBOLS | Route.CAPTURE,
            needs=[setting.CHANNEL_FILE],
        ),
    ] = None
    keep_all: Annotated[
        bool,
        Setting(
            "",
            "Keep the invalid entries of a channel file, such as guard tones.",
            on=Route.SIMULATION | Route.SYMBOLS,
            needs=[setting.CHANNEL_FILE],
        ),
    ] = False
    normalise: Annotated[
        str | None,
        Setting(
            "NAME",
            "What a curve from recordings scales to the Eb/N0: recording (default) takes each recording's "
            "mean power, local takes a moving mean that removes path loss and keeps fading, and all takes "
            "one mean for all recordings, as with a constant TX power. In a channel file, recording and "
            "local remove each user's path loss, and the default is all.",
            choice("normalisation", ("recording", "local", "all")),
            on=Route.ADDED_NOISE | Route.SIMULATION | Route.SYMBOLS,
            needs=[setting.CHANNEL_FILE],
        ),
    ] = None
    impairments: Annotated[
        str,
        Setting(
            "NAME",
            "The simulated RF impairments: pluto (default), none or poor.",
            choice("impairments", ("pluto", "none", "poor")),
            on=Route.SIMULATION,
            caption="Impairments",
        ),
    ] = "pluto"
    path_loss: Annotated[
        float,
        Setting(
            "DB",
            "Loss between the antennas in dB. Default: 30.",
            number("db", 0, 200),
            on=Route.SIMULATION,
            caption="Path loss",
        ),
    ] = 30.0
    walk: Annotated[
        float,
        Setting(
            "DB",
            "On simulated and virtual radios, the path loss rises by this much and falls back, again and "
            "again. The noise is constant, and `ebn0` is that of the near end. Default: 0.",
            number("db", 0, 100),
            on=Route.SIMULATION,
            caption="Walk",
        ),
    ] = 0.0
    interferer: Annotated[
        tuple[str, ...] | None,
        Setting(
            "KIND",
            "wifi, hopper, tone, carrier or a capture file, with optional parameters: 'wifi level=0 "
            "duty=20% length=0.3ms frequency=2437M'. The level is in dB relative to the signal. Repeat the "
            "option for several interferers.",
            Reader("interferers"),
            on=Route.SIMULATION,
            caption="Interferer",
        ),
    ] = None
    compression: Annotated[
        float | None,
        Setting(
            "DB",
            "Saturation level of the TX amplifier, in dB above the payload's rms level at -30 dB TX gain. "
            "Default: a linear amplifier.",
            number("db", -20, 60),
            on=Route.SIMULATION,
            caption="Amplifier headroom",
        ),
    ] = None
    lost_samples: Annotated[
        float,
        Setting(
            "SHARE",
            "The fraction of snapshots that have a sample drop. Default: 0.",
            number("share", 0, 1),
            on=Route.SIMULATION,
            caption="Fraction of snapshots with a sample drop",
        ),
    ] = 0.0
    phase_noise: Annotated[
        float,
        Setting(
            "DEGREES",
            "Phase noise that the receiver's LO adds, in degrees rms. Default: 0.",
            number("plain", 0, 45),
            on=Route.SIMULATION,
            caption="Phase noise in degrees",
        ),
    ] = 0.0
    phase_noise_width: Annotated[
        float,
        Setting(
            "HZ",
            "Corner frequency of the spectrum of `phase_noise`, in Hz. Default: 100k.",
            number("hz", 1e3, 1e8),
            on=Route.SIMULATION,
            caption="Phase noise bandwidth",
            needs=[setting.given("phase_noise")],
        ),
    ] = 100e3
    line_width: Annotated[
        float,
        Setting(
            "HZ",
            "Line width of the receiver's LO in Hz. The LO's phase follows a random walk. Default: 0.",
            number("hz", 0, 1e4),
            on=Route.SIMULATION,
            caption="Line width",
        ),
    ] = 0.0
    gain_steps: Annotated[
        float,
        Setting(
            "DB",
            "Size in dB of steps in the RX gain, which alternates between two values 800 times a second. "
            "Default: 0.",
            number("db", -20, 20),
            on=Route.SIMULATION,
            caption="Gain steps",
        ),
    ] = 0.0
    gain_steps_on: Annotated[
        str,
        Setting(
            "NAME",
            "Which receivers of each board have `gain_steps`: first (default) or all.",
            choice("receivers", ("first", "all")),
            on=Route.SIMULATION,
            caption="Receivers with gain steps",
            needs=[setting.given("gain_steps")],
        ),
    ] = "first"
    filter: Annotated[
        float | None,
        Setting(
            "HZ",
            "Bandwidth of a third-order Butterworth filter on every path, such as 2.4M. Default: no filter.",
            number("hz", 1e4, 1e9),
            on=Route.SIMULATION,
            caption="Filter bandwidth",
        ),
    ] = None
    coloured_noise: Annotated[
        float,
        Setting(
            "DB",
            "Rise of the noise density from the carrier to half the sample rate, in dB. Default: 0.",
            number("db", 0, 40),
            on=Route.SIMULATION,
            caption="Noise density rise",
        ),
    ] = 0.0
