"""A series system with many parts or many inputs, whose parts are close to linear.

One call for each input gives every part's slope at once. Trial draws by the planes then show where
each part really fails along its own normal, and how far it strays from a plane.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import Unsuited
from elmcvx.rare.events.event import HUGE
from elmcvx.rare.schemes.family import too_small
from elmcvx.rare.schemes.half_spaces import HalfSpaces, half_space_scheme
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.scheme import Scheme
from elmcvx.samplers.proposals.planes import Planes

FEW_PARTS = 8
"""With no more parts than this, a surrogate or mixtures do better, if the inputs are few too."""

MOST_SLOPE_SHARE = 0.7
"""The slopes may take this share of the budget."""

TRIAL_SHARE, TRIAL_DRAWS, MOST_TRIALS = 0.03, (16, 300), 3
"""A trial has this share of the calls that are left, within this range. A fifth are mirrored."""

NEARLY_PLANE = 0.02
"""Blur × depth is roughly the uncertain share of the probability. Below this, one trial is
enough."""
FAIRLY_PLANE = 0.2
"""Above this value of blur × depth, any other family is better."""
BARELY_PLANE = 1.5
"""Above this value the run warns."""

NEVER_FAILS = 40.0
"""The depth of a part that does not fail along its normal."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearParts(HalfSpaces):
    needs = "a series system, and a call for each input"

    @classmethod
    def applies(cls, request: Request) -> bool:
        system, size = request.event.system, request.event.inputs.size
        is_affordable = size < MOST_SLOPE_SHARE * request.budget + request.scorer.ledger.earlier
        return bool(system and system.is_series and is_affordable)

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        scorer, size = request.scorer, request.event.inputs.size
        if not scorer.event.parts:
            scorer.parts(np.zeros((1, size)))
        has_rival = size <= request.few_inputs
        if has_rival and len(scorer.event.parts or ()) <= FEW_PARTS:
            raise Unsuited("the parts are few")
        first, lengths = _tangent_planes(request)
        planes = first
        points = np.zeros((0, size))
        margins = np.zeros((0, len(first)))
        for _ in range(MOST_TRIALS):
            count = int(np.clip(TRIAL_SHARE * request.draws_left(request.scale), *TRIAL_DRAWS))
            trial = planes.sample_around(count, request.rng)
            trial[::5] *= -1  # A part that fails on both sides has no one plane.
            trial, found = _sound(trial, scorer.parts(trial) - scorer.event.levels)
            points, margins = np.vstack([points, trial]), np.vstack([margins, found / lengths])
            last, (planes, blur) = planes, _calibrated(first, points, margins)
            reach = max(float(planes.depths.min()), 1.0)
            if abs(planes.log_total - last.log_total) + blur * reach < NEARLY_PLANE:
                break
        has_fallback = has_rival or request.scale > 5 * size
        if has_fallback and blur * reach > (FAIRLY_PLANE if has_rival else BARELY_PLANE):
            raise Unsuited("the parts are far from linear")
        flaw = (
            "the parts are far from linear in the inputs" if blur * reach > BARELY_PLANE else None
        )
        remedy = (
            "Raise max_evaluations, and give each side of a two-sided limit as a part of its own."
        )
        missed = planes.lowered(blur).log_total
        return half_space_scheme(request, planes, blur, True, too_small(flaw, remedy), missed)


def _sound(points: Array, margins: Array) -> tuple[Array, Array]:
    is_sound = (np.abs(margins) < HUGE).all(axis=1)
    if not is_sound.any():
        raise Unsuited("too many calls failed")
    return points[is_sound], margins[is_sound]


def _tangent_planes(request: Request) -> tuple[Planes, Array]:
    """Return each part's plane, by regression on calls near the centre, and its slope's length."""
    scorer, size = request.scorer, request.event.inputs.size
    points, signed = scorer.ledger.calls()
    if len(points) <= size:
        points = np.eye(size + 1, size, -1)[int(len(points) > 0 and not points[0].any()) :]
        found = scorer.parts(points)
        signed = found if len(points) > size else np.vstack([signed[:1], found])
        points = np.eye(size + 1, size, -1)
    points, margins = _sound(points, signed - scorer.event.levels)
    if (lost := size + 1 - len(points)) > 0:  # Random points stand in for the calls that failed.
        more = request.rng.standard_normal((min(2 * lost + 5, request.draws_left(lost) // 2), size))
        more, found = _sound(more, scorer.parts(more) - scorer.event.levels)
        points, margins = np.vstack([points, more]), np.vstack([margins, found])
    centred = points - points.mean(axis=0)
    moments = centred.T @ (margins - margins[0])
    slopes = np.linalg.solve(centred.T @ centred + 1e-10 * np.eye(size), moments).T
    at_centre = margins.mean(axis=0) - slopes @ points.mean(axis=0)
    lengths = np.hypot.reduce(slopes, axis=1)
    is_level = lengths <= 1e-12 * np.abs(at_centre)
    slopes[is_level] = np.eye(1, size)
    lengths[is_level] = np.abs(at_centre[is_level]) / NEVER_FAILS + 1e-300
    normals = slopes / np.hypot.reduce(slopes, axis=1)[:, None]
    return Planes(normals, (-at_centre / lengths).clip(-NEVER_FAILS, NEVER_FAILS)), lengths


def _calibrated(planes: Planes, points: Array, margins: Array) -> tuple[Planes, float]:
    """Fit each part's margin by a cubic along its own normal, and move its plane to the root.

    Also return the blur: how far, as a distance, the margins stray from those cubics.
    """
    projections, powers = planes.projections(points).T / 4, np.arange(4)
    gaps = margins.T - (4 * projections - planes.depths[:, None])
    terms = projections[..., None] ** powers
    # A part that no trial came near keeps its plane.
    normal = terms.mT @ terms + np.diag([1e-6, 1e-3, 1e-2, 1e-2])
    cubics = np.linalg.solve(normal, terms.mT @ gaps[..., None])
    residuals = gaps - (terms @ cubics)[..., 0]
    grid = np.linspace(-8, min(max(float(planes.depths.min()), 0.0) + 12, NEVER_FAILS), 401)
    curves = grid - planes.depths[:, None] + cubics[..., 0] @ (grid / 4) ** powers[:, None]
    crossings = (curves[:, :-1] < 0) & (curves[:, 1:] >= 0)
    k, rows = crossings.argmax(axis=1), np.arange(len(planes))
    rises = np.where(
        crossings.any(axis=1), (curves[rows, k + 1] - curves[rows, k]) / (grid[1] - grid[0]), 1.0
    )
    depths = np.where(crossings.any(axis=1), grid[k] - curves[rows, k] / rises, planes.depths)
    found = Planes(planes.normals, depths)
    strays = np.sqrt(np.square(residuals).sum(axis=1) / max(len(points) - 4, 1)) / rises
    # A part that fails well short of its plane, as on its far side, is no blur but another region.
    is_astray = (margins >= 0).any(axis=1) & (depths - 2 > 4 * projections.T).all(axis=1)
    return found, max(float(found.shares @ strays), 2.0 * is_astray.any())
