"""The table of every command. It never breaks or shortens a word, and so never a number."""

from collections.abc import Iterator

import rich.table
from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult

#: The space between two columns, and at the two edges together.
_BETWEEN = 2


class Table(rich.table.Table):
    """In a pipe, each row is one line, however long.

    In a terminal, cells wrap between words. Columns that still do not fit continue in a further table, which
    repeats the first `keys` columns.
    """

    def __init__(self, *headings: str, keys: int = 1) -> None:
        super().__init__(*headings)
        self.keys = keys

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        texts = [[str(cell) for cell in (column.header, *column.cells)] for column in self.columns]
        whole = [max(map(cell_len, column)) for column in texts]
        least = [max(map(cell_len, " ".join(column).split()), default=0) for column in texts]
        room = options.max_width if console.is_terminal else _span(whole)
        for part in self._parts(least, room):
            widths = {index: whole[index] for index in part}
            for _ in range(_span(list(widths.values())) - room):
                loosest = max(part, key=lambda index: widths[index] - least[index])
                widths[loosest] = max(widths[loosest] - 1, least[loosest])
            wide_enough = options.update_width(_span(list(widths.values())))
            yield from console.render(self._plain(widths), wide_enough)

    def _parts(self, widths: list[int], room: int) -> Iterator[list[int]]:
        """The indices of the columns of each table."""
        keys = list(range(self.keys))
        part = keys
        for index in range(self.keys, len(widths)):
            if part != keys and _span([widths[own] for own in (*part, index)]) > room:
                yield part
                part = keys
            part = [*part, index]
        yield part

    def _plain(self, widths: dict[int, int]) -> rich.table.Table:
        table = rich.table.Table(
            box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False, caption=self.caption
        )
        columns = [self.columns[index] for index in widths]
        for column, width in zip(columns, widths.values(), strict=True):
            table.add_column(column.header, justify=column.justify, width=width)
        for row, *cells in zip(self.rows, *(column.cells for column in columns), strict=True):
            table.add_row(*cells, style=row.style)
        return table


def _span(widths: list[int]) -> int:
    return sum(widths) + _BETWEEN * len(widths)
