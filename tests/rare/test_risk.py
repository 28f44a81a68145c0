"""Counts, compound sums, Student's copula, quantiles and shortfalls."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.losses import OTHERS, RISK, SHEVCHENKO, SHEVCHENKO_QUANTILE
from elmcvx.cli import main
from elmcvx.samplers.laws.reading import as_marginal
from tests.statistics import (
    FALSE_ALARM,
    assert_covers,
    assert_mean,
    assert_near,
    assert_right,
    quiet_study,
)

PROBLEMS = RISK | OTHERS
SLOW = ("63 of 250 obligors", "Poisson(3,000) gamma(2)", "ten t(3), Student copula")
COMPOUND = elm.CompoundExceeds(stats.poisson(3), stats.expon(), 25)


def assert_within(estimate, truth):
    low, high = estimate.interval(0.9999)
    assert low - 1e-9 * abs(truth) <= truth <= high + 1e-9 * abs(truth), (estimate, truth)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name not in SLOW])
def test_unbiased_and_covered(name):
    study = quiet_study(PROBLEMS[name].event, runs=8, n=8_000)
    assert_right(study, PROBLEMS[name].log_probability, 2e-4)
    assert study.reported_rel_error < 0.06


@pytest.mark.filterwarnings("ignore:A few dominant")
@pytest.mark.parametrize("name", SLOW)
def test_the_large_problems(name):
    assert_near(elm.estimate(PROBLEMS[name].event), PROBLEMS[name].log_probability)


@pytest.mark.parametrize(
    "law",
    [
        *(
            stats.poisson(3),
            stats.poisson(1e6),
            stats.nbinom(2, 0.01),
            stats.binom(30, 0.1, loc=0.5),
        ),
        *(stats.zipf(2.5), stats.skellam(3, 4), stats.hypergeom(50, 20, 10), stats.dlaplace(0.3)),
    ],
)
def test_a_discrete_tail_includes_its_threshold(law):
    marginal, x = as_marginal(law), law.ppf([0.01, 0.5, 0.99, 0.9999])
    assert marginal.hazard(x) == pytest.approx(-np.log(law.sf(x) + law.pmf(x)), rel=1e-6, abs=1e-12)
    assert marginal.hazard(x + 0.25) == pytest.approx(-np.log(law.sf(x)), rel=1e-6)
    assert np.array_equal(marginal.quantile(marginal.hazard(x) + 1e-9), x)


def test_a_lattice_of_tenths():
    tenths = stats.rv_discrete(values=([0.1, 0.7], [0.9, 0.1]))
    assert_near(elm.estimate(elm.SumExceeds([tenths] * 3, 2.1)), math.log(1e-3))


@pytest.mark.parametrize("method", ["crude", "ak", "splitting"])
def test_baselines_on_a_lattice(method):
    event = elm.SumExceeds([stats.poisson(1), stats.poisson(1), stats.poisson(2)], 9)
    assert_right(quiet_study(event, method, 10, n=5_000), stats.poisson(4).logsf(8))


@pytest.mark.parametrize("method", ["A", "B", "ak", "mcis", "splitting", "quadrature", "surrogate"])
def test_other_methods_name_one_that_applies(method):
    events = [COMPOUND] + [PROBLEMS["unlike Poissons"].event] * (method in "A B mcis quadrature")
    for event in events:
        with pytest.raises(elm.InputError, match="auto"):
            elm.estimate(event, method)


def test_the_terms_given_a_compound_event():
    result, n = elm.estimate(COMPOUND), np.arange(1, 200)
    assert np.all(result.draws(500).sum(axis=1) >= 25)
    masses = stats.poisson(3).pmf(n) * stats.gamma(n).sf(25)
    assert_within(result.expectation(lambda x: (x > 0).sum(axis=1)), masses @ n / masses.sum())
    first = stats.poisson(3).pmf(n) @ stats.gamma(n + 1).sf(25) / masses.sum()
    assert_within(result.expectation(lambda x: x[:, 0]), first)


def test_crude_agrees_on_a_compound_sum():
    truth = math.log(0.8) - 0.2 * 10
    event = elm.CompoundExceeds(stats.geom(0.2, loc=-1), stats.expon(), 10)
    assert_near(elm.estimate(event, "crude", n=50_000), truth)


def test_a_count_beyond_reach_is_refused():
    with pytest.raises(elm.InputError, match="counts beyond"):
        elm.estimate(elm.CompoundExceeds(stats.zipf(2), stats.expon(), 1e6))


@pytest.mark.parametrize("unit", [1, 1e-200, 1e200])
def test_the_copula_for_a_pearson_correlation(unit):
    found = elm.copula_correlation(
        [stats.lognorm(1, 0, unit), stats.lognorm(0.5)], [[1, 0.6], [0.6, 1]]
    )
    exact = math.log1p(0.6 * (math.expm1(1) * math.expm1(0.25)) ** 0.5) / 0.5
    assert found[0, 1] == pytest.approx(exact, abs=1e-6)
    with pytest.raises(elm.InputError):
        elm.copula_correlation([stats.lognorm(2)] * 2, [[1, -0.5], [-0.5, 1]])


@pytest.mark.long
def test_quantile_and_shortfall_are_calibrated():
    value = stats.gamma(6).isf(1e-5)
    event, shortfall = elm.SumExceeds([stats.gamma(2)] * 3), 6e5 * stats.gamma(7).sf(value)
    found = [elm.quantile(event, 1e-5, n=3_000, rng=rng) for rng in range(30)]
    for estimates, truth in ((found, value), ([q.shortfall for q in found], shortfall)):
        assert_mean([e.value for e in estimates], truth)
        assert_covers([e.interval()[0] <= truth <= e.interval()[1] for e in estimates])


Z = stats.norm.isf(1e-6)
BEYOND = stats.norm.pdf(Z) * 1e6


@pytest.mark.parametrize(
    ("event", "probability", "value", "shortfall"),
    [
        (elm.SumExceeds([stats.norm()] * 2, correlation=[[1, -0.5], [-0.5, 1]]), 1e-6, Z, BEYOND),
        (elm.Below(lambda a, b: a + b, {"a": stats.norm(), "b": 3}), 1e-6, 3 - Z, 3 - BEYOND),
        (elm.SumExceeds([stats.norm(1e6, 0.5)] * 4, 7), 1e-6, 4e6 + Z, 4e6 + BEYOND),
        (elm.SumExceeds([stats.lomax(1.5), 2.0]), 1e-3, 101, 301),
        (elm.SumExceeds([stats.bernoulli(0.5)] * 5), 1e-9, 5, 5),
        (elm.SumExceeds([stats.bernoulli(0.5)] * 2), 0.5, 1, 1.5),
        (elm.CompoundExceeds(stats.poisson(0.01), stats.expon()), 0.1, 0, 0.1),
        (elm.SumExceeds([stats.uniform()] * 2), 5e-9, 2 - 1e-4, 2 - 2e-4 / 3),
    ],
)
def test_the_quantile_of_each_kind_of_event(event, probability, value, shortfall):
    found = elm.quantile(event, probability)
    assert_within(found, value)
    assert_within(found.shortfall, shortfall)


def paid(deductible, limit=math.inf):
    return elm.Exceeds(lambda x: np.clip(x[:, 0] - deductible, 0, limit), [stats.norm()] * 2)


def test_a_quantile_beyond_a_plateau():
    found = [elm.quantile(paid(3.5), 1e-6, max_evaluations=10_000, rng=rng) for rng in range(8)]
    assert_mean([q.value for q in found], Z - 3.5)
    intervals = [q.shortfall.interval() for q in found]
    assert_covers([low <= BEYOND - 3.5 <= high for low, high in intervals])


def test_a_quantile_at_an_atom_is_that_atom():
    assert elm.quantile(paid(3, 1), 1e-6, max_evaluations=10_000).interval() == (1, 1)
    assert elm.quantile(elm.SumExceeds([stats.bernoulli(0.05)] * 50), 1e-6, n=3_000).value == 12


@pytest.mark.parametrize("odd", [math.inf, math.nan])
def test_a_quantile_with_scores_that_are_infinite_or_fail(odd):
    def event(edge):
        inputs = [stats.norm()] * 2
        return elm.Exceeds(
            lambda x: np.where(x[:, 1] > edge, odd, x[:, 0]), inputs, on_failure="event"
        )

    with pytest.raises(elm.SamplingError, match="often fails or is infinite"):
        elm.quantile(event(2), 1e-3, max_evaluations=5_000)
    with pytest.warns(elm.ElmWarning, match="shortfall is infinite"):
        found = elm.quantile(event(3.5), 1e-3, max_evaluations=5_000)
    assert_within(found, stats.norm.isf(1 - (1 - 1e-3) / stats.norm.cdf(3.5)))


@pytest.mark.parametrize("shape", [0.01, 0.02])
def test_a_quantile_beyond_any_float(shape):
    with pytest.raises(elm.SamplingError, match="range of a float"):
        elm.quantile(elm.SumExceeds([stats.lomax(shape)] * 4), 1e-9, n=2_000)


def test_a_confidence_level_given_for_the_tail_is_queried():
    with pytest.raises(elm.SamplingError, match="did you mean 1e-06"):
        elm.quantile(SHEVCHENKO, 1 - 1e-6, n=2_000)


def test_a_target_for_the_quantile():
    found = elm.quantile(SHEVCHENKO, 1e-3, rel_error=2e-4)
    assert found.std_error < 2e-4 * found.value
    assert_within(found, SHEVCHENKO_QUANTILE)


def test_a_shortfall_that_is_infinite_or_in_doubt():
    with pytest.warns(elm.ElmWarning, match="shortfall is infinite"):
        found = elm.quantile(elm.SumExceeds([stats.cauchy()] * 4), 1e-5)
    assert found.shortfall.value == math.inf
    assert_within(found, stats.cauchy(0, 4).isf(1e-5))
    with pytest.warns(elm.ElmWarning, match="cannot be trusted"):
        elm.quantile(elm.Exceeds(lambda x: x[:, 0], [stats.lomax(1.5)]), 1e-4)


def test_gamma_is_needed_for_a_probability():
    with pytest.raises(elm.InputError, match="no gamma"):
        elm.estimate(SHEVCHENKO)


def test_the_commands(capsys):
    assert main(["tail", "expon", "--count", "poisson(3)", "-g", "25", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["probability"] == elm.estimate(COMPOUND).probability
    arguments = ["quantile", "expon", "--count", "poisson(3)", "-p", str(found["probability"])]
    assert main([*arguments, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert abs(found["value"] - 25) < 6 * found["std_error"] < found["shortfall"]["value"] - 25
    assert main(arguments) == 0 and "shortfall" in capsys.readouterr().out


def test_a_quantile_on_a_lattice_is_the_round_number():
    cents = np.array([14, 15, 19, 22])
    totals = np.sort(sum(np.ix_(*[cents] * 8)).ravel())
    truth = totals[-int(np.ceil(1e-3 * len(totals)))] / 100
    low, high = elm.quantile(elm.SumExceeds([0.01 * cents] * 8), 1e-3).interval()
    assert low <= truth <= high


@pytest.mark.parametrize("seed", range(6))
def test_a_count_just_below_a_full_limit_is_drawn(seed):
    rng, loss = np.random.default_rng(seed), stats.lognorm(2)
    limit, count, values = (
        rng.uniform(10, 30),
        stats.nbinom(4, rng.uniform(0.3, 0.6)),
        np.arange(400),
    )
    gamma = limit + np.floor(limit) + count.median() - 1e-7
    needed = gamma - values
    chances = np.where(needed > 0, loss.sf(15 + needed), 1) * (needed <= limit)
    found = elm.estimate(elm.SumExceeds([elm.layer(loss, 15, limit), count], gamma), rng=seed)
    low, high = found.interval(1 - FALSE_ALARM)
    assert low <= count.pmf(values) @ chances <= high
