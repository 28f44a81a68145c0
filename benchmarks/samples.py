"""Pooled Gaussian draws, whose constants are known in closed form."""

import math

import numpy as np
from scipy.signal import lfilter
from scipy.special import logsumexp

import elmcvx as elm


def gaussian_draws(means, widths, counts, rng, rho=0.0, chains=1):
    """Return points and their log-weights. With ``rho``, each density runs AR(1) chains."""
    parts = []
    for mean, width, count in zip(means, widths, counts):
        noise = rng.standard_normal((chains, count // chains))
        noise[:, 1:] *= math.sqrt(1 - rho**2)
        parts.append(mean + width * lfilter([1], [1, -rho], noise).ravel())
    x = np.concatenate(parts)
    return x, -0.5 * ((x - np.c_[means]) / np.c_[widths]) ** 2


def chained_model(means, widths, counts, rng, rho=0.0, chains=1):
    """Return the points, and a model whose densities are called a, b, c, …"""
    x, log_weights = gaussian_draws(means, widths, counts, rng, rho, chains)
    labels = np.concatenate([np.repeat(np.arange(chains), n // chains) for n in counts])
    return x, elm.Model(log_weights, counts, [*"abcdefgh"[: len(means)]], labels if rho else None)


def gaussian_model(*arguments, **options):
    return chained_model(*arguments, **options)[1]


def weak_chain(rng):
    """Three unit normals, of which the first two overlap little. Every constant is the same."""
    log_weights = gaussian_draws([0, 5, 6], [1] * 3, [500] * 3, rng)[1]
    return elm.Model(log_weights, [500] * 3, ["left", "middle", "right"])


def replica_exchange(rng, steps=4_000, runs=1):
    """Six normals of growing width, whose slow chains swap states with their neighbours.

    Returns the log-weights of each run, grouped by density, and the true log ratio of the ends.
    """
    widths = 1.5 ** np.arange(6)
    x = widths * rng.standard_normal((runs, 6))
    kept = np.empty((runs, 6, steps))
    for step in range(steps):
        x = 0.95 * x + math.sqrt(1 - 0.95**2) * widths * rng.standard_normal(x.shape)
        a = np.arange(step % 2, 5, 2)
        gain = (x[:, a] ** 2 - x[:, a + 1] ** 2) * (widths[a] ** -2 - widths[a + 1] ** -2) / 2
        swap = -rng.standard_exponential(gain.shape) < gain
        x[:, a], x[:, a + 1] = (
            np.where(swap, x[:, a + 1], x[:, a]),
            np.where(swap, x[:, a], x[:, a + 1]),
        )
        kept[..., step] = x
    return (-0.5 * (run.ravel() / widths[:, None]) ** 2 for run in kept), math.log(widths[-1])


def parallel_tempering(rng, steps, runs, burn_in=500):
    """A wide mode and a narrow one, sampled by 16 walkers at each of 8 temperatures.

    Returns each run's model, and the true log ratio of the coldest constant to the hottest.
    """
    betas, walkers = np.geomspace(1, 0.05, 8)[:, None], 16

    def log_likelihood(x):
        return np.logaddexp(-((x + 5) ** 2) / 2, -(((x - 5) / 0.3) ** 2) / 2 - math.log(0.3))

    def log_prior(x):
        return -(x**2) / 200

    x = 10 * rng.standard_normal((runs, len(betas), walkers))
    values, kept = log_likelihood(x), np.empty((runs, len(betas), steps, walkers))
    for step in range(-burn_in, steps):
        proposed = x + 1.5 / np.sqrt(betas) * rng.standard_normal(x.shape)
        new = log_likelihood(proposed)
        gain = betas * (new - values) + log_prior(proposed) - log_prior(x)
        is_moved = -rng.standard_exponential(x.shape) < gain
        x, values = np.where(is_moved, proposed, x), np.where(is_moved, new, values)
        for k in reversed(range(len(betas) - 1)):
            partners = rng.permutation(walkers)
            gain = (betas[k] - betas[k + 1]) * (values[:, k + 1, partners] - values[:, k])
            swap = -rng.standard_exponential(gain.shape) < gain
            for own in (x, values):
                cold, hot = own[:, k].copy(), own[:, k + 1, partners]
                own[:, k], own[:, k + 1, partners] = np.where(swap, [hot, cold], [cold, hot])
        kept[:, :, max(step, 0)] = values
    grid = np.linspace(-80, 80, 40_001)
    log_constants = logsumexp(betas * log_likelihood(grid) + log_prior(grid), axis=1)
    counts, times = [steps * walkers] * 8, np.tile(np.repeat(np.arange(steps), walkers), 8)
    models = (elm.Model(betas * run.ravel(), counts, times=times) for run in kept)
    return models, log_constants[0] - log_constants[-1]
