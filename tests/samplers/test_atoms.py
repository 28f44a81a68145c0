"""Laws with atoms, and laws whose parts disagree."""

import math

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.audit.trials import FAR_OFF
from elmcvx.cli import main
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.running.curve import Curve
from elmcvx.rare.running.locating import located
from elmcvx.rare.schemes.plan import Plan, Request
from tests.statistics import assert_near, assert_right, quiet_study


class Exponential(stats.rv_continuous):
    def _cdf(self, x):
        return 1 - np.exp(-x)


class WithDensity(Exponential):
    def _pdf(self, x):
        return np.exp(-x)


class Undeclared(stats.rv_continuous):
    def _cdf(self, x):
        return np.where(x < 2, 1 - np.exp(-x), 1.0)


class Deductible(stats.rv_continuous):
    def _cdf(self, x):
        return 1 - np.exp(-x) / 2


class DeductibleWithDensity(Deductible):
    def _pdf(self, x):
        return np.exp(-x) / 2


CAPPED = {
    "cdf": lambda: Exponential(a=0, b=2),
    "cdf and pdf": lambda: WithDensity(a=0, b=2),
    "no end declared": lambda: Undeclared(a=0),
    "layer": lambda: elm.layer(stats.expon(), limit=2),
}
"""Ways to write min(Exp(1), 2)."""


@pytest.mark.parametrize("form", CAPPED)
def test_a_limit_is_an_atom(form):
    law = CAPPED[form]()
    assert_right(quiet_study(elm.SumExceeds([law] * 3, 5.5), n=4_000), math.log(0.008684), 1e-4)
    assert_near(elm.estimate(elm.SumExceeds([law] * 3, 6), n=4_000), -6.0)
    assert_near(elm.estimate(elm.CompoundExceeds(stats.poisson(0.1), law, 2)), math.log(0.014188))
    assert elm.quantile(elm.SumExceeds([law] * 3), 1e-3, n=4_000).value == 6
    bracket = elm.bounds(elm.SumExceeds([law] * 3, 5.5), 2_048)
    assert 0.0085 < bracket.lower < 0.008684 < bracket.upper < 0.0089


@pytest.mark.parametrize(
    "make",
    [
        lambda: Deductible(a=0),
        lambda: DeductibleWithDensity(a=0),
        lambda: elm.layer(stats.expon(), np.log(2)),
    ],
)
def test_a_deductible_is_an_atom(make):
    event = elm.CompoundExceeds(stats.poisson(10), make(), 25)
    assert_right(study := quiet_study(event, n=8_000), math.log(3.00301e-5), 1e-5)
    assert study.reported_rel_error < 0.03 and not study.warnings


def test_an_atom_inside_the_support():
    class Spiked(stats.rv_continuous):
        def _cdf(self, x):
            return 0.7 * stats.norm.cdf(x) + 0.3 * (x >= 0.3)

    truth = 0.49 * stats.norm.sf(5 / 2**0.5) + 0.42 * stats.norm.sf(4.7)
    study = quiet_study(elm.SumExceeds([Spiked()] * 2, 5), n=4_000)
    assert_right(study, math.log(truth), 1e-6)
    assert study.reported_rel_error < 0.03 and not study.warnings
    alone = elm.estimate(elm.SumExceeds([Spiked()(loc=0.1, scale=3)], 0.1 + 3 * 0.3))
    assert alone.probability == pytest.approx(0.3 + 0.7 * stats.norm.sf(0.3), rel=1e-6)


def test_a_layer_in_a_black_box():
    inputs = [elm.layer(stats.expon(), 1, 3), stats.norm()]
    result = elm.estimate(elm.Exceeds(lambda x: x[:, 0] + x[:, 1], inputs, 6), n=8_000)
    y = np.linspace(0, 3, 30_001)
    inside = np.trapezoid(np.exp(-1 - y) * stats.norm.sf(6 - y), y)
    truth = inside + math.exp(-4) * stats.norm.sf(3) + (1 - math.exp(-1)) * stats.norm.sf(6)
    assert_near(result, math.log(truth))
    assert np.mean(result.draws(500)[:, 0] == 3) > 0.5


def test_a_layer_on_the_command(capsys):
    assert main(["tail", "layer(expon(), deductible=1, limit=2)", "--gamma", "2"]) == 0
    assert "0.04978" in capsys.readouterr().out


@pytest.mark.parametrize("container", [np.array, list, tuple])
def test_observations_are_their_empirical_law(container):
    claims = container([0.1, 0.2, 0.2, 0.7, 3.3])
    assert_right(quiet_study(elm.SumExceeds([claims] * 3, 7.3), n=4_000), math.log(4 / 125))
    assert_near(elm.estimate(elm.CompoundExceeds([0, 1, 2, 2], claims, 4)), math.log(0.5 * 3 / 25))
    found = elm.quantile(elm.SumExceeds([claims]), 0.3)
    assert (found.value, found.shortfall.value) == pytest.approx((0.7, 0.73 / 0.3), rel=1e-7)
    assert list(claims) == [0.1, 0.2, 0.2, 0.7, 3.3]


class FarMode(stats.rv_discrete):
    def _pmf(self, k, far):
        return 0.99 * (k == 0) + 0.01 * stats.poisson.pmf(k, far)


HEIGHTS = np.exp(-np.arange(400) / 10)


@pytest.mark.parametrize(
    ("law", "gamma", "truth"),
    [
        (stats.binom(10, 0.3, loc=0.1), 4.05, stats.binom(10, 0.3).sf(3)),
        (stats.binom(10, 0.3, loc=1e9 + 0.1), 1e9 + 0.1 + 4, stats.binom(10, 0.3).sf(3)),
        (stats.randint(0, 10**6), 999_990, 1e-5),
        (FarMode()(2_000), 1_900, 0.01 * stats.poisson(2_000).sf(1_899)),
        (FarMode()(3e5), 3e5, 0.01 * stats.poisson(3e5).sf(3e5 - 1)),
        (
            stats.rv_histogram((HEIGHTS, np.arange(401) / 10), density=False),
            30,
            HEIGHTS[300:].sum() / HEIGHTS.sum(),
        ),
    ],
)
def test_one_term_is_exact(law, gamma, truth):
    assert elm.estimate(elm.SumExceeds([law], gamma)).probability == pytest.approx(truth, 1e-6, 0)


def test_only_the_support_makes_an_event_impossible():
    class Short(stats.rv_discrete):
        def _pmf(self, k):
            return (k < 4) / 4

    with pytest.warns(elm.ElmWarning, match="support goes on") as caught:
        elm.estimate(elm.SumExceeds([Short()], 9))
    assert caught[0].message.kind != "impossible"
    with pytest.warns(elm.ElmWarning, match="impossible"):
        elm.estimate(elm.SumExceeds([Short(b=3)], 9))


class LoneDensity(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x)


class Renormalised(Exponential):
    def _pdf(self, x):
        return np.exp(-x) / (1 - np.exp(-2))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (LoneDensity(a=0, b=2), "integrates to 0.86"),
        (Renormalised(a=0, b=2), "slope"),
        (FarMode()(1e8), "add up to 0.99"),
        (np.array([1.0, np.nan]), "finite"),
    ],
)
def test_a_law_that_disagrees_with_itself_is_refused(law, message):
    with pytest.raises(elm.InputError, match=message):
        elm.SumExceeds([law] * 2, 3)


def test_a_method_that_needs_a_density_says_so():
    with pytest.raises(elm.InputError, match="continuous"):
        elm.estimate(elm.SumExceeds([CAPPED["layer"]()] * 3, 5), "quadrature")


def test_crude_sampling_of_a_huge_count_is_refused():
    with pytest.raises(elm.InputError, match="limit is 200,000"):
        elm.estimate(elm.CompoundExceeds(stats.poisson(1e7), stats.expon(), 1e7), "crude")


class Staircase(Curve):
    """The curve P(S ≥ k) = e⁻ᵏ of whole numbers, measured to 1%."""

    def plain(self, level):
        return -math.ceil(level)

    def _row(self, level):
        return level

    def _constant(self, level):
        return Estimate(self.plain(level), 0.01), ()


@pytest.mark.parametrize("errors_away", [1, 3])
def test_a_quantile_allows_for_the_next_atom_while_noise_could_reach_it(errors_away):
    found = Staircase(None, None, None, 5.0, 1.0).quantile(-6 + 0.01 * errors_away)[0]
    assert found.value == pytest.approx(5) and found.value + FAR_OFF * found.std_error > 6


def test_a_quantile_well_inside_an_atom_is_exact():
    found = Staircase(None, None, None, 5.0, 1.0).quantile(-5.5)[0]
    assert (found.value, found.std_error) == (5, 0)


def test_a_bounded_sums_scheme_is_built_below_its_quantile(rng):
    """It hardly draws what only a lower threshold would reach, so its curve is sound only above."""
    event = elm.SumExceeds([stats.uniform()] * 4, 3)
    for own in rng.spawn(5):
        level = located(Request(Scorer(event), Plan.of(10_000, None, None), own), math.log(1e-4))[0]
        assert (4 - level) ** 4 / 24 > 1.1e-4
