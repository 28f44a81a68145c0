"""A run resumes from its store, and a store that is not its own is left alone."""

import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from elmcvx.rare.events.earlier import store_of

INPUTS = {"a": stats.norm(), "b": stats.lognorm(0.2), "c": 2.0}
SAMPLE = Path(__file__).parents[1] / "stores" / "format-1.db"
"""Thirty crude calls to a + b + c, which failed where a > 1."""
SCRIPT = """
import os, sys
from scipy import stats
import elmcvx as elm

calls = []
def score(a, b):
    calls.append(a)
    if len(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), 9)
    return a + b * b / 10
event = elm.Exceeds(score, {"a": stats.norm(), "b": stats.norm()}, 4, vectorized=False)
print(repr(elm.estimate(event, max_evaluations=150, store=sys.argv[1]).probability), len(calls))
"""


def event(inputs=INPUTS, score=lambda a, b, c: a + b + c, **options):
    return elm.Exceeds(score, inputs, 4, **options)


@pytest.mark.skipif(sys.platform == "win32", reason="There is no SIGKILL.")
def test_a_killed_run_resumes_to_the_same_answer(tmp_path):
    def run(name, fatal):
        command = [sys.executable, "-c", SCRIPT, tmp_path / name, str(fatal)]
        return subprocess.run(command, capture_output=True, text=True)

    whole = run("whole.db", 0).stdout.split()
    assert run("cut.db", 41).returncode == -signal.SIGKILL
    assert run("cut.db", 0).stdout.split() == [whole[0], str(int(whole[1]) - 40 + 2)]


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_run_resumes_after_an_error(error, tmp_path):
    calls = []

    def score(a, b, c):
        calls.append(len(a))
        if len(calls) == 100:
            raise error
        return a + b + c

    with pytest.raises(error):
        elm.estimate(
            event(score=score),
            store=tmp_path / "calls.db",
            method="mixtures",
            max_evaluations=2_000,
        )
    resumed = elm.estimate(
        event(score=score), store=tmp_path / "calls.db", method="mixtures", max_evaluations=2_000
    )
    assert (
        resumed.probability
        == elm.estimate(event(), method="mixtures", max_evaluations=2_000).probability
    )
    assert sum(calls) == resumed.evaluations + calls[99] + 2


def test_a_store_of_format_1_opens_whole(tmp_path):
    with closing(store_of(event(on_failure="safe"), shutil.copy(SAMPLE, tmp_path))) as store:
        points, answer = store.calls
        expected = np.where(points[:, 0] > 1, np.nan, points.sum(axis=1))
        assert len(points) == 30 and np.isnan(expected).any()
        assert answer.values[:, 0] == pytest.approx(expected, nan_ok=True)


def altered(statement):
    def alter(path):
        with closing(sqlite3.connect(path)) as file, file:
            file.execute(statement)

    return alter


@pytest.mark.parametrize(
    ("change", "asked", "message"),
    [
        (Path.touch, event(INPUTS | {"c": 2.5}), "other inputs"),
        (Path.touch, event(INPUTS | {"b": stats.lognorm(0.21)}), "other inputs"),
        (Path.touch, event(score=lambda a, b, c: a + b + 1.001 * c), "another score"),
        (lambda path: path.write_text("a, b\n1, 2"), event(), "not a store"),
        (altered("PRAGMA application_id = 7"), event(), "not a store"),
        (altered("PRAGMA user_version = 3"), event(), "later elmcvx"),
        (altered("UPDATE calls SET score = 9 WHERE rowid = 7"), event(), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5_000]), event(), "damaged"),
    ],
)
def test_a_wrong_store_is_refused_and_left_alone(change, asked, message, tmp_path):
    change(path := Path(shutil.copy(SAMPLE, tmp_path)))
    before = path.read_bytes()
    with pytest.raises(elm.InputError, match=message):
        elm.estimate(asked, max_evaluations=100, store=path)
    assert path.read_bytes() == before and [*tmp_path.iterdir()] == [path]


def test_a_sum_has_no_store(tmp_path):
    with pytest.raises(elm.InputError, match="Leave it out"):
        elm.estimate(elm.SumExceeds([stats.expon()] * 2, 9), store=tmp_path / "calls.db")


def test_a_store_that_another_program_is_reading_says_so_before_any_call(tmp_path, monkeypatch):
    monkeypatch.setattr("elmcvx.calls.store.FIRST_WAIT", 0.1)
    calls = []
    event = elm.Exceeds(lambda x: calls.append(len(x)) or x[:, 0], [stats.norm()], 3)
    elm.estimate(event, "crude", n=5_000, store=tmp_path / "calls.db")
    with closing(sqlite3.connect(tmp_path / "calls.db")) as other:
        reading, _ = other.execute("SELECT * FROM calls"), calls.clear()
        reading.fetchone()
        with pytest.raises(elm.InputError, match="locked by another program"):
            elm.estimate(event, "crude", n=5_000, rng=1, store=tmp_path / "calls.db")
    assert calls == []
