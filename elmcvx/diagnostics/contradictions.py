"""Tests of the knowledge against the draws, and of a network's parts against each other."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import fdtrc, stdtr

from elmcvx.errors import ElmWarning
from elmcvx.inference.allowances import design_effect
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.belief import LEAST_DOF, Residuals
from elmcvx.inference.conditioning import Conditioned
from elmcvx.inference.linearising import by_part
from elmcvx.inference.maximising import log_likelihood
from elmcvx.knowledge.estimating import columns_in
from elmcvx.knowledge.forms import SHIFT, MeanOf
from elmcvx.noise.noise import JointNoise, Noise
from elmcvx.tolerances import CONIC

CONTRADICTION_ALARM = 1e-5
"""The chance that a test accuses a constraint that is right."""

FALSE_CYCLE = 0.015
"""The chance that some part of a sound network is accused. The other parts absorb about half of a
part's error, so a rarer alarm would often miss one that is six standard errors off."""

ALIKE = 0.01
"""Parts whose statistics differ by less than this share lie on the same cycles."""


def _chance(whitened: Residuals, noise: Noise | JointNoise) -> float:
    """Return the chance of residuals this large, if only noise made them."""
    count = len(whitened)
    squares = float(whitened.values @ whitened.values)
    if squares < max(count, 6):
        return 1.0
    dof = noise.along((whitened.values @ whitened.slopes)[None])[1][0]
    # A measurement's variance is given, so only the draws' share of the whole is in doubt.
    from_draws = 1 - np.square(whitened.values @ whitened.outside).sum() / squares
    dof = max(dof / max(from_draws, 1e-4) ** 2 - count + 1, LEAST_DOF)
    return float(fdtrc(count, dof, squares / count))


def contradictions(analysis: Analysis) -> Iterator[ElmWarning]:
    knowledge, accused = analysis.premises.knowledge, []
    *of_constants, weighed = analysis.checks.of_equations
    distances = [*map(_distance_if_unlikely, of_constants)]
    if _distance_if_unlikely(weighed):
        distances.append(_distance_if_unlikely(_by_likelihood(analysis, weighed)))
    if any(distances):
        # An equality that involves the shift, such as homogeneous(), seldom says anything of ℓ.
        equalities = [statement for statement in knowledge.statements if statement.equal]
        informative = [statement for statement in equalities if SHIFT not in statement.keys]
        accused.append(([s.owner for s in informative or equalities], max(distances)))
    accused += _broken_bounds(analysis)
    for owners, distance in accused:
        keys = [key for own in knowledge.statements if own.owner in owners for key in own.keys]
        is_known_mean = any(isinstance(key, MeanOf) for key in keys) and not columns_in(keys)
        hint = " To weigh the draws to another density that has these means, use fit.tilt."
        yield ElmWarning(
            f"The sample contradicts {knowledge.describe(owners)} by {distance:.3g} standard "
            "errors. Check the stated values, the weights and the samplers: the error bars assume "
            f"all are right.{hint if is_known_mean else ''}",
            "contradiction",
        )


def _by_likelihood(analysis: Analysis, check: Conditioned) -> Conditioned:
    """Return a check with its residuals no longer than the root of the likelihood ratio.

    Where the knowledge cancels the first-order error, residuals at the convex optimum are mostly of
    second order, and overstate the conflict. The ratio has no such error.
    """
    if not (analysis.nearest and any(part.matrix.factors is not None for part in analysis.parts)):
        return check
    premises, residuals = analysis.premises, check.varying
    pulls = by_part(analysis.checks.parts, (residuals.values @ residuals.slopes)[None])
    effects = np.divide([*map(design_effect, analysis.checks.parts, pulls)], premises.effects)
    ratio = -2 * log_likelihood(premises, analysis.parts, analysis.nearest) / effects.min()
    share = min(np.sqrt(max(ratio, 0.0)) / (np.linalg.norm(residuals.values) or 1.0), 1.0)
    shortened = replace(residuals, values=share * residuals.values)
    return replace(
        check, varying=shortened, broken=check.broken.mixed(np.zeros((0, len(check.broken))))
    )


def _distance_if_unlikely(check: Conditioned) -> float:
    for residuals in (check.varying, check.broken):
        if _chance(residuals, check.belief.noise) < CONTRADICTION_ALARM:
            return float(np.linalg.norm(residuals.values))
    return 0.0


def _broken_bounds(analysis: Analysis) -> list[tuple[list[int], float]]:
    """Return the bounds that the estimate, left to itself, would have broken by far."""
    knowledge, belief = analysis.premises.knowledge, analysis.checks.of_equations[-1].belief
    if not knowledge.curved and all(statement.equal for statement in knowledge.statements):
        return []
    planes = analysis.region.planes
    walls = planes.only(~planes.equal)
    if (normal := analysis.force) is not None:
        walls = walls.cut(normal, normal @ analysis.y + CONIC, False, knowledge.curved[0])
    excess = -walls.slack(belief.y) - walls.tolerance(analysis.y)
    # A bound along a loose direction is met by sliding, whatever the draws say.
    is_broken = (excess > 0) & (np.abs(walls.rows @ belief.loose).max(axis=1, initial=0.0) < CONIC)
    errors, dof = belief.errors(walls.rows[is_broken])
    beyond = excess[is_broken] / np.maximum(errors, 1e-150)
    owners = walls.owners[is_broken]
    return [
        ([owners[k]], beyond[k]) for k in np.flatnonzero(stdtr(dof, -beyond) < CONTRADICTION_ALARM)
    ]


def open_cycles(analysis: Analysis) -> Iterator[ElmWarning]:
    """Test each part by those of the cycles' residuals that an error of its own could make."""
    if not (cycles := analysis.checks.cycles) or not len(residuals := cycles.varying):
        return
    noise = cycles.belief.noise
    labels = analysis.premises.samples.labels or ()
    assert isinstance(noise, JointNoise)
    chances, distances = np.ones((2, len(labels)))
    for k, (part, own) in enumerate(zip(noise.parts, noise.blocks)):
        # The residuals that this part's noise makes have the covariance S Ω Sᵀ; take its range.
        slopes = residuals.slopes[:, own]
        ways, sizes, turns = np.linalg.svd(slopes, full_matrices=False)
        shares, axes = np.linalg.eigh(part.times(sizes[:, None] * turns) @ turns.T * sizes)
        seen = residuals.mixed((ways @ axes[:, shares > 1e-6]).T)
        chances[k] = _chance(seen, noise)
        distances[k] = np.linalg.norm(seen.values)
    if (
        chances.min() * len(labels) >= FALSE_CYCLE
        and _chance(residuals, noise) >= CONTRADICTION_ALARM
    ):
        return
    worst = np.lexsort((-distances, chances))[0]
    alike = np.flatnonzero(np.abs(distances / distances[worst] - 1) < ALIKE)
    who = f"Part {labels[worst]!r} is most at odds with the rest"
    if len(alike) > 1:
        who = f"The parts {[labels[k] for k in alike]} are equally at odds with the rest"
    yield ElmWarning(
        f"The network's cycles fail to close. {who}, by {distances[worst]:.3g} standard errors. "
        "Check for unconverged chains there, and that a shared name means the same density.",
        "contradiction",
    )
