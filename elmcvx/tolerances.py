"""The core's tolerances, each for quantities that have been scaled to be near 1."""

ROUNDING = 2e-15
"""The relative error that a few operations leave."""

NEGLIGIBLE = 1e-10
"""A coefficient or a singular value this small, in rows of unit length, counts as zero."""

FEASIBLE = 1e-9
"""A statement may be broken by this much, in log ℓ."""

NO_VARIANCE = 1e-12
"""A variance this far below those that cancelled to give it is rounding."""

DISTINCT = 1e-7
"""A row is new if it leaves the span of others by this much. The solvers are no more accurate."""

CONIC = 1e-6
"""The distance in log ℓ to which an interior-point method finds a boundary."""
