"""Means that depend on an unknown, held to regressions and to Qin and Lawless's estimator."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import minimize, minimize_scalar

import elmcvx as elm
from elmcvx import mean


def one_sample(n, name="f"):
    return elm.Model(np.zeros((1, n)), [n], [name])


def data(seed=0, n=400):
    rng = np.random.default_rng(seed)
    return sm.add_constant(rng.normal(size=(n, 2))), rng


@pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning")
def test_stack_loss_has_the_published_interval():
    frame, b = sm.datasets.stackloss.load(), cp.Variable(4)
    x, y = sm.add_constant(frame.exog.to_numpy()), frame.endog.to_numpy()
    fit = one_sample(21).solve([mean(lambda b: x * (y - x @ b)[:, None], "f", at=b) == 0])
    assert fit.estimate(b[1], method="likelihood").interval() == pytest.approx(
        (0.4197, 0.9857), abs=5e-4
    )


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e7)])
def test_least_squares_has_the_sandwich_error(unit, offset):
    (x, rng), b = data(), cp.Variable(3)
    plain = x @ [1, 2, 3] + rng.normal(size=400) * (1 + np.abs(x[:, 1]))
    y, theirs = unit * plain + offset, sm.OLS(plain, x).fit(cov_type="HC0")
    fit = one_sample(400).solve([mean(lambda b: x * (y - x @ b)[:, None], "f", at=b) == 0])
    found = (fit.estimate(b) - [offset, 0, 0]) / unit
    assert found.value == pytest.approx(theirs.params, abs=1e-6)
    assert found.std_error == pytest.approx(theirs.bse, rel=3e-3)
    # A later mean may use the unknown too, and counts its noise: this one is 0 by its equation.
    later = fit.estimate(mean(lambda b: y - x @ b, "f", at=b)) / unit
    assert abs(later.value) < 1e-6 and later.std_error < 1e-4


@pytest.mark.parametrize("unit", [1, 1e12, 1e-12])
def test_a_poisson_regression_is_found_from_zero(unit):
    (x, rng), b = data(1), cp.Variable(3)
    y, scaled = rng.poisson(np.exp(x @ [6, 0.3, -0.2])), unit * x
    scores = mean(lambda b: scaled * (y - np.exp(scaled @ b))[:, None], "f", at=b)
    fit, theirs = one_sample(400).solve([scores == 0]), sm.Poisson(y, x).fit(disp=0, cov_type="HC0")
    assert fit.estimate(b).value * unit == pytest.approx(theirs.params, abs=1e-7)
    assert fit.estimate(b).std_error * unit == pytest.approx(theirs.bse, rel=3e-3)
    assert fit.bootstrap(60).estimate(b).std_error * unit == pytest.approx(theirs.bse, rel=0.3)


def test_spare_equations_give_qin_and_lawless_and_are_tested():
    x, mu = np.random.default_rng(2).poisson(4.0, 200), cp.Variable()

    def moments(x, mu):
        return np.column_stack([x - mu, (x - mu) ** 2 - mu])

    def owen(mu):
        h = moments(x, mu)
        return -minimize(
            lambda t: -np.log(np.maximum(1 + h @ t, 1e-9)).sum(),
            [0, 0],
            method="Nelder-Mead",
            tol=1e-12,
        ).fun

    fit = one_sample(200).solve([mean(lambda mu: moments(x, mu), "f", at=mu) == 0])
    best = minimize_scalar(owen, bounds=(3.5, 4.5), options={"xatol": 1e-8})
    assert fit.estimate(mu).value == pytest.approx(best.x, abs=1e-5)
    ratio = fit.test([mu == 4.2], method="likelihood").statistic
    assert ratio == pytest.approx(2 * (owen(4.2) - best.fun), rel=1e-4)
    with pytest.warns(elm.ElmWarning, match="contradicts"):
        one_sample(200).solve([mean(lambda mu: moments(3 * x, mu), "f", at=mu) == 0])


def test_a_bound_and_a_network_hold_the_unknown():
    rng, mu = np.random.default_rng(3), cp.Variable()
    x, y = rng.normal(1, 1, 500), rng.normal(1, 2, 800)
    first, second = mean(lambda mu: x - mu, "x", at=mu), mean(lambda mu: y - mu, "y", at=mu)
    bounded = one_sample(500, "x").solve([first == 0, cp.abs(mu) <= x.mean() - 0.05])
    assert bounded.estimate(mu).value == pytest.approx(x.mean() - 0.05, abs=1e-5)
    assert bounded.masses("x") @ x == pytest.approx(x.mean() - 0.05, abs=1e-5)
    network = elm.Model.join([one_sample(500, "x"), one_sample(800, "y")])
    found = network.solve([first == 0, second == 0]).estimate(mu)
    precisions = np.array([500 / x.var(), 800 / y.var()])
    assert found.value == pytest.approx(
        np.average([x.mean(), y.mean()], weights=precisions), abs=3e-3
    )
    assert found.std_error == pytest.approx(precisions.sum() ** -0.5, rel=0.03)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, b: x - b[0] - b[1], "do not determine"),
        (lambda x, b: np.column_stack([(x <= b[0]) - 0.5, x - b[1]]), "jumps|do not determine"),
        (lambda x, b: np.column_stack([x - np.log(b[0]), x - b[1]]), "not finite where the search"),
    ],
)
def test_bad_equations_are_refused_with_their_cause(function, message):
    x, b = np.random.default_rng(0).normal(size=300), cp.Variable(2)
    with pytest.raises(elm.InputError, match=message):
        one_sample(300).solve([mean(lambda b: function(x, b), "f", at=b) == 0])
