"""Two workers against one, on a score that keeps a core busy for a set time for each point."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from distributed import Client, LocalCluster
from scipy import stats

import elmcvx as elm
from benchmarks.measure import best_time, table


def slow(milliseconds, x):
    until = time.process_time() + milliseconds * len(x) / 1_000
    while time.process_time() < until:
        pass
    return x.sum(axis=1)


def timed(executor, milliseconds):
    event = elm.Exceeds(partial(slow, milliseconds), [stats.norm()] * 4, 9)
    run = partial(elm.estimate, executor=executor, progress=False)
    run(elm.Exceeds(event.score, event.marginals, 0), "crude", n=500)  # Starts the workers.
    return best_time(partial(run, event), 1)[0]


def with_processes(workers, milliseconds):
    with ProcessPoolExecutor(workers) as pool:
        return timed(pool, milliseconds)


def with_dask(workers, milliseconds):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        return timed(client.get_executor(), milliseconds)


def rows():
    runs = [("process pool", with_processes, 0.5), ("Dask", with_dask, 0.5), ("Dask", with_dask, 2)]
    for name, run, milliseconds in runs:
        one, two = run(1, milliseconds), run(2, milliseconds)
        yield name, milliseconds, one, two, one / two


if __name__ == "__main__":
    header = ["executor", "ms a point", "one worker, s", "two workers, s", "speed-up"]
    table("Workers", header, rows())
