"""The mixed signal at the antennas, and beside it what each detector makes of it."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from PyQt5.QtWidgets import QGridLayout, QWidget

from testbed.gui.panels.cloud import Cloud
from testbed.gui.panels.heading import Heading
from testbed.gui.theme import Theme
from testbed.gui.worker.messages import Symbols
from testbed.link.results import LinkResult
from testbed.report.formats import ber_text
from testbed.report.palette import look, title

#: Pictures whose symbols stay on the screen, so that the clouds evolve instead of flickering.
_PERSISTENCE = 4


class Constellations(QWidget):
    def __init__(self, theme: Theme, names: Sequence[str], n_rx: int, ideal: np.ndarray) -> None:
        super().__init__()
        self.setToolTip(
            "Each detector's estimates of the latest 800 symbols. Circles are the ideal points. A cross is a "
            "wrong symbol, tied to the one that was sent. MLD gives only ideal points."
        )
        self._recent: deque[Symbols] = deque(maxlen=_PERSISTENCE)
        grid = QGridLayout(self)
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setSpacing(4)
        raw_columns = -(-n_rx // 2)
        self.antennas = [Cloud(theme, f"RX{n + 1}", theme.muted, 2.4) for n in range(n_rx)]
        for n, panel in enumerate(self.antennas):
            grid.addWidget(panel, 1 + n % 2, n // 2)
        grid.addWidget(Heading(theme, "Received", theme.text, "both streams, mixed"), 0, 0, 1, raw_columns)
        reach = 1.45 * np.abs(ideal.view(float)).max()
        self.panels = {
            name: [Cloud(theme, f"TX{n}", look(name).colour, reach, ideal) for n in (1, 2)] for name in names
        }
        self.headings = {name: Heading(theme, title(name), look(name).colour) for name in names}
        for column, name in enumerate(names, raw_columns):
            grid.addWidget(self.headings[name], 0, column)
            for row, panel in enumerate(self.panels[name], 1):
                grid.addWidget(panel, row, column)
        for column in range(raw_columns + len(names)):
            grid.setColumnStretch(column, 1)
        for row in (1, 2):
            grid.setRowStretch(row, 1)

    @property
    def empty(self) -> bool:
        return not self._recent

    def forget(self) -> None:
        self._recent.clear()
        for panel in self.findChildren(Cloud):
            panel.draw()
        for heading in self.headings.values():
            heading.say("", "")

    def draw(self, symbols: Symbols | None) -> None:
        if symbols is None:
            self.forget()
            return
        self._recent.append(symbols)
        sent = np.concatenate([s.sent for s in self._recent])
        for panel, points in zip(
            self.antennas, np.concatenate([s.received for s in self._recent]).T, strict=True
        ):
            panel.draw(points)
        for name, pair in self.panels.items():
            points = np.concatenate([s.estimates[name] for s in self._recent])
            wrong = np.concatenate([s.wrong[name] for s in self._recent])
            for stream, panel in enumerate(pair):
                x_hat, bad = points[:, stream], wrong[:, stream]
                panel.draw(x_hat[~bad], x_hat[bad], sent[bad, stream])

    def show_rates(self, result: LinkResult) -> None:
        """Each detector against the first, once both have errors enough for a ratio."""
        (first, base), *_ = result.detectors.items()
        for name, rate in result.detectors.items():
            remark = ""
            if name != first and min(base.bit_errors, rate.bit_errors) >= 100:
                ratio = (base.ber or 0) / (rate.ber or 1)
                times = round(max(ratio, 1 / ratio), 1)
                words = f"{times}\u00d7 {'fewer' if ratio > 1 else 'more'} errors than"
                remark = f"{words if times > 1 else 'as many errors as'} {title(first)}"
            self.headings[name].say(
                f"BER {ber_text(rate, 1)}" if rate.bit_errors else "",
                remark if rate.bit_errors else ber_text(rate),
            )
