"""The automatic scheme for independent sums, and drawing until a target is met."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import SUMS
from elmcvx import reference
from elmcvx.rare.running import pooled
from tests.statistics import assert_near, assert_right, quiet_study

CELLS = reference.cells()
EVENT, TRUTH = CELLS[0.9, 90].event, CELLS[0.9, 90].log_probability


def test_every_cell_reaches_a_thousandth():
    for cell in CELLS.values():
        result = elm.estimate(cell.event, rel_error=1e-3)
        assert result.rel_error <= 1e-3 and abs(result.probability / cell.probability - 1) < 4e-3


@pytest.mark.long
@pytest.mark.parametrize("name", SUMS)
def test_the_reference_sums_with_the_stopping_rule(name):
    study = quiet_study(SUMS[name][0], runs=40, n=2_000, rel_error=0.01)
    assert max(result.rel_error for result in study.results) <= 0.01
    assert_right(study, SUMS[name][1], floor=5e-7)


@pytest.mark.long
@pytest.mark.parametrize(
    ("marginals", "gamma", "truth"),
    [
        ([stats.expon()] * 100, 200, stats.gamma(100).logsf(200)),
        ([stats.expon()] * 2, 3_000, math.log(3_001) - 3_000),
        ([stats.expon(scale=1e-9)] * 4, 4e-8, stats.gamma(4).logsf(40)),
        ([stats.expon()] * 10, 10, stats.gamma(10).logsf(10)),
        ([stats.uniform()] * 5, 4.99, math.log(0.01**5 / 120)),
        ([stats.norm()] * 10, 200, stats.norm.logsf(200 / 10**0.5)),
        ([stats.Normal(), stats.norm(5, 10), stats.norm(-3)], 80, stats.norm.logsf(78 / 102**0.5)),
        ([stats.cauchy()] * 5, 1e6, stats.cauchy.logsf(2e5)),
        ([stats.cauchy()] * 5, -3, stats.cauchy.logsf(-0.6)),
        ([stats.gamma(1 + k / 4) for k in range(12)], 90, stats.gamma(28.5).logsf(90)),
        ([stats.levy()] * 3 + [stats.levy(scale=4)] * 2, 1e9, stats.levy(scale=49).logsf(1e9)),
    ],
)
def test_sums_with_closed_forms(marginals, gamma, truth):
    study = quiet_study(elm.SumExceeds(marginals, gamma), runs=30, n=8_000)
    assert_right(study, truth)
    assert study.rel_error < 0.05 and not study.warnings


@pytest.mark.parametrize(
    "event",
    [
        *(CELLS[key].event for key in [(0.2, 1e6), (0.1, 1e11), (0.1, 1e13)]),
        elm.SumExceeds([stats.lomax(1.1)] * 2, 1e7),
        elm.SumExceeds([stats.pareto(1.5)] * 20, 1e3),
        elm.SumExceeds([stats.weibull_min(0.5)] * 10, 1e4),
    ],
    ids=repr,
)
def test_tiny_errors_hold_when_a_second_term_is_rarely_large(event):
    exact, study = elm.estimate(event, "quadrature"), quiet_study(event, runs=100, n=4_096)
    assert_right(study, exact.log_probability, floor=min(exact.rel_error, 1e-10))
    assert study.rel_error < 1e-4


def test_auto_is_elm_on_inspectable_densities():
    result = elm.estimate(EVENT, n=5_000)
    scheme, model = result.scheme, result.model
    assert model.counts.sum() == len(result.points) == 5_000 < result.evaluations
    assert np.array([d.log_weight(result.points) for d in scheme.densities]) == pytest.approx(
        model.log_weights
    )
    again = model.solve(scheme.knowledge, control_variates=True)
    # The scheme takes one linear step, which differs from the maximum at second order.
    assert again.log_ell["target"] == pytest.approx(
        result.log_probability, abs=result.rel_error / 10
    )


def test_one_run_gives_a_tail_curve():
    curve = elm.estimate(EVENT).tail_curve([60, 90])
    truths = [CELLS[0.9, gamma].log_probability for gamma in (60, 90)]
    assert np.all(np.abs(curve.log_probability - truths) < 4 * curve.rel_error)


@pytest.mark.parametrize("method", ["auto", "A", "B", "ak", "crude", "quadrature"])
def test_answers_that_need_no_sampling(method):
    law = stats.weibull_min(0.5)
    assert elm.estimate(elm.SumExceeds([law] * 3, 0), method).interval() == (1, 1)
    assert elm.estimate(elm.SumExceeds([law], 1e6), method).log_probability == -1_000
    with pytest.warns(elm.ElmWarning, match="impossible"):
        assert elm.estimate(elm.SumExceeds([stats.uniform()] * 3, 3), method).probability == 0


@pytest.mark.parametrize("method", ["auto", "A3", "B", "mcis", "cross-entropy"])
def test_a_target_out_of_reach_gives_the_best_so_far(method):
    with pytest.warns(elm.ElmWarning) as issued:
        result = elm.estimate(EVENT, method, rel_error=1e-6, max_evaluations=90_000)
    assert "short of the target" in str(issued[-1].message) == str(result.warnings[-1])
    assert result.evaluations == 90_000
    assert_near(result, TRUTH)


@pytest.mark.parametrize("budget", [100, 1_000])
@pytest.mark.parametrize("method", ["auto", "A3", "B", "ak", "mcis"])
def test_a_tiny_budget_is_honoured(method, budget):
    study = quiet_study(CELLS[0.6, 1000].event, method, 5, max_evaluations=budget)
    assert {result.evaluations for result in study.results} == {budget}
    assert abs(study.log_probability - CELLS[0.6, 1000].log_probability) < 0.5


@pytest.mark.long
def test_folding_keeps_the_estimate_and_its_error(monkeypatch):
    monkeypatch.setattr(pooled, "FOLD_BEYOND", 2_048)
    study = quiet_study(EVENT, runs=60, n=16_384)
    assert study.results[0].model.counts.sum() == 2_048 < study.results[0].evaluations / 8
    assert_right(study, TRUTH)
    assert 0.6 < study.reported_rel_error / study.rel_error < 1.6


def test_memory_does_not_grow_with_a_long_run(monkeypatch):
    monkeypatch.setattr(pooled, "FOLD_BEYOND", 20_000)
    peaks = []
    for n in (60_000, 600_000):
        tracemalloc.start()
        elm.estimate(EVENT, n=n)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_scheme_that_cannot_fold_says_when_it_stops(monkeypatch):
    monkeypatch.setattr(pooled, "MOST_MATRIX_ENTRIES", 30_000)
    with pytest.warns(elm.ElmWarning, match="bound memory"):
        assert elm.estimate(EVENT, "A3").model.counts.sum() == 10_000


def test_the_progress_bar_shows_only_when_asked_and_changes_nothing(capsys):
    quiet = elm.estimate(EVENT, n=4_000)
    assert capsys.readouterr().err == ""
    assert elm.estimate(EVENT, n=4_000, progress=True).probability == quiet.probability
    assert "draws" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "a3"}, "Did you mean 'A3'"),
        ({"n": 0}, "n must be"),
        ({"rel_error": 5}, "fraction"),
        ({"max_evaluations": 2.5}, "whole"),
        ({"rng": "seed"}, "rng"),
        ({"executor": 2}, "Executor"),
    ],
)
def test_a_bad_argument_is_explained(options, message):
    with pytest.raises(elm.InputError, match=message):
        elm.estimate(EVENT, **options)
