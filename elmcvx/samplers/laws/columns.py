"""The inputs as the user lists them: perhaps by name, and perhaps with constants among them."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from elmcvx.arguments import real
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.labels import suggestion
from elmcvx.samplers.laws.marginal import Marginal
from elmcvx.samplers.laws.reading import as_marginal


@dataclass(frozen=True, eq=False)
class Columns:
    """``constants`` has each column's value, or NaN if it is one of the ``random`` columns."""

    given: tuple[Any, ...]
    names: tuple[str, ...] | None
    constants: Array
    random: Array

    @classmethod
    def of(cls, marginals: Any) -> "Columns":
        if isinstance(marginals, str) or not isinstance(marginals, Iterable):
            raise InputError(
                "marginals must be a list with one distribution per input: [dist] * d."
            )
        if getattr(marginals, "ndim", 1) > 1:
            raise InputError(
                "marginals is a table, whose rows or columns could be the inputs. Give a list with "
                "one array of observations for each input, such as list(table.T)."
            )
        names = tuple(marginals) if isinstance(marginals, Mapping) else None
        if names and not all(isinstance(name, str) for name in names):
            raise InputError("The names of the inputs become keywords, so they must be strings.")
        given = tuple(marginals.values() if isinstance(marginals, Mapping) else marginals)
        fixed = {kind for kind in set(map(type, given)) if issubclass(kind, Real)}
        constants = np.array([real(m, "A constant") if type(m) in fixed else np.nan for m in given])
        if not np.isnan(constants).any():
            raise InputError(
                "marginals is empty, or all constants; give at least one distribution. For d terms "
                "that follow some observations, write [observations] * d."
            )
        return cls(given, names, constants, np.flatnonzero(np.isnan(constants)))

    @property
    def labels(self) -> tuple[Name, ...]:
        """What to call each random input."""
        return tuple(self.names[k] if self.names else k for k in self.random.tolist())

    @cached_property
    def marginals(self) -> tuple[Marginal, ...]:
        """The laws of the random inputs."""
        converted: dict[int, Marginal] = {}
        for label, k in zip(self.labels, self.random.tolist()):
            if id(item := self.given[k]) not in converted:
                try:
                    converted[id(item)] = as_marginal(item)
                except InputError as error:
                    raise InputError(f"Marginal {label} {error}") from error.__cause__
        return tuple(converted[id(self.given[k])] for k in self.random.tolist())

    def complete(self, x: Array) -> Array:
        """Return the random inputs with the constants among them."""
        if len(self.random) == len(self.given):
            return x
        whole = np.tile(self.constants, (len(x), 1))
        whole[:, self.random] = x
        return whole

    def random_part(self, x: Array) -> Array:
        return x if x.shape[-1] == len(self.random) else x[..., self.random]

    def applied(self, function: Callable[..., Any], x: Array) -> Any:
        """Call a function of whole inputs: by keyword if its parameters are all their names."""
        try:
            wanted = list(inspect.signature(function).parameters)
        except (TypeError, ValueError):
            wanted = []
        if not (self.names and wanted and set(wanted) <= set(self.names)):
            return function(x)
        return function(**{name: x[:, self.names.index(name)] for name in wanted})


def check_keywords(function: Callable[..., Any], names: Sequence[str]) -> None:
    """Refuse names that a function does not take, which ``on_failure`` would otherwise hide."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        odd = [name for name in names if name not in signature.parameters]
        hint = suggestion(odd[0], signature.parameters) if odd else "Add it to the inputs."
        raise InputError(
            f"The function is called with the inputs as keywords: {error}. {hint}"
        ) from None
