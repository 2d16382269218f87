"""The loop between detector and decoder, on every route, and the parts from which users build their own."""

import csv

import numpy as np
import pytest

from testbed import InputError, make_code, make_detector, replay, run_link, run_sweep, send_file
from testbed.coding.iterative import decode_iteratively
from testbed.detection.inputs import Inputs
from testbed.detection.registry import detector_for
from tests.support import ROOT, gaussian

CODED = {"code": "ldpc-648-3/4", "detectors": "mld"}
LINK = CODED | {"channel": "tdl-c", "delay_spread": 500e-9, "waveform": "ofdm", "frames": 24, "ebn0": 5}
#: The table's ring has the exact Bessel function, which matters where there are several rings.
DETECTORS = {"gauss": "mmse-pic", "uniform": "type2-ring-uniform", "ring": "type2-ring-exact"}


def reference():
    table = {}
    for row in csv.DictReader((ROOT / "tests/iterative.csv").read_text().splitlines()):
        values = [float(row[key]) for key in ("ebn0_db", "bler_1", "bler_2", "bler_3", "bler_4")]
        table.setdefault((row["modulation"], row["code"], row["detector"]), []).append(values)
    return {key: np.array(rows) for key, rows in table.items()}


def at_a_tenth(ebn0_db, bler):
    return np.interp(np.log(10), -np.log(np.clip(bler, 1e-4, 0.99)), ebn0_db)


def distance_db(key, passes, words):
    (modulation, code, detector), rows = key, reference()[key]
    expected, name = at_a_tenth(rows[:, 0], rows[:, passes]), DETECTORS.get(detector, detector)
    levels, length = (expected + np.array([-0.2, 0.05, 0.3])).round(2), 324 if modulation == "8psk" else 243
    sweep = run_sweep(
        modulation=modulation,
        code=code,
        detectors=name,
        iterations=passes,
        ebn0=levels,
        vectors=words * length,
    )
    return at_a_tenth(levels, [point.detectors[name].coded.bler for point in sweep.points]) - expected


def test_four_passes_of_the_ring_against_the_independent_table():
    assert abs(distance_db(("8psk", "ldpc-1944-3/4", "ring"), 4, 384)) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("key", reference(), ids="-".join)
@pytest.mark.parametrize("passes", [1, 2, 3, 4])
def test_every_detector_and_pass_against_the_independent_table(key, passes, request):
    if (key[0], key[2], passes) == ("16qam", "gauss", 1):
        reason = "0.24 dB: the first pass keeps the min-sum decoder, on which released counts depend"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    distance = distance_db(key, passes, 1920)
    print(f"{key}, {passes} passes: {distance:.2f} dB")
    assert abs(distance) < 0.2


def block_errors(result):
    return {name: rate.coded.block_errors for name, rate in result.detectors.items()}


def ignored(result):
    return [finding.message for finding in result.findings if finding.code == "ignored-setting"]


@pytest.mark.parametrize(
    "link", [{}, {"scheme": "alamouti", "modulation": "16qam", "ebn0": 3, "snapshot_frames": 1}], ids=str
)
def test_a_link_its_replay_and_its_curve(link, tmp_path):
    once = run_link(**LINK | link)
    live = run_link(**LINK | link, iterations=4, record=tmp_path / "take")
    assert block_errors(live)["mld"] < block_errors(once)["mld"] and not ignored(live)
    assert live.detectors["mld"].bit_errors == once.detectors["mld"].bit_errors
    assert replay(tmp_path / "take").detectors == live.detectors
    assert replay(tmp_path / "take", iterations=1).detectors == once.detectors


def test_a_curve_from_a_recording(tmp_path):
    run_link(**LINK | {"ebn0": 35}, record=tmp_path / "take")
    one, four = run_sweep(recording=tmp_path / "take", ebn0=5, vary={"iterations": [1, 4]}).points
    assert block_errors(four)["mld"] < block_errors(one)["mld"]


def test_a_file_needs_fewer_packets(tmp_path):
    (tmp_path / "a").write_bytes(np.random.default_rng(0).bytes(20_000))
    link = {key: value for key, value in LINK.items() if key != "frames"}
    once, often = (send_file(tmp_path / "a", out=tmp_path / f"b{n}", iterations=n, **link) for n in (1, 4))
    assert often.sha256 and often.packets_sent < once.packets_sent


class Own:
    def __init__(self, constellation):
        self.mld = make_detector("mld", constellation)

    def estimate(self, y, h, n0):
        return self.mld.estimate(y, h, n0)

    def llr(self, y, h, n0):
        return self.mld.llr(y, h, n0)


class Optional(Own):
    def llr(self, y, h, n0, prior=None):
        return self.mld.llr(y, h, n0, prior=prior)


class Required(Own):
    def llr(self, y, h, n0, constellation, prior):
        return self.mld.llr(y, h, n0, prior=prior)


class Posterior(Own):
    def llr(self, y, h, n0, *, prior=0):
        return self.mld.llr(y, h, n0, prior=prior) + prior


def test_detectors_of_ones_own():
    detectors = {"mld": "mld", "optional": Optional, "required": Required, "own": Own, "posterior": Posterior}
    sweep = run_sweep(**CODED | {"detectors": detectors}, ebn0=5, vectors=10_000, iterations=3)
    errors = block_errors(sweep.points[0])
    assert errors["mld"] == errors["optional"] == pytest.approx(errors["required"], abs=1)
    assert errors["own"] > errors["mld"] + 5
    assert ignored(sweep) == ["`iterations` is ignored by own. It needs a detector whose llr takes a prior."]
    assert [finding["detector"] for finding in sweep.findings if finding.code == "llr-prior"] == ["posterior"]


@pytest.mark.parametrize(
    "settings", [{"code": None}, {"detectors": "mmse,ep"}, {"detectors": [Own]}], ids=str
)
def test_without_a_code_or_a_prior_it_is_ignored(settings):
    result = run_link(**LINK | settings | {"frames": 4}, iterations=3)
    assert (
        len(ignored(result)) == 1
        and "iterations" in ignored(result)[0]
        and result.settings["iterations"] == 1
    )
    with pytest.raises(InputError, match="no effect"):
        run_sweep(**CODED | settings, vary={"iterations": [1, 2]})


@pytest.mark.parametrize("name", ["ldpc-648-1/2", "ldpc-1296-2/3", "ldpc-1944-5/6"])
def test_the_posterior_and_the_parity_check(name):
    code, rng = make_code(name), np.random.default_rng(0)
    words, h = code.encode(rng.integers(2, size=(3, 20, code.k))), code.parity_check
    assert h.shape == (code.n - code.k, code.n) and not (h @ words.reshape(-1, code.n).T % 2).any()
    assert h.sum(axis=0).min() >= 2 and h.max() == 1
    means = np.array([1.5, 4, 9])[:, None, None]
    llr = means * (1 - 2.0 * words) + np.sqrt(2 * means) * rng.standard_normal(words.shape)
    posterior = code.posterior(llr)
    assert ((posterior[..., : code.k] < 0) == code.decode(llr)).all() and (
        (posterior[2] < 0) == words[2]
    ).all()
    assert np.abs(code.posterior(1e4 * llr[2])).min() > 0 and code.posterior(llr[:0]).shape == (0, 20, code.n)
    # A bit without any help from its checks keeps its LLR.
    alone = np.r_[500.0, -2.5, np.zeros(code.n - 2)]
    assert code.posterior(alone)[:2].tolist() == [500, -2.5]


def test_the_prior_is_the_decoders_extrinsic_output():
    code, priors = make_code("ldpc-648-1/2"), []

    class Listening(Own):
        def llr(self, y, h, n0, prior=None):
            priors.append(prior)
            return super().llr(y, h, n0)

    detector = detector_for("listening", Listening, "bpsk")
    inputs = Inputs(1 + 2 * gaussian(np.random.default_rng(0), 1, 324, 2), np.eye(2)[None, None], 4.0)
    llr = inputs.llr(detector)
    decode_iteratively(code, detector, inputs, llr, np.arange(648), np.ones((1, 1)), passes=2)
    np.testing.assert_allclose(priors[1].ravel(), code.posterior(llr.ravel()) - llr.ravel(), atol=1e-5)
