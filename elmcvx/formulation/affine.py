"""Rows of log-weights that are affine CVXPY expressions, read once into numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from elmcvx.arrays import Name
from elmcvx.errors import InputError
from elmcvx.knowledge.forms import MeanOf
from elmcvx.knowledge.raw import affine_tables, model_of, own_variables
from elmcvx.labels import order_by_name
from elmcvx.sample.intake import Form
from elmcvx.sample.matrix import Observed, WeightMatrix
from elmcvx.sample.unknowns import Slopes, Unknown


def has_expressions(values: Any) -> bool:
    rows = values.values() if isinstance(values, Mapping) else values
    is_listed = isinstance(values, Mapping | list | tuple)
    return any(isinstance(row, cp.Expression) for row in (rows if is_listed else [values]))


@dataclass(frozen=True, eq=False)
class AffineRows:
    """The ``constants`` of every row, in the user's container, and each row's ``slopes``."""

    constants: Any
    slopes: list[Slopes | None]
    variables: tuple[Any, ...]

    @classmethod
    def of(cls, values: Any, form: Form) -> "AffineRows":
        if isinstance(values, cp.Expression):
            values = (
                [values[row] for row in range(values.shape[0])] if values.ndim > 1 else [values]
            )
        rows = dict(values if isinstance(values, Mapping) else enumerate(values))
        expressions = {label: row for label, row in rows.items() if isinstance(row, cp.Expression)}
        slopes: dict[Name, Slopes] = {}
        for label, row in expressions.items():
            _require_affine(label, row, form)
            keys, table, _ = affine_tables([row], None)
            if not np.isfinite(table[:, :-1]).all():
                raise InputError(
                    f"Row {label!r} multiplies an unknown by NaN or infinity. Mend it."
                )
            rows[label], sign = table[:, -1], -1.0 if form == "potential" else 1.0
            slopes[label] = Slopes(keys, np.multiply(sign, table[:, :-1].T, order="C"))
        size = next(iter(expressions.values())).size
        # One number is the log-weight of every draw, as in [0, q @ beta].
        rows = {
            label: np.full(size, row) if np.isscalar(row) else row for label, row in rows.items()
        }
        return cls(
            constants=rows if isinstance(values, Mapping) else [*rows.values()],
            slopes=[slopes.get(label) for label in rows],
            variables=tuple(own_variables(*expressions.values())),
        )

    def attached(self, matrix: WeightMatrix) -> WeightMatrix:
        """Return the matrix of the constants with these slopes, at θ = 0."""
        is_named = isinstance(self.constants, Mapping)
        order = order_by_name([*self.constants], matrix.names, "rows") if is_named else None
        slopes, sizes, fitted = {}, dict[Name, float](), dict[Name, None]()
        for row, name in enumerate(matrix.names):
            if (own := self.slopes[row if order is None else order[row]]) and own.keys:
                slopes[name] = (replace(own, table=matrix.grouped(own.table)),)
                for key, size in zip(own.keys, np.abs(own.table).mean(axis=1).tolist()):
                    sizes[key] = max(size, sizes.get(key, 0.0))
                fitted |= dict.fromkeys(own.keys if matrix.counts[row] else ())
        # In its unit, an unknown moves a typical log-weight by about 1.
        unknowns = (Unknown(key, unit=1 / (sizes[key] or 1.0)) for key in fitted | sizes)
        scores = (
            Observed(
                key=MeanOf(np.array([float(k)]), matrix.names[matrix.sampled[0]], part=object()),
                row=int(matrix.sampled[0]),
                values=np.zeros(matrix.n),
                support=np.ones(matrix.n, bool),
                centre=0.0,
                unit=1.0,
                range=(-np.inf, np.inf),
                is_unseen=False,
            )
            for k in range(len(fitted))
        )
        return replace(
            matrix, unknowns=(*unknowns,), slopes=slopes, fitted=len(fitted), observed=(*scores,)
        )


def _require_affine(label: Name, row: Any, form: Form) -> None:
    if form == "weight":
        fault = "is a CVXPY expression. Give Model the log-weights, which may be affine in unknowns"
    elif not (row.is_affine() and row.is_real()):
        fault = (
            "is not affine in its unknowns, so the problem would not be convex. Write it as "
            "offset + features @ variable, with any square or log taken in the features"
        )
    elif row.ndim != 1:
        fault = f"has shape {row.shape}. Give it one entry for each draw"
    elif model_of(row):
        fault = "mentions a model's z or log_ell. Give it a CVXPY variable of its own"
    else:
        return
    raise InputError(f"Row {label!r} {fault}.")
