"""Calls that were paid for earlier, and whether they came from this score."""

import os
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.calls.caller import Answer, parts_of
from elmcvx.calls.evaluator import drift
from elmcvx.calls.store import Store
from elmcvx.display.plain import plain
from elmcvx.errors import InputError
from elmcvx.rare.events.event import Exceeds

HAZARDS = np.array([0.01, 0.3, 0.7, 2.0, 5.0, 12.0])
"""A store describes a marginal by its quantiles at these, which no change of spelling alters."""

STEPPED_SHARE = 0.2
"""If this share of the scores are repeats, the score takes steps and its extremes say little."""

PAIRS = 3
"""The number of closest pairs across the boundary that are tried."""
MOST_COMPARED = 4_000
"""They are sought among this number of the latest calls on each side."""

ROUND_TRIP = 1e-6
"""An earlier point is used if its normal scores lead back to it, to this share of its spread."""


@dataclass(frozen=True, eq=False)
class Earlier:
    """Whole points in the user's units, with the inputs' ``names`` if they had any."""

    points: Array
    answer: Answer
    names: tuple[str, ...] | None = None

    @classmethod
    def of(cls, start: Any, event: Exceeds) -> "Earlier":
        """Read a store's path, or a pair (points, scores)."""
        if isinstance(start, Earlier):
            return start
        if isinstance(start, str | os.PathLike):
            with closing(store_of(event, start, only_read=True)) as store:
                return cls(*store.calls, names=store.names)
        if not (isinstance(start, tuple | list) and len(start) == 2):
            raise InputError("start must be a result, a store's path, or a pair (points, scores).")
        (points, scores), names = start, None
        if hasattr(points, "keys") and event.columns.names:
            names = tuple(points.keys())
            points = np.transpose(np.broadcast_arrays(*(floats(points[k], k) for k in names)))
        points = floats(points, "The points of start")
        points = points[:, None] if points.ndim == 1 else points
        if event.system:
            return cls(points, parts_of(scores, len(points)), names)
        values = floats(scores, "The scores of start")
        if values.shape not in ((len(points),), (len(points), 1)):
            raise InputError(
                f"start has {len(points)} points, and scores of shape {values.shape}. Give one "
                "score for each point; parts need an event with system=."
            )
        return cls(points, Answer(values.reshape(-1, 1), (0,)), names)

    def usable(self, event: Exceeds) -> tuple[Array, Array, Array]:
        """Return the points that the inputs could take, those in normal space, and the scores."""
        columns, points = event.columns, self.points
        if self.names and columns.names and set(self.names) == set(columns.names):
            points = points[:, [self.names.index(name) for name in columns.names]]
        elif (self.names and columns.names) or points.shape[1:] not in (
            (event.d,),
            (len(columns.given),),
        ):
            raise InputError(
                f"The points of start have the inputs {self.names or points.shape[1:]}, and the "
                f"event has {columns.names or len(columns.given)}. They must be the same."
            )
        if not event.system and self.answer.values.shape[1] > 1:
            raise InputError("The calls in start= gave parts, so the event needs system=.")
        points = columns.complete(points) if points.shape[1] == event.d else points
        values = self.answer.ordered(event.parts)
        is_sound = np.isfinite(points).all(axis=1)
        if not event.caller.may_fail:
            is_sound &= ~np.isnan(values).any(axis=1)
        points, values = points[is_sound], values[is_sound]
        u = event.inputs.unmapped(columns.random_part(points))
        gaps = np.abs(event.whole(event.inputs.from_normal(u)) - points)
        allowed = ROUND_TRIP * (points.std(axis=0) if len(points) else 0.0) + 1e-9 * np.abs(points)
        is_possible = (gaps <= allowed).all(axis=1)
        if not columns.random_part(gaps <= allowed).all(axis=1).any():
            raise InputError(
                "No call in start= is at a point that these inputs could take. Give the points in "
                "your own units."
            )
        return points[is_possible], u[is_possible], values[is_possible]


def store_of(event: Exceeds, path: Any, only_read: bool = False) -> Store:
    inputs = event.inputs
    quantiles = inputs.quantile(np.tile(HAZARDS[:, None], inputs.d))
    about = {"quantiles": event.columns.complete(quantiles), "correlation": inputs.correlation}
    about = plain(about | {"names": event.columns.names, "dof": inputs.dof})
    return Store(path, event.caller, about, only_read)


def telling(event: Exceeds, points: Array, scores: Array) -> Array:
    """Return which calls to make again: the extremes, and for a step the nearest to its edge.

    A pass/fail score whose edge has moved is unchanged everywhere but next to that edge.
    """
    usable = np.flatnonzero(np.isfinite(scores).all(axis=1))
    if not len(usable):
        return usable
    signed = event.signed(scores[usable])
    chosen = [usable[signed.argmin()], usable[signed.argmax()]]
    if len(np.unique(signed)) <= (1 - STEPPED_SHARE) * len(signed):
        level = signed.max() if event.gamma is None else min(event.level, signed.max())
        hits, safe = (usable[side][-MOST_COMPARED:] for side in (signed >= level, signed < level))
        if len(safe):
            inside, outside = (
                event.inputs.to_normal(event.columns.random_part(points[side])).clip(-40, 40)
                for side in (hits, safe)
            )
            distances, nearest = KDTree(outside).query(inside)
            closest = np.argsort(distances)[:PAIRS]
            # In many dimensions no two calls are close, but a plane still ranks them.
            normal = _parting_normal(inside, outside)
            edges = hits[(inside @ normal).argmin()], safe[(outside @ normal).argmax()]
            chosen += [*hits[closest], *safe[nearest[closest]], *edges]
    return np.unique(chosen)


def _parting_normal(inside: Array, outside: Array) -> Array:
    """Return the slope of a logistic regression of the side on the point, by Newton's method."""
    x = np.pad(np.vstack([inside, outside]), ((0, 0), (0, 1)), constant_values=1.0)
    sides = np.arange(len(x)) < len(inside)
    slopes = np.zeros(x.shape[1])
    for _ in range(20 if x.shape[1] <= 200 else 1):
        chances = (1 + np.tanh(x @ slopes / 2)) / 2
        curvature = x.T * (chances * (1 - chances)) @ x + 1e-3 * np.eye(len(slopes))
        slopes += np.linalg.solve(curvature, (sides - chances) @ x - 1e-3 * slopes)
    return slopes[:-1]


def changed(
    event: Exceeds, points: Array, scores: Array, score: Callable[[Array], Array]
) -> str | None:
    """Say so if ``score`` no longer gives what it gave at the most telling of these calls."""
    if not len(rows := telling(event, points, scores)):
        return None
    now = score(points[rows])
    if event.on_failure == "skip":  # Any call may fail by chance.
        now = np.where(np.isnan(now), scores[rows], now)
    return drift(scores, rows, now)
