"""Where the unknowns of estimating functions start, and in what units they are measured.

Newton's method on the likelihood needs a start at which the equations nearly hold. So they are
first solved by least squares, under rough masses. That is the first step of the generalised method
of moments (Hansen, 1982), and the likelihood then gives the equations their best weights.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from elmcvx.arrays import Array, Name
from elmcvx.errors import ConstraintError
from elmcvx.formulation.samples import Samples, function_on
from elmcvx.knowledge.estimating import columns_in
from elmcvx.knowledge.forms import MeanOf
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.knowledge.tangents import tangent
from elmcvx.sample.observed import Typical, per_draw
from elmcvx.sample.unknowns import STEP, Function, Unknown

MOST_RESCALINGS = 100
"""Each trial changes a unit by at most 1,000, so these reach any that a float can hold."""
JUMPY = 0.1
"""A function is not smooth if a step of twice the length changes its slopes by this share."""


@dataclass(frozen=True, eq=False)
class RoughMeans:
    """The means of estimating functions: for each, its function, its column and its density."""

    sources: dict[MeanOf, tuple[Function, int, Typical]]

    def values(self, point: dict[Name, float]) -> dict[MeanOf, Array]:
        """Return each mean's values at the typical draws."""
        tables = {function: function(point) for function in {f for f, *_ in self.sources.values()}}
        return {key: tables[f][k, under.columns] for key, (f, k, under) in self.sources.items()}

    def means(self, values: dict[MeanOf, Array]) -> dict[MeanOf, float]:
        return {key: float(self.sources[key][2].masses @ own) for key, own in values.items()}

    def spreads(self, values: dict[MeanOf, Array]) -> dict[MeanOf, float]:
        """Return each mean's mean deviation, or what rounding leaves of that."""
        centres = self.means(values)
        spreads = self.means({key: np.abs(own - centres[key]) for key, own in values.items()})
        return {key: max(own, 1e-9 * abs(centres[key])) or 1.0 for key, own in spreads.items()}

    def changes(self, point: dict[Name, float], key: Name, step: float) -> Array:
        """Return the change of every value over a step each way, in its mass times its spread."""
        spreads = self.spreads(self.values(point))
        high, low = (self.values({**point, key: point[key] + way * step}) for way in (1, -1))
        return np.concatenate(
            [(high[k] - low[k]) / 2 * own[2].masses / spreads[k] for k, own in self.sources.items()]
        )

    def unit(self, point: dict[Name, float], key: Name, unit: float) -> float:
        """Return the move of an unknown that changes the values by about their spread."""
        for _ in range(MOST_RESCALINGS):
            size = np.nan_to_num(np.abs(self.changes(point, key, STEP * unit)).sum(), nan=np.inf)
            if STEP / 3 < size < 3 * STEP:
                return unit
            unit *= np.clip(STEP / size, 1e-3, 1e3)
        return 1.0  # It has no effect here, and may have one elsewhere.

    def require_smooth(self, point: dict[Name, float], key: Name, unit: float) -> None:
        short, long = (self.changes(point, key, times * STEP * unit) for times in (1, 2))
        if np.abs(2 * short - long).sum() > JUMPY * np.abs(long).sum():
            raise ConstraintError(
                "The function in a mean jumps as its unknown moves, so it has no slope to give an "
                "error bar. Smooth it; or for a quantile, use fit.quantile."
            )


@np.errstate(all="ignore")
def with_starts(samples: Samples, knowledge: Knowledge) -> Samples:
    """Return the samples with the unknowns of the knowledge's estimating functions."""
    if not (columns := columns_in(knowledge.means)):
        return samples
    holders = {key: samples.holder(key.density, key.part) for key in knowledge.means}
    matrices = [part.matrix for part in samples.parts]
    typical = {
        (k, density): Typical.of(matrices[k], matrices[k].names.index(density))
        for k, density in {(k, key.density) for key, k in holders.items()}
    }
    functions = {
        (k, source): function_on(matrices[k], source)
        for k, source in dict.fromkeys((holders[key], own.source) for key, own in columns.items())
    }
    rough = RoughMeans(
        {
            key: (functions[k, own.source], own.index, typical[k, key.density])
            for key, own in columns.items()
            for k in [holders[key]]
        }
    )
    point = {
        key: value
        for (_, source), function in functions.items()
        for key, value in zip(function.keys, source.start.tolist())
    }
    sought = [key for key in point if key not in samples.unknowns]
    point |= {key: one.value for key, one in samples.unknowns.items()}
    if not np.isfinite([*rough.means(rough.values(point)).values()]).all():
        raise ConstraintError(
            "The function in a mean is not finite where the search starts. Check the data for NaN, "
            "and give the variable a .value at which the function is defined."
        )
    others: dict[Name, Any] = {
        key: under.masses
        @ per_draw(matrices[k], key.values, "values", labels=key.labels)[under.columns]
        for key, k in holders.items()
        if not callable(key.values)
        for under in [typical[k, key.density]]
    }
    unknowns = samples.unknowns | _solve_roughly(rough, knowledge, point | others, sought)
    for (k, _), function in functions.items():
        keys = dict.fromkeys([*matrices[k].point, *function.keys])
        matrices[k] = replace(matrices[k], unknowns=tuple(unknowns[key] for key in keys))
    return samples.with_matrices(matrices)


def _solve_roughly(
    rough: RoughMeans, knowledge: Knowledge, point: dict[Name, float], sought: list[Name]
) -> dict[Name, Unknown]:
    """Solve the equations that the rough means suffice for, and centre each unknown there."""
    equations = [
        statement.residual
        for statement in knowledge.statements
        if statement.equal and any(key in rough.sources for key in statement.keys)
        if all(key in point or key in rough.sources for key in statement.keys)
    ]

    def residuals(move: Array, origin: dict[Name, float], units: Array, scales: Array) -> Array:
        moved = origin | {key: origin[key] + step for key, step in zip(sought, move * units)}
        moved |= rough.means(rough.values(moved)).items()
        return np.array([tangent(equation, moved).value for equation in equations]) / scales

    units = np.array([rough.unit(point, key, 1.0) for key in sought])
    # A far start has spreads unlike the answer's, so the second round takes its scales afresh.
    for _ in range(2 if equations and sought else 0):
        values = rough.values(point)
        spreads, here = rough.spreads(values), dict([*point.items(), *rough.means(values).items()])
        slopes = (tangent(equation, here).slopes for equation in equations)
        scales = [sum(abs(own.get(k, 0.0)) * size for k, size in spreads.items()) for own in slopes]
        given = point, units, np.where(np.greater(scales, 0), scales, 1.0)
        if not np.isfinite(residuals(0 * units, *given)).all():
            break
        move = least_squares(residuals, 0 * units, args=given, xtol=1e-12, ftol=1e-12, gtol=1e-14).x
        point = point | {key: point[key] + step for key, step in zip(sought, move * units)}
        units = np.array([rough.unit(point, key, unit) for key, unit in zip(sought, units)])
    for key, unit in zip(sought, units):
        rough.require_smooth(point, key, unit)
    return {key: Unknown(key, float(unit), float(point[key])) for key, unit in zip(sought, units)}
