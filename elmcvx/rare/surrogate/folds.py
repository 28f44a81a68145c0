"""A single score that may fold several regions into one, as ``min`` does.

A process is smooth, and learns such a score badly. So spare calls look for the regions themselves,
and a plane for each may take the process's place. Failing that, signs of a fold earn a warning.
"""

import numpy as np

from elmcvx.errors import ElmWarning, Unsuited
from elmcvx.heuristics import log
from elmcvx.rare.exploring.doubts import FOLDED
from elmcvx.rare.exploring.regions import BLUR, TRIAL, Regions
from elmcvx.rare.schemes.half_spaces import half_space_scheme
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.rare.surrogate.cloud import Cloud
from elmcvx.rare.surrogate.learning import Learner
from elmcvx.rare.surrogate.schedule import Schedule
from elmcvx.samplers.normal_space import gradients

AMPLE = 8_000
"""The number of calls from which mixtures are reliable."""

LEAST_SPARE = 400
"""The fewest calls that must be left for a search for regions."""
SEARCH_SHARE = 0.7
"""The share of them that the search may take."""
MOST_SEARCH = 6_000
"""The most calls that it may take."""
PATIENCE = 60
"""The search ends after this number of scanned points show no new region."""

LEAST_SEARCH = 50
"""A search needs this number of calls, and two more for each input."""

FEW_REGIONS = 4
"""With more regions than this, their planes take over at once from an uncertain process."""
IN_DOUBT = 0.05
"""A process is uncertain if it may misclassify this share of the probability."""
LEAST_AFTER_LEARNING = 800
"""They also take over if it misses a region, and learning would leave fewer calls than this."""

UNPREDICTED = 0.01
"""The planes take over after learning if the process still misses this share of the probability."""
PLANES_VARIANCE = 1.0
"""They do if one check has a greater relative variance than this, which is their own draws'."""
APART = 2.0
"""They do if the process's log probability is further than this from theirs."""

UNSETTLED = 0.015
"""A process that a scan surprised has usually missed a region, if it may misclassify this share."""
LOST = 0.18
"""So has any process that may misclassify this share, unless it expects a small error."""
SURE = 0.01
"""The relative error that counts as small there."""

OPPOSED = 0.12
"""The predicted event has several regions if this share of the pairs of its points have slopes over
a right angle apart. One curved boundary seldom turns that far."""
PROBES = 100
"""The number of points whose slopes are compared."""

FEW_INPUTS = 2
"""With no more inputs than this, the calls go all round the origin, and no region can hide."""


def searched_regions(request: Request, schedule: Schedule) -> Regions | None:
    """Search for regions before most of the learning, if the budget is large enough for both."""
    scorer, before = request.scorer, request.scorer.calls
    spare = request.budget - before
    room = min(int(SEARCH_SHARE * spare), MOST_SEARCH)
    can_pay = spare >= LEAST_SPARE and room >= 2 * scorer.event.inputs.size + LEAST_SEARCH
    # Under a target for the error every call counts, so there must be some sign of another region.
    has_cause = not request.plan.rel_error or schedule.learner.mispredicted() > 0
    if not (can_pay and has_cause and request.has_fallback) or scorer.event.system:
        return None
    found = Regions.found(scorer, room, PATIENCE, request.rng)
    schedule.most += int((scorer.calls - before) * (1 - schedule.most / request.budget))
    log.info("A search of %d calls found %d regions.", scorer.calls - before, found.count)
    return found if len(found.planes) else None


def is_hopeless(request: Request, schedule: Schedule, regions: Regions) -> bool:
    """Say whether more learning would only take calls from the planes."""
    learner, is_short = schedule.learner, request.budget - schedule.most < LEAST_AFTER_LEARNING
    are_too_many = regions.count > FEW_REGIONS and learner.doubt > IN_DOUBT
    return are_too_many or (is_short and _misses(learner, regions))


def is_poor(learner: Learner, cloud: Cloud, variance: float, regions: Regions) -> bool:
    """Say whether the learnt process is noisier than the planes, or disagrees with them."""
    is_apart = abs(cloud.log_probability - regions.planes.log_total) > APART
    return bool(cloud.doubt) or variance > PLANES_VARIANCE or is_apart or _misses(learner, regions)


def _misses(learner: Learner, regions: Regions) -> bool:
    """Say whether the process sees no event beyond some plane that matters."""
    planes = regions.planes
    inside = planes.normals * (planes.depths + 2 * BLUR)[:, None]
    is_missed = learner.predictor.margin(inside, 1.0, learner.cap) < 0
    return bool(planes.shares @ is_missed > UNPREDICTED)


def unfolded(request: Request, regions: Regions) -> Scheme | None:
    """Return the scheme of the regions' planes, or None if a trial shows that they do not fit."""
    if request.budget - request.scorer.calls < 3 * TRIAL or not regions.fit_the_event():
        return None
    if not regions.is_complete and request.budget - request.scorer.calls >= AMPLE:
        raise Unsuited("the event has too many regions")
    message = f"The error bar may be too small: the search for regions was cut short. {FOLDED}"
    doubts = () if regions.is_complete else (ElmWarning(message, "weights"),)
    return half_space_scheme(request, regions.planes, BLUR, doubts)


def missed_regions(
    learner: Learner, cloud: Cloud, regions: Regions | None, expected_error: float
) -> tuple[ElmWarning, ...]:
    """Return a warning if there are signs of a region that the process has not learnt."""
    event, is_rough = learner.scorer.event, expected_error > SURE
    is_doubtful = bool(regions and _misses(learner, regions))
    if not (regions and regions.is_complete):
        was_surprised = learner.surprises + learner.mispredicted() > 0
        is_doubtful |= was_surprised and learner.doubt > UNSETTLED
        is_doubtful |= is_rough and learner.doubt > LOST
        # A thin scan meets few of a score's regions, so if it has two it may well have more.
        if not event.system and _may_hide(learner):
            is_doubtful |= was_surprised or (is_rough and _has_several_regions(learner, cloud))
    remedy = "Raise max_evaluations." if event.system else FOLDED
    message = f"The error bar may be too small: the surrogate may have missed a region. {remedy}"
    return (ElmWarning(message, "weights"),) if is_doubtful else ()


def _may_hide(learner: Learner) -> bool:
    """Say whether the scans so far are too thin to have met most regions."""
    is_thin = sum(map(len, learner.scanned)) < PATIENCE
    return is_thin and learner.scorer.event.inputs.size > FEW_INPUTS


def _has_several_regions(learner: Learner, cloud: Cloud) -> bool:
    slopes = gradients(learner.predictor.margins, cloud.typical(PROBES))[..., 0]
    return bool(np.mean(slopes @ slopes.T < 0) > OPPOSED)
