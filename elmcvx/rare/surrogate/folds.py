"""A single score that may fold several regions into one, as ``min`` does.

A process is smooth, and learns such a score badly. So spare calls look for the regions themselves,
and a plane for each may take the process's place. Failing that, signs of a fold earn a warning.
"""

import numpy as np
from scipy.special import ndtri_exp

from elmcvx.errors import Unsuited
from elmcvx.heuristics import log
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.exploring.flaws import FOLDED
from elmcvx.rare.exploring.missing import log_missed
from elmcvx.rare.exploring.regions import BLUR, Regions
from elmcvx.rare.schemes.family import too_small
from elmcvx.rare.schemes.half_spaces import half_space_scheme
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.rare.surrogate.cloud import Cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.schedule import Schedule
from elmcvx.rare.surrogate.settings import Settings
from elmcvx.samplers.proposals.planes import Planes

MOST_LEARNT_REGIONS = 2
"""With a few hundred calls, a process learns no more regions than this."""
BEHIND = 0.25
"""A hit is behind another if it reaches less than this share of the way along that one's ray."""

LEAST_AFTER_LEARNING = 800
"""With more regions, the planes take over at once if learning would leave fewer calls than this."""

LEAST_FOR_PLANES = 40
"""The fewest calls that pay for a trial of the planes, and then for an estimate."""

UNPREDICTED = 0.01
"""The planes take over after learning if the process still misses this share of the probability."""
PLANES_VARIANCE = 1.0
"""They do if one check has a greater relative variance than this, which is their own draws'."""
MOST_LOG_GAP = 2.0
"""They do if the process's log probability is further than this from theirs."""

UNSETTLED = 0.015
"""After an unexpected hit, a process that may misclassify this share has often missed a region."""
FAR_FROM_SETTLED = 0.18
"""So has any process that may misclassify this share, unless it expects a small error."""
SMALL_ERROR = 0.01
"""The relative error that counts as small there."""


def is_search_due(request: Request, learner: Learner, settings: Settings) -> bool:
    """Say whether, after the first scan, there are calls to spare or a sign of many regions."""
    if not (settings.region_search and learner.scanned and request.has_fallback):
        return False
    # Under a target for the error every call counts, so none is spare.
    spare = 0 if request.plan.rel_error else request.budget - request.scorer.calls
    is_folded = learner.was_wrong and _directions(request.scorer) > MOST_LEARNT_REGIONS
    return (spare >= settings.least_spare or is_folded) and not request.event.system


def search_regions(request: Request, schedule: Schedule, settings: Settings) -> None:
    """Follow every hit, and scan for more."""
    scorer, before, regions = request.scorer, request.scorer.calls, schedule.regions
    room = min(int(settings.search_share * (request.budget - before)), settings.most_search)
    regions.take()
    regions.search(room, settings.patience)
    schedule.most += int((scorer.calls - before) * (1 - schedule.most / request.budget))
    log.info("A search of %d calls found %d regions.", scorer.calls - before, regions.count)


def _directions(scorer: Scorer) -> int:
    """Return the fewest regions that the hits so far seem to need.

    The nearest hit that is left starts a region, which takes every hit that is not behind it. In a
    plane the calls go all round the origin, and a process learns any number of regions.
    """
    points, signed = scorer.ledger.calls()
    hits, count = points[scorer.folded(signed) >= scorer.event.level], 0
    while len(hits) and points.shape[1] > 2:
        nearest = hits[np.linalg.norm(hits, axis=1).argmin()]
        hits, count = hits[hits @ nearest < BEHIND * nearest @ nearest], count + 1
    return count


def against_learning(request: Request, schedule: Schedule) -> str | None:
    """Return a reason why more learning would only take calls from the planes, if there is one."""
    regions, d = schedule.regions, request.event.inputs.size
    are_many = regions.count + len(regions.hits) > MOST_LEARNT_REGIONS and d > 2
    is_short = request.budget - schedule.most < LEAST_AFTER_LEARNING
    return "the regions are many, and calls are short" if are_many and is_short else None


def against_process(
    learner: Learner, cloud: Cloud, variance: float, regions: Regions
) -> str | None:
    """Return a reason to prefer the planes to the learnt process, if there is one."""
    if variance > PLANES_VARIANCE:
        return "checks of the process would be noisier"
    if abs(cloud.log_probability - regions.planes.log_total) > MOST_LOG_GAP:
        return "the process disagrees with them"
    return "the process misses a region" if _misses(learner, regions) else cloud.flaw


def _misses(learner: Learner, regions: Regions) -> bool:
    """Say whether the process sees no event beyond some plane that matters."""
    planes = regions.planes
    inside = planes.normals * (planes.depths + 2 * BLUR)[:, None]
    is_missed = learner.predictor.margin(inside, 1.0, learner.cap) < 0
    return bool(planes.shares @ is_missed > UNPREDICTED)


def unfolded(
    request: Request, regions: Regions, reason: str | None, settings: Settings
) -> Scheme | None:
    """Return the scheme of the regions' planes, if there is a reason and a trial bears them out."""
    scorer, left = request.scorer, request.budget - request.scorer.calls
    if not reason or left < LEAST_FOR_PLANES or not regions.fit_the_event(left):
        return None
    if not regions.is_complete and request.budget - scorer.calls >= settings.ample_for_mixtures:
        raise Unsuited("the event has too many regions")
    log.info("Stopped learning after %d calls; planes take over, because %s.", scorer.calls, reason)
    flaw = None if regions.is_complete else "the search for regions was cut short"
    warnings = too_small(flaw, FOLDED)
    return half_space_scheme(
        request, regions.planes, regions.blur, False, warnings, regions.log_missed
    )


def sign_of_a_missed_region(
    learner: Learner, regions: Regions, expected_error: float
) -> str | None:
    """Return the first sign of a region that the process has not learnt, if there is one."""
    if len(regions.planes) and _misses(learner, regions):
        return "it predicts no event beyond a plane that the search found"
    if regions.quiet >= learner.settings.patience and regions.is_complete:
        return None
    is_rough = expected_error > SMALL_ERROR
    if learner.was_wrong and learner.misclassified > UNSETTLED:
        return "it has not settled since a scan's unexpected hit"
    if is_rough and learner.misclassified > FAR_FROM_SETTLED:
        return "it is far from settled"
    # A thin scan meets few of a score's regions, so if it has two it may well have more. But in a
    # plane the calls go all round the origin, and no region can hide.
    is_thin = learner.scanned_count + regions.quiet < learner.settings.patience
    if learner.scorer.event.system or not is_thin or learner.points.shape[1] <= 2:
        return None
    if learner.was_wrong:
        return "even a thin scan found an unexpected hit"
    if is_rough and _directions(learner.scorer) > 1:
        return "its hits lie in several directions, and the scan was thin"
    return None


def log_missed_by_process(learner: Learner, cloud: Cloud, regions: Regions) -> float:
    """Return a bound on what the process has missed, were that as near as the nearest hit."""
    if len(regions.planes):
        return float(np.logaddexp(regions.planes.log_total, regions.log_missed))
    hits = learner.hits
    nearest = hits[[np.linalg.norm(hits, axis=1).argmin()]]
    depth = min(np.linalg.norm(nearest), -ndtri_exp(min(cloud.log_probability, -1.0)))
    known = Planes(nearest / np.linalg.norm(nearest), np.array([depth]))
    return log_missed(learner.scorer, known, max(_directions(learner.scorer) - 1, 0), learner.rng)
