"""Fitting mixtures by expectation–maximisation (EM).

A point's *responsibilities* are the chances that it came from each component. The E step finds them
by Bayes's rule, and the M step refits each component to the points that it is responsible for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.weights import effective_size

CLUSTER_STEPS = 12
"""EM steps for clusters. They only divide the points among later fits, so need not converge."""
SHARE_STEPS = 30
"""EM steps for shares alone."""


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """K normals in d dimensions, fitted to n points. Any leading axes are separate problems.

    Attributes
    ----------
    shares, means, covariances : of shapes (K,), (K, d) and (K, d, d).
    responsibilities : of shape (K, n).
    log_likelihood : the weighted mean of the log-density at the points, less d log(2π) / 2.
    """

    shares: Array
    means: Array
    covariances: Array
    responsibilities: Array
    log_likelihood: Array


@np.errstate(under="ignore")
def _expectation(log_joint: Array) -> tuple[Array, Array]:
    """From log(share × density), return the responsibilities and the mixture's log-density."""
    top = log_joint.max(axis=-2, keepdims=True)
    joint = np.exp(np.maximum(log_joint - top, -200.0))  # No component is ever left empty.
    total = joint.sum(axis=-2, keepdims=True)
    return joint / total, (top + np.log(total))[..., 0, :]


@np.errstate(under="ignore")
def normal_mixture(
    points: Array,
    weights: Array,
    responsibilities: Array,
    ridge: Callable[[Array], Array],
    steps: int,
) -> NormalMixture:
    """Run EM from these ``responsibilities``, on points whose weights sum to 1.

    The likelihood has no maximum, since a component can shrink onto one point. So ``ridge`` takes
    each component's weights on the points, and gives a variance to add to its own.
    """
    d = points.shape[-1]
    # With every product x_i x_j at hand, both steps are matrix products.
    products = (points[..., :, None] * points[..., None, :]).reshape(*points.shape[:-1], d * d)
    for _ in range(steps):
        held = responsibilities * weights + 1e-300
        shares = held.sum(axis=-1)
        means = held @ points / shares[..., None]
        covariances = (held @ products / shares[..., None]).reshape(*means.shape, d)
        covariances -= means[..., :, None] * means[..., None, :]
        covariances += ridge(held)[..., None, None] * np.eye(d)
        # With P = Σ⁻¹, log N(x) is μᵀP x − xᵀP x / 2 − (μᵀP μ + log det Σ) / 2, and a constant.
        precisions = np.linalg.inv(covariances)
        linear = (precisions @ means[..., None])[..., 0]
        offsets = (linear * means).sum(axis=-1) + np.linalg.slogdet(covariances)[1]
        quadratic = precisions.reshape(*shares.shape, d * d) @ products.mT
        responsibilities, log_densities = _expectation(
            (np.log(shares) - offsets / 2)[..., None] + linear @ points.mT - quadratic / 2
        )
    return NormalMixture(
        shares=shares,
        means=means,
        covariances=covariances,
        responsibilities=responsibilities,
        log_likelihood=log_densities @ weights,
    )


def clusters(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Return the responsibilities of up to ``count`` clusters, for points of about unit spread.

    Greedy k-means++ starts them: each centre is the best of three points, which are drawn in
    proportion to their squared distances from the centres so far.
    """
    distances = np.full((count, len(points)), 1e6)
    for k in range(count):
        chances = weights * (distances.min(axis=0) + 1e-12)
        picks = rng.choice(len(points), 3, p=chances / chances.sum())
        tried = np.square(points - points[picks, None]).sum(axis=2)
        distances[k] = tried[(np.minimum(tried, distances.min(axis=0)) @ weights).argmin()]
    size = effective_size(weights)

    def ridge(held: Array) -> Array:
        return 1e-4 + points.shape[1] / (1 + size * held.sum(axis=1)) ** 1.5

    nearest = distances == distances.min(axis=0)
    return normal_mixture(points, weights, nearest, ridge, CLUSTER_STEPS).responsibilities


def likeliest_shares(log_densities: Array) -> Array:
    """Return the shares of some fixed densities, one to a row, that make the points likeliest.

    That punishes a density that leaves out a mode, and one that wastes its draws.
    """
    logs = np.maximum(log_densities, -1e300)
    shares = np.full(len(logs), 1 / len(logs))
    for _ in range(SHARE_STEPS):
        shares = _expectation(logs + np.log(shares)[:, None])[0].mean(axis=1)
    return shares
