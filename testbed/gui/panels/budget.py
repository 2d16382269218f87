"""The error budget: a live bar for each part of the EVM."""

from collections.abc import Mapping

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QGridLayout, QLabel, QProgressBar, QSizePolicy, QWidget

from testbed.results.tables import removal_gain_db

_COLUMNS = 3
#: A smaller share of the error has no bar. It costs 0.04 dB.
_LEAST_SHARE = 0.01


class BudgetBars(QWidget):
    """Each bar's length is that part's share of the error. The largest comes first."""

    def __init__(self) -> None:
        super().__init__()
        self.bars: list[QProgressBar] = []
        self._grid = QGridLayout(self)
        self._grid.setContentsMargins(4, 0, 0, 0)
        self._grid.setSpacing(4)
        self._grid.addWidget(QLabel("Error budget"), 0, 0)
        for column in range(_COLUMNS):
            self._grid.setColumnStretch(1 + column, 1)

    def show_budget(self, budget: Mapping[str, float]) -> None:
        total = sum(10 ** (db / 10) for db in budget.values())
        shares = {name: 10 ** (db / 10) / total for name, db in budget.items()}
        names = [name for name, share in shares.items() if share >= _LEAST_SHARE]
        while len(self.bars) < len(names):
            self._add_bar()
        for bar, name in zip(self.bars, names, strict=False):
            bar.setValue(round(100 * shares[name]))
            bar.setFormat(f"{name} {budget[name]:.0f} dB")
            gain_db = removal_gain_db(budget, name)
            gain = "" if gain_db is None else f" Without it, the EVM would be {gain_db:.1f} dB lower."
            bar.setToolTip(f"{shares[name]:.0%} of the error.{gain}")
        for place, bar in enumerate(self.bars):
            bar.setVisible(place < len(names))

    def _add_bar(self) -> None:
        bar = QProgressBar()
        bar.setAlignment(Qt.AlignmentFlag.AlignCenter)
        bar.setSizePolicy(QSizePolicy.Ignored, QSizePolicy.Fixed)
        row, column = divmod(len(self.bars), _COLUMNS)
        self._grid.addWidget(bar, row, 1 + column)
        self.bars.append(bar)
