"""A convex set of y in Clarabel's numeric form, which outlives the CVXPY objects that stated it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.errors import quietly
from elmcvx.formulation.polyhedron import Polyhedron, null_space

BOX = 50.0
"""Moves are sought within this distance, and one that gets half as far counts as unbounded."""


@dataclass(frozen=True, eq=False)
class Cones:
    """The y for which ``offsets − on_y @ y − on_rest @ u`` lies in the cones ``dims``, for a u."""

    on_y: Array
    on_rest: Any
    offsets: Array
    dims: Any

    @classmethod
    def of(cls, constraints: list[Any], y: Any) -> Self:
        with quietly():
            data = cp.Problem(cp.Minimize(cp.sum(y)), constraints).get_problem_data(cp.CLARABEL)[0]
        matrix, first = sparse.csc_array(data["A"]), data["param_prob"].var_id_to_col[y.id]
        own = np.isin(np.arange(matrix.shape[1]), first + np.arange(y.size))
        return cls(matrix[:, own].toarray(), matrix[:, ~own], data["b"], data["dims"])

    def implied_equalities(self) -> tuple[Array, Array]:
        """Return the rows and bounds that are left once the auxiliary variables are eliminated."""
        zero = slice(self.dims.zero)
        combined = null_space(self.on_rest[zero].toarray().T).T
        rows, bounds = combined @ self.on_y[zero], combined @ self.offsets[zero]
        real = np.abs(rows).max(axis=1, initial=0.0) > 1e-9
        return rows[real], bounds[real]

    def widened(self, places: list[int]) -> Self:
        return replace(self, on_y=np.insert(self.on_y, places, 0.0, axis=1))


def least_move(
    sets: tuple[Cones, ...], linear: Polyhedron, y: Array, stretch: Array, aim: Array | None
) -> Array | None:
    """Return the v that keeps y + stretch @ v in every set, and minimises aim · v, or else ‖v‖."""
    size, around = stretch.shape[1], linear.along(y, stretch)
    box = np.zeros((0, size)) if aim is None else np.vstack([np.eye(size), -np.eye(size)])
    equal, walls = around.only(around.equal), around.only(~around.equal).cut(box, BOX, False)
    on_v = np.vstack([equal.rows, walls.rows, *(one.on_y @ stretch for one in sets)])
    on_rest = [sparse.csc_array((len(equal.rows) + len(walls.rows), 0)), *(s.on_rest for s in sets)]
    matrix = sparse.csc_matrix(sparse.hstack([sparse.csc_array(on_v), sparse.block_diag(on_rest)]))
    offsets = np.concatenate([equal.bounds, walls.bounds, *(s.offsets - s.on_y @ y for s in sets)])
    cones = [clarabel.ZeroConeT(len(equal.rows)), clarabel.NonnegativeConeT(len(walls.rows))]
    cones += [cone for one in sets for cone in dims_to_solver_cones(one.dims)]
    squares, slope = np.zeros((2, matrix.shape[1]))
    squares[:size], slope[:size] = (1.0, 0.0) if aim is None else (0.0, aim)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    square = sparse.csc_matrix(sparse.diags_array(squares))
    answer = clarabel.DefaultSolver(square, slope, matrix, offsets, cones, settings).solve()
    return np.array(answer.x[:size]) if "Solved" in str(answer.status) else None
