"""The pilot's first stage: find every region of the event that we can.

Subset simulation follows the score's slope. A wide scan looks for regions that no slope leads to.
*Scouts* are short Markov chains that start at the scan's hits and drift inwards within the event.
Last, the images of their finds are tried, in case the score has like parts.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SamplingError
from elmcvx.heuristics import log
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.settings import Settings
from elmcvx.samplers.searches import scouting
from elmcvx.samplers.searches.symmetries import NEAR_COSINE, normal_images
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.splitting import CHAIN_LENGTH, SubsetSimulation

SAME_DIRECTION = 0.55
"""The cosine above which two finds are taken for one region."""
PLANE_MARGIN = 0.5
"""A hit this near to a find's tangent plane, or beyond it, is explained by that find."""
IMAGE_REACH = 1.1
"""An image is scored this much further out, since its part may be a little stronger."""
MOST_FINDS, MOST_IDLE = 500, 3
"""The search of images stops at this number of finds, or if those of the first few are all safe."""
LEAST_UNVISITED = 100
"""With fewer of the scan's hits left, the share that is unexplained says nothing."""


@dataclass(eq=False)
class Survey:
    """What the search has found, in a run that plans on ``scale`` calls in all.

    Attributes
    ----------
    radius : roughly how far from the origin the event lies.
    unvisited : the scan's hits that no scout has started from.
    finds : centres of the regions that the scouts found.
    was_helped : whether subset simulation needed the scan to leave a plateau.
    """

    calls: Calls
    scale: int
    subsets: SubsetSimulation
    radius: float
    unvisited: Particles
    finds: Array
    was_helped: bool = False

    @property
    def is_measured(self) -> bool:
        """Whether subset simulation reached γ unaided, so that its levels and estimate hold."""
        return self.subsets.arrived and not self.was_helped

    @property
    def unexplained_share(self) -> float:
        """The share of the scan's other hits that lie beyond the tangent plane of no find."""
        if len(self.unvisited) < LEAST_UNVISITED:
            return 1.0
        norms = np.linalg.norm(self.finds, axis=1)
        centres, norms = self.finds[norms > 1], norms[norms > 1]
        is_beyond = self.unvisited.points @ centres.T > norms * (norms - PLANE_MARGIN)
        return float(np.mean(~is_beyond.any(axis=1)))

    def confirmations(self, others: Array) -> Array:
        """Return how many finds, itself included, and ``others`` lie in each find's direction."""
        points = np.vstack([self.finds, others])
        directions = points / (np.linalg.norm(points, axis=1, keepdims=True) + 1e-300)
        cosines = directions[: len(self.finds)] @ directions.T
        return np.count_nonzero(cosines > SAME_DIRECTION, axis=1)

    def noise(self) -> str | None:
        """Say so if the best particle, which luck would have favoured, scores differently now."""
        particles = self.subsets.particles
        best = particles.scores.argmax()
        return self.calls.noise(particles.points[best], particles.scores[best])


def search(
    calls: Calls, scale: int, budget: int, settings: Settings, rng: np.random.Generator
) -> Survey:
    """Run subset simulation, then a scan, then the scouts. Press on if none reaches the event."""
    size = min(max(int(scale * settings.start_share), 100), scale // 8)
    start = Particles.of(rng.standard_normal((size, calls.d)), calls.near)
    subsets = SubsetSimulation(start, calls.gamma, may_jump=settings.plateau_jumps)
    aim = int(scale * settings.subsets_share)
    subsets.advance(calls.near, aim, 2 * aim, rng)

    radius = max(
        subsets.radius, scouting.LEAST_RADIUS if subsets.arrived else settings.unreached_radius
    )
    scanned = _scan(calls, scale, radius, settings, rng)
    hits = Particles.joined([scanned[scanned.scores >= calls.gamma], calls.earlier_hits()])
    survey = Survey(calls, scale, subsets, radius, unvisited=hits, finds=np.zeros((0, calls.d)))
    if not len(hits):
        _press_on(survey, scanned, min(budget * 3 // 4, 4 * scale), settings, rng)

    if len(survey.unvisited):
        _send_scouts(survey, settings, rng)
        room = int(scale * settings.scan_share)
        survey.finds = with_images(survey.finds, calls, room, settings, rng)
    log.info(
        "The survey took %d calls, and its scouts made %d finds.", calls.spent, len(survey.finds)
    )
    return survey


def _scan(
    calls: Calls, scale: int, radius: float, settings: Settings, rng: np.random.Generator
) -> Particles:
    n = max(int(scale * settings.scan_share), 3)
    return scouting.wide_scan(calls.d, n, min(radius, scouting.MOST_RADIUS), calls.far, rng)


def _press_on(
    survey: Survey, scanned: Particles, limit: int, settings: Settings, rng: np.random.Generator
) -> None:
    """Add more levels, and leave a plateau by way of any scanned point that is above it."""
    subsets, calls, scans = survey.subsets, survey.calls, 0
    while not subsets.arrived and not len(survey.unvisited):
        is_spent = limit - calls.spent < len(scanned) + 2 * CHAIN_LENGTH + 3
        if is_spent or scans >= settings.most_scans:
            raise SamplingError(
                survey.noise() or subsets.failure(calls.spent, calls.scorer.event.short_of)
            )
        if subsets.stalls:
            higher = scanned[scanned.scores > subsets.particles.scores.max()]
            if not len(higher):
                scanned = _scan(calls, survey.scale, survey.radius, settings, rng)
                scans += 1
                survey.unvisited = scanned[scanned.scores >= calls.gamma]
                continue
            subsets.particles, survey.was_helped = higher, True
        subsets.advance(calls.near, 0, subsets.spent + limit - calls.spent, rng)
    if survey.is_measured:
        survey.radius = max(subsets.radius, scouting.LEAST_RADIUS)


def _send_scouts(survey: Survey, settings: Settings, rng: np.random.Generator) -> None:
    """Follow some of the scan's hits inwards, from as many directions as may be."""
    calls, scale = survey.calls, survey.scale
    # In few dimensions a scout's own path locates its region well enough.
    room = int(scale * settings.scout_share)
    with_slopes = settings.scout_design_points and 3 < calls.d < room
    cost = scouting.SCOUT_STEPS + (calls.d + 1 if with_slopes else 0)
    wanted = max(scale // settings.calls_per_scout, settings.least_scouts)
    count = max(min(wanted, room // cost), 1)

    chosen = scouting.varied(survey.unvisited.points, count)
    scouts, centres = scouting.relaxed(
        survey.unvisited[chosen], calls.gamma, calls.far, settings.scout_redraws, rng
    )
    if with_slopes:
        centres = scouting.design_points(scouts, centres, calls.gamma, calls.far)
    survey.unvisited = survey.unvisited[np.delete(np.arange(len(survey.unvisited)), chosen)]
    survey.finds = centres


def with_images(
    centres: Array, calls: Calls, room: int, settings: Settings, rng: np.random.Generator
) -> Array:
    """Return the centres, and those of their images that are in the event, and theirs in turn.

    That takes at most ``room`` calls, and ends when the images of several centres are all safe.
    """
    found, tried, idle = centres, centres, 0
    for k in range(MOST_FINDS * settings.images):
        if k == len(found) or len(found) >= MOST_FINDS or idle == MOST_IDLE:
            break
        images = normal_images(found[k], rng)
        lengths = np.linalg.norm(tried, axis=1) * np.linalg.norm(found[k])
        new = images[(images @ tried.T < NEAR_COSINE * lengths).all(axis=1)][: room // 2]
        if len(new):
            hits = new[calls.far(IMAGE_REACH * new) >= calls.gamma]
            # If the point halfway is a hit too, the image has moved only what does not matter.
            found = np.vstack([found, hits[calls.far((found[k] + hits) / 2) < calls.gamma]])
            tried, room = np.vstack([tried, new]), room - len(new) - len(hits)
            idle += len(found) == len(centres)
    return found
