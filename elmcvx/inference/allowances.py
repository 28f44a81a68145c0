"""Allowances in the variance, for gains that were estimated and for a tail that was not seen."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.inference.belief import Belief
from elmcvx.inference.linearising import Linearisation, Parts, by_part
from elmcvx.inference.premises import Premises
from elmcvx.noise.features import features
from elmcvx.noise.noise import JointNoise


def with_measured_noise(premises: Premises, parts: Parts, belief: Belief) -> Belief:
    """Return the sandwich: the likelihood gave the gains, and the measured noise gives the errors.

    The gains rest on all the draws, over the design effect of the residuals that they multiply.
    """
    noises = tuple(part.moments.noise for part in parts)
    belief = replace(belief, noise=JointNoise(noises) if premises.samples.is_network else noises[0])
    if not belief.used:
        return belief
    slopes = by_part(parts, np.vstack([residuals.slopes for residuals in belief.used]))
    worths = [
        p.matrix.n / max(design_effect(p, own), 1.0) for p, own in zip(parts, slopes) if own.any()
    ]
    return with_unseen_tail(premises, parts, replace(belief, worth=min(worths, default=0.0)))


def design_effect(part: Linearisation, slopes: Array) -> float:
    """Return the measured variance of some combinations of features, over the independent one."""
    if part.matrix.is_independent:
        return 1.0
    measured = part.moments.noise.along(slopes)[0].sum()
    independent = np.sum(slopes @ part.moments.scatter * slopes) / part.matrix.n
    return float(measured / independent) if measured > 0 and independent > 0 else 1.0


def with_unseen_tail(premises: Premises, parts: Parts, belief: Belief) -> Belief:
    """Allow for a tail with about the mass of one draw.

    Known means can cancel the error wherever the draws lie, and what is left comes from that tail.
    The largest leverage says how far the regression leans on its outermost draws, and so how far it
    would have to extrapolate to a draw beyond them.
    """
    if not ((known := {*premises.knowledge.means}) and belief.used):
        return belief
    slopes = np.vstack([residuals.slopes for residuals in belief.used])
    # They were whitened by the noise that gave the gains, which need not be the measured one.
    given = sum(np.square(residuals.outside).sum() for residuals in belief.used)
    slopes = slopes / np.sqrt((belief.noise.along(slopes)[0].sum() + given) / len(slopes) + 1e-300)
    unseen = []
    for part, own in zip(parts, by_part(parts, slopes)):
        has_means = any(mean.key in known for mean in part.matrix.observed)
        leverage = _largest_leverage(part, own) if has_means else 0.0
        unseen.append(part.moments.one_draw(part.matrix) * leverage**0.5)
    return replace(belief, unseen=sparse.csr_array(sparse.block_diag(unseen)))


def _largest_leverage(part: Linearisation, slopes: Array) -> float:
    """Return the largest share that one draw has in the variance of some whitened residuals.

    That is the draw's leverage in the regression on them. In a chain, the τ draws of one excursion
    count as one.
    """
    matrix, moments, largest = part.matrix, part.moments, 0.0
    excursion = max(design_effect(part, slopes), 1.0)
    slopes = slopes[:, : matrix.size - len(matrix.bins)] / matrix.n
    centres = slopes @ moments.across[: slopes.shape[1]] / moments.plain
    for k, row in enumerate(matrix.sampled):
        for columns in matrix.blocks(row):
            terms = slopes @ features(matrix, moments.z, columns) - centres[:, k, None]
            largest = max(largest, np.square(terms).sum(axis=0).max() * excursion**2)
    return min(largest, 1.0)
