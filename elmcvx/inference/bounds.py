"""Stage 8: the nearest y that meets every exact statement."""

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.cones import Contact
from elmcvx.formulation.convex import cannot_hold, contradiction
from elmcvx.formulation.region import Region
from elmcvx.inference.belief import Belief
from elmcvx.inference.premises import Premises
from elmcvx.inference.whitening import whitening
from elmcvx.knowledge.statements import Role
from elmcvx.tolerances import FEASIBLE

GRUDGINGLY, FREELY = 1e-3, 1e2
"""Beside its largest error, y moves this readily where conditioning has left it no variance, as a
curved equation may need to second order; and this readily where it is loose."""


def within_bounds(
    premises: Premises, region: Region, prior: Belief, belief: Belief
) -> tuple[Array, Contact | None]:
    """Project by the distance that the covariance measures: min (y′ − y)ᵀ Σ⁻¹ (y′ − y)."""
    if region.is_met and not region.cones:
        return region.y, None
    axes = _axes(region.touched, len(region.y))
    across = belief.times(axes) + GRUDGINGLY**2 * prior.times(axes)
    own = across[region.touched]
    rows, varies = whitening(own, np.sqrt(np.abs(own.diagonal())) + FEASIBLE)
    # The columns of this are a root of Σ, as far as the touched entries move y at all.
    root = across @ rows[varies].T
    root /= np.abs(root).max(initial=1e-300)
    stretch = np.hstack([root, GRUDGINGLY * prior.loose, FREELY * belief.loose])
    if found := region.nearest(stretch) or region.nearest(axes.T):
        return found
    raise _no_common_point(premises, region)


def with_unsampled_alone(premises: Premises, region: Region, belief: Belief) -> Array:
    """Meet the deferred bounds by moving only unsampled densities, which cannot pull the rest."""
    y, planes = region.y, region.planes
    if region.is_met:
        return y
    slack = planes.slack(y)
    is_broken = np.where(planes.equal, np.abs(slack), -slack) > planes.tolerance(y)
    is_broken &= [statement.role is Role.DEFERRED for statement in region.system.statements]
    if not (is_broken & planes.equal).any():
        unsampled = _axes(np.flatnonzero(premises.samples.counts == 0), len(y))
        if found := region.nearest(np.hstack([unsampled.T, FREELY**2 * belief.loose])):
            return found[0]
    if not region.nearest(np.eye(len(y))):
        raise _no_common_point(premises, region)
    raise ConstraintError(
        f"{premises.knowledge.describe(planes.owners[is_broken])} cannot be honoured: an unsampled "
        "density has no z, so it can set the scale or be held to a bound, but cannot pull on the "
        "others. Draw from it, or pass control_variates=True."
    )


def _axes(entries: Array, size: int) -> Array:
    rows = np.zeros((len(entries), size))
    rows[np.arange(len(entries)), entries] = 1.0
    return rows


def _no_common_point(premises: Premises, region: Region) -> ConstraintError:
    if region.cones and region.planes.nearest(region.y) is not None:
        return cannot_hold(premises.knowledge)
    return contradiction(premises.knowledge, region.planes, region.y)
