"""Control variates: a regression on every residual, with gains from the measured noise.

The residuals are those of the knowledge, and of the moment equations that known constants have
replaced. It is stage 7 once more, with the measured Ω in place of that of independent draws.
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri, ndtr

from elmcvx.arrays import Array
from elmcvx.inference.belief import Belief, Residuals
from elmcvx.inference.conditioning import Conditioned, regress
from elmcvx.inference.joining import of_parts
from elmcvx.inference.linearising import Linearisation, Parts, local
from elmcvx.inference.nearest import Nearest, nearest
from elmcvx.inference.premises import Premises

PLAUSIBLE = 5.0
"""A residual of more standard errors than this is not noise that the sample has measured."""

LEAST_FACTOR = 0.1
"""A regression may not cut an average of positive weights to less than this share of itself."""


def regression(premises: Premises, parts: Parts) -> tuple[Belief, Nearest]:
    """Return the belief that stage 7 starts from, and its answer."""
    prior = of_parts(premises, parts, [part.belief for part in parts])[0]
    if not premises.samples.is_network and (unused := parts[0].unused):
        prior = regress(_damp(prior, regress(prior, unused)), unused).belief
    found = nearest(prior, premises)
    if (damped := _damp(prior, found.conditioned, found.held)) is not prior:
        found = nearest(prior := damped, premises)
    # Adding this to the start, and not to the answer, leaves the knowledge met.
    shift = np.zeros(len(found.y))
    for k, (part, places) in enumerate(zip(parts, premises.places)):
        own = _as_averages(part, local(premises, parts, k, found.y))[: len(places)]
        shift[places] += np.where(premises.is_stated[places], 0.0, own)
    if shift.any():
        found = nearest(prior := replace(prior, y=prior.y + shift), premises)
    return prior, found


def _damp(belief: Belief, *checks: Conditioned) -> Belief:
    """Add as much noise to each feature as would explain any residual that is implausible.

    Two densities may differ mainly where no draw has been. Their difference then has a tiny
    measured variance and a real residual, and a regression would extrapolate from it without bound.
    """
    size = unexplained_noise(*checks)
    return replace(belief, noise=belief.noise.widened(size)) if size else belief


def unexplained_noise(*checks: Conditioned) -> float:
    """Return the noise in each feature that would make every residual plausible, or 0."""
    return max(_least_noise(check.varying, check.broken) for check in checks)


def _least_noise(*whitened: Residuals) -> float:
    values = np.concatenate([own.values for own in whitened])
    if values @ values <= chdtri(max(len(values), 1), 2 * ndtr(-PLAUSIBLE)):
        return 0.0
    ways, sizes, _ = np.linalg.svd(np.vstack([own.slopes for own in whitened]), full_matrices=False)
    distances = np.abs(values @ ways)
    # A measurement that is far off is more likely wrong itself, and says nothing of the draws.
    is_exact = np.square(ways.T @ np.vstack([own.outside for own in whitened])).sum(axis=1) < 0.01
    # Features are near 1, so what would need more noise than that is a plain contradiction.
    chosen = is_exact & (distances > PLAUSIBLE) & (distances < sizes)
    return float((distances[chosen] / sizes[chosen]).max(initial=0.0))


def _as_averages(part: Linearisation, y: Array) -> Array:
    """Return what to add to y, since a regression corrects an average and not its log.

    A correction δ multiplies an unsampled constant by 1 + δ, and divides a mean under it by that.
    """
    matrix, move = part.matrix, y - part.anchor
    own, found = move - part.followed(move[part.kept]), np.zeros(len(y))
    factors, rows = np.ones(len(matrix.names)), matrix.unsampled
    factors[rows] = np.maximum(1 + own[rows], LEAST_FACTOR)
    found[rows] = np.log(factors[rows]) - own[rows]
    means = slice(len(factors), matrix.size)
    found[means] = own[means] * (1 / factors[matrix.mean_rows] - 1)
    return found
