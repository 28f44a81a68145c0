"""The automatic scheme for any event. Its pilot has three stages: survey, adaptation and doubts.

If the mixtures fit, they are drawn from afresh and the target is an unsampled density. If not,
histograms are tried in their place, and failing those a splitting run.
"""

from dataclasses import dataclass
from functools import partial

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.noise.chains import MANY_CHAINS
from elmcvx.rare.black_box.many import scattered_climb
from elmcvx.rare.black_box.nested import nested_scheme
from elmcvx.rare.black_box.separable import tuned_histograms
from elmcvx.rare.exploring import tuning
from elmcvx.rare.exploring.adaptation import Adapted, adapt
from elmcvx.rare.exploring.calls import Calls
from elmcvx.rare.exploring.survey import Survey, search
from elmcvx.rare.schemes.family import Labels, Normalised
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

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        calls, scale, budget = Calls(request.scorer), request.scale, request.budget
        if climb := scattered_climb(calls, scale, request.rng):
            n = min(request.plan.n or scale - calls.spent, budget - calls.spent)
            return nested_scheme(calls, climb, None, n, ())
        survey = search(calls, scale, budget, request.rng)
        fit = adapt(survey, budget, request.rng)
        is_poor = fit.doubt or fit.worth < tuning.POOR_WORTH
        noise = survey.noise() if is_poor and calls.spent < budget else None
        may_split, doubt = survey.is_measured and not noise, fit.doubt
        doubt = doubt or (noise and "the same point has two scores")
        blend = Mixture.of([fit.fitted, fit.widened], [1, 1])
        densities: tuple[Mixture | Histograms, ...] = (fit.fitted, fit.widened, fit.wide)
        if may_split and (rival := _rival(survey, fit, request)):
            densities, may_split = (rival[0], blend, fit.wide), False
            doubt = None if rival[1] > tuning.TRUSTED_HITS else doubt
        n = min(request.plan.n or max(scale - calls.spent, scale // 3), budget - calls.spent)
        message = f"The error bar may be too small: {doubt}. {noise or 'Raise max_evaluations.'}"
        found = (ElmWarning(message, "weights"),) if doubt else ()
        if doubt and may_split and n >= tuning.LEAST_PER_LEVEL * (2 + len(survey.climb.stages)):
            return nested_scheme(calls, survey.climb, blend, n, found)
        nets = n // (sum(SHARES.values()) * (LEAST_NETS - 4))
        net = 1 << min(max(nets.bit_length() - 1, 0), 10)
        family = cls(request.event, calls.spent, found, scores=Shared(request.scorer), net=net)
        parts = [
            Density(name, density.log_ratio, density.net, 0.0, share)
            for (name, share), density in zip(SHARES.items(), densities)
        ]
        target = Density("target", partial(family.above, calls.gamma))
        return Scheme([*parts, target], n=n, control_variates=True, family=family)

    @property
    def batch(self) -> int:
        return self.net * sum(SHARES.values())

    def block(self, points: Array) -> int:
        return len(points)

    def labels(self, labels: Array | None, batches: int) -> Labels:
        # Too few nets cannot be compared, but a net's error is below that of independent draws.
        return {"chains": labels if batches > MANY_CHAINS else None}


def _rival(survey: Survey, fit: Adapted, request: Request) -> tuple[Histograms, float] | None:
    """Return histograms, and the effective size of their last round, if they beat a poor fit."""
    size = max(int(survey.scale * tuning.HISTOGRAM_ROUND_SHARE), 20)
    rounds = (request.budget - survey.calls.spent) // (2 * size)
    is_poor = fit.doubt or (survey.climb.has_plateaus and fit.worth < tuning.POOR_WORTH)
    if not is_poor or rounds < 2:
        return None
    product, worth = tuned_histograms(survey, size, rounds, request.rng)
    wins = worth * size > tuning.USABLE_HITS and worth > (1 if fit.doubt else 2) * fit.worth
    return (product, worth * size) if wins else None
