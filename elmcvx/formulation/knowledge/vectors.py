"""Vectors of terms, which broadcast as NumPy's do."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from elmcvx.arguments import floats
from elmcvx.arrays import Array, Name
from elmcvx.display import mathematics
from elmcvx.errors import ConstraintError
from elmcvx.formulation.knowledge.constraints import Rows
from elmcvx.formulation.knowledge.forms import LinearForm
from elmcvx.formulation.knowledge.operators import COMPARISONS, Term
from elmcvx.formulation.knowledge.scalars import Ell, LogEll


@dataclass(frozen=True, eq=False, repr=False)
class Vector(Term):
    entries: tuple[Any, ...]
    is_vector = True

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.entries)

    def __getitem__(self, key: Any) -> Any:
        rows = np.arange(len(self))[key]
        return Vector(tuple(self.entries[k] for k in rows)) if rows.ndim else self.entries[rows]

    @property
    def keys(self) -> tuple[Name, ...]:
        return tuple(key for entry in self.entries for key in entry.keys)

    def sum(self) -> Any:
        return reduce(operator.add, self.entries)

    def spread(self, value: Any) -> list[Any]:
        """Return ``value`` as one operand for each entry."""
        if isinstance(value, Term) and not value.is_vector:
            return [value] * len(self)
        given = list(value) if isinstance(value, Term) else floats(value, "An operand").tolist()
        given = given if isinstance(given, list) else [given] * len(self)
        if len(given) != len(self) or isinstance(given[0], list):
            raise ConstraintError(f"A vector of {len(self)} needs one number, or one for each.")
        return given

    def apply(self, name: str, left: Any, right: Any) -> Any:
        if name == "matmul":
            other = right if left is self else left
            matrix = floats(other.toarray() if sparse.issparse(other) else other, "The matrix")
            return self._combined(matrix.T if left is self else matrix)
        found = tuple(map(getattr(operator, name), self.spread(left), self.spread(right)))
        return Rows(found) if name in COMPARISONS else Vector(found)

    def _combined(self, matrix: Array) -> Any:
        if matrix.ndim not in (1, 2) or matrix.shape[-1] != len(self) or not matrix.size:
            raise ConstraintError(f"Shape {matrix.shape} cannot multiply a vector of {len(self)}.")
        if not np.isfinite(matrix).all():
            raise ConstraintError("A constraint needs finite numbers; the matrix has NaN or inf.")
        if matrix.ndim == 2:
            return Vector(tuple(map(self._combined, matrix)))
        pairs = [(float(matrix[k]), self.entries[k]) for k in np.flatnonzero(matrix)]
        if isinstance(first := self.entries[0], LogEll):
            return type(first)(LinearForm.total((size, entry.form) for size, entry in pairs))
        return sum((size * entry for size, entry in pairs), Ell(()))

    def written(self, style: mathematics.Style) -> str:
        return mathematics.listed(self.entries, lambda entry: entry.written(style), style)
