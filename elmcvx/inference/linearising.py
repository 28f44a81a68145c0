"""Stage 6: the moment equations, linearised at a point y called the anchor.

With m the features' means and G the means of their products, the equations say that m_t = λ_t for a
sampled density, m_u = 1 for an unsampled one, and m_h = μ m_r for a mean under density r. A move Δ
of the sampled log ℓ changes the first by −H Δ. So within the equalities that are held,

    Δ = K (m − λ),    K = H⁻¹ on the directions that they leave free,

and the other unknowns follow. The same map takes the features' noise to the error of y. Where stage
8 has given the draws the factors q, every mean is weighted by them. Any unknowns β in the sampled
weights join the sampled log ℓ here, with their scores as features. ``sensitivities`` has that part.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.joint import Scores
from elmcvx.formulation.objective import Derivatives
from elmcvx.formulation.polyhedron import OURS, Polyhedron, null_space
from elmcvx.inference.belief import Belief, Residuals
from elmcvx.inference.links import NO_LINK, WeakestLink, require_unseparated
from elmcvx.inference.premises import Premises
from elmcvx.inference.sensitivities import (
    Scoring,
    score_places,
    sensitivities,
    with_scatter_of_scores,
    with_scores,
)
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.knowledge.statements import Role
from elmcvx.noise.crossings import lift_hessian
from elmcvx.noise.features import averaged_z
from elmcvx.noise.moments import Moments, Products, measure
from elmcvx.noise.noise import Noise
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.solvers.kkt import Certificate
from elmcvx.solvers.quadratic import cholesky_factor, pad_hessian
from elmcvx.solvers.task import Task


@dataclass(frozen=True, eq=False)
class Linearisation:
    """One sample's moments, and all that follows from them to first order.

    Attributes
    ----------
    anchor : the y at which they were measured. Its other entries are averages, given those of x.
    held : the convex problem's equalities on x, with any bounds that leave no room.
    here, inverse : D's derivatives in all that it depends on, and K on x.
    unseen : which densities are zero at every draw. Their entries of y mean nothing.
    """

    task: Task
    certificate: Certificate
    anchor: Array
    moments: Moments
    held: Polyhedron
    here: Derivatives
    inverse: Array
    unseen: Array

    @property
    def matrix(self) -> WeightMatrix:
        return self.task.matrix

    @cached_property
    def kept(self) -> Array:
        """The entries of y that make x."""
        return np.append(self.matrix.sampled, np.arange(self.matrix.size, len(self.anchor)))

    @cached_property
    def _means(self) -> slice:
        return slice(len(self.matrix.names), self.matrix.size)

    @cached_property
    def _drivers(self) -> Array:
        """The features whose means make D's gradient."""
        return np.append(self.matrix.sampled, score_places(self.matrix))

    @cached_property
    def _slopes_of_the_rest(self) -> tuple[Array, Array]:
        """The unsampled densities and the means, and their slopes in the sampled log ℓ and θ."""
        matrix, across, own = self.matrix, self.moments.across, self.matrix.mean_rows
        if matrix.unknowns:
            across = np.hstack([across, sensitivities(matrix, self.moments.z)])
        m = np.maximum(self.moments.mean, 1e-300)
        averages = across[matrix.unsampled] / m[matrix.unsampled, None]
        means = (across[self._means] - self.anchor[self._means, None] * across[own]) / m[own, None]
        return np.delete(np.arange(matrix.size), matrix.sampled), np.vstack([averages, means])

    def followed(self, moves: Array) -> Array:
        """Return the moves of y that go with moves of x, in columns."""
        if len(moves) == len(self.anchor):
            return moves
        rest, slopes = self._slopes_of_the_rest
        found = np.zeros((len(self.anchor), *moves.shape[1:]))
        found[self.kept], found[rest] = moves, slopes @ moves[: self.task.theta.stop]
        return found

    @property
    def optimum(self) -> Array:
        """y at the solver's optimum, inequalities and all."""
        return self.anchor + self.followed(self.certificate.optimum.x - self.anchor[self.kept])

    @cached_property
    @np.errstate(under="ignore")
    def belief(self) -> Belief:
        """The estimate without the inequalities, with J.

        An active bound is not held, because it hides the noise on one side only.
        """
        matrix, moments, s = self.matrix, self.moments, self.task.s
        response = from_sampled = self.followed(self.inverse[:, : self.task.felt])
        if matrix.size > s:
            response = np.zeros((len(self.anchor), matrix.size))
            response[:, self._drivers] = from_sampled
            response[matrix.unsampled, matrix.unsampled] = 1.0
            # A mean is the ratio m_h / m_r, whose error is (g_h − μ g_r) / m_r.
            means, own = np.arange(matrix.size)[self._means], matrix.mean_rows
            totals = np.maximum(moments.mean[own], 1e-300)
            response[means, means] += 1 / totals
            response[means, own] -= self.anchor[means] / totals
        y = self.anchor + from_sampled @ self.here.gradient + response @ self._drift
        if matrix.factors is not None:
            # The factors' total is noisy, but the estimator holds it at n by a regression on it.
            totals = np.zeros((matrix.size, self.task.graph.islands.shape[1]))
            totals[matrix.sampled] = self.task.graph.islands
            across = moments.gram @ totals
            response = response - response @ across @ np.linalg.solve(totals.T @ across, totals.T)
        return Belief(
            y=y,
            response=response,
            noise=moments.noise,
            outside=np.zeros((len(self.anchor), 0)),
            loose=self.followed(self.held.loose(self.task.flat)),
            sizes=np.sqrt(
                np.einsum("ij,ij,j->i", response, response, np.abs(moments.noise.variances))
            ),
        )

    @cached_property
    def _replaced_equations(self) -> Array:
        """The combinations of moment equations that known constants have replaced.

        An equality that only fixes a flat direction, as the first known constant does, uses none.
        """
        normals = self.held.normals
        return (null_space(self.task.flat.T @ normals.T).T @ normals)[:, : self.task.felt]

    @cached_property
    def _scoring(self) -> Scoring:
        islands, hessian = self.task.graph.islands, self.moments.derivatives.hessian
        regular = lift_hessian(hessian, islands, self.matrix.n) + islands @ islands.T
        return Scoring.of(self.here.hessian, regular, self._replaced_equations)

    @property
    def weakest_link(self) -> WeakestLink:
        """The worst cut between the sampled densities, with any unknowns held."""
        inverse = self._scoring.links if self.matrix.fitted else self.inverse
        return WeakestLink.of(self.matrix, inverse)

    @cached_property
    def _compliance(self) -> Array:
        """(G + H)⁻¹ on the sampled densities, along the moment equations that are kept.

        A change δ in the draws' factors costs ½‖δ‖², so it changes the features' means by g with
        the covariance G / n. The x that follows raises D by ½ n gᵀ K g. That is as if g had been
        observed with the covariance H / n, and conditioning on it needs this inverse.
        """
        rows, kept = self.matrix.sampled, null_space(self._replaced_equations[:, : self.task.s])
        total = self.moments.gram[np.ix_(rows, rows)] + self.moments.derivatives.hessian
        return kept @ np.linalg.solve(kept.T @ total @ kept, kept.T)

    @cached_property
    @np.errstate(under="ignore")
    def weighing(self) -> Noise:
        """The inverse curvature of the log-likelihood in g. For independent draws it is near Ω."""
        gram, sampled = self.moments.gram, self.moments.gram[self.matrix.sampled]
        found = (gram - sampled.T @ self._compliance @ sampled) / self.matrix.n
        if self.matrix.fitted:
            rows, scores = self.matrix.sampled, score_places(self.matrix)
            found[scores] = self._scoring.following @ found[rows]
            found[:, scores] = found[:, rows] @ self._scoring.following.T
            found[np.ix_(scores, scores)] += self._scoring.freedom / self.matrix.n
        np.fill_diagonal(found, found.diagonal().clip(0.0))
        return Noise(found)

    def weighed(self, design_effect: float) -> Belief:
        """Return the belief with the likelihood's own curvature in place of the measured noise."""
        return replace(self.belief, noise=Noise(design_effect * self.weighing.dense))

    def multipliers(self, pull: Array) -> Array:
        """Return d, for which δ_j = 1 + d · q_j φ_j is Newton's step under this pull on g."""
        moments, rows, found = self.moments, self.matrix.sampled, -pull / self.matrix.n
        if len(scores := score_places(self.matrix)):
            found[rows] += found[scores] @ self._scoring.following
            found[scores] = 0.0
        excess = moments.plain - 2 * moments.mean[rows] - moments.gram[rows] @ found
        found[rows] += self._compliance @ excess
        return found

    @cached_property
    def _drift(self) -> Array:
        """The g of that step if nothing pulls, which takes the factors back towards 1."""
        nothing, moments = np.zeros(self.matrix.size), self.moments
        if self.matrix.factors is None:
            return nothing
        drift, rows = moments.mean + moments.gram @ self.multipliers(nothing), self.matrix.sampled
        if len(scores := score_places(self.matrix)):
            drift[scores] = self._scoring.following @ (
                moments.mean[rows] - moments.plain + drift[rows]
            )
        return drift

    @cached_property
    @np.errstate(under="ignore")
    def unused(self) -> Residuals | None:
        """What is left over in the moment equations that known constants have replaced, if any."""
        matrix, here = self.matrix, self.here
        felt, pinned = self.task.felt, self._replaced_equations
        if not len(pinned):
            return None
        slopes = np.zeros((len(pinned), matrix.size))
        slopes[:, self._drivers] = pinned - pinned @ here.hessian @ self.inverse[:felt, :felt]
        return Residuals(
            values=slopes[:, self._drivers] @ here.gradient + slopes @ self._drift,
            slopes=slopes,
            outside=np.zeros((len(pinned), 0)),
            floors=np.full(len(pinned), 1e-9),
            tolerances=np.full(len(pinned), 1e-15 + here.rounding),
        )

    def metric(self, rows: Array) -> Array:
        """Return M rowsᵀ, where M is the inverse of D's curvature in y.

        The convex problem gives way to a bound by this measure, as a belief does by its covariance.
        """
        moves = self.followed(np.eye(len(self.inverse)))
        return moves @ (self.inverse @ (rows @ moves).T)

    def reweighted(self, factors: Array, move: Array) -> "Linearisation":
        """Return the same with each draw's factor multiplied, and x moved, as if independent."""
        matrix = self.matrix
        factors = factors if matrix.factors is None else factors * matrix.factors
        unlabelled = replace(matrix, chains=None, families=None, times=None)
        task = replace(self.task, matrix=replace(unlabelled, factors=factors / factors.mean()))
        return _linearise_at(task, self.certificate, self.held, self.anchor[self.kept] + move, None)

    def moved(self, x: Array) -> "Linearisation":
        """Return the same at another x."""
        return _linearise_at(self.task, self.certificate, self.held, x, self.task.derivatives(x))

    def released(self, knowledge: Knowledge) -> "Linearisation":
        """Return the same with no equality held, for knowledge in which they are all weighed."""
        task = replace(self.task, convex=replace(self.task.convex, knowledge=knowledge))
        held, x = self.held.only(~self.held.equal), self.anchor[self.kept]
        return _linearise_at(task, self.certificate, held, x, self.here)

    def measured(self, labelled: WeightMatrix) -> "Linearisation":
        """Return the same with the noise that a matrix's labels show."""
        if labelled.is_independent or self.matrix.factors is None:
            return self
        return self.on(replace(labelled, factors=self.matrix.factors))

    def on(self, matrix: WeightMatrix) -> "Linearisation":
        """Return the same at the same x, for a matrix with other unsampled densities or means."""
        task, x = replace(self.task, matrix=matrix), self.anchor[self.kept]
        return _linearise_at(task, self.certificate, self.held, x, self.here)


Parts = tuple[Linearisation, ...]


def by_part(parts: Parts, slopes: Array) -> list[Array]:
    """Cut slopes on the features into each part's own."""
    return np.split(slopes, np.cumsum([part.matrix.size for part in parts])[:-1], axis=1)


def unseen_in(premises: Premises, parts: Parts) -> Array:
    """Return which entries of y are densities that are zero at every draw."""
    found = np.arange(premises.coordinates.size) < len(premises.samples.names)
    for part, places in zip(parts, premises.places):
        found[places[: len(part.unseen)][~part.unseen]] = False
    return found


def local(premises: Premises, parts: Parts, k: int, y: Array) -> Array:
    """Return a network's y as its part k lays it out. A model has only the one layout."""
    if not premises.samples.is_network:
        return y
    return np.append(y[premises.places[k]], parts[k].anchor[-1])


def linearise(task: Task, certificate: Certificate, x: Array, here: Derivatives) -> Linearisation:
    """Linearise at x, which is next to the optimum. Refuse a ratio that next to no draw fixes."""
    matrix = task.matrix
    planes = certificate.optimum.planes
    tight = certificate.tight
    is_stated = planes.owners != OURS
    rigid = np.zeros(len(tight), bool)
    rigid[is_stated] = planes.only(is_stated).rigid(tight[is_stated])
    found = _linearise_at(task, certificate, planes.held(rigid), x, here)
    require_unseparated(task, found.inverse)
    link = found.weakest_link
    is_active = tight & is_stated & ~rigid
    if link.is_broken and is_active.any():  # An active bound may stand in for the draws.
        link = WeakestLink.of(matrix, _inverse(found.task, here, planes.held(tight)))
    link.require(task.graph)
    return found


@np.errstate(under="ignore")
def _linearise_at(
    task: Task, certificate: Certificate, held: Polyhedron, x: Array, here: Derivatives | None
) -> Linearisation:
    """Measure at x. ``here`` has D's derivatives there, unless the draws have factors."""
    matrix, s = task.matrix.at(x[task.theta]), len(task.matrix.names)
    z = np.zeros(s)
    z[matrix.sampled] = task.z(x)
    if scores := Scores.of(matrix, task.z(x)) if matrix.fitted else None:
        matrix = with_scores(matrix, scores)
    task = task if matrix is task.matrix else replace(task, matrix=matrix)
    if len(rows := matrix.unsampled):
        z[rows] = np.nan_to_num(averaged_z(matrix, z[matrix.sampled], rows), posinf=0.0)
    products = Products.of(matrix, z, here and here.leading(task.s))
    here = products.derivatives
    if any(
        statement.equal and statement.role is Role.WEIGHED
        for statement in task.convex.knowledge.statements
    ):
        # An equation can then fix, as a loose direction, what next to no draw does.
        links = (np.abs(here.hessian) * matrix.n > NO_LINK) | np.eye(task.s, dtype=bool)
        task = replace(task, graph=replace(task.graph, arrows=links))
    if scores:
        here = scores.joined(here)
        products = with_scatter_of_scores(matrix, products, here)
    moments = measure(matrix, products, task.graph.islands)
    means = moments.mean[s:] / np.maximum(moments.mean[matrix.mean_rows], 1e-300)
    y = np.concatenate([-z, means, x[task.s :]])
    y[matrix.sampled] = x[: task.s]
    return Linearisation(
        task=task,
        certificate=certificate,
        anchor=y,
        moments=moments,
        held=held,
        here=here,
        inverse=_inverse(task, here, held),
        unseen=(matrix.counts == 0) & (moments.mean[:s] < 1e-9),
    )


def _inverse(task: Task, here: Derivatives, held: Polyhedron) -> Array:
    flat = task.flat[: task.felt] if task.matrix.fitted else task.graph.islands
    hessian = lift_hessian(here.hessian, flat, task.matrix.n)
    root = cholesky_factor(
        pad_hessian(hessian, task.size), held, task.flat, hessian.diagonal().max() or 1.0, 0.0
    )
    half = held.free_part(_invert_triangle(root))
    return half.T @ half


def _invert_triangle(lower: Array) -> Array:
    """Invert a lower triangular matrix by halves. SciPy's BLAS threads would fight NumPy's."""
    if len(lower) <= 64:
        return np.linalg.inv(lower)
    k, found = len(lower) // 2, np.zeros_like(lower)
    found[:k, :k], found[k:, k:] = _invert_triangle(lower[:k, :k]), _invert_triangle(lower[k:, k:])
    found[k:, :k] = -found[k:, k:] @ lower[k:, :k] @ found[:k, :k]
    return found
