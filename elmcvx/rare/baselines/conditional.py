"""The conditional estimator of Asmussen and Kroese (2006).

For identical terms it averages d · P(X ≥ max(M, γ − S)) over plain draws of the other d − 1. For
unlike terms, the one to leave out is drawn too, mostly by the size of its tail.
"""

from functools import partial

import numpy as np

from elmcvx.arrays import Array, block_for
from elmcvx.rare.baselines.averaged import Averaged
from elmcvx.rare.events.sums import independent_sum
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.tilting.largest import Largest


def _weights(largest: Largest, log_choices: Array, n: int, rng: np.random.Generator) -> Array:
    y = np.empty((largest.event.d, n))
    if len(log_choices) == 1:
        rng.standard_exponential(out=y[:-1])
        return largest.log_weight(y.T)
    absent = rng.choice(len(log_choices), size=n, p=np.exp(log_choices))
    rng.standard_exponential(out=y)[largest.lasts[absent], np.arange(n)] = np.nan
    return largest.log_weight(y.T) - log_choices[absent]


def asmussen_kroese(request: Request) -> Averaged:
    event = request.event
    largest = Largest.of(independent_sum(event, "The Asmussen–Kroese estimator", discrete=True))
    return Averaged(partial(_weights, largest, largest.log_choices()), block_for(event.d))
