"""The automatic scheme for any event. Points are in standard normal space.

If the pilot's mixtures fit, they are drawn from afresh and the target is an unsampled density.
If not, a fresh splitting run is pooled with them, and its nested levels are stated as inequalities.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning, SamplingError
from elmcvx.formulation.terms import ell
from elmcvx.rare.black_box.adaptation import Adaptation
from elmcvx.rare.black_box.separable import tuned_histograms
from elmcvx.rare.black_box.survey import Survey
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.scheme import LEAST_PER_LEVEL, Density, Origin, Scheme, Shared, indicator
from elmcvx.samplers.draws import Draws, Pool
from elmcvx.samplers.gaussians import Mixture
from elmcvx.samplers.histograms import Histograms
from elmcvx.samplers.sobol import LEAST_NETS
from elmcvx.samplers.splitting import STEPS, Particles, Stage, fixed_splitting
from elmcvx.weights import effective_size

SHARES = {"fitted": 8, "widened": 2, "wide": 1}
"""Powers of two, so that every batch is made of whole Sobol nets."""
POOR_WORTH = 0.03
"""On a score with plateaus, a mixture whose draws are each worth less has a rival tried."""
USABLE_HITS, TRUSTED_HITS = 3, 25
"""A round's effective size at which its density beats splitting, and needs no warning."""
LEAST_FAMILIES = 12
"""Fewer surviving families than this measure no variance, so their chains stand in for them."""


@dataclass(frozen=True)
class _Scores:
    """The ``Tail`` of scored draws, and the indicators of their levels."""

    of: Shared

    def observe(self, points: Array) -> Array:
        return self.of(points)[None]

    def log_weights(self, observed: Array, gammas: Array) -> Array:
        return indicator(observed >= gammas[:, None])

    def above(self, level: float, points: Array) -> Array:
        return indicator(self.of(points) >= level)


def _last_column(points: Array) -> Array:
    return points[:, -1]


def _families(run: list[Particles]) -> Iterator[Array]:
    """Label each level by its ancestors, going back only as far as enough lines survive."""
    labels = run[0].roots
    yield labels
    for depth, particles in enumerate(run[1:], 1):
        labels = labels[particles.parents]
        if effective_size(np.bincount(labels)) < LEAST_FAMILIES:
            labels = depth * len(run[0]) + particles.chains
        yield labels


@dataclass(frozen=True, eq=False)
class _Nested:
    """One splitting run and draws from a mixture. Each point carries its score in a last column."""

    scorer: Scorer
    stages: tuple[Stage, ...]
    mixture: Mixture

    def log_mixture(self, points: Array) -> Array:
        return self.mixture.log_ratio(points[:, :-1])

    def sample_mixture(self, n: int, rng: np.random.Generator) -> Array:
        points = self.mixture.independent(n, rng)
        return np.column_stack([points, self.scorer(points)])

    def _levels(self, depth: int, n: int, rng: np.random.Generator) -> list[Draws]:
        run = list(fixed_splitting(self.stages[:depth], self.scorer.event.d, n, self.scorer, rng))
        if len(run) <= depth:
            raise SamplingError(
                f"No mixture fits the event, and splitting died out at level {len(run)} of {depth} "
                f"with {n:,} draws a level. Raise max_evaluations."
            )
        return [
            Draws(np.column_stack([p.points, p.scores]), f) for p, f in zip(run, _families(run))
        ]

    def sample_level(self, depth: int, n: int, rng: np.random.Generator) -> Draws:
        last = self._levels(depth, -(-n // STEPS) * STEPS, rng)[-1]
        return Draws(last.points[:n], np.asarray(last.chains)[:n])

    def sample_all(self, n: int, rng: np.random.Generator) -> Pool:
        """Return every density's draws, labelled by family."""
        each = int(0.8 * n / (len(self.stages) + 1)) // STEPS * STEPS
        levels = self._levels(len(self.stages), each, rng)
        rest = n - each * len(levels)
        points = np.concatenate(
            [self.sample_mixture(rest, rng), *(draws.points for draws in levels)]
        )
        families = np.concatenate([n + np.arange(rest), *(np.asarray(d.chains) for d in levels)])
        return Pool(points, (rest, *[each] * len(levels)), families)


def _pooled_splitting(
    survey: Survey, mixture: Mixture, n: int, found: tuple[ElmWarning, ...]
) -> Scheme:
    nested = _Nested(survey.scorer, tuple(survey.climb.stages), mixture)
    scores, depth = _Scores(Shared(_last_column)), len(nested.stages)
    names = ["nominal", *(f"level {k}" for k in range(1, depth)), "target"]
    levels = [-np.inf, *(stage.level for stage in nested.stages)]
    densities = [Density("fitted", nested.log_mixture, nested.sample_mixture, 0.0, (depth + 1) / 4)]
    densities += [
        Density(
            name, partial(scores.above, level), partial(nested.sample_level, k), None if k else 0.0
        )
        for k, (name, level) in enumerate(zip(names, levels))
    ]
    constraints = [(ell(b) <= ell(a)).with_label("nested") for a, b in pairwise(names)]
    batch = max(min(1 << 18, (1 << 23) // survey.d), 1 << 14)
    origin = Origin(
        survey.scorer.event,
        "auto",
        survey.spent,
        scores,
        batch,
        joint=nested.sample_all,
        warnings=found,
    )
    return Scheme(densities, constraints, n=n, _origin=origin)


def black_box_scheme(
    scorer: Scorer, scale: int, budget: int, n: int | None, rng: np.random.Generator
) -> Scheme:
    """Run a pilot suited to ``scale`` calls in all, and return a scheme for n draws or the rest."""
    survey = Survey(scorer, scale, budget, rng)
    fit = Adaptation(survey, budget, rng)
    blend = Mixture.of([fit.fitted, fit.widened], [1, 1])
    mixtures: tuple[Mixture | Histograms, ...] = (fit.fitted, fit.widened, fit.wide)
    doubt, size = fit.doubt, max(scale // 30, 20)
    noise = survey.noise() if doubt and survey.spent < budget else None
    may_split = survey.is_measured and not noise
    rounds = (budget - survey.spent) // (2 * size)
    poor = doubt or (survey.climb.has_plateaus and fit.worth < POOR_WORTH)
    if poor and may_split and rounds > 1:
        product, worth = tuned_histograms(survey, size, rounds, rng)
        if worth * size > USABLE_HITS and worth > (1 if doubt else 2) * fit.worth:
            mixtures, may_split = (product, blend, fit.wide), False
            doubt = None if worth * size > TRUSTED_HITS else doubt
    n = min(n or max(scale - survey.spent, scale // 3), budget - survey.spent)
    message = f"The error bar may be too small: {doubt}. {noise or 'Raise max_evaluations.'}"
    found = (ElmWarning(message, "weights"),) if doubt else ()
    levels = 2 + len(survey.climb.stages)
    if doubt and may_split and n >= LEAST_PER_LEVEL * levels:
        return _pooled_splitting(survey, blend, n, found)
    scores = _Scores(Shared(scorer))
    densities = [
        Density(name, mixture.log_ratio, mixture.net, 0.0, share)
        for (name, share), mixture in zip(SHARES.items(), mixtures)
    ]
    target = Density("target", partial(scores.above, survey.gamma))
    unit = sum(SHARES.values())
    batch = unit << min(max((n // (unit * (LEAST_NETS - 4))).bit_length() - 1, 0), 10)
    origin = Origin(
        scorer.event,
        "auto",
        survey.spent,
        scores,
        batch,
        nets=True,
        normalised=True,
        warnings=found,
    )
    return Scheme([*densities, target], n=n, control_variates=True, _origin=origin)
