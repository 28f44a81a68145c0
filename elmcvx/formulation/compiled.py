"""The curved CVXPY constraints during one solve: compiled to cones, and read back from them."""

from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError, quietly
from elmcvx.formulation.cones import Cones, Contact, columns_of
from elmcvx.knowledge.sorting import Curved, Knowledge
from elmcvx.knowledge.tangents import Point
from elmcvx.tolerances import CONIC


@dataclass(frozen=True, eq=False)
class Outcome:
    """What became of one constraint, row by row."""

    slack: Array
    dual: Array
    active: Array


class Compiled:
    """``unknowns`` is a CVXPY vector with an entry for each of ``cones.keys``."""

    def __init__(self, curved: Curved, knowledge: Knowledge) -> None:
        self.copies, copier = curved.copies, curved.copier
        self.constraints = [copy.constraint for copy in self.copies.values()]
        variables, keys = [copier.y], copier.keys[copier.y.id]
        for twin in copier.twins.values():
            if copier.keys[twin.id][0] in knowledge.own:
                # CVXPY replaces a variable that has a sign, so a plain one stands beside it.
                variables.append(cp.Variable(twin.size))
                self.constraints.append(variables[-1] == cp.vec(twin, order="F"))
                keys += copier.keys[twin.id]
        self.unknowns = cp.hstack(variables)
        self._problem = cp.Problem(cp.Minimize(cp.sum(self.unknowns)), self.constraints)
        try:
            with quietly():
                data, self._chain, self._inverse = self._problem.get_problem_data(
                    cp.CLARABEL, solver_opts={}
                )
        except cp.SolverError as error:
            raise ConstraintError(
                f"Clarabel cannot take {knowledge.describe(knowledge.curved)} ({error}). "
                "Restate it."
            ) from error
        self.cones = Cones.of_data(data, variables, keys)
        self._columns = columns_of(data, variables)

    def unpack(self, point: Point, contact: Contact) -> None:
        """Give the copies the values and the duals of a cone program's answer."""
        x = np.zeros(len(self._columns) + len(contact.rest))
        x[self._columns] = [point.get(key, 0.0) for key in self.cones.keys]
        x[np.delete(np.arange(len(x)), self._columns)] = contact.rest
        answer = SimpleNamespace(
            status="Solved", x=x, z=contact.duals, obj_val=0.0, solve_time=0.0, iterations=0
        )
        with quietly():
            self._problem.unpack_results(answer, self._chain, self._inverse)

    def distance(self) -> float:
        """Return how far the copies' present values are from meeting every constraint."""
        return max(copy.distance() for copy in self.copies.values())

    def outcomes(self, scale: float) -> dict[tuple[int, int], Outcome]:
        """Read the copies' slacks and duals, from a solve whose objective was ``scale`` · D/n."""
        found: dict[tuple[int, int], Any] = {}
        for place, copy in self.copies.items():
            factors = np.exp(np.ravel(copy.log_factors, order="F"))
            slacks = copy.slacks()
            duals = np.ravel(copy.constraint.dual_variables[0].value, order="F") * factors / scale
            found[place] = Outcome(
                slack=slacks / factors,
                dual=np.resize(duals, len(slacks)),
                active=slacks <= 10 * CONIC,
            )
        return found
