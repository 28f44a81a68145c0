"""A network's belief: its parts' side by side, conditioned on each shared name being one constant.

Each part has a loose scale of its own. Enough of the ties fix those. Any other tie closes a cycle,
and conditioning on it is generalised least squares on the parts' own fits.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import independent_rows
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import Conditioned, fixed, regressed
from elmcvx.noise.noise import JointNoise, Noise
from elmcvx.tolerances import DISTINCT


@dataclass(frozen=True, eq=False)
class Blocks:
    """The matrix ``blocks − left @ right``. With many parts it is far smaller than if formed."""

    blocks: Any
    left: Array
    right: Array

    __array_ufunc__ = None  # So that an array on the left of @ leaves the product to us.

    def __rmatmul__(self, rows: Array) -> Array:
        return rows @ self.blocks - rows @ self.left @ self.right

    def __matmul__(self, columns: Array) -> Array:
        return self.blocks @ columns - self.left @ (self.right @ columns)

    def less(self, left: Array, right: Array) -> "Blocks":
        return Blocks(self.blocks, np.hstack([self.left, left]), np.vstack([self.right, right]))


def joined(beliefs: list[Belief], places: list[Array], size: int) -> Conditioned:
    """Return one belief about a y of this size, and the residuals of its cycles.

    ``places`` says where each entry of a part's y is in the network's, or is −1 for one that the
    part knows nothing of. An entry that no part knows, such as a user's variable, is left loose.
    """
    stacked = _side_by_side(beliefs, places)
    where = np.concatenate(places)
    known, firsts = np.unique(where, return_index=True)
    known, firsts = known[known >= 0], firsts[known >= 0]
    repeats = np.setdiff1d(np.flatnonzero(where >= 0), firsts)
    ties = np.zeros((len(repeats), len(where)))
    ties[np.arange(len(ties)), repeats] = 1.0
    ties[np.arange(len(ties)), firsts[np.searchsorted(known, where[repeats])]] = -1.0
    fixing = independent_rows(ties @ stacked.loose, np.arange(len(ties)), DISTINCT)
    tree = fixed(stacked, ties[fixing], ties[fixing] @ stacked.y)
    cycles = np.delete(ties, fixing, axis=0)
    found = regressed(tree, tree.residuals(cycles, cycles @ tree.y), widening=0.0)

    pick = sparse.csr_array((np.ones(len(known)), (known, firsts)), (size, len(where)))
    belief, unknown = found.belief, np.setdiff1d(np.arange(size), known)
    loose = np.zeros((size, len(unknown)))
    loose[unknown, np.arange(len(unknown))] = 1.0
    response = belief.response
    network = Belief(
        y=pick @ belief.y,
        response=Blocks(pick @ response.blocks, pick @ response.left, response.right),
        noise=belief.noise,
        outside=np.zeros((size, 0)),
        loose=np.hstack([pick @ belief.loose, loose]),
        sizes=pick @ belief.sizes,
    )
    return replace(found, belief=network)


def _side_by_side(beliefs: list[Belief], places: list[Array]) -> Belief:
    """Stack the parts' densities and means. Each part's c is its own affair, and is left out."""
    own = [(belief, slice(len(where))) for belief, where in zip(beliefs, places)]
    blocks = sparse.csr_array(sparse.block_diag([b.response[rows] for b, rows in own]))
    scales = [b.loose[rows] for b, rows in own]
    scales = [scale[:, np.abs(scale).max(axis=0).argmax(), None] for scale in scales]
    noises: list[Noise] = [belief.noise for belief in beliefs]  # type: ignore[misc]
    return Belief(
        y=np.concatenate([b.y[rows] for b, rows in own]),
        response=Blocks(blocks, np.zeros((blocks.shape[0], 0)), np.zeros((0, blocks.shape[1]))),
        noise=JointNoise(tuple(noises)),
        outside=np.zeros((blocks.shape[0], 0)),
        loose=sparse.block_diag([scale / np.abs(scale).max() for scale in scales]).toarray(),
        sizes=np.concatenate([b.sizes[rows] for b, rows in own]),
    )
