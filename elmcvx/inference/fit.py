"""The solved model."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Name, Seed
from elmcvx.display.tables import Summarised, Summary
from elmcvx.errors import ConstraintError, ElmWarning, InputError, emit
from elmcvx.formulation import objective
from elmcvx.formulation.matrix import read_array
from elmcvx.formulation.names import ByName, checked_names, position
from elmcvx.formulation.observed import per_draw
from elmcvx.inference import diagnostics, reweighting, summary
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.averages import expectation, masses
from elmcvx.inference.bootstrap import NO_SCALE, Bootstrap, bootstrap
from elmcvx.inference.divergences import divergence
from elmcvx.inference.estimates import Estimate, exp
from elmcvx.inference.hypotheses import Verdict, wald
from elmcvx.inference.linearising import held_response
from elmcvx.inference.reports import ConstraintReport, report_constraints


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Summarised):
    """Estimates of every constant, with error bars and diagnostics. ``Model.solve`` makes one.

    Attributes
    ----------
    names : tuple
    solver, iterations : which solver ran, and for how many steps.
    status : always "optimal", because any other outcome raises ``SolverError``.
    kkt_residual : the worst violation of the optimality conditions, for the objective D/n.
    warnings : tuple of ElmWarning
    """

    names: tuple[Name, ...]
    solver: str
    status: str
    iterations: int
    kkt_residual: float
    warnings: tuple[ElmWarning, ...]
    _analysis: Analysis

    @classmethod
    def of(cls, analysis: Analysis) -> "Fit":
        optimum, found = analysis.optimum, diagnostics.warnings_for(analysis)
        return cls(
            *(analysis.matrix.names, optimum.solver, "optimal", optimum.iterations),
            *(analysis.certificate.residual, found, analysis),
        )

    @property
    def analysis(self) -> Analysis:
        """The numbers behind the rest, for this package's own use."""
        return self._analysis

    @property
    def counts(self) -> Array:
        return self.analysis.matrix.counts

    @property
    def z(self) -> Array:
        """The solution, in the order of ``names``; NaN for an unsampled density."""
        z = np.where(self.counts > 0, self.analysis.y[: len(self.names)], np.nan)
        z.flags.writeable = False
        return z

    @cached_property
    def objective(self) -> float:
        """The minimum of D/n."""
        return objective.value(self.analysis.matrix, self.analysis.optimum.x[:-1])

    @cached_property
    def constraints(self) -> tuple[ConstraintReport, ...]:
        """Each constraint's slack, dual and whether it is active, in the order given."""
        return report_constraints(self.analysis)

    @property
    def has_scale(self) -> bool:
        """Whether the constraints fix ℓ itself. Without that, only ratios are available."""
        return self.analysis.has_scale

    @property
    def _scaled(self) -> Analysis:
        if not self.has_scale:
            raise ConstraintError(NO_SCALE)
        return self.analysis

    def _unit(self, name: Name) -> Array:
        return np.eye(1, len(self.names), position(self.names, name))[0]

    @property
    def log_ell(self) -> ByName:
        """log ℓ by name."""
        return ByName(self.names, self._scaled.log_ell)

    @property
    def ell(self) -> ByName:
        """ℓ by name."""
        return ByName(self.names, map(exp, self._scaled.log_ell))

    @cached_property
    def rel_error(self) -> ByName:
        """The standard error of log ℓ by name, which is the relative error of ℓ."""
        errors = self._scaled.errors(np.eye(len(self.names)))[0]
        free = self.analysis.program.stated.free_part(self.analysis.on_y(np.eye(len(errors))))
        known = np.abs(free).max(axis=1, initial=0.0) < 1e-10
        return ByName(self.names, np.where(known, 0.0, errors))

    def log_estimate(self, name: Name) -> Estimate:
        """Return log ℓ with its error."""
        return self._scaled.estimate(self._unit(name))

    def log_interval(self, name: Name, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for log ℓ that respects the constraints."""
        return self.log_estimate(name).interval(level)

    def interval(self, name: Name, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for ℓ that respects the constraints."""
        low, high = self.log_interval(name, level)
        return exp(low), exp(high)

    def log_ratio(self, numerator: Name, denominator: Name) -> Estimate:
        """Return log(ℓ_numerator / ℓ_denominator), which needs no known constant."""
        return self.analysis.estimate(self._unit(numerator) - self._unit(denominator))

    def covariance(self, hold_active: bool = False) -> Array:
        """Return the sandwich covariance of log ℓ, or of log(ℓ / ℓ_first) if there is no scale.

        ``hold_active=True`` treats the active inequalities on sampled densities as equalities, and
        leaves out control variates. That is right only if the truth lies on those bounds.
        """
        analysis, unit = self.analysis, np.eye(len(self.names))
        rows = analysis.on_y(unit if self.has_scale else unit - unit[0])
        response, extra = analysis.response, np.zeros((len(rows), 0))
        if hold_active:
            response = held_response(analysis)
        elif analysis.narrow is not None:
            rows, extra = rows - analysis.narrow.drift(rows), analysis.narrow.spreads(rows)
        return rows @ response @ analysis.noise.total @ response.T @ rows.T + extra @ extra.T

    def test(self, equalities: Any) -> Verdict:
        """Test equalities against the draws, given what this fit already knows.

        The result has ``statistic``, ``dof`` and ``p_value``. It is valid with chains.
        """
        return wald(self.analysis, equalities)

    def bootstrap(
        self, resamples: int = 200, *, block: int | None = None, rng: Seed = 0
    ) -> Bootstrap:
        """Solve again on resampled draws, for a second opinion on the errors.

        Many chains are resampled whole, and few in circular blocks, whose length ``block`` is by
        default chosen from the autocorrelation time.
        """
        block = None if block is None else whole(block, "block")
        return bootstrap(self.analysis, whole(resamples, "resamples", 2), block, generator(rng))

    def reweight(self, log_weights: ArrayLike, names: Iterable[Name] | None = None) -> "Fit":
        """Return this fit with more, unsampled, densities: log-weights of shape (k, n) or (n,).

        The sampled densities must between them be positive wherever a new one is.
        """
        rows, old = reweighting.new_rows(self.analysis.matrix, log_weights), len(self.names)
        new = range(old, old + len(rows)) if names is None else names
        new = checked_names([new] if isinstance(new, str) else new, len(rows))
        checked_names(self.names + new, old + len(rows))
        analysis = reweighting.with_rows(self.analysis, partial(read_array, rows, None), new)
        emit(diagnostics.warnings_for(analysis, range(old, old + len(rows))))
        return Fit.of(analysis)

    def masses(self, density: Any) -> Array:
        """Return the probability that the empirical likelihood gives each draw, under a density."""
        return self.analysis.matrix.as_given(masses(self.analysis, density))

    def expectation(self, values: ArrayLike, density: Any) -> Estimate:
        """Return the mean of ``values``, one per draw, under a density: a name, or log-weights."""
        return expectation(self.analysis, values, density)

    def tail_curve(
        self, scores: ArrayLike, gammas: ArrayLike, density: Any
    ) -> reweighting.TailCurve:
        """Return ∫ w(x) 1{score(x) ≥ γ} dx for each γ, where w is a name or log-weights.

        That is P(score ≥ γ) if w is a normalised density, or one cut off at a level below γ.
        """
        matrix, levels = self._scaled.matrix, reweighting.checked_gammas(gammas)
        values = per_draw(matrix, scores, "scores")
        for column in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(
                f"scores is NaN at column {matrix.given_column(column)}; give numbers."
            )
        observed = np.array([reweighting.row_of(matrix, density), values])
        rows = reweighting.TailRows(reweighting.above_levels, observed, levels)
        return reweighting.tail_curve(self.analysis, rows)

    def divergence(self, first: Name, second: Name, kind: str = "kullback-leibler") -> Estimate:
        """Return the "kullback-leibler", "burg", "hellinger" or "pearson" divergence."""
        return divergence(self.analysis, first, second, kind)

    @property
    def overlap(self) -> Array:
        """O[a, b], the chance that a draw from a would be attributed to b. Rows sum to 1."""
        return diagnostics.overlap(self.analysis)

    @property
    def effective_sample_size(self) -> ByName:
        """How many equally weighted draws the pool is worth for each density, ignoring chains."""
        return ByName(self.names, diagnostics.effective_sizes(self.analysis))

    @property
    def autocorrelation_time(self) -> ByName:
        """How many of each density's draws are worth one independent draw."""
        return ByName(self.names, self.analysis.moments.memory)

    def variance_shares(self, name: Name, over: Name | None = None) -> ByName:
        """Return each density's share of the variance of ℓ_name, or of ℓ_name / ℓ_over."""
        analysis = self._scaled if over is None else self.analysis
        weights = self._unit(name) - (0.0 if over is None else self._unit(over))
        return ByName(self.names, diagnostics.variance_shares(analysis, weights))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Return the fit as plain JSON. Without a scale, each ℓ is divided by ``relative_to``'s."""
        return summary.as_dict(self, level)

    def _summary(self) -> Summary:
        return summary.summarise(self)
