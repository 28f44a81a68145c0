"""A constant from a prior and a likelihood alone."""

import numpy as np
import pytest
from scipy import special, stats

import elmcvx as elm
from benchmarks.integrals import SHAPES, random_formula
from elmcvx import ell, log_ell, variance
from elmcvx.bayes.densities.flows import Flow, Reference
from elmcvx.bayes.densities.monotone import MarginalLayer, Radial
from elmcvx.bayes.integrals.finishing import defensive
from tests.statistics import FALSE_ALARM, assert_covers, assert_mean


def assert_holds(z, truth, within):
    low, high = z.interval(1 - FALSE_ALARM)
    assert low <= truth <= high and z.std_error < within, (z, truth)


def ring(n, rng):
    return rng.choice([-1, 1], (n, 20))


def alignment(s):
    return (s * np.roll(s, 1, axis=1)).sum(axis=1)


def heat_bath(s, beta, rng):
    for half in (np.s_[:, ::2], np.s_[:, 1::2]):
        field = (np.roll(s, 1, axis=1) + np.roll(s, -1, axis=1))[half]
        s[half] = np.where(rng.logistic(size=field.shape) < 2 * beta * field, 1, -1)
    return s


def log_ring(beta):
    """The transfer matrix has the eigenvalues cosh β and sinh β."""
    return np.log(np.cosh(beta) ** 20 + np.sinh(beta) ** 20)


def test_a_users_move_is_unbiased_and_covers():
    runs = [
        elm.integrate(alignment, ring, move=heat_bath, max_evaluations=10_000, rng=seed)
        for seed in range(25)
    ]
    assert_mean([np.exp(z.log_evidence - log_ring(1)) for z in runs], 1.0)
    assert_covers([z.interval()[0] <= log_ring(1) <= z.interval()[1] for z in runs])
    assert max(z.evaluations for z in runs) <= 10_000


def test_a_heat_capacity_curve_comes_from_the_same_run():
    z = elm.integrate(alignment, ring, move=heat_bath, max_evaluations=50_000)
    betas, h = np.linspace(0.1, 1, 10), 1e-4
    family = elm.along(lambda beta: beta * z.log_likelihoods, betas)
    curvature = (log_ring(betas + h) - 2 * log_ring(betas) + log_ring(betas - h)) / h**2
    for term, truth in (
        (log_ell(family), log_ring(betas)),
        (variance(z.log_likelihoods, family), curvature),
    ):
        low, high = z.fit.estimate(term).band(1 - FALSE_ALARM)
        assert np.all((low < truth) & (truth < high))
    assert z.draws(7).shape == (7, 20) and z.to_dict()["log_evidence"] == z.log_evidence


def test_the_sampler_feeds_a_users_own_model():
    pool = elm.samplers.sequential_monte_carlo(
        alignment, ring, move=heat_bath, max_evaluations=50_000
    )
    model = elm.Model(pool.log_weights, pool.counts, pool.names, families=pool.families)
    fit = model.solve([ell("prior") == 1, elm.mean(pool.log_likelihoods, "prior") == 0])
    low, high = fit.log_interval("posterior", 1 - FALSE_ALARM)
    assert low < log_ring(1) < high < low + 1 and isinstance(pool, elm.samplers.Pool)


# The weights of 18 fitted modes can have a Pareto k just over 0.5. The answer must hold even so.
@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*Pareto k of 0.[56]")
@pytest.mark.parametrize("name", ["spike", "egg box"])
def test_a_narrow_spike_and_many_modes(name):
    log_likelihood, prior, truth = SHAPES[name]
    assert_holds(elm.integrate(log_likelihood, prior), truth, within=0.03)


def test_the_defensive_reference_reaches_past_an_edge_of_the_fitted_draws(rng):
    """The posterior is the standard normal, and the draws lack its tail beyond 1."""
    draws = stats.truncnorm(-np.inf, 1).rvs((6_000, 3), random_state=rng)
    reference = Reference((Flow.fitted(draws, 1.0, (MarginalLayer, Radial)),), np.ones(1))

    def share_of_the_tail(density):
        return np.mean(density.sample(40_000, 3, rng).points > 2) / stats.norm.sf(2)

    assert share_of_the_tail(reference.widened(3)) < 0.01
    assert share_of_the_tail(defensive(reference, 3)) > 0.5


def test_a_ridge_that_no_reference_follows_warns():
    with pytest.warns(elm.ElmWarning, match="No reference resembles"):
        z = elm.integrate(
            lambda x: -1e4 * np.sin(9 * x.prod(axis=1)) ** 2,
            [stats.norm(2)] * 3,
            max_evaluations=10_000,
        )
    # The phase is nearly uniform, and the mean of exp(−a sin²) is then exp(−a / 2) I₀(a / 2).
    assert z.interval()[0] < np.log(special.i0e(5e3)) < z.interval()[1] and "at least" in str(z)


def test_a_formula_is_counted():
    log_likelihood, count = random_formula(np.random.default_rng(0), size=16, clauses=55)
    z = elm.integrate(log_likelihood, [stats.bernoulli(0.5)] * 16, max_evaluations=200_000)
    assert_holds(z, np.log(count / 2**16), within=0.2)
    assert 2**16 * np.exp(z.log_evidence) == pytest.approx(count, abs=0.5)  # All were visited.


def test_the_sum_over_visited_points_uses_each_laws_own_masses():
    values, masses = np.array([-0.25, 0.5, 7.0]), np.array([0.2, 0.5, 0.3])
    prior = [stats.rv_discrete(values=(values, masses))(), stats.randint(1, 4, loc=10)] * 2
    z = elm.integrate(lambda x: x.sum(axis=1) / 3, prior, max_evaluations=10_000)
    truth = 2 * np.log(masses @ np.exp(values / 3) * np.exp(np.arange(11, 14) / 3).mean())
    assert_holds(z, truth, within=0.005)


def test_counts_are_followed_into_a_tail_that_no_fresh_draw_reaches():
    reading, totals = stats.norm(30, 0.5), np.arange(100)
    truth = special.logsumexp(stats.poisson(6).logpmf(totals) + reading.logpdf(totals))
    z = elm.integrate(
        lambda x: reading.logpdf(x.sum(axis=1)), [stats.poisson(3)] * 2, max_evaluations=20_000
    )
    assert_holds(z, truth, within=0.05)


def test_named_entries_a_constant_an_offset_and_a_likelihood_that_is_zero():
    def log_likelihood(rate, count, offset):
        return offset + count * np.log(rate) - rate if rate > 1 else -np.inf

    prior = {"rate": stats.expon(), "count": 3, "offset": -1e7}
    z = elm.integrate(log_likelihood, prior, vectorized=False, max_evaluations=10_000)
    assert_holds(z, np.log(6 / 16 * special.gammaincc(4, 2)) - 1e7, within=0.01)
    assert np.all(z.draws(100)[:, 0] > 1) and np.all(z.draws(100)[:, 1] == 3)


def test_discrete_and_continuous_entries_together():
    reading, counts = stats.norm(12, 0.5), np.arange(60)
    truth = np.log(stats.poisson(2).pmf(counts) @ stats.norm(12, 1.25**0.5).pdf(counts))
    z = elm.integrate(
        lambda x: reading.logpdf(x.sum(axis=1)),
        [stats.poisson(2), stats.norm()],
        max_evaluations=20_000,
    )
    assert_holds(z, truth, within=0.05)  # The rungs alone have an error of over 0.4.
    assert np.all(z.points[:, 0] % 1 == 0)
    # A reference's tail can reach where the prior is nil, and the likelihood is not called there.
    is_called = z.log_likelihoods > -np.inf
    totals = z.points[is_called].sum(axis=1)
    assert np.allclose(z.log_likelihoods[is_called], reading.logpdf(totals))
    counted, noise = z.points[~is_called].T
    assert np.all(stats.poisson(2).logpmf(counted) + stats.norm.logpdf(noise) < -700)


@pytest.mark.parametrize("prior", [stats.norm(), stats.poisson(2)])
def test_a_flat_likelihood(prior):
    z = elm.integrate(lambda x: np.full(len(x), 3.0), [prior], max_evaluations=5_000)
    assert_holds(z, 3.0, within=0.01)


def test_a_move_that_does_not_mix_warns():
    with pytest.warns(elm.ElmWarning, match="does not mix"):
        elm.integrate(alignment, ring, move=lambda s, beta, rng: s, max_evaluations=10_000)


def test_populations_that_disagree_warn():
    def one_flip(s, beta, rng):
        new = s * (1 - 2 * np.eye(200, dtype=int)[rng.integers(200, size=len(s))])
        is_taken = beta * (alignment(new) - alignment(s)) > -rng.exponential(size=len(s))
        return np.where(is_taken[:, None], new, s)

    def long_ring(n, rng):
        return rng.choice([-1, 1], (n, 200))

    with pytest.warns(elm.ElmWarning, match="populations disagree.*max_evaluations"):
        elm.integrate(alignment, long_ring, move=one_flip, max_evaluations=40_000)


@pytest.mark.parametrize(
    ("log_likelihood", "prior", "move", "message"),
    [
        (lambda x: x, [stats.norm()] * 2, None, "one number for each row"),
        (
            lambda x: np.where(x[:, 0] > 0, np.nan, 0),
            [stats.norm()],
            None,
            "returned NaN at the point",
        ),
        (lambda x: np.full(len(x), -np.inf), [stats.norm()], None, "zero at all"),
        (np.ravel, stats.norm(), None, r"write \[prior\]"),
        (alignment, ring, None, "needs move"),
        (alignment, ring, lambda s, beta, rng: s[:1], "move returned shape"),
    ],
)
def test_refusals(log_likelihood, prior, move, message):
    with pytest.raises(elm.InputError, match=message):
        elm.integrate(log_likelihood, prior, move=move)


def test_progress_is_shown_on_request(capsys):
    elm.integrate(alignment, ring, move=heat_bath, max_evaluations=5_000, progress=True)
    assert "calls" in capsys.readouterr().err
