"""A single score that may fold several regions into one, as ``min`` does.

A process is smooth, and learns such a score badly. So spare calls look for the regions themselves,
and a plane for each may take the process's place. Failing that, signs of a fold earn a warning.
"""

import numpy as np

from elmcvx.errors import Unsuited
from elmcvx.heuristics import log
from elmcvx.rare.exploring.flaws import FOLDED
from elmcvx.rare.exploring.regions import BLUR, TRIAL, Regions
from elmcvx.rare.schemes.family import too_small
from elmcvx.rare.schemes.half_spaces import half_space_scheme
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.rare.surrogate.cloud import Cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.schedule import Schedule
from elmcvx.rare.surrogate.settings import Settings
from elmcvx.samplers.normal_space import gradients

LEAST_SEARCH = 50
"""A search needs this number of calls, and two more for each input."""

LEAST_AFTER_LEARNING = 800
"""The planes take over at once if the process misses a region, and learning would leave fewer calls
than this."""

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

OPPOSED = 0.12
"""The predicted event has several regions if this share of the pairs of its points have slopes over
a right angle apart. One curved boundary seldom turns that far."""
PROBES = 100
"""The number of points whose slopes are compared."""


def searched_regions(request: Request, schedule: Schedule, settings: Settings) -> Regions | None:
    """Search for regions before most of the learning, if the budget is large enough for both."""
    scorer, before = request.scorer, request.scorer.calls
    spare = request.budget - before
    room = min(int(settings.search_share * spare), settings.most_search)
    can_pay = spare >= settings.least_spare and room >= 2 * scorer.event.inputs.size + LEAST_SEARCH
    # Under a target for the error every call counts, so there must be some sign of another region.
    has_cause = not request.plan.rel_error or schedule.learner.mispredicted() > 0
    if not (can_pay and has_cause and request.has_fallback) or scorer.event.system:
        return None
    found = Regions.found(scorer, room, settings.patience, settings.cloud_pilot, request.rng)
    schedule.most += int((scorer.calls - before) * (1 - schedule.most / request.budget))
    log.info("A search of %d calls found %d regions.", scorer.calls - before, found.count)
    return found if len(found.planes) else None


def against_learning(request: Request, schedule: Schedule, regions: Regions) -> str | None:
    """Return a reason why more learning would only take calls from the planes, if there is one."""
    is_short = request.budget - schedule.most < LEAST_AFTER_LEARNING
    if is_short and _misses(schedule.learner, regions):
        return "the process misses a region, and calls are short"
    return None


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
    scorer = request.scorer
    if not reason or request.budget - scorer.calls < 3 * TRIAL or not regions.fit_the_event():
        return None
    if not regions.is_complete and request.budget - scorer.calls >= settings.ample_for_mixtures:
        raise Unsuited("the event has too many regions")
    log.info("Stopped learning after %d calls; planes take over, because %s.", scorer.calls, reason)
    flaw = None if regions.is_complete else "the search for regions was cut short"
    return half_space_scheme(request, regions.planes, BLUR, too_small(flaw, FOLDED))


def sign_of_a_missed_region(
    learner: Learner, cloud: Cloud, regions: Regions | None, expected_error: float
) -> str | None:
    """Return the first sign of a region that the process has not learnt, if there is one."""
    if regions and _misses(learner, regions):
        return "it predicts no event beyond a plane that the search found"
    if regions and regions.is_complete:
        return None
    was_wrong = learner.unexpected + learner.mispredicted() > 0
    is_rough = expected_error > SMALL_ERROR
    if was_wrong and learner.misclassified > UNSETTLED:
        return "it has not settled since a scan's unexpected hit"
    if is_rough and learner.misclassified > FAR_FROM_SETTLED:
        return "it is far from settled"
    # A thin scan meets few of a score's regions, so if it has two it may well have more. But in a
    # plane the calls go all round the origin, and no region can hide.
    is_thin = learner.scanned_count < learner.settings.patience and learner.points.shape[1] > 2
    if learner.scorer.event.system or not is_thin:
        return None
    if was_wrong:
        return "even a thin scan found an unexpected hit"
    if is_rough and _has_several_regions(learner, cloud):
        return "it predicts several regions, and the scan was thin"
    return None


def _has_several_regions(learner: Learner, cloud: Cloud) -> bool:
    slopes = gradients(learner.predictor.margins, cloud.typical(PROBES))[..., 0]
    return bool(np.mean(slopes @ slopes.T < 0) > OPPOSED)
