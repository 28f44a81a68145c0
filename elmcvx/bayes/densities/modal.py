"""A layer that makes each coordinate normal, however many modes it has."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from elmcvx.arrays import Array
from elmcvx.bayes.densities.monotone import MarginalLayer
from elmcvx.samplers.proposals.clustering import normal_mixture

COMPONENTS, EM_STEPS = (1, 2, 4, 7, 12, 24), 60
"""The numbers of normals that are tried for each coordinate, and the EM steps that each gets."""

STAND_INS = 400
"""The number of weighted order statistics that stand for a column. They are closer in the tails."""

KNOT_SCORES = np.linspace(-4.5, 4.5, 37)
"""The map's knots, in standard deviations from each normal's mean."""


@dataclass(frozen=True, eq=False)
class Modal(MarginalLayer):
    """Each coordinate's law is taken to be a mixture of normals, chosen by Akaike's criterion."""

    @classmethod
    def fitted(cls, points: Array, sample_size: float) -> "Modal":
        n, ordered = len(points), np.sort(points, axis=0).T
        ends = np.unique((n * (1 - np.cos(np.linspace(0, np.pi, STAND_INS + 1))) / 2).round())
        x = ordered[:, ((ends[1:] + ends[:-1] - 1) / 2).astype(int)]
        weights = np.diff(ends) / n
        tried: list[tuple[Array, Array]] = []
        for count in (k for k in COMPONENTS if k == 1 or 40 * k <= sample_size):
            tried.append(_mixtures(x, weights, count, sample_size))
            if np.argmin([costs for costs, _ in tried], axis=0).max() < len(tried) - 2:
                break  # Two larger mixtures in a row have helped no coordinate.
        best = np.argmin([costs for costs, _ in tried], axis=0)
        pins = [_pins(tried[k][1][:, i], ordered[i]) for i, k in enumerate(best)]
        return cls(*map(tuple, zip(*pins)))

    def without_edges(self) -> "Modal":
        """The tails are already those of one wide normal."""
        return self


def _mixtures(x: Array, weights: Array, count: int, sample_size: float) -> tuple[Array, Array]:
    """Fit each row. Return its cost, and (shares, means, deviations), each of shape (d, count)."""
    cuts = ndtr(np.linspace(-1, 1, count + 1)[1:-1] * np.log(count + 1) / 1.3)
    slices = np.searchsorted(cuts, np.cumsum(weights) - weights / 2) == np.arange(count)[:, None]
    slices = np.broadcast_to(slices, (len(x), *slices.shape))
    medians = np.median(x, axis=1, keepdims=True)
    # A normal that holds few draws is kept as wide as the gaps between them, and one on a repeated
    # value wider than the rounding of its variance.
    floors = np.square(np.gradient(x, axis=1) / 2) + 1e-13 * np.square(x - medians)

    def ridge(held: Array) -> Array:
        return (held * floors[:, None]).sum(axis=-1) / held.sum(axis=-1)

    fit = normal_mixture(
        (x - medians)[..., None], weights, slices, ridge, EM_STEPS if count > 1 else 1
    )
    means, deviations = medians + fit.means[..., 0], np.sqrt(fit.covariances[..., 0, 0])
    return 3 * count - sample_size * fit.log_likelihood, np.array([fit.shares, means, deviations])


@np.errstate(under="ignore")
def _pins(mixture: Array, ordered: Array) -> tuple[Array, Array]:
    """Return some values, and their normal scores. One wide normal fills any gap between modes."""
    wide = [1 / len(ordered), (ordered[0] + ordered[-1]) / 2, (ordered[-1] - ordered[0]) / 2]
    shares, means, deviations = np.column_stack([mixture, wide])
    values = np.unique(means + np.outer(KNOT_SCORES, deviations))
    z = (values[:, None] - means) / deviations
    logs = np.log(shares / shares.sum())
    below, above = (logsumexp(logs + log_ndtr(side * z), axis=1) for side in (1, -1))
    scores = np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))
    rises = np.diff(np.maximum.accumulate(scores), prepend=-np.inf) > 1e-10
    return values[rises], scores[rises]
