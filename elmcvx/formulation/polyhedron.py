"""Sets cut out by linear equalities and inequalities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from elmcvx.arrays import Array
from elmcvx.formulation.distance import least_distance
from elmcvx.tolerances import FEASIBLE, NEGLIGIBLE, ROUNDING

ROOM = FEASIBLE / 10
"""By how much inequalities are eased if they cannot be met."""

OURS = -1
"""The owner of a row that the user did not state."""

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-9}


def null_space(rows: Array) -> Array:
    """Return orthonormal columns spanning the vectors that ``rows`` send to zero."""
    if not rows.size:
        return np.eye(rows.shape[1])
    if rows.shape[1] == 1:
        return np.ones((1, int(np.square(rows).sum() <= NEGLIGIBLE**2)))
    _, sizes, directions = np.linalg.svd(rows)
    return directions[np.count_nonzero(sizes > NEGLIGIBLE) :].T


def row_space(rows: Array) -> Array:
    """Return orthonormal rows with the same span."""
    if len(rows) < 2:
        length = float(np.sqrt(np.square(rows).sum()))
        return rows / length if length > NEGLIGIBLE else rows[:0]
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > NEGLIGIBLE]


def _are_independent(rows: Array) -> bool:
    try:
        return bool(np.diag(np.linalg.cholesky(rows @ rows.T)).min() > 1e-6)
    except np.linalg.LinAlgError:
        return False


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The x with ``rows @ x <= bounds``, with equality where ``equal``.

    ``owners`` traces each row to its place in the user's list, or is ``OURS``.
    """

    rows: Array
    bounds: Array
    equal: Array
    owners: Array

    def cut(
        self, rows: Array, bounds: Array | float, equal: bool, owner: Array | int = OURS
    ) -> "Polyhedron":
        """Return the polyhedron with more rows."""
        rows = np.atleast_2d(rows)
        return Polyhedron(
            np.vstack([self.rows, rows]),
            np.append(self.bounds, np.broadcast_to(bounds, len(rows))),
            np.append(self.equal, np.full(len(rows), equal)),
            np.append(self.owners, np.broadcast_to(owner, len(rows))),
        )

    def only(self, keep: Array) -> "Polyhedron":
        return Polyhedron(self.rows[keep], self.bounds[keep], self.equal[keep], self.owners[keep])

    def around(self, origin: Array) -> "Polyhedron":
        """Return the moves from ``origin`` that stay in the polyhedron."""
        return replace(self, bounds=self.slack(origin))

    def along(self, origin: Array, directions: Array) -> "Polyhedron":
        """Return the u for which ``origin + directions @ u`` lies in the polyhedron."""
        return replace(self, rows=self.rows @ directions, bounds=self.slack(origin))

    def slack(self, x: Array) -> Array:
        return self.bounds - self.rows @ x

    def violation(self, x: Array) -> float:
        slack = self.slack(x)
        return float(np.where(self.equal, np.abs(slack), -slack).max(initial=0.0))

    def tolerance(self, x: Array) -> float:
        """Return the violation at x that rounding can explain."""
        return FEASIBLE + 5 * ROUNDING * float(np.abs(x).max(initial=self._largest_bound))

    @cached_property
    def _largest_bound(self) -> float:
        return float(np.abs(self.bounds).max(initial=0.0))

    @cached_property
    def is_flat(self) -> bool:
        """Whether every row is an equality."""
        return bool(self.equal.all())

    @cached_property
    def normals(self) -> Array:
        """Orthonormal rows that span the equalities."""
        return row_space(self.rows[self.equal])

    def free_part(self, rows: Array) -> Array:
        """Return the part of each row that lies along the directions which keep every equality."""
        return rows - rows @ self.normals.T @ self.normals

    def loose(self, flat: Array) -> Array:
        """Return orthonormal columns for the moves along ``flat`` that keep every equality."""
        return flat @ null_space(self.normals @ flat)

    def nearest(self, x: Array, stretch: Array | None = None) -> Array | None:
        """Return x + stretch @ u in the polyhedron with the least ‖u‖, or None if there is none."""
        for _ in range(3):  # Later rounds mend the rounding of a long first move.
            if self.violation(x) <= 1e-3 * self.tolerance(x):
                return x
            rounding = self.tolerance(x) - FEASIBLE
            if stretch is None:
                x = x + self.around(x)._shortest(rounding)
            else:
                x = x + stretch @ self.along(x, stretch)._shortest(rounding)
        return x if self.violation(x) <= self.tolerance(x) else None

    def _shortest(self, rounding: float) -> Array:
        # Within the normals, so that a row which is all rounding cannot ask for a move.
        across = self.rows[self.equal] @ self.normals.T
        u = np.linalg.lstsq(across, self.bounds[self.equal], rcond=1e-13)[0] @ self.normals
        if self.is_flat:
            return u
        rows, bounds = self.free_part(self.rows[~self.equal]), self.slack(u)[~self.equal]
        live = np.linalg.norm(rows, axis=1) > NEGLIGIBLE
        # A cycle of tight inequalities has no interior, and rounding alone can empty it.
        found = least_distance(rows[live], bounds[live] + rounding)
        found = found or least_distance(rows[live], bounds[live] + ROOM)
        return u if found is None else u + found[0]

    def extent(self, functional: Array) -> tuple[float, float]:
        """Return the least and greatest ``functional @ x``, given that the origin is inside."""
        aim, rest = self.free_part(functional), self.only(~self.equal)
        if np.abs(aim).max(initial=0.0) <= NEGLIGIBLE:
            return 0.0, 0.0
        if not len(rest.rows) or np.abs(aim[~self.rows.any(axis=0)]).max(initial=0.0) > NEGLIGIBLE:
            return -np.inf, np.inf
        problem = rest.rows, np.maximum(rest.bounds, 0.0), self.normals, np.zeros(len(self.normals))
        ends = [
            linprog(sign * aim, *problem, bounds=(None, None), options=_TIGHT) for sign in (1, -1)
        ]
        low, high = (end.fun if end.status == 0 else -np.inf for end in ends)
        return (0.0, 0.0) if -low - high <= 1e-13 else (float(low), float(-high))

    def opposed(self) -> Array:
        """Return which inequalities are bounded on their other side too, by the rest."""
        walls = np.flatnonzero(~self.equal)
        found = np.zeros(len(self.rows), bool)
        rows, count = self.free_part(self.rows[walls]), len(walls)
        if not count or _are_independent(rows):
            return found
        # Such a row has a positive share in some combination of the rows that comes to nothing.
        shares = [(0, 1)] * count + [(0, None)] * count
        aim = np.repeat([-1.0, 0.0], count)
        both = np.vstack([rows, rows]).round(12).T
        answer = linprog(aim, A_eq=both, b_eq=np.zeros(len(both)), bounds=shares)
        found[walls] = answer.x[:count] > 0.5
        return found

    def rigid(self, tight: Array) -> Array:
        """Return which rows hold with equality everywhere, given those ``tight`` at one point."""
        rigid = self.equal.copy()
        if np.count_nonzero(tight & ~self.equal) > 1:
            rigid[tight] |= self.only(tight).opposed()
        return rigid

    def held(self, keep: Array) -> "Polyhedron":
        """Return the chosen rows, as equalities."""
        if self.is_flat and keep.all():
            return self  # With the decompositions that it has made.
        return replace(self, equal=np.ones_like(self.equal)).only(keep)

    def conflict(self, x: Array) -> list[int]:
        """Return the owners of rows that have no common point, none of them dispensable."""
        guilty = np.unique(self.owners).tolist()
        for owner in list(guilty):
            others = [other for other in guilty if other != owner]
            if self.only(np.isin(self.owners, others)).nearest(x) is None:
                guilty = others
        return guilty


def independent_rows(rows: Array, order: Array, least: float) -> Array:
    """Take rows in this order, keeping each that leaves the span of those before by ``least``."""
    # The diagonal of a QR factor has those distances, up to the first row that is not kept.
    distances = np.abs(np.diag(np.linalg.qr(rows[order].T, mode="r")))
    if np.all(distances > least):
        return order[: len(distances)]
    chosen, basis = [], np.zeros((0, rows.shape[1]))
    for k in order.tolist():
        new = rows[k] - rows[k] @ basis.T @ basis
        if (length := np.linalg.norm(new)) > least:
            chosen.append(k)
            basis = np.vstack([basis, new / length])
    return np.array(chosen, int)
