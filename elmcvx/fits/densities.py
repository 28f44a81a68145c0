"""A density as users give one to a fit: by its name, or by its log-weights at the draws."""

from functools import partial
from typing import Any

import numpy as np

from elmcvx.arguments import doubt_a_mask
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.formulation.members import log_weights_of, part_of
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.extending import Passing, with_rows
from elmcvx.knowledge.families import Along, Member
from elmcvx.labels import position
from elmcvx.sample import mixture
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.observed import per_draw
from elmcvx.sample.readers import read_array


def is_name(density: Any) -> bool:
    if isinstance(density, Along):
        raise InputError("This takes one density. Pick one of the family, as in family[0].")
    if isinstance(density, Member):
        return False
    return isinstance(density, tuple) or (not isinstance(density, list) and np.ndim(density) == 0)


def holder(analysis: Analysis, density: Any, part: Name = None) -> int:
    """Return the part whose draws a density is given on."""
    samples = analysis.premises.samples
    if is_name(density):
        return samples.holder(density, part)
    if isinstance(density, Member):
        return part_of(samples, density, part)
    if samples.labels is None or part in samples.labels:
        return (samples.labels or [part]).index(part)
    raise InputError(
        f"Log-weights belong to the draws of one part. Say which with part=, among "
        f"{[*samples.labels]}."
    )


def new_rows(matrix: WeightMatrix, log_weights: Any) -> Array:
    """Return checked log-weights of new densities, shape (k, n)."""
    rows = per_draw(matrix, log_weights, "log_weights", rows=True)
    if len(wrong := np.argwhere(~(rows < np.inf))):
        row, column = wrong[0]
        raise InputError(
            f"The new log-weight in row {row} at column {matrix.given_column(column)} is "
            f"{rows[row, column]}. Check how it was computed. Every draw needs its weight, and "
            "only a true zero is written -inf."
        )
    doubt_a_mask(rows, "log_weights")
    return rows


def row_of(matrix: WeightMatrix, density: Any) -> Array:
    """Return a density's log-weights."""
    if is_name(density):
        return matrix.row(position(matrix.names, density))
    if isinstance(density, Member):
        return log_weights_of(matrix, density)
    return new_rows(matrix, matrix.as_given(per_draw(matrix, density, "The log-weights")))[0]


def require_weight(log_weights: Array, density: Any) -> Array:
    """Return a density's log-weights, unless they are all of zero weight."""
    if log_weights.max() == -np.inf:
        name = density if is_name(density) else "reweighted"
        raise InputError(f"Density {name!r} is zero at every draw; draw where it is positive.")
    return log_weights


def with_density(
    analysis: Analysis,
    k: int,
    log_weights: Array,
    shown: Name,
    powers: dict[Name, float] | None = None,
) -> tuple[Analysis, Name]:
    """Return an analysis in whose part k these log-weights are a density, and its name."""
    name = Passing(shown)
    return with_rows(
        analysis, partial(read_array, log_weights[None], None), (name,), k, powers
    ), name


def log_masses(analysis: Analysis, log_weights: Array, k: int = 0) -> Array:
    """Return the log of each draw's share of ∫ w, at the likelihood's maximum."""
    part = analysis.parts[k]
    x = part.certificate.optimum.x if part.matrix.factors is None else part.anchor[part.kept]
    return mixture.log_masses(part.matrix, part.task.z(x), log_weights)
