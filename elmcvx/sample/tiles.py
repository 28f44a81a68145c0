"""The weights exponentiated once, a cache-sized tile at a time.

A tile holds E_tj = w_tj exp(z⁰_t) / top_j for the sampled densities. At any z near z⁰ the mixture
is then one product of a matrix and a vector, exp(z − z⁰) · E. Where densities overlap only with
their neighbours, most rows of a tile are negligible and are left out.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.sample.matrix import Span, WeightMatrix

MOST_STORED = 1 << 25
"""Entries, or 256 MB. Larger matrices, and memory maps, are exponentiated afresh in each pass."""
LOG_NEGLIGIBLE = -65.0
"""A row whose logs are all below this is left out of a tile. What is left out stays under 1e-21 of
a column, which is far below any link that a fit accepts."""
DRIFT = 15.0
"""The rows are chosen again once the entries of z have moved this far apart."""
UNDERFLOWING = -100.0
"""A tile that starts below this has its least logs raised, since an exp that underflows is slow."""
FEW_ROWS = 24
"""With no more rows than this, looking for negligible ones costs more than it saves."""


def _part(room: Array, shape: tuple[int, ...]) -> Array:
    return room[: shape[0] * shape[1]].reshape(shape)


@dataclass(frozen=True, eq=False)
class Tile:
    """The columns of one ``span``, in the sampled densities ``rows``.

    The entry of the density that drew a column is kept apart, in ``own``, and is zero in ``values``
    at ``places``. A weak overlap is then never rounded away beside it.
    """

    span: Span
    rows: Array
    values: Array
    places: tuple[Array | int, Array | slice]
    own: Array

    @classmethod
    @np.errstate(under="ignore", over="ignore")
    def of(cls, matrix: WeightMatrix, span: Span, z: Array, room: Array) -> "Tile":
        """Make the tile at the start of ``room``."""
        present, block = matrix.near_sampled(span.columns)
        z, owners = z[present], present.searchsorted(span.owners)
        own, rows = span.places(owners), np.arange(len(z))
        logs = np.subtract(block, block[own], out=_part(room, block.shape))
        logs += z[:, None] - z[owners[0]]
        if len(span.owners) > 1:
            logs -= np.repeat(z[owners] - z[owners[0]], span.sizes)
        peaks = logs.max(axis=1) if len(z) > FEW_ROWS else logs.max(keepdims=True)
        if peaks.max() > DRIFT:  # Some draw is far likelier under another density than its own.
            np.subtract(block, block.max(axis=0), out=logs)  # First, or a huge entry would drown z.
            logs += z[:, None]
            logs -= logs.max(axis=0)
            peaks = logs.max(axis=1)
        if len(z) > FEW_ROWS:
            peaks[owners] = 0.0
            if len(rows := np.flatnonzero(peaks > LOG_NEGLIGIBLE)) < len(z):
                kept, logs = logs[rows], _part(room, (len(rows), logs.shape[1]))
                logs[:] = kept
        if len(matrix.sampled) > FEW_ROWS or logs[:, :1].min() < UNDERFLOWING:
            np.maximum(logs, 3 * LOG_NEGLIGIBLE, out=logs)
        values = np.exp(logs, out=logs)
        places, rows = span.places(np.searchsorted(rows, owners)), present[rows]
        own_values = values[places].copy()
        values[places] = 0.0
        return cls(span, rows, values, places, own_values)

    def inverse_totals(self, factors: Array) -> tuple[Array, Array]:
        """Return 1 / Σ_t f_t E_tj, and the share of that sum which is not the drawing density's."""
        others = factors[self.rows] @ self.values
        inverse = others + self.own * self.span.spread(factors[self.span.owners])
        np.reciprocal(inverse, out=inverse)
        return inverse, np.multiply(others, inverse, out=others)

    def unscaled(self, inverse: Array, room: Array) -> Array:
        """Return the memberships p_tj, each row still to be multiplied by its factor."""
        found = np.multiply(self.values, inverse, out=_part(room, self.values.shape))
        found[self.places] = self.own * inverse
        return found


class Tiles:
    """Every tile of a matrix, kept between passes if ``keep`` allows and they fit."""

    def __init__(self, matrix: WeightMatrix, keep: bool = True) -> None:
        self.matrix = matrix
        self._keep = keep and not matrix.is_mapped and matrix.n * len(matrix.sampled) <= MOST_STORED
        self._stored: list[Tile] = []
        self._origin = np.zeros(0)
        # Fresh memory for each tile would cost more in page faults than its arithmetic does.
        widest = max(span.sizes.sum() for span in matrix.spans)
        self.scratch = np.empty(len(matrix.sampled) * widest)
        self._room = np.empty(len(matrix.sampled) * (matrix.n if self._keep else widest))

    def at(self, z: Array) -> tuple[Iterator[Tile], Array]:
        """Return the tiles, and the factors exp(z − z⁰) that go with them."""
        if not self._stored or np.ptp(z - self._origin) > DRIFT:
            self._stored, self._origin = [], z.copy()
            return self._made(self._origin), np.ones(len(z))
        change = z - self._origin
        return iter(self._stored), np.exp(change - change.max())

    def _made(self, z: Array) -> Iterator[Tile]:
        made, used = [], 0
        for span in self.matrix.all_spans():
            tile = Tile.of(self.matrix, span, z, self._room[used:])
            if self._keep:
                made.append(tile)
                used += tile.values.size
            yield tile
        self._stored = made
