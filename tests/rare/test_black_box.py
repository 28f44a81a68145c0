"""Any score, with calls to it as the cost."""

import math

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import DEPENDENT, HARD, REFERENCE, total
from elmcvx.rare.exploring import adaptation
from tests.statistics import assert_near, assert_right, quiet_study

NORMALS = [stats.norm()] * 2
METHODS = ["auto", "crude", "splitting", "cross-entropy"]
ignore_warnings = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


@pytest.mark.long
@pytest.mark.parametrize("name", REFERENCE | HARD)
def test_auto_is_right(name):
    problem = (REFERENCE | HARD)[name]
    study = quiet_study(problem.event, runs=6, max_evaluations=30_000)
    assert_right(study, problem.log_probability)
    assert np.median([result.rel_error for result in study.results]) < 0.1


def test_the_dependent_lognormal_sum():
    result = elm.estimate(DEPENDENT.event, rel_error=0.02)
    assert result.rel_error <= 0.02
    assert_near(result, DEPENDENT.log_probability)


@pytest.mark.parametrize("rho", [-0.7, 1.0])
def test_a_correlation_reaches_the_score(rho):
    event = elm.Exceeds(total, NORMALS, 4, correlation=[[1, rho], [rho, 1]])
    assert_near(elm.estimate(event), stats.norm.logsf(4 / math.sqrt(2 + 2 * rho)))


@pytest.mark.long
def test_splitting_chains_are_pooled_where_no_mixture_fits(monkeypatch):
    monkeypatch.setattr(adaptation, "flaw_of", lambda *_: "a reason")
    monkeypatch.setattr("elmcvx.rare.black_box.scheme.better_histograms", lambda *_: None)
    problem = REFERENCE["four-branch"]
    study = quiet_study(problem.event, "mixtures", 20, max_evaluations=15_000)
    fit = study.results[0].fit
    assert fit.counts.all() and "nested" in {report.label for report in fit.constraints}
    assert {result.evaluations for result in study.results} == {15_000}
    assert_right(study, problem.log_probability)


class Counted:
    def __init__(self, interrupt_at=math.inf):
        self.points, self.interrupt_at = [], interrupt_at

    def __call__(self, x):
        if sum(map(len, self.points)) >= self.interrupt_at:
            raise KeyboardInterrupt
        self.points.append(x.copy())
        answer = x.sum(axis=1)
        x[:] = np.nan  # A score may overwrite its argument.
        return answer


@ignore_warnings
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [1_000, 12_345])
def test_every_call_is_counted_and_none_repeated(method, budget):
    score = Counted()
    result = elm.estimate(elm.Exceeds(score, NORMALS, 3), method, max_evaluations=budget)
    points = np.concatenate(score.points)
    assert 0.9 * budget < result.evaluations == len(points) <= budget
    assert len(np.unique(points, axis=0)) == len(points)
    assert np.array_equal(result.scored[0], points)


def test_points_that_round_together_are_scored_once():
    score = Counted()
    with pytest.raises(elm.SamplingError, match="may be impossible"):
        elm.estimate(elm.Exceeds(score, [stats.uniform()], 2))
    assert np.count_nonzero(np.concatenate(score.points) == 1) == 1


@pytest.mark.parametrize("method", METHODS)
def test_a_target_error_is_met(method):
    result = elm.estimate(elm.Exceeds(total, NORMALS, 3), method, n=1_000, rel_error=0.01)
    assert result.rel_error <= 0.01
    assert_near(result, stats.norm.logsf(3 / 2**0.5))


@pytest.mark.parametrize("method", ["auto", "splitting", "cross-entropy"])
@pytest.mark.parametrize(
    "score", [lambda x: np.minimum(x[:, 0], 2), lambda x: np.tanh(x[:, 0]), lambda x: 0 * x[:, 0]]
)
def test_a_score_that_levels_off_stops_and_says_so(method, score):
    with pytest.raises(elm.SamplingError, match="below gamma = 3.*impossible"):
        elm.estimate(elm.Exceeds(score, NORMALS, 3), method, rel_error=0.01)


@pytest.mark.parametrize("method", METHODS)
def test_a_certain_event(method):
    result = elm.estimate(elm.Exceeds(total, [stats.expon()] * 2, -1), method)
    assert result.probability == pytest.approx(1, abs=1e-9) and result.rel_error < 1e-3


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda x: np.where(x[:, 0] > 3, np.nan, x[:, 0]), r"NaN at the point \[3\."),
        (lambda x: x, r"shape \(\d+, 2\)"),
        (lambda x: x.sum(), r"shape \(\)"),
        (lambda x: ["high"] * len(x), "real numbers"),
    ],
)
def test_a_bad_score_is_explained(score, message):
    with pytest.raises(elm.InputError, match=message):
        elm.estimate(elm.Exceeds(score, NORMALS, 3.1))


def test_infinite_scores_are_allowed():
    event = elm.Exceeds(
        lambda x: np.select([x[:, 0] > 4, x[:, 0] < 0], [np.inf, -np.inf], x[:, 0]), NORMALS, 9
    )
    assert_near(elm.estimate(event), stats.norm.logsf(4))


@pytest.mark.parametrize("method", ["auto", "crude", "cross-entropy"])
def test_an_interrupt_keeps_the_draws(method):
    with pytest.warns(elm.ElmWarning, match="interrupted"):
        result = elm.estimate(elm.Exceeds(Counted(20_000), NORMALS, 3), method)
    assert 20_000 <= result.evaluations == len(result.scored[1]) < 25_000
    assert_near(result, stats.norm.logsf(3 / 2**0.5))


def test_an_interrupt_in_the_pilot_hands_back_the_scores():
    with pytest.raises(elm.Interrupted) as stopped:
        elm.estimate(elm.Exceeds(Counted(1_000), NORMALS, 3))
    assert len(stopped.value.scores) >= 1_000
    assert np.array_equal(stopped.value.points.sum(axis=1), stopped.value.scores)


def test_a_tail_curve_needs_no_more_calls():
    score = Counted()
    result, gammas = elm.estimate(elm.Exceeds(score, NORMALS, 6)), np.array([4, 6, 6.5])
    curve = result.tail_curve(gammas)
    assert np.all(
        np.abs(curve.log_probability - stats.norm.logsf(gammas / 2**0.5)) < 4 * curve.rel_error
    )
    assert sum(map(len, score.points)) == result.evaluations
