"""Constraints as small, immutable values that belong to no model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn, Self

import cvxpy as cp

from elmcvx.arrays import Name
from elmcvx.display import mathematics
from elmcvx.display.mathematics import TEXT, Style
from elmcvx.errors import ConstraintError
from elmcvx.formulation.knowledge.forms import LinearForm, MeanOf

Sense = Literal["==", "<=", ">="]


@dataclass(frozen=True, kw_only=True, repr=False)
class Constraint:
    """Something known about the densities. Build it with ``ell``, ``log_ell`` or ``mean``."""

    label: str | None = None

    def with_label(self, label: str) -> Self:
        """Return a copy that carries ``label`` into tables and error messages."""
        return replace(self, label=str(label))

    @property
    def keys(self) -> tuple[Name, ...]:
        """The densities and the means that this constraint is written in."""
        return ()

    @property
    def names(self) -> tuple[Name, ...]:
        """The densities that this constraint mentions."""
        return tuple(dict.fromkeys(k.density if isinstance(k, MeanOf) else k for k in self.keys))

    @property
    def parts(self) -> tuple["Constraint", ...]:
        """The scalar constraints that this one is made of."""
        return (self,)

    def now(self) -> "Constraint":
        """Return the constraint with each parameter at its present value."""
        return self

    def in_ell(self, style: Style = TEXT) -> str:
        """Write the constraint in terms of ℓ."""
        raise NotImplementedError

    def in_z(self, style: Style = TEXT) -> str:
        """Write the constraint in terms of z and c."""
        return self.in_ell(style)

    def __repr__(self) -> str:
        return self.in_ell() + (f"  ({self.label})" if self.label else "")

    def _repr_latex_(self) -> str:
        return mathematics.constraint(self)

    def __bool__(self) -> NoReturn:
        raise ConstraintError(
            f"The constraint {self} has no truth value, so a chain such as low <= ell('a') <= high "
            "would lose a half. Write two constraints: [low <= ell('a'), ell('a') <= high]."
        )


@dataclass(frozen=True, repr=False)
class Relation(Constraint):
    """``left sense right``, where ``in_logs`` records whether it was written with ``log_ell``."""

    left: LinearForm
    sense: Sense
    right: LinearForm
    in_logs: bool

    @property
    def difference(self) -> LinearForm:
        """left − right."""
        return self.left.plus(self.right, -1.0)

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(dict(self.left.terms + self.right.terms))

    def in_ell(self, style: Style = TEXT) -> str:
        write = mathematics.log_sum if self.in_logs else mathematics.product
        return f"{write(self.left, style)} {style.senses[self.sense]} {write(self.right, style)}"

    def in_z(self, style: Style = TEXT) -> str:
        if any(isinstance(key, MeanOf) for key in self.keys):
            return self.in_ell(style)
        return mathematics.relation_in_z(self.difference, self.sense, style)


@dataclass(frozen=True, repr=False)
class SumRelation(Constraint):
    """Σ exp(left) ``sense`` Σ exp(right)."""

    left: tuple[LinearForm, ...]
    sense: Sense
    right: tuple[LinearForm, ...]

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(dict(term for form in self.left + self.right for term in form.terms))

    def in_ell(self, style: Style = TEXT) -> str:
        sides = (
            mathematics.signed_sum([(1.0, f) for f in s], style) for s in (self.left, self.right)
        )
        return f" {style.senses[self.sense]} ".join(sides)


@dataclass(frozen=True, repr=False)
class Measured(Constraint):
    """An equality that holds up to a normal error: ``error`` in its rows, ``shown`` as given."""

    relation: Relation | SumRelation
    error: float
    shown: float

    @property
    def keys(self) -> tuple[Name, ...]:
        return self.relation.keys

    def in_ell(self, style: Style = TEXT) -> str:
        return style.measured % (self.relation.in_ell(style), style.number(f"{self.shown:.3g}"))


@dataclass(frozen=True, repr=False)
class Rows(Constraint):
    """A vector constraint."""

    rows: tuple[Constraint, ...]

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(dict.fromkeys(key for row in self.rows for key in row.keys))

    @property
    def parts(self) -> tuple[Constraint, ...]:
        return self.rows

    def in_ell(self, style: Style = TEXT) -> str:
        return mathematics.listed(self.rows, lambda row: row.in_ell(style), style)


@dataclass(frozen=True, repr=False)
class Homogeneous(Constraint):
    """λ · z = 0."""

    def in_ell(self, style: Style = TEXT) -> str:
        return style.homogeneous


def homogeneous() -> Constraint:
    """Return the constraint λ · z = 0, which picks one z among those that differ by a shift."""
    return Homogeneous()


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


def means_in(knowledge: Iterable[Any]) -> tuple[MeanOf, ...]:
    """Return each distinct mean that the constraints mention."""
    keys = (key for item in knowledge if isinstance(item, Constraint) for key in item.keys)
    return tuple(dict.fromkeys(key for key in keys if isinstance(key, MeanOf)))
