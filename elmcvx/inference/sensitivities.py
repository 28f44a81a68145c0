"""How the features depend on the unknowns θ, and what D says of those that it feels.

A move of θ changes a density's feature φ_t by φ_t (Q_t − Q̄), and a mean's by that and by φ_r ∂h.
To the moment equations, that is one more change in the features' means. So y follows θ just as it
follows the noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.joint import Scores, sampled_slopes
from elmcvx.formulation.objective import Derivatives
from elmcvx.formulation.polyhedron import null_space
from elmcvx.noise.features import bin_features, features
from elmcvx.noise.moments import Products
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.unknowns import STEP
from elmcvx.tolerances import NEGLIGIBLE


@np.errstate(under="ignore")
def sensitivities(matrix: WeightMatrix, z: Array) -> Array:
    """Return the slopes of the features' means in θ, with z held."""
    s, width = len(matrix.names), matrix.size - len(matrix.bins)
    found, rows = (
        np.zeros((matrix.size, len(matrix.unknowns))),
        np.append(range(s), matrix.mean_rows),
    )
    densities = {one.row: np.empty(matrix.n) for one in matrix.observed if one.function}
    for columns in matrix.all_blocks():
        phi = features(matrix, z, columns)
        blocks = [(phi, np.arange(width))]
        if matrix.bins:
            blocks.append((bin_features(matrix, phi, columns), np.arange(width, matrix.size)))
        p = phi[matrix.sampled] / phi[matrix.sampled].sum(axis=0)
        average = np.einsum("tj,tkj->jk", p, sampled_slopes(matrix, columns))
        for block, entries in blocks:
            found[entries, : matrix.fitted] -= block @ average
            for row, places, table in matrix.blocks_of_slopes:
                own = np.flatnonzero(rows[entries] == row)
                products = block[own] @ table[:, columns].T
                found[np.ix_(entries[own], places)] += products * matrix.units[places]
        for row, whole in densities.items():
            whole[columns] = phi[row]
    for k, unknown in enumerate(matrix.unknowns):
        for function in (own for own in matrix.functions if unknown.key in own.keys):
            table = unknown.unit * function.slopes(matrix.point, unknown.key, STEP * unknown.unit)
            for place, one in enumerate(matrix.observed, s):
                if one.function is function:
                    slopes = np.where(one.support, table[one.column], 0.0) / one.unit
                    found[place, k] += densities[one.row] @ slopes
    return found / matrix.n


def score_places(matrix: WeightMatrix) -> Array:
    """Return which features are the scores for β."""
    return len(matrix.names) + np.arange(matrix.fitted)


def with_scores(matrix: WeightMatrix, scores: Scores) -> WeightMatrix:
    own = (replace(one, values=values) for one, values in zip(matrix.observed, scores.values))
    return replace(matrix, observed=(*own, *matrix.observed[matrix.fitted :]))


def with_scatter_of_scores(
    matrix: WeightMatrix, products: Products, joint: Derivatives
) -> Products:
    """Return the products with the scores' part of n Ω, for independent draws.

    A score depends on who drew, and has mean 0 given the draw. So its covariance is D's Hessian,
    less what the fixed counts take away; and it is tied to other features only by those counts.
    """
    s, places, scatter = len(matrix.sampled), score_places(matrix), products.scatter.copy()
    cross = joint.hessian[s:, :s] / products.plain
    scatter[places] = cross @ products.across.T
    scatter[:, places] = scatter[places].T
    scatter[np.ix_(places, places)] = joint.hessian[s:, s:] - cross @ joint.hessian[:s, s:]
    return replace(products, scatter=scatter)


@dataclass(frozen=True, eq=False)
class Scoring:
    """The scores in the likelihood's curvature: g_score = ``following`` @ g_sampled + e.

    The moment equations tie z to the masses, but no equation ties β. A change of the masses moves
    (z, β) by the cheapest way that keeps those equations, and the scores follow so as to give that
    move. Beyond it, β costs only its own rise in D, as if e had the covariance ``freedom`` / n.

    ``links`` is the inverse of D's Hessian in z alone, on the equations that are kept.
    """

    following: Array
    freedom: Array
    links: Array

    @classmethod
    def of(cls, hessian: Array, lifted: Array, pinned: Array) -> "Scoring":
        """``lifted`` is the Hessian in z, made regular. ``pinned`` has the equalities' normals."""
        s, pinned = len(lifted), pinned * (np.abs(pinned) > NEGLIGIBLE)
        kept = null_space(pinned[:, :s])
        links = kept @ np.linalg.solve(kept.T @ lifted @ kept, kept.T)
        cheapest = hessian[:, :s] @ links
        # A pull along a normal moves nothing. So one on a pinned z is as good as one on β.
        on_beta = -pinned[:, s:].T @ np.linalg.pinv(pinned[:, :s].T)
        on_beta = np.hstack([on_beta, np.eye(len(hessian) - s)])
        return cls(
            following=on_beta @ (cheapest - np.eye(len(hessian), s)),
            freedom=on_beta @ (hessian - cheapest @ hessian[:s]) @ on_beta.T,
            links=links,
        )
