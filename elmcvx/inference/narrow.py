"""Inequalities that leave less room than the noise does.

Let the rows R be confined to narrow ranges, and let S say how y follows them. The error of y is
then that of the fit with R held as equalities, plus S R (y − truth), which the ranges bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.region import Region

NARROW = 2.6
"""In standard errors. Beyond this a released interval is under 1.5 times the range."""
MOST_CURVED_ROWS = 100
"""How many of the directions that curved constraints are written in are tried."""


@dataclass(frozen=True, eq=False)
class Narrow:
    """R in ``rows``, S in ``gains``, and the most that each row's error can be, in ``sizes``."""

    rows: Array
    gains: Array
    sizes: Array

    @classmethod
    def of(
        cls,
        region: Region,
        y: Array,
        errors_of: Callable[[Array], Array],
        metric: Callable[[], Array],
    ) -> "Narrow | None":
        stated = region.program.stated
        if stated.equal.all() and not region.program.cones:
            return None
        rows = stated.rows[stated.opposed()]
        if region.program.cones:
            written = np.unique(region.program.cones.on_y, axis=0)[:MOST_CURVED_ROWS]
            rows = np.vstack([rows, written, stated.rows[~stated.equal]])
        rows = stated.free_part(rows)
        lengths = np.linalg.norm(rows, axis=1)
        rows = rows[lengths > 1e-9] / lengths[lengths > 1e-9, None]
        rows = rows[~np.tril(np.abs(rows @ rows.T) > 1 - 1e-12, -1).any(axis=1)]
        widths, errors = np.array([np.ptp(region.extent(y, row)) for row in rows]), errors_of(rows)
        chosen: list[int] = []
        for k in np.argsort(widths / np.maximum(errors, 1e-300)):
            is_new = np.linalg.matrix_rank(rows[[*chosen, k]], 1e-6) > len(chosen)
            chosen += [k] * bool(widths[k] < NARROW * errors[k] < np.inf and is_new)
        if not chosen:
            return None
        pulls = metric() @ rows[chosen].T
        gains = pulls @ np.linalg.pinv(rows[chosen] @ pulls, rcond=1e-13, hermitian=True)
        return cls(rows[chosen], gains, np.minimum(widths / 2, errors)[chosen])

    def drift(self, functionals: Array) -> Array:
        """Return the part of each functional that follows the narrow rows."""
        return functionals @ self.gains @ self.rows

    def spreads(self, functionals: Array) -> Array:
        """Return the error that each narrow row adds to each functional."""
        return functionals @ self.gains * self.sizes
