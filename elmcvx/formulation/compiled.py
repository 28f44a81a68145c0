"""The curved CVXPY constraints during one solve: compiled to cones, and read back from them."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError, quietly
from elmcvx.formulation.cones import Cones, Contact
from elmcvx.knowledge.copies import Copy
from elmcvx.knowledge.cvxpy_internals import columns_of, duals_of, set_value, unpack
from elmcvx.knowledge.rescaling import dense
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
        self.constraints = [c for copy in self.copies.values() for c in copy.constraints]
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
        with quietly():
            unpack(self._problem, x, contact.duals, self._chain, self._inverse)

    def distance(self) -> float:
        """Return how far the copies' present values are from meeting every constraint."""
        self._make_dense()
        return max(copy.distance() for copy in self.copies.values())

    def outcomes(self, scale: float) -> dict[tuple[int, int], Outcome]:
        """Read the copies' slacks and duals, from a solve whose objective was ``scale`` · D/n."""
        self._make_dense()
        return {place: _outcome(copy, scale) for place, copy in self.copies.items()}

    def _make_dense(self) -> None:
        """A diagonal variable's value is sparse, which CVXPY's own atoms misread."""
        for variable in self._problem.variables():
            if variable.value is not None:
                set_value(variable, dense(variable.value))


def _outcome(copy: Copy, scale: float) -> Outcome:
    slacks = copy.slacks()
    duals = [np.nan if dual is None else dense(dual) / scale for dual in duals_of(copy.constraint)]
    if copy.excess is None:  # A cone's dual is a point of the dual cone, with a shape of its own.
        whole = duals[0] if len(duals) == 1 else np.hstack([np.ravel(d, order="F") for d in duals])
        return Outcome(slack=slacks, dual=np.asarray(whole), active=slacks <= 10 * CONIC)
    factors = np.exp(np.ravel(copy.log_factors, order="F"))
    size = len(slacks) if copy.finite is None else len(copy.finite)
    slack, dual, active = np.full(size, np.inf), np.zeros(size), np.zeros(size, bool)
    slack[copy.rows], active[copy.rows] = slacks / factors, slacks <= 10 * CONIC
    dual[copy.rows] = np.ravel(duals[0], order="F") * factors
    return Outcome(slack=slack, dual=dual, active=active)
