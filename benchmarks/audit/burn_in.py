"""Chains of normal windows that start far from where they belong, or that start right."""

import numpy as np
from scipy import signal

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem


def chains(rng, is_planted):
    """Return a model of unit normals, whose constants are equal, with one chain for each."""
    s, steps, rho = int(rng.integers(2, 6)), int(rng.integers(2_000, 5_000)), rng.uniform(0.3, 0.85)
    centres, noise = rng.uniform(0.8, 1.5) * np.arange(s), rng.normal(size=(s, steps))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    decay = np.exp(-np.arange(steps) / (steps * rng.uniform(0.02, 0.05)))
    transient = rng.choice([-1, 1]) * rng.uniform(3, 6, (s, 1)) * decay
    x = centres[:, None] + signal.lfilter([1.0], [1.0, -rho], noise) + is_planted * transient
    log_weights = -((x.ravel() - centres[:, None]) ** 2) / 2
    return elm.Model(log_weights, [steps] * s, chains=np.zeros(x.size))


def problem(rng, is_planted, is_cut):
    model = chains(rng, is_planted)

    def solve():
        fit = (model.equilibrated() if is_cut else model).solve()
        return Answer.of(fit.log_ratio(model.names[-1], 0))

    return Problem(f"counts {model.counts}", solve, 0.0, is_sound=is_cut or not is_planted)
