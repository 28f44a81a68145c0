"""A block bootstrap: a second opinion on the error bars that uses no linearisation."""

from collections import defaultdict
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from elmcvx.arguments import fraction
from elmcvx.arrays import Array, Name
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ConnectivityError, ConstraintError
from elmcvx.fits.estimating import expressions_of, extend_for
from elmcvx.fits.linear import NO_SCALE, linear_parts
from elmcvx.fits.resampling import resampler
from elmcvx.formulation.connectivity import Graph
from elmcvx.formulation.samples import Sample
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.driver import from_premises
from elmcvx.inference.estimates import Estimate, Estimates, correlation_of
from elmcvx.knowledge.expressions import minus, number
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.knowledge.tangents import exp, tangent
from elmcvx.knowledge.term import namings_of
from elmcvx.labels import position
from elmcvx.sample.intake import scan
from elmcvx.sample.names import ByName
from elmcvx.tolerances import FEASIBLE


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Summarised):
    """``replicates`` holds log ℓ from each resample, shape (resamples, s).

    The estimates stay those of the fit. Every constraint applies in each resample, so at an
    active bound the spread is one-sided, and smaller than ``Fit.rel_error``.
    """

    _analysis: Analysis
    _ys: Array
    _block: int | None
    _rng: np.random.Generator

    @property
    def names(self) -> tuple[Name, ...]:
        return self._analysis.names

    @property
    def replicates(self) -> Array:
        return self._ys[:, : len(self.names)]

    def _scaled(self) -> Array:
        if not self._analysis.has_scale:
            raise ConstraintError(NO_SCALE)
        return self.replicates

    @property
    def rel_error(self) -> ByName:
        """The standard deviation of each log ℓ over the resamples."""
        return ByName(self.names, map(_spread, self._scaled().T))

    def interval(self, name: Name, level: float = 0.95) -> tuple[float, float]:
        """Return the percentile interval for ℓ."""
        low, high = _percentiles(self._scaled()[:, position(self.names, name)], level)
        return exp(low), exp(high)

    def log_ratio(self, numerator: Name, denominator: Name) -> Estimate:
        """Return the fit's log ratio, with the bootstrap's standard error."""
        a, b = position(self.names, numerator), position(self.names, denominator)
        logs = self._analysis.log_ell
        with np.errstate(invalid="ignore"):
            spread = _spread(self.replicates[:, a] - self.replicates[:, b])
            return Estimate(float(logs[a] - logs[b]), spread)

    def estimate(self, term: Any) -> Any:
        """Return the fit's value of a term, with the bootstrap's error and percentile interval.

        A mean that the fit did not use has the same resamples solved again.
        """
        expressions, is_vector = expressions_of(term)
        analysis, ys = extend_for(self._analysis, expressions), self._ys
        if analysis is not self._analysis:
            ys = bootstrap(analysis, len(ys), self._block, deepcopy(self._rng))._ys
        points = map(analysis.coordinates.point, ys)
        table = np.array([[tangent(e, point).value for e in expressions] for point in points]).T
        values = linear_parts(analysis, expressions)[0].tolist()
        each = (Resampled(v, _spread(own), replicates=own) for v, own in zip(values, table))
        if not is_vector:
            return next(each)
        covariance = np.cov(table / np.abs(table).max(axis=1, keepdims=True).clip(1e-300))
        return Estimates(
            (*each,), correlation_of(np.atleast_2d(covariance)), namings_of(expressions)
        )

    def _summary(self) -> Summary:
        first, has_scale = self.names[0], self._analysis.has_scale
        errors = [
            self.rel_error[name] if has_scale else self.log_ratio(name, first).std_error
            for name in self.names
        ]
        heading = "rel. error" if has_scale else f"rel. error of the ratio to {first}"
        rows = [[str(name), f"{error:.2g}"] for name, error in zip(self.names, errors)]
        title = f"Bootstrap, {len(self.replicates)} resamples"
        return Summary(title, [Table(["density", heading], rows)])


@dataclass(frozen=True, repr=False, kw_only=True)
class Resampled(Estimate):
    replicates: Array = field(compare=False)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        return _percentiles(self.replicates, level)


def _percentiles(values: Array, level: float) -> tuple[float, float]:
    tail = (1 - fraction(level, "level")) / 2
    low, high = np.nanquantile(values, [tail, 1 - tail], method="nearest").tolist()
    return low, high


def _spread(values: Array) -> float:
    if not np.isfinite(values).all():
        return np.inf
    unit = float(np.abs(values).max()) or 1.0
    return 0.0 if np.ptp(values) < 1e-13 * unit else unit * float((values / unit).std(ddof=1))


def bootstrap(
    analysis: Analysis, resamples: int, block: int | None, rng: np.random.Generator
) -> Bootstrap:
    premises, start, ys = analysis.premises, deepcopy(rng), []
    resamplers = [resampler(part, block) for part in analysis.parts]
    for _ in range(resamples):
        parts = []
        for part, resample in zip(analysis.parts, resamplers):
            columns, labels = resample(rng)
            # Only weighing needs the dependence again, to fit its gains.
            view = part.matrix.resampled(columns, labels if analysis.is_weighed else None)
            parts.append(Sample(view, Graph.of(view, scan(view))))
        samples = replace(premises.samples, parts=tuple(parts))
        again = replace(premises, samples=samples, knowledge=_remeasure(premises.knowledge, rng))
        try:
            found = from_premises(again, "newton")
        except ConnectivityError as error:
            raise ConnectivityError(
                f"So few draws overlap that a resample fails. {error}"
            ) from None
        # What the constraints fix varies only by the solver's tolerance.
        y = np.where(np.abs(found.y - analysis.y) < FEASIBLE / 100, analysis.y, found.y)
        ys.append(np.where(found.unseen, -np.inf, y))
    return Bootstrap(_analysis=analysis, _ys=np.array(ys), _block=block, _rng=start)


def _remeasure(knowledge: Knowledge, rng: np.random.Generator) -> Knowledge:
    """Return the knowledge with each measurement moved by a fresh error."""
    errors: dict[tuple[int, int], float] = defaultdict(rng.standard_normal)
    statements = []
    for statement in knowledge.statements:
        if move := sum(size * errors[statement.owner, source] for source, size in statement.errors):
            statement = replace(statement, residual=minus(statement.residual, number(move)))
        statements.append(statement)
    return replace(knowledge, statements=tuple(statements)) if errors else knowledge
