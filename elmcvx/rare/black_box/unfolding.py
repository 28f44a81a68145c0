"""Many regions. Random scouts miss some, so each is sought in turn and gets a plane."""

import numpy as np

from elmcvx.heuristics import log
from elmcvx.rare.exploring.regions import Regions
from elmcvx.rare.exploring.settings import Settings
from elmcvx.rare.exploring.survey import Survey
from elmcvx.rare.schemes.plan import Request


def many_regions(survey: Survey, request: Request, settings: Settings) -> Regions | None:
    """Find a plane for every region, if the scouts show more than a mixture would catch."""
    system, scorer = request.event.system, request.scorer
    if system and not system.is_series:
        return None
    # A region that k finds share is counted 1 / k times by each.
    count = np.sum(1 / np.maximum(survey.confirmations(survey.finds[:0]), 1))
    room = min(int(settings.regions_share * survey.scale), 3 * (request.budget - scorer.calls) // 4)
    if count < settings.many_regions or 1.5 * count * survey.calls.d > room:
        return None
    # The first few planes show whether planes suit the event, before the rest are paid for.
    first, patience = room // 20, survey.scale // 100
    found = Regions.of(scorer, settings, request.rng)
    found.take()
    found.search(first, patience)
    if not len(found.planes) or found.fit_the_event(room):
        found.search(room - first, patience)
        if found.is_complete and found.fit_the_event(room):
            log.info("The event has %d regions, and each gets a plane.", found.count)
            return found
    log.info("Planes do not fit the event, or could not all be found.")
    return None
