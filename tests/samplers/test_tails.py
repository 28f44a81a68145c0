"""Tabulated tails against exact ones, where gaps, bumps and kinks lie in wait."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import elmcvx as elm
from elmcvx import samplers
from elmcvx.samplers.laws.reading import as_marginal
from elmcvx.testing import check_distribution
from tests.statistics import assert_near


def mixture(weights, means, widths):
    """Normals mixed, as users write them: SciPy is told only the pdf and the cdf."""
    weights, parts = np.array(weights), list(zip(weights, means, widths))

    class Mixture(stats.rv_continuous):
        def _pdf(self, x):
            return (
                sum(w * np.exp(-(((x - m) / s) ** 2) / 2) / s for w, m, s in parts)
                / 2.5066282746310002
            )

        def _cdf(self, x):
            return sum(w * special.ndtr((x - m) / s) for w, m, s in parts)

    def log_sf(x):
        return special.logsumexp(
            [math.log(w) + special.log_ndtr((m - x) / s) for w, m, s in parts], 0
        )

    return Mixture()(), log_sf


def test_a_faint_second_mode():
    law = mixture([1 - 1e-6, 1e-6], [0, 15], [1, 1])[0]
    pairs = np.array([(1 - 1e-6) ** 2, 2e-6 * (1 - 1e-6), 1e-12])
    truth = pairs @ stats.norm.sf(20, [0, 15, 30], 2**0.5)
    assert truth == pytest.approx(4.0795e-10, rel=1e-4, abs=0)
    assert_near(elm.estimate(elm.SumExceeds([law] * 2, 20)), math.log(truth))


BUMPS = st.tuples(st.floats(-40, -1), st.floats(-60, 150), st.floats(-1.3, 0.7))


@pytest.mark.long
@settings(max_examples=30)
@given(st.lists(BUMPS, min_size=1, max_size=3))
def test_random_mixtures(bumps):
    weights, means, widths = zip(*((10**w, m, 10**s) for w, m, s in bumps))
    means, widths = np.array([0, *means]), np.array([1, *widths])
    law, log_sf = mixture([1 - sum(weights), *weights], means, widths)
    x = np.append(means + widths * np.c_[[-3, 0, 0.7, 2, 9]], np.linspace(0, means.max(), 40))
    marginal = as_marginal(law)
    assert marginal.hazard(x) == pytest.approx(-log_sf(x), rel=1e-6, abs=1e-7)


@settings(max_examples=30)
@given(st.lists(st.tuples(st.floats(-12, 0), st.floats(-2, 1), st.booleans()), max_size=25))
def test_random_histograms(bins):
    masses = np.array([1.0, *(10**m * kept for m, _, kept in bins), 1e-9])
    edges = np.cumsum([0.0, 1.0, *(10**width for _, width, _ in bins), 1.0])
    x = np.append(edges[:-1] + np.diff(edges) * np.c_[[0.03, 0.5, 0.9]], edges[1:-1] + 1e-7)
    exact = np.interp(x, edges, np.append(np.cumsum(masses[::-1])[::-1], 0) / masses.sum())
    marginal = as_marginal(stats.rv_histogram((masses, edges), density=False)())
    assert marginal.hazard(x) == pytest.approx(-np.log(exact), rel=1e-6, abs=1e-7)


def test_a_narrow_bump_that_only_the_cdf_shows():
    law, log_sf = mixture([1 - 1e-9, 1e-9], [0, 300], [1, 1e-3])
    x = np.array([7, 20, 299.9, 300.001])
    assert as_marginal(law).hazard(x) == pytest.approx(-log_sf(x), rel=1e-6)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: elm.estimate(elm.SumExceeds([stats.foldnorm(2)], 100)),
        lambda: elm.bounds(elm.SumExceeds([stats.foldnorm(2)], 100)),
        lambda: elm.estimate(elm.SumExceeds([stats.foldnorm(2), stats.norm(-90, 0.1)], 10), n=999),
    ],
)
def test_every_extrapolation_warns(ask):
    with pytest.warns(elm.ElmWarning, match="extrapolated"):
        ask()


@pytest.mark.parametrize("method", ["auto", "splitting"])
@pytest.mark.parametrize("gamma", [32, 1_000])
def test_an_answer_that_rests_on_rounded_inputs_warns(method, gamma):
    inputs = [stats.uniform(), stats.norm()]
    event = elm.Exceeds(lambda x: stats.poisson.ppf(x[:, 0], 3) + x[:, 1], inputs, gamma)
    with pytest.warns(elm.ElmWarning) as issued:
        elm.estimate(event, method)
    assert any("input 0, uniform(), beyond 1" in str(item.message) for item in issued)


def test_a_bounded_input_that_is_not_pushed_does_not_warn():
    event = elm.Exceeds(lambda x: x[:, 0] + x[:, 1], [stats.uniform(), stats.norm()], 12)
    assert elm.estimate(event).warnings == ()


@pytest.mark.parametrize(
    ("law", "low", "high", "log_tail"),
    [
        (stats.foldnorm(2), 12, np.inf, lambda x: special.log_ndtr(2 - x)),
        (stats.norm(), 40, np.inf, stats.norm.logsf),
        (stats.Normal(), 40, 40.01, stats.norm.logsf),
        (stats.norm(), -np.inf, -50, stats.norm.logcdf),
        (stats.gamma(2), 1_000, np.inf, lambda x: np.log1p(np.minimum(x, 1e9)) - x),
        (mixture([1.0], [0], [1])[0], 9, 11, stats.norm.logsf),
    ],
)
def test_truncation_far_out(law, low, high, log_tail):
    draws = samplers.truncated(law, low, high, 4_000, 0)
    top = max(log_tail(low), log_tail(high))
    first, last = np.exp(log_tail(np.array([low, high])) - top)
    assert len(np.unique(draws.points)) == 4_000
    check_distribution(draws, lambda x: (np.exp(log_tail(x) - top) - first) / (last - first))


def test_truncation_beyond_any_known_tail_is_refused():
    with pytest.raises(elm.InputError, match="no probability"):
        samplers.truncated(stats.foldnorm(2), 100, np.inf, 10, 0)
