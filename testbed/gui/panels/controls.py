"""The settings, with a field for each declaration. The controls only report changes to the session."""

from collections.abc import Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

from PyQt5.QtCore import QEvent, QObject, Qt, pyqtSignal
from PyQt5.QtWidgets import (
    QAbstractSpinBox,
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QGridLayout,
    QLabel,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QSizePolicy,
    QToolBox,
    QWidget,
)

from calibration.levels import START_TX_DB
from drivers.radio import PLAUSIBLE, WIDEST, Limits, Origin, RadioSettings
from testbed.bench.gains import automatic, requested
from testbed.coding.ldpc import CODES
from testbed.detection.constellations import MODULATIONS
from testbed.detection.registry import detector_name, detector_names
from testbed.gui.changes import SWEEP_DEFAULTS
from testbed.gui.panels.signals import stack
from testbed.gui.session import Session
from testbed.gui.wording import MAIN, SUBJECTS, for_the_window, label, values_of
from testbed.gui.worker.messages import Task
from testbed.results.link import LinkResult
from testbed.settings.applying import route_of_link, why_ignored
from testbed.settings.captions import value_text
from testbed.settings.declarations import SETTINGS
from testbed.settings.declarations.radio import CHANNELS, DEFAULT_EBN0_DB, HIGHEST_EBN0_DB, LOWEST_EBN0_DB
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment

#: The usual values of the settings that also take other text.
_CHOICES = {
    "modulation": MODULATIONS,
    "code": (None, *CODES),
    "channel": CHANNELS,
    "interferer": (None, ("wifi",), ("hopper",), ("tone",)),
}
#: (suffix, decimals, the size of that unit) of the settings that have a spin box.
_NUMBERS = {
    "frequency": (" MHz", 3, 1e6),
    "tx_gain": (" dB", 2, 1),
    "rx_gain": (" dB", 0, 1),
    "ebn0": (" dB", 1, 1),
}
#: Qt shows a spin box as empty at its minimum.
_NOT_SET_DB = LOWEST_EBN0_DB - 1
_DEFAULTS = {name: field.default for name, field in Experiment.model_fields.items()} | SWEEP_DEFAULTS
_CHECKED, _UNCHECKED = Qt.CheckState.Checked, Qt.CheckState.Unchecked


def applies(name: str, experiment: Experiment) -> bool:
    """Whether a setting's field is shown. No plug-in is imported, so each is assumed to take a prior."""
    if name == "ebn0":  # entering it makes a fixed TX gain automatic
        return experiment.role == "both" or experiment.sampling == "importance"
    if name == "tx_gain":
        return experiment.role != "receive"
    if name == "iterations" and experiment.has_own_receiver:
        experiment = experiment.replace(detectors="mld")
    in_a_sweep = name in SUBJECTS["Sweep"]
    if in_a_sweep and experiment.role != "both":
        return False
    # The survey searches the band.
    return name == "band" or not why_ignored(name, experiment, route_of_link(experiment), in_a_sweep)


def _text(value: object) -> str:
    """A value as it is typed on the command line."""
    if isinstance(value, tuple):
        return ":".join(map(_text, value))
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else str(value)


def _choice_text(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None:
        return "none" if name in _CHOICES else "default"
    return " + ".join(value) if isinstance(value, tuple) else value_text(name, value)


class _Ebn0Field(QDoubleSpinBox):
    """Empty while the gains decide the Eb/N0. A step then starts from `measured_db`, not from the minimum."""

    measured_db: float | None = None

    def stepEnabled(self) -> QAbstractSpinBox.StepEnabled:
        if self.value() == _NOT_SET_DB:
            return self.StepEnabled(self.StepUpEnabled | self.StepDownEnabled)
        return super().stepEnabled()

    def stepBy(self, steps: int) -> None:
        """A step down never empties the field, because an automatic gain without a target would rise."""
        self.interpretText()
        start_db = self.value()
        if start_db == _NOT_SET_DB:
            start_db = DEFAULT_EBN0_DB if self.measured_db is None else round(self.measured_db)
        self.setValue(max(start_db + steps * self.singleStep(), LOWEST_EBN0_DB))


class Controls(QWidget):
    """`changed` carries {setting: value}. `fields` holds the widgets by the name of their setting."""

    changed = pyqtSignal(dict)
    connect_to = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, Any] = {}
        self.auto = {name: QCheckBox("auto") for name in ("tx_gain", "rx_gain")}
        self.uri, self.connect_button, self.sweep_range = QLineEdit(), QPushButton("Connect"), QLineEdit()
        #: Each setting's label and fields, and each combo box's values.
        self._rows: dict[str, list[QWidget]] = {}
        self._choices: dict[str, list[object]] = {}
        self._drawn_for: object = None
        main = self._page(MAIN[1:], self.uri, self.connect_button)
        self.uri.setToolTip("sim, ip:HOST, usb:X.Y.Z or module:name. Separate several boards with commas.")
        self.connect_button.setToolTip(
            "Open that radio and start. Unless its role is receive, it transmits, and an automatic TX gain "
            "is adjusted to reach the Eb/N0 below."
        )
        for signal in (self.uri.returnPressed, self.connect_button.clicked):
            signal.connect(self._connect)
        self.sweep_range.setToolTip("The Eb/N0 of a sweep in dB, as start:end:step.")
        self.subjects = QToolBox()
        for subject, names in SUBJECTS.items():
            first_row = (QLabel("Eb/N0 range"), self.sweep_range) if subject == "Sweep" else ()
            self.subjects.addItem(self._page(names, *first_row), subject)
        stack(self, (main, 0), (self.subjects, 1))

    def _page(self, names: Sequence[str], *first_row: QWidget) -> QWidget:
        """The fields that offer choices come first."""
        page = QWidget()
        grid = QGridLayout(page)
        grid.setContentsMargins(4, 2, 4, 2)
        grid.setSpacing(4)
        grid.setColumnStretch(1, 1)
        self.fields |= {name: self._field(name) for name in names}
        if first_row:
            left = 2 if first_row[0] is self.uri else 1
            grid.addWidget(first_row[0], 0, 0, 1, left)
            grid.addWidget(first_row[1], 0, left, 1, 3 - left)
        for row, name in enumerate(
            sorted(names, key=lambda name: isinstance(self.fields[name], QLineEdit)), 1
        ):
            field, caption = self.fields[name], QLabel(label(name))
            field.setToolTip(f"<p>{escape(for_the_window(SETTINGS[name].help))}</p>")
            field.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
            field.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            field.installEventFilter(self)
            self._rows[name] = [caption, field]
            grid.addWidget(caption, row, 0)
            grid.addWidget(field, row, 1, 1, 1 if name in self.auto else 2)
            if name in self.auto:
                self._rows[name].append(self.auto[name])
                grid.addWidget(self.auto[name], row, 2)
        grid.setRowStretch(len(names) + 1, 1)
        return page

    def _field(self, name: str) -> QWidget:
        reader = SETTINGS[name].reader
        if name == "detectors":
            ticks = QListWidget()
            ticks.itemChanged.connect(self._ticked)
            return ticks
        if name in _NUMBERS:
            return self._number(name, *_NUMBERS[name])
        if name in _CHOICES:
            return self._choice(name, _CHOICES[name])
        if reader and reader.function == "choice":
            return self._choice(name, reader.arguments[1])
        if isinstance(_DEFAULTS[name], bool):
            return self._choice(name, (False, True))
        field = QLineEdit()
        field.setPlaceholderText(_text(_DEFAULTS[name]))
        field.editingFinished.connect(partial(self._edited, name))
        return field

    def _number(self, name: str, suffix: str, decimals: int, unit: float) -> QWidget:
        box = _Ebn0Field() if name == "ebn0" else QDoubleSpinBox()
        box.setSuffix(suffix)
        box.setDecimals(decimals)
        box.setKeyboardTracking(False)
        if name == "ebn0":
            box.setRange(_NOT_SET_DB, HIGHEST_EBN0_DB)
            box.setSpecialValueText("not set")
        box.valueChanged.connect(
            lambda value: self.changed.emit(
                {name: None if (name, value) == ("ebn0", _NOT_SET_DB) else value * unit}
            )
        )
        if name in self.auto:
            self.auto[name].setToolTip(
                "Raise the gain from a low value until the signal is clean, and then hold it."
            )
            self.auto[name].toggled.connect(
                lambda on: self.changed.emit({name: "auto" if on else box.value()})
            )
        return box

    def _choice(self, name: str, choices: Sequence[object]) -> QWidget:
        box, values = QComboBox(), list(choices)
        self._choices[name] = values
        box.addItems(_choice_text(name, value) for value in values)
        box.currentIndexChanged.connect(lambda index: self.changed.emit({name: values[index]}))
        return box

    def _edited(self, name: str) -> None:
        field = self.fields[name]
        if field.isModified():
            field.setModified(False)
            self.changed.emit({name: field.text().strip() or _DEFAULTS[name]})

    def _ticked(self, item: QListWidgetItem) -> None:
        others = [name for name in self._chosen if detector_name(name) != item.text()]
        self.changed.emit({"detectors": [*others, item.text()] if item.checkState() == _CHECKED else others})

    def _connect(self) -> None:
        self.uri.setModified(False)
        self.connect_to.emit(self.uri.text())

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        """Scrolling past a control must not change it, least of all the TX gain."""
        changes_by_wheel = isinstance(watched, QComboBox | QDoubleSpinBox) and not watched.hasFocus()
        return changes_by_wheel and event is not None and event.type() == QEvent.Type.Wheel

    def draw(self, session: Session, always: bool = False) -> None:
        """Set the fields if their source has changed, or `always`, as after a change that was refused."""
        shown, measured = session.shown, session.measured
        self.fields["ebn0"].measured_db = measured and measured.ebn0_db
        self.sweep_range.setPlaceholderText(session.sweep_range)
        # A stopped link shows the gain that Start would apply, and not that of an interrupted sweep.
        in_force = session.task is not Task.STOP or session.recording
        gains = _gains(shown, session.logbook.latest if in_force else None, measured)
        source = shown, gains, session.limits, session.recording
        if always or source != self._drawn_for:
            self._drawn_for = source
            self.show_settings(*source)

    def show_settings(
        self, experiment: Experiment, gains: dict[str, float], limits: Limits | None, recording: str | None
    ) -> None:
        """A field in which the user is typing keeps its text."""
        self.blockSignals(True)
        if not self.uri.isModified():
            self.uri.setText(Path(recording).name if recording else ", ".join(experiment.uris))
        self._show_numbers(experiment, gains, limits)
        self._show_detectors(experiment.detectors)
        for name, value in values_of(experiment).items():
            field = self.fields.get(name)
            if isinstance(field, QComboBox):
                if value not in self._choices[name]:
                    self._choices[name].append(value)
                    field.addItem(_choice_text(name, value))
                field.setCurrentIndex(self._choices[name].index(value))
            elif isinstance(field, QLineEdit) and not field.isModified():
                given = name in experiment.model_fields_set and value != _DEFAULTS[name]
                field.setText(_text(value) if given else "")
        self._show_what_applies(experiment, recording)
        self.blockSignals(False)

    def _show_numbers(self, experiment: Experiment, gains: dict[str, float], limits: Limits | None) -> None:
        limits = limits or (PLAUSIBLE if experiment.origin is Origin.DEVICE else WIDEST)
        lowest_db, highest_db = limits.tx_gain_db
        self.fields["frequency"].setRange(*(hertz / 1e6 for hertz in limits.frequency_hz))
        self.fields["tx_gain"].setRange(lowest_db, min(highest_db, experiment.tx_ceiling))
        self.fields["rx_gain"].setRange(*limits.rx_gain_db)
        ebn0 = experiment.ebn0 if isinstance(experiment.ebn0, float) else _NOT_SET_DB
        for name, value in (gains | {"frequency": experiment.carrier_hz / 1e6, "ebn0": ebn0}).items():
            if value != self.fields[name].value():
                self.fields[name].setValue(value)
        for box, is_automatic in zip(self.auto.values(), automatic(experiment), strict=True):
            box.setChecked(is_automatic)

    def _show_detectors(self, chosen: tuple[str, ...]) -> None:
        self._chosen, ticks = chosen, self.fields["detectors"]
        ticked, listed = (
            list(map(detector_name, chosen)),
            [ticks.item(n).text() for n in range(ticks.count())],
        )
        ticks.addItems(
            name for name in dict.fromkeys([*ticked, *(listed or detector_names())]) if name not in listed
        )
        for item in map(ticks.item, range(ticks.count())):
            item.setCheckState(_CHECKED if item.text() in ticked else _UNCHECKED)

    def _show_what_applies(self, experiment: Experiment, recording: str | None) -> None:
        """A recording's own settings are shown, but cannot be changed."""
        applying = {name for name in self._rows if applies(name, experiment)}
        for name, widgets in self._rows.items():
            for widget in widgets:
                widget.setVisible(name in applying)
                widget.setEnabled(not recording or Route.RECORDING in SETTINGS[name].on)
        for name, box in self.auto.items():
            self.fields[name].setEnabled(not recording and not box.isChecked())
        self.auto["tx_gain"].setVisible(experiment.role == "both")
        for index, names in enumerate(SUBJECTS.values()):
            self.subjects.setItemEnabled(index, not applying.isdisjoint(names))


def _gains(
    experiment: Experiment, latest: LinkResult | None, measured: LinkResult | None
) -> dict[str, float]:
    """The gains of the run on the screen. Until it begins, an automatic gain is the radio's latest."""
    asked, gains = requested(experiment), {}
    first = {"tx_gain": START_TX_DB, "rx_gain": RadioSettings.rx_gain_db}
    for name, is_automatic in zip(first, automatic(experiment), strict=True):
        result = measured if is_automatic else latest
        expected = first[name] if is_automatic else getattr(asked, f"{name}_db")
        reported = getattr(result, f"{name}_db", None)
        gains[name] = expected if reported is None else reported
    return gains
