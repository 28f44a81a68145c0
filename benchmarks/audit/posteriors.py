"""Posteriors that are a normalised density times a known constant."""

import math

import numpy as np
from scipy import special, stats
from scipy.signal import lfilter

import elmcvx as elm
from benchmarks.audit.trials import Answer, Problem


class TwoModes:
    def __init__(self, gap, share):
        self.parts, self.share = (stats.norm(), stats.norm(gap, 0.6)), share

    def ppf(self, u):
        """Not the quantile, but a map of a uniform that gives the law."""
        first, second = self.parts
        own = np.where(u < self.share, u / self.share, (u - self.share) / (1 - self.share))
        return np.where(u < self.share, first.ppf(own), second.ppf(own))

    def logpdf(self, x):
        logs = [part.logpdf(x) for part in self.parts]
        return np.logaddexp(math.log(self.share) + logs[0], math.log1p(-self.share) + logs[1])

    def support(self):
        return -np.inf, np.inf


def _axis(rng, may_be_bounded):
    menu = {
        "normal": stats.norm(),
        "t": stats.t(rng.uniform(2, 8)),
        "gumbel": stats.gumbel_r(),
        "laplace": stats.laplace(),
        "modes": TwoModes(rng.uniform(2, 12), rng.uniform(0.2, 0.8)),
    }
    if may_be_bounded:
        menu |= {
            "gamma": stats.gamma(rng.uniform(0.7, 5)),
            "beta": stats.beta(*rng.uniform(0.7, 5, 2)),
        }
    name = str(rng.choice([*menu]))
    return name, menu[name]


def problem(rng):
    d = int(rng.choice([1, 2, 3, 5, 8, 12]))
    is_rotated = rng.random() < 0.5
    names, axes = zip(*(_axis(rng, not is_rotated) for _ in range(d)))
    turn = stats.ortho_group.rvs(d, random_state=rng) if is_rotated and d > 1 else np.eye(d)
    units = 10 ** rng.uniform(-3, 3, d)
    truth = 100 * rng.standard_normal()
    centre = units * rng.choice([0, 10], d)
    chains = int(rng.choice([1, 4, 16]))
    steps = int(rng.choice([2_000, 8_000]))
    rho = rng.choice([0, 0.7])
    noise = rng.standard_normal((d, chains, steps // chains))
    noise[..., 1:] *= math.sqrt(1 - rho**2)
    scores = special.ndtr(lfilter([1], [1, -rho], noise))
    draws = centre + units * (np.stack([a.ppf(u) for a, u in zip(axes, scores)], axis=-1) @ turn)
    notes, is_sound = [f"ρ = {rho}", *["rotated"] * is_rotated], True
    if rng.random() < 0.3:  # Rejected moves repeat a draw, and leave its law as it was.
        moves = np.where(rng.random(draws.shape[:2]) < 0.4, np.arange(draws.shape[1]), 0)
        draws = np.take_along_axis(draws, np.maximum.accumulate(moves, axis=1)[..., None], axis=1)
        notes.append("repeats")
    ends = np.array([axis.support() for axis in axes]) * units[:, None] + centre[:, None]
    if rng.random() < 0.3:
        draws = np.vectorize(lambda value: float(f"{value:.6g}"))(draws).clip(*ends.T)
        notes.append("six digits")
    if chains > 1 and rng.random() < 0.15:
        draws[0] = draws[0, 0]
        is_sound = False
        notes = [*notes, "a stuck chain"]
    seed = rng.integers(2**32)

    def log_density(x):
        own = (x - centre) / units @ turn.T
        inside = (np.clip(v, *np.add(a.support(), [1e-15, -1e-15])) for a, v in zip(axes, own.T))
        return truth + sum(a.logpdf(v) for a, v in zip(axes, inside)) - np.log(units).sum()

    def solve():
        found = elm.evidence(draws, log_density, ends.tolist(), seed)
        return Answer(found.log_evidence, found.std_error, found.interval())

    description = ", ".join([" × ".join(names), f"{chains} chains, {steps} draws", *notes])
    return Problem(description, solve, truth, 1e-9, is_sound)
