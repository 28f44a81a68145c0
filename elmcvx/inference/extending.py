"""More unknowns from the same draws: the constants of unsampled densities, and means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Name
from elmcvx.errors import InputError
from elmcvx.formulation.members import with_members
from elmcvx.formulation.samples import Samples
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.driver import conclude
from elmcvx.knowledge.forms import MeanOf
from elmcvx.sample.intake import MOST_DENSITIES
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.readers import Reader


@dataclass(frozen=True, eq=False)
class Passing:
    """The name of a density that is added only on the way to an answer. It equals no other."""

    shown: Name

    def __repr__(self) -> str:
        return repr(self.shown)


def extend(analysis: Analysis, samples: Samples) -> Analysis:
    """Conclude again at the same masses, so that the old unknowns keep their estimates."""
    parts = (
        part if sample.matrix is part.matrix else part.on(sample.matrix)
        for part, sample in zip(analysis.parts, samples.parts)
    )
    return conclude(replace(analysis.premises, samples=samples), tuple(parts), analysis)


def with_matrix(analysis: Analysis, k: int, matrix: WeightMatrix) -> Analysis:
    """Return the analysis with part k's matrix replaced by one that has more features."""
    samples = analysis.premises.samples
    parts = (*samples.parts[:k], replace(samples.parts[k], matrix=matrix), *samples.parts[k + 1 :])
    return extend(analysis, replace(samples, parts=parts))


def with_rows(
    analysis: Analysis,
    read: Reader,
    names: tuple[Name, ...],
    k: int = 0,
    powers: Mapping[Name, float] | None = None,
) -> Analysis:
    if len(names) > MOST_DENSITIES:
        raise InputError(f"Reweight at most {MOST_DENSITIES:,} densities at once; use batches.")
    return with_matrix(analysis, k, analysis.parts[k].matrix.extended(read, names, powers))


def with_unknowns(analysis: Analysis, keys: tuple[Name, ...]) -> Analysis:
    """Return an analysis that has every mean, and every member of a family, among these keys."""
    new = tuple(key for key in keys if key not in analysis.coordinates.places)
    if not new:
        return analysis
    samples = with_members(analysis.premises.samples, new)
    return extend(analysis, samples.observing(tuple(k for k in new if isinstance(k, MeanOf))))


def without_unused(analysis: Analysis, keys: tuple[Name, ...]) -> Analysis:
    """Drop the unsampled densities that neither the knowledge nor these keys mention, if many are.

    They have no effect on any other unknown, and each later pass would pay for them.
    """
    premises = analysis.premises
    wanted = {
        key.density if isinstance(key, MeanOf) else key for key in (*keys, *premises.knowledge.keys)
    }
    wanted |= {
        key for key, is_stated in zip(premises.coordinates.keys, premises.is_stated) if is_stated
    }
    kept = [
        np.flatnonzero((part.matrix.counts > 0) | [name in wanted for name in part.matrix.names])
        for part in analysis.parts
    ]
    if 2 * sum(map(len, kept)) > sum(len(part.matrix.names) for part in analysis.parts):
        return analysis
    parts = tuple(part.on(part.matrix.only(rows)) for part, rows in zip(analysis.parts, kept))
    return conclude(premises.at(part.matrix for part in parts), parts, analysis)
