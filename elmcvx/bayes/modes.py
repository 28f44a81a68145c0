"""A search for modes of the posterior that the rungs have lost.

A narrow mode has a small share of each middle rung, so resampling drops it, however much of the
integral it holds. Its basin is usually far larger among the prior's own draws. So the posterior is
maximised from some of those, and a mode that the rungs' draws have missed gets draws of its own.
All of this is in normal space, where the log-density is log L(u) − |u|² / 2.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from elmcvx.arrays import Array
from elmcvx.bayes.settings import Settings
from elmcvx.heuristics import log
from elmcvx.samplers.bayesian import Counted
from elmcvx.samplers.maximising import local_maxima
from elmcvx.samplers.normals import Normal
from elmcvx.samplers.rungs import Population
from elmcvx.weights import log_sum

HESSIAN_STEP = 1e-3
"""The step of the second differences."""
MOST_STARTS = 300
"""The most draws of the prior that are maximised from."""
RESTARTS = 3
"""The starts of each later wave, which are the draws that the known modes explain least."""
MODE_DRAWS = 400
"""The draws that a lost mode gets."""
LEAST_MODE = 1e-3
"""A mode matters from this share of the integral."""
LOST_BELOW = 0.2
"""It is lost if the rungs give it less than this share of its mass."""


def _log_density(calls: Counted, u: Array) -> Array:
    return calls(calls.problem.points(u)) - np.square(u).sum(axis=1) / 2


@dataclass(frozen=True, eq=False)
class Mode:
    """Laplace's approximation: a ``normal`` at a maximum, where the log-density is ``peak``."""

    normal: Normal
    peak: float

    @classmethod
    def at(cls, calls: Counted, point: Array) -> "Mode":
        """Take the curvature by second differences. It is at least 1, which is the prior's own."""
        steps = HESSIAN_STEP * np.eye(len(point) + 1)[:, 1:]
        rows, columns = np.triu_indices(len(steps))
        f = np.empty((len(steps), len(steps)))
        f[rows, columns] = f[columns, rows] = _log_density(
            calls, point + steps[rows] + steps[columns]
        )
        curvature = (f[1:, :1] + f[:1, 1:] - f[1:, 1:] - f[0, 0]) / HESSIAN_STEP**2
        precisions, axes = np.linalg.eigh(np.where(np.isfinite(curvature), curvature, 0.0))
        return cls(Normal(mean=point, whiten=axes * np.sqrt(precisions.clip(1.0))), peak=f[0, 0])

    @property
    def log_mass(self) -> float:
        """The log of its part of the integral."""
        return self.peak - self.normal.log_jacobian

    def holds(self, u: Array) -> Array:
        """Return which points lie in the ellipsoid that has 99% of the normal."""
        return self.normal.squared_distances(u) < stats.chi2.ppf(0.99, u.shape[-1])

    def log_density(self, u: Array) -> Array:
        """Return what the log-density would be, if this normal were all there is."""
        return self.peak - self.normal.squared_distances(u) / 2

    def sample(self, calls: Counted, rng: np.random.Generator) -> tuple[Population, Array]:
        """Return draws from the normal, and the log of each one's part of the integral."""
        z = rng.standard_normal((MODE_DRAWS, len(self.normal.mean)))
        drawn = Population.of(self.normal.backward(z), calls)
        log_ratios = (np.square(z) - np.square(drawn.states)).sum(axis=1) / 2
        log_ratios -= self.normal.log_jacobian + np.log(MODE_DRAWS)
        return drawn, drawn.log_likelihoods + log_ratios


@np.errstate(all="ignore")
def lost_modes(
    calls: Counted,
    starts: Population,
    seen: Population,
    log_masses: Array,
    budget: int,
    settings: Settings,
    rng: np.random.Generator,
) -> list[tuple[Population, Array]]:
    """Return draws, and their parts of the integral, for each lost mode that ``budget`` finds.

    ``seen`` are the rungs' draws, and ``log_masses`` are the logs of their parts.
    """
    d = seen.states.shape[1]
    hessian_cost = (d + 1) * (d + 2) // 2
    start_cost = 3 * hessian_cost
    last_call = calls.calls + budget - hessian_cost - MODE_DRAWS
    modes: list[Mode] = []
    found: list[tuple[Population, Array]] = []

    def is_lost(mode: Mode) -> bool:
        held = log_sum(np.where(mode.holds(seen.states), log_masses, -np.inf))
        matters = mode.log_mass > log_sum(log_masses) + np.log(LEAST_MODE)
        return matters and held < mode.log_mass + np.log(LOST_BELOW)

    def finds_more(u: Array, allowed: int) -> bool:
        known = len(modes)
        for point in local_maxima(partial(_log_density, calls), u, allowed):
            if calls.calls <= last_call and not any(mode.holds(point) for mode in modes):
                modes.append(mode := Mode.at(calls, point))
                found.extend([mode.sample(calls, rng)] if is_lost(mode) else [])
        return len(modes) > known

    allowed = 3 * budget // 4
    u = starts.states[starts.log_likelihoods > -np.inf][: min(allowed // start_cost, MOST_STARTS)]
    is_fruitful = len(u) > 0 and finds_more(u, allowed)
    # A basin can be too small for any start, and yet hold a few of the many other draws. Those are
    # far higher than the known modes explain, so the search restarts from them.
    log_densities = seen.log_likelihoods - np.square(seen.states).sum(axis=1) / 2
    while (
        settings.mode_restarts and is_fruitful and calls.calls + RESTARTS * start_cost <= last_call
    ):
        excess = log_densities - np.max([mode.log_density(seen.states) for mode in modes], axis=0)
        is_fruitful = finds_more(
            seen.states[np.argsort(-excess)[:RESTARTS]], last_call - calls.calls
        )
    log.info("The search found %d modes, of which the rungs had lost %d.", len(modes), len(found))
    return found
