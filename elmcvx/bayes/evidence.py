"""The evidence, from a posterior's draws and its unnormalised log-density."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arguments import generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.bayes import columns
from elmcvx.bayes.chains import as_chains, memory_of, moving
from elmcvx.bayes.doubts import Reach, reworded
from elmcvx.bayes.posterior import Posterior
from elmcvx.bayes.references import references
from elmcvx.bayes.support import Support
from elmcvx.display.numbers import digits_for
from elmcvx.display.plain import plain
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ElmError, ElmWarning, InputError, SamplingError, emit
from elmcvx.fits.fit import Fit
from elmcvx.knowledge.terms import ell
from elmcvx.model import Model, solve_quietly
from elmcvx.samplers.draws import Draws, pool
from elmcvx.weights import log_sum

EARLIER = 0.6
"""The share of each chain that the references are fitted to, and so are not judged on."""
REGRESSED = 0.2
"""The most of the calls that go to those draws, for the regression."""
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
    log_density: Callable[[Array], Any],
    bounds: Any = None,
    rng: Seed = 0,
    *,
    vectorized: bool = True,
    max_evaluations: int | None = None,
) -> Evidence:
    """Estimate log ∫ exp(log_density), from draws of the density that is proportional to it.

    Parameters
    ----------
    draws : array of shape (n, d) or (chains, n, d), or an emcee sampler
        In the order drawn. Leave out the burn-in; of a sampler's steps, the first fifth is dropped.
    log_density : callable
        The log of prior times likelihood, with every constant, from shape (n, d) to (n,).
    bounds : list of (low, high), optional
        The support of each parameter, with None or an infinity for no bound.
    vectorized : bool
        If False, ``log_density`` takes one point, of shape (d,).
    max_evaluations : int, optional
        The most points at which to call it; by default twice the draws, up to 200,000.
    """
    if not callable(log_density):
        raise InputError(f"log_density must be a function of the parameters, not {log_density!r}.")
    (given, stuck), random = moving(as_chains(draws)), generator(rng)
    count, d = given[..., 0].size, given.shape[-1]
    budget = (
        min(2 * count, MOST_CALLS, MOST_ENTRIES // d)
        if max_evaluations is None
        else whole(max_evaluations, "max_evaluations", 200)
    )
    support = Support.of(bounds, given.reshape(-1, d))
    posterior, chains = Posterior(log_density, support, vectorized, draws), support.to_line(given)
    columns.require_continuous(flat := given.reshape(-1, d))
    columns.require_free(flat, posterior.probe)
    chains = chains if chains.shape[1] >= 5 else chains.reshape(1, -1, d)
    cut = round(EARLIER * chains.shape[1])
    # A sampler still holds its burn-in, which would mislead the fit.
    burn_in = cut // 3 * hasattr(draws, "get_chain")
    earlier, later = chains[:, burn_in:cut], chains[:, cut:]
    memory, points = memory_of(earlier), earlier.reshape(-1, d)
    reach = Reach(given.reshape(chains.shape)[:, burn_in:].reshape(-1, d), memory)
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

    # Draws that repeat their neighbours would only take calls from the references.
    later = later[:, :: max(int(memory / 3), math.ceil(later[..., 0].size / (budget / 4)), 1)]
    judged = Draws.from_steps(later.swapaxes(0, 1))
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
    found, doubts = fit.log_estimate("posterior"), (*stuck, *reworded(fit, missing))
    emit(doubts)
    return Evidence(
        found.value, found.std_error, posterior.calls, replace(fit, warnings=doubts), model, doubts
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
