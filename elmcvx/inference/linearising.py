"""Stage 6: the moment equations, linearised at a point y called the anchor.

With m the features' means and G the means of their products, the equations say that m_t = λ_t for a
sampled density, m_u = 1 for an unsampled one, and m_h = μ m_r for a mean under density r. A move Δ
of the sampled log ℓ changes the first by −H Δ. So within the equalities that are held,

    Δ = K (m − λ),    K = H⁻¹ on the directions that they leave free,

and the other unknowns follow. The same map takes the features' noise to the error of y.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.objective import Derivatives
from elmcvx.formulation.polyhedron import OURS, Polyhedron, null_space
from elmcvx.inference.belief import Belief, Residuals
from elmcvx.inference.links import NO_LINK, WeakestLink
from elmcvx.knowledge.statements import Role
from elmcvx.noise.crossings import lifted
from elmcvx.noise.features import averaged_z
from elmcvx.noise.moments import Moments, measure
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.solvers.kkt import Certificate
from elmcvx.solvers.quadratic import factored, padded
from elmcvx.solvers.task import Task

LEAST_FACTOR = 0.1
"""A correction may not cut an average of positive weights to less than this share of itself."""


@dataclass(frozen=True, eq=False)
class Linearisation:
    """One sample's moments, and all that follows from them to first order.

    Attributes
    ----------
    anchor : the y at which they were measured. Its means need no new measuring, and may be moved.
    held : the convex problem's equalities on x, with any bounds that leave no room.
    inverse : K, on x.
    unseen : which densities are zero at every draw. Their entries of y mean nothing.
    """

    task: Task
    certificate: Certificate
    anchor: Array
    moments: Moments
    held: Polyhedron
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
    def _slopes_of_the_rest(self) -> tuple[Array, Array]:
        """The unsampled densities and the means, and their slopes in the sampled log ℓ."""
        matrix = self.matrix
        m = np.maximum(self.moments.mean, 1e-300)
        gram = self.moments.gram
        rest = np.delete(np.arange(matrix.size), matrix.sampled)
        own = matrix.mean_rows
        across = gram[:, matrix.sampled_rows]
        averages = across[matrix.unsampled] / m[matrix.unsampled, None]
        # A mean's equation is m_h − μ m_r = 0. Under a sampled density it is differentiated at the
        # anchor's μ, so that quantities which are equal at every draw have equal slopes.
        plain, is_sampled = self._plain[self._means], matrix.counts[own] > 0
        centres = np.where(is_sampled, self.anchor[self._means], plain)
        means = (across[self._means] - centres[:, None] * across[own]) / m[own, None]
        means -= (plain - centres)[:, None] * (own[:, None] == matrix.sampled)
        return rest, np.vstack([averages, means])

    def followed(self, moves: Array) -> Array:
        """Return the moves of y that go with moves of x, in columns."""
        if len(moves) == len(self.anchor):
            return moves
        rest, slopes = self._slopes_of_the_rest
        found = np.zeros((len(self.anchor), *moves.shape[1:]))
        found[self.kept], found[rest] = moves, slopes @ moves[: self.task.s]
        return found

    @cached_property
    def _plain(self) -> Array:
        """y if the sampled log ℓ were the anchor's: each other unknown is a plain average."""
        matrix, m, y = self.matrix, self.moments.mean, self.anchor.copy()
        y[matrix.unsampled] += np.where(self.unseen[matrix.unsampled], 0.0, m[matrix.unsampled] - 1)
        y[self._means] = m[self._means] / np.maximum(m[matrix.mean_rows], 1e-300)
        return y

    @property
    def optimum(self) -> Array:
        """y at the solver's optimum, inequalities and all."""
        return self._plain + self.followed(self.certificate.optimum.x - self.anchor[self.kept])

    @cached_property
    @np.errstate(under="ignore")
    def belief(self) -> Belief:
        """The estimate without the inequalities, with J.

        An active bound is not held, because it hides the noise on one side only.
        """
        matrix, moments, s = self.matrix, self.moments, self.task.s
        response = from_sampled = self.followed(self.inverse[:, :s])
        if matrix.size > s:
            response = np.zeros((len(self.anchor), matrix.size))
            response[:, matrix.sampled_rows] = from_sampled
            response[matrix.unsampled, matrix.unsampled] = 1.0
            # A mean is the ratio m_h / m_r, whose error is (g_h − μ g_r) / m_r.
            means, own = np.arange(matrix.size)[self._means], matrix.mean_rows
            totals = np.maximum(moments.mean[own], 1e-300)
            response[means, means] += 1 / totals
            response[means, own] -= self.anchor[means] / totals
        return Belief(
            y=self._plain + from_sampled @ moments.derivatives.gradient,
            response=response,
            noise=moments.noise,
            outside=np.zeros((len(self.anchor), 0)),
            loose=self.followed(self.held.loose(self.task.flat)),
            sizes=np.sqrt(
                np.einsum("ij,ij,j->i", response, response, np.abs(moments.noise.variances))
            ),
        )

    @cached_property
    @np.errstate(under="ignore")
    def unused(self) -> Residuals | None:
        """What is left over in the moment equations that known constants have replaced, if any."""
        matrix, here = self.matrix, self.moments.derivatives
        s, normals = self.task.s, self.held.normals
        # An equality that only fixes a flat direction, as the first known constant does, uses none.
        pinned = (null_space(self.task.flat.T @ normals.T).T @ normals)[:, :s]
        if not len(pinned):
            return None
        slopes = np.zeros((len(pinned), matrix.size))
        slopes[:, matrix.sampled] = pinned - pinned @ here.hessian @ self.inverse[:s, :s]
        return Residuals(
            values=slopes[:, matrix.sampled] @ here.gradient,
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

    def own_moves(self, y: Array) -> Array:
        """Return how far y is from the anchor, beyond what follows from its sampled log ℓ."""
        return y - self.anchor - self.followed((y - self.anchor)[self.kept])

    def exactly(self, y: Array, is_stated: Array) -> Array:
        """Take a first-order correction at its word, for the unknowns that no equation states.

        An unsampled constant is an average, so a correction δ multiplies it by 1 + δ, and not by
        exp(δ). A mean under it is divided by the same.
        """
        matrix, y = self.matrix, y.copy()
        rows, own = matrix.unsampled, self.own_moves(y)
        if not len(rows):
            return y
        factors = np.ones(len(matrix.names))
        factors[rows] = np.maximum(1 + own[rows], LEAST_FACTOR)
        y[rows] += np.where(is_stated[rows], 0.0, np.log(factors[rows]) - own[rows])
        totals = np.where(matrix.counts == 0, self.moments.mean[: len(factors)] / factors, 1.0)
        y[self._means] += np.where(
            is_stated[self._means], 0.0, own[self._means] * (totals[matrix.mean_rows] - 1)
        )
        return y

    def with_means_at(self, y: Array) -> "Linearisation":
        anchor = self.anchor.copy()
        anchor[self._means] = y[self._means]
        return replace(self, anchor=anchor)

    def measured_at(self, y: Array) -> "Linearisation":
        here = self.task.derivatives(self.task.z(y[self.kept]))
        return _linearised(self.task, self.certificate, self.held, y, here)

    def only(self, rows: Array) -> "Linearisation":
        """Return the same for some densities, which take in all that are sampled or have means."""
        s = len(self.matrix.names)
        y = np.append(np.where(self.unseen, np.nan, self.anchor[:s])[rows], self.anchor[s:])
        task = replace(self.task, matrix=self.matrix.only(rows))
        return _linearised(task, self.certificate, self.held, y, self.moments.derivatives)

    def extended(self, matrix: WeightMatrix) -> "Linearisation":
        """Return the same at the same point, for a matrix with more features."""
        old = self.matrix
        counts = len(matrix.names) - len(old.names), len(matrix.means) - len(old.means)
        y = self.anchor.copy()
        y[: len(old.names)][self.unseen] = np.nan
        y = np.insert(y, np.repeat([len(old.names), old.size], counts), np.nan)
        task = replace(self.task, matrix=matrix)
        return _linearised(task, self.certificate, self.held, y, self.moments.derivatives)


def linearise(task: Task, certificate: Certificate, x: Array, here: Derivatives) -> Linearisation:
    """Linearise at x, which is next to the optimum. Refuse a ratio that next to no draw fixes."""
    matrix = task.matrix
    planes = certificate.optimum.planes
    tight = certificate.tight
    is_stated = planes.owners != OURS
    rigid = np.zeros(len(tight), bool)
    rigid[is_stated] = planes.only(is_stated).rigid(tight[is_stated])
    y = np.full(matrix.size + task.size - task.s, np.nan)
    y[matrix.sampled], y[matrix.size :] = x[: task.s], x[task.s :]
    found = _linearised(task, certificate, planes.held(rigid), y, here)
    link = WeakestLink.of(matrix, found.inverse)
    is_active = tight & is_stated & ~rigid
    if link.is_broken and is_active.any():  # An active bound may stand in for the draws.
        link = WeakestLink.of(matrix, _inverse(found.task, here, planes.held(tight)))
    link.require(task.graph)
    return found


@np.errstate(under="ignore")
def _linearised(
    task: Task, certificate: Certificate, held: Polyhedron, y: Array, here: Derivatives
) -> Linearisation:
    """Measure at y. Where it holds NaN, the plain average is taken."""
    matrix, y, s = task.matrix, y.copy(), len(task.matrix.names)
    if any(
        statement.equal and statement.role is Role.WEIGHED
        for statement in task.convex.knowledge.statements
    ):
        # An equation can then fix, as a loose direction, what next to no draw does.
        links = (np.abs(here.hessian) * matrix.n > NO_LINK) | np.eye(task.s, dtype=bool)
        task = replace(task, graph=replace(task.graph, arrows=links))
    z = matrix.log_shares - y[:s]
    if len(new := np.flatnonzero(np.isnan(z))):
        z[new] = averaged_z(matrix, z[matrix.sampled], new)
    z[np.isinf(z)] = 0.0
    y[new] = -z[new]
    moments = measure(matrix, z, here, task.graph.islands)
    means = slice(s, matrix.size)
    plain = moments.mean[means] / np.maximum(moments.mean[matrix.mean_rows], 1e-300)
    y[means] = np.where(np.isnan(y[means]), plain, y[means])
    return Linearisation(
        task=task,
        certificate=certificate,
        anchor=y,
        moments=moments,
        held=held,
        inverse=_inverse(task, here, held),
        unseen=(matrix.counts == 0) & (moments.mean[:s] < 1e-9),
    )


def _inverse(task: Task, here: Derivatives, held: Polyhedron) -> Array:
    hessian = lifted(here.hessian, task.graph.islands, task.matrix.n)
    root = factored(
        padded(hessian, task.size), held, task.flat, hessian.diagonal().max() or 1.0, 0.0
    )
    half = held.free_part(_inverted(root))
    return half.T @ half


def _inverted(lower: Array) -> Array:
    """Invert a lower triangular matrix by halves. SciPy's BLAS threads would fight NumPy's."""
    if len(lower) <= 64:
        return np.linalg.inv(lower)
    k, found = len(lower) // 2, np.zeros_like(lower)
    found[:k, :k], found[k:, k:] = _inverted(lower[:k, :k]), _inverted(lower[k:, k:])
    found[k:, :k] = -found[k:, k:] @ lower[k:, :k] @ found[:k, :k]
    return found
