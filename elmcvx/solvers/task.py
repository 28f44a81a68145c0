"""One convex problem for any solver: a feasible start, and the best step for a model of D."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.connectivity import Graph
from elmcvx.formulation.convex import Convex, cannot_hold, contradiction
from elmcvx.formulation.joint import Design, exponent_changes, joint_derivatives
from elmcvx.formulation.objective import Derivatives, derivatives
from elmcvx.formulation.polyhedron import row_space
from elmcvx.sample.guess import first_guess
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.tiles import Tiles
from elmcvx.solvers.quadratic import (
    Infeasible,
    QuadraticStep,
    curved_step,
    model_root,
    pad_hessian,
    quadratic_step,
)

FREELY = 1e4
"""A start moves this many times more readily along directions in which D is flat."""


@dataclass(frozen=True, eq=False)
class Task:
    """``tiles`` keeps the exponentials while the problem is solved."""

    matrix: WeightMatrix
    graph: Graph
    convex: Convex
    tiles: Tiles | None = None
    design: Design | None = None

    @classmethod
    def of(cls, matrix: WeightMatrix, graph: Graph, convex: Convex) -> "Task":
        if matrix.fitted:  # Its exponentials change with β, so none are kept.
            return cls(matrix, graph, convex, design=Design.of(matrix, graph.islands))
        return cls(matrix, graph, convex, tiles=Tiles(matrix))

    @cached_property
    def s(self) -> int:
        """How many densities are sampled. Their log ℓ come first in x."""
        return len(self.matrix.sampled)

    @property
    def felt(self) -> int:
        """How many entries of x D depends on: those log ℓ, and any unknowns β in their rows."""
        return self.s + self.matrix.fitted

    @property
    def theta(self) -> slice:
        """Where the matrix's unknowns are in x."""
        return slice(self.s, self.s + len(self.matrix.unknowns))

    @property
    def size(self) -> int:
        return self.convex.coordinates.size

    @cached_property
    def flat(self) -> Array:
        """Orthonormal directions in x along which D is exactly constant."""
        flat = self.graph.flat(self.size)
        if self.design is None:
            return flat
        flat[self.s : self.felt] = 0.0
        joint = np.pad(self.design.flat, ((0, self.size - self.felt), (0, 0)))
        return row_space(np.hstack([flat, joint]).T).T

    def z(self, x: Array) -> Array:
        return self.matrix.log_shares[self.matrix.sampled_rows] - x[: self.s]

    def derivatives(self, x: Array, hessian: Array | None = None) -> Derivatives:
        if self.matrix.fitted:
            return joint_derivatives(self.matrix.at(x[self.theta]), self.z(x))
        return derivatives(self.tiles or Tiles(self.matrix, False), self.z(x), hessian=hessian)

    def spread(self, move: Array) -> float:
        """Return the most that a move of x changes the log odds of two densities, at any draw."""
        changes = exponent_changes(self.matrix, move)
        return float((changes.max(axis=0) - changes.min(axis=0)).max())

    def slope(self, here: Derivatives) -> Array:
        """Return the gradient of D/n in x. As log ℓ rises, z falls."""
        found = np.zeros(self.size)
        found[: self.felt] = -here.gradient
        return found

    @property
    def is_pinned(self) -> bool:
        """Whether the equalities alone fix x."""
        return len(self.convex.polyhedron.normals) == self.size

    def start(self) -> Array:
        """Return a feasible x whose ratios are as close as possible to a first guess."""
        convex, flat, guess = self.convex, self.flat, np.zeros(self.size)
        linear, guess[self.theta] = convex.polyhedron, self.matrix.theta
        if not self.is_pinned:
            guess[: self.s] = self.z(first_guess(self.matrix))  # The map is its own inverse.
        # The equalities are met along the flat directions where they can be, since that is free.
        rows, slack = linear.rows[linear.equal], linear.slack(guess)[linear.equal]
        x = guess = guess + flat @ np.linalg.lstsq(rows @ flat, slack, rcond=1e-9)[0]
        if linear.violation(x) > 1e-3 * linear.tolerance(x):
            stretched = linear.nearest(guess, np.eye(self.size) + FREELY * flat @ flat.T)
            if (met := linear.nearest(guess if stretched is None else stretched)) is None:
                raise contradiction(convex.knowledge, linear, guess)
            x = met
        if not (convex.curves or convex.cones):
            return x
        distance = np.eye(self.size) - flat @ flat.T
        if convex.curves:
            try:
                x = x + curved_step(0 * x, distance, x, linear, convex.curves, flat)
            except Infeasible as error:
                raise contradiction(convex.knowledge, error.rows, x) from None
        if convex.cones:
            x = x + self._cone_step(0 * x, distance + np.eye(self.size) / FREELY, x).move
        return x

    def steps(
        self, curvature: Array, ridge: float = 0.0
    ) -> Callable[[Array, Derivatives], QuadraticStep]:
        """Return a function that gives the best feasible move p, from x and the derivatives there.

        That move minimises D's quadratic model, gᵀp + ½ pᵀ (curvature + ridge) p.
        """
        hessian, flat = pad_hessian(curvature, self.size), self.flat
        linear, curves = self.convex.polyhedron, self.convex.curves
        if self.convex.cones:
            # In D itself, and not D/n, a standard error costs about 1, which suits the tolerances.
            n, stiffness = self.matrix.n, 1e-9 * np.trace(hessian) + 1e-12
            model = n * (hessian + stiffness * flat @ flat.T + ridge * np.eye(self.size))
            return lambda x, here: self._cone_step(n * self.slope(here), model, x)
        if curves:
            return lambda x, here: QuadraticStep(
                curved_step(self.slope(here), hessian, x, linear, curves, flat, ridge)
            )
        root = model_root(hessian, linear, flat, ridge)
        return lambda x, here: quadratic_step(self.slope(here), root, x, linear)

    def _cone_step(self, slope: Array, curvature: Array, x: Array) -> QuadraticStep:
        """Minimise the model under the user's own constraints: a small problem, with no draws."""
        moves = self.convex.moves(x)
        if (status := moves.minimise(slope, curvature)) == cp.OPTIMAL:
            return QuadraticStep(moves.move, contact=moves.contact)
        knowledge = self.convex.knowledge
        if status == cp.INFEASIBLE:
            raise cannot_hold(knowledge)
        raise SolverError(
            f"Clarabel stalled on {knowledge.describe(knowledge.curved)}. Check that it can hold "
            "with room to spare, or try solver='conic'."
        )
