"""Resampling one sample's columns, in a way that keeps their dependence."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.inference.linearising import Linearisation
from elmcvx.noise.chains import Chains


def resampler(
    part: Linearisation, block: int | None
) -> Callable[[np.random.Generator], tuple[Array, Array]]:
    """Return a function that gives resampled columns, and a chain label for each."""
    matrix = part.matrix
    shared = part.moments.dependence.families if part.moments.dependence else None
    if matrix.times is not None and block is not None:
        shared = np.unique(matrix.times, return_inverse=True)[1] // block
    labels = matrix.chains if shared is None else shared
    families = None if shared is None else np.unique(shared)
    plans = []
    for row in matrix.sampled:
        span = matrix.columns(row)
        own = np.arange(span.stop - span.start) if labels is None else labels[span]
        chains = Chains.of(own)
        length = block
        if length is None and not chains.are_many and labels is not None:
            autocorrelation_time = max(part.moments.autocorrelation_time[row], 1.0)
            length = (
                int(
                    min(
                        2 * autocorrelation_time * (len(own) / autocorrelation_time) ** (1 / 3),
                        len(own) / 4,
                    )
                )
                + 1
            )
        if length is not None and labels is None:
            chains = Chains.of(np.zeros(len(own)))
        if families is not None:
            lengths = np.bincount(np.searchsorted(families, own), minlength=len(families))
            chains, length = replace(chains, lengths=lengths), None
        plans.append((span.start, chains, length))

    def resample(rng: np.random.Generator) -> tuple[Array, Array]:
        shared = None if families is None else rng.integers(len(families), size=20 * len(families))
        parts = [_pieces(chains, length, shared, rng) for _, chains, length in plans]
        columns = [plan[0] + own[0] for plan, own in zip(plans, parts)]
        return np.concatenate(columns), np.concatenate([own[1] for own in parts])

    return resample


def _pieces(
    chains: Chains, length: int | None, picks: Array | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Fill one density's count with whole chains, or with circular blocks of this ``length``."""
    size, count = len(chains.order), len(chains.lengths)
    if length is not None:
        starts = rng.integers(size, size=-(-size // length))
        lengths = np.full(len(starts), length)
    else:
        picks = rng.integers(count, size=count) if picks is None else picks
        while chains.lengths[picks].sum() < size:
            picks = np.append(picks, rng.integers(count, size=count))
        starts, lengths = chains.starts[picks], chains.lengths[picks]
    ends = np.cumsum(lengths)
    piece = np.searchsorted(ends, np.arange(size), side="right")
    return chains.order[((starts - ends + lengths)[piece] + np.arange(size)) % size], piece
