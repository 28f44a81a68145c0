"""The small CVXPY problems that are solved under curved constraints. None of them holds a draw."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.errors import quietly
from elmcvx.formulation.curves import SumBound
from elmcvx.formulation.polyhedron import Polyhedron
from elmcvx.knowledge.cones import Cones, Place
from elmcvx.tolerances import CONIC


def run_clarabel(problem: Any, aim: float = 1e-10, least: float = 1e-5, **settings: Any) -> str:
    """Hand a problem to Clarabel, and return its status.

    Clarabel has ``aim`` for its tolerance, and its answer is kept if it reaches the ``least``. A
    point is good only to the root of that.
    """
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        settings |= {name: aim, f"reduced_{name}": least}
    settings.setdefault("max_step_fraction", 0.9)
    with quietly():  # We judge the accuracy ourselves.
        try:
            problem.solve(cp.CLARABEL, warm_start=False, **settings)
        except cp.SolverError:
            return cp.SOLVER_ERROR
    return problem.status.removesuffix("_inaccurate")


@dataclass(frozen=True, eq=False)
class Contact:
    """How an answer met the user's cones.

    Attributes
    ----------
    values, duals : the point b − A y − B u of the cones, and their multipliers.
    force : Aᵀ times those multipliers: an outward normal of the set of y, or 0.
    """

    values: Array
    duals: Array
    force: Array

    def per(self, scale: float) -> "Contact":
        """Return the same for an objective that is divided by ``scale``."""
        return replace(self, duals=self.duals / scale, force=self.force / scale)


class Moves:
    """The moves that take y into a polyhedron, some bounds on sums, and the user's cones.

    A move is ``stretch @ v``, or else ``v`` itself. Its CVXPY ``constraints`` serve any objective.
    """

    def __init__(
        self,
        linear: Polyhedron,
        curves: Sequence[SumBound],
        cones: Cones | None,
        y: Array,
        stretch: Array | None = None,
    ) -> None:
        if stretch is not None and not stretch.size:  # CVXPY has no variable of size 0.
            stretch = np.zeros((len(y), 1))
        self._stretch = sparse.eye_array(len(y)) if stretch is None else stretch
        self.size, self._cones = self._stretch.shape[1], cones
        self._x = cp.Variable(self.size + (cones.on_rest.shape[1] if cones else 0))
        self.v = self._x[: self.size]
        rows, slack, equal = linear.rows @ self._stretch, linear.slack(y), linear.equal
        self._walls = [rows[~equal] @ self.v <= slack[~equal]] if not equal.all() else []
        self.constraints = [rows[equal] @ self.v == slack[equal]] if equal.any() else []
        self.constraints += self._walls
        self.constraints += [curve.stated_on(y + self._stretch @ self.v) for curve in curves]
        if cones:
            matrix = sparse.hstack([sparse.csr_array(cones.on_y @ self._stretch), cones.on_rest])
            self._inside = cones.holding(cones.offsets - cones.on_y @ y, matrix, self._x)
            self.constraints += self._inside.constraints

    def minimise(self, slope: Array, curvature: Array) -> str:
        """Minimise slope · v + ½ vᵀ curvature v, and return the status."""
        model = slope @ self.v + cp.quad_form(self.v, curvature / 2, assume_PSD=True)
        return run_clarabel(cp.Problem(cp.Minimize(model), self.constraints))

    def shorten(self) -> bool:
        """Minimise ½‖v‖², and say whether that was done."""
        return self.minimise(np.zeros(self.size), np.eye(self.size)) == cp.OPTIMAL

    @property
    def move(self) -> Array:
        """The move that the last solve chose."""
        return self._stretch @ self.v.value

    @property
    def multipliers(self) -> Array:
        """Those of the polyhedron's inequalities, in the last solve."""
        return np.ravel([walls.dual_value for walls in self._walls])

    @property
    def contact(self) -> Contact | None:
        if self._cones is None:
            return None
        duals = self._inside.duals
        return Contact(values=self._inside.values, duals=duals, force=self._cones.on_y.T @ duals)


class Explorer:
    """Finds the furthest of some moves in any direction. The problem is compiled only once."""

    def __init__(self, moves: Moves) -> None:
        self._moves, self._way = moves, cp.Parameter(moves.size)
        self._problem = cp.Problem(cp.Minimize(self._way @ moves.v), moves.constraints)
        self._lock = threading.Lock()

    def least(self, way: Array) -> Array | None:
        """Return the move with the least ``way @ v``, or None if Clarabel finds none."""
        with self._lock:
            self._way.value = way
            status = run_clarabel(self._problem)
            return self._moves.move if status == cp.OPTIMAL else None


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one constraint, row by row."""

    slack: Array
    dual: Array
    active: Array


def outcomes(cones: Cones, contact: Contact) -> dict[Place, Outcome]:
    """Return what became of each of the user's curved constraints.

    A solver leaves an epigraph's variable anywhere between its function and its bound. So the
    slacks are found by tightening every constraint as far as the auxiliary variables allow.
    """
    bounds = {place: h.on_slack for place, h in cones.handles.items() if h.on_slack is not None}
    slacks = {}
    if bounds:
        on_slack = sparse.hstack([*bounds.values()], format="csc")
        units = abs(on_slack).max(axis=0).toarray().ravel()
        is_finite = units > 0
        tightening = on_slack[:, is_finite] @ sparse.diags_array(1 / units[is_finite])
        matrix = sparse.hstack([tightening, cones.on_rest[:, cones.is_auxiliary]])
        room = np.full(len(units), np.inf)
        if count := int(is_finite.sum()):
            x = cp.Variable(matrix.shape[1])
            inside = cones.holding(contact.values, matrix, x)
            tightest = cp.Problem(cp.Maximize(cp.sum(x[:count])), inside.constraints)
            status = run_clarabel(tightest, least=1e-4, accept_unknown=True)
            room[is_finite] = x.value[:count] if status == cp.OPTIMAL else np.nan
        ends = np.cumsum([own.shape[1] for own in bounds.values()])[:-1]
        pairs = np.array([room / np.where(is_finite, units, 1.0), room])
        slacks = dict(zip(bounds, np.split(pairs, ends, axis=1)))
    found = {}
    for place, handle in cones.handles.items():
        dual = (handle.on_dual.T @ contact.duals).reshape(handle.dual_shape, order="F")
        slack, room = slacks.get(place, np.zeros((2, dual.size)))
        found[place] = Outcome(slack=slack, dual=dual, active=room <= 10 * CONIC)
    return found
