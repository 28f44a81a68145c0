"""True constraints, in any combination, give a true answer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.audit import mixes
from benchmarks.audit.trials import run
from benchmarks.samples import chained_model
from elmcvx import ell, log_ell, mean
from tests.statistics import assert_covers

CHANCE = stats.norm.sf(1)


def four_normals(seed):
    x = np.random.default_rng(seed).normal(np.repeat([0, 1, 2, 3], 200))
    model = elm.Model(-0.5 * (x - np.c_[0:4]) ** 2, [200] * 4, [*"abcd"])
    return x, model, [mean(x > k + 1, name) for k, name in enumerate("abcd")]


@pytest.mark.long
def test_a_known_variance_beside_a_tight_norm():
    misses, errors_off = [], []
    for seed in range(40):
        x, model, chances = four_normals(seed)
        variance = mean(x**2, "d") - mean(x, "d") ** 2
        found = model.solve([variance == 1, cp.norm1(cp.diff(model.log_ell)) <= 0.02]).estimate(
            chances
        )
        misses.append(found.value - CHANCE)
        errors_off.append(misses[-1] / found.std_error)
    # Six lines of CVXPY on the same covariance gave these. An RMS of 40 is good to 11%.
    assert np.all(np.sqrt(np.mean(np.square(misses), axis=0)) < 1.4 * np.array([8, 8, 8, 15]) / 1e3)
    assert np.abs(errors_off).max() < 4.5


@pytest.mark.parametrize("seed", range(8, 12))
def test_a_variable_a_norm_and_a_gap_of_means(seed):
    x, model, chances = four_normals(seed)
    steps = cp.diff(model.log_ell)
    knowledge = [
        ell("a") == 1,
        cp.norm1(steps) <= 0.05,
        steps == cp.Variable() * np.array([1, 1.3, 0.7]),
        mean(x, "c") - mean(x, "a") == 2,
    ]
    found = model.solve(knowledge).estimate(chances[0])
    assert abs(found.value - CHANCE) < 4 * found.std_error < 0.06


@pytest.mark.long
def test_random_mixes_cover():
    trials = [run(mixes.problem, seed) for seed in range(40)]
    assert all(trial.is_answered and abs(trial.errors_off) < 4.5 for trial in trials)
    assert stats.binom.cdf(sum(trial.covers for trial in trials), 40, 0.95) > 1e-3


def test_a_norm_may_mention_an_unsampled_density():
    for seed in range(5):
        model = chained_model([0, 1, 0.5], [1] * 3, [300, 300, 0], np.random.default_rng(seed))[1]
        fit = model.solve([ell("a") == 1, cp.norm(model.log_ell) <= 0.01])
        assert np.linalg.norm([*fit.log_ell.values()]) <= 0.01 + 1e-6
        assert fit.constraints[1].active == (fit.constraints[1].dual > 1e-6)


def two_means(seed, powers, size=200):
    x, model = chained_model([0, 1], [1, 1], [size] * 2, np.random.default_rng(seed))
    known = [
        mean(x**p, name) == stats.norm(k).moment(p) for k, name in enumerate("ab") for p in powers
    ]
    return model.solve(known).log_ratio("b", "a")


@pytest.mark.long
@pytest.mark.parametrize(("powers", "most"), [((1,), 1.4), ((1, 2), 3.5)])
def test_known_means_have_intervals_about_as_wide_as_needed(powers, most):
    found = [two_means(seed, powers) for seed in range(150)]
    assert_covers([e.interval()[0] <= 0 <= e.interval()[1] for e in found])
    width = np.median([np.ptp(estimate.interval()) / 2 for estimate in found])
    assert width < most * np.quantile([abs(estimate.value) for estimate in found], 0.95)


def test_three_known_variances_allow_for_the_tail_that_no_draw_reached():
    widths, hits = [1, 0.7, 0.5], 0
    for seed in range(150):
        x, model = chained_model([0] * 3, widths, [200] * 3, np.random.default_rng(seed))
        known = [mean(x**2, name) == width**2 for name, width in zip("abc", widths)]
        low, high = model.solve(known).log_ratio("c", "a").interval()
        hits += low <= np.log(0.5) <= high
    assert stats.binom.cdf(hits, 150, 0.9) > 1e-3  # Without the allowance 71% cover.


def test_a_bound_on_a_mean_has_the_dual_and_the_answer_of_its_equality():
    x, model, _ = four_normals(0)
    cap = model.solve().expectation(x, "a").value - 0.05
    bound, equality = (
        model.solve([ell("a") == 1, c]) for c in (mean(x, "a") <= cap, mean(x, "a") == cap)
    )
    assert bound.log_ell == pytest.approx(equality.log_ell, abs=1e-6)
    assert bound.constraints[1].dual == pytest.approx(equality.constraints[1].dual, rel=1e-3)
    # The objective is (move / error)² / 2n, so its slope is move / (n error²).
    error = model.solve().expectation(x, "a").std_error
    assert bound.constraints[1].dual == pytest.approx(0.05 / (800 * error**2), rel=0.2)


def test_a_bound_along_the_scale_alone_changes_no_ratio():
    model = chained_model([0, 1, 0.5], [1] * 3, [300, 300, 0], np.random.default_rng(0))[1]
    tight = log_ell("b") - log_ell("a") >= model.solve().log_ratio("b", "a").value + 0.03
    plain, slid = model.solve([tight]), model.solve([tight, ell("c") <= 1e-9])
    assert slid.log_ratio("c", "a").value == pytest.approx(plain.log_ratio("c", "a").value)
