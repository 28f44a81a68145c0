"""Our estimates and errors, held to a textbook's on random problems."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import elmcvx as elm
from benchmarks.samples import gaussian_draws
from elmcvx import ell, log_ell, mean, measured
from tests import textbook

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
    y = sample.solved(lambda logs: [logs[:known] == truth[:known]])
    covariance = sample.linearised(y, np.eye(len(y))[:known])[1]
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
    y = sample.solved(lambda logs: [logs[0] == 0])
    y, covariance = sample.knowing(
        y, np.eye(len(y))[0], lambda y: np.array([residual(y)]), variance
    )
    logs, errors = numbers(elm.Model(log_weights, counts).solve([ell(0) == 1, known]))
    # The two linearise in ways that differ at second order, which is 1 / n; the errors are 1 / √n.
    assert logs == pytest.approx(y[:-1], abs=2 / counts.sum())
    assert errors == pytest.approx(np.sqrt(np.abs(covariance.diagonal()[:-1])), rel=0.05, abs=1e-3)


@settings(max_examples=12)
@given(SEEDS, st.sampled_from([1, 2, np.inf]), st.sampled_from([-1, 1]))
def test_bounds_curved_equations_and_several_means_at_once(seed, order, sign):
    x, log_weights, counts, _, truth, centres = problem(seed, 300)
    # Density 1's log-weight is −(x − centre)² / (2 · variance).
    s, variance = len(counts), -((x[0] - centres[1]) ** 2) / (2 * log_weights[1, 0])
    means = [(x, 1), (x**2, 1), (x, 2), (x > 1, 0)]
    sample = textbook.Sample(log_weights, counts, means)

    def on_logs(logs):
        return [cp.norm(logs[1:s] - truth[1:], order) <= 0.01]

    y = sample.knowing(
        sample.solved(lambda logs: [logs[0] == 0]),
        held=np.eye(s + 4)[0],
        residuals=lambda y: np.array([y[s + 1] - y[s] ** 2 - variance]),
        bounds=lambda y: [*on_logs(y), sign * y[s + 2] <= sign * centres[2]],
    )[0]
    model, terms = elm.Model(log_weights, counts), [mean(*pair) for pair in means]
    knowledge = [terms[1] - terms[0] ** 2 == variance, sign * terms[2] <= sign * centres[2]]
    fit = model.solve([ell(0) == 1, *knowledge, *on_logs(model.log_ell)])
    plain = model.solve([ell(0) == 1]).estimate([log_ell(range(1, s)), *terms])
    found = fit.estimate([log_ell(range(1, s)), *terms])
    # The package adds Owen's second-order term, which is a small share of a standard error.
    assert np.all(np.abs(found.value - y[1:]) < 0.15 * plain.std_error)
