"""Finishing an integral over a discrete space, with the exact sum over the points already visited.

That sum is the constant of one more density: the posterior, cut down to those points. Independent
draws then need only tell what share of the posterior it holds, as in capture and recapture.
"""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.samplers.bayesian import Problem
from elmcvx.samplers.rungs import Population
from elmcvx.samplers.sequential import Ladder
from elmcvx.weights import log_sum


def visited(problem: Problem, first: Population, second: Ladder) -> tuple[float, Array]:
    """Return the log of Σ prior × L over the distinct points of ``first``, and the log-weights of
    that density at the points of ``second``."""
    assert problem.columns is not None
    known, rows = np.unique(_keys(first.points), return_index=True)
    x = problem.columns.random_part(first.points[rows])
    log_priors = sum(law.log_pdf(x[:, own]).sum(axis=1) for law, own in problem.groups)
    log_weights = np.where(np.isin(_keys(second.points), known), second.log_likelihoods, -np.inf)
    return float(log_sum(log_priors + first.log_likelihoods[rows])), log_weights


def _keys(points: Array) -> Array:
    """Return each row's bytes as one item. Adding 0.0 turns −0.0 into 0.0."""
    rows = np.ascontiguousarray(points + 0.0)
    return rows.view(f"V{rows[0].nbytes}").ravel()
