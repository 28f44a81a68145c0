"""Standard errors against the spread over many seeds."""

import math

import numpy as np
import pytest

import elmcvx as elm
from benchmarks.samples import gaussian_draws, gaussian_model
from elmcvx import ell, reference
from tests.statistics import assert_calibrated, assert_covers, assert_mean

MEANS, WIDTHS, TRUTH = [0, 1, 2], [1, 1.5, 2], math.log(2)
pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


def models(runs, counts, **chains):
    for seed in range(runs):
        yield gaussian_model(MEANS, WIDTHS, counts, np.random.default_rng(seed), **chains)


@pytest.mark.long
@pytest.mark.parametrize(
    ("counts", "chains"),
    [
        ([300, 200, 400], {}),
        ([600, 600, 0], {}),
        ([6_000] * 3, {"rho": 0.95}),
        ([6_000] * 3, {"rho": 0.95, "chains": 4}),
        ([2_000] * 3, {"rho": 0.95, "chains": 200}),
    ],
)
def test_errors_are_calibrated(counts, chains):
    name, truth = ("c", TRUTH) if counts[2] else ("b", math.log(1.5))
    assert_calibrated(
        [m.solve().log_ratio(name, "a") for m in models(300, counts, **chains)], truth
    )


@pytest.mark.long
@pytest.mark.parametrize("control_variates", [False, True])
@pytest.mark.parametrize("chains", [{}, {"rho": 0.9, "chains": 100}])
def test_two_known_constants(control_variates, chains):
    known = [ell("a") == 1, ell("b") == 1.5]
    fits = (
        m.solve(known, control_variates=control_variates)
        for m in models(300, [2_000] * 3, **chains)
    )
    assert_calibrated([fit.log_ratio("c", "a") for fit in fits], TRUTH)


@pytest.mark.long
def test_an_exactly_tight_bound_is_respected_and_covered():
    fits = [m.solve([ell("a") == 1, ell("c") <= 2]) for m in models(300, [300] * 3)]
    ends = [fit.interval("c") for fit in fits]
    assert_covers([low <= 2 <= high * (1 + 1e-9) for low, high in ends])
    assert max(high for _, high in ends) <= 2 * (1 + 1e-9)
    assert min(fit.rel_error["c"] for fit in fits) > 0.01
    assert_mean([fit.constraints[1].active for fit in fits], 0.5)


def test_holding_an_active_bound_gives_the_equalitys_covariance(model):
    bound, equality = (model.solve([ell("a") == 1, c]) for c in (ell("c") <= 1.8, ell("c") == 1.8))
    assert bound.covariance(hold_active=True) == pytest.approx(equality.covariance(), abs=1e-12)
    assert bound.covariance()[2, 2] == pytest.approx(bound.rel_error["c"] ** 2)


def test_chain_labels_change_the_error_and_not_the_estimate(rng):
    model = gaussian_model(MEANS, WIDTHS, [6_000] * 3, rng, rho=0.95)
    chained = model.solve().log_ratio("c", "a")
    naive = elm.Model(model.log_weights, model.counts).solve().log_ratio(2, 0)
    assert chained.value == pytest.approx(naive.value) and chained.std_error > 3 * naive.std_error


def test_families_cover_dependence_across_densities():
    estimates = []
    for seed in range(300):
        noise = np.random.default_rng(seed).standard_normal(400)
        x = np.concatenate([noise, 1 + noise])
        model = elm.Model(
            -0.5 * (x - np.c_[[0, 1]]) ** 2, [400] * 2, families=np.tile(range(400), 2)
        )
        estimates.append(model.solve().log_ratio(1, 0))
    assert_calibrated(estimates, 0.0)


@pytest.mark.parametrize("chains", [{}, {"rho": 0.9}, {"rho": 0.9, "chains": 100}])
def test_the_bootstrap_is_seeded_and_agrees(rng, chains):
    fit = gaussian_model(MEANS, WIDTHS, [4_000] * 3, rng, **chains).solve([ell("a") == 1])
    before, second = fit.ell["c"], fit.bootstrap(150, rng=1)
    assert second.rel_error["c"] == pytest.approx(fit.rel_error["c"], rel=0.35)
    assert fit.bootstrap(5, rng=2).rel_error["c"] == fit.bootstrap(5, rng=2).rel_error["c"]
    assert fit.ell["c"] == before


def test_control_variates_cut_scheme_a_error():
    cell, plain, controlled = reference.cells()[0.1, 1e11], [], []
    for seed in range(25):
        result = elm.estimate(cell.event, "A", n=12_000, rng=seed)
        plain.append(result.log_probability)
        fit = result.model.solve(result.scheme.knowledge, control_variates=True)
        controlled.append(fit.log_ell["target"])
    assert np.std(controlled) < np.std(plain) / 5
    assert_mean(controlled, cell.log_probability)


def test_reweighting_is_calibrated():
    means, constants, tails = [], [], []
    for seed in range(200):
        x, values = gaussian_draws([0, 2, 4], [1] * 3, [400] * 3, np.random.default_rng(seed))
        fit = elm.Model(values, [400] * 3).solve([ell(0) == 1])
        means.append(fit.expectation(x - 3, 1))
        constants.append(fit.reweight(-2 * (x - 1) ** 2, "narrow").log_ratio("narrow", 0))
        tails.append(fit.tail_curve(x, [1, 4], 0).estimates[1])
    assert_calibrated(means, -1.0)
    assert_calibrated(constants, math.log(0.5))
    assert_calibrated(tails, math.log(math.erfc(4 / 2**0.5) / 2))


# f = N(0, 1) and g = N(1/2, 1.2²).
DIVERGENCES = {
    "kullback-leibler": math.log(1.2) + 1.25 / 2.88 - 0.5,
    "burg": -math.log(1.2) + 1.69 / 2 - 0.5,
    "hellinger": 4 - 4 * math.sqrt(2.4 / 2.44) * math.exp(-0.25 / 4 / 2.44),
    "pearson": (1.44 / math.sqrt(1.88) * math.exp(0.25 / 1.88) - 1) / 2,
}


@pytest.mark.parametrize("kind", DIVERGENCES)
def test_divergences_match_their_closed_forms(kind):
    rngs = map(np.random.default_rng, range(150))
    fits = (gaussian_model([0, 0.5], [1, 1.2], [2_000] * 2, rng).solve() for rng in rngs)
    assert_calibrated([fit.divergence("a", "b", kind) for fit in fits], DIVERGENCES[kind])


def test_control_variates_do_not_extrapolate_from_a_region_not_yet_drawn():
    """Density b is a with a faint ripple, and a thousandth of its mass far away."""
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x, u = rng.standard_normal(1_000), rng.random((2, 500))
        x[500:] = np.where(u[0] < (1 + 1e-5 * np.sin(x[500:])) / 2, x[500:], -x[500:])
        x[500:] += 20 * (u[1] < 1e-3)
        a, far = np.exp(-(x**2) / 2), np.exp(-((x - 20) ** 2) / 2)
        b = 0.999 * a * (1 + 1e-5 * np.sin(x)) + 1e-3 * far
        model = elm.Model.from_weights([a, b, a * (1 + 0.01 * np.sin(x))], [500, 500, 0])
        fit = model.solve([ell(0) == 1, ell(1) == 1], control_variates=True)
        assert abs(fit.log_ell[2]) < 4.5 * fit.rel_error[2] < 0.02
