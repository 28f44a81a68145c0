"""Vardi's condition: do the draws, with the constraints, determine every ratio?

Draw an arrow from a to b when some draw of a has positive weight under b. If every density can
reach every other, D has one minimum up to the shift. Otherwise there are groups whose z can move
for ever without raising D, and only a constraint can stop them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy.sparse.csgraph import connected_components

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConnectivityError
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.polyhedron import Polyhedron

REMEDY = (
    "Add draws, add a density that overlaps both sides, or state a known constant in each group."
)


@dataclass(frozen=True, eq=False)
class Graph:
    """The arrows between the sampled densities. Directions are in x = (sampled z, c)."""

    arrows: Array
    names: tuple[Name, ...]

    @classmethod
    def of(cls, matrix: WeightMatrix, links: Array) -> "Graph":
        rows = matrix.sampled
        return cls(links[np.ix_(rows, rows)], tuple(matrix.names[row] for row in rows))

    def _groups(self, connection: str) -> Array:
        """Return one column that moves each group, and a last one that moves c."""
        labels = np.zeros(len(self.names), int)
        if not self.arrows.all():
            labels = connected_components(self.arrows, connection=connection)[1]
        labels = np.append(labels, labels.max() + 1)
        return np.eye(labels[-1] + 1)[labels]

    @cached_property
    def _islands(self) -> Array:
        return self._groups("weak")

    @cached_property
    def flat(self) -> Array:
        """Orthonormal directions along which D is exactly constant."""
        return self._islands / np.linalg.norm(self._islands, axis=0)

    @property
    def is_connected(self) -> bool:
        return self._groups("strong").shape[1] == 2

    def require_minimum(self, core: Polyhedron) -> None:
        """Refuse a problem in which some group can run off to infinity."""
        groups = self._groups("strong")
        if groups.shape[1] == 2:
            return
        between = np.argwhere(groups[:-1].T @ self.arrows @ groups[:-1])
        unit = np.eye(groups.shape[1])
        cone = replace(core, rows=core.rows @ groups, bounds=0 * core.bounds)
        self._require_rigid(cone.cut(unit[between[:, 1]] - unit[between[:, 0]], 0.0, False), groups)

    def require_unique(self, held: Polyhedron) -> None:
        """Refuse a problem whose equalities ``held`` still let unlinked groups slide."""
        self._require_rigid(self._flat_cone(held), self._islands)

    def has_scale(self, held: Polyhedron) -> bool:
        """Say whether the equalities ``held`` fix ℓ itself, and not only its ratios."""
        unit = np.eye(self._islands.shape[1])
        return self._flat_cone(held).extent(unit[-1] - unit[0]) == (0.0, 0.0)

    def _flat_cone(self, held: Polyhedron) -> Polyhedron:
        return replace(held, rows=held.rows @ self._islands, bounds=0 * held.bounds)

    def _require_rigid(self, cone: Polyhedron, groups: Array) -> None:
        unit = np.eye(groups.shape[1])
        if any(cone.extent(other - unit[0]) != (0.0, 0.0) for other in unit[1:-1]):
            one_way = groups.shape[1] > self._islands.shape[1]
            how = "are linked one way only" if one_way else "have disjoint supports in the sample"
            self.refuse(groups[:-1, :-1].T > 0, how)

    def refuse(self, members: Array, how: str) -> NoReturn:
        """Raise the error that names the groups, one for each row of ``members``."""
        groups = [[self.names[k] for k in np.flatnonzero(member)] for member in members]
        raise ConnectivityError(
            f"The groups of densities {' and '.join(map(str, groups))} {how}, and the constraints "
            f"do not fix the ratio of their constants. {REMEDY}"
        )
