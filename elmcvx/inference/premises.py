"""What a fit is made from: the draws, what is known, and how that is to be used."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.coordinates import Coordinates
from elmcvx.formulation.region import Region
from elmcvx.formulation.samples import Samples
from elmcvx.formulation.system import System
from elmcvx.knowledge.cones import Cones
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.knowledge.statements import Role
from elmcvx.sample.matrix import WeightMatrix


class Weighing(Enum):
    """How the knowledge is weighed against the draws."""

    LIKELIHOOD = "by the empirical likelihood, in which known constants replace their equations"
    MEASURED = "by the likelihood with every equation, and then by the measured noise"
    REGRESSION = "by the measured noise alone, which is linear in the draws, as a scheme needs"


@dataclass(frozen=True, eq=False)
class Premises:
    """``samples`` hold the values of every mean."""

    samples: Samples
    knowledge: Knowledge
    weighing: Weighing
    design_effects: tuple[float, ...] = ()

    @property
    def effects(self) -> tuple[float, ...]:
        """The number of each part's draws that count as one in the likelihood."""
        return self.design_effects or (1.0,) * len(self.samples.parts)

    @cached_property
    def coordinates(self) -> Coordinates:
        means = [mean for part in self.samples.parts for mean in part.matrix.means]
        entries = [*means, *self.samples.unknowns.values()]
        return Coordinates.of(self.samples.names, entries, self.knowledge)

    @cached_property
    def places(self) -> list[Array]:
        """For each part, where its densities, its means and its unknowns are in y."""
        matrices = (part.matrix for part in self.samples.parts)
        places = self.coordinates.places
        return [
            np.array([places[key] for key in (*m.names, *(e.key for e in m.means), *m.point)])
            for m in matrices
        ]

    @cached_property
    def ranges(self) -> tuple[Array, Array]:
        """The least and the greatest that each entry of y can be. Only a mean has finite ones."""
        low, high = np.full((2, self.coordinates.size), [[-np.inf], [np.inf]])
        for observed in (
            observed for part in self.samples.parts for observed in part.matrix.observed
        ):
            place = self.coordinates.places[observed.key]
            low[place], high[place] = np.subtract(observed.range, observed.centre) / observed.unit
        return low, high

    @cached_property
    def equations(self) -> System:
        """The equalities that the convex problem leaves out. A network's parts are solved alone."""
        statements = (s for s in self.knowledge.statements if s.equal)
        left = (s for s in statements if self.samples.is_network or s.role is not Role.SOLVED)
        return System(tuple(left), self.coordinates)

    @cached_property
    def exact(self) -> System:
        """Every statement that is no measurement."""
        return System(tuple(s for s in self.knowledge.statements if not s.errors), self.coordinates)

    @cached_property
    def cones(self) -> Cones | None:
        """The curved constraints, on y."""
        cones, y = self.knowledge.cones, self.coordinates
        return cones and cones.on(y.keys, y.units, y.centres)

    @cached_property
    def is_theta(self) -> Array:
        """Which entries of y are unknowns in the weights or the means."""
        return np.array([key in self.samples.unknowns for key in self.coordinates.keys])

    def at(self, matrices: Iterable[WeightMatrix]) -> "Premises":
        """Return the premises with the same draws under other factors, or at another θ."""
        return replace(self, samples=self.samples.with_matrices(matrices))

    def region(self, y: Array) -> Region:
        """Return the set that the exact statements and the cones allow, as seen from y."""
        return Region(self.exact, self.cones, y)

    @cached_property
    def is_stated(self) -> Array:
        """Which entries of y stage 7 constrains, counting those that tie a network together."""
        keys = {key for s in self.knowledge.statements if s.role is Role.WEIGHED for key in s.keys}
        keys |= {key for statement in self.equations.statements for key in statement.keys}
        if self.samples.is_network:
            keys |= {name for name, parts in self.samples.holders.items() if len(parts) > 1}
        found = np.array([key in keys for key in self.coordinates.keys])
        if self.cones and self.knowledge.are_cones_weighed:
            found[self.cones.on_y.nonzero()[1]] = True
        return found
