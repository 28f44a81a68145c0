"""The variance of a sum over the draws of one density, when the draws form Markov chains.

Many chains are independent replicates, so their totals give the variance directly. With few, the
slow cosine components of each chain stand in for replicates: they are nearly independent, and
each has the variance of the chain's total.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.special import stdtr

from elmcvx.arrays import Array
from elmcvx.weights import effective_size

MANY_CHAINS = 16
MOST_CELLS = 4_096
"""Draws are summed into about this many cells, which bounds memory."""
UNVARIED = 1e-24
"""A feature whose squares sum to less than this varies only by rounding."""


@dataclass(frozen=True)
class LongRun:
    """The covariance of the features' sum, ``factorᵀ factor``, with what was learnt on the way.

    ``autocorrelation_time`` is the autocorrelation time in draws, and ``doubt`` says why the chains
    look unmixed.
    """

    factor: Array
    dof: float
    autocorrelation_time: float = 1.0
    doubt: str | None = None

    @classmethod
    def of(cls, factor: Array, dof: float, squares: Array) -> "LongRun":
        """Take τ from ``squares``, which the variances would be for independent draws."""
        varied = squares > UNVARIED
        ratios = np.square(factor[:, varied]).sum(axis=0) / squares[varied]
        return cls(factor, dof, float(ratios.max()) if ratios.size else 1.0)


@dataclass(frozen=True, eq=False)
class Chains:
    """``order`` lists one density's draws chain by chain; ``lengths`` cuts that list up."""

    order: Array
    lengths: Array

    @classmethod
    def of(cls, labels: Array) -> "Chains":
        order = np.argsort(labels, kind="stable")
        ordered = labels[order]
        ends = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1
        return cls(order, np.diff(ends, prepend=0, append=len(labels)))

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def effective(self) -> float:
        """The effective number of chains, were they equally long."""
        return effective_size(self.lengths)

    @property
    def are_many(self) -> bool:
        return self.effective >= MANY_CHAINS

    @property
    def are_single(self) -> bool:
        """Whether the draws are independent."""
        return len(self.lengths) == len(self.order)

    @cached_property
    def bins(self) -> Array:
        """How many consecutive cells each chain is cut into."""
        if self.are_many:
            return np.full(len(self.lengths), 2)
        return -(-self.lengths // -(-len(self.order) // MOST_CELLS))

    @cached_property
    def cells(self) -> Array:
        """The cell of each draw."""
        if self.are_single:
            return np.arange(len(self.order)) % (2 * MOST_CELLS)
        first, bins, lengths, starts = (
            np.repeat(values, self.lengths)
            for values in (np.cumsum(self.bins) - self.bins, self.bins, self.lengths, self.starts)
        )
        cells = np.empty(len(self.order), np.intp)
        # The middle draw of an odd chain goes to each half in turn, or it would look like drift.
        turn = first // 2 % 2 if self.are_many else 0
        cells[self.order] = first + ((np.arange(len(cells)) - starts) * bins + turn) // lengths
        return cells % (2 * MOST_CELLS) if self.are_many else cells

    def long_run(self, sums: Array, squares: Array, slow: Array | None = None) -> LongRun:
        """Estimate from the centred ``sums`` of each cell, shape (cells, s).

        ``squares`` sums each feature's squares, and ``slow`` has more series to judge mixing by.
        """
        varied, size = squares > UNVARIED, len(self.order)
        if self.are_single:
            dof: float = max(min(size, len(sums)) - 1, 1)
            return LongRun(sums * np.sqrt(1 + 1 / dof), dof)
        if not varied.any():
            return LongRun(sums[:1] * 0, np.inf)
        if self.are_many:
            factor, dof, doubt = self._between(sums, varied, squares[varied])
        else:
            series = sums[:, varied] if slow is None else np.hstack([sums[:, varied], slow])
            factor, dof, doubt = *self._within(sums, series), None
        autocorrelation_time = LongRun.of(factor, dof, squares).autocorrelation_time
        sample_size = len(self.order) / max(autocorrelation_time, 1.0)
        longest = self.lengths.max()
        stuck = longest >= 50 and sample_size < 2 * self.effective
        if stuck or (autocorrelation_time > 3 and sample_size < 25):
            doubt = (
                f"its {len(self.order):,} draws are worth about {sample_size:.0f} independent ones"
            )
        return LongRun(factor, dof, autocorrelation_time, doubt)

    def _between(
        self, sums: Array, varied: Array, scatter: Array
    ) -> tuple[Array, float, str | None]:
        sums = np.vstack([sums, np.zeros((len(sums) % 2, sums.shape[1]))])
        totals, drifts = sums[::2] + sums[1::2], (sums[::2] - sums[1::2])[:, varied]
        dof = min(self.effective, len(totals)) - 1
        # The floor matters when a feature varies in one chain only, and its halves happen to agree.
        spread = np.sqrt(len(drifts) * drifts.var(axis=0, ddof=1) + scatter / 100)
        drift = float((np.abs(drifts.sum(axis=0)) / spread).max())
        doubt = None
        if stdtr(dof, -drift) * varied.sum() < 1e-6:
            doubt = f"their first and second halves differ by {drift:.0f} standard errors"
        return totals * np.sqrt(1 + 1 / dof), dof, doubt

    def _within(self, sums: Array, judged: Array) -> tuple[Array, float]:
        shares = self.lengths / len(self.order)
        firsts = np.cumsum(self.bins) - self.bins
        slow = self.bins / (5 * autocorrelation_time(judged).max())
        waves = np.minimum(np.maximum(slow, 3 * shares).astype(int), self.bins - 1)
        # Centring took a share of each chain's total, which is why it counts as less than one.
        counts = np.maximum(waves + 1 - shares, 1e-9)
        totals = np.add.reduceat(sums, firsts)
        rows = [totals / np.sqrt(counts[:, None])]
        for c in np.flatnonzero(waves):
            series = fft.dct(sums[firsts[c] : firsts[c] + self.bins[c]], axis=0)[1 : waves[c] + 1]
            rows.append(series / np.sqrt(2 * counts[c]))
        return np.vstack(rows), max(1 / float((shares**2 / counts).sum()), 1.0)


def lagged_products(series: Array, most: int) -> Array:
    """Return Σ_t x_t x_(t+k) for each column and each lag k below ``most``, by the FFT."""
    size = fft.next_fast_len(len(series) + most, real=True)
    return fft.irfft(np.abs(fft.rfft(series, size, axis=0)) ** 2, size, axis=0)[:most]


def autocorrelation_time(series: Array) -> Array:
    """Return Geyer's initial monotone estimate for each centred column, at least 1."""
    lags = lagged_products(series, len(series) // 2 * 2)
    lags = lags / np.maximum(lags[:1], 1e-300)
    pairs = np.minimum.accumulate(np.maximum(lags[::2] + lags[1::2], 0.0))
    return np.maximum(2 * pairs.sum(axis=0) - 1, 1.0)


def slowest_combination(series: Array) -> Array:
    """Return, as a column, the combination of centred columns that forgets its past most slowly.

    This is time-lagged independent component analysis. Once the columns are whitened, the greatest
    autocorrelation at lag 1 is the top eigenvalue of their symmetrised lagged covariance.
    """
    white, sizes, _ = np.linalg.svd(series, full_matrices=False)
    white = white[:, sizes >= 1e-8 * sizes[0]]
    lagged = white[:-1].T @ white[1:]
    return white @ np.linalg.eigh(lagged + lagged.T)[1][:, -1:]
