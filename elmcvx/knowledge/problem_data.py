"""CVXPY constraints in the standard form that its manual describes: b − A x lies in some cones.

``get_problem_data`` does not say which column of A is which variable. So every entry is given a
whole number of its own as its cost, and those marks are then looked up in the data's objective.
"""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError, quietly
from elmcvx.knowledge.cones import Block
from elmcvx.knowledge.expressions import present_value
from elmcvx.knowledge.forms import SHIFT, keys_of_variable
from elmcvx.knowledge.variables import Variables
from elmcvx.labels import order_by_name
from elmcvx.tolerances import ROUNDING

DISCRETE = "is discrete, and so not convex. Solve once for each value, or state a range"


@dataclass(frozen=True, eq=False)
class ProblemData:
    """A is ``matrix``, b is ``offsets``, and ``dims`` has the sizes of the cones.

    Attributes
    ----------
    columns : by id, those of each plain variable: one with a column for every entry. A symmetric,
        diagonal or complex variable is not plain.
    is_auxiliary : which columns belong to variables that CVXPY added.
    """

    matrix: Any
    offsets: Array
    dims: Any
    columns: dict[int, Array]
    is_auxiliary: Array

    @classmethod
    def of(cls, constraints: list[Any], model: Variables | None = None) -> "ProblemData":
        """Compile at the parameters' present values. No variable or dual is changed."""
        stated = cp.Problem(cp.Minimize(0), constraints)
        for parameter in stated.parameters():
            present_value(parameter)
        variables = {variable.id: variable for variable in stated.variables() + unknowns_of(model)}
        parts = [
            (v, part)
            for v in variables.values()
            for part in ([v] if v.is_real() else [cp.real(v), cp.imag(v)])
        ]
        # Entries that share a column add or subtract their marks, which then leave this range.
        ends = np.cumsum([part.size for _, part in parts])
        marks = np.arange(ends[-1], 2 * ends[-1])
        cost = marks @ cp.hstack([cp.vec(part, order="F") for _, part in parts])
        try:
            with quietly():
                data = cp.Problem(cp.Minimize(cost), constraints).get_problem_data(
                    cp.SCS, ignore_dpp=True, canon_backend=cp.SCIPY_CANON_BACKEND
                )[0]
        except cp.SolverError as error:  # SCS's form holds every cone, but no integer.
            raise ConstraintError(f"A CVXPY variable {DISCRETE}.") from error
        order = np.argsort(costs := data["c"])
        places = order[costs.searchsorted(marks, sorter=order).clip(max=len(costs) - 1)]
        columns = {
            variable.id: places[own]
            for (variable, _), own in zip(parts, map(slice, [0, *ends], ends))
            if variable.is_real() and np.array_equal(costs[places[own]], marks[own])
        }
        return cls(
            matrix=sparse.csc_array(data["A"]),
            offsets=np.array(data["b"], float),
            dims=data["dims"],
            columns=columns,
            is_auxiliary=data["c"] == 0,
        )

    def on(self, *variables: Any) -> Any:
        """Return the columns of A for some plain variables."""
        return self.matrix[:, self.places(*variables)]

    def places(self, *variables: Any) -> Array:
        return np.concatenate([np.zeros(0, int), *(self.columns[v.id] for v in variables)])

    def on_unknowns(
        self, model: Variables | None, own: list[Any]
    ) -> tuple[tuple[Name, ...], Any, Array]:
        """Return the keys, A and b for y = (log ℓ, c, ``own``), by way of z = log λ − log ℓ + c."""
        keys = tuple(key for variable in own for key in keys_of_variable(variable))
        if model is None:
            return keys, self.on(*own), self.offsets
        on_z: Any = sum(
            self.on(one.z)[:, order_by_name(one.names, model.names, "z")] for one in model.origins
        )
        on_c: Any = sum(self.on(one.c).toarray().ravel() for one in model.origins)
        on_c, offsets = _affine_value(on_c, on_z, np.ones(len(model.names))), self.offsets
        for one, origin in model.origins.items():
            offsets = _affine_value(offsets, self.on(one.z), -origin)
        on_y = sparse.hstack([-on_z, sparse.csc_array(on_c[:, None]), self.on(*own)], format="csc")
        return (*model.names, SHIFT, *keys), on_y, offsets

    @property
    def blocks(self) -> tuple[Block, ...]:
        """The cones, which the data lists kind by kind in this order."""
        dims, found = self.dims, []
        kinds: dict[Any, list[int]] = {
            "zero": [1] * dims.zero,
            "nonneg": [1] * dims.nonneg,
            "soc": dims.soc,
            "psd": [side * (side + 1) // 2 for side in dims.psd],
            "exp": [3] * dims.exp,
            "power": [3] * len(dims.p3d),
        }
        start = 0
        for kind, listed in kinds.items():
            sizes = np.array(listed, int)
            firsts, start = start + np.cumsum(sizes) - sizes, start + sizes.sum()
            for size in np.unique(sizes):
                rows = firsts[sizes == size, None] + np.arange(size)
                found.append(Block(kind, rows, np.array(dims.p3d) if kind == "power" else None))
        return tuple(found)


def unknowns_of(model: Variables | None) -> list[Any]:
    """Return each z and c on which a model's constraints may be written."""
    return [variable for one in model.origins for variable in (one.z, one.c)] if model else []


def _affine_value(start: Array, matrix: Any, vector: Array) -> Array:
    """Return start + matrix @ vector, with 0 wherever the terms cancel but for their rounding."""
    total = start + matrix @ vector
    return np.where(np.abs(total) <= ROUNDING * (abs(matrix) @ np.abs(vector)), 0.0, total)
