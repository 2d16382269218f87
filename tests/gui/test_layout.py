"""Nothing is cut off or too small to read on a projector."""

from types import SimpleNamespace

import pytest
from PyQt5.QtCore import Qt

from testbed import detector_names, run_sweep
from testbed.gui.logbook import Logbook
from testbed.gui.panels.constellations import Cloud, comparison_text
from testbed.gui.panels.error_rates import Curves
from testbed.gui.scenes import SCENES
from testbed.gui.theme import THEMES, Plot
from testbed.gui.wording import SUBJECTS
from testbed.gui.worker.messages import Task
from testbed.scoring.statistics import Versus
from tests.gui.support import frames


def settle(window, until, size):
    window.resize(*size)
    until(lambda drawn=window.drawn: window.error or window.drawn > drawn + 8)
    assert (window.width(), window.height()) == size and not window.error


def assert_in_sight(widget):
    assert widget.isVisible()
    while widget.parent():
        assert widget.parent().rect().contains(widget.geometry()), widget
        widget = widget.parent()


def assert_nothing_is_clipped(window):
    board = window.dashboard
    buttons = map(window.commands.widgetForAction, window.commands.actions()[:3])
    clouds = [cloud for cloud in board.findChildren(Cloud) if cloud.isVisible()]
    plots = [plot for plot in board.findChildren(Plot) if plot.isVisible()]
    for widget in (
        *buttons,
        *clouds,
        *plots,
        *(dock for name, dock in board.docks.items() if board.is_shown(name)),
    ):
        assert_in_sight(widget)
    for cloud in clouds:  # the count of wrong symbols lies above the diagram, or beside it
        text_width, area = cloud.fontMetrics().horizontalAdvance("88 wrong"), cloud.area()
        beside = area.width() - area.height() >= 2 * text_width
        assert beside or area.top() >= cloud.fontMetrics().height() or not cloud._caption
    for plot in plots:
        assert plot.plotItem.width() <= plot.width() and plot.plotItem.height() <= plot.height()
        assert plot.getAxis("bottom").label.boundingRect().width() <= plot.width()
    table = board.totals.table
    if table.isVisible():
        shown = range(table.columnCount())
        assert sum(map(table.columnWidth, shown)) <= table.viewport().width()
        assert all(table.sizeHintForColumn(column) <= table.columnWidth(column) for column in shown)
    assert "missed" in window.status.text() and window.status.sizeHint().width() <= window.status.width()


@pytest.mark.slow
def test_scenes_on_a_projector(open_window, until, click):
    window = open_window()
    for index, scene in enumerate(SCENES.values()):
        click(window, scene.title)
        until(lambda: window.task is not Task.SWEEP)
        settle(window, until, ((960, 540), (1024, 768))[index % 2])
        assert_nothing_is_clipped(window)


@pytest.mark.parametrize("count", [7, 14])
@pytest.mark.slow
def test_many_detectors_stay_legible_on_a_projector(open_window, until, count):
    window = open_window(detectors=detector_names()[:count], interferer="wifi", modulation="qpsk")
    until(lambda: window.warning)
    for size in (1024, 768), (960, 540), (1920, 1080):  # the second is the third at a scale of 2
        settle(window, until, size)
        assert_nothing_is_clipped(window)
        assert min(heading.width() for heading in window.dashboard.constellations.headings.values()) > 65
    table = window.dashboard.totals.table
    assert len({table.item(row, 0).data(Qt.DecorationRole).name() for row in range(count)}) == count


def test_panels_fit_a_projector_and_can_be_enlarged_hidden_and_scaled(open_window, until, qtbot, click):
    window = open_window(channel="rayleigh", n_rx=4, ebn0=5)
    board = window.dashboard
    until(lambda: frames(window))
    settle(window, until, (1024, 768))
    assert_nothing_is_clipped(window)
    assert not board.spectrum.isVisible() and board.curves.plot.height() > 250
    for name in ("Spectrum", "Channel"):
        click(window, name)
    settle(window, until, (1024, 768))
    assert_nothing_is_clipped(window)
    meters = board.spectrum.meters
    widths = [meters.fontMetrics().horizontalAdvance(bar.text) for bar in meters.bars]
    assert len(widths) == 4 and max(widths) < meters.width() / meters.columns()
    for index, names in enumerate(SUBJECTS.values()):
        window.controls.subjects.setCurrentIndex(index)
        until(lambda first=window.controls.fields[names[0]]: first.isHidden() or first.visibleRegion())
        assert_in_sight(window.controls.subjects)

    for _ in range(2):
        click(window, "Larger text")
    settle(window, until, (1024, 768))
    assert_in_sight(window.commands.widgetForAction(window.commands.by_name["Doctor"]))
    for _ in range(2):
        click(window, "Smaller text")
    qtbot.mouseClick(board.titles["BER curve"].enlarge, Qt.LeftButton)
    until(lambda: board.curves.width() > 1000 and board.curves.height() > 600)
    heights = [board.curves.plot.getAxis("left").line_px]
    for grow in (lambda: window.resize(1920, 1080), lambda: click(window, "Larger text")):
        grow()
        until(lambda: board.curves.plot.getAxis("left").line_px > heights[-1])
        heights.append(board.curves.plot.getAxis("left").line_px)
    assert max(item.opts["pen"].width() for item in board.curves.plot._items) >= 4
    qtbot.mouseClick(board.titles["BER curve"].hide_panel, Qt.LeftButton)
    assert not board.curves.isVisible() and board.constellations.isVisible()
    assert not window.commands.by_name["BER curve"].isChecked()


def test_many_curves_have_their_own_keys_and_leave_room_for_the_plot(qtbot):
    sweep, logbook = run_sweep(detectors="zf", ebn0="0:20:10", vectors=2000), Logbook()
    for number in range(12):
        logbook.add_stored(sweep, f"a sweep whose name fills a line of the legend, number {number}")
    qtbot.addWidget(curves := Curves(THEMES["dark"]))
    curves.resize(300, 330)
    curves.show()
    curves.draw(SimpleNamespace(logbook=logbook))
    qtbot.wait(20)
    assert curves.height() == 330 and 210 < curves.plot.height() < 230
    assert len({(own.marker, own.dashes) for own in curves.plot.series if own.width == 2}) == 12


@pytest.mark.parametrize(
    ("ratio", "text"),
    [(6.32, "6.3\u00d7 fewer"), (1.04, "3.8% fewer"), (0.98, "2% more"), (0.5, "2.0\u00d7 more")],
)
def test_a_small_advantage_is_not_rounded_away(ratio, text):
    versus = Versus("mmse", ratio, (0.995 * ratio, 1.005 * ratio))
    assert comparison_text(versus) == f"{text} errors than MMSE"
