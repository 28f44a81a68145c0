"""Curves, slopes, quantiles, likelihood ratios and tables, from the draws that a fit has."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.emplike.descriptive import DescStat

import elmcvx as elm
from benchmarks.samples import chained_model
from elmcvx import ell, log_ell, mean, plots, variance
from tests.statistics import FALSE_ALARM, assert_calibrated, assert_covers

TEMPERATURES = np.linspace(1, 3, 41)


def oscillator(seed, rho=0.0, size=600):
    """The energy x² / 2 at three temperatures. log ℓ is ½ log T, and the heat capacity is ½."""
    rng = np.random.default_rng(seed)
    x, model = chained_model([0] * 3, np.sqrt([1, 2, 3]), [size] * 3, rng, rho, 4 if rho else 1)
    energies = x**2 / 2
    return x, energies, model, elm.along(lambda T: -energies / T, TEMPERATURES)


X, E, MODEL, FAMILY = oscillator(0)
KNOWLEDGE = {
    "none": [ell("a") == 1],
    "late scale": [ell("a") + ell("b") == 1e200],
    "mean": [ell("a") == 1, mean(E, "b") == 1],
    "bound": [ell("a") == 1, mean(E, "b") >= 1.05, cp.norm(MODEL.log_ell) <= 5],
}


@pytest.mark.parametrize("kind", KNOWLEDGE)
def test_a_curve_is_its_points_one_by_one(kind):
    fit = MODEL.solve(KNOWLEDGE[kind])
    for term in (log_ell, lambda d: variance(E, d), lambda d: ell(d) / ell("b") * mean(X**4, d)):
        curve = fit.estimate(term(FAMILY))
        ends = [fit.estimate(term(FAMILY[k])) for k in (3, 17, 37)]
        errors = np.array([end.std_error for end in ends]) + 1e-7
        assert np.all(np.abs(curve.value[[3, 17, 37]] - [e.value for e in ends]) < 0.1 * errors)
        assert curve.std_error[[3, 17, 37]] == pytest.approx(errors, rel=0.1, abs=1e-5)
        assert np.sqrt(curve.covariance.diagonal()) == pytest.approx(curve.std_error)


def test_the_covariance_is_that_of_reweighted_densities():
    fit = oscillator(0, rho=0.7)[2].solve([ell("a") == 1])
    energies = oscillator(0, rho=0.7)[1]
    some = TEMPERATURES[5::10]
    ours = fit.estimate(log_ell(elm.along(lambda T: -energies / T, some)))
    plain = fit.reweight(-energies / some[:, None]).estimate(log_ell(range(3, 7)))
    assert ours.value == pytest.approx(plain.value) and ours.covariance == pytest.approx(
        plain.covariance, rel=1e-3
    )


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:A few dominant values")
@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_points_slopes_bands_and_quantiles_cover(rho):
    heats, slopes, medians, bands = [], [], [], []
    for seed in range(80):
        x, energies, model, family = oscillator(seed, rho, 1_000)
        fit = model.solve()
        heats.append((heat := fit.estimate(variance(energies, family) / TEMPERATURES**2))[10])
        slopes.append(fit.estimate(np.gradient(log_ell(family), TEMPERATURES))[20])
        medians.append(fit.quantile(x, 0.8, family[10]))
        low, high = heat.band()
        bands.append(np.all((low <= 0.5) & (high >= 0.5)))
    assert_calibrated(heats, 0.5)
    assert_calibrated(slopes, np.log(2.05 / 1.95) / 0.2)
    assert_calibrated(medians, stats.norm.ppf(0.8) * np.sqrt(1.5))
    assert_covers(bands)


def test_a_band_is_wider_than_the_intervals_but_narrower_than_bonferronis():
    heat = MODEL.solve().estimate(variance(E, FAMILY))
    point, band, most = (
        np.subtract(*e[::-1]) for e in (heat.interval(), heat.band(), heat.interval(1 - 0.05 / 41))
    )
    assert np.all((point < band) & (band < most))
    assert len(plots.curve(TEMPERATURES, heat).collections) == 2


def test_an_offset_cannot_spoil_a_variance():
    fit = MODEL.solve()
    for density in ("a", ["a", "c"], -E / 1.5, FAMILY):
        plain, moved = (fit.estimate(variance(X + offset, density)) for offset in (0, 1e8))
        assert moved.value == pytest.approx(plain.value, rel=1e-6)
        assert moved.std_error == pytest.approx(plain.std_error, rel=1e-5)


def test_one_warning_gives_the_range_that_can_be_trusted():
    family = elm.along(lambda centre: -((X - centre) ** 2) / 2, np.arange(-12.0, 13))
    with pytest.warns(elm.ElmWarning, match=r"Only the values from -[23] to [23] can") as caught:
        MODEL.solve().estimate(mean(X, family))
    assert len(caught) == 1


def test_a_family_serves_knowledge_tests_allocation_the_bootstrap_and_networks():
    fit = MODEL.solve([ell("a") == 1, variance(X, FAMILY[10]) == 1.5, cp.norm(MODEL.log_ell) <= 5])
    assert fit.estimate(variance(X, FAMILY))[10].value == pytest.approx(1.5, abs=1e-3)
    fit, few = MODEL.solve(), FAMILY[::20]
    assert fit.test([variance(X, few[1]) == 2]).p_value > FALSE_ALARM
    assert sum(fit.allocate(variance(E, few), 500).values()) == 500
    errors = fit.bootstrap(40).estimate(mean(E, few)).std_error
    assert errors == pytest.approx(fit.estimate(mean(E, few)).std_error, rel=0.5)
    other = elm.Model(oscillator(1)[2].log_weights, MODEL.counts, ["c", "d", "e"])
    joined = elm.Model.join({"one": MODEL, "two": other}).solve()
    family = elm.along(FAMILY.log_weights, TEMPERATURES, part="one")
    across = joined.estimate(log_ell(family) - log_ell("e"))[40]
    assert across.value == pytest.approx(joined.log_ratio("c", "e").value)
    assert across.std_error == pytest.approx(joined.log_ratio("c", "e").std_error, rel=1e-3)
    with pytest.raises(elm.InputError, match="part="):
        joined.estimate(log_ell(FAMILY) - log_ell("e"))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (lambda: log_ell(FAMILY), "scale"),
        (lambda: mean(X, elm.along(lambda T: E[:5], [1, 2])), "one entry for each"),
        (lambda: mean(X, elm.along(lambda T: E * np.nan, [1, 2])), "Every draw needs"),
        (lambda: mean(np.where(X > 0, np.nan, X), FAMILY), "must be finite"),
        (lambda: elm.along(np.sin, []), "at least one"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(elm.InputError, match=message):
        MODEL.solve().estimate(term())


def test_an_estimate_reads_no_density_that_it_does_not_mention(monkeypatch):
    fit, sizes = MODEL.solve().reweight(-E / TEMPERATURES[:, None]), []
    measure = elm.inference.linearising.measure
    monkeypatch.setattr(
        "elmcvx.inference.linearising.measure",
        lambda m, *rest: sizes.append(m.size) or measure(m, *rest),
    )
    assert fit.estimate(mean(E, 13)).value == pytest.approx(fit.expectation(E, -E / 1.5).value)
    assert max(sizes) <= 5


def test_a_quantile_beyond_the_draws_warns():
    with pytest.warns(elm.ElmWarning, match="lie beyond the quantile"):
        assert MODEL.solve().quantile(X, 1 - 1e-6, "c").interval()[0] > 0


@pytest.mark.filterwarnings("ignore:About . draws")
def test_quantiles_at_atoms():
    hits, chances = [], [0.1, 0.42, 0.5, 0.9]
    for seed in range(100):
        counts = np.random.default_rng(seed).poisson(3, 300)
        found = elm.Model(np.zeros((1, 300)), [300]).solve().quantile(counts, chances, 0)
        low, high = found.interval()
        hits.append((low <= (truth := stats.poisson(3).ppf(chances))) & (truth <= high))
        assert np.array_equal(found.value, np.quantile(counts, chances, method="inverted_cdf"))
    for own in np.transpose(hits):
        assert_covers(own)


PAIRS = np.random.default_rng(0).gamma(2, size=(60, 2)) @ [[1, 0.5], [0, 1]]
ONE = elm.Model(np.zeros((1, 60)), [60]).solve()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["mean", "var", "corr"])
def test_one_sample_matches_statsmodels(kind):
    x, y = PAIRS.T
    covariance = mean(x * y, 0) - mean(x, 0) * mean(y, 0)
    term, value = {
        "mean": (mean(x, 0), 1.6),
        "var": (variance(x, 0), 2.4),
        "corr": (covariance / (variance(x, 0) * variance(y, 0)) ** 0.5, 0.2),
    }[kind]
    test = getattr(DescStat(PAIRS if kind == "corr" else x), f"test_{kind}")
    ours = ONE.test([term == value], method="likelihood")
    assert (ours.statistic, ours.p_value) == pytest.approx(test(value)[:2], rel=1e-4)
    for end in ONE.estimate(term, method="likelihood").interval():
        assert test(end)[0] == pytest.approx(stats.chi2(1).isf(0.05), rel=1e-4)


def test_a_claim_outside_the_hull_has_an_infinite_ratio():
    assert ONE.test([mean(PAIRS[:, 0], 0) == 99], method="likelihood").statistic == np.inf


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_variance_near_and_beyond_the_most_that_the_draws_can_hold():
    x = PAIRS[:, 0]
    most = np.ptp(x) ** 2 / 4  # With half of the mass on each extreme.
    near = ONE.test([variance(x, 0) == 0.6 * most], method="likelihood")
    assert near.statistic == pytest.approx(DescStat(x).test_var(0.6 * most)[0], rel=1e-4)
    with pytest.raises(elm.SolverError, match="far from what the draws allow"):
        ONE.test([variance(x, 0) == 1.2 * most], method="likelihood")


@pytest.mark.long
@pytest.mark.parametrize(("rho", "knows"), [(0.0, False), (0.0, True), (0.6, True)])
def test_with_several_samples_the_ratio_is_chi_squared(rho, knows):
    chances = []
    for seed in range(120):
        rng = np.random.default_rng(seed)
        x, model = chained_model([0, 1, 2], [1] * 3, [400] * 3, rng, rho, 20 if rho else 1)
        step = elm.measured(log_ell("b") - log_ell("a"), 0.05 * rng.normal(), 0.05)
        fit = model.solve([step, mean(x**2, "b") == 2] if knows else [])
        claims = [ell("c") == ell("b"), mean(x > 0, "a") == 0.5]
        chances.append(fit.test(claims, method="likelihood").p_value)
    assert stats.kstest(chances, "uniform").pvalue > FALSE_ALARM


def test_likelihood_intervals_respect_bounds_and_cones_and_join_networks():
    usual = MODEL.solve([ell("a") == 1]).log_estimate("c")
    cap = usual.value + usual.std_error / 2
    for bound in (log_ell("c") <= cap, cp.norm(MODEL.log_ell[[2]]) <= cap):
        found = MODEL.solve([ell("a") == 1, bound]).estimate(log_ell("c"), method="likelihood")
        assert found.interval() == pytest.approx(
            (usual.interval()[0], cap), abs=0.1 * usual.std_error
        )
    assert pickle.loads(pickle.dumps(found)).interval() == found.interval()
    other = elm.Model(oscillator(1)[2].log_weights, MODEL.counts, ["a", "d", "c"])
    fit, term = elm.Model.join([MODEL, other]).solve(), log_ell("d") - log_ell("b")
    wald, ours = fit.estimate(term), fit.estimate(term, method="likelihood")
    assert ours.interval() == pytest.approx(wald.interval(), abs=0.1 * wald.std_error)


def test_every_table_is_a_frame():
    fit = MODEL.solve([ell("a") == 1, log_ell(["b", "c"]) <= 9])
    assert fit.to_frame().loc["b", "ell"] == fit.ell["b"]
    assert [*fit.constraints.to_frame()["active"]] == [True, False, False]
    curve = fit.estimate(np.gradient(log_ell(FAMILY), TEMPERATURES))
    pd.testing.assert_series_equal(
        curve.to_frame()["value"], pd.Series(curve.value, TEMPERATURES, name="value")
    )
    histogram = fit.histogram(np.column_stack([X, E]), ([-9, 0, 9], [0, 1, 2, 99]), "a").to_frame()
    assert len(histogram) == 6 and histogram["probability"].sum() == pytest.approx(1)
    assert fit.tail_curve(X, [0, 1], "a").to_frame().loc[0, "probability"] == pytest.approx(
        0.5, abs=0.1
    )
    study = elm.replicate(elm.SumExceeds([stats.expon()] * 2, 9), runs=3, n=500)
    assert study.to_frame()["probability"].mean() == pytest.approx(study.probability)


def test_pandas_is_imported_only_for_a_frame():
    code = "import sys, elmcvx; elmcvx.Model([[0.0]], [1]).solve(); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def lognormals(median):
    return {"strength": stats.lognorm(0.1, scale=median), "load": stats.lognorm(0.2, scale=4)}


def margin(strength, load):
    return strength - load


EVENTS = {
    "surrogate": (elm.Below(margin, lognormals(8), 0), {"max_evaluations": 100}),
    "mixtures": (elm.Below(margin, lognormals(8), 0), {"max_evaluations": 30_000}),
    "system": (
        elm.Below(
            lambda strength, load: (strength - load, strength + 1), lognormals(8), 0, system="any"
        ),
        {"max_evaluations": 150},
    ),
}


@pytest.mark.parametrize("kind", EVENTS)
def test_a_fragility_curve_and_its_slope_need_no_new_call(kind):
    result, medians = elm.estimate(EVENTS[kind][0], **EVENTS[kind][1]), np.linspace(7.4, 8.6, 7)
    beta, curve = np.log(medians / 4) / 0.05**0.5, result.along(lognormals, medians)
    low, high = curve.band(1 - FALSE_ALARM)
    assert np.all((low < stats.norm.sf(beta)) & (stats.norm.sf(beta) < high) & (high < 1.2 * low))
    assert curve[3].value == pytest.approx(result.probability, rel=2e-3)
    slope = result.sensitivity(lognormals, 8.0)
    truth = -stats.norm.pdf(beta[3]) / stats.norm.sf(beta[3]) / (8 * 0.05**0.5)
    assert abs(slope.value - truth) < 5 * slope.std_error < 0.05 * abs(truth)
    with pytest.warns(elm.ElmWarning, match="Only the values from"):
        result.along(lognormals, [2, 7.9, 8, 8.1, 40])


def test_other_laws_for_a_sum_an_exact_event_and_a_fault_tree():
    for count in (1, 5):

        def terms(scale, count=count):
            return [stats.expon(scale=scale)] * count

        result = elm.estimate(elm.SumExceeds(terms(1), 20))
        low, high = result.along(terms, [0.9, 1.1]).interval(1 - FALSE_ALARM)
        assert np.all(
            (low < (truth := stats.gamma(count, scale=[0.9, 1.1]).sf(20))) & (truth < high)
        )
        assert np.all(high < 1.1 * low)

    def parts(chance):
        return [stats.bernoulli(chance), stats.bernoulli(1e-3)]

    tree = elm.estimate(
        elm.Exceeds(lambda x: x, parts(1e-4), 1, system="all"), max_evaluations=1_000
    )
    assert tree.sensitivity(parts, 1e-4).value == pytest.approx(1e4, rel=1e-3)


def test_laws_that_move_a_support_or_a_constant_are_refused():
    def inputs(top, factor=1.0):
        return [stats.uniform(0, top), stats.norm(), factor]

    result = elm.estimate(elm.Exceeds(lambda x: x.sum(axis=1), inputs(1), 5), "mixtures", n=2_000)
    assert result.along(inputs, [0.9]).value < result.probability
    for ask, message in [
        (lambda: result.along(inputs, [1.1]), "support of input 0"),
        (lambda: result.sensitivity(inputs, 0.9), "moves an end"),
        (lambda: result.along(lambda factor: inputs(1, factor), [2.0]), "constant"),
    ]:
        with pytest.raises(elm.InputError, match=message):
            ask()
