"""Curved constraints as numbers: the y for which b − A y − B u lies in some cones, for some u.

That is the standard form to which CVXPY brings any convex constraint. The numbers outlive the
user's CVXPY objects, so a solve never touches those, and a fit can be pickled and resampled.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from elmcvx.arrays import Array, Name
from elmcvx.tolerances import DISTINCT, NEGLIGIBLE

Place = tuple[int, int]
"""A constraint's place in the user's list, and its own in a vector."""


@dataclass(frozen=True, eq=False)
class Block:
    """Cones of one kind and size. Each row of ``rows`` says which rows of the data make one cone.

    ======= ==================================================================================
    zero    x = 0
    nonneg  x ≥ 0
    soc     (t, x) with ‖x‖ ≤ t
    psd     the lower triangle of a semidefinite matrix by columns, times √2 off the diagonal
    exp     (x, y, z) with y exp(x / y) ≤ z
    power   (x, y, z) with |z| ≤ x^α y^(1−α), for each cone's α in ``alphas``
    ======= ==================================================================================
    """

    kind: Literal["zero", "nonneg", "soc", "psd", "exp", "power"]
    rows: Array
    alphas: Any = None

    @property
    def triangle(self) -> tuple[Array, Array]:
        """For a semidefinite cone, the column and the row of each of its entries."""
        return np.triu_indices(int(np.sqrt(2 * self.rows.shape[1])))

    def point(self) -> tuple[Any, list[Any]]:
        """Return a CVXPY vector in the order of ``rows``, and what keeps it in the cones."""
        count, size = self.rows.shape
        if self.kind == "zero":
            return np.zeros(count), []
        if self.kind == "nonneg":
            return (x := cp.Variable(count)), [x >= 0]
        if self.kind == "psd":
            columns, rows = self.triangle
            matrices = [cp.Variable((rows.max() + 1,) * 2, PSD=True) for _ in range(count)]
            weights = np.where(rows == columns, 1.0, np.sqrt(2))
            return cp.hstack([cp.multiply(weights, m[rows, columns]) for m in matrices]), []
        x = cp.Variable((size, count))
        if self.kind == "soc":
            inside = cp.SOC(x[0], x[1:])
        elif self.kind == "exp":
            inside = cp.ExpCone(x[0], x[1], x[2])
        else:
            inside = cp.PowCone3D(x[0], x[1], x[2], self.alphas)
        return cp.vec(x, order="F"), [inside]


@dataclass(frozen=True, eq=False)
class Handle:
    """Further columns of the data, which find one of the user's constraints among its rows.

    Attributes
    ----------
    on_slack : those of variables that tighten the constraint. The most that they can be is its
        slack. A column is empty if the bound is infinite, and an equality has None.
    on_dual : those of variables that move its arguments. The pull on them is its dual.
    dual_shape : the shape in which that dual is reported.
    """

    on_slack: Any
    on_dual: Any
    dual_shape: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Cones:
    """b is ``offsets``, A is ``on_y``, whose columns have these ``keys``, and B is ``on_rest``.

    ``is_auxiliary`` says which entries of u CVXPY added. The others are the user's own variables.
    """

    keys: tuple[Name, ...]
    on_y: Any
    on_rest: Any
    offsets: Array
    blocks: tuple[Block, ...]
    is_auxiliary: Array
    handles: dict[Place, Handle]

    def on(self, keys: tuple[Name, ...], units: Array, centres: Array) -> Self:
        """Return the same set for other unknowns, each centre + unit · y. Those left out are 0."""
        places = {key: k for k, key in enumerate(keys)}
        old, new = np.transpose(
            [(k, places[key]) for k, key in enumerate(self.keys) if key in places]
        )
        change = sparse.csc_array((units[new], (old, new)), (len(self.keys), len(keys)))
        offsets = self.offsets - self.on_y[:, old] @ centres[new]
        return replace(self, keys=keys, on_y=self.on_y @ change, offsets=offsets)

    def feels(self, moved: set[Name]) -> bool:
        """Say whether the set changes as these unknowns rise together: whether no u makes it up."""
        direction = np.array([key in moved for key in self.keys], float)
        push = self.on_y @ direction
        push[np.abs(push) <= NEGLIGIBLE * (abs(self.on_y) @ direction)] = 0.0
        if not (push.any() and self.on_rest.shape[1]):
            return bool(push.any())
        push /= np.abs(push).max()
        rest = lsmr(self.on_rest, push, atol=1e-13, btol=1e-13, maxiter=10 * len(push))[0]
        return bool(np.abs(push - self.on_rest @ rest).max() > DISTINCT)

    def holding(self, offsets: Array, matrix: Any, x: Any) -> "Membership":
        """Return the CVXPY constraints that keep ``offsets − matrix @ x`` in the cones."""
        order = np.concatenate([block.rows.ravel() for block in self.blocks])
        parts, inside = zip(*(block.point() for block in self.blocks))
        point = cp.hstack(parts)
        link = sparse.csr_array(matrix)[order] @ x + point == offsets[order]
        return Membership([link, *(c for own in inside for c in own)], point, np.argsort(order))


@dataclass(frozen=True, eq=False)
class Membership:
    """The first of the ``constraints`` links the data to a ``point`` of the cones.

    So its multipliers are the duals of all the cones. ``order`` puts both in the data's order.
    """

    constraints: list[Any]
    point: Any
    order: Array

    @property
    def values(self) -> Array:
        return self.point.value[self.order]

    @property
    def duals(self) -> Array:
        return np.ravel(self.constraints[0].dual_value)[self.order]
