"""Constraints as small, immutable values that belong to no model."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn, Self

import cvxpy as cp

from elmcvx.arrays import Name
from elmcvx.display import mathematics
from elmcvx.display.mathematics import TEXT, Style
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.algebra import Ratio, as_logs, as_ratio, log_of
from elmcvx.knowledge.expressions import (
    Expression,
    fill_slots,
    keys_of,
    not_too_deep,
    slots_of,
)
from elmcvx.knowledge.forms import ONE, LinearForm, MeanOf, Own, collect_terms, is_density, times
from elmcvx.knowledge.writing import distinctly, written

Sense = Literal["==", "<=", ">="]
REFLECTED: dict[Sense, Sense] = {"==": "==", "<=": ">=", ">=": "<="}
Change = Callable[[tuple[Expression, ...]], tuple[Expression, ...]]


@dataclass(frozen=True, kw_only=True, repr=False)
class Constraint:
    """Something known about the densities. Build it with ``ell``, ``log_ell`` or ``mean``."""

    label: str | None = None

    def with_label(self, label: str) -> Self:
        """Return a copy that carries ``label`` into tables and error messages."""
        return replace(self, label=str(label))

    @property
    def names(self) -> tuple[Name, ...]:
        """The densities that this constraint mentions."""
        keys = (key for key in keys_of(*expressions_in(self)) if not isinstance(key, Own))
        return tuple(dict.fromkeys(k.density if isinstance(k, MeanOf) else k for k in keys))

    def in_ell(self, style: Style = TEXT) -> str:
        """Write the constraint in terms of ℓ."""
        raise NotImplementedError

    def in_z(self, style: Style = TEXT) -> str:
        """Write the constraint in terms of z and c."""
        return self.in_ell(style)

    def _expressions(self) -> tuple[Expression, ...]:
        """Return all that the constraint is written in."""
        return ()

    def _rebuilt(self, expressions: tuple[Expression, ...]) -> "Constraint":
        """Return the same kind of constraint on other expressions, given in the same order."""
        return self

    @not_too_deep()
    def __repr__(self) -> str:
        return map_expressions(self, distinctly).in_ell() + (
            f"  ({self.label})" if self.label else ""
        )

    def _repr_latex_(self) -> str:
        return mathematics.constraint(map_expressions(self, distinctly))

    def __bool__(self) -> NoReturn:
        raise ConstraintError(
            f"The constraint {self} has no truth value, so a chain such as low <= ell('a') <= high "
            "would lose a half. Write two constraints: [low <= ell('a'), ell('a') <= high]."
        )


@dataclass(frozen=True, repr=False)
class Linear(Constraint):
    """``left sense right``, where ``in_logs`` records whether it was written with ``log_ell``."""

    left: LinearForm
    sense: Sense
    right: LinearForm
    in_logs: bool

    @property
    def difference(self) -> LinearForm:
        """left − right."""
        return self.left.plus(self.right, -1.0)

    def in_ell(self, style: Style = TEXT) -> str:
        write = mathematics.log_sum if self.in_logs else mathematics.product
        return f"{write(self.left, style)} {style.senses[self.sense]} {write(self.right, style)}"

    def in_z(self, style: Style = TEXT) -> str:
        if not all(is_density(key) for key, _ in self.difference.terms):
            return self.in_ell(style)
        return mathematics.relation_in_z(self.difference, self.sense, style)

    def _expressions(self) -> tuple[Expression, ...]:
        return self.left, self.right

    def _rebuilt(self, expressions: Any) -> Constraint:
        return replace(self, left=expressions[0], right=expressions[1])


@dataclass(frozen=True, repr=False)
class Sums(Constraint):
    """Σ exp(left) ``sense`` Σ exp(right)."""

    left: tuple[LinearForm, ...]
    sense: Sense
    right: tuple[LinearForm, ...]

    def in_ell(self, style: Style = TEXT) -> str:
        sides = ([(1.0, form) for form in side] for side in (self.left, self.right))
        return f" {style.senses[self.sense]} ".join(mathematics.signed_sum(s, style) for s in sides)

    def _expressions(self) -> tuple[Expression, ...]:
        return self.left + self.right

    def _rebuilt(self, expressions: Any) -> Constraint:
        count = len(self.left)
        return replace(self, left=expressions[:count], right=expressions[count:])


@dataclass(frozen=True, repr=False)
class Smooth(Constraint):
    """Any other comparison, or one that waits for a parameter's value to show which it is."""

    left: Expression
    sense: Sense
    right: Expression

    def in_ell(self, style: Style = TEXT) -> str:
        return f" {style.senses[self.sense]} ".join(written(e, style) for e in self._expressions())

    def _expressions(self) -> tuple[Expression, ...]:
        return self.left, self.right

    def _rebuilt(self, expressions: tuple[Expression, ...]) -> Constraint:
        return replace(compare(expressions[0], self.sense, expressions[1]), label=self.label)


@dataclass(frozen=True, repr=False)
class Unbounded(Constraint):
    """A bound at infinity, which says nothing. It keeps its row's place in a vector."""

    term: Expression
    sense: Sense

    def in_ell(self, style: Style = TEXT) -> str:
        bound = style.name("∞" if self.sense == "<=" else "-∞")
        return f"{written(self.term, style)} {style.senses[self.sense]} {bound}"

    def _expressions(self) -> tuple[Expression, ...]:
        return (self.term,)

    def _rebuilt(self, expressions: tuple[Expression, ...]) -> Constraint:
        return replace(self, term=expressions[0])


@dataclass(frozen=True, repr=False)
class Rows(Constraint):
    """A vector of comparisons."""

    rows: tuple[Constraint, ...]

    def in_ell(self, style: Style = TEXT) -> str:
        return mathematics.listed(self.rows, lambda row: row.in_ell(style), style)

    def _expressions(self) -> tuple[Expression, ...]:
        return tuple(e for row in self.rows for e in row._expressions())

    def _rebuilt(self, expressions: tuple[Expression, ...]) -> Constraint:
        left = iter(expressions)
        rows = (row._rebuilt(tuple(next(left) for _ in row._expressions())) for row in self.rows)
        return replace(self, rows=tuple(rows))


@dataclass(frozen=True, repr=False)
class Measured(Constraint):
    """Each of ``terms`` was found to have its value, up to a normal error.

    ``correlations`` has those errors' correlation matrix by rows, or None if they are independent.
    """

    terms: tuple[Expression, ...]
    values: tuple[Expression, ...]
    errors: tuple[Expression, ...]
    correlations: tuple[tuple[float, ...], ...] | None
    is_vector: bool

    def in_ell(self, style: Style = TEXT) -> str:
        def row(k: int) -> str:
            term, value, error = (
                written(e[k], style) for e in (self.terms, self.values, self.errors)
            )
            return style.measured % (f"{term} = {value}", error)

        text = mathematics.listed(range(len(self.terms)), row, style) if self.is_vector else row(0)
        return text + style.name(", correlated") * (self.correlations is not None)

    def _expressions(self) -> tuple[Expression, ...]:
        return self.terms + self.values + self.errors

    def _rebuilt(self, expressions: tuple[Expression, ...]) -> Constraint:
        k = len(self.terms)
        return replace(
            self, terms=expressions[:k], values=expressions[k:-k], errors=expressions[-k:]
        )


@dataclass(frozen=True, repr=False)
class Homogeneous(Constraint):
    """λ · z = 0."""

    def in_ell(self, style: Style = TEXT) -> str:
        return style.homogeneous


def homogeneous() -> Constraint:
    """Return the constraint λ · z = 0, which picks one z among those that differ by a shift."""
    return Homogeneous()


def compare(left: Expression, sense: Sense, right: Expression) -> Constraint:
    """Return a comparison in the simplest shape that it has: linear, sums, or merely smooth."""
    if slots_of(left, right):
        return Smooth(left, sense, right)
    if isinstance(left, LinearForm) and isinstance(right, LinearForm):
        return Linear(left, sense, right, in_logs=True)
    if (a := as_ratio(left)) and (b := as_ratio(right)):
        if (found := _clear_denominators(a, sense, b)) is None:
            _refuse(Smooth(left, sense, right), has_zero=not (a.top and b.top))
        return found
    # Logs and roots of sums go once both sides are raised, or exponentiated.
    for read in (as_logs, log_of):
        if (first := read(left)) and (second := read(right)):
            gap = first.plus(second, -1.0)
            if not gap.sums:
                return Linear(first.form, sense, second.form, in_logs=True)
            ratio = gap.exp(root=min(abs(power) for _, power in gap.sums))
            if ratio and (found := _clear_denominators(ratio, sense, Ratio(ONE))) is not None:
                return found
    return Smooth(left, sense, right)


def _clear_denominators(a: Ratio, sense: Sense, b: Ratio) -> Constraint | None:
    """Clear the denominators, and move each term to the side on which it is positive."""
    terms = times(a.top, b.bottom) + times(b.top, a.bottom, -1.0)
    if len(terms) > 2 and len(fewer := collect_terms(terms)):
        terms = fewer
    left, right = (tuple(form for sign, form in terms if sign == side) for side in (1, -1))
    if not (left and right):
        return None
    if len(left) == len(right) == 1:
        return Linear(left[0], sense, right[0], in_logs=False)
    return Sums(left, sense, right)


def _refuse(comparison: Smooth, has_zero: bool) -> NoReturn:
    if has_zero:
        raise ConstraintError(
            f"{comparison} compares what is positive with 0. If the value underflowed, give its "
            "logarithm: log_ell(name) == -997.7."
        )
    raise ConstraintError(
        f"{comparison} sets what is positive against what is zero or negative, so it always holds "
        "or never does. For a logarithm, use log_ell()."
    )


def as_list(knowledge: Any) -> tuple[Any, ...]:
    """Return the constraints in ``knowledge``: none, one, or a list that may hold lists."""
    if isinstance(knowledge, Constraint | cp.Constraint):
        return (knowledge,)
    if knowledge is None:
        return ()
    if isinstance(knowledge, Iterable) and not isinstance(knowledge, str | dict | cp.Expression):
        return tuple(constraint for item in knowledge for constraint in as_list(item))
    raise ConstraintError(
        f"{knowledge!r} is not a constraint. Pass a list such as [ell('a') == 1, "
        "ell('a') <= ell('b')], which may also hold CVXPY constraints on model.z or model.log_ell."
    )


def expressions_in(*constraints: Any) -> tuple[Expression, ...]:
    """Return all that some constraints are written in. Raw CVXPY ones give nothing."""
    return tuple(e for c in constraints if isinstance(c, Constraint) for e in c._expressions())


def map_expressions(constraint: Constraint, change: Change) -> Constraint:
    """Return the constraint with its expressions changed."""
    old = constraint._expressions()
    return constraint if (new := change(old)) is old else constraint._rebuilt(new)


def distinctly_written(given: Sequence[Any]) -> tuple[Any, ...]:
    """Return the constraints with different symbols for the different values in their means."""
    if (new := distinctly(old := expressions_in(*given))) is old:
        return tuple(given)
    left = iter(new)
    return tuple(
        c._rebuilt(tuple(next(left) for _ in c._expressions())) if isinstance(c, Constraint) else c
        for c in given
    )


def now(constraint: Any) -> Any:
    """Return one of our constraints with its parameters read, or a raw one as it is."""
    if not isinstance(constraint, Constraint):
        return constraint
    return map_expressions(constraint, fill_slots)


def entries_of(constraint: Constraint) -> tuple[Constraint, ...]:
    return constraint.rows if isinstance(constraint, Rows) else (constraint,)


def means_in(knowledge: Iterable[Any]) -> tuple[MeanOf, ...]:
    """Return each distinct mean that the constraints mention."""
    return tuple(key for key in keys_of(*expressions_in(*knowledge)) if isinstance(key, MeanOf))
