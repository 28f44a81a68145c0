"""Values for each draw, whose mean under a density is known or wanted."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from elmcvx.arguments import floats
from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError, InputError
from elmcvx.labels import labels_of, order_by_draw
from elmcvx.sample.guess import first_guess
from elmcvx.sample.matrix import Observed, WeightMatrix
from elmcvx.sample.mixture import log_masses


def per_draw(
    matrix: WeightMatrix, values: Any, what: str, rows: bool = False, labels: Any = None
) -> Array:
    """Return a copy of ``values`` that has one number, or column of numbers, for each draw.

    They are aligned by their own labels, or by the ``labels`` that they once had.
    """
    array = np.array(given := floats(values, what), ndmin=1 + rows)
    if labels is None:
        labels = labels_of(values, int(given.ndim > 1))
    if array.ndim != 1 + rows or array.shape[-1] != matrix.n:
        raise InputError(
            f"{what} has shape {given.shape}; give one entry for each of the {matrix.n} "
            "draws, along the last axis and in the order of the model's columns."
        )
    return matrix.grouped(array[..., order_by_draw(labels, matrix.draw_labels, what)])


def has_two_levels(values: Array) -> bool:
    least, most = values.min(), values.max()
    return bool(least < most and np.all((values == least) | (values == most)))


@dataclass(frozen=True, eq=False)
class Typical:
    """Where a density is positive, and rough ``masses`` on the ``columns`` that stand for it."""

    row: int
    support: Array
    columns: slice | Array
    masses: Array

    @classmethod
    @np.errstate(under="ignore")
    def of(cls, matrix: WeightMatrix, row: int) -> "Typical":
        """Take a sampled density's own draws, and weigh all draws by a rough z for any other."""
        log_weights, count = matrix.row(row), matrix.counts[row]
        if not (support := log_weights > -np.inf).any():
            name = matrix.names[row]
            raise ConstraintError(f"Density {name!r} is zero at every draw, so it has no mean.")
        if count:
            return cls(row, support, matrix.columns(row), masses=np.full(count, 1 / count))
        masses = np.exp(log_masses(matrix, first_guess(matrix), log_weights))
        return cls(row, support, columns=support, masses=masses[support])


@np.errstate(under="ignore")
def observe_values(
    matrix: WeightMatrix, key: Name, given: Any, under: Typical, labels: Any
) -> Observed:
    """Check values, and standardise them so that neither their origin nor their unit matters."""
    values = per_draw(matrix, given, "The values of a mean", labels=labels)
    row, support, masses, typical = under.row, under.support, under.masses, values[under.columns]
    if (is_wrong := support & ~np.isfinite(values)).any():
        column = int(is_wrong.argmax())
        place = matrix.given_column(column)
        raise InputError(f"values holds {values[column]} at column {place}; it must be finite.")
    if matrix.counts[row]:
        centre = float(np.median(typical))
    else:
        centre = float(typical[masses.argmax()] + masses @ (typical - typical[masses.argmax()]))
    least, most = float(values[support].min()), float(values[support].max())
    is_binary = has_two_levels(values[support])
    values = np.where(support, values, centre) - centre
    unit = float(masses @ np.abs(typical - centre) or np.abs(values).max() or abs(centre) or 1.0)
    # Zeros may stand for False. A column of ones is more likely meant as the constant 1.
    is_unseen = least == most and (np.asarray(given).dtype == bool or centre == 0)
    return Observed(
        key=key,
        row=row,
        values=(values / unit).clip(-1e100, 1e100),
        support=support,
        centre=centre,
        unit=unit,
        range=(0.0, 1.0) if is_unseen else (least, most),
        is_unseen=is_unseen,
        is_binary=is_binary,
    )
