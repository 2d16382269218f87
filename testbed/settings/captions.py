"""Settings in words: captions that state how a result was measured, for tables, figures and recordings."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from testbed.detection.constellations import modulation_text
from testbed.settings.declarations import SETTINGS

#: For each kind of quantity, its symbols and their sizes, the largest first.
_UNITS = {
    "hz": (("MHz", 1e6), ("kHz", 1e3), ("Hz", 1.0)),
    "delay": (("\u00b5s", 1e-6), ("ns", 1e-9)),
    "db": (("dB", 1.0),),
    "ppm": (("ppm", 1.0),),
}
#: Settings whose values need no name in front, such as "qpsk".
_SELF_EXPLANATORY = ("modulation", "scheme", "waveform", "code", "channel", "interferer")


def unit_for(name: str, largest: float) -> tuple[str, float]:
    """The symbol and the size of the unit in which a setting's values up to `largest` are written."""
    units = _UNITS.get(SETTINGS[name].unit or "", (("", 1.0),))
    symbol, size = next((unit for unit in units if largest >= unit[1]), units[-1])
    if name == "sample_rate":
        symbol = symbol.replace("Hz", "S/s")
    return symbol, size


def value_text(name: str, value: Any, among: Sequence[Any] = ()) -> str:
    """One setting's value as text, such as "50 Hz" or "qpsk", which differs from that of the others `among`.

    Constellations of one size are numbered in their order there, and files of one name keep their folders.
    """
    if isinstance(value, float):
        symbol, size = unit_for(name, abs(value))
        return f"{value / size:.10g} {symbol}".strip()
    if value is None:
        return "none"
    if isinstance(value, list):
        return " and ".join(map(str, value))
    if name == "modulation":
        text = modulation_text(value)
        alike = [own for own in among if modulation_text(own) == text]
        return f"{text} {alike.index(value) + 1}" if len(alike) > 1 else text
    if name == "channel" and sum(Path(own).name == Path(value).name for own in among if own) <= 1:
        return Path(value).name
    return str(value)


def values_text(values: Mapping[str, Any], vary: Mapping[str, Sequence[Any]] | None = None) -> str:
    """Several settings as text, such as "qpsk, doppler 50 Hz". `vary` has all their values in a sweep."""
    words = []
    for name, value in values.items():
        text = value_text(name, value, (vary or {}).get(name, ()))
        if name in ("n_rx", "n_tx") and value is not None:
            words.append(f"{text} {name[-2:].upper()}")
        elif name in _SELF_EXPLANATORY and value is not None:
            words.append(text)
        else:
            words.append(f"{name.replace('_', ' ')} {text}")
    return ", ".join(words)


def is_time_multiplexed(settings: Mapping[str, Any]) -> bool:
    """Whether a link's antennas were time-multiplexed, from `Experiment.to_dict`."""
    real_paths = 1 if settings.get("n_rx") == 1 else 2
    virtual_rx: int = settings.get("virtual_rx") or 0
    return virtual_rx > real_paths


def size_text(settings: Mapping[str, Any], n_rx: int) -> str:
    """Transmitters by receivers, as in "2x4"."""
    return f"{1 if settings.get('scheme') == 'single' else settings['n_tx']}x{n_rx}"


def channel_text(settings: Mapping[str, Any]) -> str:
    """The simulated channel. Injected fading goes over a cable, and at symbol level it is Rayleigh fading."""
    channel = settings.get("channel", "rayleigh")
    if settings["fading"] == "rayleigh":
        channel = settings.get("channel", "cable") if "radio" in settings else "rayleigh"
    shaped = (
        f" with condition number {settings['condition_number']:g}" if "condition_number" in settings else ""
    )
    return f"{Path(channel).name} channel{shaped}"


def added_noise_text(settings: Mapping[str, Any]) -> str:
    """To which mean power the Eb/N0 of a curve from recordings refers."""
    means = {"recording": "per recording", "local": "locally", "all": "over all recordings"}
    return f"noise added, normalised {means[settings.get('normalise', 'recording')]}"


def method_text(settings: Mapping[str, Any]) -> str:
    """The part of a caption on scheme, estimation, fading and coding, from `Experiment.to_dict`."""
    text = {"alamouti": ", Alamouti", "single": ", TX1 alone"}.get(settings.get("scheme", ""), "")
    estimator = settings.get("estimator", "default")
    if estimator != "default":
        text += ", data-aided H (a bound)" if estimator == "data-aided" else f", estimator {estimator}"
    if "pilots" in settings and estimator != "data-aided":
        text += f", H from {settings['pilots']} pilots"
    if is_time_multiplexed(settings):
        text += f", antennas time-multiplexed over {'one path' if settings.get('n_rx') == 1 else 'two paths'}"
    if settings.get("code"):
        text += f", {settings['code']} (Eb/N0 per information bit)"
    if settings.get("iterations", 1) > 1:
        text += f", {settings['iterations']} iterations"
    return text + (", importance sampling" if settings.get("sampling") == "importance" else "")
