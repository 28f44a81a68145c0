"""The pilot's first stage: find every region of the event that we can.

Adaptive splitting follows the score's slope. A wide scan looks for regions that no slope leads to,
and scouts follow the scan's failures inwards.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SamplingError
from elmcvx.rare.exploring import tuning
from elmcvx.rare.exploring.calls import Calls
from elmcvx.samplers import scouting
from elmcvx.samplers.splitting import CHAIN_LENGTH, Particles, SubsetSimulation


@dataclass(eq=False)
class Survey:
    """What the search has found, in a run that plans on ``scale`` calls in all.

    Attributes
    ----------
    radius : roughly how far from the origin the event lies.
    unvisited : the scan's failures that no scout has started from.
    scouted : centres of the regions that the scouts found.
    was_helped : whether the climb needed the scan to leave a plateau.
    """

    calls: Calls
    scale: int
    climb: SubsetSimulation
    radius: float
    unvisited: Particles
    scouted: Array
    was_helped: bool = False

    @property
    def is_measured(self) -> bool:
        """Whether the climb reached γ unaided, so that its levels and its estimate can be used."""
        return self.climb.arrived and not self.was_helped

    def unexplained(self) -> Array:
        """Say which of the scan's failures lie beyond the tangent plane of no find."""
        norms = np.linalg.norm(self.scouted, axis=1)
        centres, norms = self.scouted[norms > 1], norms[norms > 1]
        planes = norms * (norms - tuning.PLANE_MARGIN)
        return ~np.any(self.unvisited.points @ centres.T > planes, axis=1)

    @property
    def unexplained_share(self) -> float:
        enough = len(self.unvisited) >= tuning.LEAST_FAILURES
        return float(self.unexplained().mean()) if enough else 1.0

    def noise(self) -> str | None:
        """Say so if the climb's best point, which luck would have favoured, scores differently."""
        best = self.climb.particles.scores.argmax()
        return self.calls.noise(
            self.climb.particles.points[best], self.climb.particles.scores[best]
        )


def search(calls: Calls, scale: int, budget: int, rng: np.random.Generator) -> Survey:
    """Climb, scan and scout, in that order."""
    d = calls.d
    size = min(max(int(scale * tuning.START_SHARE), 100), scale // 8)
    climb = SubsetSimulation(Particles.of(rng.standard_normal((size, d)), calls.near), calls.gamma)
    aim, most = (int(scale * share) for share in (tuning.CLIMB_SHARE, tuning.MOST_CLIMB_SHARE))
    climb.advance(calls.near, aim, most, rng)
    radius = max(_reached(climb), 0.0 if climb.arrived else tuning.UNREACHED_RADIUS)
    scanned = _scan(calls, scale, radius, rng)
    survey = Survey(
        calls, scale, climb, radius, scanned[scanned.scores >= calls.gamma], np.zeros((0, d))
    )
    if len(earlier := calls.earlier_hits()):
        survey.unvisited = Particles.joined([survey.unvisited, earlier])
    if not len(survey.unvisited):
        _press_on(survey, scanned, min(budget * 3 // 4, 4 * scale), rng)
    send_scouts(survey, rng)
    return survey


def _reached(climb: SubsetSimulation) -> float:
    return max(climb.radius, tuning.LEAST_RADIUS)


def _scan(calls: Calls, scale: int, radius: float, rng: np.random.Generator) -> Particles:
    n = max(int(scale * tuning.SCAN_SHARE), 3)
    return scouting.wide_scan(calls.d, n, min(radius, tuning.MOST_RADIUS), calls.far, rng)


def _press_on(survey: Survey, scanned: Particles, limit: int, rng: np.random.Generator) -> None:
    """Keep climbing, and leave a plateau by way of any scanned point that is above it."""
    climb, calls, scans = survey.climb, survey.calls, 0
    while not climb.arrived and not len(survey.unvisited):
        if limit - calls.spent < len(scanned) + 2 * CHAIN_LENGTH + 3 or scans >= tuning.MOST_SCANS:
            raise SamplingError(
                survey.noise() or climb.failure(calls.spent, calls.scorer.event.short_of)
            )
        if climb.stalls:
            higher = scanned[scanned.scores > climb.particles.scores.max()]
            if not len(higher):
                scanned = _scan(calls, survey.scale, survey.radius, rng)
                scans = scans + 1
                survey.unvisited = scanned[scanned.scores >= calls.gamma]
                continue
            climb.particles, survey.was_helped = higher, True
        climb.advance(calls.near, 0, climb.spent + limit - calls.spent, rng)
    if survey.is_measured:
        survey.radius = _reached(climb)


def send_scouts(survey: Survey, rng: np.random.Generator) -> bool:
    """Follow more of the scan's failures inwards, and say whether any were left."""
    calls = survey.calls
    scale = survey.scale
    any_left = len(survey.unvisited) > 0
    # In few dimensions a scout's own path locates its region well enough.
    with_slopes = calls.settings.scout_design_points and 3 < calls.d <= scale * tuning.SLOPE_SHARE
    cost = scouting.SCOUT_STEPS + with_slopes * (calls.d + 1)
    wanted = max(scale // tuning.CALLS_PER_SCOUT, tuning.LEAST_SCOUTS)
    count = max(min(wanted, int(scale * tuning.SCOUT_SHARE / cost)), 1)
    # A second party goes to the failures that the first one's finds leave unexplained.
    for party in (count - count // 3, count // 3) if calls.settings.second_party else (count,):
        if not (party and len(survey.unvisited)):
            continue
        strange = np.flatnonzero(survey.unexplained())
        everyone = np.arange(len(survey.unvisited))
        among = strange if len(strange) else everyone
        chosen = among[scouting.varied(survey.unvisited.points[among], party)]
        scouts, centres = scouting.relaxed(survey.unvisited[chosen], calls.gamma, calls.far, rng)
        if with_slopes:
            centres = scouting.design_points(scouts, centres, calls.gamma, calls.far)
        survey.unvisited = survey.unvisited[np.delete(everyone, chosen)]
        survey.scouted = np.vstack([survey.scouted, centres])
    return any_left
