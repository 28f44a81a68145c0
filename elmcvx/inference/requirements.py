"""What must be so for there to be an answer. Each refusal names the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConnectivityError, ConstraintError, SolverError
from elmcvx.formulation.connectivity import APART, refuse
from elmcvx.formulation.samples import Samples
from elmcvx.inference.belief import Belief
from elmcvx.inference.likelihood import tilts
from elmcvx.inference.premises import Premises
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.tolerances import DISTINCT


def within_hull(premises: Premises) -> None:
    """Refuse known means that no masses on the draws could give."""
    if not premises.knowledge.means:
        return
    stated, places = premises.exact.linear, premises.coordinates.places
    for matrix in (part.matrix for part in premises.samples.parts):
        for row in {observed.row for observed in matrix.observed}:
            means = [observed for observed in matrix.observed if observed.row == row]
            values = np.array([mean.values[mean.support] for mean in means])
            slopes = stated.rows[:, [places[mean.key] for mean in means]]
            alone = np.abs(np.linalg.norm(slopes, axis=1) - 1) < 1e-12
            excess = slopes[alone] @ values - stated.bounds[alone, None]
            excess[np.abs(excess) < 1e-13] = 0.0
            equal, owners = stated.equal[alone], stated.owners[alone]
            outside = (excess.min(axis=1) >= 0) & excess.any(axis=1)
            outside |= equal & (excess.max(axis=1) <= 0) & excess.any(axis=1)
            if not outside.any() and equal.sum() > 1 and tilts(excess[equal]) is None:
                outside = equal
            if outside.any():
                raise ConstraintError(
                    f"{premises.knowledge.describe(owners[outside])} lies outside the convex hull "
                    f"of the values at the draws of density {matrix.names[row]!r}, so no masses on "
                    "them have that mean. Check the value, or draw more."
                )


def seen(premises: Premises, unseen: Array, knowledge: Knowledge | None = None) -> None:
    """Refuse a statement about a density that no draw has reached."""
    knowledge = knowledge or premises.knowledge
    for name in (premises.coordinates.keys[k] for k in np.flatnonzero(unseen)):
        owners = [s.owner for s in knowledge.statements if name in s.keys]
        if knowledge.are_cones_weighed and premises.is_stated[premises.coordinates.places[name]]:
            owners = owners or [*knowledge.curved]
        if owners:
            raise ConnectivityError(
                f"Density {name!r} is zero at every draw, so the sample cannot use "
                f"{knowledge.describe(owners)}. Draw from it, or from a density that overlaps it."
            )


def determined(premises: Premises, belief: Belief) -> None:
    """Refuse a ratio of sampled constants that is still loose."""
    samples = premises.samples
    rows = np.flatnonzero(samples.counts)
    apart = belief.loose[rows] - belief.loose[rows[0]]
    if np.any(np.abs(apart) > DISTINCT):
        labels = np.unique((apart / DISTINCT / 10).round(), axis=0, return_inverse=True)[1].ravel()
        how = "are in parts that share no name" if samples.is_network else APART
        refuse([samples.names[row] for row in rows], labels, how)


@contextmanager
def naming(samples: Samples, k: int) -> Iterator[None]:
    """Say which part of a network an error comes from."""
    try:
        yield
    except (ConnectivityError, SolverError) as error:
        kind = ConnectivityError if isinstance(error, ConnectivityError) else SolverError
        raise kind(
            f"In part {(samples.labels or ())[k]!r}, which must stand alone: {error}"
        ) from error
