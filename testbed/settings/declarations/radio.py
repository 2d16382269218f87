"""The settings of radios and boards, and the range of the levels that they are run at."""

from typing import Annotated, Literal

from testbed.settings.declarations import setting
from testbed.settings.declarations.setting import (
    LINKS,
    NEEDS_FORMAT,
    Reader,
    Route,
    Setting,
    choice,
    count,
    number,
)

CHANNELS = setting.CHANNELS
ROLES = ("both", "transmit", "receive")
DEFAULT_EBN0_DB = 15.0
#: The accepted range of Eb/N0 and SNR.
LOWEST_EBN0_DB, HIGHEST_EBN0_DB = -30, 120


class BenchSettings:
    radio: Annotated[
        tuple[str, ...] | None,
        Setting(
            "URI",
            "sim, ip:HOST, usb:X.Y.Z, or module:name for a radio of your own. Repeat the option to receive "
            "on several boards. Default: sim, but a sweep without this option runs at symbol level.",
            Reader("radios"),
            on=LINKS,
        ),
    ] = None
    role: Annotated[
        str,
        Setting(
            "NAME",
            "both (default) transmits and receives. transmit or receive runs one end of a link between two "
            "stations.",
            choice("role", ROLES),
            on=LINKS,
        ),
    ] = "both"
    tx_radio: Annotated[
        str | None,
        Setting(
            "URI",
            "The board that transmits. Default: the first `radio`.",
            Reader("radio"),
            on=Route.BOARD,
            needs=[setting.TRANSMITTER],
        ),
    ] = None
    frequency: Annotated[
        float | Literal["auto"],
        Setting(
            "HZ",
            "Carrier frequency: 2.45e9 (default), 2.45G or '2450 MHz'. auto chooses the quietest carrier in "
            "`band`.",
            Reader("frequency", unit="hz"),
            on=NEEDS_FORMAT & ~Route.SYMBOLS,
            shared=True,
            caption="Carrier frequency",
        ),
    ] = 2.45e9
    band: Annotated[
        tuple[float, float],
        Setting(
            "LOW:HIGH",
            "The band that `run_survey` and `frequency='auto'` search. Default: 2400M:2483.5M.",
            Reader("band"),
            on=LINKS,
            needs=[setting.SEARCH],
        ),
    ] = (2400e6, 2483.5e6)
    sample_rate: Annotated[
        float,
        Setting(
            "HZ",
            "Samples per second. Default: 4M.",
            Reader("sample_rate", unit="hz"),
            on=NEEDS_FORMAT & ~Route.SYMBOLS,
            shared=True,
            caption="Sample rate",
        ),
    ] = 4e6
    tx_gain: Annotated[
        float | tuple[float, ...] | Literal["auto"] | None,
        Setting(
            "DB",
            "TX gain in dB, or auto. Default: auto on a board, and -30 in simulation. A sweep accepts "
            "start:end:step, such as -60:-30:3.",
            Reader("tx_gain", unit="db"),
            on=LINKS,
            caption="TX gain",
            needs=[setting.TRANSMITTER, setting.FREE_LEVEL],
        ),
    ] = None
    rx_gain: Annotated[
        float | Literal["auto"] | None,
        Setting(
            "DB",
            "RX gain in dB, or auto. Default: auto on a board, and 40 in simulation.",
            Reader("rx_gain", unit="db"),
            on=LINKS,
            caption="RX gain",
            needs=[setting.RECEIVER],
        ),
    ] = None
    tx_ceiling: Annotated[
        float,
        Setting(
            "DB",
            "Upper limit of the TX gain in dB. Default: -10. Fit attenuators before you raise the limit.",
            Reader("tx_ceiling", unit="db"),
            on=LINKS,
        ),
    ] = -10.0
    n_rx: Annotated[
        int | None,
        Setting(
            "N",
            "Number of receive antennas. Default: all that the boards have, or 2 in simulation. One antenna "
            "cannot separate two streams, so it needs `virtual_rx` or another `scheme`.",
            count(1, 8),
            on=NEEDS_FORMAT,
            caption="Receivers",
            needs=[setting.left_out("virtual_rx", Route.SYMBOLS)],
        ),
    ] = None
    reconnect_seconds: Annotated[
        float,
        Setting(
            "S",
            "Seconds to keep trying to reconnect to a radio that stopped answering. Default: 20.",
            number("s", 0, 3600),
            decides_counts=False,
            on=Route.BOARD,
        ),
    ] = 20.0
    calibration: Annotated[
        str | None,
        Setting("FILE", "Apply a file written by `run_calibration`.", Reader("path"), on=~Route.SYMBOLS),
    ] = None
