"""Symbol-level trials, in chunks that depend only on the settings and on their own index."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from drivers.errors import InputError
from drivers.models.channels import Conditioned, Fading, Matrices
from testbed.bench.simulation import flat_channel
from testbed.coding.ldpc import Code, make_code
from testbed.detection.constellations import make_constellation
from testbed.detection.detector import Detector
from testbed.detection.inputs import Inputs
from testbed.detection.registry import PluginDetector, detector_for
from testbed.modem.estimators import ESTIMATORS, estimator_name
from testbed.modem.importance import Sampler
from testbed.modem.schemes import Scheme, make_scheme
from testbed.scoring.channels import EstimateError
from testbed.scoring.counting import bit_errors, lost_bits
from testbed.scoring.findings import Finding
from testbed.scoring.own_code import convention_findings, detector_findings
from testbed.scoring.paired import Groups
from testbed.scoring.statistics import Clusters
from testbed.settings.experiment import Experiment
from testbed.sweep.draws import LOST, Codewords, Score, adding_signal, complex_normal, estimate_of

Counts = dict[str, Clusters]
#: Vectors drawn at a time. Changing it changes the seeded results.
_BATCH = 2**15


def _check_settings(experiment: Experiment, n_rx: int) -> None:
    n_tx = experiment.n_tx
    scheme = make_scheme(experiment.scheme, n_tx)
    if n_tx < scheme.antennas or (n_tx > 2 and experiment.scheme != "multiplexing"):
        raise InputError(
            f"The scheme {experiment.scheme} does not support {n_tx} transmitters. Leave `n_tx` out."
        )
    if n_rx < scheme.symbols_per_vector:
        raise InputError(f"{n_rx} receivers cannot separate {n_tx} streams. Raise `n_rx` or lower `n_tx`.")
    if experiment.pilots and experiment.pilots < scheme.antennas:
        raise InputError(f"{n_tx} transmitters need at least {n_tx} pilots. Raise `pilots`.")
    if not experiment.pilots and experiment.given_estimator not in ("default", "data-aided"):
        raise InputError("At symbol level, an `estimator` needs pilots. Set `pilots`, for example to 4.")
    if experiment.fading != "none" and experiment.channel not in (None, "cable"):
        raise InputError(
            f"Without `radio`, fading cannot be injected on top of {experiment.channel}. Leave `fading` or "
            "`channel` out."
        )


def _check_importance_sampling(
    experiment: Experiment, channel: Fading | Matrices | Conditioned, n_rx: int
) -> None:
    if not isinstance(channel, Fading) or channel != Fading(
        n_rx, experiment.n_tx, doppler_hz=channel.doppler_hz
    ):
        raise InputError(
            "Importance sampling is for independent Rayleigh fading. Leave `channel` and `correlation` out."
        )
    if experiment.code or experiment.llr_rate:
        raise InputError(
            "At symbol level, importance sampling does not work with `code` or `llr_rate`. Leave "
            "`sampling` out."
        )


class Outcome(NamedTuple):
    """A chunk's counts, and its findings on users' detectors."""

    counts: Counts
    groups: Groups
    estimate_error: EstimateError
    findings: list[Finding]


@dataclass(frozen=True)
class Draw:
    """Equation (1) for a batch of independent vectors or codewords, which run along the first axis.

    `words` has the information bits of codewords, `true_h` the channels between the antennas, and `estimate`
    their estimates.
    """

    labels: np.ndarray
    inputs: Inputs
    true_h: np.ndarray
    estimate: np.ndarray
    estimate_error: EstimateError
    words: Codewords | None = None


@dataclass(frozen=True)
class Trials:
    """A curve's settings, for a worker on any machine. Every vector has a channel of its own."""

    modulation: str
    #: As `Experiment.named_detectors`.
    detectors: Mapping[str, Any]
    channel: Fading | Matrices | Conditioned
    n_rx: int = 2
    n_tx: int = 2
    pilots: int | None = None
    seed: int = 0
    importance: bool = False
    code: str | None = None
    #: Whether H is constant for a whole codeword.
    held: bool = False
    llr_rate: bool = False
    scale: str = "channel"
    scheme_name: str = "multiplexing"
    #: As `Experiment.given_estimator`.
    estimator: Any = "default"
    iterations: int = 1

    @classmethod
    def of(cls, experiment: Experiment) -> "Trials":
        """The trials of a curve. Settings that do not work at symbol level raise InputError."""
        n_tx = experiment.n_tx
        n_rx = experiment.virtual_rx or experiment.n_rx or max(n_tx, 2)
        _check_settings(experiment, n_rx)
        # Injected fading over cables is the Rayleigh channel, so one experiment runs with or without a radio.
        name = experiment.channel if experiment.fading == "none" else None
        channel = flat_channel(experiment, name or "rayleigh", n_rx, n_tx)
        importance = experiment.sampling == "importance"
        if importance:
            _check_importance_sampling(experiment, channel, n_rx)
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
            scale=experiment.scale or "channel",
            scheme_name=experiment.scheme,
            estimator=experiment.given_estimator,
            iterations=experiment.iterations,
        )

    @property
    def scheme(self) -> Scheme:
        return make_scheme(self.scheme_name, self.n_tx)

    @cached_property
    def bits_per_vector(self) -> int:
        return self.scheme.symbols_per_vector * make_constellation(self.modulation).bits_per_symbol

    @property
    def word_vectors(self) -> int:
        """The vectors that are drawn together: those of a codeword, or of one of the scheme's blocks."""
        return self.scheme.whole_blocks(
            math.ceil(make_code(self.code).n / self.bits_per_vector) if self.code else 1
        )

    @cached_property
    def chunk_vectors(self) -> int:
        """The vectors in a chunk: few enough that the slowest detector finishes it quickly.

        The sizes trade the overhead of a chunk against its duration, and changing any changes the seeded
        results. Work is in units of `Detector.work_per_vector`, and that of a user's detector is a guess.
        """
        m = len(make_constellation(self.modulation).points)
        if self.code:
            return self.word_vectors * (128 if self.n_tx <= 2 else 4)
        if self.n_tx == 1:
            return min(2**20 // m, 2**16)
        if self.n_tx == 2:  # importance sampling needs far fewer vectors, and each costs more
            return _BATCH if self.importance else 2**18
        work = max(
            4096 if isinstance(detector, PluginDetector) else detector.work_per_vector(self.n_tx)
            for detector in self._make_detectors().values()
        )
        if self.llr_rate:
            work = m**self.n_tx
        return min(max(2**22 // work, 4), 2**16)

    def prepare(self) -> None:
        """Compile once for all threads, and refuse a search that is too large.

        Users' own code is not called.
        """
        built_in = {
            name: d for name, d in self._make_detectors().items() if not isinstance(d, PluginDetector)
        }
        if built_in:
            replace(self, detectors=built_in, estimator="default").run(0.0, 0, 1)

    def _make_detectors(self) -> dict[str, Detector]:
        return {name: detector_for(name, given, self.modulation) for name, given in self.detectors.items()}

    def run(self, ebn0_db: float, index: int, vectors: int, threads: int = 1) -> Outcome:
        """Chunk number `index` of a point. `threads` is how many chunks this process runs at a time."""
        detectors = self._make_detectors()
        counts: Counts = {}
        groups: list[Groups] = []
        findings: list[Finding] = []
        estimate_error = EstimateError()
        for draw in self._draws(ebn0_db, index, vectors):
            scores = self._scores(detectors, draw, threads)
            estimate_error += draw.estimate_error
            if self.importance:
                weights = self._weights(scores, draw, ebn0_db)
                scores = {name: s._replace(weighted=weights * s.errors) for name, s in scores.items()}
            counts = {name: counts.get(name, Clusters()) + self._sums(s) for name, s in scores.items()}
            if index == 0 and not groups:  # a point's first batch
                inputs = draw.inputs.rescaled(self._input_scale(draw.inputs.n0))
                findings = list(detector_findings(detectors, inputs, draw.labels, self.soft))
                if self.estimator not in ESTIMATORS:
                    name, error = estimator_name(self.estimator), draw.inputs.h_error * draw.inputs.n0
                    findings += convention_findings(name, draw.estimate, draw.true_h, error)
            errors = {name: s.errors if s.weighted is None else s.weighted for name, s in scores.items()}
            # Each chunk begins with another group, in case it has fewer codewords than there are groups.
            groups.append(Groups.of(np.ones(len(draw.labels), int), errors, first=index * len(draw.labels)))
        return Outcome(counts, sum(groups[1:], groups[0]), estimate_error, findings)

    @property
    def soft(self) -> bool:
        return bool(self.code or self.llr_rate)

    def _input_scale(self, n0: float) -> float:
        """The factor on y and H in the input of users' own code."""
        return n0**-0.5 if self.scale == "noise" else 1.0

    def _scores(self, detectors: Mapping[str, Detector], draw: Draw, threads: int) -> dict[str, Score]:
        size, scores = self.word_vectors * self.bits_per_vector, {}
        for name, detector in detectors.items():
            inputs = draw.inputs.seen_by(detector, self._input_scale(draw.inputs.n0))
            decided = inputs.decide(detector, threads)
            scores[name] = Score(bit_errors(decided, draw.labels), size)
            if self.soft:
                llr = inputs.llr(detector, threads)
                scores[name + LOST] = Score(np.zeros(len(llr), int), size, lost_bits(llr, draw.labels))
                if draw.words:
                    scores |= draw.words.scores(name, detector, inputs, llr, self.iterations, threads)
        return scores

    def _sums(self, score: Score) -> Clusters:
        sums = Clusters.of(*score)
        # Stored uncoded sweeps hold no largest burst, and resuming must not change the result.
        return sums if self.code else replace(sums, largest=0)

    def _sampler(self, ebn0_db: float) -> Sampler:
        per_antenna_db = ebn0_db + 10 * math.log10(self.scheme.symbols_per_energy)
        return Sampler.of(self.scheme, make_constellation(self.modulation), self.n_rx, per_antenna_db)

    def _weights(self, scores: Mapping[str, Score], draw: Draw, ebn0_db: float) -> np.ndarray:
        """The importance weight of each vector with an error, and 0 for the other vectors."""
        faulty = np.flatnonzero(np.any([score.errors for score in scores.values()], axis=0))
        weights = np.zeros(len(draw.labels))
        # Parts bound the memory.
        for rows in np.array_split(faulty, len(faulty) // 512 + 1):
            weights[rows] = self._sampler(ebn0_db).weights(draw.true_h[rows])
        return weights

    def _draws(self, ebn0_db: float, index: int, vectors: int) -> Iterator[Draw]:
        """y = Hx + n in batches, with E|h|^2 = E|x|^2 = 1 and N0 = 1 / (Eb/N0 times the bits of a symbol)."""
        seed = [round(1e6 * (ebn0_db + 100)), index, self.seed]
        if self.n_tx > 2:  # release 1.0 had other chunk sizes here, and a resumed sweep must not repeat draws
            seed.append(1)
        rng = np.random.Generator(np.random.SFC64(seed))
        bits = make_constellation(self.modulation).bits_per_symbol * self.scheme.symbols_per_energy
        n0 = 10 ** (-ebn0_db / 10) / bits
        if self.code:
            code = make_code(self.code)
            yield self._codewords(code, math.ceil(vectors / self.word_vectors), n0 * code.n / code.k, rng)
            return
        for start in range(0, vectors, _BATCH):
            yield self._blocks(math.ceil(min(_BATCH, vectors - start) / self.scheme.slots), n0, ebn0_db, rng)

    def _blocks(self, count: int, n0: float, ebn0_db: float, rng: np.random.Generator) -> Draw:
        scheme, points = self.scheme, make_constellation(self.modulation).points.astype(np.complex64)
        octets = rng.bit_generator.random_raw(math.ceil(count * scheme.streams / 8)).view(np.uint8)
        labels = (octets[: count * scheme.streams] & (len(points) - 1)).reshape(count, 1, scheme.streams)
        h = self.channel.matrices(rng, count, complex_normal)[..., : scheme.antennas]
        y = complex_normal(rng, (count, scheme.slots, self.n_rx), n0)
        if self.importance:
            h = self._sampler(ebn0_db).draw(h, rng.random(count)).astype(np.complex64)
        if scheme.slots == 1:
            adding_signal(self.n_rx, scheme.antennas)(h.ravel(), points, labels.ravel(), y.reshape(-1))
        else:
            y += self._signal(h[:, None], labels)
        return self._with_estimate(labels, y, h[:, None], n0, rng)

    def _codewords(self, code: Code, count: int, n0: float, rng: np.random.Generator) -> Draw:
        scheme, length = self.scheme, self.word_vectors
        blocks = length // scheme.slots
        words = Codewords(
            code, make_constellation(self.modulation), length * self.bits_per_vector, count, rng
        )
        h = self.channel.matrices(rng, count if self.held else count * blocks, complex_normal)
        h = h[..., : scheme.antennas].reshape(count, -1, self.n_rx, scheme.antennas)
        labels = words.labels.reshape(count, blocks, scheme.streams)
        y = self._signal(h, labels) + complex_normal(rng, (count, length, self.n_rx), n0)
        return replace(self._with_estimate(labels, y, h, n0, rng), words=words)

    def _signal(self, h: np.ndarray, labels: np.ndarray) -> np.ndarray:
        x = self.scheme.encode(make_constellation(self.modulation).points.astype(np.complex64)[labels])
        return (self._for_each_slot(h) * x[:, :, None]).sum(axis=-1)

    def _for_each_slot(self, h: np.ndarray) -> np.ndarray:
        return h if h.shape[1] == 1 or self.scheme.slots == 1 else h.repeat(self.scheme.slots, axis=1)

    def _with_estimate(
        self, labels: np.ndarray, y: np.ndarray, h: np.ndarray, n0: float, rng: np.random.Generator
    ) -> Draw:
        """`h` is (count, 1 or blocks, n_rx, antennas)."""
        estimate, h_error, error = h, 0.0, EstimateError()
        if self.pilots:
            estimate = estimate_of(self.estimator, h, n0, self.pilots, self._input_scale(n0), rng)
            h_error = 0.0 if estimate is h else 1 / self.pilots
            error = EstimateError.of(estimate, h)
        if self.importance:  # the draws favour weak channels, but the NMSE refers to a mean |h|^2 of 1
            error = replace(error, power=len(h))
        inputs = Inputs(*self.scheme.equation(y, self._for_each_slot(estimate)), n0, h_error)
        return Draw(labels, inputs, h[:, 0], estimate[:, 0], error)
