"""Nothing is cut off or too small to read on a projector."""

import pytest
from PyQt5.QtCore import Qt

from testbed import detector_names
from tests.gui.support import enter, frames


@pytest.mark.slow
def test_scenes_and_rare_settings_on_a_projector(open_window, until, qtbot):
    window = open_window()
    for index, scene in enumerate(window.commands.scenes.actions()):
        size = ((1024, 768), (960, 540))[index % 2]
        window.resize(*size)
        scene.trigger()
        drawn = window.drawn
        until(lambda drawn=drawn: frames(window) and window.drawn > drawn + 8)
        assert (window.width(), window.height()) == size and not window.error
        assert_nothing_is_clipped(window)
    window.controls.unfold.setChecked(True)
    enter(qtbot, window.controls.more.fields["sample_rate"], "2 MHz")
    assert window.experiment.sample_rate == 2e6
    window.change({"channel": "multipath"})
    assert window.experiment.fading == "none"
    enter(qtbot, window.controls.more.fields["doppler"], "fast")
    assert "doppler" in window.advice.text() and not window.controls.more.fields["doppler"].text()


def assert_nothing_is_clipped(window):
    rates, clouds = window.dashboard.error_rates, window.dashboard.constellations
    stop = window.commands.widgetForAction(window.commands.by_name["Start"])
    panels = [panel for pair in clouds.panels.values() for panel in pair] if clouds.isVisible() else []
    for widget in (window.lamp, stop, rates.table, rates.over_time, rates.against_ebn0, *panels):
        assert widget.isVisible()
        while widget is not window:
            assert widget.parent().rect().contains(widget.geometry()), widget
            widget = widget.parent()
    assert rates.over_time.geometry().bottom() < rates.table.y()
    shown = [column for column in range(rates.table.columnCount()) if not rates.table.isColumnHidden(column)]
    assert sum(map(rates.table.columnWidth, shown)) <= rates.table.viewport().width()
    assert all(rates.table.sizeHintForColumn(column) <= rates.table.columnWidth(column) for column in shown)
    assert "missed" in window.status.text() and window.status.sizeHint().width() <= window.status.width()


@pytest.mark.parametrize("count", [7, 14])
@pytest.mark.slow
def test_many_detectors_stay_legible_on_a_projector(open_window, until, count):
    names = detector_names()[:count]
    window = open_window(detectors=names, interferer="wifi", modulation="qpsk")
    until(window.advice.isVisible)
    for size in (1024, 768), (960, 540), (1920, 1080):  # the second is the third at a scale of 2
        window.resize(*size)
        until(lambda drawn=window.drawn: window.drawn > drawn + 8)
        assert (window.width(), window.height()) == size
        assert_nothing_is_clipped(window)
        assert min(heading.width() for heading in window.dashboard.constellations.headings.values()) > 65
    table = window.dashboard.error_rates.table
    assert len({table.item(row, 0).data(Qt.DecorationRole).name() for row in range(count)}) == count


@pytest.fixture
def usual_font(qapp):
    """The size that the command sets. The tests' own application has a larger one."""
    before, font = qapp.font(), qapp.font()
    font.setPointSize(9)
    qapp.setFont(font)
    yield
    qapp.setFont(before)


def test_four_receivers_fit_a_projector(usual_font, open_window, until):
    window = open_window(channel="rayleigh", n_rx=4, ebn0=5)
    window.resize(1024, 768)
    until(lambda: frames(window))
    window.commands.by_name["Spectrum and channel"].setChecked(True)
    until(lambda drawn=window.drawn: window.drawn > drawn + 12)
    signals = window.dashboard.signals
    assert window.width() == 1024 and len(signals.meters) == 4
    assert all(
        meter.fontMetrics().horizontalAdvance(meter.text()) < meter.width() for meter in signals.meters
    )
    assert signals.channel.plotItem.width() <= signals.channel.width()
    assert all(heading.stacked for heading in window.dashboard.constellations.headings.values())
