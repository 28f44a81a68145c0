"""Values for each draw, whose mean under a density is known or wanted."""

from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError, InputError
from elmcvx.formulation.knowledge.forms import MeanOf
from elmcvx.formulation.matrix import Observed, WeightMatrix
from elmcvx.formulation.names import position


def per_draw(matrix: WeightMatrix, values: Any, what: str, rows: bool = False) -> Array:
    """Return a copy of ``values`` that has one number, or column of numbers, for each draw."""
    array = np.array(floats(values, what), ndmin=1 + rows)
    if array.ndim != 1 + rows or array.shape[-1] != matrix.n:
        raise InputError(
            f"{what} has shape {np.shape(values)}; give one entry for each of the {matrix.n} "
            "draws, along the last axis and in the order of the model's columns."
        )
    return matrix.grouped(array)


def require_finite(matrix: WeightMatrix, values: Array, support: Array) -> None:
    for column in np.flatnonzero(support & ~np.isfinite(values))[:1]:
        place = matrix.given_column(column)
        raise InputError(f"values holds {values[column]} at column {place}; it must be finite.")


def observed(matrix: WeightMatrix, key: MeanOf, evaluated: dict[MeanOf, Array]) -> Observed:
    """Check and standardise a mean's values. ``evaluated`` has a scheme's functions' values."""
    if callable(key.values) and key not in evaluated:
        raise ConstraintError(
            "Only a Scheme has points to give the function in a mean(). For a Model, give one "
            "value for each draw: mean(function(points), name)."
        )
    values = per_draw(matrix, evaluated.get(key, key.values), "The values of a mean")
    row = position(matrix.names, key.density)
    require_finite(matrix, values, support := matrix.row(row) > -np.inf)
    if not support.any():
        raise ConstraintError(f"Density {key.density!r} is zero at every draw, so it has no mean.")
    typical = values[matrix.columns(row)] if matrix.counts[row] else values[support]
    centre = float(np.median(typical))
    values = np.where(support, values, centre) - centre
    unit = float(np.abs(typical - centre).mean() or np.abs(values).max() or abs(centre) or 1.0)
    return Observed(key, row, values / unit, support, centre, unit)
