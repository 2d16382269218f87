"""Sionna's detectors, where it is installed (pip install sionna-no-rt). It is no dependency."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

from benchmarks import coding
from benchmarks.report import table
from testbed import make_code, make_detector
from testbed.paper.rivals import best_seconds, rayleigh_batch

VECTORS = 2**14


def _speeds(
    title: str, name: str, peer: Callable[[], object], own: Callable[[], object], count: int
) -> tuple[str, str, str, str]:
    seconds = best_seconds({"peer": peer, "own": own}, 3)
    return (
        title,
        f"{count / seconds['peer'] / 1e6:.2f} M/s",
        f"{name}, {seconds['peer'] / seconds['own']:.0f}x",
        "",
    )


def main() -> None:
    if not find_spec("sionna"):
        print("\nSionna is not installed, so its detectors are left out.")
        return
    import torch
    from sionna.phy import mapping, mimo
    from sionna.phy.fec import ldpc

    torch.set_num_threads(1)
    y, h, n0 = rayleigh_batch("8psk", VECTORS)
    points = torch.tensor(make_detector("mld", "8psk").constellation.points, dtype=torch.complex64)
    options = {"constellation": mapping.Constellation("custom", 3, points=points), "hard_out": True}
    peers = {
        "mld": mimo.MaximumLikelihoodDetector("symbol", "maxlog", 2, **options),
        "mmse-unbiased": mimo.LinearDetector("lmmse", "symbol", "maxlog", **options),
    }
    tensors = (
        torch.tensor(y[:, 0]),
        torch.tensor(h[:, 0]),
        n0 * torch.eye(2, dtype=torch.complex64).expand(VECTORS, 2, 2),
    )
    rows = []
    for name, peer in peers.items():
        jobs = {"peer": partial(peer, *tensors), "own": partial(make_detector(name, "8psk").decide, y, h, n0)}
        seconds = best_seconds(jobs, 3)
        alike = (jobs["peer"]().numpy() == jobs["own"]()[:, 0]).mean()
        speed, ratio = VECTORS / seconds["peer"] / 1e6, seconds["peer"] / seconds["own"]
        rows.append((type(peer).__name__, f"{speed:.2f} M/s", f"`{name}`, {ratio:.0f}x", f"{alike:.3%}"))
    soft = mimo.MaximumLikelihoodDetector("bit", "maxlog", 2, constellation=options["constellation"])
    for name in ("mld", "type2-ring-max"):
        own = partial(make_detector(name, "8psk").llr, y, h, n0)
        rows.append(_speeds("Max-log LLRs", f"`{name}`", partial(soft, *tensors), own, VECTORS))
    y, h, n0 = rayleigh_batch("16qam", VECTORS // 4, streams=4, ebn0_db=10)
    kbest = mimo.KBestDetector(
        "symbol", 4, 16, constellation_type="qam", num_bits_per_symbol=4, hard_out=True
    )
    noise = n0 * torch.eye(4, dtype=torch.complex64).expand(len(y), 4, 4)
    peer = partial(kbest, torch.tensor(y[:, 0]), torch.tensor(h[:, 0]), noise)
    for name in ("kbest-16", "mld"):
        own = partial(make_detector(name, "16qam").decide, y, h, n0)
        rows.append(_speeds("K-best, K = 16, 4x4 16-QAM", f"`{name}`", peer, own, len(y)))
    code = make_code(coding.CODE)
    llr, decoder = (
        coding.noisy_llrs(code, 32),
        ldpc.LDPC5GDecoder(ldpc.LDPC5GEncoder(code.k, code.n), num_iter=20),
    )
    peer = partial(decoder, torch.tensor(-llr))  # it never stops early, so any LLRs take the same time
    rows.append(
        _speeds(
            "Its 5G LDPC code of that size, bits",
            f"`{coding.CODE}`",
            peer,
            partial(code.decode, llr),
            32 * code.k,
        )
    )
    table(
        "Sionna on CPU: 2x2 8-PSK unless named, one H per vector, one thread",
        ("Sionna", "Speed", "Here", "Same decisions"),
        rows,
    )
