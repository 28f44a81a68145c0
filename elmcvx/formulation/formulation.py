"""One or more samples as a convex problem. ``elmcvx.Model`` adds the intake and the solving."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.display.mathematics import Shown
from elmcvx.errors import ElmWarning, emit
from elmcvx.formulation.joint import joint_objective
from elmcvx.formulation.live import state_in_cvxpy
from elmcvx.formulation.members import members_in, with_members
from elmcvx.formulation.problem import distinct_columns, log_sum_exp_objective
from elmcvx.formulation.samples import Samples
from elmcvx.knowledge.constraints import as_list, distinctly_written, expressions_in
from elmcvx.knowledge.estimating import columns_in
from elmcvx.knowledge.expressions import keys_of
from elmcvx.knowledge.forms import keys_of_variable
from elmcvx.knowledge.raw import Text
from elmcvx.knowledge.sorting import Densities, sort
from elmcvx.knowledge.variables import Variables
from elmcvx.sample.guess import first_guess


class Formulation:
    """What a model and a network share: their names, and the CVXPY problem."""

    def __init__(self, samples: Samples) -> None:
        self._samples = samples

    @property
    def names(self) -> tuple[Name, ...]:
        return self._samples.names

    @property
    def counts(self) -> Array:
        return self._samples.counts

    @cached_property
    def _variables(self) -> Variables:
        return Variables(self._samples.log_shares, self.names)

    @property
    def z(self) -> cp.Variable:
        """The CVXPY variable z. The entry of an unsampled density is a placeholder."""
        return self._variables.z

    @property
    def log_ell(self) -> cp.Expression:
        """The CVXPY expression log λ − z + c, in the order of ``names``."""
        return self._variables.log_ell

    @cached_property
    def objective(self) -> cp.Expression:
        """The CVXPY expression D/n, in z and any unknowns. A network's D sums its parts'."""
        places, total = {name: k for k, name in enumerate(self.names)}, []
        entries: dict[Name, Any] = {
            key: cp.vec(variable, order="F")[key.entry]
            for variable in self._samples.variables
            for key in keys_of_variable(variable)
        }
        for matrix in (part.matrix for part in self._samples.parts):
            shares = matrix.counts[matrix.sampled] / matrix.n
            rows = np.array([places[matrix.names[row]] for row in matrix.sampled])
            # A part's z differs from the network's by the logs of its own shares.
            z = self.z[rows] + (np.log(shares) - self._samples.log_shares[rows])
            if matrix.fitted:
                beta = [entries[one.key] / one.unit for one in matrix.unknowns[: matrix.fitted]]
                own = joint_objective(matrix, z, cp.hstack(beta))
            else:
                columns, centre = distinct_columns(matrix), first_guess(matrix)
                assert columns is not None  # No limit was set.
                own = log_sum_exp_objective(columns, shares, z, centre - shares @ centre)
            total.append(matrix.n / self.counts.sum() * own)
        return sum(total[1:], total[0])

    def problem(self, knowledge: Any = ()) -> cp.Problem:
        """Return the ``cvxpy.Problem`` at the core of ``solve``.

        If no constraint involves the shift, λ · z = 0 is added; if none involves the scale, c = 0
        is. What ``solve`` applies around this problem is left out, with a warning that names it.
        Parameters stay live: set their values, and solve the problem again.
        """
        given = as_list(knowledge)
        # A density of a family is none of the model's, so it has no variable.
        later = [c for c in given if members_in(keys_of(*expressions_in(c)))]
        constraints, left_out = state_in_cvxpy(
            [c for c in given if all(c is not d for d in later)], densities_of(self)
        )
        left_out = "; ".join(filter(None, [left_out, *map(str, later)]))
        if left_out:
            message = f"The problem leaves out {left_out}, which solve() applies around it."
            emit([ElmWarning(message, "omitted")])
        return cp.Problem(cp.Minimize(self.objective), constraints)

    def show(self, knowledge: Any = ()) -> Shown:
        """Return the problem with these constraints, to print or to typeset in a notebook.

        What follows "then apply" is not in the convex problem, and is applied around it.
        """
        given = distinctly_written(as_list(knowledge))
        around = sort(given, with_mentioned(self, given)[1]).around
        given = tuple(Text.of(c) if isinstance(c, cp.Constraint) else c for c in given)
        return Shown(
            names=self.names,
            counts=self.counts.tolist(),
            constraints=[c for k, c in enumerate(given) if k not in around],
            afterwards=[c for k, c in enumerate(given) if k in around],
            parts=len(self._samples.labels or ()),
            unknowns=[variable.name() for variable in self._samples.variables],
        )

    def __repr__(self) -> str:
        return repr(self.show())

    def _repr_latex_(self) -> str:
        return self.show()._repr_latex_()

    def __getstate__(self) -> dict[str, Any]:
        # CVXPY numbers its objects within a process, so they are rebuilt and never shipped.
        return {
            key: value
            for key, value in vars(self).items()
            if key not in ("_variables", "objective")
        }


def samples_of(model: Formulation) -> Samples:
    return model._samples


def densities_of(model: Formulation) -> Densities:
    return Densities(model.names, model.counts, lambda: model._variables, model._samples.variables)


def with_mentioned(model: Formulation, knowledge: tuple[Any, ...]) -> tuple[Samples, Densities]:
    """Return a model's samples and densities, with the families and unknowns in the knowledge."""
    samples = with_members(model._samples, keys := keys_of(*expressions_in(*knowledge)))
    variables = [*samples.variables, *(own.source.variable for own in columns_in(keys).values())]
    unknowns = tuple({variable.id: variable for variable in variables}.values())
    return samples, Densities(samples.names, samples.counts, lambda: model._variables, unknowns)
