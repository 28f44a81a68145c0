"""Convex sets as CVXPY compiles them for Clarabel, and the small programs that are solved on them.

Compiling takes ten times as long as solving, so it is done once. The numbers also outlive the CVXPY
objects, so a fit can keep them, be pickled, and be resampled.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array, Name
from elmcvx.errors import quietly
from elmcvx.formulation.coordinates import Coordinates
from elmcvx.formulation.curves import Curve
from elmcvx.formulation.polyhedron import Polyhedron
from elmcvx.knowledge.cvxpy_internals import columns_of, dims_to_solver_cones

ATTEMPTS = ((1e-12, 0.99), (1e-10, 0.9), (1e-8, 0.7))
"""Clarabel's tolerance and longest step. A point is good only to the tolerance's root."""


@dataclass(frozen=True, eq=False)
class Cones:
    """The y for which ``offsets − on_y @ y − on_rest @ u`` lies in the cones ``dims``, for some u.

    ``keys`` says which unknown each column of ``on_y`` is.
    """

    keys: tuple[Name, ...]
    on_y: Any
    on_rest: Any
    offsets: Array
    dims: Any

    @classmethod
    def of_data(cls, data: dict[str, Any], unknowns: list[Any], keys: tuple[Name, ...]) -> Self:
        """Read CVXPY's problem data, in which the variables ``unknowns`` have these keys."""
        matrix = sparse.csc_array(data["A"])
        own = columns_of(data, unknowns)
        rest = np.delete(np.arange(matrix.shape[1]), own)
        return cls(keys, matrix[:, own], matrix[:, rest], offsets=data["b"], dims=data["dims"])

    @classmethod
    def of_curves(cls, curves: list[Curve], coordinates: Coordinates) -> Self:
        y = cp.Variable(coordinates.size)
        problem = cp.Problem(cp.Minimize(cp.sum(y)), [curve.stated_on(y) for curve in curves])
        with quietly():
            return cls.of_data(problem.get_problem_data(cp.CLARABEL)[0], [y], coordinates.keys)

    def on(self, coordinates: Coordinates) -> Self:
        """Return the same set in other coordinates. It must not feel any unknown that they lack."""
        pairs = [
            (k, coordinates.places[key])
            for k, key in enumerate(self.keys)
            if key in coordinates.places
        ]
        old, new = np.transpose(pairs)
        change = sparse.csc_array(
            (coordinates.units[new], (old, new)), (len(self.keys), coordinates.size)
        )
        return replace(self, keys=coordinates.keys, on_y=self.on_y @ change)


@dataclass(frozen=True, eq=False)
class Contact:
    """The answer to a cone program: the ``move`` in y, and how the first of its sets was met.

    Attributes
    ----------
    rest, duals : that set's u, and the multipliers of its cones.
    force : the gradient in y of the Lagrangian's terms for that set: an outward normal, or 0.
    multipliers : those of the polyhedron's inequalities.
    """

    move: Array
    rest: Array
    duals: Array
    force: Array
    multipliers: Array


class ConeProgram:
    """The moves that take y into every set and a polyhedron: ``stretch @ v``, or else any."""

    def __init__(
        self, sets: list[Cones], linear: Polyhedron, y: Array, stretch: Array | None = None
    ) -> None:
        order = np.argsort(~linear.equal, kind="stable")
        on_y = sparse.vstack([sparse.csc_array(linear.rows[order]), *(one.on_y for one in sets)])
        on_v = on_y if stretch is None else sparse.csc_array(on_y @ stretch)
        on_rest = sparse.block_diag([sparse.csc_array((len(order), 0)), *(s.on_rest for s in sets)])
        self._matrix = sparse.csc_matrix(sparse.hstack([on_v, on_rest]))
        self._offsets = np.concatenate(
            [linear.slack(y)[order], *(s.offsets - s.on_y @ y for s in sets)]
        )
        equalities = int(linear.equal.sum())
        self._cones = [
            clarabel.ZeroConeT(equalities),
            clarabel.NonnegativeConeT(len(order) - equalities),
        ]
        self._cones += [cone for one in sets for cone in dims_to_solver_cones(one.dims)]
        self._first, self._start, self._equalities = sets[0], len(order), equalities
        self._stretch, self._size = stretch, on_v.shape[1]
        self.is_empty = False
        """Whether a solve has proved that no move will do."""

    def minimised(
        self, slope: Array, curvature: Array | None = None, attempts: Any = ATTEMPTS
    ) -> Contact | None:
        """Minimise slope · v + ½ vᵀ curvature v, or return None if Clarabel cannot."""
        size, total = self._size, self._matrix.shape[1]
        square = sparse.csc_matrix((size, size) if curvature is None else np.triu(curvature))
        square.resize(total, total)
        linear = np.append(slope, np.zeros(total - size))
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        for tolerance, settings.max_step_fraction in attempts:
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance
            problem = square, linear, self._matrix, self._offsets, self._cones
            answer = clarabel.DefaultSolver(*problem, settings).solve()
            self.is_empty = "PrimalInfeasible" in (status := str(answer.status))
            # "Almost" may mean 1e-4, which is not good enough while there is another attempt.
            is_close = max(answer.r_prim, answer.r_dual) < 1e-8 or tolerance == attempts[-1][0]
            if status == "Solved" or (status == "AlmostSolved" and is_close):
                x, first = np.array(answer.x), self._first
                duals = np.array(answer.z)[self._start :][: len(first.offsets)]
                return Contact(
                    move=x[:size] if self._stretch is None else self._stretch @ x[:size],
                    rest=x[size:][: first.on_rest.shape[1]],
                    duals=duals,
                    force=first.on_y.T @ duals,
                    multipliers=np.array(answer.z[self._equalities : self._start]),
                )
            if self.is_empty:
                break
        return None
