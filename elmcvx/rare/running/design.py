"""Design points, the likeliest points of each region of an event, and the inputs' importances.

In standard normal space a design point is a nearest point of the boundary. It is found by Hasofer
and Lind's steps, on slopes that cost no calls: those of a free function if there is one, or else of
a regression on the points that were scored nearby.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.distance import least_distance
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.events.systems import FailureRule
from elmcvx.rare.schemes.prediction import Prediction, Tangent
from elmcvx.samplers.searches.normal_space import tangent_planes

MOST_POINTS = 12
"""The most design points that are sought."""
LEAST_REGION = 0.01
"""The search ends sooner if the regions left hold less than this share of the probability."""
SAME_DESIGN_POINT = 0.9
"""The cosine above which two design points are one, and a hit is explained by its tangent."""
OWN_REGION = 1.5
"""A hit this far short of every tangent is in a region of its own."""
DESIGN_STEPS = 25
"""The most steps towards one design point."""
POINTS_PER_COEFFICIENT = 6
"""The points that a local regression takes for each coefficient."""
MOST_QUADRATIC = 12
"""With no more inputs than this, the regression is quadratic."""


def by_regression(points: Array, margins: Array) -> Tangent:
    usable = (np.abs(margins) < HUGE).all(axis=1)
    return partial(_regressed, points[usable], margins[usable])


def _regressed(points: Array, margins: Array, u: Array) -> tuple[Array, Array]:
    d = len(u)
    rows, columns = np.triu_indices(d if d <= MOST_QUADRATIC else 0)
    count = max(POINTS_PER_COEFFICIENT * (1 + d + len(rows)), 60)
    near = np.argsort(np.einsum("nd,nd->n", points, points) - 2 * points @ u)[:count]
    if len(near) < 2 * (1 + d + len(rows)):
        rows = columns = rows[:0]
    if len(near) < d + 2:
        return np.zeros(margins.shape[1]), np.zeros((margins.shape[1], d))
    offsets = points[near] - u
    terms = np.column_stack([np.ones(len(near)), offsets, offsets[:, rows] * offsets[:, columns]])
    found = np.linalg.solve(
        terms.T @ terms + 1e-9 * np.eye(terms.shape[1]), terms.T @ margins[near]
    )
    return found[0], found[1 : d + 1].T


@dataclass(frozen=True, eq=False)
class DesignPoints:
    """Design points in standard normal space, with their unit normals and shares of the event.

    Regions beyond those found are in ``rest``: their share, spread over the axes as their hits are.
    For a system, ``parts`` says whose each point is.
    """

    points: Array
    normals: Array
    shares: Array
    rest: Array
    parts: Array | None = None

    @classmethod
    def of(cls, hits: Array, masses: Array, tangent: Tangent) -> "DesignPoints":
        """Start from weighted ``hits`` that no design point explains yet, the nearest first."""
        norms, left = np.linalg.norm(hits, axis=1), np.ones(len(hits), bool)
        found: list[tuple[Array, Array]] = []
        for _ in range(2 * MOST_POINTS):
            if masses[left].sum() < LEAST_REGION * masses.sum() or len(found) == MOST_POINTS:
                break
            start = hits[first := np.flatnonzero(left)[norms[left].argmin()]]
            point, normal = _descended(start, tangent)
            is_new = all(normal @ other < SAME_DESIGN_POINT for _, other in found)
            if is_new:
                found.append((point, normal))
            left &= hits @ normal < point @ normal - 0.5
            left &= hits @ start < SAME_DESIGN_POINT * norms * norms[first]
            left[first] = False
            if not is_new and hits.shape[1] > MOST_QUADRATIC:
                break
        points, normals = map(np.array, zip(*found))
        depths = hits @ normals.T - (points * normals).sum(axis=1)
        masses = masses / masses.sum()
        apart = masses * (depths.max(axis=1) < -OWN_REGION)
        shares = np.bincount(depths.argmax(axis=1), masses - apart, len(points))
        order = np.argsort(-shares)[: max(np.count_nonzero(shares >= LEAST_REGION), 1)]
        spread = np.maximum(apart @ np.square(hits) - apart.sum(), 0.0)
        rest = apart.sum() * spread / max(spread.sum(), 1e-300)
        return cls(points[order], normals[order], shares[order], rest)

    @classmethod
    def by_part(cls, known: Prediction, system: FailureRule, chances: Array) -> "DesignPoints":
        """Return a point for each of the parts that most often fail, given their ``chances``."""
        assert known.fails is not None
        order = np.argsort(-chances, kind="stable")[:MOST_POINTS]
        order = order[known.fails[:, order].any(axis=0)]
        order = order[: max(np.count_nonzero(chances[order] >= LEAST_REGION), 1)]
        norms = np.linalg.norm(known.hits, axis=1)
        starts = known.hits[[np.where(known.fails[:, k], norms, np.inf).argmin() for k in order]]
        points = np.array([_cornered(u, known.tangent, system, k) for u, k in zip(starts, order)])
        normals = points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-300)
        shares = chances[order] / chances.sum()
        spread = np.maximum(np.average(known.hits**2, axis=0, weights=known.masses) - 1, 0.0)
        rest = (1 - shares.sum()) * spread / max(spread.sum(), 1e-300)
        return cls(points, normals, shares, rest, parts=order)


@np.errstate(all="ignore")
def _cornered(start: Array, tangent: Tangent, system: FailureRule, part: int) -> Array:
    """Return the nearest point at which this part fails, with the others that it needs at start."""
    u, way = start, None
    for step in range(DESIGN_STEPS):
        values, slopes = tangent(u)
        lengths = np.linalg.norm(slopes, axis=1) + 1e-300
        way = way or sorted({part, *system.way(values / lengths, part)})
        normals = slopes[way] / lengths[way, None]
        found = (
            least_distance(-normals, values[way] / lengths[way] - normals @ u)
            if normals.any(axis=1).all()
            else None
        )
        if found is None or not np.linalg.norm(goal := found[0]) < np.linalg.norm(start) + 1:
            return u
        if np.linalg.norm(goal - u) < 0.01:
            return goal
        u = goal if step == 0 else u + (goal - u) / (1.5 + step / 5)
    return u


@np.errstate(all="ignore")
def _descended(start: Array, tangent: Tangent) -> tuple[Array, Array]:
    """Return the design point that ``start`` leads to; or ``start``, if its slopes lead nowhere."""
    u, reach = start, float(np.linalg.norm(start))
    for step in range(DESIGN_STEPS):
        (value,), (slope,) = tangent(u)
        normal, depth = tangent_planes(u, value, slope)
        goal = depth * normal
        if not np.linalg.norm(goal) < reach + 3:
            break
        if np.linalg.norm(goal - u) < 0.01 or step == DESIGN_STEPS - 1:
            if (
                np.linalg.norm(goal - u) < 0.5 + 0.05 * len(u) ** 0.5
                and np.linalg.norm(goal) < reach + 0.5
            ):
                return goal, normal
            break
        u = goal if step == 0 else u + (goal - u) / (1.5 + step / 5)
    return start, start / max(reach, 1e-300)
