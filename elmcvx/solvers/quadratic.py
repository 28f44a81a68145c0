"""The small quadratic program behind one step, by the primal active-set method."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.polyhedron import Polyhedron, null_space


@dataclass(frozen=True)
class Step:
    """A move in x, and the multiplier of each row (zero for equalities)."""

    move: Array
    multipliers: Array


def with_scale(values: Array) -> Array:
    """Extend a gradient or Hessian in z with zeros for c."""
    padded = np.zeros([size + 1 for size in values.shape])
    padded[(slice(-1),) * values.ndim] = values
    return padded


def reduced_hessian(hessian: Array, free: Array, flat: Array, stiffness: float) -> Array:
    """Return the Hessian along ``free``, given ``stiffness`` wherever D is exactly flat."""
    inside = free.T @ flat
    loose = inside @ null_space(flat - free @ inside)
    with np.errstate(under="ignore"):
        return free.T @ with_scale(hessian) @ free + stiffness * loose @ loose.T


def quadratic_step(
    gradient: Array, hessian: Array, x: Array, core: Polyhedron, flat: Array, ridge: float = 0.0
) -> Step:
    """Minimise gᵀp + ½ pᵀ(H + ridge) p while x + p stays in ``core``."""
    free, size = core.free, np.trace(hessian)
    curvature = reduced_hessian(hessian, free, flat, 1e-7 * size + 1e-12)
    curvature += (ridge + 1e-14 * size + 1e-30) * np.eye(len(curvature))
    walls = np.flatnonzero(~core.equal)
    slack = np.maximum(core.slack(x)[walls], 0.0)
    with np.errstate(under="ignore"):
        slope = with_scale(gradient) @ free
        u, forces = _active_set(slope, curvature, core.rows[walls] @ free, slack)
        move = free @ u
    multipliers = np.zeros(len(core.rows))
    multipliers[walls] = forces
    return Step(move, multipliers)


def _active_set(slope: Array, curvature: Array, rows: Array, slack: Array) -> tuple[Array, Array]:
    u, forces = np.zeros(len(slope)), np.zeros(len(rows))
    held: list[int] = []
    for _ in range(20 * len(rows) + 2):
        face = null_space(rows[held])
        p = -face @ np.linalg.solve(face.T @ curvature @ face, (slope + curvature @ u) @ face)
        approach = rows @ p
        closing = np.flatnonzero(approach > 1e-9 * np.linalg.norm(p))
        room = np.maximum(slack - rows @ u, 0.0)[closing] / approach[closing]
        if room.size and room.min() < 1:
            u = u + room.min() * p
            held.append(int(closing[room.argmin()]))
            continue
        u = u + p
        if not held:
            return u, forces
        pull = slope + curvature @ u
        found = np.linalg.lstsq(rows[held].T, -pull)[0]
        if found.min() >= -1e-12 * np.abs(slope).max():
            forces[held] = np.maximum(found, 0.0)
            return u, forces
        held.pop(int(found.argmin()))
    raise SolverError("The inequalities made the active-set search cycle; try solver='conic'.")
