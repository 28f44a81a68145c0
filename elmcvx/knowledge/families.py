"""Densities that are not in a model, and are given by their log-weights at its draws."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import floats
from elmcvx.arrays import Name
from elmcvx.errors import InputError
from elmcvx.labels import labels_of, plain_name


@dataclass(frozen=True, eq=False, repr=False)
class Along:
    """A density for each of ``values``. ``log_weights(value)`` is called whenever it is needed.

    ``index`` has any labels that the values came with, and ``draws`` any that the log-weights had.
    """

    log_weights: Callable[[Any], ArrayLike]
    values: tuple[Any, ...]
    part: Name = None
    symbol: str = "along"
    index: Any = None
    draws: Any = None

    @classmethod
    def of_rows(cls, rows: Any, part: Name = None) -> "Along":
        """Return the densities whose log-weights are given, with shape (n,) or (k, n)."""
        table = floats(rows, "log_weights").copy()
        draws = labels_of(rows, table.ndim - 1)
        table = np.atleast_2d(table)
        return cls(
            table.__getitem__, tuple(range(len(table))), plain_name(part), "weights", draws=draws
        )

    @property
    def members(self) -> list["Member"]:
        return [Member(self, index) for index in range(len(self))]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, key: Any) -> Any:
        """Return one density, or a list of them, to use wherever names are used."""
        places = np.arange(len(self))[key]
        return (
            [Member(self, k) for k in places.tolist()] if places.ndim else Member(self, int(places))
        )

    def __repr__(self) -> str:
        return f"{len(self)} densities along {self.values[0]!r} … {self.values[-1]!r}"


@dataclass(frozen=True, repr=False)
class Member:
    """The name of one density of a family."""

    family: Along
    index: int

    @property
    def value(self) -> Any:
        return self.family.values[self.index]

    @property
    def shown(self) -> str:
        return f"{self.value:.6g}" if isinstance(self.value, float) else repr(self.value)

    def __repr__(self) -> str:
        return f"{self.family.symbol} {self.shown}"


def namings_of_densities(names: Sequence[Name]) -> list[tuple[Name, ...]]:
    """Return the labels that some densities go by. One of a family has its value, or its index."""
    members = [name for name in names if isinstance(name, Member)]
    found = [tuple(name.value if isinstance(name, Member) else name for name in names)]
    if len(members) == len(names) and all(m.family.index is not None for m in members):
        found.append(tuple(member.family.index[member.index] for member in members))
    return [own for own in found if own and all(isinstance(label, Hashable) for label in own)]


def along(log_weights: Callable[[Any], ArrayLike], values: Any, *, part: Name = None) -> Along:
    """Return a family of densities, which stands wherever a density's name does and makes a vector.

    Parameters
    ----------
    log_weights : callable
        Maps one value to the log-weights of its density at every draw, in the order of the model's
        columns. It may be called more than once for a value, and must give the same each time.
    values : list or array
        The values of the parameter, such as temperatures.
    part : label, optional
        In a network, the part whose draws these are.

    Returns
    -------
    family
        For ``ell``, ``log_ell``, ``mean``, ``variance`` and ``Fit.quantile``. It can be indexed.

    Examples
    --------
    >>> energies = np.array([0.5, 1.0, 2.0])
    >>> along(lambda T: -energies / T, [1.0, 1.5, 2.0])
    3 densities along 1.0 … 2.0
    """
    if not callable(log_weights):
        raise InputError("along takes a function from one value to the log-weights at the draws.")
    if isinstance(values, str) or not np.iterable(values) or not len(given := [*values]):
        raise InputError(f"values must be a list of at least one value, not {values!r}.")
    plain = (v.item() if isinstance(v, np.generic) else v for v in given)
    return Along(log_weights, tuple(plain), plain_name(part), index=labels_of(values))
