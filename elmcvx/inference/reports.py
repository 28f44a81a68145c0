"""What became of each constraint."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.knowledge.constraints import Constraint, Rows
from elmcvx.inference.analysis import Analysis


class ByRow(np.ndarray):
    """A figure for each row. Where one number or truth value is needed, ``overall`` stands in."""

    overall: Any = None

    @classmethod
    def of(cls, rows: Array, overall: Any) -> "ByRow":
        found = np.array(rows).view(cls)
        found.overall = overall
        return found

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        def plain(values: Any) -> list[Any]:
            return [np.asarray(value) if isinstance(value, ByRow) else value for value in values]

        options |= {"out": tuple(plain(options["out"]))} if "out" in options else {}
        rows = getattr(ufunc, method)(*plain(inputs), **options)
        singles = [value.overall if isinstance(value, ByRow) else value for value in inputs]
        if method != "__call__" or options or any(s is None or np.ndim(s) for s in singles):
            return rows
        return ByRow.of(rows, ufunc(*singles))

    def _single(self) -> Any:
        return np.asarray(self) if self.overall is None else self.overall

    def __float__(self) -> float:
        return float(self._single())

    def __bool__(self) -> bool:
        return bool(self._single())

    def __round__(self, digits: int | None = None) -> Any:
        return round(self._single(), digits)

    def __format__(self, spec: str) -> str:
        return format(self._single(), spec) if spec else str(self)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce__(self) -> Any:
        return ByRow.of, (np.asarray(self), self.overall)


@dataclass(frozen=True)
class ConstraintReport:
    """One constraint at the solution. For a vector constraint each figure is an array, by row.

    Used as one number, such an array is the least slack, the largest dual, or any row's activity.

    Attributes
    ----------
    constraint : Constraint, or the text of a raw CVXPY constraint.
    slack : float
        The distance to the bound: in log ℓ, or in a mean's units. For a measurement, its value
        less the estimate.
    dual : float
        The Lagrange multiplier for the objective D/n, with CVXPY's sign. It is 0 for a constraint
        on an unsampled density or a mean, which D does not see.
    active : bool
        Whether the constraint holds with equality, or is a measurement.
    """

    constraint: Constraint | str
    slack: Any
    dual: Any
    active: Any

    @property
    def label(self) -> str | None:
        return getattr(self.constraint, "label", None)


def report_constraints(analysis: Analysis) -> tuple[ConstraintReport, ...]:
    """Return a report for each of the user's constraints, in their order."""
    optimum, program = analysis.optimum, analysis.program
    linear, solved, duals = program.linear, optimum.task.program, np.zeros(len(program.lengths))
    duals[solved.in_core] = analysis.certificate.multipliers
    duals[np.abs(duals) < 1e-13] = 0.0
    duals /= solved.lengths
    slacks = linear.slack(analysis.y)
    near = 10 * linear.tolerance(analysis.y) + (optimum.solver == "conic") * 1e-6
    actives = linear.equal | (slacks <= near) | ((duals != 0) & (not analysis.is_corrected))
    reports = []
    for owner, constraint in enumerate(program.given):
        mine = linear.owners == owner
        own = (slacks * program.lengths)[mine], duals[mine], actives[mine]
        slack, dual, active = optimum.curved.get(owner, own)
        overall = float(slack.min()), float(dual[np.abs(dual).argmax()]), bool(active.any())
        if isinstance(constraint, Rows) or len(slack) > 1:
            reports.append(
                ConstraintReport(constraint, *map(ByRow.of, (slack, dual, active), overall))
            )
        else:
            reports.append(ConstraintReport(constraint, *overall))
    return tuple(reports)
