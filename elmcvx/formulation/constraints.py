"""Constraints as small, immutable values that belong to no model."""

from dataclasses import dataclass, replace
from typing import Literal, NoReturn, Self

from elmcvx.arrays import Name
from elmcvx.display import mathematics
from elmcvx.errors import ConstraintError

Sense = Literal["==", "<=", ">="]


@dataclass(frozen=True)
class LinearForm:
    """constant + Σ coefficient · log ℓ[name]."""

    terms: tuple[tuple[Name, float], ...] = ()
    constant: float = 0.0

    def plus(self, other: "LinearForm", times: float = 1.0) -> "LinearForm":
        """Return self + times · other."""
        merged = dict(self.terms)
        for name, coefficient in other.terms:
            merged[name] = merged.get(name, 0.0) + times * coefficient
        terms = tuple((name, value) for name, value in merged.items() if value != 0)
        return LinearForm(terms, self.constant + times * other.constant)


@dataclass(frozen=True, kw_only=True, repr=False)
class Constraint:
    """Something known about the constants. Build it with ``ell`` or ``log_ell``."""

    label: str | None = None

    def with_label(self, label: str) -> Self:
        """Return a copy that carries ``label`` into tables and error messages."""
        return replace(self, label=str(label))

    @property
    def names(self) -> tuple[Name, ...]:
        """The densities that this constraint mentions."""
        return ()

    def in_ell(self, style: mathematics.Style = mathematics.TEXT) -> str:
        """Write the constraint in terms of ℓ."""
        raise NotImplementedError

    def in_z(self, style: mathematics.Style = mathematics.TEXT) -> str:
        """Write the constraint in terms of z and c."""
        raise NotImplementedError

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
    def names(self) -> tuple[Name, ...]:
        return tuple(dict(self.left.terms + self.right.terms))

    def in_ell(self, style: mathematics.Style = mathematics.TEXT) -> str:
        write = mathematics.log_sum if self.in_logs else mathematics.product
        return f"{write(self.left, style)} {style.senses[self.sense]} {write(self.right, style)}"

    def in_z(self, style: mathematics.Style = mathematics.TEXT) -> str:
        return mathematics.relation_in_z(self.difference, self.sense, style)


@dataclass(frozen=True, repr=False)
class Homogeneous(Constraint):
    """λ · z = 0."""

    def in_ell(self, style: mathematics.Style = mathematics.TEXT) -> str:
        return style.homogeneous

    in_z = in_ell


def homogeneous() -> Constraint:
    """Return the constraint λ · z = 0, which picks one z among those that differ by a shift."""
    return Homogeneous()
