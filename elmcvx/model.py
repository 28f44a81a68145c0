"""The model that users build: the formulation, joined to the solvers and the inference."""

from typing import Any

from elmcvx.display.mathematics import Statement
from elmcvx.errors import emit
from elmcvx.formulation.formulation import Formulation
from elmcvx.formulation.knowledge.constraints import as_list
from elmcvx.inference.fit import Fit
from elmcvx.inference.linearising import solved
from elmcvx.solvers.descent import Task


class Model(Formulation):
    """Draws pooled from several unnormalised densities w_t, whose constants ℓ_t are wanted.

    Parameters
    ----------
    log_weights : array, shape (s, n)
        log w_t(X_j); ``-inf`` is an exact zero. Columns are grouped by the density that drew them,
        unless ``states`` says who did.
        A memory map is read in blocks and never copied, so leave it unchanged while it is in use.
    counts : array, shape (s,)
        How many columns each density drew. A count may be 0. With ``states`` this may be None.
    names : list, optional
        One for each density; 0 … s − 1 by default.
    chains : integer array, shape (n,), optional
        Within one density, columns with the same label are one Markov chain, in order. By default
        the draws are independent.
    families : integer array, shape (n,), optional
        In place of ``chains``, for dependence across densities: columns with the same label may
        depend on each other in any way, as the descendants of one particle do in splitting.
    states : array, shape (n,), optional
        The name, or else the row, of the density that drew each column. Values for each draw are
        always in your own order of the columns.
    times : array, shape (n,), optional
        Columns near in time may depend on each other, across densities too, as in replica exchange.
        This covers any ``chains``.
    """

    def solve(
        self, knowledge: Any = (), solver: str = "auto", *, control_variates: bool = False
    ) -> Fit:
        """Minimise D(z) subject to what is known.

        Parameters
        ----------
        knowledge : list of constraints
            Built with ``ell``, ``log_ell``, ``mean``, ``measured`` and ``homogeneous``, or in CVXPY
            on this model's ``z`` and ``log_ell``.
        solver : {"auto", "newton", "conic", "jacobi"}
            "auto" is Newton's method, or conic when a CVXPY constraint is not affine in those.
        control_variates : bool
            Also use the moment equations of the known densities. To first order this never raises
            the variance. The default is the thesis's estimator.
        """
        fit = self.solve_quietly(knowledge, solver, control_variates)
        emit(fit.warnings)
        return fit

    def solve_quietly(
        self, knowledge: Any = (), solver: str = "auto", control_variates: bool = False
    ) -> Fit:
        """Solve, leaving the warnings on the fit for the caller to issue."""
        matrix, program = self.compile(knowledge)
        return Fit.of(solved(Task(matrix, self.graph, program), solver, bool(control_variates)))

    def show(self, knowledge: Any = ()) -> Statement:
        """Return the problem with these constraints, to print or to typeset in a notebook.

        What follows "then apply" is not in the convex problem, and is applied around it.
        """
        program, given = self.compile(knowledge)[1], as_list(knowledge)
        later = set(program.linear.owners[program.deferred].tolist())
        inside, around = (
            [c for k, c in enumerate(given) if (k in later) == side] for side in (False, True)
        )
        return Statement(self.names, self.counts.tolist(), inside, around)

    def __repr__(self) -> str:
        return repr(self.show())

    def _repr_latex_(self) -> str:
        return self.show()._repr_latex_()
