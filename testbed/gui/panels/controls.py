"""The settings beside the plots. The controls only report changes, and the window applies them."""

from pathlib import Path
from typing import Any

from PyQt5.QtCore import QEvent, QObject, Qt, pyqtSignal
from PyQt5.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QFormLayout,
    QGroupBox,
    QHBoxLayout,
    QLabel,
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QSizePolicy,
    QVBoxLayout,
    QWidget,
)

from drivers.radio import PLAUSIBLE, WIDEST, Limits, Origin
from testbed.bench.gains import automatic, requested
from testbed.bench.simulation import channel_name
from testbed.coding.ldpc import CODES
from testbed.detection.constellations import MODULATIONS, modulation_text
from testbed.detection.registry import detector_name, detector_names
from testbed.gui.panels.ebn0_field import NOT_SET_DB, Ebn0Field
from testbed.gui.panels.more import MoreSettings
from testbed.gui.wording import LABELS, for_the_window
from testbed.settings.applying import (
    why_ignored,
)
from testbed.settings.declarations import SETTINGS
from testbed.settings.declarations.link import FADINGS, RECEIVERS, SCHEMES, WAVEFORMS
from testbed.settings.declarations.radio import CHANNELS, ROLES
from testbed.settings.declarations.setting import Route
from testbed.settings.experiment import Experiment

_OF_ONE_END = ("tx_gain", "rx_gain", "receiver")
_CHECKED, _UNCHECKED = Qt.CheckState.Checked, Qt.CheckState.Unchecked


class Controls(QWidget):
    """`changed` carries {setting: value}. `fields` holds the widgets by the name of their setting."""

    changed = pyqtSignal(dict)
    connect_to = pyqtSignal(str)

    def __init__(self) -> None:
        super().__init__()
        self.fields: dict[str, Any] = {}
        self.auto = {name: QCheckBox("auto") for name in ("tx_gain", "rx_gain")}
        #: True while the program sets the widgets, whose signals are then not the user's changes.
        self._showing = False
        self._chosen: tuple[str, ...] = ()
        self._column = QVBoxLayout(self)
        self._column.setContentsMargins(4, 0, 4, 0)
        self._column.setSpacing(2)

        self._add_radio_group()
        self._add_link_group()
        self._add_simulation_group()
        self._add_detector_group()
        self._add_more_settings()

    def _add_radio_group(self) -> None:
        self.radio = self._group("Radio")
        self.uri, self.connect_button = QLineEdit(), QPushButton("Connect")
        self.uri.setToolTip("sim, ip:HOST, usb:X.Y.Z or module:name. Separate several boards with commas.")
        self.connect_button.setToolTip(
            "Open that radio and start. Unless its role is receive, it transmits, and an automatic TX gain "
            "is adjusted to reach the Eb/N0 below."
        )
        for signal in (self.uri.returnPressed, self.connect_button.clicked):
            signal.connect(lambda: self.connect_to.emit(self.uri.text()))
        self._form.addRow(_beside(self.uri, self.connect_button))
        self._choice("role", ROLES)
        self._number("frequency", " MHz", 3, 1, "Carrier frequency in MHz.", 1e6)
        self._number("tx_gain", " dB", 2, 1, "TX gain in dB, up to the `tx_ceiling`.")
        self._number("rx_gain", " dB", 0, 1, "RX gain in dB. Its range depends on the frequency.")
        self._number(
            "ebn0",
            " dB",
            1,
            1,
            "Eb/N0 in dB, averaged over the fading. On a board, the TX gain is adjusted to reach this value.",
        )

    def _add_link_group(self) -> None:
        self.link = self._group("Link")
        self._choice("modulation", MODULATIONS)
        self._choice("scheme", SCHEMES)
        self._choice("waveform", (*WAVEFORMS, "auto"))
        self._choice("receiver", RECEIVERS)
        self._choice("code", ("none", *CODES))
        self._choice("fading", FADINGS)

    def _add_simulation_group(self) -> None:
        self.simulation = self._group("Simulated radio")
        self._choice("channel", CHANNELS)
        self._choice("interferer", ("none", "wifi", "hopper", "tone"))
        self.why_cable = QLabel("Fading is injected before the cable.")
        self.why_cable.setToolTip(for_the_window(SETTINGS["fading"].help))
        self.why_cable.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Preferred)
        self._form.insertRow(1, self.why_cable)
        self._number("ppm", " ppm", 1, 5, SETTINGS["ppm"].help)
        self.fields["ppm"].setRange(-200, 200)

    def _add_detector_group(self) -> None:
        self._column.setStretchFactor(self._group("Detectors"), 1)
        self.detectors = QListWidget()
        self.detectors.setToolTip("Every ticked detector sees the same symbols.")
        self.detectors.setSizePolicy(
            self.detectors.sizePolicy().Ignored, self.detectors.sizePolicy().Expanding
        )
        self.detectors.setMinimumHeight(70)
        self.detectors.itemChanged.connect(self._ticked)
        self._form.addRow(self.detectors)
        self._items: dict[str, QListWidgetItem] = {}

    def _add_more_settings(self) -> None:
        self.more, self.unfold = MoreSettings(), QCheckBox("More settings")
        self.more.changed.connect(self.changed)
        self.unfold.toggled.connect(self.more.setVisible)
        self._column.addWidget(self.unfold)
        self._column.addWidget(self.more)
        self.more.hide()

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        """Scrolling past a control must not change it, least of all the TX gain."""
        return (
            isinstance(watched, QWidget)
            and event is not None
            and event.type() == QEvent.Type.Wheel
            and not watched.hasFocus()
        )

    def _group(self, heading: str) -> QGroupBox:
        group = QGroupBox(heading)
        self._form = QFormLayout(group)
        self._form.setContentsMargins(6, 4, 6, 6)
        self._form.setVerticalSpacing(4)
        self._column.addWidget(group)
        return group

    def _add(self, name: str, widget: QWidget, tip: str) -> None:
        self.fields[name] = widget
        widget.setToolTip(for_the_window(tip))
        widget.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        widget.installEventFilter(self)
        self._form.addRow(LABELS[name], _beside(widget, self.auto[name]) if name in self.auto else widget)

    def _number(self, name: str, unit: str, decimals: int, step: float, tip: str, scale: float = 1) -> None:
        box = Ebn0Field() if name == "ebn0" else QDoubleSpinBox()
        box.setSuffix(unit)
        box.setDecimals(decimals)
        box.setSingleStep(step)
        box.setKeyboardTracking(False)
        box.valueChanged.connect(lambda value: self._report(name, value * scale))
        if name in self.auto:
            self.auto[name].setToolTip(
                "Raise the gain from a low value until the signal is clean, and then hold it."
            )
            self.auto[name].toggled.connect(lambda on: self._report(name, "auto" if on else box.value()))
        self._add(name, box, tip)

    def _choice(self, name: str, choices: tuple[str, ...]) -> None:
        box = QComboBox()
        box.setSizeAdjustPolicy(QComboBox.AdjustToMinimumContentsLengthWithIcon)
        for choice in choices:
            box.addItem(choice, choice)
        box.currentIndexChanged.connect(lambda index: self._report(name, box.itemData(index)))
        self._add(name, box, SETTINGS[name].help)

    def _report(self, name: str, value: object) -> None:
        if not self._showing:
            self.changed.emit({name: None if (name, value) == ("ebn0", NOT_SET_DB) else value})

    def _ticked(self, item: QListWidgetItem) -> None:
        others = [name for name in self._chosen if detector_name(name) != item.text()]
        self._report("detectors", [*others, item.text()] if item.checkState() == _CHECKED else others)

    def show_settings(self, experiment: Experiment, limits: Limits | None, recording: str | None) -> None:
        if recording or limits is None:
            limits = PLAUSIBLE if experiment.origin is Origin.DEVICE else WIDEST
        self.uri.setText(Path(recording).name if recording else ", ".join(experiment.uris))
        self.more.show_settings(experiment)
        self.show_limits(limits, experiment.tx_ceiling)
        self._showing = True
        self._show_numbers(experiment, recording)
        self._show_choices(experiment)
        self._show_detectors(experiment)
        self._enable(experiment, recording)
        self._showing = False

    def _show_numbers(self, experiment: Experiment, recording: str | None) -> None:
        settings = requested(experiment)
        ebn0 = experiment.ebn0 if isinstance(experiment.ebn0, float) else NOT_SET_DB
        numbers = {"frequency": settings.frequency_hz / 1e6, "ebn0": ebn0, "ppm": experiment.ppm}
        for name, auto, gain in zip(
            self.auto, automatic(experiment), (settings.tx_gain_db, settings.rx_gain_db), strict=True
        ):
            self.auto[name].setChecked(auto)
            self.fields[name].setEnabled(not auto and not recording)
            if not auto:
                numbers[name] = gain
        for name, value in numbers.items():
            self.fields[name].setValue(value)

    def _show_choices(self, experiment: Experiment) -> None:
        choices = {
            name: getattr(experiment, name)
            for name in ("role", "modulation", "scheme", "waveform", "receiver", "fading")
        }
        choices["code"] = experiment.code or "none"
        choices["interferer"] = " + ".join(experiment.interferer or ["none"])
        for name, choice in (choices | {"channel": channel_name(experiment)}).items():
            if self.fields[name].findData(choice) < 0:
                self.fields[name].addItem(Path(modulation_text(choice)).name, choice)
            self.fields[name].setCurrentIndex(self.fields[name].findData(choice))

    def _show_detectors(self, experiment: Experiment) -> None:
        self._chosen, ticked = experiment.detectors, list(map(detector_name, experiment.detectors))
        for name in dict.fromkeys([*ticked, *(self._items or detector_names())]):
            if name not in self._items:
                self._items[name] = QListWidgetItem(name, self.detectors)
            self._items[name].setCheckState(_CHECKED if name in ticked else _UNCHECKED)

    def _enable(self, experiment: Experiment, recording: str | None) -> None:
        cabled = experiment.simulated and channel_name(experiment) == "cable"
        self.why_cable.setVisible(cabled and experiment.fading != "none")
        self.simulation.setEnabled(experiment.simulated and not recording)
        for widget in (
            self.link,
            self.more,
            self.fields["ebn0"],
            self.fields["frequency"],
            self.fields["receiver"],
            *self.auto.values(),
        ):
            widget.setEnabled(not recording)
        self.fields["role"].setEnabled(not recording)
        for widget in self._unused_by(experiment):
            widget.setEnabled(False)

    def _unused_by(self, experiment: Experiment) -> list[QWidget]:
        """The controls that a station does not use: those of the other end, and those that need both ends."""
        if experiment.role == "both":
            return []
        idle = [name for name in _OF_ONE_END if why_ignored(name, experiment, Route.BOARD, sweep=False)]
        unused = [widgets[name] for widgets in (self.fields, self.auto) for name in idle if name in widgets]
        unused.append(self.auto["tx_gain"])
        return unused if experiment.sampling == "importance" else [*unused, self.fields["ebn0"]]

    def show_limits(self, limits: Limits, ceiling_db: float) -> None:
        self._showing = True
        self.fields["frequency"].setRange(*(hertz / 1e6 for hertz in limits.frequency_hz))
        self.fields["tx_gain"].setRange(limits.tx_gain_db[0], min(limits.tx_gain_db[1], ceiling_db))
        self.fields["rx_gain"].setRange(*limits.rx_gain_db)
        self._showing = False

    def note_measured_ebn0(self, ebn0_db: float | None) -> None:
        self.fields["ebn0"].measured_db = ebn0_db

    def show_automatic_gains(self, tx_db: float | None, rx_db: float | None) -> None:
        self._showing = True
        for name, gain in zip(self.auto, (tx_db, rx_db), strict=True):
            if self.auto[name].isChecked() and gain is not None:
                self.fields[name].setValue(gain)
        self._showing = False


def _beside(wide: QWidget, narrow: QWidget) -> QWidget:
    pair = QWidget()
    row = QHBoxLayout(pair)
    row.setContentsMargins(0, 0, 0, 0)
    row.addWidget(wide, 1)
    row.addWidget(narrow)
    return pair
