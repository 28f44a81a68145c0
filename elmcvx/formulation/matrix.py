"""The weight matrix, read a block of columns at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from elmcvx.arrays import Array, Name

BLOCK_ENTRIES = 1 << 16
"""Entries in one block: half a megabyte, so that a block's temporaries stay in cache."""

Reader = Callable[[slice | Array], Array]
"""Gives the float64 log-weights of some columns. The result must not be written to."""


@dataclass(frozen=True, eq=False)
class Observed:
    """Values with a mean under density ``row``: ``centre + unit · values`` on ``support``."""

    key: Name
    row: int
    values: Array
    support: Array
    centre: float
    unit: float


@dataclass(frozen=True, eq=False)
class WeightMatrix:
    """log w_t(X_j) for s densities and n draws, with columns grouped by who drew them.

    ``chains`` and ``families`` are the dependence labels described on ``Model``.
    """

    read: Reader
    counts: Array
    names: tuple[Name, ...]
    chains: Array | None = None
    families: Array | None = None
    observed: tuple[Observed, ...] = ()

    @property
    def size(self) -> int:
        """The number of features that a draw has: one for each density, and one for each mean."""
        return len(self.names) + len(self.observed)

    @cached_property
    def n(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def sampled(self) -> Array:
        """The rows of the densities that drew at least once."""
        return np.flatnonzero(self.counts)

    @cached_property
    def sampled_rows(self) -> slice | Array:
        """``sampled`` as a slice where possible, which picks rows without copying them."""
        first, last = self.sampled[[0, -1]]
        return slice(first, last + 1) if last - first < len(self.sampled) else self.sampled

    @cached_property
    def unsampled(self) -> Array:
        return np.flatnonzero(self.counts == 0)

    @cached_property
    def log_shares(self) -> Array:
        """log λ, with 0 standing in for an unsampled density."""
        return np.log(np.where(self.counts > 0, self.counts / self.n, 1.0))

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *np.cumsum(self.counts).tolist()]

    def columns(self, row: int) -> slice:
        """Return the columns that density ``row`` drew."""
        return slice(self._edges[row], self._edges[row + 1])

    def blocks(self, row: int) -> Iterator[slice]:
        """Cut the columns of density ``row`` into equal, cache-sized pieces."""
        whole = self.columns(row)
        size = whole.stop - whole.start
        pieces = -(-size // max(BLOCK_ENTRIES // len(self.names), 256))
        for k in range(pieces):
            yield slice(whole.start + k * size // pieces, whole.start + (k + 1) * size // pieces)

    def all_blocks(self) -> Iterator[slice]:
        for row in self.sampled:
            yield from self.blocks(row)

    def row(self, row: int) -> Array:
        """Return one density's log-weights."""
        return np.concatenate([self.read(columns)[row].copy() for columns in self.all_blocks()])

    def of_sampled(self, block: Array) -> Array:
        """Return the rows of ``block`` that belong to sampled densities."""
        return block[self.sampled_rows]

    def thinned(self, counts: Array) -> "WeightMatrix":
        """Return an in-memory matrix of at most ``counts`` evenly spaced draws of each density."""
        kept = np.minimum(counts, self.counts)
        picks = [
            self._edges[t] + np.arange(kept[t]) * self.counts[t] // kept[t] for t in self.sampled
        ]
        values = self.read(np.concatenate(picks))
        return WeightMatrix(partial(read_array, values, None), kept, self.names)

    @cached_property
    def probe(self) -> "WeightMatrix":
        """A few draws of each density: enough for a first guess."""
        return self.thinned(np.full(len(self.names), 64))

    def resampled(self, columns: Array, chains: Array | None) -> "WeightMatrix":
        """Return a view whose j-th column is this matrix's ``columns[j]``."""
        reader = partial(_read_through, self.read, columns)
        observed = (
            replace(o, values=o.values[columns], support=o.support[columns]) for o in self.observed
        )
        return WeightMatrix(reader, self.counts, self.names, chains, observed=tuple(observed))

    def extended(self, read: Reader, names: tuple[Name, ...]) -> "WeightMatrix":
        """Return a view with further, unsampled, densities below these."""
        return replace(
            self,
            read=partial(_read_stacked, self.read, read),
            counts=np.concatenate([self.counts, np.zeros(len(names), int)]),
            names=self.names + names,
        )


def read_array(
    values: Array, to_logs: Callable[[Array], Array] | None, columns: slice | Array
) -> Array:
    """Read columns of a stored array, converting only those."""
    picked = values[:, columns] if isinstance(columns, slice) else _gather(values, columns)
    block = np.asarray(picked, dtype=np.float64)
    return block if to_logs is None else to_logs(block)


def _gather(values: Array, columns: Array) -> Array:
    # take() gives C order, which the row-wise passes need, but would copy a strided source whole.
    return values.take(columns, axis=1) if values.flags.c_contiguous else values[:, columns].copy()


def _read_through(read: Reader, index: Array, columns: slice | Array) -> Array:
    return read(index[columns])


def _read_stacked(top: Reader, bottom: Reader, columns: slice | Array) -> Array:
    return np.vstack([top(columns), bottom(columns)])
