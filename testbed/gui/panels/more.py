"""The rarer settings, folded away. Each is typed as on the command line, and empty means its default."""

from functools import partial

from PyQt5.QtCore import pyqtSignal
from PyQt5.QtWidgets import QFormLayout, QLineEdit, QWidget

from testbed.gui.wording import MORE_LABELS, for_the_window
from testbed.settings.applying import (
    route_of_link,
    why_ignored,
)
from testbed.settings.declarations import SETTINGS
from testbed.settings.experiment import Experiment


class MoreSettings(QWidget):
    """Has a field for each setting of a link that has no control of its own."""

    changed = pyqtSignal(dict)

    def __init__(self) -> None:
        super().__init__()
        form = QFormLayout(self)
        form.setContentsMargins(6, 0, 6, 0)
        form.setVerticalSpacing(3)
        self.sweep_range = QLineEdit()
        self.sweep_range.setPlaceholderText("0:21:3")
        self.sweep_range.setToolTip("The Eb/N0 of a sweep in dB, as start:end:step.")
        form.addRow("sweep range", self.sweep_range)
        self.fields = {name: QLineEdit() for name in MORE_LABELS}
        for name, field in self.fields.items():
            field.setToolTip(for_the_window(SETTINGS[name].help))
            field.setPlaceholderText(_text(Experiment.model_fields[name].default))
            field.editingFinished.connect(partial(self._edited, name))
            form.addRow(MORE_LABELS[name], field)

    def _edited(self, name: str) -> None:
        field = self.fields[name]
        if field.isModified():
            field.setModified(False)
            self.changed.emit({name: field.text().strip() or Experiment.model_fields[name].default})

    def show_settings(self, experiment: Experiment) -> None:
        for name, field in self.fields.items():
            if not field.isModified():  # the user is typing in a modified field
                value = getattr(experiment, name)
                field.setText("" if value == Experiment.model_fields[name].default else _text(value))
            # The window cannot choose the frequency, but its Survey searches the band.
            asked = (
                experiment.replace(detectors="mld") if name == "iterations" else experiment
            )  # imports no plug-in
            applies = name == "band" or not why_ignored(name, asked, route_of_link(experiment), False)
            field.setEnabled(applies)


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return ":".join(map(_text, value))
    if value is None:
        return ""
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)
