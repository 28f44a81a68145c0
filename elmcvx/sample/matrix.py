"""The weight matrix, read a block of columns at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.progress import advance
from elmcvx.sample import readers
from elmcvx.sample.readers import Reader, Shifted, Stacked, read_array
from elmcvx.sample.sources import Distributed
from elmcvx.sample.unknowns import Function, Slopes, Unknown

T = TypeVar("T")

BLOCK_ENTRIES = 1 << 16
"""Entries in one block: half a megabyte, so that a block's temporaries stay in cache."""
MOST_FEATURES = 1 << 20
"""Nor may the features of a block's means take more than 8 MB."""
LEAST_COLUMNS = 128
"""Narrower blocks would spend their time in Python, or in adding up s × s arrays."""

ONE_SPAN = 1 << 13
"""Entries up to which a pass is all calls and no arithmetic, so that the matrix is left whole."""


@dataclass(frozen=True, eq=False)
class Observed:
    """Values with a mean under density ``row``: ``centre + unit · values`` on ``support``.

    ``range`` has the least and the greatest, in the user's units. An indicator ``is_unseen`` if it
    is the same at every draw, and its range is then 0 to 1. Values that take two levels are
    ``is_binary``. Those that depend on unknowns are one ``column`` of a ``function``.
    """

    key: Name
    row: int
    values: Array
    support: Array
    centre: float
    unit: float
    range: tuple[float, float]
    is_unseen: bool
    is_binary: bool = False
    function: Function | None = None
    column: int = 0

    def with_values(self, values: Array) -> "Observed":
        """Return the same mean with other values, which are in the user's units."""
        values = np.where(self.support, values, self.centre) - self.centre
        if not np.isfinite(values).all():
            raise ConstraintError(
                "The function in a mean is not finite where the search for its unknown has led. "
                "Give the variable a .value nearer the answer, or bound it."
            )
        return replace(self, values=(values / self.unit).clip(-1e100, 1e100))


@dataclass(frozen=True)
class Bin:
    """One of many means of an indicator: of the draws that have its place for their label."""

    key: Name
    row: int
    centre: float = 0.0
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Span:
    """Consecutive columns: ``sizes`` of them from each of the sampled densities ``owners``."""

    columns: slice
    owners: Array
    sizes: Array

    @cached_property
    def starts(self) -> Array:
        """Where each owner's columns begin, within the span."""
        return self.sizes.cumsum() - self.sizes

    def spread(self, values: Array) -> Any:
        """Return each column's owner's value."""
        return values[0] if len(values) == 1 else values.repeat(self.sizes)

    def places(self, rows: Array) -> tuple[Any, Any]:
        """Return the index of each column's entry in its owner's row, among ``rows``."""
        return self.spread(rows), slice(None) if len(rows) == 1 else np.arange(self.sizes.sum())

    def totals(self, values: Array) -> Any:
        """Sum values over each owner's columns."""
        if len(self.sizes) == 1:
            return values.sum()
        return np.add.reduceat(values, self.starts, axis=-1)


@dataclass(frozen=True, eq=False)
class WeightMatrix:
    """log w_t(X_j) for s densities and n draws, with columns grouped by who drew them.

    ``chains``, ``families`` and ``times`` are the dependence labels described on ``Model``. If the
    caller's columns were not grouped, ``order`` says which of them each of ours is. If they were
    a frame's, ``draw_labels`` has their labels. Knowledge may multiply the draws' masses by
    ``factors``, in which D has no part.

    Some densities may have ``slopes`` in ``unknowns``. The first ``fitted`` of those stand in
    sampled rows, so D depends on them. The first as many of ``observed`` are then no means, but
    hold each draw's score for them.

    One that ``is_mapped`` is not in memory. A piece of it has only the columns in a ``window``.
    """

    read: Reader
    counts: Array
    names: tuple[Name, ...]
    chains: Array | None = None
    families: Array | None = None
    times: Array | None = None
    order: Array | None = None
    observed: tuple[Observed, ...] = ()
    bins: tuple[Bin, ...] = ()
    bin_labels: Array | None = None
    is_mapped: bool = False
    draw_labels: Any = None
    factors: Array | None = None
    unknowns: tuple[Unknown, ...] = ()
    slopes: Mapping[Name, tuple[Slopes, ...]] = field(default_factory=dict)
    fitted: int = 0
    window: slice | None = None

    @property
    def theta(self) -> Array:
        """The place of each unknown."""
        return np.array([unknown.place for unknown in self.unknowns])

    @property
    def point(self) -> dict[Name, float]:
        """The value of each unknown, in the user's units."""
        return {unknown.key: unknown.value for unknown in self.unknowns}

    @cached_property
    def blocks_of_slopes(self) -> list[tuple[int, Array, Array]]:
        """Each table of slopes, after its density's row and its unknowns' places in θ."""
        places = {unknown.key: k for k, unknown in enumerate(self.unknowns)}
        return [
            (row, np.array([places[key] for key in own.keys]), own.table)
            for row, name in enumerate(self.names if self.slopes else ())
            for own in self.slopes.get(name, ())
        ]

    @cached_property
    def units(self) -> Array:
        return np.array([unknown.unit for unknown in self.unknowns])

    def shifts(self, move: Array) -> dict[int, Array]:
        """Return by row the change of the log-weights, for a move of θ or of its first entries."""
        change = np.pad(move, (0, len(self.unknowns) - len(move))) * self.units
        found: dict[int, Array] = {}
        for row, places, table in self.blocks_of_slopes:
            found[row] = found.get(row, 0.0) + change[places] @ table
        return found

    def at(self, theta: Array) -> "WeightMatrix":
        """Return the matrix with its unknowns in these places."""
        if not (self.unknowns and (move := theta - self.theta).any()):
            return self
        unknowns = tuple(replace(one, place=t) for one, t in zip(self.unknowns, theta.tolist()))
        moved = replace(self, read=Shifted.of(self.read, self.shifts(move)), unknowns=unknowns)
        tables = {function: function(moved.point) for function in self.functions}
        observed = (
            one.with_values(tables[one.function][one.column]) if one.function else one
            for one in self.observed
        )
        return replace(moved, observed=tuple(observed))

    @property
    def functions(self) -> list[Function]:
        return [*dict.fromkeys(one.function for one in self.observed if one.function)]

    @property
    def means(self) -> tuple[Observed | Bin, ...]:
        """Every mean. The bins come last, and are held as labels since each draw is in one."""
        return self.observed + self.bins

    @cached_property
    def mean_rows(self) -> Array:
        """The density of each mean."""
        return np.array([mean.row for mean in self.means], int)

    @cached_property
    def is_independent(self) -> bool:
        if self.families is not None or self.times is not None:
            return False
        labels = self.chains
        own = () if labels is None else (labels[self.columns(row)] for row in self.sampled)
        return all(len(np.unique(some)) == len(some) for some in own)

    def grouped(self, values: Array) -> Array:
        """Return values, one for each of the caller's columns along the last axis, in our order."""
        return values if self.order is None else values.take(self.order, axis=-1)

    def as_given(self, values: Array) -> Array:
        """Undo ``grouped``."""
        return values if self.order is None else values.take(np.argsort(self.order), axis=-1)

    def given_column(self, column: int) -> int:
        return int(column if self.order is None else self.order[column])

    @property
    def size(self) -> int:
        """The number of features that a draw has: one for each density, and one for each mean."""
        return len(self.names) + len(self.means)

    @cached_property
    def n(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def sampled(self) -> Array:
        """The rows of the densities that drew at least once."""
        return np.flatnonzero(self.counts)

    @cached_property
    def sampled_names(self) -> set[Name]:
        return {self.names[row] for row in self.sampled}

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
        if self.window:
            whole = slice(max(whole.start, self.window.start), min(whole.stop, self.window.stop))
        size = whole.stop - whole.start
        width = min(BLOCK_ENTRIES // len(self.names), MOST_FEATURES // (len(self.observed) or 1))
        pieces = -(-size // max(width, 2 * LEAST_COLUMNS))
        for k in range(pieces):
            yield slice(whole.start + k * size // pieces, whole.start + (k + 1) * size // pieces)

    @cached_property
    def spans(self) -> tuple[Span, ...]:
        """The blocks of every density, with those of a few draws joined to their neighbours."""
        found: list[Span] = []
        joined: list[tuple[int, slice]] = []
        least = min(max(LEAST_COLUMNS, len(self.names) // 2), 8 * LEAST_COLUMNS)
        if self.n * len(self.names) <= ONE_SPAN:
            least = self.n
        last = self.window.stop if self.window else self.n
        for k, row in enumerate(self.sampled.tolist()):
            for columns in self.blocks(row):
                if joined and joined[-1][0] == k:  # Sums by owner need each to stand only once.
                    columns = slice(joined.pop()[1].start, columns.stop)
                joined.append((k, columns))
                if columns.stop - joined[0][1].start >= least or columns.stop == last:
                    sizes = np.array([part.stop - part.start for _, part in joined])
                    whole = slice(joined[0][1].start, columns.stop)
                    found.append(Span(whole, np.array([owner for owner, _ in joined]), sizes))
                    joined = []
        return tuple(found)

    def all_spans(self) -> Iterator[Span]:
        for span in self.spans:
            yield span
            advance(span.columns.stop - span.columns.start)

    def all_blocks(self) -> Iterator[slice]:
        return (span.columns for span in self.all_spans())

    @property
    def is_distributed(self) -> bool:
        return isinstance(readers.source_of(self.read), Distributed)

    def by_piece(self, function: Callable[["WeightMatrix"], T]) -> list[T]:
        """Return what a pass makes of each piece of the matrix, in the order of their columns.

        A Dask array has a piece for each chunk, which stays where it is. Any other is one piece.
        """
        if not isinstance(source := readers.source_of(self.read), Distributed):
            return [function(self)]
        bare = replace(
            self,
            read=readers.with_source(self.read, np.asarray),
            chains=None,
            times=None,
            families=None,
            order=None,
            draw_labels=None,
        )

        def on_piece(read: Reader, window: slice) -> T:
            return function(replace(bare, read=readers.with_source(bare.read, read), window=window))

        found = source.on_chunks(on_piece)
        advance(self.n)
        return found

    def total(self, function: Callable[["WeightMatrix"], tuple[Array, ...]]) -> list[Array]:
        """Add up, over the pieces, each of the sums that a pass returns."""
        return [sum(own[1:], own[0]) for own in zip(*self.by_piece(function))]

    def by_draw(self, function: Callable[["WeightMatrix", slice], Array]) -> Array:
        """Join what a function gives for each block of columns, along its last axis."""
        pieces = self.by_piece(lambda piece: [function(piece, own) for own in piece.all_blocks()])
        return np.concatenate([block for blocks in pieces for block in blocks], axis=-1)

    def near(self, columns: slice | Array) -> tuple[Array, Array]:
        """Return the rows that may be positive in some columns, and their log-weights there."""
        return readers.near(self.read, columns)

    def near_sampled(self, columns: slice | Array) -> tuple[Array, Array]:
        """Return the same of the sampled densities, by their places among those."""
        rows, block = self.near(columns)
        if len(rows) == len(self.names):
            return np.arange(len(self.sampled)), self.of_sampled(block)
        is_sampled = self.counts[rows] > 0
        return self.sampled.searchsorted(rows[is_sampled]), block[is_sampled]

    def read_rows(self, rows: Any, columns: slice | Array) -> Array:
        """Return the log-weights of some rows, in any order."""
        return readers.pick_rows(*self.near(columns), rows)

    def picks(self, row: int, count: int) -> Array:
        """Return ``count`` evenly spaced columns of a density, with repeats if it has fewer."""
        return self._edges[row] + np.arange(count) * self.counts[row] // count

    def spaced(self, count: int) -> Array:
        """Return those columns of every sampled density, shape (s, count, sampled)."""
        firsts, counts = np.array(self._edges)[self.sampled], self.counts[self.sampled]
        columns = firsts + np.arange(count)[:, None] * counts // count
        return self.read(columns.ravel()).reshape(len(self.names), *columns.shape)

    def row(self, row: int) -> Array:
        """Return one density's log-weights."""
        alone = replace(self, read=readers.rows_of(self.read, np.array([row])))
        return alone.by_draw(lambda piece, columns: piece.read(columns)[0])

    def of_sampled(self, block: Array) -> Array:
        """Return the rows of ``block`` that belong to sampled densities."""
        return block[self.sampled_rows]

    def thinned(self, counts: Array) -> "WeightMatrix":
        """Return an in-memory matrix of at most ``counts`` evenly spaced draws of each density."""
        kept = np.minimum(counts, self.counts)
        values = self.read(np.concatenate([self.picks(row, kept[row]) for row in self.sampled]))
        return WeightMatrix(partial(read_array, values, None), kept, self.names)

    def resampled(self, columns: Array, chains: Array | None) -> "WeightMatrix":
        """Return a view whose j-th column is this matrix's ``columns[j]``."""
        functions = {function: function.resampled(columns) for function in self.functions}
        observed = (
            replace(
                one,
                values=one.values[columns],
                support=one.support[columns],
                function=one.function and functions[one.function],
            )
            for one in self.observed
        )
        slopes = {
            name: tuple(replace(own, table=own.table[:, columns]) for own in self.slopes[name])
            for name in self.names
            if name in self.slopes
        }
        return WeightMatrix(
            readers.reordered(self.read, columns),
            self.counts,
            self.names,
            chains,
            observed=tuple(observed),
            unknowns=self.unknowns,
            slopes=slopes,
            fitted=self.fitted,
            is_mapped=self.is_mapped,
        )

    def keeping(self, is_kept: Array) -> "WeightMatrix":
        """Return a view of some of the columns, with their labels."""
        columns, owners = np.flatnonzero(is_kept), np.repeat(range(len(self.names)), self.counts)
        counts = np.bincount(owners[columns], minlength=len(self.names))
        counts.flags.writeable = False
        if (labels := self.draw_labels) is not None:
            given = np.flatnonzero(self.as_given(is_kept))
            labels = [labels[k] for k in given] if isinstance(labels, list) else labels[given]
        return replace(
            self.resampled(columns, None if self.chains is None else self.chains[columns]),
            counts=counts,
            times=None if self.times is None else self.times[columns],
            order=None if self.order is None else self.order[columns].argsort().argsort(),
            draw_labels=labels,
        )

    def only(self, rows: Array) -> "WeightMatrix":
        """Return a view of some densities, in rising order, with the means under them."""
        places = {row: place for place, row in enumerate(rows.tolist())}
        return replace(
            self,
            read=readers.rows_of(self.read, rows),
            counts=self.counts[rows],
            names=tuple(self.names[row] for row in rows),
            observed=tuple(replace(o, row=places[o.row]) for o in self.observed if o.row in places),
        )

    def extended(
        self, read: Reader, names: tuple[Name, ...], powers: Mapping[Name, float] | None = None
    ) -> "WeightMatrix":
        """Return a view with further, unsampled, densities below these.

        If they are multiples of some ``powers`` of old ones, they follow the unknowns as those do.
        """
        inherited = tuple(
            own.times(power)
            for name, power in (powers or {}).items()
            for own in self.slopes.get(name, ())
        )
        return replace(
            self,
            slopes={**self.slopes, **dict.fromkeys(names if inherited else (), inherited)},
            read=Stacked(self.read, read, len(self.names)),
            counts=np.concatenate([self.counts, np.zeros(len(names), int)]),
            names=self.names + names,
        )
