"""The automatic scheme for any event: fresh draws from mixtures, and an unsampled target."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.heuristics import log
from elmcvx.noise.chains import MANY_CHAINS
from elmcvx.rare.black_box.many import scattered_subsets
from elmcvx.rare.black_box.nested import LEAST_PER_LEVEL, nested_scheme
from elmcvx.rare.black_box.separable import better_histograms
from elmcvx.rare.black_box.unfolding import many_regions
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.exploring.adaptation import adapt
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.flaws import FOLDED, TOO_MANY
from elmcvx.rare.exploring.settings import USUAL, Settings
from elmcvx.rare.exploring.survey import search
from elmcvx.rare.schemes.family import Labels, Normalised, too_small
from elmcvx.rare.schemes.half_spaces import half_space_scheme
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import Scored
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.samplers.proposals.histograms import Histograms
from elmcvx.samplers.proposals.sobol import LEAST_NETS

MIXTURE_SHARES = {"fitted": 8, "widened": 2, "wide": 1}
"""Powers of two, so that every batch is made of whole Sobol nets."""
UNIT_CALLS = 24
"""The calls that measure the units of a system's parts."""


@dataclass(frozen=True, eq=False, kw_only=True)
class BlackBox(Scored, Normalised):
    """Each batch of a density is one Sobol net, ``net`` points for each of its shares."""

    net: int
    label = "mixtures"

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        return _pilot(request, USUAL)

    @property
    def batch(self) -> int:
        return self.net * sum(MIXTURE_SHARES.values())

    def labels(self, labels: Array | None, batches: int) -> Labels:
        # Too few nets cannot be compared, but a net's error is below that of independent draws.
        return {"chains": labels if batches > MANY_CHAINS else None}


def _pilot(request: Request, settings: Settings) -> Scheme:
    """Take these steps, and stop at the first that gives a scheme.

    1. With many inputs and scattered regions, use splitting.
    2. Survey the event. If it has many regions, give each a plane.
    3. Fit mixtures by adaptive importance sampling.
    4. If they are poor, try a product of histograms.
    5. If they are still flawed, pool them with a splitting run.
    """
    scorer, rng = request.scorer, request.rng
    if request.event.system:
        scorer.units = _units(request)
    budget = request.budget - scorer.calls
    calls, scale = Calls(scorer), min(request.scale, budget)
    has_chains = request.event.on_failure != "skip"  # A chain cannot skip a call.

    def draws_left() -> int:
        return min(request.plan.n or max(scale - calls.spent, scale // 3), budget - calls.spent)

    if settings.scattered_test and has_chains and (subsets := scattered_subsets(calls, scale, rng)):
        log.info("The high scores lie in many directions, which suits splitting alone.")
        return nested_scheme(scorer, subsets, None, draws_left(), (), -np.inf)

    survey, before = search(calls, scale, budget, settings, rng), scorer.calls
    if settings.planes_for_regions and (regions := many_regions(survey, request, settings)):
        return half_space_scheme(request, regions.planes, regions.blur, are_parts=False)
    calls.spent += scorer.calls - before

    fit = adapt(survey, budget, settings, rng)
    mixtures = fit.fitted, fit.widened, fit.wide
    is_poor = fit.flaw or fit.efficiency < settings.poor_efficiency
    if is_poor and calls.spent < budget and (noise := survey.noise()):
        noisy = ElmWarning(f"The error bar may be too small. {noise}", "precision")
        return _scheme(request, mixtures, draws_left(), (noisy,), fit.log_missed)
    is_folded = fit.flaw == TOO_MANY and not request.event.system
    warnings = too_small(fit.flaw, FOLDED) if is_folded else too_small(fit.flaw)

    if survey.is_measured and has_chains:
        blend, room = Mixture.of([fit.fitted, fit.widened], [1, 1]), request.budget - scorer.calls
        if settings.histograms and (better := better_histograms(survey, fit, room, settings, rng)):
            product, is_trusted = better
            densities, warnings = (product, blend, fit.wide), () if is_trusted else warnings
            return _scheme(request, densities, draws_left(), warnings, fit.log_missed)
        can_pay = draws_left() >= LEAST_PER_LEVEL * (2 + len(survey.subsets.stages))
        if settings.splitting_fallback and fit.flaw and can_pay:
            log.info("The mixtures are pooled with a splitting run.")
            return nested_scheme(
                scorer, survey.subsets, blend, draws_left(), warnings, fit.log_missed
            )
    return _scheme(request, mixtures, draws_left(), warnings, fit.log_missed)


def _scheme(
    request: Request,
    densities: tuple[Mixture | Histograms, ...],
    n: int,
    warnings: tuple[ElmWarning, ...],
    log_missed: float,
) -> Scheme:
    scorer, nets = request.scorer, n // (sum(MIXTURE_SHARES.values()) * (LEAST_NETS - 4))
    net = 1 << min(max(nets.bit_length() - 1, 0), 10)
    family = BlackBox(
        request.event,
        scorer.calls,
        warnings,
        log_missed,
        scorer=scorer,
        scores=Shared(scorer),
        net=net,
    )
    parts = [
        Density(name, density.log_ratio, density.net, log_constant=0.0, share=share)
        for (name, share), density in zip(MIXTURE_SHARES.items(), densities)
    ]
    target = Density("target", partial(family.above, request.event.level))
    return Scheme([*parts, target], n=n, control_variates=True, family=family)


def _units(request: Request) -> Array:
    """Return each part's spread near the centre, so that no part's unit hides another's slope."""
    scorer = request.scorer
    count = min(UNIT_CALLS, request.budget // 20)
    margins = scorer.parts(request.rng.standard_normal((count, scorer.event.inputs.size)))
    margins = np.ma.masked_where(~(np.abs(margins) < HUGE), margins) - scorer.event.levels
    spreads, sizes = margins.std(axis=0).filled(0.0), np.abs(margins).mean(axis=0).filled(0.0)
    return np.where(spreads > 1e-12 * sizes, spreads, np.where(sizes > 0, sizes, 1.0))
