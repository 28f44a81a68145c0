"""The error and the interval of any linear functional of y, with the inequalities allowed for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.region import Region
from elmcvx.inference.belief import Belief
from elmcvx.inference.estimates import Estimate, Ranged
from elmcvx.inference.linearising import Linearisation
from elmcvx.inference.narrow import Narrow, gains_of
from elmcvx.tolerances import CONIC, FEASIBLE, NEGLIGIBLE

ALONE = 1e6
"""What D has no part in gives way to a bound this many times more readily than the rest."""

TIED, SURE = 0.01, 4.0
"""A functional is tied to a bound if its regression on the bound leaves under 1% of its error. The
bound then limits it too, to within 4 of the errors that are left."""


@dataclass(frozen=True, eq=False)
class Spread:
    """If the estimate is the convex problem's own, ``curvature`` is that problem's.

    Each method takes functionals as rows of about unit length.
    """

    belief: Belief
    region: Region
    unseen: Array
    ranges: tuple[Array, Array]
    curvature: Linearisation | None

    def _metric(self, rows: Array) -> Array:
        """Return M rowsᵀ, where the estimate gives way to an inequality by the distance of M⁻¹."""
        loose = self.belief.loose
        pulls = self.curvature.metric(rows) if self.curvature else self.belief.times(rows)
        free = loose @ (rows @ loose).round(9).T
        if self.curvature:
            unsampled = self.curvature.matrix.unsampled
            free[unsampled] += rows.T[unsampled]
        return pulls + ALONE * (np.abs(pulls).max(initial=0.0) or 1.0) * free

    @cached_property
    def narrow(self) -> Narrow | None:
        """The directions in which the inequalities leave less room than the noise does."""
        return Narrow.of(self.region, self.belief, self._metric)

    def errors(self, rows: Array) -> tuple[Array, Array]:
        """Return each row's standard error, and its degrees of freedom."""
        errors, dof = self.belief.errors(rows)
        if narrow := self.narrow:
            # Projecting on a convex set that holds the truth never takes an estimate further away.
            held, held_dof = self.belief.errors(rows - narrow.drift(rows))
            held = np.hypot(held, np.linalg.norm(narrow.spreads(rows), axis=1))
            errors, dof = np.minimum(held, errors), np.where(held < errors, held_dof, dof)
        if self.region.cones:  # Nor can an error be more than a curved constraint leaves room for.
            errors = np.minimum(
                errors, [self.region.width(r, 2 * e) / 2 for r, e in zip(rows, errors)]
            )
        errors[np.abs(self.region.planes.free_part(rows)).max(axis=1) < NEGLIGIBLE] = 0.0
        return np.where(rows[:, self.unseen].any(axis=1), np.inf, errors), dof

    def _extent(self, row: Array) -> tuple[float, float]:
        """Return how far a functional can fall and rise, given the bounds and means' ranges."""
        used, y = np.flatnonzero(row), self.region.y.clip(*self.ranges)
        ends = row[used] * (np.array(self.ranges)[:, used] - y[used])
        low, high = np.transpose(
            [
                self.region.extent(row),
                (ends.min(axis=0).sum(), ends.max(axis=0).sum()),
                self._tied_limits(row),
            ]
        )
        return float(low.max()), float(high.min())

    @cached_property
    def _walls(self) -> tuple[Array, Array, Array]:
        """Each noisy bound's covariance with y, its variance, and its slack."""
        planes = self.region.planes
        is_noisy = np.abs(planes.rows @ self.belief.loose).max(axis=1, initial=0.0) < CONIC
        walls = planes.only(~planes.equal & is_noisy & self.belief.noise.is_measured)
        across = self.belief.times(walls.rows)
        variances = np.einsum("ij,ji->i", walls.rows, across)
        varies = variances > FEASIBLE**2
        return across[:, varies], variances[varies], walls.slack(self.region.y)[varies].clip(0.0)

    def _tied_limits(self, row: Array) -> tuple[float, float]:
        """Return the limits set by bounds on what equals this functional at every draw.

        If w_b = x w_a, then ℓ_b / ℓ_a is the mean of x under a, though no constraint says so.
        """
        across, variances, slacks = self._walls
        if not len(slacks):
            return -np.inf, np.inf
        variance, slopes = row @ self.belief.times(row[None])[:, 0], row @ across / variances
        left = np.sqrt(np.maximum(variance - slopes**2 * variances, 0.0))
        is_tied = left < TIED * np.sqrt(np.abs(variance))
        reach = np.abs(slopes) * slacks + SURE * left
        return (
            -reach[is_tied & (slopes < 0)].min(initial=np.inf),
            reach[is_tied & (slopes > 0)].min(initial=np.inf),
        )

    def estimates(self, rows: Array, values: Array) -> list[Estimate]:
        """Return functionals of these values, each with its error and its feasible range."""
        found: list[Estimate] = []
        errors, dofs = (own.tolist() for own in self.errors(rows))
        offsets = (rows @ self._offset).tolist()
        for row, value, error, dof, offset in zip(rows, values.tolist(), errors, dofs, offsets):
            if not np.isfinite(value):
                found.append(Estimate(value, np.inf))
                continue
            low, high = self._extent(row)
            limits = value + low, value + high
            plain = Estimate(
                value, 0.0 if low == high else error, dof, limits, offset * (error > 0)
            )
            may_be_reduced = (self.narrow or self.region.cones) and plain.std_error > 0
            found.append(self._add_range(plain, row) if may_be_reduced else plain)
        return found

    @cached_property
    def _offset(self) -> Array:
        """The move of y if the inequalities that it lies on were dropped."""
        y, planes = self.region.y, self.region.planes
        is_pressed = self.region.cones or np.any(~planes.equal & (planes.slack(y) <= CONIC))
        return self.belief.y - y if is_pressed else 0 * y

    def _add_range(self, plain: Estimate, row: Array) -> Ranged:
        drift = self.narrow.drift(row[None])[0] if self.narrow else 0 * row
        rows = np.array([row, row - drift])
        figures = np.array([*self.belief.errors(rows), rows @ self._offset]).T.tolist()
        released, held = (Estimate(plain.value, error, dof, offset=a) for error, dof, a in figures)
        return Ranged(**vars(plain), released=released, held=held, drift=self.region.extent(drift))

    def covariance(self, rows: Array, held: Array | None = None) -> Array:
        """Return the rows' covariance, or what it would be with some others ``held`` fixed."""
        if held is not None:
            held = self.region.planes.free_part(held)
            rows = rows - rows @ gains_of(held, self._metric) @ held if len(held) else rows
            return rows @ self.belief.times(rows)
        narrow = self.narrow
        rest = rows - narrow.drift(rows) if narrow else rows
        found = rest @ self.belief.times(rest)
        if narrow:
            found += narrow.spreads(rows) @ narrow.spreads(rows).T
        # The correlations are the sandwich's, and the errors are those that are reported.
        errors = self.errors(rows)[0]
        own = np.sqrt(np.maximum(found.diagonal(), 1e-300))
        # An exact entry has only rounding for a variance, which shows as correlations beyond 1.
        is_exact = ((np.abs(found) > 1.001 * own * own[:, None]) & (own[:, None] < own)).any(axis=1)
        factors = np.where(np.isinf(errors) | is_exact, 0.0, errors) / own
        found = (found + found.T) / 2 * factors * factors[:, None]
        np.fill_diagonal(found, np.square(errors))
        return found
