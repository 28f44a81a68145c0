"""Sets cut out by linear equalities and inequalities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog, nnls

from elmcvx.arrays import Array

NEGLIGIBLE = 1e-10
"""A coefficient or singular value this small, in rows of unit length, counts as zero."""


def null_space(rows: Array) -> Array:
    """Return orthonormal columns spanning the vectors that ``rows`` send to zero."""
    if not rows.size:
        return np.eye(rows.shape[1])
    _, sizes, directions = np.linalg.svd(rows)
    return directions[np.count_nonzero(sizes > NEGLIGIBLE) :].T


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The x with ``rows @ x <= bounds``, with equality where ``equal``.

    ``owners`` traces each row to its place in the user's list, or is −1 for a row of our own.
    """

    rows: Array
    bounds: Array
    equal: Array
    owners: Array

    @classmethod
    def whole(cls, size: int) -> "Polyhedron":
        return cls(np.zeros((0, size)), np.zeros(0), np.zeros(0, bool), np.zeros(0, int))

    def cut(self, rows: Array, bounds: Array | float, equal: bool, owner: int = -1) -> "Polyhedron":
        """Return the polyhedron with more rows."""
        rows = np.atleast_2d(rows)
        return Polyhedron(
            np.vstack([self.rows, rows]),
            np.append(self.bounds, np.broadcast_to(bounds, len(rows))),
            np.append(self.equal, np.full(len(rows), equal)),
            np.append(self.owners, np.full(len(rows), owner)),
        )

    def only(self, keep: Array) -> "Polyhedron":
        return Polyhedron(self.rows[keep], self.bounds[keep], self.equal[keep], self.owners[keep])

    def along(self, origin: Array, directions: Array) -> "Polyhedron":
        """Return the u for which ``origin + directions @ u`` lies in the polyhedron."""
        return replace(self, rows=self.rows @ directions, bounds=self.slack(origin))

    def slack(self, x: Array) -> Array:
        return self.bounds - self.rows @ x

    def violation(self, x: Array) -> float:
        slack = self.slack(x)
        return float(np.max(np.where(self.equal, np.abs(slack), -slack), initial=0.0))

    def tolerance(self, x: Array) -> float:
        """Return the violation at x that rounding can explain."""
        return 1e-9 + 1e-14 * float(np.abs(np.append(x, self.bounds)).max())

    @cached_property
    def free(self) -> Array:
        """Orthonormal directions that keep every equality."""
        return null_space(self.rows[self.equal])

    def nearest(self, x: Array, stretch: Array | None = None) -> Array | None:
        """Return x + stretch @ u in the polyhedron with the least ‖u‖, or None if there is none."""
        stretch = np.eye(len(x)) if stretch is None else stretch
        for _ in range(3):  # Later rounds mend the rounding of a long first move.
            x = x + stretch @ self.along(x, stretch)._shortest()
            if self.violation(x) <= 1e-3 * self.tolerance(x):
                break
        return x if self.violation(x) <= self.tolerance(x) else None

    def _shortest(self) -> Array:
        """Return the point of least norm, by Lawson and Hanson's reduction to NNLS."""
        u = np.zeros(self.rows.shape[1])
        if self.equal.any():
            u = np.linalg.lstsq(self.rows[self.equal], self.bounds[self.equal], rcond=1e-13)[0]
        rest = self.only(~self.equal).along(u, self.free)
        lengths = np.linalg.norm(rest.rows, axis=1)
        live = lengths > NEGLIGIBLE
        rows, bounds = rest.rows[live] / lengths[live, None], rest.bounds[live] / lengths[live]
        worst = -bounds.min(initial=0.0)
        if worst == 0:
            return u
        # Opposite inequalities that meet exactly must not be emptied by rounding.
        system = -np.vstack([rows.T, bounds / worst + 1e-13])
        goal = np.eye(len(system))[-1]
        residual = system @ nnls(system, goal, maxiter=50 * len(rows) + 50)[0] - goal
        if residual[-1] > -1e-13:
            return u
        return u - self.free @ residual[:-1] * (worst / residual[-1])

    def extent(self, functional: Array) -> tuple[float, float]:
        """Return the least and greatest ``functional @ x``, given that the origin is inside."""
        aim, rest = functional @ self.free, self.only(~self.equal)
        if np.abs(aim).max(initial=0.0) <= NEGLIGIBLE:
            return 0.0, 0.0
        if not len(rest.rows):
            return -np.inf, np.inf
        rows, bounds = rest.rows @ self.free, np.maximum(rest.bounds, 0.0)
        ends = [linprog(sign * aim, rows, bounds, bounds=(None, None)) for sign in (1, -1)]
        low, high = (end.fun if end.status == 0 else -np.inf for end in ends)
        return float(low), float(-high)

    def rigid(self, tight: Array) -> Array:
        """Return which rows hold with equality everywhere, given those ``tight`` at one point."""
        rigid, walls = self.equal.copy(), np.flatnonzero(tight & ~self.equal)
        if len(walls) > 1:
            cone = replace(self, bounds=0 * self.bounds).only(tight)
            rigid[walls] = [cone.extent(self.rows[wall]) == (0.0, 0.0) for wall in walls]
        return rigid

    def held(self, keep: Array) -> "Polyhedron":
        """Return the chosen rows, as equalities."""
        return replace(self, equal=np.ones_like(self.equal)).only(keep)

    def conflict(self, x: Array) -> list[int]:
        """Return the owners of rows that have no common point, none of them dispensable."""
        guilty = np.unique(self.owners).tolist()
        for owner in list(guilty):
            others = [other for other in guilty if other != owner]
            if self.only(np.isin(self.owners, others)).nearest(x) is None:
                guilty = others
        return guilty
