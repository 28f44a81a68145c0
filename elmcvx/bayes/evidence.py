"""The evidence, from a posterior's draws and its unnormalised log-density."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.bayes import columns
from elmcvx.bayes.chains import as_chains, moving
from elmcvx.bayes.doubts import Reach, reworded
from elmcvx.bayes.from_numpyro import numpyro_source
from elmcvx.bayes.from_pymc import pymc_source
from elmcvx.bayes.halves import Halves, resampled
from elmcvx.bayes.posterior import Posterior
from elmcvx.bayes.references import references
from elmcvx.bayes.sources import Source, is_from, plain_source
from elmcvx.bayes.support import Support
from elmcvx.display.numbers import digits_for
from elmcvx.display.plain import plain
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ElmError, ElmWarning, InputError, SamplingError, emit
from elmcvx.fits.fit import Fit
from elmcvx.inference.estimates import Estimate
from elmcvx.knowledge.terms import ell
from elmcvx.model import Model, solve_quietly
from elmcvx.noise.noise import added
from elmcvx.samplers.draws import Draws, pool
from elmcvx.weights import log_sum

REGRESSED = 0.2
"""The most of the calls that go to the draws that are fitted, for the regression."""
SHARES = {"reference": 0.8, "unregressed": 0.12, "widened": 0.08}
"""The second owes nothing to the log-density, so it shows if the draws disagree."""


MOST_CALLS, MOST_ENTRIES = 200_000, 20_000_000
"""The default budget's limits: in calls, and in numbers held, which are 160 MB to a copy."""


@dataclass(frozen=True, eq=False, repr=False)
class Evidence(Summarised):
    """The log of a posterior's normalising constant, from ``evaluations`` of its density."""

    log_evidence: float
    std_error: float
    evaluations: int
    fit: Fit
    model: Model
    warnings: tuple[ElmWarning, ...]

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Return a confidence interval for the log evidence."""
        return self.fit.log_interval("posterior", level)

    def log_bayes_factor(self, other: "Evidence") -> Estimate:
        """Return the log of this evidence over another's, whose error is independent of this."""
        if not isinstance(other, Evidence):
            raise InputError(f"Give what elm.evidence returned for the other model, not {other!r}.")
        if other is self:
            return Estimate(0.0, 0.0)
        both = [z.fit.log_estimate("posterior") for z in (self, other)]
        variance, dof = added(
            np.square([e.std_error for e in both]), np.array([e.dof for e in both])
        )
        return Estimate(self.log_evidence - other.log_evidence, math.sqrt(variance), float(dof))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        fields = {
            name: getattr(self, name) for name in ("log_evidence", "std_error", "evaluations")
        }
        return plain(
            fields | {"level": level, "interval": self.interval(level), "warnings": self.warnings}
        )

    def _summary(self) -> Summary:
        digits = min(digits_for(min(self.std_error, 1.0)), 9)
        low, high = self.interval()
        rows = [
            ["log evidence", f"{self.log_evidence:.{digits}f}"],
            ["95% interval", f"[{low:.{digits}f}, {high:.{digits}f}]"],
            ["standard error", f"{self.std_error:.2g}"],
            ["evaluations", f"{self.evaluations:,}"],
        ]
        return Summary("Evidence", [Table([], rows)], self.warnings)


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
        the first fifth is dropped. log_density : callable, or a PyMC or NumPyro model The log of
        prior times likelihood, with every constant, from shape (n, d) to (n,). Named variables come
        as keywords. A NumPyro model must be a function of no arguments. bounds : list of (low,
        high), optional The support of each parameter, with None or an infinity for no bound. For
        named variables, a dict. vectorized : bool If False, ``log_density`` takes one point, of
        shape (d,). max_evaluations : int, optional The most points at which to call it; by default
        twice the draws, up to 200,000. weights : array, optional One for each draw, as nested
        sampling and sequential Monte Carlo give.
    """
    most = None if max_evaluations is None else whole(max_evaluations, "max_evaluations", 200)
    if (is_pymc := is_from("pymc", log_density)) or is_from("numpyro", draws):
        if bounds is not None:
            raise InputError("A PyMC or NumPyro model has its own bounds. Leave bounds= out.")
        source = (pymc_source if is_pymc else numpyro_source)(draws, log_density)
    else:
        source = plain_source(draws, log_density, bounds, vectorized)
    try:
        found = _estimated(source, weights, most, generator(rng))
    except InputError as error:
        if source.layout and re.search(r"[Cc]olumn|Parameter \d|the (draw|point) \[", str(error)):
            raise InputError(f"{error} The columns are: {source.layout}.") from error
        raise
    emit(found.warnings)
    return found


def _estimated(
    source: Source, weights: Any, most: int | None, random: np.random.Generator
) -> Evidence:
    """Fit references to some of the draws, and pool the references' own draws with the rest."""
    given = as_chains(source.draws, is_ordered=weights is None)
    count, d = given[..., 0].size, given.shape[-1]
    budget = most or min(2 * count, MOST_CALLS, MOST_ENTRIES // d)
    if weights is None:
        given, stuck = moving(given)
        flat = given.reshape(-1, d)
    else:
        (flat, points), stuck = resampled(given, weights, random), ()
    support = Support.of(source.bounds, flat)
    posterior = Posterior(source.log_density, support, source.vectorized, source.draws)
    columns.require_continuous(flat)
    columns.require_free(flat, posterior.probe)
    if weights is None:
        halves = Halves.of(given, hasattr(source.draws, "get_chain"), budget // 4, random)
    else:
        halves = Halves.by_point(points, budget // 4, random)
    on_line, memory = support.to_line(flat), halves.memory
    points, reach = on_line[halves.fitted], Reach(flat[halves.settled], memory)
    missing = reach.past_cliffs(posterior.within_bounds, budget // 8)
    known = np.unique(points, axis=0)
    known = known[random.permutation(len(known))[: min(int(REGRESSED * budget), 300 + 6 * d * d)]]
    known_heights = posterior(known, True)
    if 10 * d <= budget and (
        unused := columns.unused_columns(flat, support.highs, posterior.probe)
    ):
        raise InputError(
            f"log_density does not fall off along columns {unused} of the draws. If they are "
            "derived from the others, drop them. If their prior is uniform, give bounds=."
        )
    step = max(len(points) // 20_000, 1)
    unregressed, regressed = references(
        points[::step], max(memory / step, 1.0), known, known_heights, random
    )

    judged = Draws(on_line[halves.judged], halves.labels)
    heights = posterior(judged.points, True)
    densities, room = (regressed, unregressed, regressed.widened(d)), budget - posterior.calls
    samples = [
        q.sample(int(share * room), d, random) for q, share in zip(densities, SHARES.values())
    ]
    pooled = pool([judged, *samples])
    rows = [np.append(heights, posterior(pooled.points[len(judged) :]))]
    rows += [q.log_density(pooled.points) for q in densities]
    try:
        model = Model(rows, pooled.counts, ["posterior", *SHARES], pooled.chains)
        fit = solve_quietly(model, [ell(name) == 1 for name in SHARES], control_variates=True)
    except ElmError as error:
        raise _no_overlap(flat) from error
    fresh = slice(len(judged), None)
    masses = np.exp(
        rows[0] - fit.log_ell["posterior"] - log_sum(np.log(pooled.counts[1:])[:, None] + rows[1:])
    )
    missing = max(
        missing, reach.past_planes(support.from_line(pooled.points[fresh])[0], masses[fresh])
    )
    found, doubts = (
        fit.log_estimate("posterior"),
        (*source.warnings, *stuck, *reworded(fit, missing)),
    )
    return Evidence(
        log_evidence=found.value,
        std_error=found.std_error,
        evaluations=posterior.calls,
        fit=replace(fit, warnings=doubts),
        model=model,
        warnings=doubts,
    )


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
