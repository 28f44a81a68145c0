"""A run that fails a check goes on or opens its interval, and a search finds like regions."""

import math
from itertools import count

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.audit import fault_trees, systems
from benchmarks.audit.trials import run
from benchmarks.problems import total
from elmcvx.rare.exploring import adaptation
from tests.statistics import assert_covers, assert_near, assert_right, quiet_study

N = stats.norm()
PLANE, LOG_PLANE = elm.Exceeds(total, [N] * 2, 5), N.logsf(5 / 2**0.5)
pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_both_sides_of_a_limit_are_found_among_many_inputs(seed):
    event = elm.Exceeds(lambda x: abs(x.sum(1)) / 450**0.5, [N] * 450, 4.5)
    result = elm.estimate(event, rng=seed)
    assert_near(result, math.log(2) + N.logsf(4.5))
    assert result.rel_error < 0.05 and not result.warnings


@pytest.mark.long
@pytest.mark.parametrize("calls", [300, 600])
def test_the_weakest_of_ten_links(calls):
    study = quiet_study(elm.Below(lambda x: x.min(1), [N] * 10, -4), runs=4, max_evaluations=calls)
    assert_right(study, math.log(3.167e-4))
    assert study.rel_mse(math.log(3.167e-4)) < 0.2**2


@pytest.mark.long
def test_the_third_largest_of_ten():
    study = quiet_study(elm.Exceeds(lambda x: np.sort(x)[:, -3], [N] * 10, 2.874), runs=5)
    assert_right(study, truth := stats.binom.logsf(2, 10, N.sf(2.874)))
    assert study.rel_mse(truth) < 0.1**2


@pytest.mark.long
def test_curved_systems_are_within_a_few_per_cent():
    trials = [run(lambda rng: systems.independent_parts(rng, 300), seed) for seed in range(6)]
    assert_covers([trial.covers for trial in trials])
    assert np.sqrt(np.mean([trial.miss**2 for trial in trials])) < 0.03


@pytest.mark.parametrize(
    ("law", "fails", "chance"),
    [
        (N, lambda x: (x > 3) & (x < 3.5), N.sf(3) - N.sf(3.5)),
        (N, lambda x: abs(x - 0.1) < 0.3, N.cdf(0.4) - N.cdf(-0.2)),
        (stats.rv_discrete(values=([0, 1, 2], [0.9985, 1e-3, 5e-4])), lambda x: x == 1, 1e-3),
    ],
)
def test_a_part_that_fails_inside_a_window(law, fails, chance):
    event = elm.Exceeds(lambda x: np.c_[fails(x[:, 0]), x[:, 1] > 4], [law, N], 1, system="any")
    result = elm.estimate(event, max_evaluations=1_000)
    assert_near(result, math.log(chance + (1 - chance) * N.sf(4)))
    assert result.rel_error < 0.01


@pytest.mark.parametrize(("rule", "needed"), [(3, 2), ([[0, 1], [0, 2], [0, 3]], 1), ("any", 0)])
def test_a_part_that_has_failed_leaves_its_cut_sets(rule, needed):
    event = elm.Exceeds(
        lambda x: np.c_[x[:, 0] < 2, x], [stats.bernoulli(1e-3)] * 3, 1, system=rule
    )
    result = elm.estimate(event, max_evaluations=1_000)
    assert_near(result, stats.binom.logsf(needed - 1, 3, 1e-3))
    assert result.rel_error < 0.01


def test_random_trees_with_an_odd_part():
    trials = [run(fault_trees.odd_parts, seed) for seed in range(30)]
    assert_covers([trial.covers for trial in trials])
    assert max(abs(trial.miss) for trial in trials) < 0.02


def test_a_window_too_thin_for_the_sweep_is_shown_by_the_draws():
    def parts(x):
        return np.c_[abs(x[:, 0] - 0.5) < 0.004, x[:, 1] > 4]

    study = quiet_study(elm.Exceeds(parts, [N, N], 1, system="any"), runs=5, max_evaluations=3_000)
    assert study.coverage(math.log(N.cdf(0.504) - N.cdf(0.496) + N.sf(4))) == 1


@pytest.fixture
def flawed(monkeypatch):
    """Make the mixtures' pilot fail its check a given number of times."""

    def fail(times):
        attempts = count(1)
        monkeypatch.setattr(adaptation, "flaw_of", lambda *_: "why" * (next(attempts) <= times))
        monkeypatch.setattr("elmcvx.rare.black_box.scheme.better_histograms", lambda *_: None)

    return fail


def test_a_run_with_no_budget_goes_on_until_its_check_passes(flawed):
    flawed(times=1)
    result = elm.estimate(PLANE)
    assert_near(result, LOG_PLANE)
    assert not result.warnings and result.rel_error < 0.01 and result.evaluations == 5 * 30_000


def test_a_run_with_a_budget_opens_every_interval_upwards(flawed):
    flawed(times=math.inf)
    result = elm.estimate(PLANE, "mixtures", max_evaluations=10_000)
    (low, high), value = result.log_interval(), result.log_probability
    assert result.evaluations <= 10_000 and "at least" in str(result)
    assert high - value > max(math.log(2), 2 * (value - low))
    assert result.rel_error >= (high - value) / 2.2
    assert result.tail_curve([5]).log_interval()[1][0] == pytest.approx(high, abs=0.1)
    assert result.along(lambda s: [stats.norm(0, s)] * 2, [1])[0].interval()[1] > 1.9 * np.exp(
        value
    )
    found = elm.quantile(PLANE, math.exp(LOG_PLANE), max_evaluations=10_000)
    low, high = found.interval()
    assert high - found.value > 2 * (found.value - low) and low < 5 < high
