"""Inputs that lie just beside the usual ones, each with its right result."""

import json
import math
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.problems import COUNTS, total
from benchmarks.samples import gaussian_draws, gaussian_model
from elmcvx import ell, log_ell, samplers, testing
from elmcvx.cli import main
from tests.statistics import assert_right, quiet_study

NORMAL = stats.norm()
ignore_warnings = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


@ignore_warnings
@pytest.mark.parametrize("bound", [1e-12, 3e-9])
def test_a_raw_bound_holds_in_relative_terms(model, bound):
    fit = model.solve([ell("a") == 1e-9, cp.sum(cp.exp(model.log_ell[1:])) <= bound])
    assert (fit.ell["b"] + fit.ell["c"]) / bound == pytest.approx(1, abs=1e-5)
    assert fit.constraints[1].active


def test_an_impossible_raw_bound_is_refused(model):
    with pytest.raises(elm.ConstraintError, match="cannot hold"):
        model.solve([ell("a") == 1e-9, cp.sum(cp.exp(model.log_ell[1:])) <= -1e-12])
    with pytest.raises(elm.ElmError):
        model.solve([ell("a") == 1e-9, cp.sum(cp.exp(model.log_ell[1:])) <= 0])


def masked(x):
    return np.ma.log(np.maximum(np.ravel(x)[: len(x)], 0.0))


def shifted(n, rng):
    return rng.normal(0.5, 1, n)


ONE = elm.Exceeds(total, [NORMAL], 1)
X = np.linspace(-1, 1, 900)
DOORS = {
    "a row of a list": lambda m: elm.Model([X, masked(X)], [900, 0]),
    "a list of lists": lambda m: elm.Model([list(X), list(masked(X))], [900, 0]),
    "reweight": lambda m: m.solve().reweight([masked(X)]),
    "expectation": lambda m: m.solve().expectation(list(masked(X)), "a"),
    "log_weight": lambda m: elm.estimate(
        ONE, elm.Scheme([elm.Density(0, NORMAL.logpdf, shifted, 0), elm.Density("target", masked)])
    ),
    "score": lambda m: elm.estimate(elm.Exceeds(masked, [NORMAL], 1)),
    "proposal": lambda m: elm.estimate(ONE, elm.Proposal(shifted, masked)),
    "sample": lambda m: samplers.pool([masked(X)]),
    "ppf": lambda m: samplers.inverse_transform(lambda u: masked(u - 0.5), 99, 0),
    "chain": lambda m: samplers.metropolis_hastings(masked, np.ones(9), 50, 0),
    "starts": lambda m: samplers.metropolis_hastings(NORMAL.logpdf, masked(X), 5, 0),
    "ends": lambda m: samplers.truncated(NORMAL, masked(X), 9, 900, 0),
    "points": lambda m: ONE.log_pdf(masked(X)[:, None]),
    "correlation": lambda m: elm.SumExceeds([NORMAL] * 2, 1, np.ma.masked_equal(np.eye(2), 0)),
    "gamma": lambda m: elm.SumExceeds([NORMAL], np.ma.masked),
}


@pytest.mark.parametrize("door", DOORS)
def test_no_door_drops_a_mask(model, door):
    with pytest.raises(elm.InputError, match="masked"):
        DOORS[door](model)


def test_a_mask_that_hides_nothing_is_fine(model):
    rows = [np.ma.array(row, mask=False) for row in model.log_weights]
    assert np.array_equal(elm.Model(rows, model.counts).log_weights, model.log_weights)


def test_nan_is_not_taken_for_a_zero_weight():
    with pytest.raises(elm.InputError, match="not computed, compute it.*truly zero"):
        elm.Model.from_potentials([[0, np.nan], [1, 1]], [1, 1])


@pytest.mark.long
@pytest.mark.parametrize("name", COUNTS)
def test_a_count_of_failures(name):
    study = quiet_study(COUNTS[name].event, runs=12)
    assert_right(study, COUNTS[name].log_probability)
    assert max(result.rel_error for result in study.results) < 0.5


@pytest.mark.long
def test_a_noisy_score_is_named(rng):
    event = elm.Exceeds(lambda x: x[:, 0] + 1.5 * rng.standard_normal(len(x)), [NORMAL] * 2, 8)
    for result in quiet_study(event, runs=4).results:
        assert result.rel_error < 2 and "score is noisy" in str(result.warnings[0])


def test_one_family_has_an_infinite_error_and_says_why(model):
    with pytest.warns(elm.ElmWarning, match="one family"):
        fit = elm.Model(model.log_weights, model.counts, families=np.zeros(900)).solve()
    assert fit.log_ratio(0, 1).std_error == math.inf


@pytest.mark.parametrize("control_variates", [False, True])
def test_a_variance_at_large_energies(rng, control_variates):
    x, values = gaussian_draws([0, 1], [1, 1], [2_000] * 2, rng)
    fit = elm.Model(values - 1e7, [2_000] * 2).solve(
        ell(0) == ell(1), control_variates=control_variates
    )
    mean, square = (fit.expectation((x - 1e7) ** power, 1).value for power in (1, 2))
    assert square - mean**2 == pytest.approx(1, abs=0.15)
    constant = fit.expectation(np.full(4_000, 0.1), 1)
    assert (constant.value, constant.std_error) == (0.1, 0.0)


@ignore_warnings
@pytest.mark.parametrize("width", [2, 3, 10])
def test_the_harmonic_mean_seldom_misses_unwarned(width):
    unwarned = 0
    for rng in map(np.random.default_rng, range(200)):
        fit = gaussian_model([0, 0], [1, width], [10_000, 0], rng).solve([ell("a") == 1])
        low, high = fit.interval("b")
        unwarned += not (low <= width <= high or fit.warnings)
    assert unwarned < 0.08 * 200


@pytest.mark.parametrize(("mean", "width"), [(0, 0.02), (2, 0.3), (0, 0.9), (0.5, 1)])
def test_light_weights_raise_no_alarm(mean, width):
    for rng in map(np.random.default_rng, range(60)):
        assert not gaussian_model([0, mean], [1, width], [10_000, 0], rng).solve().warnings


def test_threads_leave_no_filter_and_share_a_model(model):
    def work(k):
        elm.SumExceeds([stats.gamma(2.01 + k / 7)], 1)
        bound = cp.log_sum_exp(model.log_ell[1:]) <= math.log(3.3 + k / 100)
        return model.solve([ell("a") == 1, bound]).ell["c"]

    serial, before, interval = (
        list(map(work, range(8, 12))),
        warnings.filters[:],
        sys.getswitchinterval(),
    )
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as threads:
            assert list(threads.map(work, range(12)))[8:] == serial
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_a_scores_own_error_passes_through():
    def score(x):
        raise FileNotFoundError("x.pickle")

    with ThreadPoolExecutor(2) as threads, pytest.raises(FileNotFoundError):
        elm.estimate(elm.Exceeds(score, [NORMAL], 3), executor=threads)


def test_an_event_pickles_although_its_marginal_does_not():
    event = elm.SumExceeds([stats.make_distribution(stats.gamma)(a=2.0)] * 2, 30)
    again = pickle.loads(pickle.dumps(event))
    assert elm.estimate(again, n=999).probability == elm.estimate(event, n=999).probability


def test_a_raw_constraint_is_left_untouched(model):
    bound = cp.log_sum_exp(model.log_ell[1:]) <= math.log(3.3)
    model.problem([ell("a") == 1, bound]).solve(cp.CLARABEL)
    dual, z = float(bound.dual_value), model.z.value.copy()
    fit = model.solve([ell("a") == 1, bound])
    assert bound.dual_value == dual == pytest.approx(fit.constraints[1].dual, rel=1e-3)
    assert np.array_equal(model.z.value, z)


def test_odd_raw_constraints(model):
    fit = model.solve([log_ell("a") == 0, model.log_ell[1] ** 1 <= 0.35])
    assert fit.log_ell["b"] == pytest.approx(0.35)
    with pytest.raises(elm.ConstraintError, match="discrete"):
        model.solve([cp.FiniteSet(model.log_ell[1], [0, 1])])
    testing.check_convex(model)
    with pytest.raises(elm.InputError, match="Case.of"):
        testing.check_convex(model.solve())


def test_the_command_reads_what_people_type(capsys):
    assert main(["tail", "weibull(0.9)", "-g", "5"]) == 2
    assert "Did you mean 'weibull_min'" in capsys.readouterr().err
    assert (
        main(["tail", "expon(2)", "lognorm(2, 1)", "--gamma", "-1e-3", "-m", "AK", "--json"]) == 0
    )
    found = json.loads(capsys.readouterr().out)
    assert found["question"] == "P(X1 + X2 ≥ -0.001) for expon(loc=2), lognorm(2, loc=1)"
    with pytest.raises(SystemExit):
        main(["tail", "expon", "--gamma", "1,000"])
    assert "comma" in capsys.readouterr().err


def test_too_many_inputs_are_refused_at_once():
    with pytest.raises(elm.InputError, match="limit.*100,000"):
        elm.estimate(elm.SumExceeds([stats.expon()] * 10**6, 2e6))
    with pytest.raises(elm.InputError, match="limit.*10,000"):
        elm.estimate(elm.Exceeds(total, [NORMAL] * 20_000, 700))
