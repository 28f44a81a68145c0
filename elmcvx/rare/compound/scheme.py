"""The automatic scheme for a compound sum: blends of its components, and an unsampled target."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.rare.compound.components import COUNT, MOST, TOTAL, CompoundComponents
from elmcvx.rare.events.event import Exceeds
from elmcvx.rare.events.sums import CompoundExceeds
from elmcvx.rare.schemes.blends import Blend, bands, cautious_shares, first_shares
from elmcvx.rare.schemes.family import Normalised
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared, indicator
from elmcvx.samplers.laws.beyond import mean_beyond
from elmcvx.samplers.laws.marginal import Marginal

COMPOUND_PILOT, LEAST_COMPOUND_DRAWS, COMPOUND_DRAWS, BLENDS = 2_048, 4_096, 32_768, 4
USUAL_TERMS = 10**7
"""Large counts get fewer draws by default, so that a run has about this many terms."""
FIRST_SHARE, UNTILTED_SHARE = 0.4, 0.08
"""The untilted density's first share, beside 1 for the tilts; and the least share of any."""


@dataclass(frozen=True, eq=False)
class CompoundBlend(Blend):
    components: CompoundComponents

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        counts = zip(self.members.tolist(), rng.multinomial(n, self.shares / self.shares.sum()))
        return rng.permutation(np.vstack([self.components.draw(k, m, rng) for k, m in counts if m]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Compound(Normalised):
    components: CompoundComponents
    method, label = "auto", "compound sum"
    needs = "a compound sum"

    @classmethod
    def applies(cls, request: Request) -> bool:
        return isinstance(request.event, CompoundExceeds)

    @classmethod
    @np.errstate(under="ignore")
    def pilot(cls, request: Request) -> Scheme:
        event = request.event
        assert isinstance(event, CompoundExceeds)
        components = CompoundComponents(event)
        usual = int(
            np.clip(
                USUAL_TERMS / (1 + event.count.quantile(1.0)), LEAST_COMPOUND_DRAWS, COMPOUND_DRAWS
            )
        )
        size = min(COMPOUND_PILOT, usual // 6, request.budget // 8) * (
            request.budget >= 2 * COMPOUND_PILOT
        )
        family = cls(event, size, components=components)
        ratios = Shared(components.log_ratios)
        shares = first_shares(components.cells.log_bounds, [FIRST_SHARE])
        if size:
            everything = CompoundBlend(ratios, np.arange(len(shares)), shares, components)
            points = everything.sample(size, request.rng)
            logs = ratios(points), family.log_target(points), everything.log_weight(points)
            shares = cautious_shares(*logs, shares)
        groups = {"nominal": np.array([len(shares) - 1])} | bands(shares[:-1], BLENDS)
        blends = {
            name: CompoundBlend(ratios, some, shares[some], components)
            for name, some in groups.items()
        }
        densities = [
            Density(
                name, blend.log_weight, blend.sample, 0.0, max(blend.shares.sum(), UNTILTED_SHARE)
            )
            for name, blend in blends.items()
        ]
        n = int(
            np.clip(1 / max(request.plan.rel_error or 0.0, 1e-9) ** 2, LEAST_COMPOUND_DRAWS, usual)
        )
        target = Density("target", family.log_target)
        return Scheme([*densities, target], n=n, control_variates=True, family=family)

    @property
    def _severity(self) -> Marginal:
        return self.components.event.severity

    def observe(self, points: Array) -> Array:
        return points.T[[COUNT, TOTAL, MOST]]

    def _least(self, observed: Array, levels: Array | float) -> Array:
        """Return the hazard that the largest term must exceed."""
        needed = self._severity.hazard(np.subtract.outer(levels, observed[TOTAL]))
        return np.maximum(needed, observed[MOST])

    def at_levels(self, observed: Array, gammas: Array) -> Array:
        logs = np.log(np.maximum(observed[COUNT], 1.0)) - self._least(observed, gammas)
        return np.where(observed[COUNT] > 0, logs, indicator(gammas[:, None] <= 0))

    def log_target(self, points: Array) -> Array:
        return self.at_levels(self.observe(points), np.array([self.components.event.level]))[0]

    def excess(self, observed: Array, level: float) -> Array:
        beyond = mean_beyond(self._severity, self._least(observed, level)) + observed[TOTAL]
        return np.where(observed[COUNT] > 0, beyond, 0.0) - level

    def inputs(self, points: Array, event: Exceeds, rng: np.random.Generator) -> Array:
        y = self.components.others(points)
        counts = points[:, COUNT].astype(int)
        rows, last = np.arange(len(y)), np.maximum(counts - 1, 0)
        largest = self._least(self.observe(points), event.level) + rng.standard_exponential(len(y))
        places = (rng.random(len(y)) * counts).astype(int)
        y[rows, last] = y[rows, places]
        y[rows, places] = largest
        return np.where(
            np.arange(y.shape[1]) < counts[:, None], self._severity.quantile(np.nan_to_num(y)), 0.0
        )
