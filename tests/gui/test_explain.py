"""The scene how-it-works: its picture against the detectors, and its controls."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from PyQt5.QtCore import QPointF, Qt
from PyQt5.QtGui import QColor, QFont
from PyQt5.QtWidgets import QAbstractButton
from scipy.special import softmax

from testbed import Experiment, make_detector
from testbed.bench.bench import Bench
from testbed.bench.cancel import Cancel
from testbed.detection.constellations import make_constellation
from testbed.detection.inputs import Inputs
from testbed.gui.explain.panel import Explanation
from testbed.gui.explain.vectors import Vectors, assumptions, log_likelihood
from testbed.gui.theme import THEMES
from testbed.link.choosing import live_source
from testbed.link.decoder import Decoder
from tests.support import problem

NAMES = ("mmse", "type2", "type1", "mld")


@cache
def observe(**settings):
    settings = {"fading": "rayleigh", "ebn0": 10, "detectors": "mmse", "snapshot_frames": 8} | settings
    cancel = Cancel(None)
    with Bench(None, cancel) as bench:
        source = live_source(Experiment(**settings), bench, cancel)
        return Decoder(source).decode(next(source.snapshots()))


def rayleigh(modulation="8psk", n0=0.01, n=1000):
    labels, y, h = problem(np.random.default_rng(1), make_constellation(modulation), n, n0)
    return Vectors(y / np.sqrt(n0), h / np.sqrt(n0), labels)


def plain(name, modulation):
    return make_detector(name, modulation, compiled=False)


def exact(detector):
    """Type-I without the paper's approximate integral over x1, which `read_off` takes numerically."""
    approximate = detector.name.startswith("type1")
    return plain(f"{detector.name}-exact", detector.constellation) if approximate else detector


def support(shape, constellation):
    """Points that sample an assumed distribution, and the logarithm of their weights."""
    if shape == "points":
        return constellation.points, 0
    if shape == "ring":
        radii, shares = constellation.rings
        circle = np.exp(2j * np.pi * np.arange(256) / 256)
        return np.outer(radii, circle).ravel(), np.log(shares).repeat(len(circle))
    axis = np.arange(-47, 48, 2) / 48 * (np.sqrt(1.5) if shape == "square" else 3)
    x = np.add.outer(axis, 1j * axis).ravel()
    return x, 0 if shape == "square" else -(np.abs(x) ** 2)


def read_off(vectors, detector):
    """The estimate that the picture implies: the mean of grey times colour, or for MLD its peak."""
    x1, log_weight = support(assumptions(detector)[0], detector.constellation)
    posterior = softmax(log_likelihood(vectors, detector, x1) + log_weight, axis=-1)
    return x1[posterior.argmax(axis=-1)] if detector.name == "mld" else posterior @ x1


@pytest.fixture
def panel(qtbot):
    qtbot.addWidget(panel := Explanation(THEMES["light"]))
    panel.resize(1000, 620)
    panel.show()
    panel.show_vectors(rayleigh(), "8psk")
    return panel


def counts(panel):
    return {name: int(panel.labels[name][0].text().split("<br>")[1].split()[0]) for name in NAMES}


def pixel(plane, point):
    return plane.to_pixels().map(QPointF(point.real, point.imag)).toPoint()


@pytest.mark.parametrize("modulation", ["qpsk", "8psk", "16apsk", "16qam"])
@pytest.mark.parametrize("name", NAMES)
def test_the_picture_implies_the_detectors_estimate(modulation, name):
    vectors, detector = rayleigh(modulation, n0=0.1, n=50), plain(name, modulation)
    x_hat = exact(detector).estimate(vectors.y, vectors.h, 1)[:, 0]
    tolerance = {"mmse": 0.01, "type1": 0.01}.get(name, 1e-9)
    np.testing.assert_allclose(read_off(vectors, detector), x_hat, atol=tolerance)


def test_mlds_likelihood_is_that_of_the_best_interferer():
    vectors, detector = rayleigh(n0=1, n=200), plain("mld", "8psk")
    x_hat = detector.estimate(vectors.y, vectors.h, 1)
    distance = np.linalg.norm(vectors.y - np.einsum("nrt,nt->nr", vectors.h, x_hat), axis=-1)
    peak = log_likelihood(vectors, detector, detector.constellation.points).max(axis=-1)
    np.testing.assert_allclose(peak, -(distance**2))


@pytest.mark.parametrize("waveform", ["single-carrier", "ofdm"])
@pytest.mark.parametrize("n_rx", [2, 4])
@pytest.mark.parametrize("modulation", ["8psk", "16apsk", "16qam"])
def test_the_picture_decides_as_the_detectors_do_on_a_link(panel, monkeypatch, modulation, n_rx, waveform):
    observation, taken, take = observe(modulation=modulation, n_rx=n_rx, waveform=waveform), [], Inputs.take
    monkeypatch.setattr(Inputs, "take", lambda self, places: taken.append(places) or take(self, places))
    vectors = pickle.loads(pickle.dumps(Vectors.of(observation)))
    inputs, sent = take(observation.inputs, taken[0]), observation.labels[taken[0]][:, 0]
    assert len(set(taken[0][0])) == len(observation.labels), "every frame is sampled"
    panel.show_vectors(vectors, modulation)
    panel.jump.click()
    (index,) = np.flatnonzero((vectors.y == panel.vector.y).all(axis=1))[:1]
    for name in NAMES:
        detector = plain(name, modulation)
        decided = inputs.decide(detector)[:, 0]
        assert counts(panel)[name] == (decided != sent).sum()
        assert panel.planes[name][0].decision == detector.constellation.points[decided[index]]
        implied = detector.constellation.nearest(read_off(vectors[:40], detector))
        np.testing.assert_array_equal(implied, exact(detector).decide(inputs.y[:40], inputs.h[:40], 1)[:, 0])


@pytest.mark.parametrize("settings", [{"scheme": "alamouti"}, {"scheme": "single"}])
def test_other_schemes_give_no_vectors(settings):
    assert Vectors.of(observe(**settings)) is None


def test_no_frame_gives_no_vectors():
    assert Vectors.of(replace(observe(), time_slots=None, inputs=None, labels=None)) is None


@pytest.mark.parametrize("modulation", ["8psk", "16apsk", "16qam"])
def test_the_captions_on_type1_and_type2_are_true(modulation):
    vectors, spread, wrong = rayleigh(modulation, n0=0.03, n=4000), {}, {}
    for name in ("type1", "type2"):
        detector = plain(name, modulation)
        x_hat = detector.estimate(vectors.y, vectors.h, 1)[:, 0]
        decided = detector.constellation.nearest(x_hat)
        spread[name] = np.abs(x_hat - detector.constellation.points[decided])
        wrong[name] = np.bitwise_count(decided ^ vectors.labels[:, 0]).astype(int)
    assert np.median(spread["type2"]) < 0.01 and spread["type2"].mean() < spread["type1"].mean()
    gain, energy = wrong["type2"] - wrong["type1"], np.linalg.norm(vectors.h, axis=1)
    strong = energy[:, 1] > energy[:, 0]
    assert gain[strong].sum() > 2 * abs(gain[~strong].sum())


@pytest.mark.parametrize("condition", [1, 7, 100])
def test_another_condition_number_keeps_the_snr_and_the_noise(condition):
    vectors, points = rayleigh(), make_constellation("8psk").points
    changed = vectors.conditioned(condition, points)
    np.testing.assert_allclose(np.linalg.cond(changed.h), condition)
    np.testing.assert_allclose(*(np.linalg.norm(v.h, axis=(1, 2)) for v in (changed, vectors)))
    np.testing.assert_allclose(
        *(v.y - np.einsum("nrt,nt->nr", v.h, points[v.labels]) for v in (changed, vectors))
    )


def test_the_slider_opens_and_closes_the_gap_even_on_separate_cables(panel, qtbot):
    labels, points = rayleigh().labels, make_constellation("8psk").points
    noise = rayleigh().y - np.einsum("nrt,nt->nr", rayleigh().h, points[labels])
    panel.show_vectors(
        Vectors(12 * points[labels] + noise, np.tile(12.0 * np.eye(2), (1000, 1, 1)), labels), "8psk"
    )
    panel.jump.click()
    assert "No such vector" in panel.status.text()
    panel.freeze.setChecked(False)
    qtbot.keyClick(panel.slider, Qt.Key_Right)
    assert panel.freeze.isChecked() and "Not as measured" in panel.status.text()
    assert "<b>1.0</b>" in panel.status.text() and set(counts(panel).values()) == {0}
    panel.slider.setValue(21)
    assert "<b>10.0</b>" in panel.status.text()
    assert counts(panel)["mmse"] > counts(panel)["type2"] > counts(panel)["type1"] > counts(panel)["mld"]
    panel.restore.click()
    assert "Not as measured" not in panel.status.text() and set(counts(panel).values()) == {0}


def test_it_advances_by_its_timer_unless_frozen(panel, qtbot):
    shown = panel.vector
    for _ in range(20):
        panel.show_vectors(rayleigh(n=50), "8psk")
    assert panel.vector is shown and panel.timer.interval() >= 2000
    panel.timer.setInterval(20)
    qtbot.waitUntil(lambda: len(panel.sample.y) == 50)
    qtbot.mouseClick(panel.step, Qt.LeftButton)
    shown = panel.vector
    qtbot.wait(100)
    assert panel.vector is shown
    qtbot.mouseClick(panel.step, Qt.LeftButton)
    assert (panel.vector.y != shown.y).all()


def test_the_jump_visits_vectors_that_mmse_gets_wrong_and_type1_right(panel, qtbot):
    seen = set()
    for _ in range(5):
        qtbot.mouseClick(panel.jump, Qt.LeftButton)
        assert "wrong" in panel.labels["mmse"][2].text() and "right" in panel.labels["type1"][2].text()
        seen.add(panel.vector.y[0, 0])
    assert len(seen) == 5 and panel.freeze.isChecked()


@pytest.mark.parametrize("stream", [0, 1])
def test_dragging_moves_the_received_point_in_one_plane(panel, qtbot, stream):
    planes, measured = panel.planes["type1"], panel.vector
    other = planes[1 - stream].received
    qtbot.mouseClick(planes[stream], Qt.LeftButton, pos=pixel(planes[stream], 0.3 + 0.9j))
    assert panel.planes["mld"][stream].received == pytest.approx(0.3 + 0.9j, abs=0.02)
    assert planes[1 - stream].received == pytest.approx(other)
    assert panel.freeze.isChecked() and "dragged" in panel.status.text()
    panel.restore.click()
    assert (panel.vector.y == measured.y).all() and "Not as measured" not in panel.status.text()


@pytest.mark.parametrize(("modulation", "shape"), [("16apsk", "ring"), ("16qam", "square")])
def test_type1_takes_the_wanted_symbol_as_continuous(panel, modulation, shape):
    panel.freeze.setChecked(True)
    panel.show_vectors(rayleigh(modulation), modulation)
    assert f"Interferer: <b>{shape}" in panel.labels["type2"][0].text()
    assert f"Wanted: <b>{shape}" in panel.labels["type1"][1].text()
    assert f"as a {shape}" in panel.captions.text()


def test_the_grey_is_painted_where_the_likelihood_is(panel):
    """With H = 4 I, the likelihood is 15 dB down at sqrt(1.5 ln 10) / 4 from the received point."""
    centre, radius = 0.35 + 0.2j, np.sqrt(1.5 * np.log(10)) / 4
    panel.show_vectors(
        Vectors(np.array([[4 * centre, 4]]), 4 * np.eye(2)[None], np.zeros((1, 2), int)), "8psk"
    )
    panel.step.click()
    plane = panel.planes["mld"][0]
    image = plane.grab().toImage()

    def darkness(point):
        return 255 - QColor(image.pixel(pixel(plane, point))).red()

    half = 90 / 255 * (255 - QColor(THEMES["light"].muted).red())
    assert darkness(centre - radius) == pytest.approx(half, abs=6)
    assert darkness(centre - 1j * radius) == pytest.approx(half, abs=6)
    assert darkness(-centre) == 0


@pytest.mark.parametrize("h", [[[9, 0], [0, 0]], [[0, 9], [0, 0]], [[9, 9], [0, 0]], [[1e4, 0], [0, 1e4]]])
@pytest.mark.parametrize("modulation", ["bpsk", "16qam"])
def test_a_loose_cable_or_a_noiseless_link_is_drawn(panel, h, modulation):
    panel.show_vectors(
        replace(rayleigh(modulation, n=9), h=np.tile(np.array(h, complex), (9, 1, 1))), modulation
    )
    panel.grab()
    panel.clouds.click()
    panel.grab()
    assert np.isfinite([[planes[0].estimate, planes[0].received] for planes in panel.planes.values()]).all()


def test_a_large_constellation_gets_a_smaller_sample(panel):
    panel.show_vectors(rayleigh("64qam"), "64qam")
    assert "of 250 wrong" in panel.labels["mld"][0].text()


def test_without_vectors_it_says_what_is_needed(panel):
    panel.show_vectors(None, "8psk")
    panel.timer.timeout.emit()
    assert panel.notice.isVisible() and "multiplexing" in panel.notice.text()
    assert not panel.planes["mld"][0].isVisible()
    panel.show_vectors(rayleigh(), "8psk")
    assert panel.planes["mld"][0].isVisible()
    panel.show_vectors(None, "8psk")
    panel.jump.click()
    assert panel.notice.isVisible()


def test_text_scales_with_size_and_font_and_is_not_cut(panel, qtbot):
    panel.show_vectors(rayleigh("16qam"), "16qam")
    heights = []
    for width, height, font_px in [(1000, 620, 11), (1000, 620, 30), (1340, 640, 30), (1900, 950, 30)]:
        font = QFont(panel.font())
        font.setPixelSize(font_px)
        panel.setFont(font)
        panel.resize(width, height)
        qtbot.wait(10)
        assert (panel.width(), panel.height()) == (width, height)
        for widget in (panel.status, *panel.labels["mld"], *panel.findChildren(QAbstractButton)):
            assert widget.sizeHint().width() <= widget.width()
        assert panel.captions.heightForWidth(panel.captions.width()) <= panel.captions.height()
        heights.append(panel.planes["mld"][0].fontMetrics().height())
    assert heights == sorted(set(heights))


def test_the_colour_is_painted_as_the_assumed_density(panel):
    def depth(name, point):
        plane = panel.planes[name][1]
        return 255 - QColor(plane.grab().toImage().pixel(pixel(plane, point))).green()

    panel.show_vectors(Vectors(np.array([[0, -9]]), np.eye(2)[None], np.zeros((1, 2), int)), "16qam")
    assert depth("mmse", 0.7j) / depth("mmse", 0j) == pytest.approx(np.exp(-0.49), abs=0.03)
    assert depth("type2", 1.15 + 0j) > 0 and depth("type2", 1.3 + 0j) == 0
    assert pixel(panel.planes["mld"][1], 1j).y() < pixel(panel.planes["mld"][1], 0j).y()
    panel.show_vectors(panel.vector, "qpsk")
    assert depth("type2", 1j) > 0 and depth("type2", 0.9j) == depth("type1", 1j) == 0
