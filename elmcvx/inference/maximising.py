"""Stage 8: the masses that maximise the empirical likelihood, subject to all the knowledge.

Multiply each draw's mass in the convex problem by a factor q_j, with Σ q_j = n, and let y solve the
moment equations of the draws so weighted. Then the log empirical likelihood is

    Σ_j log p_j − Σ_t n_t log ℓ_t  =  Σ_j log q_j − D(z) + a constant.

To second order in a change q_j → q_j (1 + δ_j), that is a normal law for the change in the
features' means, and y is linear in that change. So each step of Newton's method is stage 7.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.joint import exponent_changes
from elmcvx.formulation.polyhedron import null_space
from elmcvx.inference.allowances import design_effect
from elmcvx.inference.belief import Belief, Residuals
from elmcvx.inference.conditioning import aitken_length
from elmcvx.inference.joining import of_parts
from elmcvx.inference.linearising import Linearisation, Parts, by_part, local
from elmcvx.inference.nearest import Nearest, nearest
from elmcvx.inference.premises import Premises
from elmcvx.inference.refusals import beyond_the_hull, require_reached
from elmcvx.noise.features import combinations, features
from elmcvx.tolerances import CONIC

MOST_MAXIMISING_STEPS, MOST_UNSETTLED = 300, 20
"""The search also ends after 20 steps whose own aims miss a curved equation. That happens where no
masses meet it, as for a variance that the range of the draws cannot hold."""

SETTLED, ROUNDED = 1e-17, 1e-6
"""A step with Σ δ² below the first is not needed. One below the second is given up if it is no
shorter than the last, which shows that rounding or the conic solver's tolerance is all it holds."""

VANISHED = 1e-6
"""A factor this small is on its way to 0, so no positive masses meet the exact statements."""
LONGEST = 1.5
"""The most that one step changes a log ratio of sampled constants."""


@dataclass(frozen=True, eq=False)
class Step:
    """Stage 7 at some masses, with each part weighed as independent draws over its design effect.

    ``met`` has the whitened residuals of the network's cycles, the equations and the active bounds.
    """

    prior: Belief
    found: Nearest
    met: tuple[Residuals, ...]

    @classmethod
    def of(cls, premises: Premises, parts: Parts) -> "Step":
        beliefs = [part.weighed(effect) for part, effect in zip(parts, premises.effects)]
        prior, cycles = of_parts(premises, parts, beliefs)
        found = nearest(prior, premises)
        return cls(
            prior, found, met=(*([cycles.varying] if cycles else []), *found.held.belief.used)
        )

    def pulls(self, parts: Parts) -> list[Array]:
        """Return u for each part, where meeting the knowledge moves its features' means by −Ω u."""
        total = np.zeros(sum(part.matrix.size for part in parts))
        total = sum((residuals.values @ residuals.slopes for residuals in self.met), total)
        return [own[0] for own in by_part(parts, total[None])]


def with_design_effects(premises: Premises, parts: Parts) -> Premises:
    """Return the premises with how many of each part's draws are worth one independent draw.

    That is the measured variance over the independent one, on average along the directions in which
    the part is weighed against a measurement or another part (Rao and Scott, 1981).
    """
    if all(part.matrix.is_independent for part in parts):
        return premises
    slopes = [np.zeros((0, sum(part.matrix.size for part in parts)))]
    for residuals in Step.of(premises, parts).met:
        is_network = premises.samples.is_network
        slopes.append(residuals.slopes if is_network else residuals.outside.T @ residuals.slopes)
    effects = map(design_effect, parts, by_part(parts, np.vstack(slopes)))
    return replace(premises, design_effects=tuple(effects))


def maximise(premises: Premises, parts: Parts) -> tuple[Parts, Step]:
    """Return the parts at the maximum, and the step there, which moves nothing.

    Their noise is that of independent draws, so that no step pays for measuring it.
    """
    length, last, last_size, unsettled = 1.0, None, math.inf, 0
    for _ in range(MOST_MAXIMISING_STEPS):
        step = Step.of(premises, parts)
        changes, moves, slides = zip(
            *(
                _changes(part, pull * effect, local(premises, parts, k, step.found.y))
                for k, (part, pull, effect) in enumerate(
                    zip(parts, step.pulls(parts), premises.effects)
                )
            )
        )
        change = np.concatenate([*changes, *(x[p.task.theta] for p, x in zip(parts, moves))])
        size = change @ change + sum(np.ptp(x[: p.task.s]) ** 2 for p, x in zip(parts, slides))
        if size < SETTLED or last_size <= size < ROUNDED:
            require_reached(premises, step.prior, step.found)
            return parts, step
        aim = step.found.conditioned.belief.y
        gaps = np.abs(premises.equations.at(aim).slack(aim))[~premises.equations.errors.any(axis=1)]
        if (unsettled := unsettled + (gaps.max(initial=0.0) > math.sqrt(CONIC))) > MOST_UNSETTLED:
            break
        # The step is taken in 1 / q, which is linear in the multipliers. This damping keeps it
        # positive, and makes Newton's method on Owen's concave dual converge from any start.
        longest = max(map(_length, parts, moves))
        length = 1.0 if last is None else aitken_length(length, last, change)
        length = min(length, LONGEST / max(longest, LONGEST))
        length = min(length, 1 / (1 + max(0.0, *map(np.max, changes)))) if size > 1 / 16 else length
        parts = tuple(
            part.reweighted(1 / (1 - length * own), length * move + slide)
            for part, own, move, slide in zip(parts, changes, moves, slides)
        )
        last, last_size = change, size
        is_vanishing = any(
            p.matrix.factors is not None and p.matrix.factors.min() < VANISHED for p in parts
        )
        if is_vanishing and (refusal := beyond_the_hull(premises, step.prior, step.found)):
            raise refusal
    raise SolverError(
        "The empirical likelihood's maximum was not found. The knowledge may be far from what the "
        "draws allow. Check it, or draw more."
    )


def _changes(part: Linearisation, pull: Array, y: Array) -> tuple[Array, Array, Array]:
    """Return a part's δ, the move of x that follows from it, and the rest of the way to y.

    That rest lies along loose directions, such as the scale, which cost nothing.
    """
    matrix, multipliers = part.matrix, part.multipliers(pull)
    change = 1 + combinations(matrix, part.moments.z, multipliers[None])[0]
    if matrix.unknowns:  # θ has moves of its own, which are not free of curvature as the scale is.
        move, loose = (y - part.anchor)[part.kept], part.held.loose(part.task.flat)
        loose = loose @ null_space(loose[part.task.theta])
        return change, move - (slide := loose @ (loose.T @ move)), slide
    rise = (part.moments.mean + part.moments.gram @ multipliers)[matrix.sampled]
    move = part.inverse[:, : part.task.s] @ (part.moments.derivatives.gradient + rise)
    loose = part.held.loose(part.task.flat)
    return change, move, loose @ (loose.T @ ((y - part.anchor)[part.kept] - move))


def _length(part: Linearisation, move: Array) -> float:
    """Return about how far a move of x changes the log ratio of two densities."""
    if not part.matrix.unknowns:
        return part.task.spread(move)
    shifts, ratios = part.matrix.shifts(move[part.task.theta]), exponent_changes(part.matrix, move)
    return max([np.ptp(ratios.mean(axis=1)), *(2 * shift.std() for shift in shifts.values())])


@np.errstate(under="ignore")
def log_likelihood(premises: Premises, parts: Parts, found: Nearest) -> float:
    """Return what was maximised, less its value at the convex problem's optimum."""
    errors = sum((own.values @ own.outside for own in found.held.belief.used), np.zeros(1))
    total = -errors @ errors / 2
    for part, effect in zip(parts, premises.effects):
        matrix = part.matrix
        if matrix.factors is None:
            continue
        # D's own values would drown this difference, if the log-weights are large.
        back = exponent_changes(matrix, part.certificate.optimum.x - part.anchor[part.kept])
        back = np.broadcast_to(back - back.max(axis=0), (part.task.s, matrix.n))
        for span in matrix.spans:
            weighted = features(matrix, part.moments.z, span.columns)[matrix.sampled]
            own = back[:, span.columns]
            total += np.log((np.exp(own) * weighted).sum(axis=0)).sum() / effect
            total -= own[span.places(span.owners)].sum() / effect
    return float(total)
