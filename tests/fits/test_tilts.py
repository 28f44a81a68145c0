"""Tilts, held to the primal problem in CVXPY and to formulas for normal samples."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import elmcvx as elm
from elmcvx import ell, mean

TARGETS = np.array([0.3, -0.2, 0.1])


def sample(n=400, seed=0):
    x = np.random.default_rng(seed).normal(size=(n, 3))
    return elm.Model(np.zeros((1, n)), [n], ["f"]).solve(), x


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e12, 0), (1e-12, 0), (1, 1e6)])
def test_a_tilt_is_the_nearest_density(sigma, unit, offset):
    (fit, x), p = sample(), cp.Variable(400)
    cost, known = -5 * cp.sum(cp.entr(p)), [cp.sum(p) == 1]
    if sigma:
        cost += cp.sum_squares((p @ x - TARGETS) / sigma) / 2
    cp.Problem(cp.Minimize(cost), known + [p @ x == TARGETS] * (not sigma)).solve(cp.CLARABEL)
    values, targets = unit * x + offset, unit * TARGETS + offset
    found = fit.tilt("f", values, targets, std_error=sigma and sigma * unit, theta=5)
    assert found.masses("tilted") == pytest.approx(p.value, rel=1e-3)
    plain = fit.tilt("f", x, TARGETS, std_error=sigma, theta=5)
    errors = (own.expectation(x[:, 0] ** 2, "tilted").std_error for own in (found, plain))
    assert next(errors) == pytest.approx(next(errors), rel=1e-5)


def test_the_error_counts_the_draws_and_the_measurement():
    fit, x = sample(20_000)
    assert fit.tilt("f", x, TARGETS).expectation(x[:, 0], "tilted").std_error < 1e-8
    # For a unit normal, the tilted mean is (target + θσ² x̄) / (1 + θσ²).
    tilted = fit.tilt("f", x[:, 0], 0.05, std_error=0.01, theta=1e4)
    found = tilted.expectation(x[:, 0], "tilted")
    assert found.std_error == pytest.approx(np.hypot(0.01, 20_000**-0.5) / 2, rel=0.02)
    resampled = tilted.bootstrap(60).estimate(mean(x[:, 0], "tilted"))
    assert resampled.std_error == pytest.approx(found.std_error, rel=0.3)


def test_balancing_is_the_same_in_a_model_and_in_a_network():
    rng, is_treated = np.random.default_rng(1), np.arange(900) >= 600
    x = pd.DataFrame({"age": rng.normal(0.4 * is_treated), "a": rng.random(900) < 0.4})
    x["b"], y = ~x["a"], (x["age"] + rng.normal(size=900)).to_numpy()  # b repeats a.
    x = x.astype(float)
    model = elm.Model.from_weights(np.array([~is_treated, is_treated]), [600, 300], ["c", "t"])
    fit = model.solve([ell(["c", "t"]) == 1]).tilt("c", x, mean(x.iloc[:, ::-1], "t"), name="like")
    assert fit.masses("like") @ x.to_numpy() == pytest.approx(x[is_treated].mean().to_numpy())
    effect = fit.estimate(mean(y, "t") - mean(y, "like"))
    parts = [elm.Model(np.zeros((1, n)), [n], [name]) for n, name in ((600, "c"), (300, "t"))]
    joined = elm.Model.join(parts).solve().tilt("c", x[:600], mean(x[600:], "t"), name="like")
    other = joined.estimate(mean(y[600:], "t") - mean(y[:600], "like"))
    assert (other.value, other.std_error) == pytest.approx(
        (effect.value, effect.std_error), rel=0.01
    )
    assert fit.estimate(
        mean(y, "t") - mean(y, "like"), method="likelihood"
    ).interval() == pytest.approx(effect.interval(), abs=0.01)


def test_a_tilt_changes_no_other_estimate():
    x, beta = np.random.default_rng(2).normal(np.repeat([0, 0.5], 300)), cp.Variable()
    model = elm.Model([0 * x, x * beta], [300, 300])
    for knowledge in ([], [beta <= 0.4], [mean(x, 0) == 0]):
        fit = model.solve(knowledge)
        tilted = fit.tilt(1, x**2, 1.0).tilt("tilted", x, 0.2, name="again")
        before, after = (own.estimate([beta, mean(x**3, 1)]) for own in (fit, tilted))
        assert after.value == pytest.approx(before.value, abs=1e-7)
        assert after.std_error == pytest.approx(before.std_error, rel=1e-3)
        assert tilted.masses("again") @ x == pytest.approx(0.2)


def test_targets_that_no_masses_reach_are_refused():
    fit, x = sample()
    for values, targets in [(x, [0, 9, 0]), (x[:, [0, 0]], [0, 0.1]), (x > 0, [0.5, 0, 0.5])]:
        with pytest.raises(elm.ConstraintError, match="convex hull.*column 1"):
            fit.tilt("f", values, targets)
    with pytest.warns(elm.ElmWarning, match="fit.tilt"):
        elm.Model(np.zeros((1, 400)), [400]).solve([mean(x[:, 0], 0) == 0.5])
