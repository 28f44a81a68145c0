"""A change that should not matter leaves both the estimate and its error alone."""

import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import elmcvx as elm
from benchmarks.samples import gaussian_draws
from elmcvx import ell, log_ell
from elmcvx.rare.surrogate.warps import WARPS, Warped
from tests.statistics import assert_near

COUNTS = [150, 100, 200]
X, LOG_WEIGHTS = gaussian_draws([0, 1, 2], [1, 1.5, 2], COUNTS, np.random.default_rng(0))
MODEL = elm.Model(LOG_WEIGHTS, COUNTS, list("abc"))
pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")


def powers(most):
    return st.integers(-most, most).map(lambda power: 10.0**power)


@given(st.floats(-1e7, 1e7), powers(200), st.sampled_from([-1, 1]), st.booleans())
def test_shifting_and_scaling_an_observable(shift, scale, sign, control_variates):
    fit = MODEL.solve([ell("a") == 1, ell("b") == 1.5], control_variates=control_variates)
    plain, moved = fit.expectation(X, "c"), fit.expectation(sign * scale * (X + shift), "c")
    assert sign * moved.value / scale - shift == pytest.approx(plain.value, abs=1e-7)
    assert moved.std_error / scale == pytest.approx(plain.std_error, rel=1e-6)


@given(st.floats(-1e6, 1e6))
def test_a_divergence_ignores_a_densitys_factor(offset):
    plain = MODEL.solve().divergence("a", "b")
    moved = elm.Model(LOG_WEIGHTS + [[offset], [0], [0]], COUNTS).solve().divergence(0, 1)
    assert (moved.value, moved.std_error) == pytest.approx((plain.value, plain.std_error), rel=1e-5)


RAW = cp.exp(MODEL.log_ell)
KINDS = {
    "equality": lambda unit: ell("c") == 1.7 * unit,
    "bound": lambda unit: ell("c") <= 1.7 * unit,
    "product": lambda unit: log_ell("b") + log_ell("c") <= math.log(2.5) + 2 * math.log(unit),
    "raw affine": lambda unit: unit * MODEL.log_ell[2] <= unit * math.log(1.7 * unit),
    "raw log-sum": lambda unit: cp.log_sum_exp(MODEL.log_ell[1:]) <= math.log(3 * unit),
    "raw sum": lambda unit: cp.sum(RAW[1:]) <= 3 * unit,
    "raw weighted": lambda unit: np.array([0, 1, 2]) / unit @ RAW <= 4.7,
    "raw matrix": lambda unit: np.eye(3)[1:] @ RAW - np.array([9, 1.7]) * unit <= 0,
    "raw norm": lambda unit: cp.norm(RAW[1:]) / 2.2 <= unit,
    "raw maximum": lambda unit: cp.maximum(RAW[2], unit) <= 1.7 * unit,
}


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(powers(300))
def test_scaling_all_the_constants(kind, unit):
    plain, scaled = (MODEL.solve([ell("a") == u, KINDS[kind](u)]) for u in (1.0, unit))
    assert plain.constraints[1].active and scaled.constraints[1].active
    for name in "bc":
        assert scaled.log_ell[name] - math.log(unit) == pytest.approx(plain.log_ell[name], abs=1e-5)
        assert scaled.rel_error[name] == pytest.approx(plain.rel_error[name], rel=1e-3)


CONTAINERS = st.sampled_from(
    [
        np.ndarray.tolist,
        tuple,
        np.asfortranarray,
        np.ma.array,
        lambda a: a.astype(object),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: pd.DataFrame(a) if a.ndim == 2 else pd.Series(a),
        lambda a: (pd.DataFrame(a) if a.ndim == 2 else pd.Series(a)).astype("Float64"),
    ]
)


@given(CONTAINERS, CONTAINERS, CONTAINERS)
def test_changing_the_container(matrix, vector, labels):
    def answers(matrix, vector, labels):
        chains = labels(np.arange(450) // 5)
        fit = elm.Model(matrix(LOG_WEIGHTS), vector(np.array(COUNTS)), chains=chains).solve()
        wider = fit.reweight(matrix(-np.abs([X])))
        found = fit.log_ratio(2, 0), fit.expectation(vector(X), 1), wider.log_ratio(3, 0)
        return [number for estimate in found for number in (estimate.value, estimate.std_error)]

    assert answers(matrix, vector, labels) == pytest.approx(answers(*[np.asarray] * 3), rel=1e-10)


FAMILIES = [(stats.weibull_min, 0.7), (stats.gamma, 2), (stats.lognorm, 1), (stats.t, 4)]


@pytest.mark.parametrize("method", ["auto", "ak", "black box"])
@settings(max_examples=8)
@given(st.sampled_from(FAMILIES), powers(100), st.integers(-1_000, 1_000))
def test_rescaling_and_shifting_the_inputs_with_gamma(method, family, scale, shift):
    def run(scale, shift):
        laws, gamma = [family[0](family[1], shift * scale, scale)] * 3, (40 + 3 * shift) * scale
        if method == "black box":
            event = elm.Exceeds(lambda x: x.sum(axis=1), laws, gamma)
            return elm.estimate(event, "mixtures", max_evaluations=6_000)
        return elm.estimate(elm.SumExceeds(laws, gamma), method, n=2_000)

    plain, moved = run(1, 0), run(scale, shift)
    assert moved.log_probability == pytest.approx(plain.log_probability, abs=plain.rel_error / 10)
    assert moved.rel_error == pytest.approx(plain.rel_error, rel=0.05)


@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (1e20, 0), (1, 1e9), (-1e6, -3e7)])
def test_rescaling_and_shifting_a_costly_score_with_gamma(scale, shift):
    def score(x):
        return scale * np.sinh(x.sum(axis=1)) + shift

    kind = elm.Exceeds if scale > 0 else elm.Below
    event = kind(score, [stats.norm()] * 2, scale * math.sinh(5) + shift)
    result = elm.estimate(event, max_evaluations=120)
    assert_near(result, stats.norm.logsf(5 / 2**0.5))
    assert result.rel_error < 0.02 and result.importance[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("warp", WARPS)
def test_a_warp_ignores_the_scores_units(warp, rng):
    scores = rng.lognormal(size=30)
    plain, scaled = Warped.of(warp, scores, 3.0), Warped.of(warp, 1e9 * scores, 3e9)
    assert scaled.values == pytest.approx(plain.values)
    assert scaled.threshold == pytest.approx(plain.threshold)
