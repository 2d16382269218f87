"""Symbol-level trials, in chunks that depend only on the settings and on their own index."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from drivers.errors import InputError
from drivers.models.channels import Fading, Matrices
from testbed.bench.simulation import flat_channel
from testbed.coding.ldpc import Code, make_code
from testbed.detection.constellations import make_constellation
from testbed.detection.detector import Detector
from testbed.detection.plugins import PluginDetector
from testbed.detection.registry import detector_for
from testbed.modem.importance import Mixture, mixture_for
from testbed.scoring.scoreboard import errors_per_frame
from testbed.scoring.soft import lost_bits
from testbed.scoring.statistics import Clusters, weighted_sums
from testbed.settings.experiment import Experiment
from testbed.sweep import coded, kernels
from testbed.sweep.kernels import complex_normal

Counts = dict[str, Clusters]
#: Vectors drawn at a time. Changing this, or the size of a chunk, changes every seeded result.
_BATCH, _WORDS = 2**15, 128
#: A guess at the work per vector of a user's detector.
_PLUGIN_WORK = 4096


def symbol_level_channel(channel: str | None, fading: str) -> str:
    """Injected fading over cables is the Rayleigh channel, so one file serves with and without a radio."""
    if fading == "none" or channel in (None, "cable"):
        return "rayleigh" if fading != "none" else channel or "rayleigh"
    raise InputError(
        f"Without `radio`, fading cannot be injected on top of {channel}. Leave `fading` or `channel` out."
    )


@dataclass(frozen=True)
class Trials:
    """All that a worker needs, also on another machine. Every vector has a channel of its own."""

    modulation: str
    #: As `Experiment.named_detectors`.
    detectors: Mapping[str, Any]
    channel: Fading | Matrices
    n_rx: int = 2
    n_tx: int = 2
    pilots: int | None = None
    seed: int = 0
    importance: bool = False
    code: str | None = None
    #: Whether H holds for a whole codeword.
    held: bool = False
    llr_rate: bool = False

    @classmethod
    def of(cls, experiment: Experiment) -> "Trials":
        n_tx, n_rx = experiment.n_tx, experiment.virtual_rx or experiment.n_rx or max(experiment.n_tx, 2)
        if n_rx < n_tx:
            raise InputError(
                f"{n_rx} receivers cannot separate {n_tx} streams. Raise `n_rx` or lower `n_tx`."
            )
        if experiment.pilots and experiment.pilots < n_tx:
            raise InputError(f"{n_tx} transmitters need at least {n_tx} pilots. Raise `pilots`.")
        channel = flat_channel(
            experiment, symbol_level_channel(experiment.channel, experiment.fading), n_rx, n_tx
        )
        importance = experiment.sampling == "importance"
        if importance and not (
            isinstance(channel, Fading) and channel == Fading(n_rx, n_tx, doppler_hz=channel.doppler_hz)
        ):
            raise InputError(
                "Importance sampling is for independent Rayleigh fading. Leave `channel` and `correlation` "
                "out."
            )
        if importance and (experiment.code or experiment.llr_rate):
            raise InputError(
                "At symbol level, importance sampling is for hard decisions. Leave `sampling` out."
            )
        return cls(
            modulation=experiment.modulation,
            detectors=experiment.named_detectors,
            channel=channel,
            n_rx=n_rx,
            n_tx=n_tx,
            pilots=experiment.pilots,
            seed=experiment.seed,
            importance=importance,
            code=experiment.code,
            held=experiment.coherence == "codeword",
            llr_rate=experiment.llr_rate,
        )

    @property
    def bits_per_vector(self) -> int:
        return self.n_tx * make_constellation(self.modulation).bits_per_symbol

    @property
    def word_vectors(self) -> int:
        """The vectors that are drawn together: those of a codeword, or one."""
        return (
            coded.vectors_per_word(make_code(self.code), make_constellation(self.modulation), self.n_tx)
            if self.code
            else 1
        )

    @property
    def chunk_vectors(self) -> int:
        """Few enough for a chunk to stay short with the costliest detector."""
        m = len(make_constellation(self.modulation).points)
        if self.code:
            return self.word_vectors * (_WORDS if self.n_tx <= 2 else 4)
        if self.importance and self.n_tx == 2:  # far fewer are needed, and each costs more
            return _BATCH
        if self.n_tx <= 2:
            return 2**18 if self.n_tx == 2 else min(2**20 // m, 2**16)
        work = max(
            _PLUGIN_WORK if isinstance(detector, PluginDetector) else detector.work_per_vector(self.n_tx)
            for detector in self._made().values()
        )
        return min(max(2**22 // (m**self.n_tx if self.llr_rate else work), 4), 2**16)

    def prepare(self) -> None:
        """Compile once for all threads, and refuse a search that is too large.

        Users' detectors are not called.
        """
        built_in = {name: d for name, d in self._made().items() if not isinstance(d, PluginDetector)}
        if built_in:
            replace(self, detectors=built_in).run(0.0, 0, 1)

    def _made(self) -> dict[str, Detector]:
        return {name: detector_for(name, given, self.modulation) for name, given in self.detectors.items()}

    def run(self, ebn0_db: float, index: int, vectors: int, threads: int = 1) -> Counts:
        """Chunk number `index` of a point. `threads` is how many chunks this process runs at a time."""
        if self.code:
            return self._run_coded(make_code(self.code), ebn0_db, index, vectors, threads)
        counts = self.run_in_groups(ebn0_db, index, vectors, threads, groups=1)[0]
        for sent, y, h, n0, _ in self._draw(ebn0_db, index, vectors) if self.llr_rate else ():
            for name, detector in self._made().items():
                lost = self._lost(detector.llr(y, h, n0, threads=threads), sent)
                counts[name + coded.LOST] = counts.get(name + coded.LOST, Clusters()) + lost
        return counts

    def _lost(self, llr: np.ndarray, sent: np.ndarray) -> Clusters:
        lost = lost_bits(llr.reshape(1, -1, llr.shape[-1]), sent[None])
        return Clusters.of(np.zeros(1), llr.size, weighted=lost)

    def _run_coded(self, code: Code, ebn0_db: float, index: int, vectors: int, threads: int) -> Counts:
        constellation, length = make_constellation(self.modulation), self.word_vectors
        rng, count = self._generator(ebn0_db, index), -(-vectors // length)
        n0 = 10 ** (-ebn0_db / 10) / constellation.bits_per_symbol * code.n / code.k
        words = coded.Words(code, constellation, self.n_tx, count, rng)
        h = self.channel.matrices(rng, count * (1 if self.held else length), complex_normal).reshape(
            count, -1, self.n_rx, self.n_tx
        )
        x = constellation.points.astype(np.complex64)[words.labels].reshape(count, length, 1, self.n_tx)
        y = (h * x).sum(axis=-1) + complex_normal(rng, (count, length, self.n_rx), n0)
        if self.pilots:
            h = h + complex_normal(rng, h.shape, n0 / self.pilots)
            n0 *= 1 + self.n_tx / self.pilots  # the estimate's error adds to the noise
        counts: Counts = {}
        for name, detector in self._made().items():
            errors = errors_per_frame(
                detector.decide(y, h, n0, threads=threads), words.labels.reshape(count, length, -1)
            )
            llr = detector.llr(y, h, n0, threads=threads)
            counts |= {
                name: Clusters.of(errors, length * self.bits_per_vector),
                name + coded.LOST: self._lost(llr, words.labels),
            }
            counts |= words.counts(name, llr)
        return counts

    def _generator(self, ebn0_db: float, index: int) -> np.random.Generator:
        seed = [round(1e6 * (ebn0_db + 100)), index, self.seed]
        # Release 1.0 cut these sweeps into other chunks. Resuming one must not repeat its draws.
        return np.random.Generator(np.random.SFC64(seed + [1] * (self.n_tx > 2)))

    def run_in_groups(
        self, ebn0_db: float, index: int, vectors: int, threads: int, groups: int
    ) -> list[Counts]:
        """The same, dealt out evenly. Each vector lands in the same group whatever the detector."""
        detectors = self._made()
        bits = self.n_tx * make_constellation(self.modulation).bits_per_symbol
        counts, count = (
            [dict.fromkeys(detectors, Clusters()) for _ in range(groups)],
            kernels.counting(self.n_tx),
        )
        for sent, y, h, n0, true_h in self._draw(ebn0_db, index, vectors):
            decisions = {
                name: d.decide(y, h, n0, threads=threads).reshape(-1) for name, d in detectors.items()
            }
            weighted = self._weighted_errors(decisions, sent, true_h, ebn0_db) if self.importance else {}
            edges = self.n_tx * (np.arange(groups + 1) * len(y) // groups)
            for name, decided in decisions.items():
                for group, first, end in zip(counts, edges, edges[1:], strict=False):
                    faulty, errors, squares = count(decided[first:end], sent[first:end])
                    n = int(end - first) // self.n_tx
                    group[name] += Clusters(
                        count=n,
                        faulty=faulty,
                        bits=n * bits,
                        errors=errors,
                        bits_squared=n * bits**2,
                        products=errors * bits,
                        errors_squared=squares,
                        weighted=weighted_sums(weighted[name][first // self.n_tx :][:n], bits)
                        if weighted
                        else None,
                    )
        return counts

    def _mixture(self, ebn0_db: float) -> Mixture:
        return mixture_for(make_constellation(self.modulation), self.n_rx, self.n_tx, ebn0_db)

    def _weighted_errors(
        self, decisions: dict[str, np.ndarray], sent: np.ndarray, h: np.ndarray, ebn0_db: float
    ) -> dict[str, np.ndarray]:
        """For each detector and vector. Only those with an error need their weight."""
        errors = {
            name: errors_per_frame(d.reshape(len(h), -1), sent.reshape(len(h), -1))
            for name, d in decisions.items()
        }
        faulty, weights = np.flatnonzero(np.any(list(errors.values()), axis=0)), np.zeros(len(h))
        for rows in np.array_split(faulty, len(faulty) // 512 + 1):
            weights[rows] = self._mixture(ebn0_db).weights(h[rows])
        return {name: weights * counted for name, counted in errors.items()}

    def _draw(
        self, ebn0_db: float, index: int, vectors: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]]:
        """The labels, y, H as the detectors get it, N0, and the true H."""
        constellation = make_constellation(self.modulation)
        points, n0 = (
            constellation.points.astype(np.complex64),
            10 ** (-ebn0_db / 10) / constellation.bits_per_symbol,
        )
        rng = self._generator(ebn0_db, index)
        for start in range(0, vectors, _BATCH):
            n = min(_BATCH, vectors - start)
            octets = rng.bit_generator.random_raw(-(-n * self.n_tx // 8)).view(np.uint8)
            sent = octets[: n * self.n_tx] & (len(points) - 1)
            h, y = self.channel.matrices(rng, n, complex_normal), complex_normal(rng, (n, self.n_rx), n0)
            if self.importance:
                h = self._mixture(ebn0_db).draw(h, rng.random(n)).astype(np.complex64)
            true_h = h
            kernels.adding_signal(self.n_rx, self.n_tx)(h.reshape(-1), points, sent, y.reshape(-1))
            if self.pilots:  # least squares on orthogonal pilots of unit energy leaves exactly this error
                h = h + complex_normal(rng, h.shape, n0 / self.pilots)
            yield sent, y, h, n0, true_h
