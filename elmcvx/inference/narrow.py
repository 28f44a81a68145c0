"""Inequalities that leave less room than the noise does.

Let the rows R be confined to narrow ranges, and let S say how y follows them. The error of y is
then that of the fit with R held as equalities, plus S R (y − truth), which the ranges bound.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import independent_rows
from elmcvx.formulation.region import Region
from elmcvx.inference.belief import Belief
from elmcvx.tolerances import CONIC, FEASIBLE

NARROW = 2.6
"""In standard errors. Beyond this, an interval that ignores a range is under 1.5 times as wide."""

MOST_CURVED_ROWS = 100
"""How many of the directions that curved constraints are written in are tried."""


def gains_of(rows: Array, metric: Callable[[Array], Array]) -> Array:
    """Return S = M Rᵀ (R M Rᵀ)⁺: how y moves when each of the rows does, and the others stay."""
    pulls = metric(rows)
    return pulls @ np.linalg.pinv(rows @ pulls, rcond=1e-13, hermitian=True)


@dataclass(frozen=True, eq=False)
class Narrow:
    """R in ``rows``, S in ``gains``, and the most that each row's error can be, in ``sizes``."""

    rows: Array
    gains: Array
    sizes: Array

    @classmethod
    def of(
        cls, region: Region, belief: Belief, metric: Callable[[Array], Array]
    ) -> "Narrow | None":
        planes = region.planes
        if planes.equal.all() and not region.cones:
            return None
        rows = planes.rows[planes.opposed()]
        if region.cones:
            written = region.cones.on_y.tocsr()
            written = written[np.flatnonzero(np.diff(written.indptr))[: 4 * MOST_CURVED_ROWS]]
            rows = np.vstack([rows, written.toarray(), planes.rows[~planes.equal]])
        rows = planes.free_part(rows)
        lengths = np.linalg.norm(rows, axis=1)
        rows = rows[lengths > FEASIBLE] / lengths[lengths > FEASIBLE, None]
        rows = rows[~np.tril(np.abs(rows @ rows.T) > 1 - 1e-12, -1).any(axis=1)]
        rows = rows[: MOST_CURVED_ROWS if region.cones else None]
        # Along a loose direction, such as a scale that only bounds speak of, no noise is measured.
        rows = rows[np.abs(rows @ belief.loose).max(axis=1, initial=0.0) < CONIC]
        if not len(rows):
            return None
        errors = belief.errors(rows)[0]
        widths = np.array([region.width(row, NARROW * error) for row, error in zip(rows, errors)])
        narrow = np.flatnonzero(np.isfinite(widths + errors))
        chosen = independent_rows(rows, narrow[np.argsort(widths[narrow] / errors[narrow])], CONIC)
        if not len(chosen):
            return None
        sizes = np.minimum(widths / 2, errors)[chosen]
        return cls(rows=rows[chosen], gains=gains_of(rows[chosen], metric), sizes=sizes)

    def drift(self, functionals: Array) -> Array:
        """Return the part of each functional that follows the narrow rows."""
        return functionals @ self.gains @ self.rows

    def spreads(self, functionals: Array) -> Array:
        """Return the error that each narrow row adds to each functional."""
        return functionals @ self.gains * self.sizes
