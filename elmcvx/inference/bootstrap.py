"""A block bootstrap: a second opinion on the error bars that uses no linearisation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arguments import fraction
from elmcvx.arrays import Array, Name
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ConnectivityError, ConstraintError
from elmcvx.formulation.connectivity import Graph
from elmcvx.formulation.intake import scan
from elmcvx.formulation.names import ByName, position
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.chains import Chains
from elmcvx.inference.estimates import Estimate, exp
from elmcvx.inference.linearising import solved
from elmcvx.solvers.descent import Task

NO_SCALE = (
    "No constant is known, so the draws give only ratios. Add a constraint such as "
    "ell(name) == 1, or use log_ratio(a, b). An inequality does not set the scale."
)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Summarised):
    """``replicates`` holds log ℓ from each resample, shape (resamples, s).

    The estimates stay those of the fit. Every constraint applies in each resample, so at an
    active bound the spread is one-sided, and smaller than ``Fit.rel_error``.
    """

    names: tuple[Name, ...]
    replicates: Array
    _estimates: Array
    _has_scale: bool

    def _scaled(self) -> Array:
        if not self._has_scale:
            raise ConstraintError(NO_SCALE)
        return self.replicates

    @property
    def rel_error(self) -> ByName:
        """The standard deviation of each log ℓ over the resamples."""
        return ByName(self.names, map(_spread, self._scaled().T))

    def interval(self, name: Name, level: float = 0.95) -> tuple[float, float]:
        """Return the percentile interval for ℓ."""
        tail = (1 - fraction(level, "level")) / 2
        values = self._scaled()[:, position(self.names, name)]
        low, high = np.quantile(values, [tail, 1 - tail], method="nearest")
        return exp(low), exp(high)

    def log_ratio(self, numerator: Name, denominator: Name) -> Estimate:
        """Return the fit's log ratio, with the bootstrap's standard error."""
        a, b = position(self.names, numerator), position(self.names, denominator)
        with np.errstate(invalid="ignore"):
            spread = _spread(self.replicates[:, a] - self.replicates[:, b])
            return Estimate(float(self._estimates[a] - self._estimates[b]), spread)

    def _summary(self) -> Summary:
        first = self.names[0]
        errors = [
            self.rel_error[name] if self._has_scale else self.log_ratio(name, first).std_error
            for name in self.names
        ]
        heading = "rel. error" if self._has_scale else f"rel. error of the ratio to {first}"
        rows = [[str(name), f"{error:.2g}"] for name, error in zip(self.names, errors)]
        title = f"Bootstrap, {len(self.replicates)} resamples"
        return Summary(title, [Table(["density", heading], rows)])


def _spread(values: Array) -> float:
    if not np.isfinite(values).all():
        return np.inf
    is_fixed = np.ptp(values) < 1e-13 * (10 + np.abs(values).max())
    return 0.0 if is_fixed else float(values.std(ddof=1))


def bootstrap(
    analysis: Analysis, resamples: int, block: int | None, rng: np.random.Generator
) -> Bootstrap:
    matrix, program = analysis.matrix, replace(analysis.optimum.task.program, anchor=None)
    resample, replicates = _resampler(analysis, block), []
    for _ in range(resamples):
        columns, labels = resample(rng)
        # Only controls need the dependence again, to fit their coefficients.
        view = matrix.resampled(columns, labels if analysis.is_corrected else None)
        try:
            task = Task(view, Graph.of(view, scan(view)), program.remeasured(rng))
            replicates.append(solved(task, "newton", analysis.control_variates).log_ell)
        except ConnectivityError as error:
            raise ConnectivityError(
                f"So few draws overlap that a resample fails. {error}"
            ) from None
    return Bootstrap(matrix.names, np.array(replicates), analysis.log_ell, analysis.has_scale)


def _resampler(
    analysis: Analysis, block: int | None
) -> Callable[[np.random.Generator], tuple[Array, Array]]:
    """Return a function that gives resampled columns, and a chain label for each."""
    matrix = analysis.matrix
    shared = analysis.moments.dependence.families if analysis.moments.dependence else None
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
            memory = max(analysis.moments.memory[row], 1.0)
            length = int(min(2 * memory * (len(own) / memory) ** (1 / 3), len(own) / 4)) + 1
        if length is not None and labels is None:
            chains = Chains.of(np.zeros(len(own)))
        if families is not None:
            lengths = np.bincount(np.searchsorted(families, own), minlength=len(families))
            chains, length = replace(chains, lengths=lengths), None
        plans.append((span.start, chains, length))

    def resample(rng: np.random.Generator) -> tuple[Array, Array]:
        shared = None if families is None else rng.integers(len(families), size=20 * len(families))
        parts = [_pieces(chains, length, shared, rng) for _, chains, length in plans]
        columns = [plan[0] + part[0] for plan, part in zip(plans, parts)]
        return np.concatenate(columns), np.concatenate([part[1] for part in parts])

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
