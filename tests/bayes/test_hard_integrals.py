"""Integrals that lose a mode, a spike or a ridge unless the run looks further."""

import numpy as np
import pytest
from scipy import special, stats

import elmcvx as elm
from benchmarks.integrals import SHAPES, broken_clauses
from tests.bayes.test_integrate import assert_holds

AMPLITUDES = [stats.norm(0, 5)] * 2


def waves(times, frequencies):
    phases = 2 * np.pi * frequencies[:, None] * times[:, None]
    return np.concatenate([np.sin(phases), np.cos(phases)], axis=2)


def of_sinusoids(times, readings, frequency_of):
    def log_likelihood(x):
        amplitudes = np.hstack([x[:, 1::3], x[:, 2::3]])[..., None]
        fitted = waves(times, frequency_of(x[:, ::3])) @ amplitudes
        return -np.square(readings - fitted[..., 0]).sum(axis=1) / 2

    return log_likelihood


def given_frequencies(times, readings, frequencies):
    """Return the log-likelihood with the normal amplitudes integrated out."""
    design = waves(times, frequencies)
    precision, moments = design.mT @ design + np.eye(design.shape[2]) / 25, readings @ design
    explained = (moments * np.linalg.solve(precision, moments[..., None])[..., 0]).sum(axis=1)
    return (explained - readings @ readings - np.linalg.slogdet(25 * precision)[1]) / 2


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_both_labellings_of_two_sinusoids_count(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 200, 40)
    y = 4 * np.sin(2 * np.pi * t / 11.3) + 3 * np.cos(2 * np.pi * t / 47) + rng.normal(size=40)
    offsets = np.stack(np.meshgrid(*[np.arange(-40, 41)] * 2), axis=-1).reshape(-1, 2)
    logs = given_frequencies(t, y, np.exp(offsets * [5e-4, 2.5e-3]) / [11.3, 47])
    truth = special.logsumexp(logs) + np.log(2 * 5e-4 * 2.5e-3 / np.log(100) ** 2)
    prior = [stats.loguniform(2, 200), *AMPLITUDES] * 2
    assert_holds(elm.integrate(of_sinusoids(t, y, np.reciprocal), prior, rng=seed), truth, 0.02)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_a_narrow_peak_among_many_aliases(seed):
    rng = np.random.default_rng(seed)
    t = rng.uniform(0, 3_000, 60)
    y = 1.5 * np.sin(2 * np.pi * 0.1234 * t) + rng.normal(size=60)
    logs = given_frequencies(t, y, np.linspace(0, 0.5, 100_001)[1:, None])
    z = elm.integrate(
        of_sinusoids(t, y, np.asarray), [stats.uniform(0, 0.5), *AMPLITUDES], rng=seed
    )
    assert_holds(z, special.logsumexp(logs) - np.log(1e5), 0.05)


def test_a_valid_move_does_not_lose_a_spike():
    def log_likelihood(x):
        broad, narrow = (stats.norm.logpdf(x, 0, width).sum(axis=1) for width in (1, 0.03))
        return np.logaddexp(np.log(0.1) + broad, np.log(0.9) + narrow)

    def move(x, beta, rng):
        new = x + min(0.8 / beta**0.5, 3) * rng.normal(size=x.shape)
        is_taken = beta * (log_likelihood(new) - log_likelihood(x)) > -rng.exponential(size=len(x))
        return np.where((is_taken & (abs(new) < 5).all(axis=1))[:, None], new, x)

    z = elm.integrate(log_likelihood, [stats.uniform(-5, 10)] * 5, move=move)
    assert_holds(z, -5 * np.log(10), 0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:No reference resembles")
def test_rosenbrocks_ridge_is_covered_within_a_budget():
    log_likelihood, prior, truth = SHAPES["Rosenbrock"]
    low, high = elm.integrate(log_likelihood, prior, max_evaluations=100_000).interval()
    assert low < truth < high


@pytest.mark.long
def test_a_count_whose_solutions_were_not_found_has_no_upper_end(rng):
    planted, variables = rng.integers(2, size=75), rng.random((500, 75)).argsort()[:, :3]
    signs = rng.integers(2, size=variables.shape)
    kept = np.flatnonzero(np.ptp(planted[variables] ^ signs, axis=1))[:325]
    with pytest.warns(elm.ElmWarning, match="populations disagree"):
        z = elm.integrate(
            lambda x: -30.0 * broken_clauses(variables[kept], signs[kept], x),
            [stats.bernoulli(0.5)] * 75,
            max_evaluations=100_000,
        )
    assert z.interval()[1] > -75 * np.log(2) and z.std_error == np.inf and "at least" in str(z)


@pytest.mark.long
def test_a_thin_normal_under_a_vast_prior():
    turn, scales = stats.ortho_group.rvs(32, random_state=0), np.geomspace(1e-3, 1, 32)
    z = elm.integrate(
        lambda x: stats.norm.logpdf(x @ turn, 0, scales).sum(axis=1),
        [stats.uniform(-1e3, 2e3)] * 32,
    )
    assert_holds(z, -32 * np.log(2e3), 0.01)


@pytest.mark.parametrize("is_inverse", [False, True])
def test_a_vague_prior_that_floats_cannot_hold(is_inverse):
    def log_likelihood(x):
        precision = 1 / x[:, 0] if is_inverse else x[:, 0]
        return 5 * np.log(precision) - 6 * precision

    prior = stats.invgamma(1e-3, scale=1e-3) if is_inverse else stats.gamma(1e-3, scale=1e3)
    truth = (
        special.gammaln(5.001) - special.gammaln(1e-3) + 1e-3 * np.log(1e-3) - 5.001 * np.log(6.001)
    )
    assert_holds(elm.integrate(log_likelihood, [prior], max_evaluations=20_000), truth, 0.01)
