"""The function in ``mean(function, density, at=variable)``, for estimating equations."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.knowledge.forms import MeanOf


@dataclass(frozen=True, eq=False)
class EstimatingFunction:
    """A function that takes a value of the ``variable``, and gives values for every draw."""

    function: Callable[[Any], Any]
    variable: Any

    @classmethod
    def of(cls, function: Any, variable: Any) -> "EstimatingFunction":
        if not (callable(function) and isinstance(variable, cp.Variable)):
            raise ConstraintError(
                "at= takes a CVXPY variable, and the values must then be a function of it, as in "
                "mean(lambda b: x - b, name, at=b)."
            )
        return cls(function, variable)

    @property
    def start(self) -> Array:
        """The variable's entries where the search starts: its value, or the nearest to 0."""
        value = self.variable.value
        value = self.variable.project(np.zeros(self.variable.shape)) if value is None else value
        return np.ravel(value, order="F").astype(float)

    @np.errstate(all="ignore")  # A trial step may overflow, and is then shortened.
    def __call__(self, entries: Array) -> Any:
        return self.function(np.array(entries).reshape(self.variable.shape, order="F")[()])


@dataclass(frozen=True, eq=False)
class Column:
    """One column of an estimating function. It stands in a ``MeanOf`` in place of the values."""

    source: EstimatingFunction
    index: int

    def __call__(self, points: Array) -> NoReturn:
        raise ConstraintError("A Scheme has no draws yet for at=. State this mean on a Model.")


def columns_in(keys: Iterable[Name]) -> dict[MeanOf, Column]:
    """Return the means among some keys that depend on an unknown."""
    means = (key for key in keys if isinstance(key, MeanOf))
    return {key: key.values for key in means if isinstance(key.values, Column)}
