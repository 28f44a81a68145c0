"""Long vectors of terms, such as a curve along a family, by their influence functions."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.diagnostics.dominance import few_deviations
from elmcvx.diagnostics.families import Coverage, doubt_about
from elmcvx.errors import ElmWarning
from elmcvx.fits.linear import Path, delta_method, undefined, undetermined
from elmcvx.formulation.members import members_in, part_of
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.estimates import Estimate, Mapped, chance_within
from elmcvx.inference.extending import Passing, extend, without_unused
from elmcvx.inference.influences import Masses, reduce_to_basis
from elmcvx.knowledge.expressions import Expression, keys_of
from elmcvx.knowledge.families import Member
from elmcvx.knowledge.forms import LinearForm, MeanOf, is_density
from elmcvx.knowledge.tangents import Tangent, exp, tangent
from elmcvx.sample.matrix import Observed, WeightMatrix
from elmcvx.sample.observed import has_two_levels
from elmcvx.sample.readers import read_array
from elmcvx.tolerances import DISTINCT

MANY_MEANS = 32
"""From this many new means, it is quicker to reduce them than to give each a feature."""

Units = dict[Name, tuple[float, float, float]]


def is_long(analysis: Analysis, keys: tuple[Name, ...]) -> bool:
    """Say whether some terms have a whole family, or many means, that the analysis lacks."""
    new = [key for key in keys if key not in analysis.coordinates.places]
    return len(members_in(new)) > 1 or sum(isinstance(key, MeanOf) for key in new) >= MANY_MEANS


@dataclass(frozen=True, eq=False)
class Outside:
    """The unknowns that stay outside the analysis: each one's part, and its value at the anchor."""

    masses: dict[int, Masses]
    parts: dict[Name, int]
    point: dict[Name, float]
    coverage: dict[Name, Coverage]

    @classmethod
    def of(cls, analysis: Analysis, keys: list[Name]) -> "Outside":
        samples, found = analysis.premises.samples, cls({}, {}, {}, {})
        by_density: dict[tuple[Name, int], list[Name]] = {}
        for key in keys:
            density, label = (key.density, key.part) if isinstance(key, MeanOf) else (key, None)
            is_foreign = isinstance(density, Member) and density not in samples.holders
            k = part_of(samples, density, label) if is_foreign else samples.holder(density, label)  # type: ignore[arg-type]
            by_density.setdefault((density, k), []).append(key)
        for (density, k), own in by_density.items():
            if k not in found.masses:
                found.masses[k] = Masses.of(analysis.parts[k])
            weights, log_ell = (masses := found.masses[k])(density)
            if math.isfinite(log_ell) and density not in masses.matrix.sampled_names:
                found.coverage[density] = Coverage.of(weights)
            for key in own:
                is_mean = isinstance(key, MeanOf)
                with np.errstate(all="ignore"):
                    value = weights @ masses.values(key) / len(weights) if is_mean else log_ell  # type: ignore[arg-type]
                found.parts[key], found.point[key] = k, float(value)
        return found

    def values(self, key: MeanOf) -> Array:
        return self.masses[self.parts[key]].values(key)

    def two_values(self, form: Expression) -> tuple[float, float] | None:
        """Return the least and the greatest of a term, if it is the mean of an indicator."""
        if not (isinstance(form, LinearForm) and len(form.terms) == 1):
            return None
        ((key, size),) = form.terms
        if not (isinstance(key, MeanOf) and key in self.parts and has_two_levels(self.values(key))):
            return None
        ends = form.constant + size * self.values(key)
        return float(ends.min()), float(ends.max())

    @property
    def is_regular(self) -> bool:
        """Whether every density is seen, and every mean's values are finite and vary."""
        arrays = {id(key.values): self.values(key) for key in self.point if isinstance(key, MeanOf)}
        return all(map(math.isfinite, self.point.values())) and all(map(np.ptp, arrays.values()))


def estimated_by_influences(
    analysis: Analysis, expressions: tuple[Expression, ...]
) -> tuple[list[Estimate], Array, list[ElmWarning]] | None:
    """Return the estimates, a covariance in any units, and doubts; or None if some are irregular.

    1. Read each density once, for its log ℓ and its means at the anchor.
    2. Put those on the answer's scale, and take each term's tangent there.
    3. Reduce the terms to influences, and those to a basis, whose means are the only new unknowns.
    """
    lean = without_unused(analysis, ())
    keys = [key for key in keys_of(*expressions) if key not in lean.coordinates.places]
    for key in (key for key in keys if not (is_density(key) or isinstance(key, MeanOf))):
        raise undetermined(lean, LinearForm.of(key))
    if any(callable(key.values) for key in keys if isinstance(key, MeanOf)):
        return None
    densities = {key.density if isinstance(key, MeanOf) else key for key in keys}
    if any(densities.intersection(part.matrix.slopes) for part in analysis.parts):
        return None  # An influence stands still, and these densities move with their unknowns.
    if not (outside := Outside.of(analysis, keys)).is_regular:
        return None

    # The pooled mixture is a density whose log ℓ is 0 at the anchor, and carries the scale.
    mixtures = {k: Passing("the mixture") for k in outside.masses}
    lean = _change_values(
        lean, {k: partial(_with_mixture, own, mixtures[k]) for k, own in outside.masses.items()}
    )
    point = dict(lean.point)
    for key, value in outside.point.items():
        point[key] = value + (point[mixtures[outside.parts[key]]] if is_density(key) else 0.0)
    units = _units(lean, outside)
    tangents = [_of_unit_length(tangent(expression, point), units) for expression in expressions]
    for expression, own in zip(expressions, tangents):
        if not np.isfinite([own.height, *own.slopes.values()]).all():
            raise undefined(expression)

    # Each term becomes a linear form in the analysis's unknowns, which is 0 if nothing moves them.
    forms = [_inside_part(own, outside, mixtures, point) for own in tangents]
    additions, doubts = {}, doubt_about(outside.coverage)
    for k, masses in outside.masses.items():
        slopes = [
            {key: a for key, a in t.slopes.items() if outside.parts.get(key) == k} for t in tangents
        ]
        basis, coefficients, powers = reduce_to_basis(masses, slopes, outside.point)
        # The key of each of the basis's means holds only its number.
        means = [MeanOf(np.array([index]), mixtures[k]) for index in range(len(basis))]
        additions[k] = partial(_with_means, dict(zip(means, chain(*basis.blocks))))
        forms = [
            f.plus(LinearForm(tuple(zip(means, own.tolist()))))
            for f, own in zip(forms, coefficients)
        ]
        has_means = [any(isinstance(key, MeanOf) for key in own) for own in slopes]
        doubts = doubts or _doubt_about_means(powers, has_means, masses.matrix.n)
    lean = _change_values(lean, additions)
    on_scale = lean.coordinates.affine(forms)[0] @ lean.belief.loose
    for expression, own, felt in zip(
        expressions, tangents, np.abs(on_scale).max(axis=1, initial=0.0)
    ):
        sizes = [abs(slope) for key, slope in own.slopes.items() if not isinstance(key, MeanOf)]
        if sizes and felt > DISTINCT * max(sizes):
            raise undetermined(lean, expression)
    moves, rows = delta_method(lean, tuple(forms))
    each = [_move_term(*own, point, units) for own in zip(expressions, tangents, moves)]
    for k, (form, own, move) in enumerate(zip(expressions, tangents, moves)):
        if ends := outside.two_values(form):
            each[k] = chance_within(ends, each[k].value, (move - move.value) * exp(own.log_size))
    return each, lean.spread.covariance(rows), doubts


def _change_values(analysis: Analysis, changes: dict[int, partial[WeightMatrix]]) -> Analysis:
    samples = analysis.premises.samples
    matrices = (
        changes[k](p.matrix) if k in changes else p.matrix for k, p in enumerate(samples.parts)
    )
    return extend(analysis, samples.with_matrices(matrices))


def _with_mixture(masses: Masses, name: Name, matrix: WeightMatrix) -> WeightMatrix:
    return matrix.extended(partial(read_array, masses.log_mixture[None], None), (name,))


def _with_means(rows: dict[MeanOf, Array], matrix: WeightMatrix) -> WeightMatrix:
    """Add means under the last density, which is the mixture."""
    everywhere, last = np.ones(matrix.n, bool), len(matrix.names) - 1
    new = (
        Observed(
            key,
            last,
            row,
            everywhere,
            centre=0.0,
            unit=1.0,
            range=(-np.inf, np.inf),
            is_unseen=False,
        )
        for key, row in rows.items()
    )
    return replace(matrix, observed=(*matrix.observed, *new))


def _inside_part(
    own: Tangent, outside: Outside, mixtures: dict[int, Passing], point: dict[Name, float]
) -> LinearForm:
    """Return a tangent's terms in the old unknowns, where each new log ℓ follows its mixture."""
    inside = (
        (mixtures[outside.parts[key]] if key in outside.parts else key, slope)
        for key, slope in own.slopes.items()
        if is_density(key) or key not in outside.parts
    )
    return LinearForm.total(
        (slope, LinearForm(((key, 1.0),), -point[key])) for key, slope in inside
    )


def _units(analysis: Analysis, outside: Outside) -> Units:
    """Return the unit of each unknown that has one, with its least and its greatest value."""
    means = [key for key in outside.point if isinstance(key, MeanOf)]
    arrays = {id(key.values): outside.values(key) for key in means}
    units = {k: (np.abs(x - x.mean()).mean(), x.min(), x.max()) for k, x in arrays.items()}
    inside = zip(analysis.coordinates.keys, analysis.coordinates.units)
    found = {key: (unit, -math.inf, math.inf) for key, unit in inside if unit != 1}
    return found | {key: units[id(key.values)] for key in means}


def _of_unit_length(own: Tangent, units: Units) -> Tangent:
    """Return the same tangent with slopes of length 1 in the unknowns' units, not the user's."""
    length = math.hypot(*(a * units.get(key, (1.0,))[0] for key, a in own.slopes.items())) or 1.0
    slopes = {key: slope / length for key, slope in own.slopes.items()}
    return Tangent(own.height / length, slopes, own.log_size + math.log(length))


def _move_term(
    expression: Expression, own: Tangent, move: Estimate, point: dict[Name, float], units: Units
) -> Estimate:
    """Return a term whose linear part has made this move. It follows its own steepest line."""
    sizes = {key: float(units.get(key, (1.0,))[0]) for key in keys_of(expression)}
    path = Path(
        expression,
        point={key: point[key] for key in sizes},
        direction={key: own.slopes.get(key, 0.0) * unit * unit for key, unit in sizes.items()},
        ranges={key: (float(units[key][1]), float(units[key][2])) for key in sizes if key in units},
    )
    error = move.std_error * exp(own.log_size) if 0 < move.std_error < math.inf else move.std_error
    return Mapped(path(move.value), error, move.dof, inner=move, path=path)


def _doubt_about_means(powers: Array, has_means: list[bool], n: int) -> list[ElmWarning]:
    for entry, (first, second, fourth) in enumerate(powers.T.tolist()):
        if has_means[entry] and (few := few_deviations(n, first, second, fourth)):
            message = f"A few dominant values: {few} of entry {entry}, so its error bar is rough."
            return [ElmWarning(f"{message} Draw more where its values are large.", "weights")]
    return []
