"""Pass/fail parts, whose rule names every way of failing; and a vote given as one score."""

import math

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.audit import fault_trees
from benchmarks.audit.trials import run
from tests.statistics import assert_covers, assert_near, assert_right, quiet_study

PAIRS = [[i, j] for i in range(3) for j in range(3, 7)]


def test_every_cut_set_counts_though_most_inputs_do_not():
    event = elm.Exceeds(lambda x: x[:, :7], [stats.bernoulli(1e-4)] * 25, 1, system=PAIRS)
    truth = math.log((1 - 0.9999**3) * (1 - 0.9999**4))
    assert_right(study := quiet_study(event, runs=10, max_evaluations=3_000), truth, floor=2e-4)
    assert study.rel_mse(truth) < 1e-3**2
    result = elm.estimate(event, max_evaluations=3_000)
    assert [*result.parts.values()] == pytest.approx([1 / 3] * 3 + [1 / 4] * 4, abs=0.04)
    assert [*result.importance.values()][7:] == pytest.approx([0] * 18, abs=0.01)
    assert result.design_points[0][0] == 1 and result.design_points[0].sum() == 2


@pytest.mark.long
def test_random_trees():
    trials = [run(lambda rng: fault_trees.tree(rng, 3_000), seed) for seed in range(20)]
    assert_covers([trial.covers for trial in trials])
    assert max(abs(trial.miss) for trial in trials) < 0.01
    assert not any(trial.warning for trial in trials)


@pytest.mark.parametrize("rule", ["any", "all", 9])
def test_k_of_n_with_unequal_chances(rule):
    chances = np.linspace(0.01, 0.7, 20)
    event = elm.Exceeds(lambda x: x, [*map(stats.bernoulli, chances)], 1, system=rule)
    truth = fault_trees.at_least({"any": 1, "all": 20}.get(rule, rule), chances)
    result = elm.estimate(event, max_evaluations=2_000)
    assert_near(result, math.log(truth))
    assert result.rel_error < 0.002


def test_a_common_cause_a_low_side_and_a_continuous_input():
    def parts(shock, pump, valve):
        return {"pump": np.maximum(shock, pump), "valve": np.maximum(shock, valve < -3)}

    inputs = {"shock": stats.bernoulli(1e-6), "pump": stats.bernoulli(2e-3), "valve": stats.norm()}
    result = elm.estimate(elm.Exceeds(parts, inputs, 1, system="all"), max_evaluations=1_000)
    assert_near(result, math.log(1e-6 + (1 - 1e-6) * 2e-3 * stats.norm.cdf(-3)))
    assert result.scheme.family.label == "cut sets"


def test_a_part_that_needs_two_inputs_is_left_to_the_search():
    def parts(x):
        return np.column_stack([x[:, 0], np.maximum(x[:, 1], x[:, 2] * x[:, 3])])

    laws = [*map(stats.bernoulli, [0.01, 1e-4, 0.1, 0.1])]
    result = elm.estimate(elm.Exceeds(parts, laws, 1, system="all"))
    assert result.scheme.family.label != "cut sets"
    assert_near(result, math.log(0.01 * (1 - (1 - 1e-4) * 0.99)))


@pytest.mark.long
def test_the_corners_of_a_vote_are_not_taken_for_planes():
    event = elm.Exceeds(lambda x: np.sort(x[:, :6])[:, -2], [stats.norm()] * 20, 3.6)
    study = quiet_study(event, runs=3, max_evaluations=30_000)
    assert {result.scheme.family.label for result in study.results} == {"mixtures"}
    assert study.rel_mse(math.log(3.796e-7)) < 0.3**2  # With planes it was 0.8².
