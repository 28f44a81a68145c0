"""The unknowns as one vector: y = (every log ℓ, the means, θ, c and the user's other variables)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.knowledge.forms import LinearForm, Own, is_density
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.knowledge.tangents import Point
from elmcvx.sample.matrix import Bin, Observed
from elmcvx.sample.unknowns import Unknown


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The unknown with ``keys[k]`` is ``centres[k] + units[k] · y[k]``, so all of y is near 1.

    The first entries are the densities', whose keys are their ``names``.
    """

    names: tuple[Name, ...]
    keys: tuple[Name, ...]
    centres: Array
    units: Array

    @classmethod
    def of(
        cls,
        names: tuple[Name, ...],
        entries: Iterable[Observed | Bin | Unknown],
        knowledge: Knowledge,
    ) -> "Coordinates":
        """Lay out these densities, some means and unknowns, and the knowledge's other variables."""
        scales = {entry.key: (entry.centre, entry.unit) for entry in entries}
        rows = [(key, 0.0, 1.0) for key in names] + [(key, *own) for key, own in scales.items()]
        rows += [(key, 0.0, u) for key, u in _own_units(knowledge).items() if key not in scales]
        keys, centres, units = zip(*rows)
        return cls(names=names, keys=keys, centres=np.array(centres), units=np.array(units))

    @property
    def size(self) -> int:
        return len(self.keys)

    @cached_property
    def places(self) -> dict[Name, int]:
        return {key: k for k, key in enumerate(self.keys)}

    def point(self, y: Array) -> Point:
        """Return the unknowns in the user's units."""
        return dict(zip(self.keys, (self.centres + self.units * y).tolist()))

    def rows(self, gradients: Sequence[Iterable[tuple[Name, float]]]) -> Array:
        """Turn each list of slopes in the unknowns into a row of slopes in y."""
        rows = np.zeros((len(gradients), self.size))
        for row, slopes in zip(rows, gradients):
            for key, slope in slopes:
                row[self.places[key]] = slope
        return rows * self.units

    def affine(self, forms: Sequence[LinearForm]) -> tuple[Array, Array]:
        """Return (rows, offsets), for which the forms are ``rows @ y + offsets``."""
        rows = self.rows([form.terms for form in forms])
        return rows, rows @ (self.centres / self.units) + [form.constant for form in forms]


def _own_units(knowledge: Knowledge) -> dict[Own, float]:
    """Give each of the user's variables the unit in which it moves some log ℓ by about 1."""
    pulls = dict.fromkeys(knowledge.own, 0.0)
    for statement in knowledge.statements if len(pulls) > 1 else ():
        if isinstance(form := statement.residual, LinearForm):
            steepest = max((abs(size) for key, size in form.terms if is_density(key)), default=0.0)
            for key, size in form.terms if steepest else ():
                if key in pulls:
                    pulls[key] = max(pulls[key], abs(size) / steepest)
    shift, *others = pulls
    return {shift: 1.0} | {key: 1 / (pulls[key] or 1.0) for key in others}
