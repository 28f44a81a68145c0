"""Scores that fail, workers that die, and stores that cannot be trusted or written."""

import os
import sqlite3
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from distributed import Client
from scipy import stats

import elmcvx as elm

NORMALS = [stats.norm()] * 2
STRENGTH_AND_LOAD = [stats.norm(10, 0.6), stats.norm(6, 0.8)]


def total(x):
    return x.sum(axis=-1)


def crude(score, n=100, store=None, executor=None, rng=0, **options):
    event = elm.Exceeds(score, NORMALS, 1, **options)
    return elm.estimate(event, "crude", n, rng=rng, executor=executor, store=store)


def stored(path):
    with closing(sqlite3.connect(path)) as file:
        return file.execute("SELECT count(*) FROM calls").fetchone()[0]


@pytest.mark.parametrize("seed", range(3))
def test_scattered_failures_that_count_are_not_passed_over(seed):
    def margin(x):
        return np.where(np.sin(x @ [1e4, 3e4]) > np.cos(0.04 * np.pi), np.nan, x[:, 0] - x[:, 1])

    event = elm.Below(margin, STRENGTH_AND_LOAD, 0, on_failure="event")
    with pytest.warns(elm.ElmWarning) as caught:
        elm.estimate(event, max_evaluations=200, rng=seed)
    assert any("scattered" in str(warning.message) for warning in caught)


def test_a_tail_curve_marks_just_the_rows_beyond_its_reach():
    event = elm.Below(lambda x: x[:, 0] - x[:, 1], STRENGTH_AND_LOAD, 0)
    result = elm.estimate(event, max_evaluations=200, rng=2)
    with pytest.warns(elm.ElmWarning, match="do not reach γ = 1, γ = 2:"):
        curve = result.tail_curve([0, 1, 2])
    assert len(curve.warnings) == 1 and np.isinf(curve.rel_error).tolist() == [False, True, True]
    assert curve.probability[0] == pytest.approx(result.probability)


@pytest.mark.parametrize(("d", "moved"), [(2, 1.9), (2, 2.1), (10, 1.9)])
def test_a_store_notices_a_moved_edge(d, moved, tmp_path):
    def run(edge):
        event = elm.Exceeds(lambda x: total(x) > edge, [stats.norm()] * d, 1)
        return elm.estimate(event, "crude", 3_000, store=tmp_path / "calls.db").probability

    assert run(2) == run(2)
    with pytest.raises(elm.InputError, match="another score"):
        run(moved)


def test_a_store_forgives_the_seventh_digit(tmp_path):
    def score(x):
        return total(x) * (1 + 1e-7 * len(x))

    first, second = (crude(score, 300, tmp_path / "calls.db") for _ in range(2))
    assert first.probability == second.probability and stored(tmp_path / "calls.db") == 300


def create(barrier, folder):
    for k in range(20):
        barrier.wait(60)
        crude(total, 10, folder / f"{k}.db")


def test_two_runs_create_one_store(tmp_path):
    context = get_context("spawn")
    barrier = context.Barrier(2)
    runs = [context.Process(target=create, args=(barrier, tmp_path), daemon=True) for _ in range(2)]
    for step in ("start", "join"):
        for run in runs:
            getattr(run, step)()
    assert [run.exitcode for run in runs] == [0, 0]


@pytest.mark.parametrize("name", [":memory:", "file:y.db", "a?mode=ro"])
def test_a_path_is_a_path(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    crude(total, store=name)
    assert os.listdir() == [name] and stored(tmp_path / name) == 100


def connect_with(pragma, connect, *arguments, **options):
    (file := connect(*arguments, **options)).execute(f"PRAGMA {pragma}")
    return file


def test_a_store_that_cannot_be_written(tmp_path, monkeypatch):
    path, calls, connect = tmp_path / "calls.db", [], sqlite3.connect
    first = crude(total, store=path)
    monkeypatch.setattr(sqlite3, "connect", partial(connect_with, "query_only = 1", connect))
    assert crude(total, store=path).probability == first.probability
    with pytest.raises(elm.InputError, match="cannot be written"):
        crude(lambda x: calls.append(x) or total(x), store=path, rng=1)
    assert not calls
    monkeypatch.setattr(sqlite3, "connect", partial(connect_with, "max_page_count = 6", connect))
    with pytest.raises(elm.ElmError, match="disk is full.*resumes"):
        crude(total, 5_000, path, rng=1)
    assert stored(path) > 100


def exits(x):
    return sys.exit(3) if x[0] > 1.5 else total(x)


def dies(x):
    return os._exit(1) if x[0] > 1.5 else total(x)


def test_a_score_that_exits_has_failed():
    assert crude(exits, vectorized=False, on_failure="safe").failures > 0
    with pytest.raises(elm.ElmError, match=r"sys\.exit\(3\)") as caught:
        crude(exits, vectorized=False)
    assert len(caught.value.scores) > 0


def test_a_score_that_kills_its_worker(tmp_path):
    pool = ProcessPoolExecutor(1, get_context("spawn"))
    with pool, pytest.raises(elm.ElmError, match="killed its worker") as caught:
        crude(dies, store=tmp_path / "calls.db", executor=pool, vectorized=False)
    assert stored(tmp_path / "calls.db") == len(caught.value.scores) > 0


def test_an_executor_that_is_shut_down_meanwhile():
    pool, outcome = ThreadPoolExecutor(1), []

    def score(x):
        time.sleep(0.2)
        pool.shutdown(wait=False, cancel_futures=True)
        return total(x)

    def run():
        with pytest.raises(elm.ElmError, match="shut down") as caught:
            crude(score, executor=pool, vectorized=False)
        outcome.append(len(caught.value.scores))

    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join(30)
    assert outcome == [1]


def slow_or_failing(folder, x):
    try:
        (folder / "first").touch(exist_ok=False)
    except FileExistsError:
        (folder / f"paid {x[0]}").touch()
        time.sleep(0.6)
        return total(x)
    time.sleep(0.3)
    raise RuntimeError("the mesh is tangled")


def test_dask_keeps_the_calls_under_way(tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 5, "dashboard_address": None}
    with Client(host="127.0.0.1", **options) as client:
        score, path = partial(slow_or_failing, tmp_path), tmp_path / "calls.db"
        with pytest.raises(RuntimeError, match="tangled"):
            crude(score, store=path, executor=client.get_executor(), vectorized=False)
    assert stored(path) == len([*tmp_path.glob("paid *")]) >= 4
