"""How time grows with the constellation and with the batch."""

from functools import partial

from benchmarks.report import table
from testbed import make_detector
from testbed.paper.rivals import best_seconds, rayleigh_batch


def _ns_per_vector(name: str, modulation: str, vectors: int) -> str:
    job = partial(make_detector(name, modulation).decide, *rayleigh_batch(modulation, vectors))
    return f"{best_seconds({name: job}, 3)[name] / vectors * 1e9:.1f}"


def main() -> None:
    modulations = "qpsk", "16qam", "64qam"
    names = "type1-square", "type2-square", "type1-square-max", "mld", "mld-exhaustive"
    rows = ([f"`{name}`", *(_ns_per_vector(name, m, 2**17) for m in modulations)] for name in names)
    table("Nanoseconds per vector against M", ("Detector", "M = 4", "M = 16", "M = 64"), rows)
    sizes = 10**4, 10**5, 10**6, 10**7
    rows = (
        [f"`{name}`", *(_ns_per_vector(name, "8psk", n) for n in sizes)] for name in ("type1", "type2", "mld")
    )
    table("Nanoseconds per vector against the batch, 8-PSK", ("Detector", *(f"{n:,}" for n in sizes)), rows)
