"""The weight matrix as a convex problem. ``elmcvx.Model`` adds the solving."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import numeric
from elmcvx.arrays import Array, Name
from elmcvx.errors import ElmWarning, emit
from elmcvx.formulation import layouts
from elmcvx.formulation.compiling import compile_program
from elmcvx.formulation.connectivity import Graph
from elmcvx.formulation.guess import first_guess
from elmcvx.formulation.intake import Form, Layout, checked_counts, weight_matrix
from elmcvx.formulation.knowledge.constraints import Constraint, as_list, means_in
from elmcvx.formulation.knowledge.forms import MeanOf
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.observed import observed
from elmcvx.formulation.problem import cvxpy_constraints, distinct_columns, log_sum_exp_objective
from elmcvx.formulation.program import Program
from elmcvx.formulation.raw import Copier
from elmcvx.formulation.variables import Variables


class Formulation:
    """See ``elmcvx.Model`` for the arguments."""

    def __init__(
        self,
        log_weights: ArrayLike,
        counts: ArrayLike | None,
        names: Iterable[Name] | None = None,
        chains: ArrayLike | None = None,
        *,
        families: ArrayLike | None = None,
        states: Any = None,
        times: ArrayLike | None = None,
    ) -> None:
        self._take(log_weights, "log-weight", counts, names, chains, families, states, times)

    def _take(self, values: Any, form: Form, *layout: Any) -> Self:
        self.matrix, links = weight_matrix(values, form, Layout(*layout))
        self.graph = Graph.of(self.matrix, links)
        self.evaluated: dict[MeanOf, Array] = {}  # A scheme's functions, at its points.
        return self

    @classmethod
    def from_weights(
        cls,
        w: ArrayLike,
        counts: ArrayLike | None,
        names: Iterable[Name] | None = None,
        chains: ArrayLike | None = None,
        *,
        families: ArrayLike | None = None,
        states: Any = None,
        times: ArrayLike | None = None,
    ) -> Self:
        """Build a model from plain weights w_t(X_j) ≥ 0, shape (s, n)."""
        return cls.__new__(cls)._take(w, "weight", counts, names, chains, families, states, times)

    @classmethod
    def from_potentials(
        cls,
        u_kn: ArrayLike,
        N_k: ArrayLike | None,
        names: Iterable[Name] | None = None,
        chains: ArrayLike | None = None,
        *,
        families: ArrayLike | None = None,
        states: Any = None,
        times: ArrayLike | None = None,
    ) -> Self:
        """Build a model from pymbar's reduced potentials u = −log w, as ``u_kn`` or ``u_kln``.

        A free energy difference f_b − f_a is then ``fit.log_ratio(a, b)``.
        """
        values = numeric(u_kn, "u_kn")
        if values.ndim == 3:
            values, N_k = layouts.from_cube(values, checked_counts(N_k))
        return cls.__new__(cls)._take(
            values, "potential", N_k, names, chains, families, states, times
        )

    @classmethod
    def from_frame(cls, u_nk: Any, *, independent: bool = False) -> Self:
        """Build a model from alchemlyb's frame of reduced potentials, with its rows in any order.

        The columns give the names, and the index gives each draw's time and state. Draws near in
        time may depend on each other, unless they are declared ``independent``, as pymbar assumes.
        """
        values, names, rows, times = layouts.from_frame(u_nk)
        states = np.fromiter(names, object, len(names))[rows]
        return cls.from_potentials(
            values, None, names, states=states, times=None if independent else times
        )

    @property
    def names(self) -> tuple[Name, ...]:
        return self.matrix.names

    @property
    def counts(self) -> Array:
        return self.matrix.counts

    @property
    def chains(self) -> Array | None:
        return None if self.matrix.chains is None else self.matrix.as_given(self.matrix.chains)

    @property
    def log_weights(self) -> Array:
        """The whole (s, n) matrix in float64, read-only."""
        values = self.matrix.as_given(self.matrix.read(slice(None)))
        values.flags.writeable = False
        return values

    @cached_property
    def _variables(self) -> Variables:
        return Variables(self.matrix.log_shares, self.names)

    @property
    def z(self) -> Any:
        """The CVXPY variable z. The entry of an unsampled density is a placeholder."""
        return self._variables.z

    @property
    def log_ell(self) -> Any:
        """The CVXPY expression log λ − z + c, indexed by row or by name."""
        return self._variables.log_ell

    @cached_property
    def objective(self) -> Any:
        """The CVXPY expression D(z)/n."""
        matrix = self.matrix
        columns = distinct_columns(matrix)
        assert columns is not None  # No limit was set.
        z = self.z[matrix.sampled] if matrix.unsampled.size else self.z
        shares = matrix.counts[matrix.sampled] / matrix.n
        centre = first_guess(matrix)
        return log_sum_exp_objective(columns, shares, z, centre - shares @ centre)

    def problem(self, knowledge: Any = ()) -> Any:
        """Return the ``cvxpy.Problem`` at the core of ``solve``.

        If no constraint involves the shift, λ · z = 0 is added; if none involves the scale, c = 0
        is. What ``solve`` applies around this problem is left out, with a warning that names it.
        Parameters in our own constraints are read now.
        """
        program = self.compile(knowledge)[1]
        if left_out := program.describe(program.linear.owners[program.deferred]):
            message = f"The problem leaves out {left_out}, which solve() applies around it."
            emit([ElmWarning(message, "omitted")])
        return cp.Problem(cp.Minimize(self.objective), cvxpy_constraints(program, self._variables))

    def compile(self, knowledge: Any) -> tuple[WeightMatrix, Program]:
        """Return the matrix with the values of any means, and the constraints as rows on it."""
        given = tuple(c.now() if isinstance(c, Constraint) else c for c in as_list(knowledge))
        matrix, is_raw = self.matrix, any(isinstance(c, cp.Constraint) for c in given)
        if means := means_in(given):
            found = tuple(observed(matrix, key, self.evaluated) for key in means)
            matrix = replace(matrix, observed=found)
        copier = Copier(self._variables, matrix.size) if is_raw else None
        return matrix, compile_program(given, matrix, copier)

    def __getstate__(self) -> dict[str, Any]:
        # CVXPY numbers its objects within a process, so they are rebuilt and never shipped.
        return {"matrix": self.matrix, "graph": self.graph, "evaluated": self.evaluated}
