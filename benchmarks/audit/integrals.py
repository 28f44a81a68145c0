"""Integrals from a prior and a likelihood alone, over continuous and over discrete spaces."""

from functools import partial
from itertools import permutations

import numpy as np
from scipy import special, stats

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem

CALLS = 50_000


def _problem(description, log_likelihood, prior, truth, rng, **options):
    seed, offset = int(rng.integers(2**32)), rng.normal() * 10 ** rng.uniform(0, 4)

    def solve():
        sizes = options or {"max_evaluations": CALLS}
        z = elm.integrate(lambda x: log_likelihood(x) + offset, prior, rng=seed, **sizes)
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


def _correlated(rng):
    """A normal reading of a vector whose prior is normal, given whole or as a map of the cube."""
    d = int(rng.integers(2, 7))
    units = 10 ** rng.uniform(-3, 3, d)
    root, centre = units[:, None] * (np.eye(d) + np.tril(rng.normal(size=(d, d)), -1)), 5 * units
    errors = units * 10 ** rng.uniform(-1.5, 0, d)
    reading = rng.normal(centre + root @ rng.normal(size=d), errors)
    scaled = (root @ root.T + np.diag(errors**2)) / np.outer(units, units)
    truth = stats.multivariate_normal(cov=scaled).logpdf((reading - centre) / units)
    prior, kind = elm.transformed(lambda u: centre + root @ special.ndtri(u), d), "transformed"
    if rng.random() < 0.5:
        covariance = stats.Covariance.from_cholesky(root)
        prior, kind = stats.multivariate_normal(centre, covariance), "multivariate normal"

    def log_likelihood(x):
        return stats.norm.logpdf(x, reading, errors).sum(axis=1)

    return f"{kind}, d = {d}", log_likelihood, prior, truth - np.log(units).sum()


def _shares(rng):
    """Counts in some categories, whose shares have a Dirichlet prior."""
    alpha = rng.uniform(0.5, 4, int(rng.integers(2, 8)))
    counts = rng.multinomial(rng.integers(5, 500), rng.dirichlet(alpha))
    after, before = (
        special.gammaln(a).sum() - special.gammaln(a.sum()) for a in (alpha + counts, alpha)
    )

    def log_likelihood(x):
        return special.xlogy(counts, x).sum(axis=1)

    return f"Dirichlet, d = {len(alpha)}", log_likelihood, stats.dirichlet(alpha), after - before


def _labelled(rng):
    """Two or three components of two entries each, whose labels may be switched."""
    count, width = int(rng.integers(2, 4)), 10 ** rng.uniform(-2, -1.3)
    laws, centres = (stats.norm(), stats.norm(0, 3)), rng.normal(size=(count, 2)) * [1, 3]
    is_by_entry = rng.random() < 0.5

    def log_likelihood(x):
        parts = x.reshape(-1, 2, count).mT if is_by_entry else x.reshape(-1, count, 2)
        return np.logaddexp.reduce(
            [stats.norm.logpdf(parts, own, width).sum(axis=(1, 2)) for own in permutations(centres)]
        )

    prior = [law for law in laws for _ in range(count)] if is_by_entry else [*laws] * count
    truth = stats.norm.logpdf(centres, 0, np.hypot([1, 3], width)).sum() + special.gammaln(
        count + 1
    )
    return (
        f"{count} components, {'by entry' if is_by_entry else 'in turn'}",
        log_likelihood,
        prior,
        truth,
    )


def _any_of(kinds, rng, **options):
    return _problem(*kinds[rng.integers(len(kinds))](rng), rng, **options)


continuous = partial(_any_of, (_bells, _conjugate, _change_point))
discrete = partial(_any_of, (_spin_glass, _counts))
to_a_target = partial(_any_of, (_bells, _conjugate, _change_point, _spin_glass), rel_error=0.02)
joint_priors = partial(_any_of, (_correlated, _shares), rel_error=0.02)
switched_labels = partial(_any_of, (_labelled,), max_evaluations=None)
