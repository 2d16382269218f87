"""The paper's Table II."""

from benchmarks.report import table
from testbed.paper.rivals import TABLE_II_DETECTORS, table_ii


def main() -> None:
    seconds = table_ii()
    rows = (
        [f"`{name}`", *(f"{1e3 * column[name]:.1f}" for column in seconds.values())]
        for name in TABLE_II_DETECTORS
    )
    table("Table II: milliseconds for a million symbols, one H per vector", ("Detector", *seconds), rows)
