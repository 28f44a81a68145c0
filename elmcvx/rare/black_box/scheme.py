"""The automatic scheme for any event. Its pilot has three stages: survey, adaptation and doubts.

If the mixtures fit, they are drawn from afresh and the target is an unsampled density. If not,
histograms are tried in their place, and failing those a splitting run.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.heuristics import log
from elmcvx.noise.chains import MANY_CHAINS
from elmcvx.rare.black_box.many import scattered_climb
from elmcvx.rare.black_box.nested import nested_scheme
from elmcvx.rare.black_box.separable import tuned_histograms
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.exploring import tuning
from elmcvx.rare.exploring.adaptation import Adapted, adapt
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.doubts import FOLDED, TOO_MANY
from elmcvx.rare.exploring.regions import BLUR, Regions, is_round
from elmcvx.rare.exploring.survey import Survey, search
from elmcvx.rare.schemes.family import Labels, Normalised
from elmcvx.rare.schemes.half_spaces import half_space_scheme
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import Scored
from elmcvx.samplers.gaussians import Mixture
from elmcvx.samplers.histograms import Histograms
from elmcvx.samplers.sobol import LEAST_NETS

SHARES = {"fitted": 8, "widened": 2, "wide": 1}
"""Powers of two, so that every batch is made of whole Sobol nets."""


@dataclass(frozen=True, eq=False, kw_only=True)
class BlackBox(Scored, Normalised):
    """Each batch of a density is one Sobol net, ``net`` points for each of its shares."""

    net: int
    label = "mixtures"

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        scorer = request.scorer
        is_skipping = request.event.on_failure == "skip"
        if request.event.system:
            scorer.units = _units(request)
        budget = request.budget - scorer.calls
        calls, scale = Calls(scorer, request.settings), min(request.scale, budget)
        # A chain cannot skip a call, so nothing that rests on splitting can.
        if not is_skipping and (climb := scattered_climb(calls, scale, request.rng)):
            n = min(request.plan.n or scale - calls.spent, budget - calls.spent)
            return nested_scheme(calls, climb, None, n, ())
        survey = search(calls, scale, budget, request.rng)
        log.info(
            "The survey took %d calls, and its scouts made %d finds.",
            calls.spent,
            len(survey.scouted),
        )
        if request.settings.planes_for_regions and (regions := _many_regions(survey, request)):
            log.info("The event has %d regions, and each gets a plane.", regions.count)
            return half_space_scheme(request, regions.planes, BLUR)
        fit = adapt(survey, budget, request.rng)
        log.info(
            "The mixtures' efficiency is %.1f%%; %s.", 100 * fit.efficiency, fit.doubt or "they fit"
        )
        is_poor = fit.doubt or fit.efficiency < tuning.POOR_EFFICIENCY
        noise = survey.noise() if is_poor and calls.spent < budget else None
        may_split = survey.is_measured and not (noise or is_skipping)
        doubt = fit.doubt
        doubt = doubt or (noise and "the same point has two scores")
        blend = Mixture.of([fit.fitted, fit.widened], [1, 1])
        densities: tuple[Mixture | Histograms, ...] = (fit.fitted, fit.widened, fit.wide)
        if may_split and (rival := _rival(survey, fit, request)):
            log.info("A product of histograms fits better, and takes their place.")
            densities, may_split = (rival[0], blend, fit.wide), False
            doubt = None if rival[1] > tuning.TRUSTED_HITS else doubt
        n = min(request.plan.n or max(scale - calls.spent, scale // 3), budget - calls.spent)
        remedy = (
            FOLDED if doubt == TOO_MANY and not request.event.system else "Raise max_evaluations."
        )
        message = f"The error bar may be too small: {doubt}. {noise or remedy}"
        found = (ElmWarning(message, "weights"),) if doubt else ()
        if (
            doubt
            and may_split
            and request.settings.splitting_fallback
            and n >= tuning.LEAST_PER_LEVEL * (2 + len(survey.climb.stages))
        ):
            return nested_scheme(calls, survey.climb, blend, n, found)
        nets = n // (sum(SHARES.values()) * (LEAST_NETS - 4))
        net = 1 << min(max(nets.bit_length() - 1, 0), 10)
        family = cls(
            request.event, scorer.calls, found, scorer=scorer, scores=Shared(scorer), net=net
        )
        parts = [
            Density(name, density.log_ratio, density.net, 0.0, share)
            for (name, share), density in zip(SHARES.items(), densities)
        ]
        target = Density("target", partial(family.above, calls.gamma))
        return Scheme([*parts, target], n=n, control_variates=True, family=family)

    @property
    def batch(self) -> int:
        return self.net * sum(SHARES.values())

    def labels(self, labels: Array | None, batches: int) -> Labels:
        # Too few nets cannot be compared, but a net's error is below that of independent draws.
        return {"chains": labels if batches > MANY_CHAINS else None}


def _units(request: Request) -> Array:
    """Return each part's spread near the centre, so that no part's unit hides another's slope."""
    scorer = request.scorer
    count = min(tuning.UNIT_CALLS, request.budget // 20)
    margins = scorer.parts(request.rng.standard_normal((count, scorer.event.inputs.size)))
    margins = np.ma.masked_where(~(np.abs(margins) < HUGE), margins) - scorer.event.levels
    spreads, sizes = margins.std(axis=0).filled(0.0), np.abs(margins).mean(axis=0).filled(0.0)
    return np.where(spreads > 1e-12 * sizes, spreads, np.where(sizes > 0, sizes, 1.0))


def _many_regions(survey: Survey, request: Request) -> Regions | None:
    """Find a plane for every region, if the scouts show more than a mixture would catch."""
    system, scouted = request.event.system, survey.scouted
    if len(scouted) < tuning.MANY_REGIONS or (system and not system.is_series):
        return None
    directions = scouted / (np.linalg.norm(scouted, axis=1, keepdims=True) + 1e-300)
    alike = np.count_nonzero(directions @ directions.T > tuning.SAME_DIRECTION, axis=1)
    count = np.sum(1 / np.maximum(alike, 1))
    room = int(tuning.REGIONS_SHARE * survey.scale)
    room = min(room, 3 * (request.budget - request.scorer.calls) // 4)
    if count < tuning.MANY_REGIONS or 1.5 * count * survey.calls.d > room:
        return None
    far = survey.unvisited.points[np.argsort(-np.linalg.norm(survey.unvisited.points, axis=1))[:2]]
    if request.settings.round_check and any(is_round(request.scorer, hit) for hit in far):
        return None
    # The first few planes show whether planes suit the event, before the rest are paid for.
    first, patience = room // 20, survey.scale // 100
    found = Regions.found(request.scorer, first, patience, request.rng)
    if len(found.planes) and not found.fit_the_event():
        return None
    found.search(room - first, patience)
    return found if found.is_complete and found.fit_the_event() else None


def _rival(survey: Survey, fit: Adapted, request: Request) -> tuple[Histograms, float] | None:
    """Return histograms, and the effective size of their last round, if they beat a poor fit."""
    size = max(int(survey.scale * tuning.HISTOGRAM_ROUND_SHARE), 20)
    rounds = (request.budget - request.scorer.calls) // (2 * size)
    is_poor = fit.doubt or (survey.climb.has_plateaus and fit.efficiency < tuning.POOR_EFFICIENCY)
    if not is_poor or rounds < 2 or not request.settings.histograms:
        return None
    product, efficiency = tuned_histograms(survey, size, rounds, request.rng)
    wins = (
        efficiency * size > tuning.USABLE_HITS
        and efficiency > (1 if fit.doubt else 2) * fit.efficiency
    )
    return (product, efficiency * size) if wins else None
