"""Crude Monte Carlo: the share of plain draws that fall in the event."""

from functools import partial

import numpy as np

from elmcvx.arrays import Array, block_for
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.events.sums import CompoundExceeds
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import indicator
from elmcvx.samplers.laws.closed import LogNormal, Normal


def _hits(scorer: Scorer, n: int, rng: np.random.Generator) -> Array:
    inputs = scorer.event.inputs
    if isinstance(scorer.event, CompoundExceeds):
        scores = scorer.event.totals(n, rng)
    elif not inputs.are_independent or isinstance(inputs.marginals[0].law, Normal | LogNormal):
        scores = scorer.at(inputs.from_normal(rng.standard_normal((n, inputs.size))))
    else:
        scores = scorer.at(inputs.quantile(rng.standard_exponential((n, inputs.d))))
    return indicator(scores[~np.isnan(scores)] >= scorer.event.level)


def crude(request: Request) -> Averaged:
    scorer = request.scorer
    return Averaged(partial(_hits, scorer), block_for(scorer.event.d), binomial=True)
