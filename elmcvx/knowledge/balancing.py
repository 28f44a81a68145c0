"""The same cones, with their rows and their auxiliary variables in units that are near 1.

A solver's tolerances are absolute. It would meet exp(x) ≤ 1e-12 at exp(x) = 1e-9, and stall on
‖x‖² ≤ 1e8 beside ‖x‖ ≤ 1. So each row i is multiplied by exp(ρ_i), and each entry j of u by
exp(−γ_j). A linear program chooses them to bring log|entry| + ρ_i + γ_j near 0, as in Curtis and
Reid's scaling (1972). The unknowns y keep their units, which are already natural.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import connected_components

from elmcvx.arrays import Array
from elmcvx.knowledge.cones import Block, Cones

# What it costs to leave an entry below 1, and above 1, for each unit of its log. Where entries
# disagree on a unit, these ranks decide it.
ON_AUXILIARY = (1e4, 1e5)
"""These entries tie an epigraph's variable to what it stands for, so they come first."""
ON_UNKNOWN = (1e-4, 1e-4)
"""A row that hardly feels y is merely slack, and a steep one is a tight bound."""
STEEPEST, TOO_STEEP = 1e4, (0.0, 1e3)
"""But a row whose slope in y is more than this would swamp the others."""
OF_A_CAP = (1e2, 1.0)
"""A constant that bounds u from above. The least cap gives the unit, as the others are slack."""
OF_A_FLOOR = (1e-3, 1.0)
"""Any other constant that stands without y. Here it is the greatest that matters."""
BESIDE_AN_UNKNOWN = (0.0, 1e-2)
"""A constant beside y may be no more than y's origin, so it counts only if nothing else does."""


@dataclass(frozen=True, eq=False)
class Symmetries:
    """The scalings that map the cones onto themselves.

    Some rows lead: each may be scaled freely. The others follow, with ρ = ``follows`` @ ρ.

    - ‖(x₁, x)‖ ≤ t says that (t + x₁)(t − x₁) ≥ ‖x‖². ``turn`` takes the first two rows to those
      factors, and back. They lead, and x follows their geometric mean.
    - In a semidefinite matrix, an entry follows the geometric mean of its two diagonal entries.
    - In a power cone, z follows x^α y^(1−α).
    - In an exponential cone, x follows y, and z leads too: multiplying z by k adds y log k to x.
      ``exponentials`` has the rows of x, y and z.
    """

    turn: Any
    follows: Any
    exponentials: Array

    @classmethod
    def of(cls, blocks: tuple[Block, ...], size: int) -> "Symmetries":
        first, second, share = np.arange(size), np.arange(size), np.full(size, 0.5)
        turn, exponentials = sparse.eye_array(size, format="lil"), np.zeros((3, 0), int)
        for block in blocks:
            rows = block.rows
            if block.kind == "soc":
                t, x = rows[:, 0], rows[:, 1]
                turn[t, t] = turn[t, x] = turn[x, t] = np.sqrt(0.5)
                turn[x, x] = -np.sqrt(0.5)
                first[rows[:, 2:]], second[rows[:, 2:]] = t[:, None], x[:, None]
            elif block.kind == "psd":
                i, j = block.triangle
                first[rows], second[rows] = rows[:, i == j][:, i], rows[:, i == j][:, j]
            elif block.kind == "power":
                x, y, z = rows.T
                first[z], second[z], share[z] = x, y, block.alphas
            elif block.kind == "exp":
                x, y, _ = exponentials = rows.T
                first[x] = second[x] = y
        places = np.tile(np.arange(size), 2), np.append(first, second)
        follows = sparse.csr_array((np.append(share, 1 - share), places), (size, size))
        return cls(turn=turn.tocsr(), follows=follows, exponentials=exponentials)

    def scaled(self, columns: Any, rho: Array, gamma: Array | None = None) -> Any:
        """Return columns of the data in the new units. Logs keep the factors from overflowing."""
        entries = _entries(self.turn @ columns)
        logs = np.log(np.abs(entries.data)) + rho[entries.row]
        logs += 0.0 if gamma is None else gamma[entries.col]
        entries.data = np.sign(entries.data) * np.exp(logs.clip(-700, 700))
        x, y, z = self.exponentials
        shear = sparse.csr_array((rho[z] - rho[y], (x, y)), self.turn.shape)
        return sparse.csc_array((self.turn + shear) @ entries)


def balance_cones(cones: Cones) -> Cones:
    """Return the same set of y, with the same duals and slacks, in numbers that are near 1."""
    symmetries = Symmetries.of(cones.blocks, len(cones.offsets))
    on_rest = _entries(symmetries.turn @ cones.on_rest)
    on_y = abs(symmetries.turn @ cones.on_y).max(axis=1).toarray().ravel()
    constants = symmetries.turn @ cones.offsets
    rho, gamma = _log_units(symmetries.follows, on_rest, on_y, constants)
    for block in cones.blocks:
        if block.kind == "nonneg":  # A bound that gave no unit may be ever so far away.
            rows = block.rows[constants[block.rows] > 0]
            rho[rows] = np.minimum(rho[rows], np.log(STEEPEST) - np.log(constants[rows]))
    is_live = ~_idle_exponents(symmetries, on_rest, has_unit=(on_y != 0) | (constants != 0))
    live = sparse.diags_array(is_live.astype(float))
    offsets = symmetries.scaled(sparse.csc_array(cones.offsets[:, None]), rho)
    return replace(
        cones,
        on_y=live @ symmetries.scaled(cones.on_y, rho),
        on_rest=live @ symmetries.scaled(cones.on_rest, rho, gamma),
        offsets=live @ offsets.toarray().ravel(),
        handles={
            place: replace(
                own,
                on_slack=None if own.on_slack is None else symmetries.scaled(own.on_slack, rho),
                on_dual=symmetries.scaled(own.on_dual, rho),
            )
            for place, own in cones.handles.items()
        },
    )


def _entries(matrix: Any) -> Any:
    found = sparse.coo_array(matrix)
    found.eliminate_zeros()
    return found


def _log_units(follows: Any, on_rest: Any, on_y: Array, constants: Array) -> tuple[Array, Array]:
    """Return ρ and γ. ``on_y`` has each row's largest slope in y."""
    size, count = on_rest.shape
    with_y = np.flatnonzero(on_y)
    fixed = np.flatnonzero((constants != 0) & (follows.diagonal() == 1))
    is_cap = (constants[fixed] > 0) & ~np.isin(fixed, on_rest.row[on_rest.data < 0])
    of_constants = np.where(is_cap[:, None], OF_A_CAP, OF_A_FLOOR)
    of_constants[on_y[fixed] != 0] = BESIDE_AN_UNKNOWN
    groups: list[tuple[Array, Array, Any]] = [  # Each has its rows, its entries and their costs.
        (on_rest.row, on_rest.data, ON_AUXILIARY),
        (fixed, constants[fixed], of_constants),
        # However many rows feel y, all of them together give way to a single constant.
        (with_y, on_y[with_y], np.divide(ON_UNKNOWN, max(len(with_y), 1))),
        (with_y, on_y[with_y] / STEEPEST, TOO_STEEP),
    ]
    rows = np.concatenate([own for own, _, _ in groups])
    logs = np.log(np.abs(np.concatenate([entries for _, entries, _ in groups])))
    below, above = np.vstack([np.broadcast_to(costs, (len(own), 2)) for own, _, costs in groups]).T
    if not len(rows):
        return np.zeros(size), np.zeros(count)
    places = np.arange(on_rest.nnz), on_rest.col
    on_gamma = sparse.csr_array((np.ones(on_rest.nnz), places), (len(rows), count))
    one = sparse.eye_array(len(rows))
    answer = linprog(  # log|entry| + ρ + γ = its excess over 0 − its shortfall
        np.concatenate([np.zeros(size + count), above, below]),
        A_eq=sparse.hstack([follows[rows], on_gamma, -one, one]),
        b_eq=-logs,
        bounds=[(None, None)] * (size + count) + [(0, None)] * 2 * len(rows),
    )
    return follows @ answer.x[:size], answer.x[size : size + count]


def _idle_exponents(symmetries: Symmetries, on_rest: Any, has_unit: Array) -> Array:
    """Return which rows are the x of some exp(x) ≤ z whose z nothing gives a unit.

    Such a z is tied to no constant and no y, as when only other entries of exp(y) are bounded. If
    it can be positive then it can be as large as need be, so x makes no difference. Setting x to 0
    keeps that cone in range, and lets a solver prove that Σ exp(y) ≤ 0 cannot hold.
    """
    ties = sparse.block_array([[symmetries.follows, abs(on_rest)], [abs(on_rest).T, None]])
    groups = connected_components(ties != 0, directed=False)[1][: len(has_unit)]
    is_tied = np.isin(groups, groups[has_unit])
    x, y, z = symmetries.exponentials
    return np.isin(np.arange(len(has_unit)), x[is_tied[y] & ~is_tied[z]])
