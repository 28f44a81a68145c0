"""Two workers against one, on a score that keeps a core busy; and 64, on one that waits."""

import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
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


def asleep(milliseconds, x):
    time.sleep(milliseconds * len(x) / 1_000)
    return x.sum(axis=1)


def threads(milliseconds=5):
    event = elm.Exceeds(partial(asleep, milliseconds), [stats.norm()] * 4, 9)
    seconds = []
    for count in (1, 64):
        with ThreadPoolExecutor(count) as pool:
            result = elm.estimate(event, max_evaluations=30_000, executor=pool, progress=False)
        seconds.append(result.seconds)
    yield milliseconds, *seconds, seconds[0] / seconds[1]


def rows():
    runs = [("process pool", with_processes, 0.5), ("Dask", with_dask, 0.5), ("Dask", with_dask, 2)]
    for name, run, milliseconds in runs:
        one, two = run(1, milliseconds), run(2, milliseconds)
        yield name, milliseconds, one, two, one / two


if __name__ == "__main__":
    header = ["executor", "ms a point", "one worker, s", "two workers, s", "speed-up"]
    table("Workers", header, rows())
    table("Threads", ["ms a point", "one thread, s", "64 threads, s", "speed-up"], threads())
