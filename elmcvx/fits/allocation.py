"""Where to draw next: the counts that minimise a term's large-sample variance.

Let F hold each density's masses at the present draws, and for a mean the masses times h − μ. With
any counts n the mixture is Q = Σ n_k F_k, and with G = Σ_j F_j F_jᵀ / Q_j the errors solve

    (I − G diag(n)) δ = Σ over the draws of F / Q, less its expectation.

So a term's error is a sum over the draws of one influence function ι = a · F / Q, and its variance
is V = Σ_k n_k τ_k Var_k(ι), where τ_k is density k's autocorrelation time.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from elmcvx.arguments import floats, whole
from elmcvx.arrays import Array, Name
from elmcvx.diagnostics.measures import variances_by_density
from elmcvx.errors import InputError, quietly
from elmcvx.fits.estimating import expressions_of, extend_for
from elmcvx.fits.linear import linear_parts
from elmcvx.formulation.system import System
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import Conditioning
from elmcvx.inference.joining import join_beliefs
from elmcvx.inference.linearising import Linearisation
from elmcvx.labels import labels_of, position
from elmcvx.noise.features import features
from elmcvx.noise.noise import Noise

MOST_FEATURE_ENTRIES = 1 << 21
"""The draws are thinned until their features have about this number of entries."""
LEAST_KEPT = 50
"""The fewest draws that are kept, for each sampled density."""

MOST_CANDIDATES = 500
"""The search holds a dense matrix over the densities, and takes minutes beyond this."""


@dataclass(frozen=True, eq=False)
class PresentDraws:
    """One sample's masses F, its present ``counts``, and each density's τ in
    ``autocorrelation_time``."""

    part: Linearisation
    masses: Array
    counts: Array
    autocorrelation_time: Array

    @classmethod
    @np.errstate(under="ignore")
    def of(cls, part: Linearisation, slopes: Array, share: float) -> "PresentDraws":
        """``slopes`` are the terms' on the features, whose autocorrelation is what matters."""
        matrix, s = part.matrix, len(part.matrix.names)
        wanted = max(share * MOST_FEATURE_ENTRIES / matrix.size, LEAST_KEPT * s)
        columns = np.unique(np.linspace(0, matrix.n - 1, int(min(wanted, matrix.n))).astype(int))
        masses = features(matrix, part.moments.z, columns)
        totals = np.maximum(masses[:s].sum(axis=1, keepdims=True), 1e-300)
        masses /= totals[np.append(np.arange(s), matrix.mean_rows)]
        masses[s:] -= masses[s:].sum(axis=1, keepdims=True) * masses[matrix.mean_rows]
        autocorrelation_time = np.ones(s)
        if part.moments.dependence:
            own, plain = (
                sum(variances_by_density(part, row, flag) for row in slopes)
                for flag in (False, True)
            )
            # A density that adds nothing today is judged by its features as a whole.
            is_felt = plain > 1e-6 * np.max(plain)
            autocorrelation_time = np.where(
                is_felt, own / np.maximum(plain, 1e-300), part.moments.autocorrelation_time[:s]
            )
            autocorrelation_time[matrix.unsampled] = np.median(autocorrelation_time[matrix.sampled])
        return cls(
            part=part,
            masses=masses,
            counts=matrix.counts.astype(float),
            autocorrelation_time=autocorrelation_time,
        )


class Trial:
    """One sample's errors if it had these counts."""

    @np.errstate(under="ignore")
    def __init__(self, design: PresentDraws, counts: Array) -> None:
        self.design = design
        self.counts = counts
        s = len(counts)
        size = len(design.masses)
        self.own = design.masses[:s]
        self.ratios = design.masses / np.maximum(counts @ self.own, 1e-300)
        self.gram = self.ratios @ design.masses.T
        weights = counts * design.autocorrelation_time
        noise = self.ratios * (weights @ self.own) @ self.ratios.T
        noise -= self.gram[:, :s] * weights @ self.gram[:, :s].T
        # The scale, and any group that no draw links, is a null direction of I − G diag(n).
        matrix, part = np.eye(size), design.part
        matrix[:, :s] -= self.gram[:, :s] * counts
        self.response = np.linalg.pinv(matrix, rcond=1e-11)
        extra = len(part.anchor) - size
        self.belief = Belief(
            y=part.anchor,
            response=np.pad(self.response, ((0, extra), (0, 0))),
            noise=Noise(noise),
            outside=np.zeros((size + extra, 0)),
            loose=part.followed(part.task.flat),
            sizes=np.zeros(size + extra),
        )

    @np.errstate(under="ignore")
    def slopes(self, rows: Array) -> Array:
        """Return ∂V/∂n for each density, summed over influence functions ``rows`` · F / Q.

        A draw of density i adds τ_i Var_i(ι). It also changes ι itself, which takes 2 Cov_i(v, ι)
        away. Here v solves the same linear equations as ι does, and for independent draws is ι.
        """
        own, autocorrelation_time, s = self.own, self.design.autocorrelation_time, len(self.counts)
        shares = self.counts[:, None] * self.ratios[:s]
        found = np.zeros(s)
        for influence in rows @ self.ratios:
            means = own @ influence
            weighted = (autocorrelation_time @ shares) * influence - (
                autocorrelation_time * means
            ) @ shares
            adjoint = weighted + (self.response[:s, :s] @ (own @ weighted)) @ shares
            found += autocorrelation_time * (own @ influence**2 - means**2)
            found -= 2 * (own @ (adjoint * influence) - (own @ adjoint) * means)
        return found


def allocate(analysis: Analysis, term: Any, budget: Any, costs: Any) -> dict[Name, int]:
    total = whole(budget, "draws")
    if any(part.matrix.fitted for part in analysis.parts):
        raise InputError(
            "allocate takes no unknowns in the sampled weights. Build a model with their estimates "
            "in their place, and ask its fit."
        )
    expressions = expressions_of(term)[0]
    analysis = extend_for(analysis, expressions)
    _, rows, lengths = linear_parts(analysis, expressions)
    if rows[:, analysis.unseen].any():
        raise InputError(
            "The term rests on a density that is zero at every draw. Draw from it first."
        )
    if not analysis.spread.errors(rows)[0].any():
        raise InputError("The constraints fix this term exactly, so no draw can improve it.")
    rows *= (lengths / lengths.max() if 0 < lengths.max() < np.inf else np.ones(len(rows)))[:, None]
    keys, designs = _keys(analysis), _designs(analysis, rows)
    if len(keys) > MOST_CANDIDATES:
        raise InputError(f"allocate takes at most {MOST_CANDIDATES} densities, not {len(keys):,}.")
    prices = _prices(costs, keys, analysis)
    present = np.concatenate([design.counts for design in designs])
    can_draw = ~np.concatenate([part.unseen for part in analysis.parts]) & (prices < np.inf)
    if not np.any(can_draw & (prices <= total)):
        raise InputError(f"A budget of {total:,} pays for no draw at these costs.")
    buys = np.where(can_draw, total / prices, 0.0)

    def log_variance(shares: Array) -> tuple[float, Array]:
        variance, slopes = _variance(
            analysis, designs, present + np.maximum(shares, 0.0) * buys, rows
        )
        return np.log(variance), slopes * buys / variance

    return dict(
        zip(keys, _whole(_best_shares(log_variance, can_draw) * buys, prices, total).tolist())
    )


def _designs(analysis: Analysis, rows: Array) -> list[PresentDraws]:
    slopes = analysis.by_part(rows @ analysis.belief.response)
    return [
        PresentDraws.of(part, own, 1 / len(slopes)) for part, own in zip(analysis.parts, slopes)
    ]


def _variance(
    analysis: Analysis, designs: list[PresentDraws], counts: Array, rows: Array
) -> tuple[float, Array]:
    """Return the rows' total variance at these counts, and its gradient.

    Every equality is weighed by the covariance. Its gain then minimises the variance, so that the
    gain's own change with the counts adds nothing to the gradient.
    """
    premises = analysis.premises
    ends = np.cumsum([len(design.counts) for design in designs])
    trials = [Trial(design, own) for design, own in zip(designs, np.split(counts, ends[:-1]))]
    belief = trials[0].belief
    if premises.samples.is_network:
        belief = join_beliefs(
            [trial.belief for trial in trials], premises.places, premises.is_theta
        ).belief
    if equalities := tuple(s for s in premises.knowledge.statements if s.equal):
        system = System(equalities, analysis.coordinates).frozen_at(analysis.y)
        belief = Conditioning.of(belief, system).solved(premises.knowledge).belief
    slopes = rows @ belief.response
    variance = belief.noise.along(slopes)[0].sum() + np.square(rows @ belief.outside).sum()
    blocks = analysis.by_part(slopes)
    return max(float(variance), 1e-300), np.concatenate(
        [t.slopes(own) for t, own in zip(trials, blocks)]
    )


def _best_shares(log_variance: Any, can_draw: Array) -> Array:
    """Return the shares of the budget that minimise a function, which is convex if τ = 1."""
    start = can_draw / can_draw.sum()
    level, slopes = log_variance(start)
    # A few more draws change the variance little, so it is scaled to the tolerances.
    unit = float(np.ptp(slopes[can_draw])) or 1.0

    def scaled(shares: Array) -> tuple[float, Array]:
        value, slopes = log_variance(shares)
        return (value - level) / min(unit, 1.0), slopes / min(unit, 1.0)

    whole_budget = {"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like}
    with quietly():
        found = minimize(
            scaled,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0.0, float(can)) for can in can_draw],
            constraints=whole_budget,
            options={"ftol": 1e-5},
        )
    shares = np.maximum(found.x, 0.0) if found.fun <= 0 else start
    return shares / shares.sum()


def _whole(counts: Array, prices: Array, total: int) -> Array:
    """Round down, and spend what is left on those that lost most by it."""
    found = np.floor(counts + 1e-6).astype(int)
    left = total - found @ np.where(found > 0, prices, 0.0)
    for k in np.argsort(found - counts, kind="stable"):
        if counts[k] > 1e-6 and prices[k] <= left + 1e-9:
            found[k], left = found[k] + 1, left - prices[k]
    return found


def _keys(analysis: Analysis) -> list[Name]:
    """Each part's densities. A name in several parts can be drawn in any, so it says which."""
    samples = analysis.premises.samples
    return [
        name if len(samples.holders[name]) == 1 else ((samples.labels or ())[k], name)
        for k, part in enumerate(samples.parts)
        for name in part.matrix.names
    ]


def _prices(costs: Any, keys: list[Name], analysis: Analysis) -> Array:
    if costs is None:
        return np.ones(len(keys))
    if (labels := labels_of(costs)) is not None:
        costs = dict(costs) if hasattr(costs, "keys") else dict(zip(labels, np.asarray(costs)))
        names = [name for part in analysis.parts for name in part.matrix.names]
        for key in (key for key in costs if key not in keys):
            position(analysis.names, key)
        costs = [costs.get(key, costs.get(name, 1.0)) for key, name in zip(keys, names)]
    prices = floats(costs, "costs")
    if prices.shape not in ((), (len(keys),)) or not np.all(prices > 0):
        raise InputError(
            f"costs must be positive: a dict by name, or one for each of the {len(keys)} "
            "densities. A density that cannot be drawn from costs np.inf."
        )
    return np.broadcast_to(prices, len(keys))
