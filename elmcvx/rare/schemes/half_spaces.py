"""The scheme for an event that is close to a union of half-spaces.

Each way of failing is a density: the inputs' law, times how many of its half-spaces hold. Its
constant is known. Pooling those alone is Owen, Maximov and Chertkov's ALOE, which is right only if
the planes are. So two more densities reach beyond the planes, and every draw is a true call. For a
system, the planes' own union costs no calls, and its probability serves as a control variate.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ElmWarning
from elmcvx.inference.estimates import Estimate
from elmcvx.knowledge.terms import log_ell, measured
from elmcvx.rare.schemes.family import Normalised
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.prediction import Prediction
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared, indicator
from elmcvx.rare.schemes.scored import IMAGINED, Scored, ways_of
from elmcvx.samplers.proposals.planes import Planes

EXACT_SHARES = np.array([0.86, 0.07, 0.07])
"""Shares of the draws for exact planes: beyond them, beyond lowered ones, and around them."""
BLURRED_SHARES = np.array([0.35, 0.45, 0.2])
"""The same shares, for planes whose blur leaves half of the probability uncertain."""

LOWERED = 1.2
"""Lowering the planes raises their log probability by at least this."""

FREE_DRAWS, MOST_ARITHMETIC = (8_000, 200_000), 1e11
"""The union is measured by five free draws for each call, within this range and this arithmetic."""

BATCH_ENTRIES, LEAST_PLANE_BATCH = 1 << 23, 1_000
"""A batch's points, and their projections on every normal, each take at most 64 MB."""

LEAST_PLANE_SHARE = 1e-7
"""A plane with less of the probability is never drawn from, and would only cost time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class HalfSpaces(Scored, Normalised):
    """``planes`` has one for each part of a system, or for each region of a single score.

    Attributes
    ----------
    stray : the share of the probability that is expected to lie outside a system's planes.
    stray_weight : the importance weight of a hit just outside, beside the average hit's.
    """

    planes: Planes
    are_parts: bool
    stray: float = 0.0
    stray_weight: float = 1.0
    label = "half-spaces"

    @property
    def batch(self) -> int:
        return max(BATCH_ENTRIES // max(self.planes.normals.shape), LEAST_PLANE_BATCH)

    def judged(
        self, estimate: Estimate, n: int, points: Array | None, observed: Array | None
    ) -> tuple[Estimate, tuple[ElmWarning, ...]]:
        # Hits that agree with the planes have no variance left, so allow for a few that do not.
        expected = min(self.stray * n / self.stray_weight, IMAGINED)
        unseen = (expected * self.stray_weight**2 + IMAGINED) / n**2
        return replace(estimate, std_error=math.sqrt(estimate.std_error**2 + unseen)), self.warnings

    def predicted(self) -> Prediction | None:
        planes, is_system = self.planes, self.scorer.event.system is not None
        if is_system and not self.are_parts:
            return None
        hits = planes.sample(2_000, np.random.default_rng(0))
        fails = planes.projections(hits) >= planes.depths

        def tangent(u: Array) -> tuple[Array, Array]:
            margins = planes.projections(u) - planes.depths
            chosen = slice(None) if is_system else [margins.argmax()]
            return margins[chosen], planes.normals[chosen]

        return Prediction(hits, 1 / fails.sum(axis=1), tangent, fails if is_system else None)


def half_space_scheme(
    request: Request,
    every: Planes,
    blur: float,
    are_parts: bool,
    found: tuple[ElmWarning, ...] = (),
    log_missed: float = -math.inf,
) -> Scheme:
    """Return the scheme for planes from which the true boundary strays by about ``blur``.

    They ``are_parts`` of a system, one each and in order, or else regions that a search found.
    """
    scorer, event = request.scorer, request.event
    kept = np.flatnonzero(every.shares > LEAST_PLANE_SHARE)
    planes, reach = every[kept], max(float(every.depths.min()), 1.0)
    n = request.draws_left(usual=request.plan.scale(event))
    stray = min(reach * blur, 0.5)
    shares = EXACT_SHARES + (BLURRED_SHARES - EXACT_SHARES) * math.sqrt(2 * stray)
    lowered = planes.lowered(max(LOWERED / reach, 2 * blur))
    projections = Shared(planes.projections)
    family = HalfSpaces(
        event,
        scorer.calls,
        found,
        log_missed,
        scorer=scorer,
        scores=Shared(scorer),
        planes=every,
        are_parts=are_parts,
    )
    names: list[Name] = [f"region {k + 1}" for k in range(len(planes))]
    if are_parts and event.parts:
        names = [f"part {event.parts[k]}" for k in kept]
    densities = [
        Density(
            name,
            partial(_log_count, projections, own, planes[own]),
            planes[own].sample,
            log_constant=planes[own].log_total,
            share=shares[0] * planes.shares[own].sum(),
        )
        for name, own in ways_of(names, planes.shares, shares[0] * n).items()
    ]
    densities += [
        Density(
            "lowered",
            partial(_log_count, projections, slice(None), lowered),
            lowered.sample,
            log_constant=lowered.log_total,
            share=shares[1],
        ),
        Density(
            "around",
            partial(_log_around, projections, planes),
            planes.sample_around,
            0.0,
            shares[2],
        ),
        Density("target", partial(family.above, event.level)),
    ]
    scheme = Scheme(densities, n=n, family=family)
    if not are_parts:  # A folded score's planes are too rough to serve as a control.
        return scheme
    log_union, error = _union(planes, n, request.rng)
    weight = math.exp(_log_stray_weight(planes, lowered, shares, request.rng) - log_union)
    return Scheme(
        [*densities, Density("union", partial(_log_union, projections, planes))],
        [measured(log_ell("union"), log_union, error)],
        n=n,
        control_variates=True,
        family=replace(family, stray=stray, stray_weight=weight),
    )


def _log_count(projections: Shared, own: Array | slice, planes: Planes, points: Array) -> Array:
    return planes.log_count(projections(points)[:, own])


def _log_around(projections: Shared, planes: Planes, points: Array) -> Array:
    return planes.log_around(projections(points))


def _log_union(projections: Shared, planes: Planes, points: Array) -> Array:
    return indicator((projections(points) >= planes.depths).any(axis=1))


def _log_stray_weight(
    planes: Planes, lowered: Planes, shares: Array, rng: np.random.Generator
) -> float:
    """Return the log of the median importance weight between the lowered planes and the planes."""
    projections = planes.projections(lowered.sample(1_000, rng))
    projections = projections[(projections < planes.depths).all(axis=1)]
    if not len(projections):
        return planes.log_total
    drawn = lowered.log_count(projections) - lowered.log_total, planes.log_around(projections)
    return -float(np.median(np.logaddexp(*(np.log(shares[1:, None]) + drawn))))


def _union(planes: Planes, n: int, rng: np.random.Generator) -> tuple[float, float]:
    """Return log P(some half-space holds) and its error: the total, times the mean of 1 / count."""
    size = int(np.clip(min(5 * n, MOST_ARITHMETIC / planes.normals.size), *FREE_DRAWS))
    batches = (planes.projections(planes.sample(1_000, rng)) for _ in range(size // 1_000))
    weights = np.exp(-np.concatenate([*map(planes.log_count, batches)]))
    error = math.sqrt(weights.var() / len(weights) + len(weights) ** -2.0) / weights.mean()
    return planes.log_total + math.log(weights.mean()), error
