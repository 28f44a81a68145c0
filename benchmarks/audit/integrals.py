"""Integrals from a prior and a likelihood alone, over continuous and over discrete spaces."""

from functools import partial

import numpy as np
from scipy import special, stats

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem

CALLS = 50_000


def _problem(description, log_likelihood, prior, truth, rng):
    seed, offset = int(rng.integers(2**32)), rng.normal() * 10 ** rng.uniform(0, 4)

    def solve():
        z = elm.integrate(
            lambda x: log_likelihood(x) + offset, prior, max_evaluations=CALLS, rng=seed
        )
        return Answer(z.log_evidence, z.std_error, z.interval())

    return Problem(description, solve, truth + offset)


def _bells(rng):
    """Up to four turned normals, of unlike widths and masses, under a normal prior."""
    d, count = int(rng.integers(1, 9)), int(rng.integers(1, 5))
    units = 10 ** rng.uniform(-3, 3, d)
    bells, masses = [], []
    for log_share in rng.normal(size=count):
        turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
        root = turn * 10 ** rng.uniform(-1.5, -0.5, d)
        centre, covariance = rng.normal(size=d), root @ root.T
        log_share -= (prior := stats.multivariate_normal(cov=covariance + np.eye(d)).logpdf(centre))
        bells.append((log_share, stats.multivariate_normal(centre, covariance)))
        masses.append(log_share + prior)

    def log_likelihood(x):
        return np.logaddexp.reduce([own + np.ravel(bell.logpdf(x / units)) for own, bell in bells])

    prior = [stats.norm(0, unit) for unit in units]
    return f"{count} bells, d = {d}", log_likelihood, prior, special.logsumexp(masses)


def _conjugate(rng):
    """Rates under gamma priors and chances under beta priors, some pressed against a bound."""
    d = int(rng.integers(1, 6))
    a, b, shapes = rng.uniform(0.7, 4, (3, d))
    trials, exposures = rng.integers(5, 500, d), 10 ** rng.uniform(0, 2, d)
    wins, counts = rng.binomial(trials, rng.random(d) ** 3), rng.poisson(exposures * shapes)

    def log_likelihood(x):
        chances, rates = x[:, :d], x[:, d:]
        logs = special.xlogy(wins, chances) + special.xlog1py(trials - wins, -chances)
        return (logs + special.xlogy(counts, rates) - exposures * rates).sum(axis=1)

    truth = special.betaln(a + wins, b + trials - wins) - special.betaln(a, b)
    truth += special.gammaln(shapes + counts) - special.gammaln(shapes)
    truth -= (shapes + counts) * np.log1p(exposures)
    prior = [*map(stats.beta, a, b), *map(stats.gamma, shapes)]
    return f"conjugate, d = {2 * d}", log_likelihood, prior, truth.sum()


def _change_point(rng):
    """Counts whose rate changes at an unknown time, which is discrete while the rates are not."""
    n = int(rng.integers(10, 200))
    rates = np.where(np.arange(n) < rng.integers(1, n), *rng.exponential(size=2))
    totals, times = np.append(0, rng.poisson(rates).cumsum()), np.arange(1, n)

    def sides(k):
        return np.column_stack([totals[k], totals[n] - totals[k]]), np.column_stack([k, n - k])

    def log_likelihood(x):
        counts, lengths = sides(x[:, 0].astype(int))
        return (special.xlogy(counts, x[:, 1:]) - lengths * x[:, 1:]).sum(axis=1)

    counts, lengths = sides(times)
    logs = (special.gammaln(counts + 1) - (counts + 1) * np.log1p(lengths)).sum(axis=1)
    prior = [stats.randint(1, n), stats.expon(), stats.expon()]
    return f"a change among {n}", log_likelihood, prior, special.logsumexp(logs) - np.log(n - 1)


def _spin_glass(rng):
    """Random couplings among up to 16 spins, summed exactly."""
    d = int(rng.integers(6, 17))
    couplings = np.triu(rng.normal(size=(d, d)), 1) * rng.uniform(0.5, 2) / d**0.5

    def log_likelihood(x):
        return ((2 * x - 1) @ couplings * (2 * x - 1)).sum(axis=1)

    every = np.arange(2**d)[:, None] >> np.arange(d) & 1
    truth = special.logsumexp(log_likelihood(every)) - d * np.log(2)
    return f"{d} spins", log_likelihood, [stats.bernoulli(0.5)] * d, truth


def _counts(rng):
    """Poisson counts whose total is measured, with normal noise, far above its mean."""
    rates = rng.uniform(0.5, 5, int(rng.integers(2, 10)))
    total, values = rates.sum(), np.arange(500)
    reading = stats.norm(total + rng.uniform(2, 8) * total**0.5, rng.uniform(0.3, 3))
    truth = special.logsumexp(stats.poisson(total).logpmf(values) + reading.logpdf(values))
    prior = [*map(stats.poisson, rates)]
    return f"{len(rates)} counts", lambda x: reading.logpdf(x.sum(axis=1)), prior, truth


def _any_of(kinds, rng):
    return _problem(*kinds[rng.integers(len(kinds))](rng), rng)


continuous = partial(_any_of, (_bells, _conjugate, _change_point))
discrete = partial(_any_of, (_spin_glass, _counts))
