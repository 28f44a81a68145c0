"""Every sampler passes one distribution test, which rejects the wrong ones."""

import math

import numpy as np
import pytest
from scipy import stats

import elmcvx as elm
from elmcvx import samplers
from elmcvx.samplers.draws import Draws
from elmcvx.samplers.laws.reading import as_marginal
from elmcvx.samplers.proposals import sobol
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.samplers.proposals.ordered import ordered_tail
from elmcvx.samplers.proposals.piecewise import Tables
from elmcvx.samplers.proposals.product import ProductOfMarginals
from elmcvx.samplers.proposals.sums import gibbs_sum, heavy_mixture
from elmcvx.samplers.sequences.splitting import Stage, fixed_splitting
from elmcvx.testing import check_distribution

N, NORMAL, EXPON = 20_000, stats.norm(), as_marginal(stats.expon())


def above(law, low):
    return lambda x: 1 - law.sf(x) / law.sf(low)


def inverse(rng):
    return samplers.inverse_transform(stats.gamma(3).ppf, N, rng), stats.gamma(3).cdf


def far_right(rng):
    return samplers.truncated(NORMAL, 30, np.inf, N, rng), above(NORMAL, 30)


def far_left(rng):
    return samplers.truncated(stats.Normal(), -21, -20, N, rng), stats.truncnorm(-21, -20).cdf


def rejection(rng, target=stats.halfnorm):
    arguments = stats.halfnorm.logpdf, lambda n, r: r.exponential(size=n), np.negative, 0.28
    return samplers.acceptance_rejection(*arguments, N, rng), target.cdf


def random_walk(rng):
    law = stats.gamma(3)
    return samplers.metropolis_hastings(
        law.logpdf, np.ones(100), 200, rng, scale=3, burn_in=100
    ), law.cdf


def log_walk(rng, corrected=True):
    law = stats.gamma(3)
    draws = samplers.metropolis_hastings(
        *(law.logpdf, np.ones(100), 200, rng),
        propose=lambda x, r: x * np.exp(r.standard_normal(x.shape)),
        log_proposal=(lambda to, x: stats.lognorm(1, scale=x).logpdf(to)) if corrected else None,
        burn_in=50,
    )
    return draws, law.cdf


def bivariate(rng, scan="systematic", spread=0.6):
    def conditional(i, x, r):
        return 0.8 * x[:, 1 - i] + spread * r.standard_normal(len(x))

    draws = samplers.gibbs(conditional, np.zeros((100, 2)), 200, rng, scan=scan, burn_in=40)
    return draws, lambda x: NORMAL.cdf(x.sum(axis=1) / math.sqrt(3.6))


def random_scan(rng):
    return bivariate(rng, "random")


def heavy(rng):
    """The first term is the large one with probability e⁻⁴ / (e⁻⁴ + e⁻²)."""
    share, law = 1 / (1 + math.e**2), stats.expon()
    points = heavy_mixture([EXPON, as_marginal(stats.expon(scale=2))], 4.0, N, rng)
    return points, lambda x: share * law.cdf(x[:, 0] - 4) + (1 - share) * law.cdf(x[:, 0])


def product(rng):
    """The cuts are −∞ (always added), 3, 2, 0 and 4."""
    density = ProductOfMarginals([(EXPON, np.arange(2))], 5.0, np.array([[3.0, 2], [1, 6]]))
    return density.sample(N, rng), lambda x: stats.expon.cdf(x[:, :1] - [0, 3, 2, 0, 4]).mean(
        axis=1
    )


def scheme_draws(rng, method, name, marginals, gamma):
    return elm.build_scheme(elm.SumExceeds(marginals, gamma), method, rng=rng)[name].sample(N, rng)


def target_sum(rng):
    draws = scheme_draws(rng, "A3", "target", [stats.gamma(0.5)] * 6, 30)
    return draws, lambda x: above(stats.gamma(3), 30)(x.sum(axis=1))


def target_share(rng):
    draws = scheme_draws(rng, "A3", "target", [stats.gamma(0.3), stats.gamma(2), stats.expon()], 25)
    return draws, lambda x: stats.beta(0.3, 3).cdf(x[:, 0] / x.sum(axis=1))


def residual(rng):
    """Given X + Y ≥ 3 and both below 3, X has density ∝ 1 − exp(−x)."""
    draws = scheme_draws(rng, "A", "residual", [stats.expon()] * 2, 3)
    return draws, lambda x: (x[:, 0] + np.expm1(-x[:, 0])) / (3 + math.expm1(-3))


def tangent(rng):
    """The gaps are 2 Y_[1] and Y_[2] − Y_[1], and their weighted sum is hypoexponential."""
    points = ordered_tail(np.array([1 / 30, 1 / 20]), N, rng)

    def sf(t):
        return 3 * np.exp(-20 * t) - 2 * np.exp(-30 * t)

    return points, lambda y: 1 - sf(2 * y.min(axis=1) / 30 + np.ptp(y, axis=1) / 20) / sf(1)


def nets(rng):
    u, labels = sobol.replicated(5, N, rng)
    return Draws(u.T, labels), lambda u: stats.gamma(5).cdf(-np.log(u).sum(axis=1))


def ranks(rng):
    rows = sobol.ranked(rng.gamma(6, size=N), rng.random((5, N)))
    return rows.T, lambda y: stats.beta(5, 2).cdf(stats.expon.cdf(y[:, 1]))


def tables(rng):
    masses = np.array([[1.0, 1, 1, 1], [0.5, 1e-3, 0.2, 0.299]])
    bins, parts = Tables(np.log(masses)).invert(np.ones(N, int), rng.random(N))
    return bins + parts, lambda x: np.interp(x, range(5), np.append(0, masses[1].cumsum()))


MIXTURE = Mixture(
    *(np.array([0.3, 0.7]), np.array([[2.0, 0, 0], [-1, 1, 0]]), np.array([2.0, 1])),
    *(np.array([[[0.6, 0.8, 0]], [[0, 0, 0]]]), np.array([[0.25], [1]])),
)


def mixture(rng):
    width = math.sqrt(0.36 * 0.25 + 0.64 * 2)
    return MIXTURE.independent(
        N, rng
    ), lambda x: 0.3 * NORMAL.cdf((x[:, 0] - 2) / width) + 0.7 * NORMAL.cdf(x[:, 0] + 1)


def splitting(rng):
    stages = [Stage(level, np.eye(2)[:, :1], np.array([0.5]), 0.9) for level in (1.2, 2.2)]
    *_, last = fixed_splitting(stages, 2, N, lambda u: u[:, 0], rng)
    return Draws(last.scores, last.roots), above(NORMAL, 2.2)


RIGHT = [inverse, far_right, far_left, rejection, random_walk, log_walk, bivariate, random_scan]
RIGHT += [heavy, product, target_sum, target_share, residual, tangent, nets, ranks, tables]
RIGHT += [mixture, splitting]


@pytest.mark.parametrize("sampler", RIGHT)
def test_sampler_has_its_distribution(sampler):
    for seed in range(3):
        check_distribution(*sampler(np.random.default_rng(seed)))


def cold_start(rng):
    draws = gibbs_sum([EXPON] * 6, 30.0, np.full((4_000, 6), 5.0), 5, rng)
    return draws, lambda x: stats.beta(1, 5).cdf(x[:, 0] / x.sum(axis=1))


@pytest.mark.parametrize(
    "sampler",
    [
        cold_start,
        lambda rng: log_walk(rng, corrected=False),
        lambda rng: bivariate(rng, spread=0.7),
        lambda rng: rejection(rng, stats.halfnorm(scale=1.1)),
    ],
)
def test_a_wrong_sampler_is_rejected(sampler, rng):
    with pytest.raises(AssertionError, match="standard errors"):
        check_distribution(*sampler(rng))


def test_a_mixtures_density_is_the_one_it_samples(rng):
    x = MIXTURE.net(64, rng).points
    first = stats.multivariate_normal(
        [2, 0, 0], 2 * np.eye(3) - 1.75 * np.outer(*[[0.6, 0.8, 0]] * 2)
    )
    density = 0.3 * first.pdf(x) + 0.7 * stats.multivariate_normal([-1, 1, 0]).pdf(x)
    assert MIXTURE.log_ratio(x) == pytest.approx(np.log(density) - NORMAL.logpdf(x).sum(axis=1))


def test_pooled_draws_feed_a_model(rng):
    starts = np.zeros(40)
    chained = samplers.metropolis_hastings(lambda x: -(x**4), starts, 100, rng, burn_in=30)
    pooled = samplers.pool([rng.standard_normal(2_000), chained])
    values = [NORMAL.logpdf(pooled.points), -(pooled.points**4)]
    fit = elm.Model(values, pooled.counts, chains=pooled.chains).solve([elm.ell(0) == 1])
    assert abs(fit.log_ell[1] - math.log(2 * math.gamma(1.25))) < 4 * fit.rel_error[1] < 0.1
    assert fit.autocorrelation_time[1] > 1.5 and not starts.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: samplers.truncated(NORMAL, 2, 1, 5, 0), "no probability"),
        (lambda: samplers.metropolis_hastings(stats.expon.logpdf, [-1.0], 5, 0), "move its start"),
        (lambda: samplers.metropolis_hastings(np.sum, np.ones((4, 2)), 5, 0), "vectorised"),
        (lambda: samplers.gibbs(None, np.ones((4, 2)), 5, 0, scan="randm"), "'random'"),
        (
            lambda: samplers.acceptance_rejection(abs, lambda n, r: r.random(n), np.sin, -1, 5, 0),
            "too low",
        ),
        (
            lambda: samplers.acceptance_rejection(abs, lambda n, r: r.random(n), abs, 40, 5, 0),
            "accepted",
        ),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(elm.ElmError, match=message):
        call()
