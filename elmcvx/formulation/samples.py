"""The draws behind a problem: one sample, or the independent parts of a network."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.formulation.connectivity import Graph
from elmcvx.knowledge.estimating import EstimatingFunction, columns_in
from elmcvx.knowledge.forms import MeanOf, keys_of_variable
from elmcvx.labels import labels_of, position, suggestion
from elmcvx.sample.intake import scan
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.observed import Typical, observe_values, per_draw
from elmcvx.sample.unknowns import Function, Unknown


@dataclass(frozen=True, eq=False)
class Sample:
    """A weight matrix, and who reaches whom in it.

    ``evaluated`` has the values, at a scheme's points, of the functions in its means. ``variables``
    are the CVXPY variables in its log-weights.
    """

    matrix: WeightMatrix
    graph: Graph
    evaluated: dict[MeanOf, Array] = field(default_factory=dict)
    variables: tuple[Any, ...] = ()

    def keeping(self, is_kept: Array) -> "Sample":
        """Return the sample with only some of its columns."""
        matrix = self.matrix.keeping(is_kept)
        return replace(self, matrix=matrix, graph=Graph.of(matrix, scan(matrix)))

    def observing(self, means: list[MeanOf]) -> "Sample":
        """Return the sample with the values of more means."""
        if not means:
            return self
        matrix, found, columns = self.matrix, [], columns_in(means)
        rows = {key.density: position(matrix.names, key.density) for key in means}
        typical = {density: Typical.of(matrix, row) for density, row in rows.items()}
        functions = {own.source: function_on(matrix, own.source) for own in columns.values()}
        if not all(key in matrix.point for own in functions.values() for key in own.keys):
            raise ConstraintError(
                "The fit has no estimate of the variable in at=, for these draws. Give solve() "
                "the equations that determine it."
            )
        tables = {source: own(matrix.point) for source, own in functions.items()}
        for key in means:
            if own := columns.get(key):
                values = matrix.as_given(tables[own.source][own.index])
                one = observe_values(matrix, key, values, typical[key.density], None)
                # Other values of the unknown give other values, so these show no limit.
                one = replace(one, range=(-np.inf, np.inf), is_unseen=False, is_binary=False)
                found.append(replace(one, function=functions[own.source], column=own.index))
            elif callable(key.values) and key not in self.evaluated:
                raise ConstraintError(
                    "Only a Scheme has points to give the function in a mean(). For a Model, give "
                    "one value for each draw: mean(function(points), name). If the function is of "
                    "an unknown, name that with at=."
                )
            else:
                given = self.evaluated.get(key, key.values)
                found.append(observe_values(matrix, key, given, typical[key.density], key.labels))
        return replace(self, matrix=replace(matrix, observed=(*matrix.observed, *found)))


def function_on(matrix: WeightMatrix, source: EstimatingFunction) -> Function:
    """Return an estimating function that gives a row for each mean, in the matrix's order."""
    return Function(partial(_table, matrix, source), keys_of_variable(source.variable))


def _table(matrix: WeightMatrix, source: EstimatingFunction, entries: Array) -> Array:
    what = "What the function in a mean returns"
    values = source(entries)
    return per_draw(matrix, floats(values, what).T, what, rows=True, labels=labels_of(values))


@dataclass(frozen=True, eq=False)
class Samples:
    """A model's one sample, which has no ``labels``, or the independent parts of a network."""

    parts: tuple[Sample, ...]
    labels: tuple[Name, ...] | None = None

    @property
    def is_network(self) -> bool:
        return self.labels is not None

    def with_matrices(self, matrices: Iterable[WeightMatrix]) -> "Samples":
        parts = (replace(part, matrix=matrix) for part, matrix in zip(self.parts, matrices))
        return replace(self, parts=tuple(parts))

    @property
    def variables(self) -> tuple[Any, ...]:
        return tuple({v.id: v for part in self.parts for v in part.variables}.values())

    @cached_property
    def unknowns(self) -> dict[Name, Unknown]:
        """Every entry of θ. One that several parts have is one unknown."""
        return {one.key: one for part in self.parts for one in part.matrix.unknowns}

    def in_common_units(self) -> "Samples":
        """Return the samples with each unknown, which must be at 0, in one unit in every part."""
        return self.with_matrices(
            replace(part.matrix, unknowns=tuple(self.unknowns[key] for key in part.matrix.point))
            for part in self.parts
        )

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
