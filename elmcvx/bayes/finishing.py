"""Finishing an integral over a continuous space, with references whose constants are known.

The rungs find the posterior, but their error grows with the distance from the prior. A reference
that resembles the posterior has no such distance. It is fitted to the rungs' draws, weighted to the
posterior, and then again to its own draws, as in adaptive importance sampling.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from elmcvx import heuristics
from elmcvx.arrays import Array
from elmcvx.bayes.flows import Flow, Reference
from elmcvx.bayes.halves import Split
from elmcvx.bayes.monotone import Marginal
from elmcvx.bayes.references import many_normals, references
from elmcvx.bayes.support import Support
from elmcvx.samplers.bayesian import Counted
from elmcvx.samplers.draws import Draws, pool
from elmcvx.samplers.resampling import systematic
from elmcvx.weights import capped, effective_size, log_sum

ROUNDS, ROUND_SHARE, GOOD = 10, 0.06, 0.87
"""Up to ten rounds each take 6% of the calls, until 87% of a round's draws are effective. The
widened reference allows about 90% at best. A fit that is still improving may yet lack a tail."""

FITTED, KNOWN = 6_000, 1_500
"""A reference is fitted to 6,000 resampled draws, and regressed on 1,500."""

NAMES, LEAST_SHARE = ("reference", "second reference", "widened"), 0.15
"""Two references are sampled, and the first one widened. Each makes at least 15% of the draws."""

FARTHEST, LEAST_LOG_PRIOR = 1e50, -1e10
"""A heavy tail can overflow, so draws are clipped at 1e50. The prior counts as 0 where its
log-density is below −1e10, so that the likelihood is not called at such points."""


@dataclass(frozen=True, eq=False)
class Finish:
    """Densities on the line, to which ``support`` maps the prior's latent points."""

    calls: Counted
    support: Support
    densities: tuple[Reference, ...] = ()
    shares: tuple[float, ...] = ()

    def log_prior(self, t: Array) -> Array:
        """Return the prior's log-density on the line."""
        x, logs = self.support.from_line(t)
        with np.errstate(all="ignore"):
            for law, own in self.calls.problem.groups:
                logs += (stats.norm.logpdf if law.grain else law.log_pdf)(x[:, own]).sum(axis=1)
        return np.where((logs > LEAST_LOG_PRIOR) & (logs < np.inf), logs, -np.inf)

    def points(self, t: Array) -> Array:
        return self.calls.problem.from_latent(self.support.from_line(t)[0])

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
        t = np.nan_to_num(drawn.points, nan=FARTHEST).clip(-FARTHEST, FARTHEST)
        is_possible = self.log_prior(t) > -np.inf
        values = np.full(len(t), -np.inf)
        values[is_possible] = self.calls(self.points(t[is_possible]))
        return Draws(t, drawn.chains), drawn.counts, values

    @np.errstate(under="ignore")
    def weights(self, t: Array, counts: tuple[int, ...], log_likelihoods: Array) -> Array:
        """Return the importance weights of a sample, up to a factor: the posterior over the
        mixture of the densities."""
        logs = log_likelihoods + self.log_prior(t)
        logs -= log_sum(np.log(counts)[:, None] + self.log_densities(t))
        return np.exp(logs - max(logs.max(), -1e300))

    def fitted(
        self,
        t: Array,
        log_likelihoods: Array,
        weights: Array,
        size: float,
        rng: np.random.Generator,
    ) -> "Finish":
        """Fit the densities to weighted points on the line, which are worth ``size`` draws."""
        rows = rng.permutation(systematic(weights, FITTED, rng.random()))
        known = rows[np.sort(np.unique(rows, return_index=True)[1])][:KNOWN]
        split = Split(
            fitted=t[rows],
            autocorrelation_time=max(FITTED / size, 1.0),
            known=t[known],
            known_log_densities=log_likelihoods[known] + self.log_prior(t[known]),
            judged=Draws(t[:0]),
            judged_log_densities=np.zeros(0),
        )
        # The regressed reference has learnt from the log-density, so it can reach tails that no
        # draw has. The draws cannot give it credit for that, and it is always kept. The others
        # compete, the old with the new, since a new fit can be worse than the last.
        plain, regressed = references(split, heuristics.USUAL, rng)
        rivals = (regressed, plain, *many_normals(split, rng), *self.densities[:2])
        shares = _likeliest_shares(replace(self, densities=rivals).log_densities(t[rows[:KNOWN]]))
        best = 1 + int(shares[1:].argmax())
        share = shares[0] / (shares[0] + shares[best])
        share = LEAST_SHARE + (1 - 3 * LEAST_SHARE) * share
        return replace(
            self,
            densities=(regressed, rivals[best], defensive(regressed, t.shape[1])),
            shares=(share, 1 - LEAST_SHARE - share, LEAST_SHARE),
        )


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
            if isinstance(layer, Marginal):
                layers[k] = layer.without_edges()
                break
        flows.append(Flow(tuple(layers)))
    return replace(reference, flows=tuple(flows)).widened(d)


@np.errstate(under="ignore")
def _likeliest_shares(log_densities: Array) -> Array:
    """Return the mixture of some densities under which the points are likeliest, by EM.

    That punishes a density that leaves out a mode, and one that wastes its draws.
    """
    heights = np.exp(np.maximum(log_densities, -1e300) - log_densities.max(axis=0).clip(-1e300))
    shares = np.full(len(heights), 1 / len(heights))
    for _ in range(30):
        shares = shares * (heights / (shares @ heights)).mean(axis=1)
    return shares


@np.errstate(under="ignore")
def adapted(
    calls: Counted,
    latent: Array,
    log_likelihoods: Array,
    masses: Array,
    size: float,
    budget: int,
    rng: np.random.Generator,
) -> Finish:
    """Return references for draws with these posterior ``masses`` and this effective ``size``."""
    columns = calls.problem.columns
    assert columns is not None
    bounds = [(None, None) if law.grain else (law.low, law.high) for law in columns.marginals]
    finish = Finish(calls, Support.of(bounds, latent[systematic(masses, FITTED)]))
    parts = [(finish.support.to_line(latent), log_likelihoods, masses, size)]
    finish = finish.fitted(*parts[0], rng)
    for _ in range(ROUNDS):
        drawn, counts, values = finish.sample(int(ROUND_SHARE * budget), rng)
        if not (weights := finish.weights(drawn.points, counts, values)).any():
            break
        efficiency = effective_size(weights) / len(weights)
        heuristics.log.info(
            "A round of importance sampling had the efficiency %.1f%%.", 100 * efficiency
        )
        # Every sample of the posterior so far has a say, in proportion to its effective size.
        # The largest weights are capped, unless none would then be left.
        weights = lowered if (lowered := capped(weights)).any() else weights
        parts.append((drawn.points, values, weights / weights.sum(), effective_size(weights)))
        all_t, all_values, all_weights, sizes = zip(*parts)
        every = np.concatenate([own * share for own, share in zip(all_weights, sizes)])
        finish = finish.fitted(np.vstack(all_t), np.concatenate(all_values), every, sum(sizes), rng)
        if efficiency > GOOD:
            break
    return finish
