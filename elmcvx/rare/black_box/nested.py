"""The last resort: a fresh splitting run, pooled with a mixture, its levels as inequalities."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning, SamplingError
from elmcvx.knowledge.terms import ell
from elmcvx.rare.events.scoring import Scorer
from elmcvx.rare.schemes.family import Labels, Shares
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import Scored
from elmcvx.samplers.draws import Draws, Pool
from elmcvx.samplers.proposals.gaussians import Mixture
from elmcvx.samplers.sequences.particles import Particles
from elmcvx.samplers.sequences.splitting import (
    CHAIN_LENGTH,
    Stage,
    SubsetSimulation,
    fixed_splitting,
)
from elmcvx.weights import effective_size

LEAST_PER_LEVEL = 600
"""With fewer draws for each density than this, a splitting run is apt to die out."""
LEAST_FAMILIES = 12
"""Fewer surviving families than this measure no variance, so their chains stand in for them."""


def _last_column(points: Array) -> Array:
    return points[:, -1]


def _log_mixture(mixture: Mixture, points: Array) -> Array:
    return mixture.log_ratio(points[:, :-1])


def _families(run: list[Particles]) -> Iterator[Array]:
    """Label each level by its ancestors, going back only as far as enough lines survive."""
    labels = run[0].roots
    yield labels
    for depth, particles in enumerate(run[1:], 1):
        labels = labels[particles.parents]
        if effective_size(np.bincount(labels)) < LEAST_FAMILIES:
            labels = depth * len(run[0]) + particles.chains
        yield labels


@dataclass(frozen=True, eq=False, kw_only=True)
class Nested(Scored):
    """One splitting run and draws from a mixture. Each point carries its score in a last column."""

    stages: tuple[Stage, ...]
    mixture: Mixture | None
    label, is_one_run = "splitting", True

    def sample_mixture(self, n: int, rng: np.random.Generator) -> Array:
        assert self.mixture is not None
        points = self.mixture.independent(n, rng)
        return np.column_stack([points, self.scorer(points)])

    def _levels(self, depth: int, n: int, rng: np.random.Generator) -> list[Draws]:
        run = list(
            fixed_splitting(self.stages[:depth], self.scorer.event.inputs.size, n, self.scorer, rng)
        )
        if len(run) <= depth:
            raise SamplingError(
                f"No mixture fits the event, and splitting died out at level {len(run)} of {depth} "
                f"with {n:,} draws a level. Raise max_evaluations."
            )
        return [
            Draws(np.column_stack([p.points, p.scores]), f) for p, f in zip(run, _families(run))
        ]

    def sample_level(self, depth: int, n: int, rng: np.random.Generator) -> Draws:
        last = self._levels(depth, -(-n // CHAIN_LENGTH) * CHAIN_LENGTH, rng)[-1]
        return Draws(last.points[:n], np.asarray(last.chains)[:n])

    def draw(self, scheme: Shares, n: int, rng: np.random.Generator) -> Pool:
        """Return every density's draws, labelled by family."""
        each = (
            int((0.8 if self.mixture else 1) * n / (len(self.stages) + 1))
            // CHAIN_LENGTH
            * CHAIN_LENGTH
        )
        parts = self._levels(len(self.stages), each, rng)
        # Independent draws take what the chains leave over: the mixture's, or else nominal ones.
        rest, counts = n - each * len(parts), [each] * len(parts)
        if self.mixture:
            first, counts = self.sample_mixture(rest, rng), [rest, *counts]
        else:
            u = rng.standard_normal((rest, self.scorer.event.inputs.size))
            first, counts[0] = np.column_stack([u, self.scorer(u)]), each + rest
        points = np.concatenate([first, *(draws.points for draws in parts)])
        families = np.concatenate([n + np.arange(rest), *(np.asarray(d.chains) for d in parts)])
        return Pool(points, (*counts, *[0] * (not self.mixture)), families)

    @property
    def batch(self) -> int:
        return max(min(1 << 18, (1 << 23) // self.scorer.event.inputs.size), 1 << 14)

    @property
    def least(self) -> int:
        return LEAST_PER_LEVEL * (len(self.stages) + 2)

    def labels(self, labels: Array | None, batches: int) -> Labels:
        return {"families": labels}


def nested_scheme(
    scorer: Scorer,
    subsets: SubsetSimulation,
    mixture: Mixture | None,
    n: int,
    warnings: tuple[ElmWarning, ...],
    log_missed: float,
) -> Scheme:
    """Without a mixture to pool them with, draws from the target itself would tell nothing."""
    scores = Shared(_last_column)
    stages = tuple(subsets.stages if mixture else subsets.stages[:-1])
    family = Nested(
        scorer.event,
        scorer.calls,
        warnings,
        log_missed,
        scores=scores,
        scorer=scorer,
        stages=stages,
        mixture=mixture,
    )
    names = ["nominal", *(f"level {k}" for k in range(1, len(subsets.stages))), "target"]
    levels = [-np.inf, *(stage.level for stage in subsets.stages)]
    densities = [
        Density(
            name,
            partial(family.above, level),
            partial(family.sample_level, k) if k <= len(stages) else None,
            None if k else 0.0,
        )
        for k, (name, level) in enumerate(zip(names, levels))
    ]
    if mixture:
        samplers = partial(_log_mixture, mixture), family.sample_mixture
        densities.insert(0, Density("fitted", *samplers, 0.0, len(names) / 4))
    constraints = [(ell(b) <= ell(a)).with_label("nested") for a, b in pairwise(names)]
    return Scheme(densities, constraints, n=n, family=family)
