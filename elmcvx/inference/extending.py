"""More unknowns from the same draws: the constants of unsampled densities, and means."""

from dataclasses import dataclass, replace

from elmcvx.arrays import Name
from elmcvx.errors import InputError
from elmcvx.formulation.samples import Samples
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.driver import settled
from elmcvx.knowledge.forms import MeanOf
from elmcvx.sample.intake import MOST_DENSITIES
from elmcvx.sample.matrix import Reader, WeightMatrix


@dataclass(frozen=True, eq=False)
class Passing:
    """The name of a density that is added only on the way to an answer. It equals no other."""

    shown: Name

    def __repr__(self) -> str:
        return repr(self.shown)


def _extended(analysis: Analysis, samples: Samples) -> Analysis:
    """Conclude again at the same anchors, so that the old unknowns keep their estimates."""
    parts = (
        part if sample.matrix is part.matrix else part.extended(sample.matrix)
        for part, sample in zip(analysis.parts, samples.parts)
    )
    found = settled(replace(analysis.premises, samples=samples), tuple(parts), may_measure=False)
    return replace(found, outcomes=analysis.outcomes)


def with_matrix(analysis: Analysis, k: int, matrix: WeightMatrix) -> Analysis:
    """Return the analysis with part k's matrix replaced by one that has more features."""
    samples = analysis.premises.samples
    parts = (*samples.parts[:k], replace(samples.parts[k], matrix=matrix), *samples.parts[k + 1 :])
    return _extended(analysis, replace(samples, parts=parts))


def with_rows(analysis: Analysis, read: Reader, names: tuple[Name, ...], k: int = 0) -> Analysis:
    if len(names) > MOST_DENSITIES:
        raise InputError(f"Reweight at most {MOST_DENSITIES:,} densities at once; use batches.")
    return with_matrix(analysis, k, analysis.parts[k].matrix.extended(read, names))


def with_means(analysis: Analysis, keys: tuple[Name, ...]) -> Analysis:
    """Return an analysis that has every mean among these keys."""
    new = tuple(k for k in keys if isinstance(k, MeanOf) and k not in analysis.coordinates.places)
    return _extended(analysis, analysis.premises.samples.observing(new)) if new else analysis
