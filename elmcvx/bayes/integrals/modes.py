"""A search for modes of the posterior that the rungs have lost.

A narrow mode has a small share of each middle rung, so resampling drops it, however much of the
integral it holds. Its basin is usually far larger on the lower rungs. So the posterior is maximised
from draws of every rung, and then from the images of its modes under a swap of like components. A
mode that the rungs' draws have missed gets draws of its own.
All of this is in normal space, where the log-density is log L(u) − |u|² / 2.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import stats

from elmcvx.arrays import Array
from elmcvx.bayes.settings import Settings
from elmcvx.heuristics import log
from elmcvx.samplers.proposals.normals import Whitening
from elmcvx.samplers.searches.maximising import LARGEST_COORDINATE, local_maxima
from elmcvx.samplers.searches.symmetries import relabellings
from elmcvx.samplers.sequences.bayesian import Problem
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.weights import log_sum

HESSIAN_STEP = 1e-3
"""The longest step of the second differences. None is longer than the mode is wide."""
NEWTON_SHARES = np.array([1, 0.5, 0.1])
"""The shares of Newton's step that are tried."""
MOST_STARTS = 300
"""The most draws that are maximised from at first."""
RESTARTS = 3
"""The starts of each later wave, which are the draws that the known modes explain least."""
MODE_DRAWS = 400
"""The draws that a lost mode gets, and two more for each entry of its covariance."""
LEAST_MODE = 1e-3
"""A mode matters from this share of the integral."""
LOST_BELOW = 0.2
"""It is lost if the rungs give it less than this share of its mass."""


def _log_density(problem: Problem, u: Array) -> Array:
    return problem(u) - np.square(u).sum(axis=1) / 2


@dataclass(frozen=True, eq=False)
class Mode:
    """Laplace's approximation: a ``normal`` at a maximum, where the log-density is ``peak``."""

    normal: Whitening
    peak: float

    @classmethod
    def at(cls, problem: Problem, point: Array, last_call: int) -> "Mode":
        """Take the curvature by second differences. It is at least 1, which is the prior's own.

        A mode that is too thin for BFGS is reached by Newton's steps, until call ``last_call``.
        """

        def away(steps: Array) -> Array:
            return problem.prior.shifted(point, steps).clip(-LARGEST_COORDINATE, LARGEST_COORDINATE)

        d, peak = len(point), _log_density(problem, point[None])[0]
        axes = HESSIAN_STEP * np.eye(d)
        ahead, behind = _log_density(problem, away(np.vstack([axes, -axes]))).reshape(2, -1)
        lengths = HESSIAN_STEP / np.sqrt(np.nan_to_num(2 * peak - ahead - behind, posinf=0).clip(1))
        steps = np.eye(d + 1)[:, 1:] * lengths
        rows, columns = np.triu_indices(d + 1)
        f = np.empty((d + 1, d + 1))
        f[rows, columns] = f[columns, rows] = _log_density(
            problem, away(steps[rows] + steps[columns])
        )
        curvature = (f[1:, :1] + f[:1, 1:] - f[1:, 1:] - f[0, 0]) / np.outer(lengths, lengths)
        curvature = np.where(np.isfinite(curvature), curvature, 0.0)
        precisions, ways = np.linalg.eigh(curvature)
        slopes = (f[0, 1:] - f[0, 0]) / lengths + curvature.diagonal() * lengths / 2
        step = ways @ (np.nan_to_num(slopes, neginf=0.0) @ ways / np.abs(precisions).clip(1.0))
        if slopes @ step > 1 and problem.calls <= last_call:
            tried = away(NEWTON_SHARES[:, None] * step)
            if (heights := _log_density(problem, tried)).max() > peak + 0.5:
                return cls.at(problem, tried[heights.argmax()], last_call)
        return cls(Whitening(mean=point, whiten=ways * np.sqrt(precisions.clip(1.0))), peak=peak)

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

    def sample(self, problem: Problem, rng: np.random.Generator) -> tuple[Particles, Array]:
        """Return draws from the normal, and the log of each one's part of the integral."""
        z = rng.standard_normal((MODE_DRAWS + 2 * (d := len(self.normal.mean)) ** 2, d))
        drawn = Particles.of(self.normal.backward(z), problem)
        log_ratios = (np.square(z) - np.square(drawn.points)).sum(axis=1) / 2
        log_ratios -= self.normal.log_jacobian + np.log(len(z))
        return drawn, drawn.scores + log_ratios


def _least_mass(modes: list[Mode]) -> float:
    return max(mode.log_mass for mode in modes) + np.log(LEAST_MODE)


@np.errstate(all="ignore")
def lost_modes(
    problem: Problem,
    seen: Particles,
    log_masses: Array,
    budget: int,
    settings: Settings,
    rng: np.random.Generator,
) -> list[tuple[Particles, Array]]:
    """Return draws, and their parts of the integral, for each lost mode that ``budget`` finds.

    ``seen`` are the rungs' draws, the prior's first. ``log_masses`` has the log of each one's part.
    """
    d = seen.points.shape[1]
    hessian_cost = (d + 1) * (d + 6) // 2
    start_cost = 3 * hessian_cost
    last_call = problem.calls + budget - 5 * hessian_cost - MODE_DRAWS
    modes: list[Mode] = []
    mirrored: list[Mode] = []
    found: list[tuple[Particles, Array]] = []
    orders = relabellings(problem.prior.columns.marginals)[
        : None if settings.switched_labels else 0
    ]

    def is_lost(mode: Mode) -> bool:
        held = log_sum(np.where(mode.holds(seen.points), log_masses, -np.inf))
        matters = mode.log_mass > max(log_sum(log_masses) + np.log(LEAST_MODE), _least_mass(modes))
        return matters and held < mode.log_mass + np.log(LOST_BELOW)

    def finds_more(u: Array, allowed: int) -> bool:
        known = len(modes)
        for point in local_maxima(partial(_log_density, problem), u, allowed):
            if problem.calls <= last_call and not any(mode.holds(point) for mode in modes):
                mode = Mode.at(problem, point, last_call)
                if not any(other.holds(mode.normal.mean) for other in modes):
                    modes.append(mode)
                    found.extend([mode.sample(problem, rng)] if is_lost(mode) else [])
        return len(modes) > known

    def try_images() -> None:
        """Add the modes at the images of those that matter, and at their images in turn."""
        for mode in modes:  # The list grows on the way.
            images = mode.normal.mean[orders]
            is_open = problem.calls + len(images) + start_cost <= last_call
            if (
                len(images)
                and is_open
                and mode.log_mass > _least_mass(modes)
                and mode not in mirrored
            ):
                mirrored.append(mode)
                images = images[~np.any([other.holds(images) for other in modes], axis=0)]
                for image in images[_log_density(problem, images) > mode.peak + np.log(LEAST_MODE)]:
                    if problem.calls + start_cost <= last_call:
                        finds_more(image[None], start_cost)

    # The heaviest draw is the first start, and half of the others are the prior's own.
    allowed, usable = budget // 2, np.flatnonzero(seen.scores > -np.inf)
    count = min(allowed // start_cost, MOST_STARTS)
    rows = [log_masses.argmax(), *usable[: count // 2], *rng.choice(usable, count // 2)][:count]
    is_fruitful = count > 0 and finds_more(seen.points[rows], allowed)
    try_images()
    # A basin can be too small for any start, and yet hold a few of the many other draws. Those are
    # far higher than the known modes explain, so the search restarts from them.
    log_densities = seen.scores - np.square(seen.points).sum(axis=1) / 2
    while (
        settings.mode_restarts
        and is_fruitful
        and problem.calls + RESTARTS * start_cost <= last_call
    ):
        excess = log_densities - np.max([mode.log_density(seen.points) for mode in modes], axis=0)
        is_fruitful = finds_more(
            seen.points[np.argsort(-excess)[:RESTARTS]], last_call - problem.calls
        )
        try_images()
    log.info("The search found %d modes, of which the rungs had lost %d.", len(modes), len(found))
    return found
