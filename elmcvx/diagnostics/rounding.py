"""Terms and statements whose means are so large that their last digits matter."""

import sys
from collections.abc import Iterator

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ElmWarning
from elmcvx.formulation.system import System
from elmcvx.inference.analysis import Analysis
from elmcvx.knowledge.forms import MeanOf
from elmcvx.tolerances import NEGLIGIBLE


def rounding_errors(analysis: Analysis, rows: Array) -> Array:
    """Return the error that the last digits of the means give each functional of y.

    It matters where large means cancel, as in E[x²] − E[x]² for values far from 0.
    """
    coordinates = analysis.coordinates
    is_mean = np.array([isinstance(key, MeanOf) for key in coordinates.keys])
    sizes = np.abs(coordinates.centres / coordinates.units) * is_mean
    return sys.float_info.epsilon * np.abs(rows) @ sizes


def eaten_by_rounding(what: str) -> ElmWarning:
    return ElmWarning(
        f"Rounding has eaten {what}: its means are so large that their last digits matter as much "
        "as the sampling error. Subtract a typical value from the values first.",
        "precision",
    )


def rounded_knowledge(analysis: Analysis) -> Iterator[ElmWarning]:
    """Warn of a statement about means that floating point cannot resolve."""
    knowledge = analysis.premises.knowledge
    if not knowledge.means:
        return
    rows = System(knowledge.statements, analysis.coordinates).at(analysis.y).rows
    is_eaten = (
        rounding_errors(analysis, rows) > analysis.checks.unaided.errors(rows)[0] / 2 + NEGLIGIBLE
    )
    if owners := [knowledge.statements[k].owner for k in np.flatnonzero(is_eaten)]:
        yield eaten_by_rounding(knowledge.describe(owners))
