"""From arrays to error bars, beside pymbar's and FastMBAR's solve. Needs the benchmarks extra."""

import logging
import subprocess
import sys
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import alchemlyb
import loguru
import numpy as np
from alchemlyb.parsing import amber, gmx, gomc

import elmcvx as elm
from benchmarks.measure import best_time, table
from benchmarks.samples import gaussian_draws

SHAPES = [(16, 64_000), (50, 100_000), (4, 1_000_000)]
LARGE = [(300, 12_000), (1_000, 5_000)]


def potentials(s, n, step=0.8):
    counts = np.full(s, n // s)
    widths = np.linspace(1, 1.5, s)
    return -gaussian_draws(np.arange(s) * step, widths, counts, np.random.default_rng(0))[1], counts


def ours(u, counts):
    fit = elm.Model.from_potentials(u, counts).solve([elm.ell(0) == 1])
    return -np.array([*fit.log_ell.values()]), np.array([*fit.rel_error.values()])


def with_pymbar(u, counts):
    from pymbar import MBAR

    return MBAR(u, counts).f_k


def with_fastmbar(u, counts):
    from FastMBAR import FastMBAR

    return FastMBAR(u, counts, cuda=False, method="Newton").F


def cases():
    from alchemtest.gmx import load_benzene

    frame = gromacs(load_benzene().data["VDW"])
    yield "benzene, 16 × 64,016", np.ascontiguousarray(frame.to_numpy().T), np.full(16, 4_001)
    for s, n in SHAPES + LARGE:
        yield f"{s} × {n:,}", *potentials(s, n)
    for s, n in LARGE:
        yield f"{s} × {n:,}, all overlapping", *potentials(s, n, 6 / s)


def raced(u, counts, solvers, rounds):
    """Taking turns keeps a slow spell of the machine from falling on one contestant alone."""
    calls = [partial(solve, u, counts) for solve in solvers]
    found = [[best_time(call, 2) for call in calls] for _ in range(rounds)]
    return np.min([[taken for taken, _ in row] for row in found], axis=0).tolist(), found[0]


def speeds():
    for name, u, counts in cases():
        solvers = (ours, with_pymbar, with_fastmbar)
        rounds = 3 if len(u) < 100 else 1
        (seconds, *times), ((_, (found, _)), *theirs) = raced(u, counts, solvers, rounds)
        gap = min(float(np.abs(other - other[0] - found).max()) for _, other in theirs)
        logs = np.maximum(u.min(axis=0) - u, -50)
        passes = seconds / best_time(partial(np.exp, logs, out=np.empty_like(u)), 5)[0]
        quicker = solvers[1 + int(np.argmin(times))]
        with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
            try:
                ours_busy, theirs_busy = raced(u, counts, (ours, quicker), 1)[0]
            finally:
                busy.kill()
        yield name, seconds, passes, *times, min(times) / seconds, theirs_busy / ours_busy, gap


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
        yield f"({s}, {n:,})", *ratios, times[1] / times[0], peaks[1] / large[0].nbytes


def gromacs(files):
    return alchemlyb.concat([gmx.extract_u_nk(name, T=300) for name in sorted(files)])


def frames():
    """Simulations from the alchemtest package, which credits their authors."""
    from alchemtest import amber as amber_data
    from alchemtest import gmx as gmx_data
    from alchemtest import gomc as gomc_data

    for leg, files in gmx_data.load_benzene().data.items():
        yield f"Gromacs benzene, {leg}", gromacs(files)
    yield (
        "Gromacs expanded ensemble 1",
        gromacs(gmx_data.load_expanded_ensemble_case_1().data["AllStates"]),
    )
    yield (
        "Gromacs replica exchange",
        gromacs(gmx_data.load_expanded_ensemble_case_3().data["AllStates"]),
    )
    files = amber_data.load_bace_example().data["complex"]["vdw"]
    yield "Amber BACE, vdw", alchemlyb.concat([amber.extract_u_nk(name, T=298) for name in files])
    files = gomc_data.load_benzene().data
    yield "GOMC benzene", alchemlyb.concat([gomc.extract_u_nk(name, T=298) for name in files])


def real_data():
    from pymbar import MBAR

    for name, frame in frames():
        model = elm.Model.from_frame(frame, independent=True)
        u = frame.to_numpy().T
        theirs = MBAR(u, model.counts, solver_protocol="robust").compute_free_energy_differences()
        first, last = model.names[0], model.names[-1]
        fit = model.solve([elm.ell(first) == 1])
        gap = np.abs(np.array([*fit.log_ell.values()]) + theirs["Delta_f"][0]).max()
        errors = (
            theirs["dDelta_f"][0, -1],
            fit.rel_error[last],
            elm.Model.from_frame(frame).solve().log_ratio(last, first).std_error,
        )
        yield name, f"{len(u)} × {u.shape[1]:,}", float(gap), *map(float, errors)


if __name__ == "__main__":
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    loguru.logger.remove()
    header = ["s × n", "elmcvx, s", "in exp passes", "pymbar, s", "FastMBAR, s", "lead"]
    table("Speed", [*header, "lead, one core busy", "gap in log ℓ"], speeds())
    header = ["(s, n)", "memory / input", "memory-mapped, at 10 n", "time at 10 n"]
    table("Growth", [*header, "memory / input at 10 n"], growth())
    header = ["data", "s × n", "gap in log ℓ", "pymbar's error", "ours"]
    table("Real data", [*header, "ours with times"], real_data())
