"""No answer depends on the user's units, on the origin of a parameter, or on a tail's depth."""

import math
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import elmcvx as elm
from elmcvx import along, ell, log_ell, mean, measured, variance
from elmcvx.model import solve_quietly
from tests.statistics import assert_covers

X = np.random.default_rng(0).normal(np.repeat([0, 1, 2], 500))
LOG_WEIGHTS = -((X - np.c_[[0, 1, 2]]) ** 2) / 2
MODEL = elm.Model(LOG_WEIGHTS, [500] * 3, ["a", "b", "c"])
FIT = MODEL.solve([ell("a") == 1])
FAMILY = along(lambda c: -((X - c) ** 2) / 2, [0.0, 1.0, 2.0])
SCALES = st.floats(-100, 100).map(lambda power: 10**power)


def figures(found):
    """Return a value, its error, its interval and any band."""
    band = found.band() if hasattr(found, "band") else ()
    return np.array([found.value, found.std_error, *found.interval(), *band])


QUESTIONS = {
    "mean": (1, lambda x, k: FIT.expectation(x, "b")),
    "family": (1, lambda x, k: FIT.estimate(mean(x, FAMILY))),
    "many columns": (1, lambda x, k: FIT.estimate(mean(x[:, None] + k * np.arange(40), "b"))),
    "variance": (2, lambda x, k: FIT.estimate(variance(x, ["a", "c"]))),
    "variances along": (2, lambda x, k: FIT.estimate(variance(x, FAMILY))),
    "deviation along": (1, lambda x, k: FIT.estimate(np.sqrt(variance(x, FAMILY)))),
    "ratio": (0, lambda x, k: FIT.estimate(mean(x + 3 * k, FAMILY) / mean(abs(x), "a"))),
    "quantiles": (1, lambda x, k: FIT.quantile(x, [0.1, 0.5, 0.9], "b")),
    "quantile along": (1, lambda x, k: FIT.quantile(x, 0.7, FAMILY)),
    "likelihood": (1, lambda x, k: FIT.estimate(mean(x, "b"), method="likelihood")),
    "bootstrap": (1, lambda x, k: FIT.bootstrap(5).estimate(mean(x, ["a", "b"]))),
    "known": (1, lambda x, k: MODEL.solve([mean(x, "b") == k]).estimate(mean(x, FAMILY[::2]))),
    "bounded": (1, lambda x, k: MODEL.solve([mean(x, "b") <= 0.95 * k]).expectation(x, "c")),
    "measured": (
        1,
        lambda x, k: MODEL.solve([measured(mean(x, "b"), k, 0.02 * k)]).expectation(x, "c"),
    ),
}


@pytest.mark.parametrize("question", QUESTIONS)
@settings(max_examples=4)
@given(SCALES)
def test_every_answer_scales_with_its_values(question, scale):
    degree, ask = QUESTIONS[question]
    expected = figures(ask(X, 1.0))
    for k in (scale, 1e-100, 1e100):
        assert figures(ask(k * X, k)) / k**degree == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("offset", [-400, 400])
@pytest.mark.parametrize("densities", [["b", "c"], FAMILY[1:]], ids=["names", "family"])
def test_the_band_of_constants_scales_with_them(offset, densities):
    found = MODEL.solve([log_ell("a") == offset]).estimate(ell(densities))
    assert figures(found) / math.exp(offset) == pytest.approx(figures(FIT.estimate(ell(densities))))
    assert np.all(found.band()[1] > found.interval()[1])


def test_single_precision_is_read_as_the_numbers_that_it_holds():
    values = pd.Series(1e25 * X, dtype=np.float32)
    expected = figures(FIT.estimate(variance(values.to_numpy(float), FAMILY)))
    assert figures(FIT.estimate(variance(values, FAMILY))) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_a_summary_shows_slacks_and_duals_in_any_units(scale):
    fit = MODEL.solve([measured(mean(scale * X, "b"), scale, 0.02 * scale)])
    (report,) = fit.constraints
    assert f"{report.slack:.3g}" in repr(fit) and f"{report.dual:.3g}" in repr(fit)


def test_quantiles_deep_in_either_tail_cover(rng):
    centres, levels = np.arange(-9, 9.1, 1.5), np.array([1e-15, 2e-12, 1 - 1e-12])
    hits = []
    for _ in range(60):
        x = rng.normal(np.repeat(centres, 300))
        fit = solve_quietly(elm.Model(-((x - centres[:, None]) ** 2) / 2, [300] * len(centres)))
        low, high = fit.quantile(x, levels, 6).interval()
        hits.append((low <= stats.norm.ppf(levels)) & (stats.norm.ppf(levels) <= high))
        assert np.all(high - low < 0.5)
    for own in np.transpose(hits):
        assert_covers(own)


@pytest.fixture(scope="module")
def sum_of_normals():
    return elm.estimate(elm.SumExceeds([stats.norm()] * 3, 6), n=4_000)


@pytest.mark.parametrize("value", [0, 1e-13, np.arange(-0.3, 0.2, 0.1)[3], 1e6])
@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_a_sensitivity_does_not_depend_on_the_parameters_origin_or_unit(
    sum_of_normals, value, unit
):
    origin = value * unit
    found = sum_of_normals.sensitivity(lambda m: [stats.norm((m - origin) / unit)] * 3, origin)
    truth = 3**0.5 * stats.norm.pdf(6 / 3**0.5) / stats.norm.sf(6 / 3**0.5)
    assert abs(found.value * unit - truth) < 4 * found.std_error * unit < 0.5


def test_a_sensitivity_near_the_end_of_its_parameters_range(sum_of_normals):
    found = sum_of_normals.sensitivity(lambda s: [stats.norm(0, s * 1e13)] * 3, 1e-13)
    z = 6 / 3**0.5
    truth = z * stats.norm.pdf(z) / stats.norm.sf(z)
    assert abs(found.value * 1e-13 - truth) < 4 * found.std_error * 1e-13 < 2


@pytest.mark.parametrize("calls", [300, 30_000])
def test_an_event_does_not_depend_on_its_scores_unit(calls):
    def found(k):
        event = elm.Exceeds(lambda x: k * (x[:, 0] + x[:, 1]), [stats.norm()] * 2, 5 * k)
        return elm.estimate(event, max_evaluations=calls)

    for result in map(found, (1e-100, 1e100)):
        low, high = result.interval(0.9999)
        assert low <= stats.norm.sf(5 / 2**0.5) <= high < 1.3 * low


@pytest.mark.parametrize("n", [50, 70, 100])
def test_a_slope_from_a_few_equally_weighted_pairs_earns_no_warning(n, rng):
    fit = elm.Model(np.zeros((1, n)), [n], ["p"]).solve()
    for _ in range(30):
        x = rng.normal(size=n)
        y = x + rng.normal(size=n)
        covariance = mean(x * y, "p") - mean(x, "p") * mean(y, "p")
        fit.estimate(covariance / np.sqrt(variance(x, "p") * variance(y, "p")))
    with pytest.warns(elm.ElmWarning, match="dominant"):
        fit.expectation(np.arange(n) == 0, "p")


def test_a_few_degrees_of_freedom_cannot_talk_an_error_below_the_independent_one(rng):
    """One feature drifts, which leaves three degrees of freedom for every other."""
    ratios = []
    for _ in range(40):
        x = rng.normal(size=1_000)
        values = np.column_stack([x, np.linspace(0, 1, 1_000)])
        errors = [
            solve_quietly(elm.Model(np.zeros((1, 1_000)), [1_000], times=times))
            .estimate(mean(values, 0))[0]
            .std_error
            for times in (np.arange(1_000), None)
        ]
        ratios.append(errors[0] / errors[1])
    assert min(ratios) > 0.999


def test_many_quantiles_take_little_more_memory_than_the_draws(rng):
    x, levels = rng.normal(size=100_000), np.arange(1, 1_000) / 1_000
    fit = elm.Model(np.zeros((1, len(x))), [len(x)]).solve()
    tracemalloc.start()
    found = fit.quantile(x, levels, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6 and found.value == pytest.approx(np.sort(x)[99:-1:100])
    binomial = np.sqrt(levels * (1 - levels) / len(x)) / stats.norm.pdf(found.value)
    assert np.median(found.std_error / binomial) == pytest.approx(1, abs=0.05)


def test_a_budget_that_could_never_be_spent_is_refused():
    with pytest.raises(elm.InputError, match="limit is 1,000,000,000"):
        elm.integrate(lambda x: -(x[:, 0] ** 2), [stats.norm()], max_evaluations=10**10)
