"""Two workers against one, on a score that takes half a millisecond a point."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from distributed import Client, LocalCluster
from scipy import stats

import elmcvx as elm
from benchmarks.measure import best_time, table


def slow(x):
    until = time.process_time() + 5e-4 * len(x)
    while time.process_time() < until:
        pass
    return x.sum(axis=1)


def timed(executor):
    run = partial(elm.estimate, elm.Exceeds(slow, [stats.norm()] * 4, 9), executor=executor)
    return best_time(partial(run, progress=False), 2)[0]


def with_processes(workers):
    with ProcessPoolExecutor(workers) as pool:
        return timed(pool)


def with_dask(workers):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        return timed(client.get_executor())


if __name__ == "__main__":
    pools = {"process pool": with_processes, "Dask": with_dask}
    times = ((name, run(1), run(2)) for name, run in pools.items())
    rows = ((name, one, two, one / two) for name, one, two in times)
    table("Workers", ["executor", "one worker, s", "two workers, s", "speed-up"], rows)
