"""The shapes in which people hold their draws: labelled columns, pymbar's u_kln, and a frame."""

import math
from typing import Any

import numpy as np

from elmcvx.arguments import numeric, unmasked
from elmcvx.arrays import Array, Name
from elmcvx.errors import InputError
from elmcvx.labels import places_among, plain_name, suggestion


def codes_of(labels: Any, what: str) -> tuple[Array, list[Name]]:
    """Return the place of each label among the distinct ones, and those."""
    places: dict[Name, int] = {}
    codes = np.array([places.setdefault(plain_name(label), len(places)) for label in labels], int)
    if any(label is None or isinstance(label, float) and math.isnan(label) for label in places):
        raise InputError(f"{what} has a missing label. Give one for every column.")
    return codes, [*places]


def rows_of(states: Any, names: tuple[Name, ...], n: int) -> Array:
    """Return the row that drew each column, from labels that are all names, or else all rows."""
    # A list may mix types or hold tuples, which NumPy would not keep as they are.
    labels = None if isinstance(states, list | tuple) else unmasked(states, "states")
    if labels is None or labels.dtype == object:
        inverse, distinct = codes_of(states if labels is None else labels, "states")
    else:
        found, inverse = np.unique(labels, return_inverse=True)
        distinct = found.tolist()
    if inverse.shape != (n,):
        raise InputError(f"states has shape {inverse.shape}; give one label per column, {(n,)}.")
    return places_among(distinct, names, "states")[inverse]


def from_cube(u_kln: Array, counts: Array) -> tuple[Array, Array]:
    """Return pymbar's u_kln as u_kn, with a count for every state at which it was evaluated."""
    tables, states, most = u_kln.shape
    full = np.pad(counts, (0, max(states - len(counts), 0)))
    drawn = counts if len(counts) == tables else counts[counts > 0]
    if len(drawn) != tables and not counts[tables:].any():
        drawn = counts[:tables]
    if len(drawn) != tables or len(full) != states or most < counts.max():
        raise InputError(
            f"u_kln has shape {u_kln.shape}, but N_k has {len(counts)} counts of up to "
            f"{counts.max()}. The axes are (state drawn from, state evaluated at, draw)."
        )
    return np.hstack([table[:, :count] for table, count in zip(u_kln, drawn)]), full


def from_frame(u_nk: Any) -> tuple[Array, list[Name], Array, Array]:
    """Return the potentials, names, drawing rows and times in one of alchemlyb's frames."""
    index: Any = getattr(u_nk, "index", None)
    if not hasattr(u_nk, "columns") or getattr(index, "nlevels", 1) < 2:
        raise InputError(
            "u_nk must be a DataFrame indexed by time and then by the λ of the state drawn from, "
            "with a column for each state. Join windows with alchemlyb.concat, which keeps their "
            "energy unit."
        )
    if (unit := u_nk.attrs.get("energy_unit", "kT")) != "kT":
        raise InputError(
            f"u_nk is in {unit}. Convert it with alchemlyb.postprocessors.units.to_kT."
        )
    names = list(u_nk.columns)
    time = index.names.index("time") if "time" in index.names else 0
    codes, drawn = index.droplevel(time).factorize()
    rows = np.array([_column_of(state, names) for state in drawn])[codes]
    return numeric(u_nk.to_numpy(), "u_nk").T, names, rows, index.get_level_values(time).to_numpy()


def _column_of(state: Any, names: list[Name]) -> int:
    """Find a state among the columns. Files round λ differently in their headers and their rows."""
    if state in names:
        return names.index(state)
    try:
        states = np.array(names, float).reshape(len(names), -1)
        gaps = np.abs(states - np.array(state, float)).max(axis=1)
    except (TypeError, ValueError):
        gaps = np.ones(1)
    if np.count_nonzero(gaps < 1e-4) != 1:
        raise InputError(
            f"u_nk has draws from {state!r}, but no one column for it. {suggestion(state, names)}"
        )
    return int(gaps.argmin())
