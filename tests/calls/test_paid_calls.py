"""Calls that are already paid for, and calls that are skipped."""

import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from tests.calls.test_store import event as store_event
from tests.statistics import assert_near, assert_right, quiet_study

NORMAL, LOGNORMAL = stats.norm(), stats.lognorm(0.3)


def product(a, b, c):
    return a * b * c


def event(gamma=8.0, score=product, spread=0.3, **options):
    return elm.Exceeds(
        score, {"a": LOGNORMAL, "b": LOGNORMAL, "c": stats.lognorm(spread)}, gamma, **options
    )


def log_truth(gamma=8.0, spread=0.3):
    return NORMAL.logsf(np.log(gamma) / np.sqrt(0.18 + spread**2))


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    path = tmp_path_factory.mktemp("paid") / "calls.db"
    return elm.estimate(event(), max_evaluations=150, store=path), path


def test_every_form_of_start_is_the_same(first):
    (result, path), calls = first, []
    wider = event(9.0, lambda a, b, c: calls.append(len(a)) or a * b * c, spread=0.35)
    by_name = dict(zip("cba", result.scored[0].T[::-1])), list(result.scored[1])
    found = [
        elm.estimate(wider, max_evaluations=100, start=s)
        for s in (result, path, result.scored, by_name)
    ]
    assert_near(found[0], log_truth(9.0, 0.35))
    assert (
        len({r.probability for r in found}) == 1 and found[0].evaluations == 100 == sum(calls) / 4
    )
    assert len(found[0].scored[0]) == 100 and found[0].rel_error < 0.01


def test_a_start_serves_mixtures_and_copulas(first):
    tied = event(20.0, correlation=0.5 + 0.5 * np.eye(3))
    for calls in (100, 20_000):
        result = elm.estimate(tied, max_evaluations=calls, start=first[0])
        assert_near(result, NORMAL.logsf(np.log(20) / (0.3 * 6**0.5)))


def test_a_store_of_format_1_is_a_start(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "stores" / "format-1.db", tmp_path)
    before, total = Path(path).read_bytes(), store_event()
    result = elm.estimate(total, max_evaluations=100, start=path)
    crude = elm.estimate(total, "crude", n=10**6)
    assert result.probability == pytest.approx(
        crude.probability, rel=4 * np.hypot(result.rel_error, crude.rel_error)
    )
    assert Path(path).read_bytes() == before


def test_a_bad_start_is_refused(first, tmp_path):
    result, (points, scores) = first[0], first[0].scored
    for other, start, message in [
        (event(score=lambda a, b, c: 1.01 * a * b * c), result, "another score"),
        (event(), (points[:, :2], scores), "must be the same"),
        (event(), (-points, scores), "could take"),
        (event(), (points, scores[1:]), "one score for each"),
        (event(), tmp_path / "none.db", "no store"),
        (elm.SumExceeds([NORMAL] * 3, 5), result, "leave it out"),
    ]:
        with pytest.raises(elm.InputError, match=message):
            elm.estimate(other, max_evaluations=100, start=start)
    assert not (tmp_path / "none.db").exists()


def flaky(a, b, c):
    is_lost = np.array([zlib.crc32(x.tobytes()) % 4 == 0 for x in a])
    return np.where(is_lost, np.nan, a * b * c)


@pytest.mark.parametrize(
    ("method", "gamma", "calls", "runs"),
    [("auto", 8.0, 150, 4), ("mixtures", 8.0, 4_000, 20), ("crude", 2.0, 2_000, 20)],
)
def test_calls_that_fail_by_chance_are_skipped(method, gamma, calls, runs):
    study = quiet_study(event(gamma, flaky, on_failure="skip"), method, runs, max_evaluations=calls)
    assert_right(study, log_truth(gamma))
    assert study.rel_error < 0.15 and not any("skip" in str(w) for w in study.warnings)
    assert all(0.1 < r.failures / r.evaluations < 0.4 for r in study.results)


def test_skipping_warns_if_failures_follow_the_event():
    def diverges(a, b, c):
        return np.where(a * b * c > 8.5, np.nan, a * b * c)

    with pytest.warns(elm.ElmWarning, match="may have to do with it"):
        elm.estimate(event(score=diverges, on_failure="skip"), max_evaluations=20_000)
    with pytest.raises(elm.InputError, match="cannot leave a draw out"):
        elm.estimate(event(on_failure="skip"), "splitting")
