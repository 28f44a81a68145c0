"""Unfolding a score with several regions into a plane for each.

A hit that no plane explains is followed to its region's design point, by the slopes of true calls.
Near its own boundary a part decides the score whatever its units, so this does not mind how the
parts were folded. New hits are sought among the images of the known design points, and then in the
directions that the planes leave most open.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.exploring.missing import log_missed, ruled_out
from elmcvx.rare.exploring.settings import Settings
from elmcvx.samplers.proposals.planes import Planes
from elmcvx.samplers.searches.normal_space import gradients, tangent_planes
from elmcvx.samplers.searches.symmetries import normal_images

BLUR, FLAT = 0.15, 0.02
"""About how far a boundary strays from the plane that is found for it, if curved and if flat."""

SLACK = 0.3
"""A plane explains a hit that falls short of it by this distance."""
SLACK_PER_DISTANCE = 0.05
"""The slack grows by this for each unit of the hit's distance from the origin."""

SLOPE_STEP = 0.005
"""Of a difference: short enough to stay within one part, and long enough for single precision."""

RAY_CALLS = 7
"""The most calls of a search along a ray."""
AIM_INSIDE = 0.1
"""How far inside the region that search aims."""

SAME_DISTANCE = 3 * AIM_INSIDE
"""Two distances agree if they differ by less than this."""
FURTHEST_AIM = 1.5
"""A slope is extrapolated no further than this, since it misleads under a warp."""

MOST_TANGENT_STEPS = 3
"""Slopes that are taken at the boundary, on the way to one design point."""

DEEPER = 1.5
"""A region this much deeper than the nearest hardly matters, so its plane is not refined."""

SCANNED_RAYS = 20
"""The directions that one scan scores."""
RAYS_TRIED = 30
"""Each is the most open of this number of random directions."""

SAME_PLANE = 0.995
"""The cosine above which two planes are one."""

SEPARATE_REGIONS = 0.7
"""The cosine below which two planes bound separate regions."""

IMAGE_SHARE = 1 / 6
"""Images are tried until this share of the search's patience have been safe in a row."""

MOST_IMAGES = 300
"""The most that wait to be tried. Any others come again, as images of those."""
MOST_PLANES = 500
"""An event that needs more, as the outside of a sphere does, is no union of planes."""

TRIAL = 30
"""The most draws beyond the planes that test whether they fit. They take a sixth of the calls."""
LEAST_HIT_RATE = 0.45
"""They fit if this share of those hit. Beyond a corner's plane few do."""


@dataclass(frozen=True, eq=False)
class Edge:
    """The boundary is at this ``distance`` along a unit ``way``, with the score's ``slope``."""

    way: Array
    distance: float
    slope: float

    @property
    def point(self) -> Array:
        return self.distance * self.way


@dataclass(eq=False)
class Regions:
    """The planes so far, and the ``hits`` that are still to be followed before call ``limit``.

    Attributes
    ----------
    images : the images of the design points that are still to be tried.
    quiet, safe_images : the scanned points since the last new plane, and the images since a hit.
    blur : how far the boundaries stray from the planes.
    lost : the hits that showed no way to a design point.
    """

    scorer: Scorer
    settings: Settings
    rng: np.random.Generator
    planes: Planes
    hits: Array
    images: list[Edge] = field(default_factory=list)
    limit: int = 0
    is_complete: bool = False
    quiet: int = 0
    safe_images: int = 0
    lost: int = 0
    blur: float = FLAT

    @classmethod
    def of(cls, scorer: Scorer, settings: Settings, rng: np.random.Generator) -> "Regions":
        nothing = np.zeros((0, scorer.event.inputs.size))
        return cls(scorer, settings, rng, Planes(nothing, np.zeros(0)), hits=nothing)

    def take(self, hits: Array | None = None) -> None:
        """Add some hits to those that are to be followed; by default, those of every call."""
        if hits is None:
            points, signed = self.scorer.ledger.calls()
            hits = points[self.scorer.folded(signed) >= self.scorer.event.level]
        self.hits = np.unique(
            np.vstack([self.hits, hits[_is_unexplained(hits, self.planes)]]), axis=0
        )

    def search(self, room: int, patience: int) -> None:
        """Spend at most ``room`` calls, and stop once ``patience`` scanned points bring no news."""
        scorer, d, lost_before = self.scorer, self.hits.shape[1], self.lost
        self.limit, self.is_complete = scorer.calls + room, False
        while self.lost - lost_before - 3 <= len(self.planes) < MOST_PLANES:
            left = self.limit - scorer.calls
            if self.images and self.safe_images < IMAGE_SHARE * patience and left > RAY_CALLS:
                self._try(self.images.pop(0))
            elif len(self.hits) and left > d + 2 * RAY_CALLS:
                k = int(np.linalg.norm(self.hits, axis=1).argmin())
                start, self.hits = self.hits[k], np.delete(self.hits, k, axis=0)
                self.lost += not self._follow(start)
            elif len(self.hits) or not len(self.planes):
                break
            elif self.quiet >= patience or ruled_out(scorer, self.planes, self.rng) == 1:
                self.is_complete = True
                break
            elif left >= SCANNED_RAYS:
                self._scan()
            else:
                break

    @property
    def log_missed(self) -> float:
        """A bound on the log probability of the regions that have no plane."""
        return log_missed(self.scorer, self.planes, len(self.hits) + self.lost, self.rng)

    @property
    def count(self) -> int:
        """How many separate regions matter."""
        planes = self.planes[np.argsort(self.planes.depths)]
        chosen = list[Array]()
        for normal in planes.normals[planes.shares > 0.01 * planes.shares.max(initial=0.0)]:
            if all(normal @ other < SEPARATE_REGIONS for other in chosen):
                chosen.append(normal)
        return len(chosen)

    def fit_the_event(self, calls: int) -> bool:
        """Say whether the event lies beyond the planes, by a trial of some of these calls there."""
        if not len(self.planes):
            return False
        trial = self.planes.sample(min(TRIAL, calls // 6), self.rng)
        return np.mean(self._margins(trial) >= 0).item() >= LEAST_HIT_RATE

    def _margins(self, points: Array) -> Array:
        return self.scorer(np.atleast_2d(points)) - self.scorer.event.level

    def _scan(self) -> None:
        """Go out along the most open directions, until just short of being explained."""
        planes, d = self.planes, self.hits.shape[1]
        nearest = max(float(planes.depths.min()), 2.0)
        ways = self.rng.standard_normal((SCANNED_RAYS * RAYS_TRIED, d))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        rates = np.maximum(planes.projections(ways) + SLACK_PER_DISTANCE, 1e-9)
        reach = 0.99 * (np.maximum(planes.depths - SLACK, 0.1) / rates).min(axis=1)
        reach = np.minimum(reach, max(nearest * math.sqrt(d) / 1.4, nearest + 2))
        reach = np.minimum(reach, (nearest + 3) / np.abs(ways).max(axis=1))
        best = reach.reshape(SCANNED_RAYS, -1).argmax(axis=1) + RAYS_TRIED * np.arange(SCANNED_RAYS)
        points = ways[best] * reach[best, None]
        self.hits, self.quiet = points[self._margins(points) >= 0], self.quiet + SCANNED_RAYS

    def _try(self, image: Edge) -> None:
        """Add the image of a plane, if the boundary is there too. Any other hit is followed."""
        inside = (image.distance + SAME_DISTANCE) * image.way
        if self._margins(inside)[0] < 0:
            self.safe_images += 1
            return
        self.safe_images, edge = 0, self._along(image.way, image.distance, image.slope)
        if edge and abs(edge.distance - image.distance) < SAME_DISTANCE:
            self._add(edge)
        else:
            self.take(inside[None])

    def _follow(self, start: Array) -> bool:
        """Add the plane of the region that this hit is in. Return False if it shows no slope."""
        point = 1.05 * start  # A hit may be barely inside, where a step would leave its part.
        if (first := self._tangent(point) or self._tangent(point := start)) is None:
            return False
        normal, depth, slope = first
        own = point / np.linalg.norm(point)
        nearest = min(self.planes.depths, default=depth)
        edge = self._along(normal, min(max(depth, nearest), nearest + 1), slope)
        # On a curved boundary the slope at a far hit leans away, so try its own ray too.
        edge = edge or self._along(own, float(own @ point) - AIM_INSIDE, slope)
        if edge is None:
            return False
        is_flat = abs(edge.distance - depth) < FLAT and np.allclose(edge.way, normal)
        # Only a plane through a true point of the boundary is kept, so each step is checked.
        for _ in range(0 if is_flat else MOST_TANGENT_STEPS):
            if len(self.planes) and normal @ edge.point > nearest + DEEPER:
                break
            # When calls are short, a rough plane for every hit is worth more than a few fine ones.
            # But a hit's own ray says nothing of where its region is nearest.
            waiting = int(np.sum(self.hits @ edge.way < edge.distance / 2))
            waiting = 0 if edge.way is own else min(waiting, len(self.planes) + 2)
            if self.scorer.calls + (1 + waiting) * (len(point) + RAY_CALLS) >= self.limit:
                break
            if not (second := self._tangent(edge.point + SAME_DISTANCE * edge.way)):
                break
            goal, depth = second[0], float(second[0] @ edge.point)
            if self.settings.curvature_step:
                goal, depth = _bent(point, normal, edge.point, second[0])
            last = self._along(goal, depth, second[2]) if goal @ edge.way < SAME_PLANE else None
            if last is None or last.distance > edge.distance + SAME_DISTANCE:
                break
            point, normal, edge = edge.point, second[0], last
            if abs(last.distance - depth) < SAME_DISTANCE:
                break
        self._add(edge)
        self.blur = self.blur if is_flat else BLUR
        return True

    def _add(self, edge: Edge) -> None:
        planes, normal, depth = self.planes, edge.way, edge.distance
        is_same = planes.normals @ normal > SAME_PLANE
        if np.any(is_same & (planes.depths < depth + 0.1)):
            return
        if depth < planes.depths.min(initial=np.inf) + DEEPER:
            self.quiet = 0
            ways = normal_images(normal, self.rng)[: MOST_IMAGES - len(self.images)]
            self.images += [
                replace(edge, way=w) for w in ways[_is_unexplained(depth * ways, planes)]
            ]
        planes = planes[~is_same]
        self.planes = Planes(np.vstack([planes.normals, normal]), np.append(planes.depths, depth))
        new = Planes(normal[None], np.array([depth]))
        self.hits = self.hits[_is_unexplained(self.hits, new)]
        points = np.reshape([image.point for image in self.images], (-1, len(normal)))
        self.images = [*compress(self.images, _is_unexplained(points, new))]

    def _tangent(self, point: Array) -> tuple[Array, float, float] | None:
        """Return the normal and depth of the tangent plane at a hit, and the slope's length."""
        if not 0 <= (value := self._margins(point)[0]) < HUGE:
            return None
        slopes = _slopes(self._margins, point, value)
        if not 0 < (length := float(np.hypot.reduce(slopes))) < HUGE:
            return None
        # A warp can flatten the slope, so the plane is placed at most 5 from the hit.
        normal, depth = tangent_planes(point, np.minimum(value, 5.0 * length), slopes)
        return normal, float(depth), length

    def _along(self, way: Array, guess: float, slope: float) -> Edge | None:
        """Bracket the boundary on a ray, or return None if the ray does not reach the region.

        Only margins inside are used. Outside, another part with a smaller unit may hide this one.
        """
        low = -math.inf
        high = math.inf
        margin = math.nan
        t = max(guess, 0.0) + AIM_INSIDE
        step = AIM_INSIDE
        for attempt in range(RAY_CALLS):
            if 0 <= (found := self._margins(t * way)[0]) < HUGE:
                slope = (margin - found) / (high - t) if found < margin else slope
                high, margin = t, found
            else:
                low = t
            if high - low < SAME_DISTANCE or (high == math.inf and attempt == 2):
                break
            # Aim just past where the slope says the boundary is. A warp can fool it, so steps grow.
            step *= 2
            if high == math.inf:
                t = low + 2 * step
            elif low == -math.inf:
                t = high - max(min(margin / slope, FURTHEST_AIM) + AIM_INSIDE / 2, step)
            else:
                t = high - margin / slope + AIM_INSIDE
                t = t if low + AIM_INSIDE < t < high - AIM_INSIDE else (low + high) / 2
        if high == math.inf:
            return None
        distance = high - min(margin / slope, FURTHEST_AIM)
        distance = distance if distance > low else (low + high) / 2
        return Edge(way=way, distance=distance, slope=slope)


def _is_unexplained(points: Array, planes: Planes) -> Array:
    slack = SLACK + SLACK_PER_DISTANCE * np.linalg.norm(points, axis=1, keepdims=True)
    return (planes.projections(points) < planes.depths - slack).all(axis=1)


def _slopes(score: Callable[[Array], Array], point: Array, value: float) -> Array:
    """Return the gradient at a point whose score is ``value``, with failed calls kept finite."""
    return gradients(
        lambda u: score(u).clip(-HUGE, HUGE), point[None], SLOPE_STEP, np.array([value])
    )[0]


def _bent(start: Array, first: Array, edge: Array, second: Array) -> tuple[Array, float]:
    """Return the design point's normal and depth, from the normals at a hit and at the boundary.

    Hasofer and Lind's step u ← depth · normal(u) overshoots by the curvature, which the change of
    the normal between the two points measures, along the one direction in which it changed.
    """
    depth = float(second @ edge)
    across = (first @ second) * second - first
    if (turn := float(np.linalg.norm(across))) < 0.01 or depth < 0.5:
        return second, depth
    across /= turn
    moved = float(across @ (edge - start))
    curvature = -turn / moved if abs(moved) > 0.1 else 0.0
    damping = 1 / np.clip(1 + depth * curvature, 1.0, 4.0)
    goal = depth * second + (1 - damping) * (across @ edge) * across
    return goal / np.linalg.norm(goal), float(np.linalg.norm(goal))
