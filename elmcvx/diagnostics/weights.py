"""Warnings that an unsampled density's constant, or a mean, rests on a few draws."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from elmcvx.arrays import Array
from elmcvx.diagnostics.dominance import (
    HeavyTail,
    few_carriers,
    few_deviations,
    heavy_tail,
    tail_size,
)
from elmcvx.diagnostics.measures import effective_sizes
from elmcvx.errors import ElmWarning
from elmcvx.inference.linearising import Linearisation
from elmcvx.noise.features import near_features
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.mixture import log_ratios


def _dominant(doubt: str, name: object, kind: type[ElmWarning] = ElmWarning) -> ElmWarning:
    return kind(
        f"A few dominant weights: {doubt} for density {name!r}, so its error bar cannot be "
        "trusted. Draw more from it, or from a density closer to it.",
        "weights",
    )


def of_densities(part: Linearisation, rows: Sequence[int]) -> Iterator[ElmWarning]:
    """Judge those of these densities that are unsampled."""
    matrix, moments, wanted = part.matrix, part.moments, set(rows)
    fourths = {r: f for r, f in zip(matrix.unsampled.tolist(), moments.fourth) if r in wanted}
    if not fourths:
        return
    seen = {row: fourth for row, fourth in fourths.items() if not part.unseen[row]}
    carriers = {r: matrix.n * moments.gram[r, r] ** 2 / fourth for r, fourth in seen.items()}
    suspects = [row for row, count in carriers.items() if count < tail_size(matrix.n)]
    largest = dict(zip(suspects, _largest_logs(part, suspects)))
    sizes = effective_sizes(part)
    for row in fourths:
        if part.unseen[row]:
            yield ElmWarning(
                f"Density {matrix.names[row]!r} is zero at every draw, so its constant is "
                "estimated as 0 with an infinite error. Draw from a density that overlaps it.",
                "overlap",
            )
        elif few := few_carriers(matrix.n, sizes[row], carriers[row]):
            yield _dominant(few, matrix.names[row])
        elif heavy := heavy_tail(largest.get(row)):
            yield _dominant(heavy, matrix.names[row], HeavyTail)


def _largest_logs(part: Linearisation, rows: list[int]) -> Array:
    """Return the largest log-weights of each row, relative to the pooled mixture."""
    size, z = tail_size(part.matrix.n), part.moments.z[part.matrix.sampled]

    def joined(kept: Array, more: Array) -> Array:
        kept = np.hstack([kept, more])
        return np.partition(kept, -size, axis=1)[:, -size:] if kept.shape[1] > size else kept

    def largest(piece: WeightMatrix) -> Array:
        blocks = (log_ratios(piece, columns, z, rows) for columns in piece.all_blocks())
        return reduce(joined, blocks, nothing)

    nothing = np.zeros((len(rows), 0))
    return reduce(joined, part.matrix.by_piece(largest) if rows else (), nothing)


@np.errstate(under="ignore")
def of_means(part: Linearisation, places: list[int]) -> Iterator[ElmWarning]:
    """Judge some means by their weighted deviations, φ |h − μ|, whose skew alone is no fault."""
    matrix, moments = part.matrix, part.moments
    rows = matrix.mean_rows[np.subtract(places, len(matrix.names))]
    yield from of_densities(part, rows.tolist())
    for observed in (matrix.observed[place - len(matrix.names)] for place in places):
        if observed.is_unseen:
            yield ElmWarning(
                f"The values of a mean are {observed.centre:g} at every draw of density "
                f"{matrix.names[observed.row]!r}, so the draws give only a limit for the chance of "
                "any other value. Draw from a density that reaches it.",
                "overlap",
            )
    centres = moments.mean[places] / moments.mean[rows]
    # In units of their root mean square, so that fourth powers stay within range.
    units, z = np.sqrt(moments.gram[places, places]) + 1e-300, moments.z

    def powers(piece: WeightMatrix) -> tuple[Array]:
        sums = np.zeros((3, len(places)))
        for columns in piece.all_blocks():
            entries, phi = near_features(piece, z, columns)
            own, density = (phi[entries.searchsorted(some)] for some in (places, rows))
            sizes = np.abs(own - centres[:, None] * density) / units[:, None]
            sums += [sizes.sum(axis=1), (squares := sizes**2).sum(axis=1), (squares**2).sum(axis=1)]
        return (sums,)

    (sums,) = matrix.total(powers)
    for row, first, second, fourth in zip(rows, *sums.tolist()):
        if second > 1e-20 and (few := few_deviations(matrix.n, first, second, fourth)):
            yield _dominant(few, matrix.names[row])
