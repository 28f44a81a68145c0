"""One raw constraint as we hold it in a solve, and how far its variables are from meeting it."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

from elmcvx.arrays import Array
from elmcvx.knowledge.cvxpy_internals import set_value
from elmcvx.knowledge.rescaling import dense


@dataclass(frozen=True, eq=False)
class Copy:
    """``excess <= 0``, or ``== 0``, which is the user's constraint times exp(``log_factors``).

    Attributes
    ----------
    excess : None for a cone constraint, which has no such form.
    finite : which of the user's rows are kept, if some have an infinite bound.
    sides, epigraphs : what stands in for atoms that hold a problem of their own, such as
        ``partial_optimize``. Only the sides can be evaluated cheaply.
    """

    constraint: Any
    excess: Any = None
    log_factors: Array | float = 0.0
    finite: Array | None = None
    sides: tuple["Copy", ...] = ()
    epigraphs: tuple[Any, ...] = ()

    @property
    def equal(self) -> bool:
        return isinstance(self.constraint, cp.constraints.Equality)

    @property
    def is_affine(self) -> bool:
        return self.excess is not None and self.excess.is_affine() and not self.sides

    @property
    def constraints(self) -> list[Any]:
        sides = (constraint for side in self.sides for constraint in side.constraints)
        return [self.constraint, *sides, *self.epigraphs]

    @property
    def expressions(self) -> list[Any]:
        """All that the constraint depends on."""
        own = self.constraint.args if self.excess is None else [self.excess]
        return [*own, *(expression for side in self.sides for expression in side.expressions)]

    @property
    def rows(self) -> list[int]:
        """The user's row for each entry of ``excess``."""
        kept = np.ones(self.excess.size, bool) if self.finite is None else self.finite
        return np.flatnonzero(kept).tolist()

    def slacks(self) -> Array:
        """Return how far inside the constraint the variables' present values lie."""
        if self.excess is None:
            return np.ravel(_depth_in_cone(self.constraint), order="F")
        return -np.ravel(dense(self.excess.value), order="F")

    def distance(self) -> float:
        """Return how far the variables must move to meet the constraint, to first order."""
        return max([self._own_distance(), *(side.distance() for side in self.sides)])

    def _own_distance(self) -> float:
        slacks = self.slacks()
        broken = np.abs(slacks) if self.equal else np.maximum(-slacks, 0.0)
        if self.excess is None or not broken.any():
            return float(broken.max())
        # Not every atom has a gradient, so the slope is felt along a few irregular directions.
        slopes = np.zeros(len(slacks))
        places = [(v, v.value) for v in self.excess.variables()]
        for turn in range(1, 5):
            for k, (variable, value) in enumerate(places):
                way = np.sin(turn * (np.arange(1.0, variable.size + 1) + k / 3))
                way = way.reshape(variable.shape)
                set_value(variable, value + 1e-4 * way)
            slopes = np.fmax(slopes, np.abs(self.slacks() - slacks) / 1e-4)
        for variable, value in places:
            set_value(variable, value)
        return float((broken / np.clip(slopes, 1e-300, 1.0)).max())


@np.errstate(all="ignore")
def _depth_in_cone(cone: Any) -> Array:
    """Return the slack of the inequality that defines a cone, as t − ‖x‖ for the second-order one.

    Outside the cone, and for any other kind, it is minus CVXPY's own measure of the violation.
    """
    values = [dense(side.value) for side in cone.args]
    if isinstance(cone, cp.SOC):
        return values[0] - np.linalg.norm(values[1], axis=cone.axis if values[1].ndim > 1 else None)
    if isinstance(cone, cp.PSD):
        return np.linalg.eigvalsh(values[0] + np.swapaxes(values[0], -1, -2))[..., 0] / 2
    depth: Any = np.nan
    if isinstance(cone, cp.ExpCone):
        x, y, z = values
        depth = np.where(y > 0, z - y * np.exp(x / y), np.nan)
    elif isinstance(cone, cp.PowCone3D):
        (x, y, z), alpha = values, cone.alpha.value
        depth = x**alpha * y ** (1 - alpha) - np.abs(z)
    elif isinstance(cone, cp.PowConeND):
        depth = np.prod(values[0] ** cone.alpha.value, axis=cone.axis) - np.abs(values[1])
    elif isinstance(cone, cp.RelEntrConeQuad):
        depth = values[2] - rel_entr(values[0], values[1])
    return depth if np.all(depth >= 0) else np.fmax(depth, -np.asarray(cone.violation()))
