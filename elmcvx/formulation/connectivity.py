"""Vardi's condition: do the draws, with the constraints, determine every ratio?

Draw an arrow from a to b when some draw of a has positive weight under b. If every density can
reach every other, D has one minimum up to the shift. Otherwise there are groups whose z can move
for ever without raising D, and only a constraint can stop them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy.sparse.csgraph import connected_components

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConnectivityError
from elmcvx.formulation.polyhedron import Polyhedron
from elmcvx.sample.matrix import WeightMatrix

APART = "have disjoint supports in the sample"
REMEDY = (
    "Add draws, add a density that overlaps both sides, or state a known constant in each group."
)


@dataclass(frozen=True, eq=False)
class Graph:
    """The arrows between the sampled densities."""

    arrows: Array
    names: tuple[Name, ...]

    @classmethod
    def of(cls, matrix: WeightMatrix, links: Array) -> "Graph":
        rows = matrix.sampled
        return cls(links[np.ix_(rows, rows)], tuple(matrix.names[row] for row in rows))

    def _groups(self, connection: str) -> Array:
        """Return a column for each group, with 1 for its members."""
        if self.arrows.all():
            return np.ones((len(self.names), 1))
        count, labels = connected_components(self.arrows, connection=connection)
        return np.eye(count)[labels]

    @cached_property
    def islands(self) -> Array:
        """Orthonormal directions in log ℓ along which D is exactly constant."""
        groups = self._groups("weak")
        return groups / np.sqrt(groups.sum(axis=0))

    def flat(self, size: int) -> Array:
        """Return the same in an x of this size, along whose further entries D is constant too."""
        return _with_own(self.islands, size)

    @cached_property
    def is_connected(self) -> bool:
        return self._groups("strong").shape[1] == 1

    def require_minimum(self, polyhedron: Polyhedron) -> None:
        """Refuse a problem in which some group can run off to infinity."""
        if self.is_connected:
            return
        groups = self._groups("strong")
        moves = _with_own(groups, polyhedron.rows.shape[1])
        cone = replace(polyhedron, rows=polyhedron.rows @ moves, bounds=0 * polyhedron.bounds)
        # If a's draws reach b and b's do not reach a, D keeps falling as ℓ_b / ℓ_a grows.
        a, b = np.nonzero(groups.T @ self.arrows @ groups)
        unit = np.eye(moves.shape[1])
        cone = cone.cut(unit[a] - unit[b], 0.0, False)
        if any(cone.extent(other - unit[0]) != (0.0, 0.0) for other in unit[1 : groups.shape[1]]):
            one_way = groups.shape[1] > self.islands.shape[1]
            refuse(
                self.names, groups.argmax(axis=1), "are linked one way only" if one_way else APART
            )


def _with_own(directions: Array, size: int) -> Array:
    (s, count), own = directions.shape, size - len(directions)
    found = np.zeros((size, count + own))
    found[:s, :count], found[s:, count:] = directions, np.eye(own)
    return found


def few_of(names: list[Name]) -> str:
    """Write a list of names, with the middle of a long one left out."""
    return str(names) if len(names) <= 12 else f"[{names[0]!r}, {names[1]!r}, …, {names[-1]!r}]"


def refuse(names: Sequence[Name], labels: Array, how: str) -> NoReturn:
    """Raise the error that names the groups of densities, given each one's label."""
    groups = [
        [name for name, own in zip(names, labels) if own == label]
        for label in dict.fromkeys(labels.tolist())
    ]
    raise ConnectivityError(
        f"The groups of densities {' and '.join(map(few_of, groups))} {how}, and the constraints "
        f"do not fix the ratio of their constants. {REMEDY}"
    )
