"""The log-weights of a family's densities, and samples that have some of them as rows."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.formulation.samples import Samples
from elmcvx.knowledge.families import Member
from elmcvx.knowledge.forms import MeanOf
from elmcvx.sample.intake import MOST_DENSITIES
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.sample.observed import per_draw
from elmcvx.sample.readers import read_array


def members_in(keys: Iterable[Name]) -> list[Member]:
    """Return the densities of families that these unknowns are, or are means under."""
    densities = (key.density if isinstance(key, MeanOf) else key for key in keys)
    return [density for density in dict.fromkeys(densities) if isinstance(density, Member)]


def part_of(samples: Samples, member: Member, label: Name = None) -> int:
    """Return the part at whose draws a member is given."""
    label = label if member.family.part is None else member.family.part
    if samples.labels is None or label in samples.labels:
        return (samples.labels or [label]).index(label)
    raise InputError(
        f"Log-weights belong to the draws of one part. Say which with part=, among "
        f"{[*samples.labels]}."
    )


def log_weights_of(matrix: WeightMatrix, member: Member) -> Array:
    """Return a member's checked log-weights, in the order of the matrix's own columns."""
    given, what = member.family.log_weights(member.value), f"The log-weights {member!r}"
    row = per_draw(matrix, given, what, labels=member.family.draws)
    if not row.max() < np.inf:
        column = int(np.argmin(row < np.inf))
        raise InputError(
            f"The log-weight {member!r} at column {matrix.given_column(column)} is {row[column]}. "
            "Every draw needs its weight, and only a true zero is written -inf."
        )
    return row


def with_members(samples: Samples, keys: tuple[Name, ...]) -> Samples:
    """Return the samples with every member among these unknowns as an unsampled density."""
    new = [member for member in members_in(keys) if member not in samples.holders]
    if not new:
        return samples
    if len(new) > MOST_DENSITIES:
        raise InputError(f"This takes at most {MOST_DENSITIES:,} densities of a family at once.")
    labels = {key.density: key.part for key in keys if isinstance(key, MeanOf)}
    holders, parts = [part_of(samples, m, labels.get(m)) for m in new], list(samples.parts)
    for k in set(holders):
        own, matrix = tuple(m for m, holder in zip(new, holders) if holder == k), parts[k].matrix
        rows = np.array([log_weights_of(matrix, member) for member in own])
        parts[k] = replace(parts[k], matrix=matrix.extended(partial(read_array, rows, None), own))
    return replace(samples, parts=tuple(parts))
