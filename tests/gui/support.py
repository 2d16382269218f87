"""Reads the window and types into it."""

import csv

from PyQt5.QtCore import Qt


def frames(window):
    return window.logbook.latest.frames_detected if window.logbook.latest else 0


def enter(qtbot, box, text):
    box.selectAll()
    qtbot.keyClicks(box, text)
    qtbot.keyClick(box, Qt.Key_Return)


def levels(window, name):
    """The Eb/N0 of a detector's points on the present curve."""
    return [ebn0_db for ebn0_db, _ in window.logbook.current.traces().get(name, ())]


def columns(window):
    table = window.dashboard.totals.table
    return [table.horizontalHeaderItem(column).text() for column in range(table.columnCount())]


def tick(window, detector):
    window.controls.fields["detectors"].findItems(detector, Qt.MatchExactly)[0].setCheckState(Qt.Checked)


def read_csv(path):
    return list(csv.DictReader(path.read_text().splitlines()))
