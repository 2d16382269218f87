"""The finding for a transmitter and a receiver whose sample rates differ."""

from collections.abc import Sequence

from testbed.scoring.findings import Finding, FindingCode


def rate_findings(ratios: Sequence[float], sample_rate_hz: float) -> list[Finding]:
    """`ratios` has each board's samples taken per sample sent. The samples cannot tell which end is off."""
    ratio = max(ratios, key=lambda own: abs(own - 1), default=1)
    if ratio == 1:
        return []
    receiver = "The receiver" if len(set(ratios)) == 1 else f"Board {ratios.index(ratio) + 1}"
    message = (
        f"{receiver} samples {abs(ratio - 1):.3%} {'faster' if ratio > 1 else 'slower'} than the "
        f"transmitter: if it runs at {sample_rate_hz / 1e6:g} MS/s, the frames were sent at "
        f"{sample_rate_hz / ratio / 1e6:.5g} MS/s. The samples were resampled to that rate. A radio may have "
        "rounded its rate, so choose a `sample_rate` that both radios offer exactly."
    )
    return [rate_finding(message, sample_rate_hz, sample_rate_hz / ratio)]


def rate_finding(message: str, taken_hz: float, sent_hz: float) -> Finding:
    figures = {"sample_rate_hz": float(sent_hz), "offset_ppm": float(1e6 * (sent_hz / taken_hz - 1))}
    return Finding(FindingCode.SAMPLE_RATE, message, figures)
