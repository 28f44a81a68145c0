"""Finishing an integral over a continuous space, with references whose constants are known.

The rungs find the posterior, but their error grows with the distance from the prior. A reference
that resembles the posterior has no such distance. It is fitted to the rungs' draws, weighted to the
posterior, and then again to its own draws, as in adaptive importance sampling.
"""

from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.bayes.densities.flows import Flow, Reference
from elmcvx.bayes.densities.monotone import MarginalLayer
from elmcvx.bayes.densities.references import Candidate, many_normals, references, refitted
from elmcvx.bayes.posteriors.halves import Split
from elmcvx.bayes.posteriors.support import Support
from elmcvx.bayes.settings import Settings
from elmcvx.heuristics import log
from elmcvx.samplers.draws import Draws, pool
from elmcvx.samplers.proposals.clustering import likeliest_shares
from elmcvx.samplers.sequences.bayesian import Problem
from elmcvx.samplers.sequences.resampling import systematic
from elmcvx.weights import capped, effective_size, log_sum

RESAMPLED = 7_000
"""The number of resampled draws that a reference is fitted to."""
REGRESSED_DRAWS = 1_500
"""The number of them that it is regressed on."""

SEARCH_GROWTH = 4.0
"""The recipes are searched again once the effective size has grown by this factor."""
HELD_OUT = 0.15
"""The share of the points that are kept from the fit, to judge it by."""

NAMES = ("reference", "second reference", "widened")
"""Two references are sampled, and the first one widened."""
LEAST_REFERENCE_SHARE = 0.15
"""Each makes at least this share of the draws."""

LARGEST_DRAW = 1e50
"""A heavy tail can overflow, so draws are clipped here."""
LEAST_LOG_PRIOR = -1e10
"""Below this log-density the prior counts as 0, so that the likelihood is not called there."""


@dataclass(frozen=True, eq=False)
class Finish:
    """Densities on the line, to which ``support`` maps the prior's latent points.

    ``last`` is the best reference so far, and ``searched`` the effective size of the last search.
    """

    problem: Problem
    support: Support
    settings: Settings
    densities: tuple[Reference, ...] = ()
    shares: tuple[float, ...] = ()
    last: Candidate | None = None
    searched: float = 0.0

    def log_prior(self, t: Array) -> Array:
        """Return the prior's log-density on the line."""
        x, logs = self.support.from_line(t)
        with np.errstate(all="ignore"):
            logs += self.problem.prior.log_density(x)
        return np.where((logs > LEAST_LOG_PRIOR) & (logs < np.inf), logs, -np.inf)

    def points(self, t: Array) -> Array:
        return self.problem.prior.from_latent(self.support.from_line(t)[0])

    def log_densities(self, t: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                [q.log_density(t) for q in self.densities], nan=-np.inf, neginf=-np.inf
            )

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Draws, tuple[int, ...], Array]:
        """Return draws on the line, how many each density made, and their log-likelihoods."""
        d = len(self.support.lows)
        with np.errstate(all="ignore"):
            drawn = pool(
                q.sample(int(share * n), d, rng) for q, share in zip(self.densities, self.shares)
            )
        t = np.nan_to_num(drawn.points, nan=LARGEST_DRAW).clip(-LARGEST_DRAW, LARGEST_DRAW)
        is_possible = self.log_prior(t) > -np.inf
        values = np.full(len(t), -np.inf)
        values[is_possible] = self.problem.at(self.points(t[is_possible]))
        return Draws(t, drawn.chains), drawn.counts, values

    def fitted(
        self,
        t: Array,
        log_likelihoods: Array,
        weights: Array,
        size: float,
        rng: np.random.Generator,
    ) -> "Finish":
        """Fit the densities to weighted points on the line, of the effective sample ``size``."""
        rows = rng.permutation(systematic(weights, RESAMPLED, rng.random()))
        # The rivals below are judged on points that none of the new ones was fitted to.
        is_held = rng.random(len(t))[rows] < HELD_OUT
        held, rows = (rows[is_held], rows[~is_held]) if 0 < is_held.mean() < 0.5 else (rows, rows)
        known = rows[np.sort(np.unique(rows, return_index=True)[1])][:REGRESSED_DRAWS]
        split = Split(
            fitted=t[rows],
            autocorrelation_time=max(RESAMPLED / size, 1.0),
            known=t[known],
            known_log_densities=log_likelihoods[known] + self.log_prior(t[known]),
            judged=Draws(t[:0]),
            judged_log_densities=np.zeros(0),
        )
        # Which recipe is best changes only when the draws have come to say much more.
        settings, is_due = self.settings, size > SEARCH_GROWTH * self.searched
        found = (
            refitted(split, self.last, rng)
            if self.last and not is_due
            else references(split, settings, rng)
        )
        is_poor = found.variance > settings.good_variance
        may_cluster = settings.many_normals and t.shape[1] <= settings.most_clustered
        mixtures = many_normals(split, rng) if is_due and is_poor and may_cluster else []
        # The regressed reference has learnt from the log-density, so it can reach tails that no
        # draw has. The draws cannot give it credit for that, and it is always kept. The others
        # compete, the old with the new, since a new fit can be worse than the last.
        rivals = (found.refined, found.plain, *mixtures, *self.densities[:2])
        shares = likeliest_shares(replace(self, densities=rivals).log_densities(t[held]))
        best = 1 + int(shares[1:].argmax())
        share = shares[0] / (shares[0] + shares[best])
        share = LEAST_REFERENCE_SHARE + (1 - 3 * LEAST_REFERENCE_SHARE) * share
        return replace(
            self,
            densities=(found.refined, rivals[best], defensive(found.refined, t.shape[1])),
            shares=(share, 1 - LEAST_REFERENCE_SHARE - share, LEAST_REFERENCE_SHARE),
            last=found,
            searched=size if is_due else self.searched,
        )


@np.errstate(under="ignore")
def importance_weights(
    log_posterior: Array, log_densities: Array, counts: tuple[int, ...]
) -> Array:
    """Return the posterior over the mixture of the densities, up to a factor."""
    logs = log_posterior - log_sum(np.log(counts)[:, None] + log_densities)
    return np.exp(logs - max(logs.max(), -1e300))


def defensive(reference: Reference, d: int) -> Reference:
    """Return a wider reference, which also reaches past any edge of the fitted draws.

    Draws that lack a tail teach a marginal map to end where they do. Widening the normal behind
    that map only crowds the edge. No later round would cross it, and no weight would show the loss.
    Only a flow's last marginal map is changed, since the layers after an earlier one rely on it.
    """
    flows = []
    for flow in reference.flows:
        layers = list(flow.layers)
        for k, layer in reversed(list(enumerate(layers))):
            if isinstance(layer, MarginalLayer):
                layers[k] = layer.without_edges()
                break
        flows.append(Flow(tuple(layers)))
    return replace(reference, flows=tuple(flows)).widened(d)


@np.errstate(under="ignore")
def adapted(
    problem: Problem,
    latent: Array,
    log_likelihoods: Array,
    masses: Array,
    size: float,
    budget: int,
    settings: Settings,
    rng: np.random.Generator,
) -> Finish:
    """Return references for draws with these posterior ``masses`` and this effective ``size``."""
    laws = zip(problem.prior.columns.marginals, problem.prior.has_atoms)
    bounds = [(None, None) if has_atoms else (law.low, law.high) for law, has_atoms in laws]
    finish = Finish(problem, Support.of(bounds, latent[systematic(masses, RESAMPLED)]), settings)
    parts = [(finish.support.to_line(latent), log_likelihoods, masses, size)]
    finish = finish.fitted(*parts[0], rng)
    for _ in range(settings.most_rounds):
        drawn, counts, values = finish.sample(int(settings.round_share * budget), rng)
        log_posterior = values + finish.log_prior(drawn.points)
        weights = importance_weights(log_posterior, finish.log_densities(drawn.points), counts)
        if not weights.any():
            break
        efficiency = effective_size(weights) / len(weights)
        log.info("A round of importance sampling had the efficiency %.1f%%.", 100 * efficiency)
        # Every sample of the posterior so far has a say, in proportion to its effective size.
        # The largest weights are capped, unless none would then be left.
        weights = lowered if (lowered := capped(weights)).any() else weights
        parts.append((drawn.points, values, weights / weights.sum(), effective_size(weights)))
        all_t, all_values, all_weights, sizes = zip(*parts)
        every = np.concatenate([own * share for own, share in zip(all_weights, sizes)])
        finish = finish.fitted(np.vstack(all_t), np.concatenate(all_values), every, sum(sizes), rng)
        if efficiency > settings.good_efficiency:
            break
    return finish
