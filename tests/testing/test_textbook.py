"""Our estimates and errors, held to a textbook's on random problems."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elmcvx as elm
from benchmarks.samples import gaussian_draws
from elmcvx import ell, log_ell, mean, measured, textbook

pytestmark = pytest.mark.filterwarnings("ignore::elmcvx.ElmWarning", "ignore:Solution may be")
SEEDS = st.integers(0, 10_000)


def problem(seed, size=60, unsampled=False, chains=0):
    """Return three or four normals with their draws, and the true log ℓ."""
    rng = np.random.default_rng(seed)
    s = int(rng.integers(3, 5))
    centres, widths = rng.uniform(0, 1.5, s), rng.uniform(1, 1.4, s)
    counts = size * rng.integers(1, 4, s) * (np.arange(s) < s - unsampled)
    x, log_weights = gaussian_draws(centres, widths, counts, rng, 0.5 * bool(chains), chains or 1)
    labels = (
        np.concatenate([np.repeat(range(chains), n // chains) for n in counts]) if chains else None
    )
    return x, log_weights, counts, labels, np.log(widths / widths[0]), centres


def numbers(fit):
    return np.array([*fit.log_ell.values()]), np.array([*fit.rel_error.values()])


@settings(max_examples=15)
@given(SEEDS, st.booleans(), st.sampled_from([0, 20]), st.integers(1, 2))
def test_known_constants(seed, unsampled, chains, known):
    _, log_weights, counts, labels, truth, _ = problem(seed, 60, unsampled, chains)
    sample = textbook.Sample(log_weights, counts, chains=labels)
    y = sample.solve(lambda logs: [logs[:known] == truth[:known]])
    covariance = sample.covariance(y, np.eye(len(y))[:known])
    fit = elm.Model(log_weights, counts, chains=labels).solve(
        log_ell(range(known)) == truth[:known]
    )
    assert numbers(fit)[0] == pytest.approx(y, abs=1e-5)
    # With few draws, measured noise is raised to its theoretical value where the two differ.
    assert fit.covariance() == pytest.approx(covariance, rel=0.3 if chains else 0.01, abs=1e-7)


@settings(max_examples=15)
@given(SEEDS, st.floats(0, 0.1), st.floats(0.01, 0.3))
def test_convex_constraints(seed, slack, radius):
    _, log_weights, counts, _, truth, _ = problem(seed, 30)

    def constraints(logs):
        return [logs[0] == 0, logs[1] <= truth[1] + slack, cp.norm(logs - truth) <= radius]

    model = elm.Model(log_weights, counts)
    expected = textbook.minimiser(log_weights, counts, constraints)
    assert numbers(model.solve(constraints(model.log_ell)))[0] == pytest.approx(expected, abs=2e-5)


@settings(max_examples=12)
@given(SEEDS, st.sampled_from(["sum", "measurement", "mean"]))
def test_equations(seed, kind):
    x, log_weights, counts, _, truth, centres = problem(seed, 150)
    sample, total = textbook.Sample(log_weights, counts, [(x, 1)]), np.exp(truth[1:3]).sum()
    known, residual, variance = {
        "sum": (ell(1) + ell(2) == total, lambda y: np.exp(y[1:3]).sum() - total, 0.0),
        "measurement": (measured(log_ell(2), truth[2], 0.02), lambda y: y[2] - truth[2], 0.02**2),
        "mean": (mean(x, 1) == centres[1], lambda y: y[-1] - centres[1], 0.0),
    }[kind]
    fit = elm.Model(log_weights, counts).solve([ell(0) == 1, known])
    (logs, errors), held = numbers(fit), np.eye(len(counts) + 1)[0]
    y = np.append(logs, fit.expectation(x, 1).value)
    covariance = sample.covariance(y, held, lambda y: np.array([residual(y)]), variance)
    assert errors == pytest.approx(np.sqrt(np.abs(covariance.diagonal()[:-1])), rel=0.1, abs=1e-3)


@settings(max_examples=20)
@given(SEEDS, st.booleans(), st.lists(st.booleans(), min_size=6, max_size=6))
def test_the_fit_is_the_maximum(seed, unsampled, chosen):
    x, log_weights, counts, _, truth, centres = problem(seed, 12, unsampled)
    s, means = len(counts), [(x, 1), (x**2, 1), (x, 2), (x > 1, 0)]
    terms = [log_ell(k) for k in range(s)] + [mean(*pair) for pair in means]
    model = elm.Model(log_weights, counts)
    free = model.solve([ell(0) == 1]).estimate(terms)
    # Every claim holds at a point that the draws find plausible.
    rng = np.random.default_rng(seed)
    near = rng.multivariate_normal(free.value, 0.5 * free.covariance, check_valid="ignore")
    spread = near[s + 1] - near[s] ** 2
    equations = [lambda y: y[s] - near[s], lambda y: y[s + 1] - y[s] ** 2 - spread]
    bounds = [
        lambda y: near[s + 2] - y[s + 2],
        lambda y: np.sign(near[1] - free.value[1]) * (y[1] - near[1]),
        lambda y: 0.02**2 - (y[1] - near[1]) ** 2 - (y[2] - near[2]) ** 2,
    ]
    equations = [one for one, is_on in zip(equations, chosen) if is_on]
    bounds = [one for one, is_on in zip(bounds, chosen[2:]) if is_on]
    seen, errors = [s - 1, s + 3][: 1 + chosen[5]], free.std_error
    fit = model.solve(
        [
            ell(0) == 1,
            *(equation(terms) == 0 for equation in equations),
            *(bound(terms) >= 0 for bound in bounds),
            measured([terms[k] for k in seen], near[seen], errors[seen]),
        ]
    )
    expected = textbook.Sample(log_weights, counts, means).maximum(
        equations and (lambda y: np.array([equation(y) for equation in equations])),
        bounds and (lambda y: np.array([bound(y) for bound in bounds])),
        lambda y: (y - near)[seen] / errors[seen],
    )
    assert fit.estimate(terms).value == pytest.approx(expected, abs=1e-6)
