"""Histograms with error bars, and where to draw next."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from benchmarks.audit.designs import variance_by_quadrature
from benchmarks.samples import chained_model, gaussian_draws
from elmcvx import log_ell, mean, plots

EDGES = np.array([-1, 0, 0.5, 2, 4, 30, 31])


@pytest.mark.parametrize("rho", [0, 0.8])
@pytest.mark.parametrize("knows_a_mean", [False, True])
def test_a_bin_is_the_mean_of_its_indicator(rng, rho, knows_a_mean):
    x, model = chained_model([0, 1, 2], [1, 1.5, 2], [4_000] * 3, rng, rho, 4)
    fit = model.solve([mean(x, "a") == 0] * knows_a_mean)
    found = fit.histogram(x, EDGES, "b")
    bins = fit.estimate(mean((x[:, None] >= EDGES[:-2]) & (x[:, None] < EDGES[1:-1]), "b"))
    assert found.probability[:-1] == pytest.approx(bins.value, rel=2e-3)
    assert found.rel_error[:-1] == pytest.approx(bins.std_error / bins.value, rel=0.1)
    assert (found.probability[-1], found.log_probability[-1]) == (0, -np.inf)
    by_weights = fit.histogram(list(x), list(EDGES), model.log_weights[1] + 1e3)
    assert by_weights.probability == pytest.approx(found.probability, rel=2e-3)


def test_a_profile_that_spans_hundreds_of_decades(rng):
    centres, edges = np.arange(-5.0, 41), np.arange(0, 40.5, 0.25)
    x, log_weights = gaussian_draws(centres, [0.5] * 46, [2_000] * 46, rng)
    found = elm.Model(log_weights, [2_000] * 46).solve().histogram(x, edges, -(x**2) / 2)
    tails = stats.norm.logsf(edges)
    truth = tails[:-1] + np.log(-np.expm1(np.diff(tails)))
    assert truth[-1] < -800 and np.all(
        np.abs(found.log_probability - truth) < 4.5 * found.rel_error
    )
    assert found.rel_error.max() < 0.5 and "161 bins" in str(found)


def test_two_axes_never_hold_an_array_of_bins_by_draws(rng):
    n, edges = 100_000, (np.linspace(-2, 2, 41), np.linspace(-1, 2, 31))
    x, log_weights = gaussian_draws([0, 1], [1, 1], [n // 2] * 2, rng)
    points, order = np.c_[x, rng.standard_normal(n)], rng.permutation(n)
    states = np.repeat([0, 1], n // 2)[order]
    fit = elm.Model(log_weights[:, order], None, states=states).solve()
    tracemalloc.start()
    found = fit.histogram(points[order], edges, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_200 * n / 2  # Half of what even an array of booleans would take.
    truth, (low, high) = np.outer(*(np.diff(stats.norm.cdf(e)) for e in edges)), found.interval()
    assert np.mean((low <= truth) & (truth <= high)) == pytest.approx(0.95, abs=0.03)
    assert plots.histogram(found).collections[0].get_array().shape == (30, 40)


def test_the_plot_is_a_free_energy(rng):
    x, model = chained_model([0, 1], [1, 1], [20_000] * 2, rng)
    found = model.solve().histogram(x, [-0.1, 0.1, 0.95, 1.05, 30, 31], "a")
    heights = plots.histogram(found).lines[0].get_ydata()
    assert heights[[0, 2]] == pytest.approx([0, 0.5], abs=0.1) and np.isnan(heights[-1])


@pytest.mark.parametrize(
    ("values", "edges", "message"),
    [
        (np.zeros(900), 10, "edges"),
        (np.zeros(900), [1, 0], "rising"),
        (np.zeros(9), [0, 1], "900"),
        (np.full(900, np.nan), [0, 1], "NaN"),
        (np.zeros((900, 2)), [0, 1], "pair"),
    ],
)
def test_a_bad_histogram_is_explained(model, values, edges, message):
    with pytest.raises(elm.InputError, match=message):
        model.solve().histogram(values, edges, "a")


def test_allocate_draws_the_bridge_and_not_the_largest_share(rng):
    counts, centres = np.array([2_000, 20, 2_000]), [0, 2, 4]
    fit = chained_model(centres, [1, 1, 1], counts, rng)[1].solve()
    shares, more = (
        fit.variance_shares("c", over="a"),
        fit.allocate(log_ell("c") - log_ell("a"), 3_000),
    )
    assert min(shares, key=shares.get) == "b" and more == {"a": 0, "b": 3_000, "c": 0}
    variance = variance_by_quadrature([*map(stats.norm, centres)], np.array([-1, 0, 1]))
    assert variance(counts + [0, 3_000, 0]) < variance(counts + [1_500, 0, 1_500]) / 2


def test_allocate_allows_for_costs_and_memory(rng):
    x = np.concatenate([gaussian_draws([0], [1], [20_000], rng, rho)[0] for rho in (0, 0.9)])
    x = np.append(x, rng.normal(1, 1, 20_000))
    log_weights, chains = -0.5 * (x - np.c_[[0, 0, 1]]) ** 2, np.zeros(60_000, int)
    fit = elm.Model(log_weights, [20_000] * 3, ["quick", "slow", "far"], chains).solve()
    term = log_ell("far") - log_ell("quick")
    more = fit.allocate(term, 10**6)
    assert sum(more.values()) == 10**6 and more["slow"] == 0 < more["quick"]
    dear = fit.allocate(term, 10**6, costs={"quick": np.inf, "far": 2})
    assert dear["quick"] == 0 and dear["slow"] + 2 * dear["far"] == pytest.approx(10**6, abs=1)
    with pytest.raises(elm.InputError, match="fix this term"):
        fit.allocate(log_ell("far") - log_ell("far"), 10)
