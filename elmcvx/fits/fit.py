"""The solved model."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import generator, one_of, whole
from elmcvx.arrays import Array, Name, Seed
from elmcvx.diagnostics import measures, weights
from elmcvx.diagnostics.doubts import doubts
from elmcvx.display.reports import Reported
from elmcvx.display.tables import Summary
from elmcvx.errors import ConstraintError, ElmWarning, InputError, emit
from elmcvx.fits import densities, estimating, summary, tail_curves
from elmcvx.fits.allocation import allocate
from elmcvx.fits.averages import expectation, masses
from elmcvx.fits.bootstrap import Bootstrap, bootstrap
from elmcvx.fits.divergences import divergence
from elmcvx.fits.estimating import of_unknowns
from elmcvx.fits.histograms import Histogram, histogram
from elmcvx.fits.hypotheses import Verdict, wald
from elmcvx.fits.likelihood_ratios import likelihood_ratio, profile
from elmcvx.fits.linear import NO_SCALE
from elmcvx.fits.quantiles import quantile
from elmcvx.fits.reports import Reports, report_constraints
from elmcvx.fits.tilts import tilt
from elmcvx.formulation import objective
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate
from elmcvx.inference.extending import with_rows
from elmcvx.inference.requirements import require_linked
from elmcvx.knowledge.families import Along, Member
from elmcvx.knowledge.tangents import exp
from elmcvx.knowledge.terms import log_ell
from elmcvx.labels import by_name, labels_of, plain_name, position
from elmcvx.sample.names import ByName, checked_names
from elmcvx.sample.observed import per_draw
from elmcvx.sample.readers import read_array
from elmcvx.tolerances import CONIC, DISTINCT

DENSITIES_AT_ONCE = 1_024
"""Densities whose errors are worked out together, which bounds the memory in a large network."""

INTERVAL_METHODS = ("wald", "likelihood")


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Reported):
    """Estimates of every constant, with error bars and diagnostics. ``Model.solve`` makes one.

    Attributes
    ----------
    names : tuple
    solver, iterations : str, int
        Which solver ran, and for how many steps.
    status : str
        Always "optimal", because any other outcome raises ``SolverError``.
    kkt_residual : float
        The worst violation of the optimality conditions, for the objective D/n.
    warnings : tuple of ElmWarning
    """

    names: tuple[Name, ...]
    solver: str
    status: str
    iterations: int
    kkt_residual: float
    warnings: tuple[ElmWarning, ...]
    _analysis: Analysis

    @property
    def counts(self) -> Array:
        return self._analysis.premises.samples.counts

    @property
    def z(self) -> Array:
        """The solution, in the order of ``names``; NaN for an unsampled density."""
        z = np.where(self.counts > 0, self._analysis.z, np.nan)
        z.flags.writeable = False
        return z

    @cached_property
    def objective(self) -> float:
        """The minimum of D/n. For a network, its parts' own minima are added up."""
        parts = self._analysis.parts
        values = [objective.value(p.matrix, p.task.z(p.certificate.optimum.x)) for p in parts]
        return float(np.average(values, weights=[part.matrix.n for part in parts]))

    @cached_property
    def constraints(self) -> Reports:
        """Each constraint's slack, dual and whether it is active, in the order given."""
        return report_constraints(self._analysis)

    @property
    def has_scale(self) -> bool:
        """Whether the constraints fix ℓ itself. Without that, only ratios are available."""
        return self._analysis.has_scale

    @property
    def _scaled(self) -> Analysis:
        if not self.has_scale:
            raise ConstraintError(NO_SCALE)
        return self._analysis

    def _rows(self, names: Iterable[Name], over: Name | None = None) -> Array:
        """Return each log ℓ, or its ratio to that of ``over``, as a functional of y."""
        places, size = self._analysis.coordinates.places, self._analysis.coordinates.size
        wanted = [
            places[name] if plain_name(name) in places else position(self.names, name)
            for name in names
        ]
        rows = np.zeros((len(wanted), size))
        rows[np.arange(len(wanted)), wanted] = 1.0
        return rows if over is None else rows - self._rows([over])

    def _log_estimates(self, rows: Array) -> list[Estimate]:
        logs = self._analysis.log_ell
        with np.errstate(invalid="ignore"):
            values = [row[used] @ logs[used] for row in rows for used in [np.flatnonzero(row)]]
        # Parts that share no name leave the ratio between them unknown.
        is_loose = np.abs(rows @ self._analysis.belief.loose).max(axis=1, initial=0.0) > DISTINCT
        is_loose &= np.isfinite(values)
        return self._analysis.spread.estimates(rows, np.where(is_loose, np.nan, values))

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
        spread = self._scaled.spread
        starts = range(0, len(self.names), DENSITIES_AT_ONCE)
        errors = [
            spread.errors(self._rows(self.names[k : k + DENSITIES_AT_ONCE]))[0] for k in starts
        ]
        return ByName(self.names, np.concatenate(errors))

    def log_estimate(self, name: Name) -> Estimate:
        """Return log ℓ with its error."""
        _ = self._scaled
        return self._log_estimates(self._rows([name]))[0]

    def log_interval(self, name: Name, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for log ℓ that respects the constraints."""
        return self.log_estimate(name).interval(level)

    def interval(self, name: Name, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for ℓ that respects the constraints."""
        low, high = self.log_interval(name, level)
        return exp(low), exp(high)

    def log_ratio(self, numerator: Name, denominator: Name) -> Estimate:
        """Return log(ℓ_numerator / ℓ_denominator), which needs no known constant."""
        if any(isinstance(one, Along | Member) for one in (numerator, denominator)):
            return self.estimate(log_ell(numerator) - log_ell(denominator))
        found = self._log_estimates(self._rows([numerator]) - self._rows([denominator]))[0]
        if math.isnan(found.value):
            require_linked(self._analysis.premises.samples, self._analysis.belief)
        return found

    def estimate(self, term: Any, *, method: str = "wald") -> Any:
        """Return the value of any term, with ``.value``, ``.std_error`` and ``.interval(level)``.

        Parameters
        ----------
        term : a term, a vector or list of terms, or a CVXPY variable that the constraints determine
            A vector gives arrays, and a ``.covariance`` too. A term that depends on the scale needs
            a constraint that sets it.
        method : {"wald", "likelihood"}
            The second gives the value at the empirical likelihood's maximum, and the interval of
            the values that Owen's likelihood ratio does not reject.

        Returns
        -------
        estimate
            A vector also has ``.band(level)`` and ``.to_frame()``.
        """
        is_wald = one_of(method, INTERVAL_METHODS, "method") == "wald"
        return (estimating.estimate if is_wald else profile)(self._analysis, term)

    def quantile(
        self, values: ArrayLike, probabilities: Any, density: Any, *, part: Name = None
    ) -> Any:
        """Return the quantiles of some values under a density, with Woodruff's intervals.

        Parameters
        ----------
        values : array, shape (n,)
            One for each draw.
        probabilities : float or list
            The chance of a value at or below the quantile: 0.5 for the median.
        density : a name or log-weights; or, for one probability, a list of names or a family
        part : label, optional
            In a network, the part whose draws these are.

        Returns
        -------
        estimate
            A vector for several probabilities or densities. An end of an interval is infinite if
            it lies beyond every draw.
        """
        return quantile(self._analysis, values, probabilities, density, part)

    def covariance(self, hold_active: bool = False) -> Array:
        """Return the sandwich covariance of log ℓ, or of log(ℓ / ℓ_first) if there is no scale.

        ``hold_active=True`` treats the active inequalities as equalities. That is right only if the
        truth lies on those bounds.
        """
        require_linked(self._analysis.premises.samples, self._analysis.belief)
        rows = self._rows(self.names) - (0.0 if self.has_scale else self._rows(self.names[:1]))
        return self._analysis.spread.covariance(
            rows, self._analysis.active if hold_active else None
        )

    def test(self, equalities: Any, *, method: str = "wald") -> Verdict:
        """Test equalities against the draws, given what this fit already knows.

        Parameters
        ----------
        equalities : a constraint, or a list of them
        method : {"wald", "likelihood"}
            Wald's statistic, or Owen's likelihood ratio. Both are valid with chains.

        Returns
        -------
        verdict
            It has ``statistic``, ``dof`` and ``p_value``.
        """
        is_wald = one_of(method, INTERVAL_METHODS, "method") == "wald"
        return (wald if is_wald else likelihood_ratio)(self._analysis, equalities)

    def bootstrap(
        self, resamples: int = 200, *, block: int | None = None, rng: Seed = 0
    ) -> Bootstrap:
        """Solve again on resampled draws, for a second opinion on the errors.

        Many chains are resampled whole, and few in circular blocks, whose length ``block`` is by
        default chosen from the autocorrelation time.
        """
        block = None if block is None else whole(block, "block")
        return bootstrap(self._analysis, whole(resamples, "resamples", 2), block, generator(rng))

    def reweight(
        self, log_weights: ArrayLike, names: Iterable[Name] | None = None, *, part: Name = None
    ) -> "Fit":
        """Return this fit with more, unsampled, densities: log-weights of shape (k, n) or (n,).

        The sampled densities must between them be positive wherever a new one is. Here and below,
        ``part`` says whose draws are meant in a network.
        """
        k, old = densities.holder(self._analysis, [], part), len(self.names)
        matrix = self._analysis.parts[k].matrix
        names = [names] if isinstance(names, str) else names
        is_dict = isinstance(log_weights, Mapping)
        names = labels_of(log_weights) if is_dict and names is None else names
        if names is not None and (is_dict or labels_of(log_weights, 1) is not None):
            names = checked_names(names, len(log_weights))  # type: ignore[arg-type]
            log_weights = by_name(log_weights, names, "log_weights")
        rows = densities.new_rows(matrix, log_weights)
        new = range(old, old + len(rows)) if names is None else names
        new = checked_names(new, len(rows))
        checked_names(self.names + new, old + len(rows))
        wider = with_rows(self._analysis, partial(read_array, rows, None), new, k)
        added = range(len(matrix.names), len(matrix.names) + len(rows))
        emit(found := tuple(weights.of_densities(wider.parts[k], added)))
        return replace(self, names=wider.names, warnings=self.warnings + found, _analysis=wider)

    def tilt(
        self,
        density: Any,
        values: ArrayLike,
        targets: Any,
        *,
        std_error: Any = None,
        theta: float = 1.0,
        name: Name = "tilted",
        part: Name = None,
    ) -> "Fit":
        """Return this fit with one more density: the nearest to ``density`` that has chosen means.

        Nearest is by Kullback–Leibler, so its log-weights are log w + λ · values.

        Parameters
        ----------
        density : a name, or log-weights
        values : array of shape (n,) or (n, k)
        targets : numbers or terms, one for each column
            A term, such as a mean under another density, brings its own noise to the error bars.
        std_error : float or array, optional
            The errors of measured targets, which are then met only as far as those errors call for.
        theta : float
            The trust in the density against such targets. The tilt minimises θ · KL + χ² / 2.
        name : name
            What to call the new density.
        """
        checked_names((*self.names, name), len(self.names) + 1)
        errors = 0.0 if std_error is None else std_error
        found = fit_of(tilt(self._analysis, density, values, targets, errors, theta, name, part))
        emit(new for new in found.warnings if str(new) not in map(str, self.warnings))
        return found

    def masses(self, density: Any, *, part: Name = None) -> Array:
        """Return the probability that the empirical likelihood gives each draw, under a density."""
        return masses(self._analysis, density, part)

    def expectation(self, values: ArrayLike, density: Any, *, part: Name = None) -> Estimate:
        """Return the mean of ``values``, one or a row per draw, under a name or log-weights."""
        return expectation(self._analysis, values, density, part)

    def histogram(
        self, values: ArrayLike, edges: Any, density: Any, *, part: Name = None
    ) -> Histogram:
        """Return the probability of each bin under a density, with its error.

        Parameters
        ----------
        values : array, shape (n,) or (n, 2)
            One value for each draw, or two.
        edges : array, or a pair of arrays
            The bins' edges. A draw outside them is in no bin, so the probabilities may sum to less
            than 1.
        density : a name, or log-weights
        """
        return histogram(self._analysis, values, edges, density, part)

    def tail_curve(
        self, scores: ArrayLike, gammas: ArrayLike, density: Any, *, part: Name = None
    ) -> tail_curves.TailCurve:
        """Return ∫ w(x) 1{score(x) ≥ γ} dx for each γ, where w is a name or log-weights.

        That is P(score ≥ γ) if w is a normalised density, or one cut off at a level below γ.
        """
        k = densities.holder(self._scaled, density, part)
        levels = tail_curves.checked_gammas(gammas)
        values = per_draw(matrix := self._analysis.parts[k].matrix, scores, "scores")
        if (is_wrong := np.isnan(values)).any():
            column = int(is_wrong.argmax())
            raise InputError(
                f"scores is NaN at column {matrix.given_column(column)}; give numbers."
            )
        observed = np.array([densities.row_of(matrix, density), values])
        rows = tail_curves.TailRows(tail_curves.above_levels, observed, levels)
        curve = tail_curves.tail_curve(
            self._analysis, rows, k=k, density=density if densities.is_name(density) else None
        )
        is_normalised = densities.is_name(density) and abs(self.log_ell[density]) < CONIC
        return curve if is_normalised else replace(curve, quantity="integral")

    def divergence(self, first: Name, second: Name, kind: str = "kullback-leibler") -> Estimate:
        """Return the "kullback-leibler", "burg", "hellinger" or "pearson" divergence."""
        return divergence(self._analysis, first, second, kind)

    def allocate(self, term: Any, draws: int, costs: Any = None) -> dict[Name, int]:
        """Return how to share the next draws among the densities, to learn most about a term.

        Parameters
        ----------
        term : term
            For a vector, the sum of the variances is minimised.
        draws : int
            How many more to make. With ``costs``, it is the total that they may cost.
        costs : dict by name, or one number for each density
            The cost of one draw; 1 by default, and ``np.inf`` if the density cannot be drawn from.

        Notes
        -----
        The new draws are taken to be pooled with the present ones, and to have the same memory. In
        a network, a name that several parts have comes back as (part, name).
        """
        return allocate(self._analysis, term, draws, costs)

    @property
    def overlap(self) -> Array:
        """O[a, b], the chance that a draw from a would be attributed to b. Rows sum to 1."""
        found = np.zeros((len(self.names),) * 2)
        for part, places in zip(self._analysis.parts, self._analysis.premises.places):
            own = places[: len(part.matrix.names)]
            found[np.ix_(own, own)] += (
                measures.overlap(part) * np.maximum(part.matrix.counts, 1)[:, None]
            )
        return found / np.maximum(found.sum(axis=1, keepdims=True), 1e-300)

    def _by_name(self, values: Iterable[Array], join: Any = np.add) -> Array:
        """Join each part's figures for its own densities."""
        found = np.zeros(len(self.names))
        for part, places, own in zip(self._analysis.parts, self._analysis.premises.places, values):
            count = len(part.matrix.names)
            found[places[:count]] = join(found[places[:count]], own[:count])
        return found

    @property
    def effective_sample_size(self) -> ByName:
        """How many equally weighted draws the pool is worth for each density, ignoring chains."""
        return ByName(
            self.names, self._by_name(map(measures.effective_sizes, self._analysis.parts))
        )

    @property
    def autocorrelation_time(self) -> ByName:
        """How many of each density's draws are worth one independent draw."""
        autocorrelation_times = (part.moments.autocorrelation_time for part in self._analysis.parts)
        return ByName(self.names, self._by_name(autocorrelation_times, np.maximum))

    def variance_shares(self, name: Name, over: Name | None = None) -> ByName:
        """Return each density's share of the variance of ℓ_name, or of ℓ_name / ℓ_over.

        That says where the error comes from. For where to draw next, ask ``allocate``.
        """
        analysis = self._scaled if over is None else self._analysis
        slopes = analysis.by_part(self._rows([name], over) @ analysis.belief.response)
        found = self._by_name(
            map(measures.variances_by_density, analysis.parts, (s[0] for s in slopes))
        )
        return ByName(self.names, found / (found.sum() or 1.0))

    @property
    def _estimates(self) -> dict[Name, Estimate]:
        rows = self._rows(self.names) - (0.0 if self.has_scale else self._rows(self.names[:1]))
        return dict(zip(self.names, self._log_estimates(rows)))

    _reported = (
        "names",
        "counts",
        "has_scale",
        "solver",
        "status",
        "iterations",
        "kkt_residual",
        "effective_sample_size",
    )

    def _details(self, level: float) -> dict[str, Any]:
        return summary.details(self, self._estimates, of_unknowns(self._analysis), level)

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas frame with a row for each density, on the scale of the summary."""
        return summary.as_frame(self, self._estimates, level)

    def summary(self, level: float = 0.95) -> Summary:
        return summary.summarise(self, self._estimates, of_unknowns(self._analysis), level)


def fit_of(analysis: Analysis) -> Fit:
    certificates = [part.certificate for part in analysis.parts]
    return Fit(
        names=analysis.names,
        solver=certificates[0].optimum.solver,
        status="optimal",
        iterations=max(certificate.optimum.iterations for certificate in certificates),
        kkt_residual=max(certificate.residual for certificate in certificates),
        warnings=doubts(analysis),
        _analysis=analysis,
    )


def analysis_of(fit: Fit) -> Analysis:
    """Return the numbers behind a fit, for this package's own use."""
    return fit._analysis


def with_error_in(fit: Fit, name: Name, error: float) -> Fit:
    """Return the fit with an independent error in one log ℓ, as from a factor in its weights."""
    analysis = fit._analysis
    column = error * analysis.coordinates.rows([[(name, 1.0)]]).T
    belief = replace(analysis.belief, outside=np.hstack([analysis.belief.outside, column]))
    return replace(fit, _analysis=replace(analysis, belief=belief))
