"""Design points, the likeliest points of each region of an event, and the inputs' importances.

In standard normal space a design point is a nearest point of the boundary. It is found by Hasofer
and Lind's steps, on slopes that cost no calls: those of a free function if there is one, or else of
a regression on the points that were scored nearby.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.event import HUGE
from elmcvx.samplers.splitting import Score

MOST_POINTS, LEAST_SHARE = 12, 0.01
"""Regions are sought until there are so many, or those left hold less than this share."""
SAME_DIRECTION = 0.9
"""The cosine above which two design points are one, and a hit is explained by its tangent."""
APART = 1.5
"""A hit this far short of every tangent is in a region of its own."""
STEPS, NEIGHBOURS, MOST_QUADRATIC = 25, 6, 12
"""A regression takes so many points for each coefficient; with few inputs it is quadratic."""
Tangent = Callable[[Array], tuple[float, Array]]
"""At a point, the margin and its gradient."""


def by_differences(margin: Score) -> Tangent:
    def tangent(u: Array) -> tuple[float, Array]:
        moves = 0.01 * np.eye(len(u))
        values = margin(np.vstack([u, u + moves, u - moves]))
        return values[0], np.subtract(*values[1:].reshape(2, -1)) / 0.02

    return tangent


def by_regression(points: Array, margins: Array) -> Tangent:
    usable = np.abs(margins) < HUGE
    return partial(_regressed, points[usable], margins[usable])


def _regressed(points: Array, margins: Array, u: Array) -> tuple[float, Array]:
    d = len(u)
    rows, columns = np.triu_indices(d if d <= MOST_QUADRATIC else 0)
    count = max(NEIGHBOURS * (1 + d + len(rows)), 60)
    near = np.argsort(np.einsum("nd,nd->n", points, points) - 2 * points @ u)[:count]
    if len(near) < 2 * (1 + d + len(rows)):
        rows = columns = rows[:0]
    if len(near) < d + 2:
        return 0.0, np.zeros(d)
    offsets = points[near] - u
    terms = np.column_stack([np.ones(len(near)), offsets, offsets[:, rows] * offsets[:, columns]])
    found = np.linalg.solve(terms.T @ terms + 1e-9 * np.eye(terms.shape[1]), margins[near] @ terms)
    return found[0], found[1 : d + 1]


@dataclass(frozen=True, eq=False)
class Design:
    """Design points in standard normal space, with their unit normals and shares of the event.

    Regions beyond those found are in ``rest``: their share, spread over the axes as their hits are.
    """

    points: Array
    normals: Array
    shares: Array
    rest: Array

    @classmethod
    def of(cls, hits: Array, masses: Array, tangent: Tangent) -> "Design":
        """Start from weighted ``hits`` that no design point explains yet, the nearest first."""
        norms, left = np.linalg.norm(hits, axis=1), np.ones(len(hits), bool)
        found: list[tuple[Array, Array]] = []
        for _ in range(2 * MOST_POINTS):
            if masses[left].sum() < LEAST_SHARE * masses.sum() or len(found) == MOST_POINTS:
                break
            start = hits[first := np.flatnonzero(left)[norms[left].argmin()]]
            point, normal = _descended(start, tangent)
            is_new = all(normal @ other < SAME_DIRECTION for _, other in found)
            found += [(point, normal)] * is_new
            left &= hits @ normal < point @ normal - 0.5
            left &= hits @ start < SAME_DIRECTION * norms * norms[first]
            left[first] = False
            if not is_new and hits.shape[1] > MOST_QUADRATIC:
                break
        points, normals = map(np.array, zip(*found))
        depths = hits @ normals.T - (points * normals).sum(axis=1)
        masses = masses / masses.sum()
        apart = masses * (depths.max(axis=1) < -APART)
        shares = np.bincount(depths.argmax(axis=1), masses - apart, len(points))
        order = np.argsort(-shares)[: max(np.count_nonzero(shares >= LEAST_SHARE), 1)]
        spread = np.maximum(apart @ np.square(hits) - apart.sum(), 0.0)
        rest = apart.sum() * spread / max(spread.sum(), 1e-300)
        return cls(points[order], normals[order], shares[order], rest)


@np.errstate(all="ignore")
def _descended(start: Array, tangent: Tangent) -> tuple[Array, Array]:
    """Return the design point that ``start`` leads to; or ``start``, if its slopes lead nowhere."""
    u, reach = start, float(np.linalg.norm(start))
    for step in range(STEPS):
        value, slope = tangent(u)
        normal = slope / np.linalg.norm(slope)
        goal = (normal @ u - value / np.linalg.norm(slope)) * normal
        if not np.linalg.norm(goal) < reach + 3:
            break
        if np.linalg.norm(goal - u) < 0.01 or step == STEPS - 1:
            if (
                np.linalg.norm(goal - u) < 0.5 + 0.05 * len(u) ** 0.5
                and np.linalg.norm(goal) < reach + 0.5
            ):
                return goal, normal
            break
        u = goal if step == 0 else u + (goal - u) / (1.5 + step / 5)
    return start, start / max(reach, 1e-300)
