"""Any smooth function can be estimated, stated, measured and tested."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elmcvx as elm
from benchmarks.samples import chained_model
from elmcvx import ell, log_ell, mean, measured
from tests.statistics import assert_covers

X, MODEL = chained_model([0, 1, 2], [1, 1.5, 2], [300, 200, 400], np.random.default_rng(0))
NAMES, SCALE = list("abc"), ell("a") == 1
FREE, FIT = MODEL.solve(), MODEL.solve(SCALE)
SHARE, VARIANCE = ell("a") / (ell("a") + ell("b")), mean(X**2, "a") - mean(X, "a") ** 2


def numbers(estimate):
    return np.ravel([estimate.value, estimate.std_error, *estimate.interval()])


def test_a_share_follows_the_log_ratio():
    ratio, share = FREE.log_ratio("b", "a"), FREE.estimate(SHARE)
    assert share.value == pytest.approx(1 / (1 + np.exp(ratio.value)))
    assert share.std_error == pytest.approx(share.value * (1 - share.value) * ratio.std_error)
    assert share.interval() == pytest.approx(1 / (1 + np.exp(ratio.interval()[::-1])))


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
def test_an_interval_stays_in_its_terms_range(rng):
    fit = chained_model([0, 6], [1, 1], [30, 30], rng)[1].solve()
    low, high = fit.estimate(SHARE).interval(0.9999)
    assert 0 <= low < 0.01 and 0.99 < high <= 1
    square = FIT.estimate((log_ell("b") - FIT.log_ell["b"] - 0.01) ** 2)
    assert square.interval()[0] == pytest.approx(0, abs=1e-12)


def test_a_vector_has_a_covariance():
    steps, differences = FREE.estimate(np.diff(log_ell(NAMES))), np.diff(np.eye(3), axis=0)
    assert steps.value == pytest.approx(np.diff([*FIT.log_ell.values()]))
    assert steps.covariance == pytest.approx(differences @ FIT.covariance() @ differences.T)
    assert numbers(steps[1]) == pytest.approx(numbers(FREE.log_ratio("c", "b")))
    moments = FREE.estimate(mean(np.c_[X, X**2], "a"))
    assert numbers(moments[1]) == pytest.approx(numbers(FREE.expectation(X**2, "a")))
    slopes = np.array([-2 * moments.value[0], 1])
    assert FREE.estimate(VARIANCE).std_error ** 2 == pytest.approx(
        slopes @ moments.covariance @ slopes, rel=1e-3
    )


SPELLINGS = [
    lambda a, b: 1 / (1 + b / a),
    lambda a, b: 1 - b / (b + a),
    lambda a, b: np.exp(np.log(a) - np.log(a + b)),
    lambda a, b: np.sqrt(a**2 / (a + b) ** 2),
    lambda a, b: abs(-a) * np.sum(np.hstack([a, b])) ** -1,
    lambda a, b: (3 * a * a + 3 * a * b) / (a + b) ** 2 / 3,
]


@pytest.mark.filterwarnings("ignore:The sample contradicts")
@settings(max_examples=20)
@given(st.sampled_from(SPELLINGS), st.floats(0.37, 0.43), st.sampled_from([0, -2_000, 300]))
def test_the_spelling_and_the_scale_do_not_matter(spell, value, log_scale):
    share, scale = spell(ell("a"), ell("b")), log_ell("a") == log_scale
    assert numbers(MODEL.solve(scale).estimate(share)) == pytest.approx(
        numbers(FIT.estimate(SHARE))
    )
    assert FREE.test(share == value).statistic == pytest.approx(
        FREE.test(value == SHARE).statistic, abs=1e-6
    )
    for state in (lambda term: term == value, lambda term: measured(term, value, 0.002)):
        ours, plain = (
            numbers(MODEL.solve([scale, state(term)], control_variates=True).log_ratio("c", "a"))
            for term in (share, SHARE)
        )
        assert ours == pytest.approx(plain, abs=5e-4)


def test_a_known_variance_is_met_tested_and_shown():
    fit = MODEL.solve([VARIANCE == 1])
    assert numbers(fit.estimate(VARIANCE)) == pytest.approx([1, 0, 1, 1], abs=1e-8)
    assert fit.log_ratio("b", "a").std_error < 1.01 * FREE.log_ratio("b", "a").std_error
    other = MODEL.solve([np.sqrt(VARIANCE) == 1])
    assert numbers(other.log_ratio("b", "a")) == pytest.approx(numbers(fit.log_ratio("b", "a")))
    assert FREE.test(VARIANCE == 1).p_value > 0.01 > 1e-6 > FREE.test(VARIANCE == 2).p_value
    shown = str(MODEL.show([VARIANCE == 1, SHARE <= 0.9]))
    assert shown.index("ℓ[b]") < shown.index("then apply") < shown.index("E[")
    assert "frac" in SHARE._repr_latex_()


def test_correlated_measurements_are_generalised_least_squares():
    covariance, values = 1e-3 * np.array([[1, 0.8], [0.8, 2]]), np.log([1.5, 2])
    fit = MODEL.solve([SCALE, measured(log_ell(["b", "c"]), values, covariance=covariance)])
    free = FIT.estimate(log_ell(["b", "c"]))
    gain = free.covariance @ np.linalg.inv(free.covariance + covariance)
    found = fit.estimate(log_ell(["b", "c"]))
    assert found.value == pytest.approx(free.value + gain @ (values - free.value), abs=2e-3)
    assert found.covariance == pytest.approx(gain @ covariance, rel=0.03)


def test_functions_that_were_refused():
    total = MODEL.solve([np.sum(ell(NAMES)) == 1])
    assert sum(total.ell.values()) == pytest.approx(1)
    near = MODEL.solve([SCALE, abs(log_ell("b") - 0.39) <= 0.001])
    assert abs(near.log_ell["b"] - 0.39) == pytest.approx(0.001) and near.constraints[1].active
    gap = MODEL.solve([SCALE, measured(ell("a") - ell("b"), -0.5, 1e-4)])
    assert (gap.ell["b"], gap.rel_error["b"]) == pytest.approx((1.5, 1e-4 / 1.5), rel=0.01)
    moments = MODEL.solve([mean(np.c_[X, X**2], "a") == [0, 1]])
    assert moments.expectation(X**2, "a").value == pytest.approx(1)


def test_a_variable_of_your_own():
    slope, intercept, idle = cp.Variable(), cp.Variable(), cp.Variable()
    fit = MODEL.solve([SCALE, MODEL.log_ell[1:] == intercept + slope * np.array([1, 3])])
    assert numbers(fit.estimate(slope)) == pytest.approx(numbers(FREE.log_ratio("c", "b") / 2))
    assert fit.estimate(intercept + slope).value == pytest.approx(fit.log_ell["b"])
    assert slope.value is None
    with pytest.raises(elm.ConstraintError, match="do not determine"):
        fit.estimate(idle)


def test_terms_and_their_fits_pickle_and_resample():
    term, known = pickle.loads(pickle.dumps((SHARE, VARIANCE == 1)))
    fit = pickle.loads(pickle.dumps(MODEL.solve([known])))
    resampled = fit.bootstrap(60)
    assert resampled.estimate(term).std_error == pytest.approx(
        fit.estimate(term).std_error, rel=0.35
    )
    assert resampled.estimate(VARIANCE).std_error < 1e-7
    assert numbers(pickle.loads(pickle.dumps(fit.estimate(term)))) == pytest.approx(
        numbers(fit.estimate(term))
    )


def test_an_estimate_scales_shifts_and_formats():
    ratio = FREE.log_ratio("a", "b")
    found = 1 - np.float64(0.596) * ratio
    assert found.interval() == pytest.approx(1 - 0.596 * np.array(ratio.interval()[::-1]))
    assert f"{found:.2f}" == f"{1 - 0.596 * ratio.value:.2f} ± {0.596 * ratio.std_error:.2f}"
    with pytest.raises(elm.InputError, match="correlated"):
        ratio + ratio


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: FREE.estimate(ell("a") - ell("b")), "depends on the scale"),
        (lambda: FIT.estimate(np.log(ell("a") - ell("b"))), "not defined"),
        (lambda: FIT.estimate(ell("z")), "'z'"),
        (lambda: FIT.estimate("a"), "Give a term"),
        (lambda: np.sin(ell("a")), "sin"),
        (lambda: cp.norm(log_ell(NAMES)), r"model\.log_ell"),
        (lambda: ell("a").value, r"fit\.estimate"),
        (
            lambda: measured(log_ell(["a", "b"]), [0, 1], covariance=[[1, 2], [2, 1]]),
            "semidefinite",
        ),
    ],
)
def test_a_refusal_says_what_to_write(ask, message):
    with pytest.raises(elm.InputError, match=message):
        ask()


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
def test_error_bars_hold_when_means_nearly_settle_the_answer(rng):
    betas, found = np.array([1.0, 2.0, 4.0]), []
    for _ in range(200):
        x = (rng.standard_normal((3, 200)) / np.sqrt(betas)[:, None]).ravel()
        model = elm.Model(-betas[:, None] * x**2 / 2, [200] * 3)
        found.append(model.solve([mean(x**2, k) == 1 / betas[k] for k in range(3)]).log_ratio(0, 2))
    assert_covers([e.interval()[0] <= np.log(2) <= e.interval()[1] for e in found])
    true_error = np.sqrt(np.mean([(e.value - np.log(2)) ** 2 for e in found]))
    assert np.median([e.std_error for e in found]) < 3 * true_error < 0.01
