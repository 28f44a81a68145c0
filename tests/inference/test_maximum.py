"""One fit has one answer: its masses, estimates, duals and likelihood ratios share an optimum."""

import math
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq

import elmcvx as elm
from benchmarks.samples import chained_model
from elmcvx import along, ell, log_ell, mean, measured
from elmcvx.model import solve_quietly
from tests.statistics import assert_calibrated, assert_covers

TIGHT = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12, "max_step_fraction": 0.8}


def one(n, **labels):
    return elm.Model(np.zeros((1, n)), [n], ["p"], **labels)


def owens(gaps):
    """Return Owen's masses for a mean of 0 in each column, from his concave dual, and its λ."""
    gaps = np.reshape(gaps, (len(gaps), -1))
    units = gaps.std(axis=0)
    multipliers = cp.Variable(len(units))
    totals = 1 + gaps / units @ multipliers
    cp.Problem(cp.Maximize(cp.sum(cp.log(totals)))).solve(cp.CLARABEL)
    return 1 / totals.value / len(gaps), multipliers.value / units


@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize("in_chains", [False, True])
def test_the_shares_of_every_category_say_no_more_than_all_but_one(
    rng, control_variates, in_chains
):
    cell = rng.integers(48, size=3_000)
    y, model = (
        cell % 4 + rng.normal(size=3_000),
        one(3_000, chains=np.arange(3_000) // (1 + in_chains)),
    )
    every, most = (
        model.solve(
            [mean(np.eye(48)[cell][:, :k], "p") == 1 / 48], control_variates=control_variates
        ).expectation(y, "p")
        for k in (48, 47)
    )
    assert (every.value, every.std_error) == pytest.approx((most.value, most.std_error), rel=1e-3)
    assert abs(every.value - 1.5) < 4 * every.std_error < 0.1


def test_a_rejected_claim_warns_and_is_still_met(rng):
    x = rng.normal(size=1_000)
    y = x + rng.normal(size=1_000)
    with pytest.warns(elm.ElmWarning, match="contradicts"):
        fit = one(1_000).solve([mean(x, "p") == 1])
    masses = owens(x - 1)[0]
    assert fit.masses("p") == pytest.approx(masses, rel=1e-3)
    with pytest.warns(elm.ElmWarning, match="dominant"):
        assert fit.expectation(y, "p").value == pytest.approx(fit.masses("p") @ y, abs=1e-9)
        assert fit.expectation(2 * x + 1, "p").value == pytest.approx(3, abs=1e-9)


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
def test_controls_weighted_to_a_very_different_group(rng):
    """As in LaLonde's study: skewed earnings in dollars, and shares that are far apart."""
    shares = rng.random((429, 3)) < [0.2, 0.5, 0.6]
    earnings = rng.lognormal(8, 1, (429, 2)) * (rng.random((429, 2)) < 0.7)
    values, targets = np.hstack([shares, earnings]), [0.84, 0.19, 0.71, 2_100, 1_500]
    outcome = earnings.mean(axis=1) + rng.exponential(4_000, 429)
    found = one(429).solve([mean(values, "p") == targets]).expectation(outcome, "p")
    assert found.value == pytest.approx(owens(values - targets)[0] @ outcome, rel=1e-5)
    assert found.std_error < 1_500


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
@pytest.mark.parametrize("error", [1e-2, 1e-4, 1e-6])
def test_a_measurement_can_always_be_met(rng, error):
    x = rng.random(200)
    fit = one(200).solve([measured(mean(x, "p"), 1.1, error)])

    def excess(log_gap):
        """Owen's equation, with the multiplier at which the penalty's slope balances it."""
        mu = x.max() - math.exp(log_gap)
        totals = 1 + (mu - 1.1) / error**2 / 200 * (x - mu)
        return np.sum((x - mu) / totals) if totals.min() > 0 else 1.0

    gap = math.exp(brentq(excess, -36, math.log(x.max() - x.mean()), xtol=1e-12))
    assert x.max() - fit.masses("p") @ x == pytest.approx(gap, rel=1e-3)
    assert fit.expectation(x, "p").value == pytest.approx(fit.masses("p") @ x, abs=1e-9)


def test_clusters_change_the_error_and_not_the_masses(rng):
    found, districts = [], np.repeat(range(15), 12)
    for _ in range(150):
        kinds = rng.integers(3, size=180)
        y = rng.normal(size=15)[districts] + 0.3 * (kinds - 1) + rng.normal(size=180) / 2
        known = [mean(np.eye(3)[kinds][:, :2], "p") == 1 / 3]
        found.append(solve_quietly(one(180, families=districts), known).expectation(y, "p"))
        assert found[-1].value == pytest.approx(np.mean([y[kinds == k].mean() for k in range(3)]))
    assert_calibrated(found, 0.0)


def test_the_dual_of_a_mean_is_owens_multiplier(rng):
    x = rng.exponential(size=100)
    fit = solve_quietly(one(100), [mean(x, "p") == 1.35])
    assert fit.constraints[0].dual == pytest.approx(owens(x - 1.35)[1][0], rel=1e-4)


def test_every_dual_is_the_slope_of_the_maximum(rng):
    x, model = chained_model([0, 1, 2], [1] * 3, [150] * 3, rng)
    free = model.solve([ell("a") == 1])

    def fit_at(changes):
        a, b, c, m = changes
        return model.solve(
            [
                log_ell("a") == a,
                log_ell("b") <= free.log_ell["b"] - 0.06 + b,
                log_ell("c") == free.log_ell["c"] + c + 0.02,
                mean(x, "b") == 1.03 + m,
                measured(log_ell("b"), 0.1, 0.1),
            ]
        )

    def cost(fit):
        """Minus the log-likelihood over n, from the masses and the constants alone."""
        logs = np.array([*fit.log_ell.values()])
        mixture = model.counts @ np.exp(model.log_weights - logs[:, None])
        masses = fit.masses("a") / np.exp(model.log_weights[0])
        masses /= masses @ mixture / 450
        return (model.counts @ logs - np.log(masses).sum() + (logs[1] - 0.1) ** 2 / 0.02) / 450

    slopes = [(cost(fit_at(step)) - cost(fit_at(-step))) / 2e-4 for step in 1e-4 * np.eye(4)]
    duals = [report.dual for report in fit_at(np.zeros(4)).constraints[:4]]
    assert duals == pytest.approx(-np.array(slopes), rel=1e-3)


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
@pytest.mark.parametrize("as_network", [False, True])
def test_a_stochastic_order_gives_the_constrained_maximum(rng, as_network):
    x, cuts = rng.normal(size=(2, 100)) + np.c_[[0.1, 0]], np.linspace(-1.2, 1.2, 7)
    below = x[:, :, None] <= cuts
    masses = cp.Variable((2, 100))
    ordered = [cp.sum(masses, axis=1) == 1, masses[0] @ below[0] >= masses[1] @ below[1]]
    cp.Problem(cp.Maximize(cp.sum(cp.log(masses))), ordered).solve(cp.CLARABEL, **TIGHT)
    if as_network:
        model = elm.Model.join([elm.Model(np.zeros((1, 100)), [100], [name]) for name in "ab"])
        first, second, known = mean(below[0], "a"), mean(below[1], "b"), []
    else:
        model = elm.Model.from_weights(np.repeat(np.eye(2), 100, axis=1), [100, 100], ["a", "b"])
        first, second = (mean(np.vstack(below), name) for name in "ab")
        known = [ell(["a", "b"]) == 1]
    fit = model.solve([known, first >= second])
    assert fit.constraints[-1].active
    assert fit.estimate(first).value == pytest.approx(masses.value[0] @ below[0], abs=1e-5)


def test_a_refusal_names_the_empty_bin(rng):
    bins = np.eye(5, dtype=bool)[rng.choice([0, 1, 2, 4], 200, p=[0.5, 0.3, 0.15, 0.05])]
    with pytest.raises(elm.ConstraintError, match=r"values of E\[h3 \| p\] are 0 at every draw"):
        one(200).solve([np.diff(mean(bins, "p")) <= 0])


def test_a_refusal_names_the_sum_of_rounded_shares(rng):
    shares = mean(np.eye(3)[rng.integers(3, size=200)], "p")
    with pytest.raises(elm.ConstraintError, match=r"p\] \+ E\[h2 \| p\] is 1, and not 0.999"):
        one(200).solve([shares == 0.333])


def test_a_refusal_names_the_statement_beyond_the_hull_and_no_other(rng):
    x, y = rng.random((2, 200))
    knowledge = [(mean(y, "p") == 0.5).with_label("sound"), mean(x, "p") >= 1.01]
    with pytest.raises(elm.ConstraintError, match="≥ 1.01, which lies outside") as caught:
        one(200).solve(knowledge)
    assert "sound" not in str(caught.value)


def test_an_interval_under_many_tight_bounds_covers(rng):
    centres, hits = 0.7 * np.arange(40), []
    for _ in range(60):
        x = rng.normal(np.repeat(centres, 100))
        model = elm.Model(-((x - centres[:, None]) ** 2) / 2, [100] * 40)
        found = solve_quietly(model, [np.diff(log_ell(range(40))) >= 0]).log_ratio(39, 0)
        low, high = found.interval()
        assert -1e-9 <= low <= found.value <= high
        hits.append(low <= 1e-9)
    assert stats.binom.cdf(sum(hits), 60, 0.95) > 1e-4


def test_a_familys_point_at_a_known_mean_is_that_mean(rng):
    x, model = chained_model([0, 1, 2], [1] * 3, [500] * 3, rng)
    fit = model.solve([mean(x, "b") == 1])
    found = fit.estimate(mean(x, along(lambda c: -((x - c) ** 2) / 2, [0.5, 1.0, 1.5])))[1]
    assert found.value == pytest.approx(1, abs=1e-10) and found.std_error < 1e-7


def test_an_exactly_normal_evidence_has_a_finite_likelihood_interval(rng):
    z = elm.evidence(rng.normal(size=(2_000, 2)), lambda x: -np.square(x).sum(axis=1) / 2)
    low, high = z.fit.estimate(log_ell("posterior"), method="likelihood").interval(0.9999)
    assert low <= math.log(2 * math.pi) <= high < low + 0.01


def test_parts_that_share_no_name_answer_what_needs_no_ratio_between_them(rng):
    (x, first), (y, second) = (chained_model([0, 1], [1, 1], [200] * 2, rng) for _ in range(2))
    other = elm.Model(second.log_weights, second.counts, ["c", "d"])
    fit, alone = elm.Model.join([first, other]).solve(), (first.solve(), second.solve())
    pairs = [
        (mean(x, "a") - mean(y, "c"), [alone[0].expectation(x, "a"), alone[1].expectation(y, "a")]),
        (
            log_ell("b") - log_ell("a") - log_ell("d") + log_ell("c"),
            [own.log_ratio("b", "a") for own in alone],
        ),
    ]
    for term, (left, right) in pairs:
        found = fit.estimate(term)
        assert found.value == pytest.approx(left.value - right.value)
        assert found.std_error == pytest.approx(math.hypot(left.std_error, right.std_error))
    for ask in (lambda: fit.log_ratio("c", "a"), lambda: fit.estimate(ell("c") / ell("a"))):
        with pytest.raises(elm.ConnectivityError, match="share no name"):
            ask()
    assert "ELM fit" in repr(fit)


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
@pytest.mark.parametrize("bins", [1, 40])
@pytest.mark.parametrize("knows", [False, True])
def test_a_chance_has_one_interval_however_it_is_asked(rng, bins, knows):
    x, model = chained_model([0, 1, 2], [1] * 3, [500] * 3, rng)
    fit = model.solve([mean(x, "b") == 1] * knows)
    edges = np.append(np.linspace(3.5, -1, bins)[::-1], np.inf)
    histogram = fit.histogram(x, edges, "b")
    found = fit.estimate(mean((edges[:-1] <= x[:, None]) & (x[:, None] < edges[1:]), "b"))
    assert histogram.probability == pytest.approx(found.value, rel=1e-8)
    assert np.array(histogram.interval()) == pytest.approx(np.array(found.interval()), rel=2e-3)
    assert np.array(histogram.band()) == pytest.approx(np.array(found.band()), rel=0.02)
    assert histogram.covariance == pytest.approx(found.covariance, rel=0.01, abs=1e-8)


def test_the_band_of_a_tail_curve_and_of_a_histogram_holds_them_whole(rng):
    gammas, hits = np.linspace(0, 3, 7), []
    for _ in range(150):
        x, model = chained_model([0, 1.5, 3], [1] * 3, [300] * 3, rng)
        fit = solve_quietly(model, [ell("a") == 1])
        views = fit.tail_curve(x, gammas, "a"), fit.histogram(x, gammas, "a")
        for view, truth in zip(views, (stats.norm.sf(gammas), np.diff(stats.norm.cdf(gammas)))):
            low, high = view.band()
            hits.append(np.all((low <= truth) & (truth <= high)))
    assert_covers(hits[::2])
    assert_covers(hits[1::2])


def test_an_uninformative_statement_leaves_the_minimum_of_d(rng):
    x, model = chained_model([0, 1, 2], [1] * 3, [200] * 3, rng)
    cap = model.solve().log_ratio("c", "a").value - 0.1
    for solved in ([ell(["a", "b"]) == 1], [ell("a") == 1, log_ell("c") <= cap]):
        plain = model.solve(solved)
        own = plain.expectation(x, "c").value
        for more in (mean(x, "c") <= 9, mean(x, "c") == own, measured(mean(x, "c"), 0, 1e6)):
            assert model.solve([solved, more]).log_ell == pytest.approx(plain.log_ell, abs=1e-8)


@pytest.mark.long
def test_the_maximum_never_holds_every_feature_at_once(rng, tmp_path):
    centres = np.linspace(0, 3, 40)
    x = rng.normal(np.repeat(centres, 5_000))
    np.save(tmp_path / "w.npy", -((x - centres[:, None]) ** 2) / 2)
    model = elm.Model(np.load(tmp_path / "w.npy", mmap_mode="r"), [5_000] * 40)
    tracemalloc.start()
    model.solve([mean(x, 0) == 0]).test([mean(x, 39) == 3], method="likelihood")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * 40 * len(x)
