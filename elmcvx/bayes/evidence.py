"""The evidence, from a posterior's draws and its unnormalised log-density."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from elmcvx.arguments import floats, generator, whole
from elmcvx.arrays import Array, Seed
from elmcvx.bayes.chains import as_chains, memory_of
from elmcvx.bayes.references import references
from elmcvx.bayes.support import Support
from elmcvx.display.numbers import digits_for
from elmcvx.display.plain import plain
from elmcvx.display.tables import Summarised, Summary, Table
from elmcvx.errors import ElmWarning, InputError, emit
from elmcvx.formulation.knowledge.terms import ell
from elmcvx.inference.fit import Fit
from elmcvx.model import Model
from elmcvx.samplers.draws import Draws, pool

EARLIER = 0.6
"""The share of each chain that the references are fitted to, and so are not judged on."""
REGRESSED = 0.2
"""The most of the calls that go to those draws, for the regression."""
SHARES = {"reference": 0.8, "unregressed": 0.12, "widened": 0.08}
"""The second owes nothing to the log-density, so it shows if the draws disagree."""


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


class _Posterior:
    """The user's log-density, on the line, with its calls counted."""

    def __init__(
        self, log_density: Callable[[Array], Any], support: Support, vectorized: bool
    ) -> None:
        self._function, self._support, self._vectorized, self.calls = (
            log_density,
            support,
            vectorized,
            0,
        )

    def __call__(self, points: Array, are_draws: bool = False) -> Array:
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        x, jacobian = self._support.from_line(distinct)
        self.calls += len(x)
        if self._vectorized:
            answer = self._function(x.copy())
        else:
            answer = [self._function(point) for point in x.copy()]
        values = floats(answer, "log_density's answer")
        if self._vectorized and values.size != len(x):
            raise InputError(
                f"log_density returned shape {values.shape} for points of shape {x.shape}. It must "
                "return one number for each row, or else pass vectorized=False."
            )
        values = values.reshape(len(x), -1)[:, 0]  # emcee's functions may add blobs.
        for k in np.flatnonzero(~(values < np.inf) | (are_draws & (values == -np.inf)))[:1]:
            raise InputError(
                f"log_density is {values[k]} at {'the draw' if are_draws else 'the point'} "
                f"{x[k].tolist()}. It must be finite at every draw, with the parameters in their "
                "order. Elsewhere give bounds=, or return -inf outside the support."
            )
        return (values + jacobian)[inverse.ravel()]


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
    given, random = as_chains(draws), generator(rng)
    count, d = given[..., 0].size, given.shape[-1]
    budget = (
        min(2 * count, 200_000)
        if max_evaluations is None
        else whole(max_evaluations, "max_evaluations", 200)
    )
    support = Support.of(bounds, given.reshape(-1, d))
    posterior, chains = _Posterior(log_density, support, vectorized), support.to_line(given)
    chains = chains if chains.shape[1] >= 5 else chains.reshape(1, -1, d)
    cut = round(EARLIER * chains.shape[1])
    # A sampler still holds its burn-in, which would mislead the fit.
    earlier, later = chains[:, cut // 3 * hasattr(draws, "get_chain") : cut], chains[:, cut:]
    memory, points = memory_of(earlier), earlier.reshape(-1, d)
    known = np.unique(points, axis=0)
    known = known[random.permutation(len(known))[: min(int(REGRESSED * budget), 300 + 6 * d * d)]]
    step = max(len(points) // 20_000, 1)
    unregressed, regressed = references(
        points[::step], max(memory / step, 1.0), known, posterior(known, True), random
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
    model = Model(rows, pooled.counts, ["posterior", *SHARES], pooled.chains)
    fit = model.solve_quietly([ell(name) == 1 for name in SHARES], control_variates=True)
    found, doubts = fit.log_estimate("posterior"), _doubts(fit)
    emit(doubts)
    return Evidence(
        found.value, found.std_error, posterior.calls, replace(fit, warnings=doubts), model, doubts
    )


def _doubts(fit: Fit) -> tuple[ElmWarning, ...]:
    """The references are right by construction, so any disagreement is the posterior's."""
    found = tuple(w for w in fit.warnings if w.kind not in ("mismatch", "contradiction"))
    if not any(w.kind == "mismatch" for w in fit.warnings):
        return found
    message = (
        "The draws do not follow log_density. Check that it has the prior and the likelihood, in "
        "the draws' own parameters and order, and that the chains have converged."
    )
    return (ElmWarning(message, "mismatch"), *found)
