"""Finishing an integral over a discrete space, with the exact sum over the points already visited.

That sum is the constant of one more density: the posterior, cut down to those points. Independent
draws then need only tell what share of the posterior it holds, as in capture and recapture.
"""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.priors import Prior
from elmcvx.samplers.sequences.sequential import Ladder
from elmcvx.weights import log_sum


def visited(prior: Prior, first: Particles, second: Ladder) -> tuple[float, Array]:
    """Return the log of Σ prior × L over the distinct points of ``first``, and the log-weights of
    that density at the points of ``second``."""
    x, others = (prior.columns.random_part(prior.points(own.points)) for own in (first, second))
    known, rows = np.unique(_keys(x), return_index=True)
    log_priors = sum(law.log_pdf(x[rows][:, own]).sum(axis=1) for law, own in prior.groups)
    log_weights = np.where(np.isin(_keys(others), known), second.log_likelihoods, -np.inf)
    return float(log_sum(log_priors + first.scores[rows])), log_weights


def _keys(points: Array) -> Array:
    """Return each row's bytes as one item. Adding 0.0 turns −0.0 into 0.0."""
    rows = np.ascontiguousarray(points + 0.0)
    return rows.view(f"V{rows[0].nbytes}").ravel()
