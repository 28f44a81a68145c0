"""What became of each constraint."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arrays import Array
from elmcvx.display.frames import frame
from elmcvx.formulation.cone_programs import Outcome, outcomes
from elmcvx.formulation.system import System
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.linearising import Linearisation
from elmcvx.inference.nearest import multipliers_of_equations
from elmcvx.knowledge.constraints import Constraint, Rows, entries_of
from elmcvx.knowledge.raw import Text
from elmcvx.knowledge.statements import Statement
from elmcvx.tolerances import CONIC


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
        The Lagrange multiplier for the objective D/n, with CVXPY's sign. Where knowledge is
        weighed, minus the log empirical likelihood takes the place of D: for a mean it is Owen's.
        For a cone it is the whole dual: a matrix for ``>> 0``, and otherwise its parts in order.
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

    @property
    def by_row(self) -> list[tuple[float, float, bool]]:
        """Each row's slack, dual and activity. A cone's dual stands as its largest entry."""
        slacks = np.ravel(self.slack).tolist()
        is_by_row = np.shape(self.dual) == np.shape(self.slack)
        duals = np.ravel(self.dual).tolist() if is_by_row else [float(self.dual)] * len(slacks)
        return [*zip(slacks, duals, np.ravel(self.active).tolist())]


class Reports(tuple[ConstraintReport, ...]):
    """A report for each constraint, in the user's order."""

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each constraint, or for each row of a vector."""
        rows = [
            (str(report.constraint), report.label, row, *figures)
            for report in self
            for row, figures in enumerate(report.by_row)
        ]
        names = ("constraint", "label", "row", "slack", "dual", "active")
        return frame({name: [row[k] for row in rows] for k, name in enumerate(names)})


def report_constraints(analysis: Analysis) -> Reports:
    """Return a report for each of the user's constraints, in their order."""
    knowledge, entries = analysis.premises.knowledge, defaultdict(dict)  # type: ignore[var-annotated]
    if knowledge.cones and analysis.contact:
        for (owner, entry), outcome in outcomes(knowledge.cones, analysis.contact).items():
            entries[owner][entry] = outcome
    for statement, outcome in zip(knowledge.statements, _outcomes(analysis)):
        # A bound on abs() is two statements, and the nearer speaks for both.
        other = entries[statement.owner].get(statement.entry)
        if statement.entry >= 0 and (other is None or outcome.slack < other.slack):
            entries[statement.owner][statement.entry] = outcome
    reports = []
    for owner, constraint in enumerate(knowledge.given):
        own = _by_row(constraint, entries[owner])
        slack, active = (np.hstack([getattr(o, name) for o in own]) for name in ("slack", "active"))
        dual = own[0].dual if np.ndim(own[0].dual) > 1 else np.hstack([o.dual for o in own])
        overall = float(slack.min()), float(dual.flat[np.abs(dual).argmax()]), bool(active.any())
        is_vector = isinstance(constraint, Rows) or getattr(constraint, "is_vector", len(slack) > 1)
        figures = (
            ByRow.of(rows, single) if is_vector or rows.size > 1 else single
            for rows, single in zip((slack, dual, active), overall)
        )
        reports.append(ConstraintReport(constraint, *figures))
    return Reports(reports)


def _by_row(constraint: Constraint | Text, known: dict[int, Outcome]) -> list[Outcome]:
    """Return a constraint's outcomes in order. A row that has none has an infinite bound."""
    if isinstance(constraint, Text) and any(np.ndim(own.slack) for own in known.values()):
        return [*known.values()]  # A curved constraint's one outcome has all its rows.
    size = constraint.rows if isinstance(constraint, Text) else len(entries_of(constraint))
    idle = Outcome(slack=np.array(np.inf), dual=np.array(0.0), active=np.array(False))
    return [known.get(row, idle) for row in range(max(size, len(known)))]


def _outcomes(analysis: Analysis) -> list[Outcome]:
    """Return what became of each statement."""
    premises, optimum = analysis.premises, analysis.parts[0].certificate.optimum
    statements, known = premises.knowledge.statements, _duals(analysis)
    duals = np.array([known.get(statement, 0.0) for statement in statements])
    planes = System(statements, analysis.coordinates).at(analysis.y)
    slacks = planes.slack(analysis.y)
    near = 10 * planes.tolerance(analysis.y) + CONIC * (
        optimum.solver == "conic" or bool(premises.cones)
    )
    actives = planes.equal | (slacks <= near) | (duals != 0)
    return [*map(Outcome, slacks * planes.lengths, duals, actives)]


def _duals(analysis: Analysis) -> dict[Statement, float]:
    """Return the statements' multipliers, each from the last problem that it stood in.

    At the maximum, stage 7's are those of the log-likelihood, which is divided by n as D is.
    """
    premises, part = analysis.premises, analysis.parts[0]
    multipliers = part.certificate.multipliers * (np.abs(part.certificate.multipliers) >= 1e-13)
    lengths = part.certificate.optimum.planes.lengths
    duals = dict(zip(part.task.convex.statements, multipliers / lengths))
    if found := analysis.nearest:
        n, planes = premises.samples.counts.sum(), premises.exact.at(analysis.y)
        bounds = [statement for statement in premises.exact.statements if not statement.equal]
        duals.update(zip(bounds, found.multipliers / planes.lengths[~planes.equal] / n))
        equations = premises.equations.at(analysis.y)
        multipliers = multipliers_of_equations(analysis.prior, premises, found)
        duals.update(zip(premises.equations.statements, multipliers / equations.lengths / n))
        if len(part.held.rows):
            force = (multipliers @ equations.rows + found.pressure) / n
            duals.update(_duals_of_held(part, force))
    return duals


def _duals_of_held(part: Linearisation, force: Array) -> Iterator[tuple[Statement, float]]:
    """Yield the multipliers of the solved equalities, which bear what the free directions cannot.

    On x act the weighed statements' ``force`` and D's gradient. The masses answer K times that.
    """
    convex, s, felt = part.task.convex, part.task.s, part.task.felt
    pull = force @ part.followed(np.eye(part.task.size))
    pull[:s] -= part.moments.plain - part.matrix.counts[part.matrix.sampled] / part.matrix.n
    pull[s:felt] -= part.here.gradient[s:]
    pull[:felt] -= part.here.hessian @ (part.inverse @ pull)[:felt]
    planes = convex.polyhedron
    multipliers = np.linalg.lstsq(planes.rows[planes.equal].T, -pull)[0]
    multipliers[np.abs(multipliers) < 1e-12] = 0.0
    equalities = (statement for statement in convex.statements if statement.equal)
    yield from zip(equalities, multipliers / planes.lengths[planes.equal])
