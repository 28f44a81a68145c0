"""What must be so for there to be an answer. Each refusal names the cause and the remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConnectivityError, SolverError
from elmcvx.formulation.connectivity import APART, refuse
from elmcvx.formulation.samples import Samples
from elmcvx.inference.belief import Belief
from elmcvx.inference.premises import Premises
from elmcvx.knowledge.sorting import Knowledge
from elmcvx.tolerances import DISTINCT


def require_seen(premises: Premises, unseen: Array, knowledge: Knowledge | None = None) -> None:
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


def require_determined(premises: Premises, belief: Belief) -> None:
    """Refuse a model in which a ratio of sampled constants, or an unknown, is still loose."""
    if np.abs(belief.loose[premises.is_theta]).max(initial=0.0) > DISTINCT:
        raise ConnectivityError(
            "The draws and the knowledge do not determine every entry of the unknown. In the "
            "weights, drop a feature that repeats others or is constant, since ℓ absorbs an "
            "intercept; and centre one that is nearly constant. In a mean, give as many "
            "independent equations as there are unknowns."
        )
    if not premises.samples.is_network:  # Its parts may be asked what needs no ratio between them.
        require_linked(premises.samples, belief)


def require_linked(samples: Samples, belief: Belief) -> None:
    rows = np.flatnonzero(samples.counts)
    apart = belief.loose[rows] - belief.loose[rows[0]]
    if np.any(np.abs(apart) > DISTINCT):
        labels = np.unique((apart / DISTINCT / 10).round(), axis=0, return_inverse=True)[1].ravel()
        how = "are in parts that share no name" if samples.is_network else APART
        refuse([samples.names[row] for row in rows], labels, how)


@contextmanager
def name_the_part(samples: Samples, k: int) -> Iterator[None]:
    """Say which part of a network an error comes from."""
    try:
        yield
    except (ConnectivityError, SolverError) as error:
        kind = ConnectivityError if isinstance(error, ConnectivityError) else SolverError
        raise kind(
            f"In part {(samples.labels or ())[k]!r}, which must stand alone: {error}"
        ) from error
