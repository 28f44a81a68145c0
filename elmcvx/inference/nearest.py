"""Stage 7: the y that is nearest to the draws' estimate ŷ, among those that the knowledge allows.

    minimise (y − ŷ)ᵀ Σ⁻¹ (y − ŷ) + the measurements' squared residuals
    subject to every exact statement: equations, bounds and cones.

Curved statements are replaced by their tangents at the answer, which is found by repetition. On the
tangents, conditioning eliminates the equations and the measurements exactly. It leaves the same
problem in the bounds and cones alone, with a new centre ȳ and a smaller covariance Σ̄. Writing
y = ȳ + root(Σ̄) u makes that a search for the shortest u, even where Σ̄ is singular.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConstraintError
from elmcvx.formulation.cone_programs import Contact, Moves
from elmcvx.formulation.convex import cannot_hold, contradiction
from elmcvx.formulation.distance import least_distance
from elmcvx.formulation.polyhedron import ROOM, Polyhedron, row_space
from elmcvx.formulation.region import Region
from elmcvx.inference.belief import Belief
from elmcvx.inference.conditioning import (
    Conditioned,
    Conditioning,
    fixed_point,
    regress,
    unit_errors,
)
from elmcvx.inference.premises import Premises
from elmcvx.inference.whitening import whitening
from elmcvx.tolerances import CONIC, DISTINCT, FEASIBLE, NEGLIGIBLE


@dataclass(frozen=True, eq=False)
class Nearest:
    """The answer ``y``, and the forces that hold it there.

    Attributes
    ----------
    conditioned : ȳ and Σ̄, from the equations' tangents at the answer.
    bounds, multipliers : the inequalities' unit normals there, and their Lagrange multipliers.
    contact : how the cones were met, if there are any.
    force : the cones' outward normal times its multiplier, if they press on the answer.
    """

    y: Array
    conditioned: Conditioned
    bounds: Array
    multipliers: Array
    contact: Contact | None = None
    force: Array | None = None

    @property
    def pressing(self) -> Array:
        """The unit normals of the bounds and cones that keep the answer from ȳ."""
        rows = self.bounds[self.multipliers > 0]
        if self.force is None:
            return rows
        return np.vstack([rows, self.force / np.linalg.norm(self.force)])

    @property
    def pressure(self) -> Array:
        """The sum of the bounds' and the cones' normals, each times its multiplier."""
        return self.multipliers @ self.bounds + (0.0 if self.force is None else self.force)

    @cached_property
    def held(self) -> Conditioned:
        """The belief with whatever presses held as an equation, which has the same answer."""
        belief, rows = self.conditioned.belief, self.pressing
        # A combination of bounds that a loose direction can meet is no test of the draws.
        felt = row_space((rows @ belief.loose).T)
        rows = rows - felt.T @ (felt @ rows)
        return regress(belief, belief.residuals(rows, rows @ (belief.y - self.y)))


def nearest(prior: Belief, premises: Premises) -> Nearest:
    """Solve the problem for ŷ and Σ in ``prior``."""
    conditioning = Conditioning.of(prior, premises.equations)
    first = conditioning.solved(premises.knowledge)
    region = premises.region(first.belief.y)
    if region.is_met and not region.cones:  # The usual case, in which y = ŷ − K r.
        bounds = region.planes.rows[~region.planes.equal]
        return Nearest(region.y, first, bounds, multipliers=np.zeros(len(bounds)))
    steps: list[Nearest] = []

    def step(point: Array) -> Array:
        conditioned = first if premises.equations.is_linear else conditioning.at(point)
        steps.append(_on_tangents(conditioned, premises.region(point), premises))
        return steps[-1].y

    is_curved = not (premises.exact.is_linear and premises.equations.is_linear)
    if is_curved or region.felt_part(first.belief.loose).size:
        fixed_point(step, region.y, premises.exact, CONIC if region.cones else FEASIBLE)
    else:
        step(region.y)
    return replace(steps[-1], y=_feasible(premises.region(steps[-1].y), premises))


def _on_tangents(conditioned: Conditioned, region: Region, premises: Premises) -> Nearest:
    """Solve the problem with every curved statement replaced by its tangent at ``region.y``."""
    belief = conditioned.belief
    root = _root(belief, region)
    # A move along a loose direction costs nothing. It is charged only from the last answer on, so
    # the charge vanishes as the answers settle.
    loose = region.felt_part(belief.loose)
    centre = belief.y + loose @ (loose.T @ (region.y - belief.y))
    size = np.abs(root).max(initial=FEASIBLE)
    stretch = np.hstack([root - loose @ (loose.T @ root), max(size, 1.0) * loose])
    if found := _shortest(conditioned, region, centre, stretch):
        return found
    # Tangents can have no common point where the curves have one, and a bound can be broken along
    # a direction that has no variance. Then every entry may also move, at a far higher price.
    linear = premises.exact.linear
    elastic = np.sqrt(CONIC) * size * linear.free_part(region.axes).T
    if found := _shortest(conditioned, region, centre, np.hstack([stretch, elastic]), np.inf):
        return found
    bounds = region.planes.rows[~region.planes.equal]
    y, contact = _euclidean(replace(region, y=centre), premises)
    return Nearest(y, conditioned, bounds, multipliers=np.zeros(len(bounds)), contact=contact)


def _root(belief: Belief, region: Region) -> Array:
    """Return B with B Bᵀ = Σ, as far as the constrained entries go.

    Every other entry q follows them by its regression, Cov(q, y) Σ⁻¹ (y′ − y).
    """
    across, touched = belief.times(region.axes), region.touched
    own = across[touched]
    scales = np.sqrt(np.abs(own.diagonal())) + belief.sizes[touched] + FEASIBLE
    rows, varies = whitening(own, scales)
    return across @ rows[varies].T


def _shortest(
    conditioned: Conditioned,
    region: Region,
    centre: Array,
    stretch: Array,
    longest: float = 1 / CONIC,
) -> Nearest | None:
    """Minimise ½‖u‖² over the y = centre + stretch @ u that meet the bounds and cones."""
    planes = region.planes
    walls = planes.only(~planes.equal)
    # A bound that no u changes is either met already, or cannot be.
    reach = np.linalg.norm(walls.rows @ stretch, axis=1)
    is_live = reach > DISTINCT * np.abs(stretch).max(initial=0.0)
    if walls.only(~is_live).violation(centre) > CONIC:
        return None
    live, multipliers = walls.only(is_live), np.zeros(len(walls.rows))
    contact = force = None
    if region.cones:
        moves = Moves(live, (), region.cones, centre, stretch)
        if not moves.shorten():
            return None
        # An interior-point method never quite stands still, nor lets a multiplier reach 0.
        y = centre + moves.move * (np.abs(moves.move).max() > CONIC / 10)
        pulls = moves.multipliers * reach[is_live]
        multipliers[is_live] = moves.multipliers * (pulls > np.sqrt(CONIC))
        if (contact := moves.contact) and np.linalg.norm(contact.force @ stretch) > np.sqrt(CONIC):
            force = contact.force
    elif found := _least_distance(live.along(centre, stretch)):
        y, multipliers[is_live] = centre + stretch @ found[0], found[1]
    else:
        return None
    if np.linalg.norm(multipliers @ walls.rows @ stretch) > longest:
        return None
    return Nearest(y, conditioned, walls.rows, multipliers, contact=contact, force=force)


def _least_distance(walls: Polyhedron) -> tuple[Array, Array] | None:
    """Ease the bounds if need be, since rounding alone can empty a set that has no interior."""
    return least_distance(walls.rows, walls.bounds) or least_distance(
        walls.rows, walls.bounds + ROOM
    )


def _feasible(region: Region, premises: Premises) -> Array:
    """Remove whatever a solver's tolerance, or a want of variance, has left of a violation."""
    if region.is_met:
        return region.y
    is_rounding = region.planes.violation(region.y) < CONIC
    return _euclidean(replace(region, cones=None) if is_rounding else region, premises)[0]


def _euclidean(region: Region, premises: Premises) -> tuple[Array, Contact | None]:
    """Return the nearest point of the region by the plain distance, or say why it has none."""
    if found := region.nearest(region.axes.T):
        return found
    raise _no_common_point(region, premises)


def _no_common_point(region: Region, premises: Premises) -> ConstraintError:
    if region.cones and region.planes.nearest(region.y) is not None:
        return cannot_hold(premises.knowledge)
    return contradiction(premises.knowledge, region.planes, region.y)


def multipliers_of_equations(prior: Belief, premises: Premises, found: Nearest) -> Array:
    """Return the multiplier ν of each equation's unit row.

    With F the force of the bounds and cones, L the loose directions and r the residuals at ŷ, the
    optimality conditions are (A Σ Aᵀ + R) ν + A L a = r − A Σ F, and Lᵀ (Aᵀ ν + F) = 0.
    """
    planes = premises.equations.at(found.y)
    rows, errors = planes.rows, unit_errors(premises.equations.errors, planes)
    force = found.pressure
    across, felt = prior.times(rows), rows @ prior.loose
    variance = rows @ across + errors @ errors.T
    scales = np.sqrt(np.abs(variance.diagonal())) + FEASIBLE
    felt = felt / scales[:, None]
    units = np.abs(felt).max(axis=0, initial=0.0) + NEGLIGIBLE
    system = np.block(
        [
            [variance / scales / scales[:, None], felt / units],
            [(felt / units).T, np.zeros((len(units), len(units)))],
        ]
    )
    goal = np.append(
        (-planes.slack(prior.y) - force @ across) / scales, -force @ prior.loose / units
    )
    return np.linalg.lstsq(system, goal, rcond=NEGLIGIBLE)[0][: len(rows)] / scales
