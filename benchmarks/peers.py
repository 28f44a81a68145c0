"""From arrays to error bars, beside pymbar's and FastMBAR's solve. Needs the benchmarks extra."""

import logging
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

import elmcvx as elm
from benchmarks.measure import best_time, table
from benchmarks.samples import gaussian_draws

SHAPES = [(16, 64_000), (50, 100_000), (4, 1_000_000)]
KT = 0.00831446261815324 * 300
# alchemlyb's published values for the benzene data, which pymbar 4.0.3 reproduces.
BENZENE = [1.61906927, 2.55799023, 2.98630159, 3.04115570]
BENZENE_ERRORS = [0.008802, 0.014432, 0.018097, 0.020879]


def potentials(s, n):
    counts = np.full(s, n // s)
    widths = np.linspace(1, 1.5, s)
    return -gaussian_draws(np.arange(s) * 0.8, widths, counts, np.random.default_rng(0))[1], counts


def ours(u, counts):
    fit = elm.Model.from_potentials(u, counts).solve([elm.ell(0) == 1])
    return -np.array([*fit.log_ell.values()]), np.array([*fit.rel_error.values()])


def with_pymbar(u, counts):
    from pymbar import MBAR

    return MBAR(u, counts).f_k


def with_fastmbar(u, counts):
    from FastMBAR import FastMBAR

    return FastMBAR(u, counts, cuda=False, method="Newton").F


def speeds():
    for s, n in SHAPES:
        u, counts = potentials(s, n)
        # Taking turns keeps a slow spell of the machine from falling on one contestant alone.
        calls = [partial(solve, u, counts) for solve in (ours, with_pymbar, with_fastmbar)]
        rounds = [[best_time(call, 2) for call in calls] for _ in range(3)]
        seconds, *times = np.min([[taken for taken, _ in row] for row in rounds], axis=0).tolist()
        (found, _), *theirs = (answer for _, answer in rounds[0])
        gap = max(float(np.abs(other - other[0] - found).max()) for other in theirs)
        yield f"({s}, {n:,})", seconds, *times, min(times) / seconds, gap


def memory(u, counts):
    tracemalloc.start()
    ours(u, counts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def growth():
    for s, n in SHAPES:
        small, large = potentials(s, n), potentials(s, 10 * n)
        times = [best_time(lambda given=given: ours(*given), 5)[0] for given in (small, large)]
        peaks = [memory(*given) for given in (small, large)]
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "u.npy"), large[0])
            mapped = memory(np.load(Path(folder, "u.npy"), mmap_mode="r"), large[1])
        ratios = peaks[0] / small[0].nbytes, mapped / large[0].nbytes
        yield f"({s}, {n:,})", *ratios, times[1] / times[0], peaks[1] / peaks[0]


def benzene():
    """Ian Kenney's simulation of benzene in water (CC0), from the alchemtest package."""
    from alchemtest.gmx import load_benzene

    files = sorted(load_benzene().data["Coulomb"])
    parts = [np.loadtxt(name, comments=("#", "@"))[:, 2:7] for name in files]
    found, errors = ours(np.vstack(parts).T / KT, [len(part) for part in parts])
    for k, (value, error) in enumerate(zip(BENZENE, BENZENE_ERRORS), 1):
        yield k, f"{found[k]:.8f}", abs(found[k] - value), errors[k] / error


if __name__ == "__main__":
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    header = ["(s, n)", "elmcvx, s", "pymbar, s", "FastMBAR, s", "lead", "largest gap in log ℓ"]
    table("Speed", header, speeds())
    header = [
        "(s, n)",
        "memory / input",
        "memory-mapped, at 10 n",
        "time at 10 n",
        "memory at 10 n",
    ]
    table("Growth", header, growth())
    table("Benzene", ["state", "free energy", "gap", "error / published"], benzene())
