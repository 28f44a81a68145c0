"""What the marginals' own precision does to an answer, however many draws are made."""

import math
from dataclasses import replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.events.event import Exceeds, SumExceeds
from elmcvx.rare.running.run import Reading

NOTICEABLE = 0.01
"""The share of the probability, or of the hits, from which untrusted inputs earn a warning."""


def with_marginals_error(
    event: Exceeds, reading: Reading, scored: tuple[Array, Array] | None
) -> Reading:
    """Keep the error bar above that of the tails, and warn if they were rounded or extrapolated."""
    estimate, depth, accuracy = reading.estimate, -reading.estimate.value, event._inputs.accuracy
    if math.isinf(depth) or (depth == 0 and estimate.std_error == 0):
        return reading
    error = max(estimate.std_error, accuracy * (abs(depth) + event.d))
    if estimate.std_error or accuracy > 1e-15:
        reading = replace(reading, estimate=replace(estimate, std_error=error))
    if isinstance(event, SumExceeds):
        doubt = event._extrapolation(depth)
    else:
        doubt = scored and _untrusted_hits(event, depth, *scored)
    return reading.warned(doubt) if doubt else reading


def _untrusted_hits(event: Exceeds, depth: float, points: Array, scores: Array) -> str | None:
    """The later hits of any method roughly follow the inputs' law given the event."""
    hits = points[scores >= event.gamma]
    hits = hits[len(hits) // 2 :]
    for marginal, where in event._inputs.groups:
        for side, end in zip((-1.0, 1.0), marginal.trusted):
            beyond = side * hits[:, where] >= side * end
            if beyond.any(axis=1).sum() <= NOTICEABLE * len(hits):
                continue
            hazard = float(np.logaddexp(0.0, side * marginal.logit(end))) - math.log(len(where))
            if hazard < depth - math.log(NOTICEABLE):
                return (
                    f"The answer rests on values of input {where[beyond.sum(axis=0).argmax()]}, "
                    f"{marginal.label}, beyond {end:.6g}. There they round to the end of their "
                    "range or their tail is extrapolated, and the error bar omits that. Give the "
                    "input a marginal in which this tail is far from any end, such as a normal."
                )
    return None
