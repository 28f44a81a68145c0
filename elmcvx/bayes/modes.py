"""A search for modes of the posterior that the rungs have lost.

A narrow mode has a small share of each middle rung, so resampling drops it, however much of the
integral it holds. Its basin is usually far larger among the prior's own draws. So some of those
climb to their nearest peaks, and a peak that the rungs' draws have missed gets draws of its own.
All of this is in normal space, where the *height* is log L(u) − |u|² / 2.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from elmcvx.arrays import Array
from elmcvx.heuristics import log
from elmcvx.samplers.bayesian import Counted
from elmcvx.samplers.normal_space import gradients
from elmcvx.samplers.rungs import Population
from elmcvx.weights import log_sum

STEP, REACH, LEVEL_GROUND = 1e-4, 8.0, 1e-3
"""Finite differences take steps of 1e-4. A climb stays within |u| ≤ 8, beyond which a bounded prior
rounds to its edge. It ends when a step promises to gain under 0.001 in height."""

MOST_STARTS, DRAWS = 300, 400
"""The most climbs, and the draws that a lost mode gets."""

RESTARTS = 3
"""The climbs of each later wave, which start from the draws that are least explained."""

LEAST_SHARE, LOST = 1e-3, 0.2
"""A mode matters from 0.1% of the integral. It is lost if the rungs give it under a fifth of its
mass."""


def _heights(calls: Counted, u: Array) -> Array:
    """Return the height at each point of an array of any shape."""
    flat = u.reshape(-1, u.shape[-1])
    found = calls(calls.problem.points(flat)) - np.square(flat).sum(axis=1) / 2
    return found.reshape(u.shape[:-1])


def _slopes(calls: Counted, u: Array, heights: Array) -> Array:
    return np.nan_to_num(gradients(partial(_heights, calls), u, STEP, heights), neginf=0.0)


def _peaks(calls: Counted, u: Array, limit: int) -> Array:
    """Climb from every row at once by BFGS, until ``limit`` calls. Return the ends, highest first.

    Each line search fits a parabola to one probe, so a normal's peak is reached in d steps. The
    first probe is short, so that it stays in its own basin.
    """
    (n, d), heights = u.shape, _heights(calls, u)
    u, rows, slopes = u.copy(), np.arange(n), _slopes(calls, u, heights)
    inverses = np.eye(d) / (10 * np.linalg.norm(slopes, axis=1) + 1)[:, None, None]
    while len(rows) and calls.calls + len(rows) * (d + 2) <= limit:
        ways = np.einsum("nij,nj->ni", inverses[rows], slopes[rows])
        rises = (ways * slopes[rows]).sum(axis=1)
        probes = _heights(calls, (u[rows] + ways).clip(-REACH, REACH))
        bends = 2 * (heights[rows] + rises - probes)
        lengths = np.nan_to_num(rises / np.maximum(bends, rises / 100)).clip(0.01)
        new = (u[rows] + lengths[:, None] * ways).clip(-REACH, REACH)
        is_higher = (new_heights := _heights(calls, new)) > heights[rows]
        inverses[rows[~is_higher]] /= 10
        if len(moved := rows[is_higher]):
            new, new_heights = new[is_higher], new_heights[is_higher]
            new_slopes = _slopes(calls, new, new_heights)
            inverses[moved] = _updated(inverses[moved], new - u[moved], slopes[moved] - new_slopes)
            u[moved], heights[moved], slopes[moved] = new, new_heights, new_slopes
        rows = rows[lengths * rises > LEVEL_GROUND]
    return u[np.argsort(-heights)]


def _updated(inverses: Array, steps: Array, falls: Array) -> Array:
    """Return BFGS's update (I − ρ s yᵀ) H (I − ρ y sᵀ) + ρ s sᵀ, where ρ = 1 / sᵀy is positive."""
    products = (steps * falls).sum(axis=1)
    scaled = np.where(products > 0, 1 / products, 0.0)[:, None, None] * steps[:, :, None]
    turn = np.eye(steps.shape[1]) - scaled * falls[:, None]
    return turn @ inverses @ turn.swapaxes(1, 2) + scaled * steps[:, None]


@dataclass(frozen=True, eq=False)
class Mode:
    """Laplace's normal at a peak. ``whiten`` standardises it, and ``log_mass`` is its integral."""

    centre: Array
    whiten: Array
    log_mass: float

    @classmethod
    def at(cls, calls: Counted, peak: Array) -> "Mode":
        """Take the curvature by second differences. It is at least 1, which is the prior's own."""
        steps = 10 * STEP * np.eye(len(peak) + 1)[:, 1:]
        rows, columns = np.triu_indices(len(steps))
        h = np.empty((len(steps), len(steps)))
        h[rows, columns] = h[columns, rows] = _heights(calls, peak + steps[rows] + steps[columns])
        bends = (h[1:, :1] + h[:1, 1:] - h[1:, 1:] - h[0, 0]) / (10 * STEP) ** 2
        precisions, ways = np.linalg.eigh(np.where(np.isfinite(bends), bends, 0.0))
        roots = np.sqrt(precisions.clip(1.0))
        return cls(peak, whiten=ways * roots, log_mass=h[0, 0] - np.log(roots).sum())

    def squared_distances(self, u: Array) -> Array:
        """Return each point's squared Mahalanobis distance from the centre."""
        return np.square((u - self.centre) @ self.whiten).sum(axis=-1)

    def holds(self, u: Array) -> Array:
        """Return which points lie in the ellipsoid that has 99% of the normal."""
        return self.squared_distances(u) < stats.chi2.ppf(0.99, len(self.centre))

    def predicted(self, u: Array) -> Array:
        """Return the heights that the points would have, if this normal were all there is."""
        peak = self.log_mass + np.linalg.slogdet(self.whiten)[1]
        return peak - self.squared_distances(u) / 2

    def sample(self, calls: Counted, rng: np.random.Generator) -> tuple[Population, Array]:
        """Return draws from the normal, and the log of each one's part of the integral."""
        z = rng.standard_normal((DRAWS, len(self.centre)))
        drawn = Population.of(self.centre + z @ np.linalg.inv(self.whiten), calls)
        log_ratios = (np.square(z) - np.square(drawn.states)).sum(axis=1) / 2
        log_ratios -= np.linalg.slogdet(self.whiten)[1] + np.log(DRAWS)
        return drawn, drawn.log_likelihoods + log_ratios


def lost_modes(
    calls: Counted,
    starts: Population,
    seen: Population,
    log_masses: Array,
    budget: int,
    rng: np.random.Generator,
) -> list[tuple[Population, Array]]:
    """Return draws, and their parts of the integral, for each lost mode that ``budget`` finds.

    ``seen`` are the rungs' draws, and ``log_masses`` are the logs of their parts.
    """
    limit, d = calls.calls + budget, seen.states.shape[1]
    climbing, hessian = 3 * budget // 4, (d + 1) * (d + 2) // 2
    count = min(climbing // (3 * hessian), MOST_STARTS)  # A climb costs about three Hessians.
    if not len(u := starts.states[starts.log_likelihoods > -np.inf][:count]):
        return []
    modes: list[Mode] = []
    found, least = [], log_sum(log_masses) + np.log(LEAST_SHARE)
    heights = seen.log_likelihoods - np.square(seen.states).sum(axis=1) / 2
    climb_limit, last_call = calls.calls + climbing, limit - hessian - DRAWS
    with np.errstate(all="ignore"):
        while True:
            known = len(modes)
            for peak in _peaks(calls, u, climb_limit):
                if calls.calls > last_call or any(mode.holds(peak) for mode in modes):
                    continue
                modes.append(mode := Mode.at(calls, peak))
                held = log_sum(np.where(mode.holds(seen.states), log_masses, -np.inf))
                if mode.log_mass > max(least, held - np.log(LOST)):
                    found.append(mode.sample(calls, rng))
            if len(modes) == known or calls.calls + 3 * hessian * RESTARTS > last_call:
                break
            # A basin can be too small for any start, and yet hold a few of the many other draws.
            # Those are far higher than the known modes explain, so the search restarts from them.
            excess = heights - np.max([mode.predicted(seen.states) for mode in modes], axis=0)
            u, climb_limit = seen.states[np.argsort(-excess)[:RESTARTS]], last_call
    log.info("The climbs ended at %d places, of which %d were lost.", len(modes), len(found))
    return found
