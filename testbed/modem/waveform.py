"""The interface of the two waveforms, and their common phase tracking."""

import statistics
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from testbed.modem.sync.acquisition import Sync
from testbed.modem.sync.preamble import NOISE_FLOOR


@dataclass(frozen=True)
class Demodulated:
    """One board's frames, with the channel and the noise that their pilots show.

    `y`, `h`, `pilots`, `noise` and `h_error` are as in `Received`, before any scaling, and `delays` is
    (frames,). `cfo` is in cycles per sample.

    `residual` (frames, n_rx, slots, pilots) is the pilots' residual after the fit, and `trend` (frames, n_rx,
    terms) its part that grows linearly through the frame. In a steady channel, each term of `trend` has the
    noise power.
    """

    y: np.ndarray
    h: np.ndarray
    pilots: np.ndarray
    noise: np.ndarray
    delays: np.ndarray
    h_error: float
    cfo: float
    residual: np.ndarray
    trend: np.ndarray


@dataclass(frozen=True)
class SlotFits:
    """A fit of the channel to each slot of pilots alone: a block, or an OFDM symbol.

    `fits` (frames, slots, terms, n_rx) are the coefficients. Each has the noise's covariance times its
    `variance` (terms,). `response` (terms, blocks, 3) turns them into H's two columns and a constant offset.
    Terms with the same `kinds` (terms,) are equally strong on average. `scatter` (frames, slots, n_rx, n_rx)
    estimates the noise's covariance from the `freedom` degrees of freedom that the fit leaves.
    """

    fits: np.ndarray
    variance: np.ndarray
    response: np.ndarray
    kinds: np.ndarray
    scatter: np.ndarray
    freedom: int


@dataclass(frozen=True)
class PilotSlots(SlotFits):
    """One board's frames. `y` and `pilots` are as in `Demodulated`, with neither phase nor offset removed."""

    y: np.ndarray
    pilots: np.ndarray
    #: A part of H (frames, blocks, n_rx, 2) that was taken out before the fit.
    static: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "PilotSlots":
        """Only these frames."""
        names = ("y", "pilots", "fits", "scatter", "static")
        return replace(self, **{name: a[rows] for name in names if (a := getattr(self, name)) is not None})


class Waveform(Hashable, Protocol):
    """The body of a frame: pilots and payload."""

    #: Samples in the body.
    length: int
    #: (blocks, symbol vectors in each) of the payload.
    shape: tuple[int, int]
    #: The centre of each block, in cycles per sample.
    frequencies: np.ndarray
    #: Energy of one symbol, summed over its samples, when the body has an rms level of 1.
    symbol_energy: float
    #: The variance of an estimated entry of H on a flat channel, in units of the noise.
    h_error: float
    #: The middle of each slot of pilots, and of each step of the payload, in samples from the body's start.
    slot_times: np.ndarray
    payload_times: np.ndarray
    #: What the two transmitters send as pilots, (blocks, pilots, 2), and when.
    pilots: np.ndarray
    pilot_times: np.ndarray

    def modulate(self, symbols: np.ndarray, mixing: np.ndarray) -> np.ndarray:
        """(2, frames, length) from symbols (frames, vectors, 2), all multiplied by mixing (frames, 2, 2)."""

    def demodulate(self, samples: np.ndarray, sync: Sync) -> Demodulated:
        """The payload, H and N0 of the frames that `sync` places in one board's `samples` (n_rx, n)."""

    def slots(self, samples: np.ndarray, sync: Sync) -> PilotSlots:
        """The same without assuming that channel and noise stay as they are through a frame."""

    def smooth(self, h: np.ndarray, delays: np.ndarray, variance: float) -> np.ndarray:
        """Improve an estimate (frames, blocks, n_rx, n_tx), whose errors have this variance, over blocks."""


def scatter_of(residual: np.ndarray, freedom: int) -> np.ndarray:
    """The covariance (..., n_rx, n_rx) of residuals (..., n_rx, n). It is never singular."""
    residual = residual.astype(complex)
    return loaded(residual @ residual.conj().mT / freedom)


def loaded(covariance: np.ndarray) -> np.ndarray:
    """The covariance with just enough diagonal loading to make it invertible."""
    power = np.einsum("...aa", covariance.real)[..., None, None]
    # Single precision cannot null an interferer by more than 70 dB.
    return covariance + (1e-7 * power + NOISE_FLOOR) * np.eye(covariance.shape[-1])


def trusted_phases(correlation: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Phases (frames, steps) of pilot correlations in radians, times the Wiener gain W / (W + `variance`).

    `variance`, which broadcasts against the phases, is their variance from noise. Any excess variance W in
    the snapshot is taken as true phase wander. So tracking adds no noise to a steady link, and follows an
    unsteady link.
    """
    phases = np.arctan2(correlation.imag, correlation.real, dtype=float, order="C")
    cycles = np.rint((phases[:, 1:] - phases[:, :-1]) / (2 * np.pi))
    phases[:, 1:] -= 2 * np.pi * cycles.cumsum(axis=1)  # `np.unwrap` takes several times as long
    # The limits keep a phase's weight finite without noise or without signal.
    noise = np.minimum(np.maximum(variance, 1e-12, dtype=float), 1e6)
    # Phases with more than the usual variance say less about the wander.
    weights = (noise + statistics.median(noise.ravel().tolist())) ** -2
    excess = (weights * (phases**2 - noise)).sum() / phases.size
    wander = max(excess * weights.size / weights.sum(), 0.0)
    return phases * (wander / (wander + noise))
