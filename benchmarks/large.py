"""Matrices that are never held whole. Each case runs in a process of its own, for its memory."""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from scipy import sparse

import elmcvx as elm
from benchmarks.measure import best_time, table


def peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def windows(centres, x):
    gaps = x - centres[:, None]
    gaps *= gaps
    gaps *= -0.5
    return gaps


def draws(s, n, gap):
    centres, counts = gap * np.arange(s), np.full(s, n // s)
    return centres, counts, np.random.default_rng(0).normal(np.repeat(centres, counts))


def solved(make):
    warnings.simplefilter("ignore", elm.ElmWarning)  # The ends of a long ladder are weakly linked.
    seconds, found = best_time(lambda: (m := make()).solve().log_ratio(m.names[-1], 0), 1)
    return seconds, str(found)


def computed(s, n):
    centres, counts, x = draws(s, n, 0.1)
    began = time.perf_counter()
    for start in range(0, len(x), 512):
        np.exp(windows(centres, x[start : start + 512]))
    one_pass = time.perf_counter() - began
    seconds, found = solved(lambda: elm.Model.from_function(partial(windows, centres), x, counts))
    return f"computed, {s} × {n:,}", found, seconds, f"{seconds / one_pass:.1f} passes", peak()


def banded(s, has_chains=False):
    centres, counts, x = draws(s, 1_000 * s, 1.0)
    rows = x.round().astype(np.int32).clip(9, s - 10)[:, None] + np.arange(-9, 10, dtype=np.int32)
    entries = (
        np.exp(-((x[:, None] - rows) ** 2) / 2).ravel(),
        rows.ravel(),
        19 * np.arange(len(x) + 1, dtype=np.int32),
    )
    weights = sparse.csc_array(entries, (s, len(x)))
    chains = np.zeros(len(x), int) if has_chains else None
    seconds, found = solved(lambda: elm.Model.from_weights(weights, counts, chains=chains))
    return f"sparse, {s:,} windows" + ", as chains" * has_chains, found, seconds, "", peak()


def distributed(workers):
    import dask.array as da
    from distributed import Client, LocalCluster

    centres, counts, x = draws(20, 15_000_000, 0.5)
    cluster = LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        del x
        size = 250_000
        x = da.random.default_rng(0).normal(size=counts.sum(), chunks=size)
        x += centres[1] * (da.arange(counts.sum(), chunks=size) // counts[0])
        array = x.map_blocks(partial(windows, centres), new_axis=0, chunks=(20, size), dtype=float)
        seconds, found = solved(lambda: elm.Model(array, counts))
        memory = peak() + sum(client.run(peak).values())
    return f"Dask, {array.nbytes / 1e9:.1f} GB, {workers} workers", found, seconds, "", memory


CASES = {
    "computed": [partial(computed, 200, 3_000_000)],
    "sparse": [partial(banded, s) for s in (100, 1_000, 2_000)] + [partial(banded, 2_000, True)],
    "dask": [partial(distributed, workers) for workers in (1, 2)],
    "largest": [partial(computed, 309, 9_000_000)],
}


def alone(case):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(case).result()


if __name__ == "__main__":
    cases = (case for name in sys.argv[1:] or CASES for case in CASES[name])
    header = ["matrix", "log ratio, truly 0", "seconds", "cost", "peak GB"]
    table("Large matrices", header, map(alone, cases))
