"""A network's belief: its parts' side by side, conditioned on each shared name being one constant.

Each part has a loose scale of its own. Enough of the ties fix those. Any other tie closes a cycle,
and conditioning on it is generalised least squares on the parts' own fits.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet
from scipy.linalg import block_diag
from scipy.sparse.linalg import splu

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import independent_rows, null_space, row_space
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import Conditioned, fix_loose, regress
from elmcvx.inference.linearising import Parts
from elmcvx.inference.premises import Premises
from elmcvx.noise.noise import JointNoise, Noise
from elmcvx.tolerances import DISTINCT


@dataclass(frozen=True, eq=False)
class Blocks:
    """The matrix ``blocks − left @ right``. With many parts it is far smaller than if formed."""

    blocks: Any
    left: Array
    right: Any

    __array_ufunc__ = None  # So that an array on the left of @ leaves the product to us.

    def __rmatmul__(self, rows: Array) -> Array:
        return rows @ self.blocks - rows @ self.left @ self.right

    def __matmul__(self, columns: Array) -> Array:
        return self.blocks @ columns - self.left @ (self.right @ columns)

    def less(self, left: Array, right: Array) -> "Blocks":
        return Blocks(
            self.blocks,
            np.hstack([self.left, left]),
            sparse.vstack([self.right, sparse.csr_array(right)], format="csr"),
        )


def of_parts(
    premises: Premises, parts: Parts, beliefs: list[Belief]
) -> tuple[Belief, Conditioned | None]:
    """Return a model's one belief; or a network's, and the residuals of its cycles."""
    if not premises.samples.is_network:
        return beliefs[0], None
    places = [own.copy() for own in premises.places]
    for part, own in zip(parts, places):
        own[: len(part.unseen)][part.unseen] = -1
    cycles = join_beliefs(beliefs, places, premises.is_theta)
    return cycles.belief, cycles


def join_beliefs(beliefs: list[Belief], places: list[Array], is_theta: Array) -> Conditioned:
    """Return one belief about y, in which ``is_theta`` marks θ, and the residuals of its cycles.

    ``places`` says where each entry of a part's y is in the network's, or is −1 for one that the
    part knows nothing of. An entry that no part knows, such as a user's variable, is left loose.
    """
    stacked, free = _side_by_side(beliefs, [is_theta[own] & (own >= 0) for own in places])
    where, size = np.concatenate(places), len(is_theta)
    known, firsts = np.unique(where, return_index=True)
    known, firsts = known[known >= 0], firsts[known >= 0]
    repeats = np.setdiff1d(np.flatnonzero(where >= 0), firsts)
    pairs = repeats, firsts[np.searchsorted(known, where[repeats])]
    ties = sparse.eye_array(len(where), format="csr")
    ties = ties[pairs[0]] - ties[pairs[1]]
    owners = np.repeat(np.arange(len(places)), [*map(len, places)])
    # A shared unknown says nothing of the scales, so its tie is made a loop, which links nothing.
    ends = np.where(is_theta[where[repeats]], owners[pairs[0]], owners[pairs[1]])
    is_fixing, groups = _spanning_forest(owners[pairs[0]], ends, len(places))
    tree = _on_common_scales(stacked, ties[np.flatnonzero(is_fixing)], groups, free)
    cycles = ties[np.flatnonzero(~is_fixing)].toarray()
    if free.size:  # What one part leaves loose of θ, another may fix.
        fixing = independent_rows(cycles @ tree.loose, np.arange(len(cycles)), DISTINCT)
        tree = fix_loose(tree, cycles[fixing], cycles[fixing] @ tree.y)
        cycles = np.delete(cycles, fixing, axis=0)
    found = regress(tree, tree.residuals(cycles, cycles @ tree.y))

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


def _spanning_forest(first: Array, second: Array, count: int) -> tuple[Array, Array]:
    """Return which ties link parts that no earlier ones did, and one part for each one's group."""
    linked = DisjointSet(range(count))
    is_new = np.array([linked.merge(a, b) for a, b in zip(first.tolist(), second.tolist())], bool)
    return is_new, np.array([linked[part] for part in range(count)])


def _on_common_scales(stacked: Belief, ties: Any, groups: Array, free: Array) -> Belief:
    """Move the parts' scales until a forest of ties holds. One part of each group keeps its own.

    This is ``conditioning.fix_loose``, with the sparse factors that a forest allows. The directions
    that are ``free`` stay loose.
    """
    scales, roots = sparse.csc_array(stacked.loose), np.unique(groups)
    moving = scales[:, np.setdiff1d(np.arange(len(groups)), roots)]
    together = np.equal.outer(groups, roots).astype(float)
    if not ties.shape[0]:
        return replace(stacked, loose=np.hstack([stacked.loose, free]))
    gain = moving @ splu(sparse.csc_array(ties @ moving)).solve(np.eye(ties.shape[0]))
    blocks = stacked.response.blocks
    return replace(
        stacked,
        y=stacked.y - gain @ (ties @ stacked.y),
        response=Blocks(blocks, left=gain, right=ties @ blocks),
        loose=np.hstack([scales @ together, free - gain @ (ties @ free)]),
    )


def _side_by_side(beliefs: list[Belief], are_theta: list[Array]) -> tuple[Belief, Array]:
    """Stack all of the parts' y but c, which is each part's own affair.

    The belief's loose directions are the parts' scales. Those that move θ are returned beside it.
    """
    own = [(belief, slice(len(is_theta))) for belief, is_theta in zip(beliefs, are_theta)]
    blocks = sparse.block_diag([sparse.coo_array(b.response[rows]) for b, rows in own], "csr")
    loose = [(b.loose[rows], b.loose[rows][mask]) for (b, rows), mask in zip(own, are_theta)]
    free = block_diag(*(whole @ row_space(on_theta).T for whole, on_theta in loose))
    scales = [whole @ null_space(on_theta) for whole, on_theta in loose]
    scales = [scale[:, np.abs(scale).max(axis=0).argmax(), None] for scale in scales]
    noises: list[Noise] = [belief.noise for belief in beliefs]  # type: ignore[misc]
    stacked = Belief(
        y=np.concatenate([b.y[rows] for b, rows in own]),
        response=Blocks(
            blocks, np.zeros((blocks.shape[0], 0)), sparse.csr_array((0, blocks.shape[1]))
        ),
        noise=JointNoise(tuple(noises)),
        outside=np.zeros((blocks.shape[0], 0)),
        loose=block_diag(*(scale / scale.flat[np.abs(scale).argmax()] for scale in scales)),
        sizes=np.concatenate([b.sizes[rows] for b, rows in own]),
    )
    return stacked, free
