"""Unknowns in the weights and the means, on normal samples whose every answer is known."""

import cvxpy as cp
import numpy as np
from scipy import signal, stats

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem

CHAINS = 4


def normals(rng, count, d, rho):
    """Return standard normals, in four chains with this autocorrelation, and the chains' labels."""
    noise = rng.normal(size=(CHAINS, count // CHAINS, d))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    draws = signal.lfilter([1.0], [1.0, -rho], noise, axis=1).reshape(count, d)
    return draws, np.repeat(range(CHAINS), count // CHAINS)


def two_samples(rng, rho):
    """Return draws of N(0, I) and of N(shift, I), whose log ratio has the slope ``shift``."""
    d, counts = int(rng.integers(1, 5)), 4 * rng.integers(50, 250, 2) * (4 if rho else 1)
    shift = rng.uniform(-0.9, 0.9, d) / np.sqrt(d)
    (first, one), (second, other) = (normals(rng, count, d, rho) for count in counts)
    chains = np.append(one, other) if rho else None
    return np.vstack([first, second + shift]), counts, chains, shift


def ratio(rng, rho=0.0, is_quantile=False):
    x, counts, chains, shift = two_samples(rng, rho)
    unit, level = 10 ** rng.uniform(-6, 6), rng.uniform(0.1, 0.9)

    def solve():
        beta = cp.Variable(len(shift))
        fit = elm.Model([np.zeros(len(x)), unit * x @ beta], counts, chains=chains).solve()
        found = fit.quantile(x[:, 0], level, 1) if is_quantile else fit.estimate(beta[0]) * unit
        return Answer.of(found)

    truth = shift[0] + (stats.norm.ppf(level) if is_quantile else 0.0)
    return Problem(f"{len(shift)} unknowns, counts {counts}", solve, truth)


def over_identified(rng, rho=0.0):
    """A slope with more instruments than it needs, and errors whose spread depends on them."""
    count, spare = 4 * int(rng.integers(75, 300)) * (4 if rho else 1), int(rng.integers(1, 4))
    draws, chains = normals(rng, count, spare + 3, rho)
    instruments, confounder = draws[:, 2:], draws[:, 0]
    x = instruments @ rng.uniform(0.5, 1, spare + 1) + confounder
    slope, unit = rng.normal(), 10 ** rng.uniform(-6, 6)
    y = unit * (slope * x + (confounder + draws[:, 1]) * np.sqrt(1 + instruments[:, 0] ** 2 / 2))

    def solve():
        b, model = (
            cp.Variable(),
            elm.Model(np.zeros((1, count)), [count], chains=chains if rho else None),
        )
        equations = elm.mean(lambda b: instruments * (y - b * x)[:, None], 0, at=b)
        return Answer.of(model.solve([equations == 0]).estimate(b) / unit)

    return Problem(f"{spare} spare equations, {count} draws", solve, slope)


def balanced(rng, rho=0.0):
    """The effect on the treated, after the controls are tilted to the treated's covariates."""
    x, counts, chains, shift = two_samples(rng, rho)
    is_treated, effect = np.arange(len(x)) >= counts[0], rng.normal()
    noise = np.concatenate([normals(rng, count, 1, rho)[0][:, 0] for count in counts])
    y = x @ rng.normal(size=len(shift)) + x[:, 0] ** 2 / 2 + effect * is_treated + noise

    def solve():
        groups = np.array([~is_treated, is_treated])
        model = elm.Model.from_weights(groups, counts, ["control", "treated"], chains)
        fit = model.solve([elm.ell(["control", "treated"]) == 1])
        fit = fit.tilt("control", x, elm.mean(x, "treated"), name="like")
        return Answer.of(fit.estimate(elm.mean(y, "treated") - elm.mean(y, "like")))

    return Problem(f"{len(shift)} covariates, counts {counts}", solve, effect)
