"""Posteriors whose evidence is known. All but the eight schools are normalised."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp


@dataclass(frozen=True)
class Posterior:
    """``quoted`` is the better RMS error of R's bridgesampling 1.1.2, on 4,000 draws, 30 seeds."""

    draw: Callable
    log_density: Callable
    bounds: list | None = None
    quoted: float = np.inf


def of(law, bounds=None, quoted=np.inf):
    return Posterior(lambda n, rng: law.rvs(n, random_state=rng), law.logpdf, bounds, quoted)


def product(law, d, bounds, quoted=np.inf):
    return Posterior(
        lambda n, rng: law.rvs((n, d), rng),
        lambda x: law.logpdf(x).sum(axis=1),
        [bounds] * d,
        quoted,
    )


def banana(n, rng):
    x = rng.standard_normal((n, 2))
    return x + [0, 2] * x[:, :1] ** 2


def funnel(n, rng):
    v = rng.normal(0, 3, (n, 1))
    return np.hstack([np.exp(v / 2) * rng.standard_normal((n, 5)), v])


def log_funnel(x):
    return stats.norm.logpdf(x[:, :5], 0, np.exp(x[:, 5:] / 2)).sum(axis=1) + stats.norm(
        0, 3
    ).logpdf(x[:, 5])


def modes(n, rng):
    return (
        rng.standard_normal((n, 4)) * np.where(first := rng.random((n, 1)) < 0.3, 0.5, 1)
        + 7 * first
    )


def log_modes(x):
    parts = [
        stats.norm.logpdf(x, m, s).sum(axis=1) + np.log(w)
        for m, s, w in [(7, 0.5, 0.3), (0, 1, 0.7)]
    ]
    return logsumexp(parts, axis=0)


def ring(n, rng):
    radius, angle = rng.normal(5, 0.4, n), rng.uniform(0, 2 * np.pi, n)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])


def log_ring(x):
    return stats.norm(5, 0.4).logpdf(radius := np.hypot(*x.T)) - np.log(2 * np.pi * radius)


TURN = stats.ortho_group.rvs(6, random_state=0)
POSTERIORS = {
    "ten Gamma(2)": product(stats.gamma(2), 10, (0, np.inf), 0.00975),
    "t, 5 dof, d = 20": of(stats.multivariate_t(np.zeros(20), df=5), quoted=0.0179),
    "banana": Posterior(
        banana, lambda x: stats.norm.logpdf(x - [0, 2] * x[:, :1] ** 2).sum(axis=1), quoted=0.0166
    ),
    "funnel, d = 6": Posterior(funnel, log_funnel),
    "two modes, d = 4": Posterior(modes, log_modes),
    "ring": Posterior(ring, log_ring),
    "turned Gumbels, d = 6": Posterior(
        lambda n, rng: rng.gumbel(size=(n, 6)) @ TURN,
        lambda x: stats.gumbel_r.logpdf(x @ TURN.T).sum(axis=1),
    ),
    "five Beta(½, 2)": product(stats.beta(0.5, 2), 5, (0, 1)),
    "three Cauchy": product(stats.cauchy(), 3, None),
    "correlated normal, d = 100": of(
        stats.multivariate_normal(np.zeros(100), 0.5 + 0.5 * np.eye(100))
    ),
}

# Rubin's eight schools, with μ ~ N(0, 5) and τ half-Cauchy of scale 5. The truth is by quadrature.
EFFECTS, ERRORS = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
SCHOOLS_BOUNDS, SCHOOLS_TRUTH = [(None, None), (0, None)] + [(None, None)] * 8, -31.311347


def log_normal(x, scale):
    return -((x / scale) ** 2) / 2 - np.log(scale * np.sqrt(2 * np.pi))


def log_schools(x):
    """The parameters are μ, τ and the standardised effects η, with θ = μ + τ η."""
    mu, tau, eta = x[:, :1], x[:, 1:2], x[:, 2:]
    terms = (log_normal(eta, 1) + log_normal(EFFECTS - mu - tau * eta, ERRORS)).sum(axis=1)
    priors = log_normal(mu, 5) + np.log(2 / (5 * np.pi * (1 + (tau / 5) ** 2)))
    return np.where(tau[:, 0] > 0, terms + priors[:, 0], -np.inf)


def schools_run(seed, steps=1_500):
    import emcee

    rng = np.random.default_rng(seed)
    sampler = emcee.EnsembleSampler(32, 10, log_schools, vectorize=True)
    start = rng.standard_normal((32, 10)) * [3, 2, *[1] * 8]
    start[:, 1] = np.abs(start[:, 1])
    sampler.run_mcmc(
        emcee.State(start, random_state=np.random.RandomState(seed).get_state()), steps
    )
    return sampler
