"""The settings of the frames and of the receiver."""

from typing import Annotated

from testbed.settings.declarations import setting
from testbed.settings.declarations.setting import NEEDS_FORMAT, Reader, Route, Setting, choice, count

FADINGS = ("none", "rayleigh")
RECEIVERS = ("robust", "plain")
SCHEMES = ("multiplexing", "alamouti", "single")
WAVEFORMS = ("single-carrier", "ofdm")


class LinkSettings:
    modulation: Annotated[
        str,
        Setting(
            "NAME",
            "bpsk, qpsk, 8psk (default), 16psk, 16apsk, 32apsk, 16qam or 64qam, or a .npy, .csv or .txt "
            "file with your own constellation points.",
            Reader("modulation"),
            on=NEEDS_FORMAT,
            shared=True,
            caption="Modulation",
        ),
    ] = "8psk"
    detectors: Annotated[
        tuple[str, ...],
        Setting(
            "A,B,C",
            "Detectors to compare, or module:name for your own. Default: mmse,type2,type1,mld.",
            Reader("detectors"),
            needs=[setting.RECEIVER],
        ),
    ] = ("mmse", "type2", "type1", "mld")
    baseline: Annotated[
        str | None,
        Setting(
            "NAME",
            "The detector that the others are compared with. Default: the first. In a sweep, KEY=VALUE "
            "compares the curves of a varied setting, as in estimator=ls.",
            Reader("text"),
            decides_counts=False,
            needs=[setting.RECEIVER, setting.CURVES],
        ),
    ] = None
    scale: Annotated[
        str | None,
        Setting(
            "NAME",
            "How y and H are normalised for your own detector and in saved frames: noise gives N0 = 1, and "
            "channel gives a mean |h|^2 of 1. Default: noise on a link or a recording, and channel at "
            "symbol level.",
            choice("scale", ("noise", "channel")),
            caption="Scale",
            needs=[setting.RECEIVER, setting.OWN_CODE],
        ),
    ] = None
    scheme: Annotated[
        str,
        Setting(
            "NAME",
            "multiplexing (default) sends two streams, alamouti sends one stream from both transmitters, "
            "and single sends one stream from TX1.",
            choice("scheme", SCHEMES),
            on=NEEDS_FORMAT,
            shared=True,
            caption="Scheme",
        ),
    ] = "multiplexing"
    estimator: Annotated[
        str,
        Setting(
            "NAME",
            "The channel estimator: default, ls for plain least squares, data-aided for a bound that uses "
            "the known payload, or module:name for your own.",
            Reader("estimator"),
            caption="Estimator",
            needs=[setting.RECEIVER],
        ),
    ] = "default"
    pilots: Annotated[
        int | None,
        Setting(
            "N",
            "Estimate H from only this many pilot vectors. Default: all pilots of a frame. At symbol level, "
            "H is known by default.",
            count(1, 4096),
            caption="Pilots",
            needs=[setting.RECEIVER, setting.PILOT_ESTIMATE],
        ),
    ] = None
    waveform: Annotated[
        str,
        Setting(
            "NAME",
            "single-carrier (default), ofdm for multipath channels, or auto to choose by measuring the "
            "channel.",
            choice("waveform", (*WAVEFORMS, "auto")),
            on=NEEDS_FORMAT & ~Route.SYMBOLS,
            shared=True,
            caption="Waveform",
        ),
    ] = "single-carrier"
    receiver: Annotated[
        str,
        Setting(
            "NAME",
            "robust (default) handles interference, spurs, a time-varying channel and sample drops. plain "
            "is the textbook receiver, which assumes stationary white noise and a constant H within a frame.",
            choice("receiver", RECEIVERS),
            on=~Route.SYMBOLS,
            caption="Receiver",
            needs=[setting.RECEIVER],
        ),
    ] = "robust"
    fft_size: Annotated[
        int,
        Setting(
            "N",
            "OFDM subcarriers, a power of two from 64 (default) to 2048.",
            count(64, 2048),
            on=NEEDS_FORMAT & ~Route.SYMBOLS,
            shared=True,
            caption="FFT size",
            needs=[setting.OFDM],
        ),
    ] = 64
    cyclic_prefix: Annotated[
        int | None,
        Setting(
            "N",
            "Length of the OFDM cyclic prefix in samples. Default: a quarter of the FFT size.",
            count(4, 1024),
            on=NEEDS_FORMAT & ~Route.SYMBOLS,
            shared=True,
            caption="Cyclic prefix (samples)",
            needs=[setting.OFDM],
        ),
    ] = None
    fading: Annotated[
        str,
        Setting(
            "NAME",
            "Injected fading: none (default), or rayleigh to multiply each frame by a new random matrix "
            "before transmission, so that cables act as a fading channel.",
            choice("fading", FADINGS),
            on=NEEDS_FORMAT,
            shared=True,
            caption="Injected fading",
        ),
    ] = "none"
    virtual_rx: Annotated[
        int | None,
        Setting(
            "N",
            "Number of virtual receive antennas, up to 8. Each has its own injected fading, and they share "
            "the one or two real paths in time slots. Default: 2 on a board with one channel.",
            count(1, 8),
            on=NEEDS_FORMAT,
            shared=True,
            caption="Virtual receivers",
        ),
    ] = None
    sampling: Annotated[
        str,
        Setting(
            "NAME",
            "plain (default), or importance to measure a low BER faster: channels that cause errors are "
            "drawn more often, and the counts are weighted to compensate.",
            choice("sampling", ("plain", "importance")),
            on=NEEDS_FORMAT,
            shared=True,
            caption="Sampling",
            needs=[setting.INJECTED_FADING],
        ),
    ] = "plain"
    code: Annotated[
        str | None,
        Setting(
            "NAME",
            "An LDPC code of 802.11n: ldpc-648, -1296 or -1944, at rate 1/2, 2/3, 3/4 or 5/6, as in "
            "ldpc-1944-1/2. Eb/N0 then counts information bits. Default: none.",
            Reader("code"),
            on=NEEDS_FORMAT,
            shared=True,
            caption="Code",
        ),
    ] = None
    iterations: Annotated[
        int,
        Setting(
            "N",
            "Passes through the detector and the decoder, which give each other priors. Default: 1.",
            count(1, 64),
            caption="Iterations",
            needs=[setting.RECEIVER, setting.given("code"), setting.PRIORS],
        ),
    ] = 1
    llr_rate: Annotated[
        bool,
        Setting("", "Also report the code rate that each detector's LLRs support.", needs=[setting.RECEIVER]),
    ] = False
    payload: Annotated[
        int,
        Setting(
            "N",
            "Symbol vectors in a frame. Default: 1024.",
            count(64, 65536),
            on=NEEDS_FORMAT & ~Route.SYMBOLS,
            shared=True,
            caption="Payload (vectors)",
        ),
    ] = 1024
    snapshot_frames: Annotated[
        int | None,
        Setting(
            "N",
            "Frames in the TX loop and in each snapshot (a contiguous block of received samples). Default: "
            "64, or 4 in simulated fading.",
            count(1, 1024),
            on=NEEDS_FORMAT & ~Route.SYMBOLS,
            shared=True,
            caption="Frames in a snapshot",
        ),
    ] = None
    seed: Annotated[
        int,
        Setting(
            "N",
            "Random seed for the payload, the fading and the simulated noise. Default: 0.",
            count(0, 2**63 - 1),
            on=~Route.RECORDING,
            shared=True,
            caption="Seed",
        ),
    ] = 0
