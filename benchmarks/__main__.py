import argparse
import os
from importlib import import_module

SECTIONS = (
    "detectors",
    "cliffs",
    "scaling",
    "table",
    "coding",
    "priors",
    "peers",
    "receiver",
    "replay",
    "disturbed",
    "sweep",
    "workers",
    "start",
    "gui",
    "sizes",
)
#: These take ten minutes and an hour, and run only when named.
LONG_SECTIONS = ("gui_memory", "soak")

parser = argparse.ArgumentParser("scripts/benchmark")
parser.add_argument(
    "sections", nargs="*", help=f"{', '.join(SECTIONS)}; only when named: {', '.join(LONG_SECTIONS)}"
)
sections = parser.parse_args().sections or SECTIONS
if unknown := set(sections) - {*SECTIONS, *LONG_SECTIONS}:
    parser.error(f"unknown section {unknown.pop()!r}. See --help.")
for name in ("NUMBA", "OPENBLAS", "MKL", "OMP"):
    os.environ[f"{name}_NUM_THREADS"] = "1"
# Once glibc has freed a large block it keeps such memory, which makes the peers up to four times as fast.
import_module("numpy").ones(2**21)
for section in sections:
    import_module(f"benchmarks.{section}").main()
