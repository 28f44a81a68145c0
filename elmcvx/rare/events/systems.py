"""A score that returns its parts, and the rule by which they make the event."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from elmcvx.arguments import floats, whole
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.labels import plain_name, position

RULES = 'system must be "any", "all", a number of parts, or cut sets such as [[0, 1], [2]]'


@dataclass(frozen=True)
class FailureRule:
    """The event holds if ``rule`` parts fail, or all of them, or all those of some cut set.

    Attributes
    ----------
    gammas : each part's own threshold, if they have no common one: in order, or in (name, γ) pairs.
    names : those of the parts, which the first call shows.
    """

    rule: int | str | tuple[tuple[Name, ...], ...] = 1
    gammas: tuple[Any, ...] | None = None
    names: tuple[Name, ...] | None = None

    @classmethod
    def of(cls, rule: Any, gamma: Any) -> "FailureRule":
        if isinstance(rule, Integral):
            rule = whole(rule, "system")
        elif isinstance(rule, str) and rule in ("any", "all"):
            rule = 1 if rule == "any" else rule
        else:
            sets = [*rule] if _is_list(rule) else []
            if not all(map(_is_list, sets)) or not all(sets := [[*own] for own in sets] or [[]]):
                raise InputError(f"{RULES}, not {rule!r}.")
            rule = tuple(tuple(map(plain_name, own)) for own in sets)
        if not (is_named := hasattr(gamma, "keys")) and not np.ndim(gamma):
            return cls(rule)
        values = floats([gamma[key] for key in gamma.keys()] if is_named else gamma, "gamma")  # noqa: SIM118
        if values.ndim != 1 or not np.isfinite(values).all():
            raise InputError("gamma must be one number, or one finite number for each part.")
        return cls(rule, tuple(zip(gamma.keys(), values.tolist()) if is_named else values.tolist()))

    def named(self, names: tuple[Name, ...]) -> "FailureRule":
        """Return the system with the parts that the score gave, if the rule and γ suit them."""
        found, gammas = replace(self, names=names), self.gammas
        if isinstance(self.rule, int) and self.rule > len(names):
            raise InputError(f"system={self.rule} needs more than the score's {len(names)} parts.")
        if gammas is not None and len(gammas) != len(names):
            raise InputError(f"gamma has {len(gammas)} numbers, and the score {len(names)} parts.")
        _ = found.cut_sets, found.thresholds
        return found

    @cached_property
    def cut_sets(self) -> list[list[int]]:
        """The columns of each cut set. A part is given by its name, or else by its place."""
        names = self.names or ()
        sets = self.rule if isinstance(self.rule, tuple) else ()
        places = [k for k in range(len(names)) if k not in names]
        return [[p if p in places else _place(names, p) for p in own] for own in sets]

    @cached_property
    def thresholds(self) -> Array | None:
        if not self.gammas or not isinstance(self.gammas[0], tuple):
            return None if self.gammas is None else np.array(self.gammas)
        places = [_place(self.names or (), name) for name, _ in self.gammas]
        return np.array([gamma for _, gamma in self.gammas])[np.argsort(places)]

    @property
    def is_series(self) -> bool:
        """Whether any one part is enough."""
        return self.rule == 1

    def fold(self, margins: Array) -> Array:
        """Return the deciding part's margin for each row: at least 0 just where the event holds."""
        if isinstance(self.rule, tuple):
            return np.max([margins[:, own].min(axis=1) for own in self.cut_sets], axis=0)
        if self.is_series or isinstance(self.rule, str):
            return margins.max(axis=1) if self.is_series else margins.min(axis=1)
        return np.partition(margins, -self.rule, axis=1)[:, -self.rule]

    def deciding(self, margins: Array) -> Array:
        """Return the part whose margin that is."""
        return (margins == self.fold(margins)[:, None]).argmax(axis=1)

    def way(self, margins: Array, part: int) -> list[int]:
        """Return the parts that, with this one, make the event at a point of these margins."""
        needed = np.where(margins >= 0, 1.0, -1.0)
        for k in np.argsort(margins):  # Spare those that barely fail first.
            if needed[k] > 0 and k != part:
                needed[k] = -1.0
                needed[k] = -self.fold(needed[None])[0]
        return np.flatnonzero(needed > 0).tolist()

    def __str__(self) -> str:
        if isinstance(self.rule, tuple):
            return f"every part in one of {len(self.rule)} cut sets"
        return {1: "any part", "all": "every part"}.get(self.rule, f"at least {self.rule} parts")


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Mapping)


def _place(names: tuple[Name, ...], name: Name) -> int:
    try:
        return position(names, name)
    except InputError:
        shown = f"{[*names[:12]]}" + " and more" * (len(names) > 12)
        raise InputError(f"The score has no part {name!r}. Its parts are {shown}.") from None
