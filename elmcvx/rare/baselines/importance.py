"""Importance sampling: from the user's density, or from the thesis's product of marginals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats
from elmcvx.arrays import Array, block_for
from elmcvx.errors import InputError
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.events.sums import independent_sum, row_sums
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.tilting.conditioned import ConditionedSum
from elmcvx.samplers.draws import Draws, one_each
from elmcvx.samplers.proposals.product import ProductOfMarginals


@dataclass(frozen=True)
class Proposal:
    """A density to sample from in ``estimate(event, method=proposal)``.

    ``sample(n, rng)`` returns independent inputs of shape (n, d), and ``log_pdf(points)`` their
    normalised log-density. It must be positive all over the event, or the estimate is too low.
    """

    sample: Callable[[int, np.random.Generator], Any]
    log_pdf: Callable[[Array], ArrayLike]

    def __post_init__(self) -> None:
        if not (callable(self.sample) and callable(self.log_pdf)):
            raise InputError("A Proposal takes two functions: sample(n, rng) and log_pdf(points).")


def _proposed(scorer: Scorer, proposal: Proposal, n: int, rng: np.random.Generator) -> Array:
    event, drawn = scorer.event, Draws.of(proposal.sample(n, rng))
    points = floats(drawn.points, "The proposal's sample")
    points = points[:, None] if points.ndim == 1 else points
    whole = points.shape == (n, len(event.marginals))
    if not whole and points.shape != (n, event.d) or drawn.chains is not None:
        raise InputError(
            f"The proposal's sample returned shape {points.shape}; it must return independent "
            f"draws of shape {(n, event.d)}. For Markov chains, use a Scheme."
        )
    own = one_each(proposal.log_pdf(points.copy()), n, "The proposal's log_pdf")
    if not np.isfinite(own).all():
        raise InputError(
            f"The proposal drew {points[np.isfinite(own).argmin()].tolist()}, where its log_pdf is "
            "not finite. Check that sample and log_pdf describe one density."
        )
    log_weights = event.log_pdf(points) - own
    points = event.columns.random_part(points)
    inside = np.flatnonzero(log_weights > -np.inf)
    log_weights[inside[scorer.at(points[inside]) < event.level]] = -np.inf
    return log_weights


def importance(scorer: Scorer, proposal: Proposal) -> Averaged:
    return Averaged(partial(_proposed, scorer, proposal), block_for(scorer.event.d))


def _from_product(
    product: ProductOfMarginals, gamma: float, n: int, rng: np.random.Generator
) -> Array:
    points, log_weights = product.sample(n, rng), np.full(n, -np.inf)
    hits = row_sums(points) >= gamma
    log_weights[hits] = -product.log_ratio(points[hits])
    return log_weights


def mcis(request: Request) -> Averaged:
    """Markov chain importance sampling. As in the thesis, the pilot has half as many draws."""
    event = request.event
    n = request.plan.n
    budget = request.budget
    rng = request.rng
    target = ConditionedSum.of(independent_sum(event, "MCIS"), rng)
    pilot = max(min((n or 40_000) // 2, budget // 3, (1 << 21) // event.d), 1)
    weights = partial(_from_product, target.product(pilot, rng), event.level)
    return Averaged(weights, 4 * block_for(event.d), pilot=pilot)
