"""The evidence, from a posterior's draws and its unnormalised log-density."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.bayes.densities.conditional import MOST_AUTOREGRESSIVE
from elmcvx.bayes.densities.references import references
from elmcvx.bayes.frameworks.from_numpyro import is_model, numpyro_source
from elmcvx.bayes.frameworks.from_pymc import pymc_source
from elmcvx.bayes.posteriors import columns, funnels
from elmcvx.bayes.posteriors.chains import as_chains, moving
from elmcvx.bayes.posteriors.halves import Halves, Split, resampled
from elmcvx.bayes.posteriors.mismatch import Reach, falling_short, reworded
from elmcvx.bayes.posteriors.named import is_named
from elmcvx.bayes.posteriors.posterior import Posterior
from elmcvx.bayes.posteriors.sources import Source, is_from, plain_source
from elmcvx.bayes.posteriors.support import Support
from elmcvx.bayes.settings import USUAL, Settings
from elmcvx.display.numbers import digits_for
from elmcvx.display.reports import Reported
from elmcvx.display.tables import Summary, Table
from elmcvx.errors import ElmError, ElmWarning, InputError, SamplingError, emit
from elmcvx.fits.fit import Fit, with_error_in
from elmcvx.inference.estimates import Estimate, at_least, open_upwards
from elmcvx.inference.premises import Weighing
from elmcvx.knowledge.terms import ell
from elmcvx.model import Model, solve_quietly
from elmcvx.noise.noise import add_variances
from elmcvx.samplers.draws import Draws, Pool, pool
from elmcvx.weights import log_sum

JUDGED_SHARE, REGRESSED_SHARE, MIRRORED_SHARE = 0.25, 0.2, 0.125
"""The most of the calls that go to the judged draws, to the fitted ones for the regression, and to
looking beyond an abrupt edge of the draws."""

WALKED_SHARE = 0.9
"""The share that goes to mending draws that may fall short. The references' draws have the rest."""

REFERENCE_SHARES = {"reference": 0.8, "unregressed": 0.12, "widened": 0.08}
"""The second owes nothing to the log-density, so it shows if the draws disagree."""

LEAST_ERROR = 1e-8
"""A reference can match a normal posterior exactly. What is left is the solve's rounding."""

UNSEEN = math.log(2)
"""Where a check shows that the draws or the references fall short, as much again may be unseen."""

MOST_CALLS, MOST_HELD = 200_000, 20_000_000
"""The default budget's limits: in calls, and in numbers held, which are 160 MB to a copy."""


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Reported):
    """The log of a posterior's normalising constant, from ``evaluations`` of its density.

    If the run has failed a check, the truth may be higher by ``_reach`` than the fit allows.
    """

    evaluations: int
    fit: Fit
    model: Model
    _reach: float

    @property
    def _estimate(self) -> Estimate:
        return open_upwards(self.fit.log_estimate("posterior"), self._reach)

    @property
    def log_evidence(self) -> float:
        return self._estimate.value

    @property
    def std_error(self) -> float:
        return self._estimate.std_error

    @property
    def warnings(self) -> tuple[ElmWarning, ...]:
        return self.fit.warnings

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for the log evidence."""
        return self._estimate.interval(level)

    def log_bayes_factor(self, other: "Evidence") -> Estimate:
        """Return the log of this evidence over another's, whose error is independent of this."""
        if not isinstance(other, Evidence):
            raise InputError(f"Give what elm.evidence returned for the other model, not {other!r}.")
        if other is self:
            return Estimate(0.0, 0.0)
        both = [z.fit.log_estimate("posterior") for z in (self, other)]
        variance, dof = add_variances(
            np.square([e.std_error for e in both]), np.array([e.dof for e in both])
        )
        own = Estimate(other.log_evidence - self.log_evidence, math.sqrt(variance), float(dof))
        return open_upwards(-open_upwards(own, other._reach), self._reach)

    _reported: ClassVar[tuple[str, ...]] = ("log_evidence", "std_error", "evaluations")

    def _details(self, level: float) -> dict[str, Any]:
        return {"interval": self.interval(level)}

    def summary(self, level: float = 0.95) -> Summary:
        digits = min(digits_for(min(self.std_error, 1.0)), 9)
        low, high = self.interval(level)
        rows = [
            ["log evidence", f"{at_least(self._estimate)}{self.log_evidence:.{digits}f}"],
            [f"{100 * level:g}% interval", f"[{low:.{digits}f}, {high:.{digits}f}]"],
            ["standard error", f"{self.std_error:.2g}"],
            ["evaluations", f"{self.evaluations:,}"],
        ]
        return Summary("Evidence", [Table([], rows + self._rows())], self.warnings)

    def _rows(self) -> list[list[str]]:
        return []


def evidence(
    draws: Any,
    log_density: Any,
    bounds: Any = None,
    rng: Seed = 0,
    *,
    vectorized: bool = True,
    max_evaluations: int | None = None,
    weights: ArrayLike | None = None,
) -> Evidence:
    """Estimate log ∫ exp(log_density), from draws of the density that is proportional to it.

    Parameters
    ----------
    draws : array, named variables, or a fit
        Shape (n, d) or (chains, n, d); a dict, Dataset or DataTree; an emcee sampler; or what PyMC
        or NumPyro sampled. Keep the order, and leave out the burn-in. Of an emcee sampler's steps,
        the first fifth is dropped.
    log_density : callable, or a PyMC or NumPyro model
        The log of prior times likelihood, with every constant, from shape (n, d) to (n,). Named
        variables come as keywords. A NumPyro model must be a function of no arguments.
    bounds : list of (low, high), optional
        The support of each parameter, with None or an infinity for no bound. For named variables,
        a dict.
    vectorized : bool
        If False, ``log_density`` takes one point, of shape (d,).
    max_evaluations : int, optional
        The most points at which to call it; by default twice the draws, up to 200,000. Draws
        that miss a funnel's neck, or that no reference resembles, then get all 200,000.
    weights : array, optional
        One for each draw, as nested sampling and sequential Monte Carlo give.

    Returns
    -------
    Evidence
        Has ``log_evidence``, ``std_error``, ``interval()`` and ``log_bayes_factor(other)``.
    """
    most = None if max_evaluations is None else whole(max_evaluations, "max_evaluations", 200)
    is_pymc = is_from("pymc", log_density)
    if is_pymc or is_from("numpyro", draws) or (is_named(draws) and is_model(log_density)):
        if bounds is not None:
            raise InputError("A PyMC or NumPyro model has its own bounds. Leave bounds= out.")
        source = (pymc_source if is_pymc else numpyro_source)(draws, log_density)
    else:
        source = plain_source(draws, log_density, bounds, vectorized)
    try:
        found = _estimated(source, weights, most, USUAL, generator(rng))
    except InputError as error:
        if source.layout:  # A message knows a parameter only by its column.
            raise InputError(f"{error} The columns are: {source.layout}.") from error
        raise
    emit(found.warnings)
    return found


def _estimated(
    source: Source, weights: Any, most: int | None, settings: Settings, rng: np.random.Generator
) -> Evidence:
    """Fit references to some of the draws, and pool the references' own draws with the rest."""
    chains = as_chains(source.draws, is_ordered=weights is None)
    count, d = chains[..., 0].size, chains.shape[-1]
    stuck: tuple[ElmWarning, ...] = ()
    if weights is None:
        chains, stuck = moving(chains)
        draws = chains.reshape(-1, d)
    else:
        draws, originals = resampled(chains, weights, rng)
    support = Support.of(source.bounds, draws)
    posterior = Posterior(source.log_density, support, source.vectorized, source.draws)
    columns.require_continuous(draws)
    columns.require_free(draws, posterior.probe)

    limit = min(MOST_CALLS, MOST_HELD // d)
    budget = most or min(2 * count, limit)
    if weights is None:
        halves = Halves.of(
            chains, hasattr(source.draws, "get_chain"), int(JUDGED_SHARE * budget), rng
        )
    else:
        halves = Halves.by_point(originals, int(JUDGED_SHARE * budget), rng)
    extent = Reach(draws[halves.settled], halves.autocorrelation_time)
    missing = extent.past_cliffs(posterior.within_bounds, int(MIRRORED_SHARE * budget))
    on_line = support.to_line(draws)
    split = _split(on_line, halves, posterior, int(REGRESSED_SHARE * budget), rng)
    if 10 * d <= budget:
        columns.require_used(draws, support.highs, posterior.probe)
    warnings = [*source.warnings, *stuck]

    unreached, walkers = 0.0, 0
    if (budget - posterior.calls) / 2 >= funnels.PROBING_CALLS:
        unreached = funnels.unreached_share(on_line[halves.settled], halves.slowest, posterior)
    if reason := funnels.shortfall(source.diverged, unreached):
        allowed = most or limit
        if walkers := funnels.walkers_within(int(WALKED_SHARE * (allowed - posterior.calls)), d):
            split = funnels.walked(split, posterior, walkers, rng)
            budget = allowed
        warnings.append(
            falling_short(reason, is_mended=walkers > 0, is_mendable=d <= MOST_AUTOREGRESSIVE)
        )

    pooled, rows = _pooled(split, posterior, budget - posterior.calls, settings, rng)
    # What is the same at every draw does not average out: the rounding of a large log-density, a
    # neck that none reaches, and the error of any prior's measured constant.
    constants, unmeasured = _constants_of(source, settings, rng)
    warnings += unmeasured
    rows[0] -= sum(constant.log_evidence for constant in constants)
    rounding = posterior.epsilon * float(np.median(np.abs(split.judged_log_densities))) / 2
    neck = 0.0 if reason else unreached / 2  # Even sound chains leave a little beyond them.
    error = math.hypot(LEAST_ERROR, rounding, neck, *(constant.std_error for constant in constants))
    try:
        model = Model(rows, pooled.counts, ["posterior", *REFERENCE_SHARES], pooled.chains)
        fit = solve_quietly(
            model, [ell(name) == 1 for name in REFERENCE_SHARES], weighing=Weighing.REGRESSION
        )
    except ElmError as fault:
        raise _no_overlap(draws) from fault
    fit = with_error_in(fit, "posterior", error)

    if not walkers:  # Weighted to the posterior, the references' draws show mass that was missed.
        fresh = slice(len(split.judged), None)
        log_mixture = log_sum(np.log(pooled.counts[1:])[:, None] + rows[1:, fresh])
        masses = np.exp(rows[0, fresh] - fit.log_ell["posterior"] - log_mixture)
        missing = max(
            missing, extent.past_planes(support.from_line(pooled.points[fresh])[0], masses)
        )
    warnings += reworded(fit, missing)
    is_rough = any(warning.kind in ("overlap", "weights") for warning in warnings)
    if is_rough and most is None and budget < limit // 2:
        found = _estimated(source, weights, limit - posterior.calls, settings, rng)
        return replace(found, evaluations=found.evaluations + posterior.calls)
    reach = UNSEEN if is_rough or (reason and not walkers) else 0.0
    if walkers:  # They leave less unreached than the draws did, but not nothing.
        reach += max(unreached, funnels.MUCH_UNREACHED)
    return Evidence(posterior.calls, replace(fit, warnings=tuple(warnings)), model, reach)


def _constants_of(
    source: Source, settings: Settings, rng: np.random.Generator
) -> tuple[list[Evidence], list[ElmWarning]]:
    """Measure the constants that some priors lack, from those priors' own draws, or say why not."""
    constants, warnings = [], []
    for prior in source.unnormalised:
        found = _estimated(prior.source, None, None, settings, rng)
        if not any(warning.kind == "mismatch" for warning in found.warnings):
            constants.append(found)
        elif isinstance(prior.otherwise, ElmWarning):
            warnings.append(prior.otherwise)
        else:
            raise prior.otherwise
    return constants, warnings


def _split(
    points: Array, halves: Halves, posterior: Posterior, calls: int, rng: np.random.Generator
) -> Split:
    """Call the log-density at the judged draws, and at some of the fitted ones."""
    fitted, judged = points[halves.fitted], points[halves.judged]
    distinct = np.unique(fitted, axis=0)
    enough = 300 + 6 * points.shape[1] ** 2  # A dozen for each term of a quadratic.
    known = distinct[rng.permutation(len(distinct))[: min(calls, enough)]]
    return Split(
        fitted=fitted,
        autocorrelation_time=halves.autocorrelation_time,
        known=known,
        known_log_densities=posterior(known, are_draws=True),
        judged=Draws(judged, halves.labels),
        judged_log_densities=posterior(judged, are_draws=True),
    )


def _pooled(
    split: Split, posterior: Posterior, calls: int, settings: Settings, rng: np.random.Generator
) -> tuple[Pool, Array]:
    """Draw from the references. Return the pool, and each density's log at all of its points."""
    d = split.fitted.shape[1]
    found = references(split, settings, rng)
    densities = (found.refined, found.plain, found.refined.widened(d))
    samples = [
        q.sample(int(share * calls), d, rng)
        for q, share in zip(densities, REFERENCE_SHARES.values())
    ]
    pooled = pool([split.judged, *samples])
    log_densities = np.append(
        split.judged_log_densities, posterior(pooled.points[len(split.judged) :])
    )
    return pooled, np.array([log_densities, *(q.log_density(pooled.points) for q in densities)])


def _no_overlap(points: Array) -> ElmError:
    if counts := columns.whole_columns(points):
        return InputError(
            f"Columns {counts} of the draws are whole numbers, and log_density has no mass between "
            "them. Sum them out of log_density, and drop them."
        )
    return SamplingError(
        "No reference that was fitted to the draws overlaps log_density. Check that the two have "
        "the same parameters in the same order, that no column is derived from the others, and "
        "that the chains have converged."
    )
