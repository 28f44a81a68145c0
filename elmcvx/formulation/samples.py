"""The draws behind a problem: one sample, or the independent parts of a network."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.formulation.connectivity import Graph
from elmcvx.knowledge.forms import MeanOf
from elmcvx.labels import position, suggestion
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.observed import observed


@dataclass(frozen=True, eq=False)
class Sample:
    """A weight matrix, and who reaches whom in it.

    ``evaluated`` has the values, at a scheme's points, of the functions in its means.
    """

    matrix: WeightMatrix
    graph: Graph
    evaluated: dict[MeanOf, Array] = field(default_factory=dict)

    def observing(self, means: list[MeanOf]) -> "Sample":
        """Return the sample with the values of more means."""
        matrix, found = self.matrix, []
        for key in means:
            if callable(key.values) and key not in self.evaluated:
                raise ConstraintError(
                    "Only a Scheme has points to give the function in a mean(). For a Model, give "
                    "one value for each draw: mean(function(points), name)."
                )
            row = position(matrix.names, key.density)
            values = self.evaluated.get(key, key.values)
            found.append(observed(matrix, key, values, row, key.labels))
        return (
            replace(self, matrix=replace(matrix, observed=(*matrix.observed, *found)))
            if found
            else self
        )


@dataclass(frozen=True, eq=False)
class Samples:
    """A model's one sample, which has no ``labels``, or the independent parts of a network."""

    parts: tuple[Sample, ...]
    labels: tuple[Name, ...] | None = None

    @property
    def is_network(self) -> bool:
        return self.labels is not None

    @cached_property
    def holders(self) -> dict[Name, list[int]]:
        """The parts that have each density. A name in several is one constant."""
        found: dict[Name, list[int]] = {}
        for k, part in enumerate(self.parts):
            for name in part.matrix.names:
                found.setdefault(name, []).append(k)
        return found

    @cached_property
    def names(self) -> tuple[Name, ...]:
        return tuple(self.holders) if self.is_network else self.parts[0].matrix.names

    @cached_property
    def counts(self) -> Array:
        if not self.is_network:
            return self.parts[0].matrix.counts
        totals = dict.fromkeys(self.names, 0)
        for part in self.parts:
            for name, count in zip(part.matrix.names, part.matrix.counts.tolist()):
                totals[name] += count
        counts = np.array([*totals.values()])
        counts.flags.writeable = False
        return counts

    @property
    def log_shares(self) -> Array:
        """log λ, with 0 standing in for an unsampled density."""
        return np.log(np.where(self.counts > 0, self.counts / self.counts.sum(), 1.0))

    def holder(self, density: Name, label: Name = None) -> int:
        """Return the part whose draws of a density are meant."""
        position(self.names, density)
        labels, holders = self.labels or (), self.holders[density]
        if label is None and len(holders) == 1:
            return holders[0]
        if label is None:
            raise ConstraintError(
                f"Density {density!r} is in the parts {[labels[k] for k in holders]}, each with "
                f"draws of its own. Say which, as in mean(values, {density!r}, "
                f"part={labels[holders[0]]!r})."
            )
        if label not in labels or labels.index(label) not in holders:
            choices = (
                suggestion(label, [labels[k] for k in holders]) if labels else "Leave out part=."
            )
            raise ConstraintError(f"No part {label!r} has the density {density!r}. {choices}")
        return labels.index(label)

    def observing(self, means: tuple[MeanOf, ...]) -> "Samples":
        """Return the samples with the values of more means, each in its own part."""
        if not means:
            return self
        holders = [self.holder(key.density, key.part) for key in means]
        parts = (
            part.observing([key for key, own in zip(means, holders) if own == k])
            for k, part in enumerate(self.parts)
        )
        return replace(self, parts=tuple(parts))
