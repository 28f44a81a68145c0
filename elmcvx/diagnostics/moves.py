"""Last checks on an answer. They look only at where it ended, and not at how it got there."""

import sys
from collections.abc import Iterator

import numpy as np
from scipy.special import stdtrit

from elmcvx.arrays import Array
from elmcvx.diagnostics.contradictions import CONTRADICTION_ALARM
from elmcvx.display.mathematics import TEXT
from elmcvx.errors import ElmWarning
from elmcvx.formulation.polyhedron import row_space
from elmcvx.formulation.system import System
from elmcvx.inference.analysis import Analysis
from elmcvx.knowledge.forms import LinearForm, MeanOf
from elmcvx.knowledge.writing import written
from elmcvx.tolerances import CONIC, NEGLIGIBLE

SECOND_ORDER = 2.0
"""In standard errors: what a move may owe to the terms that a first-order bound leaves out."""


def _named(analysis: Analysis, place: int) -> str:
    return written(LinearForm.of(analysis.coordinates.keys[place]), TEXT)


def unexplained_moves(analysis: Analysis, places: Array) -> Iterator[ElmWarning]:
    """Warn if knowledge took one of these unknowns out of its range, or further than it could.

    Let d be the distance, in standard errors, at which the knowledge's own residuals lie from 0.
    By the Cauchy–Schwarz inequality, meeting them moves no estimate by more than d of its errors.
    """
    if not (analysis.nearest and (used := analysis.nearest.held.belief.used)):
        return
    low, high = analysis.ranges
    y, unaided = analysis.y, analysis.unaided
    for place in places[np.maximum(low - y, y - high)[places] > CONIC][:1]:
        yield ElmWarning(
            f"The knowledge pushes {_named(analysis, place)} outside the range of its values, so "
            "it is reported at the end of that range. The draws are too few for so much knowledge, "
            "or some of it is wrong. Draw more, or leave some out.",
            "contradiction",
        )
    places = places[~analysis.unseen[places]]
    # What is loose, such as the scale, is the knowledge's to set. So it is left out of each move.
    loose = row_space(unaided.loose.T)
    rows = -loose[:, places].T @ loose
    rows[np.arange(len(places)), places] += 1.0
    errors, dof = unaided.errors(rows)
    moves = np.abs(rows @ (y - unaided.y)) / (errors + CONIC)
    distance = np.linalg.norm(np.concatenate([residuals.values for residuals in used]))
    allowed = (
        np.minimum(distance, -stdtrit(np.minimum(dof, 1e9), CONTRADICTION_ALARM / 2)) + SECOND_ORDER
    )
    for k in np.flatnonzero(moves > allowed)[:1]:
        yield ElmWarning(
            f"The knowledge moves {_named(analysis, places[k])} by {moves[k]:.3g} standard errors "
            "from what the draws alone give, which is more than its residuals can explain. Check "
            "the stated values, or draw more.",
            "contradiction",
        )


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
    is_eaten = rounding_errors(analysis, rows) > analysis.unaided.errors(rows)[0] / 2 + NEGLIGIBLE
    if owners := [knowledge.statements[k].owner for k in np.flatnonzero(is_eaten)]:
        yield eaten_by_rounding(knowledge.describe(owners))
