"""The set of y that the exact statements allow: its nearest point, and how far it reaches."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.cone_programs import Contact, Explorer, Moves
from elmcvx.formulation.curves import SumBound
from elmcvx.formulation.polyhedron import Polyhedron, row_space
from elmcvx.formulation.system import System, Tangents, Undefined
from elmcvx.knowledge.cones import Cones
from elmcvx.tolerances import CONIC, DISTINCT

MOST_TANGENTS = 100
"""The most linearisations of the curved constraints."""
NEAREST_TANGENTS = 30
"""If these do not settle on the nearest point, the rest may seek any near one."""

BOX = 50.0
"""Cones are explored within this distance, and a move that gets half as far counts as unbounded."""


@dataclass(frozen=True, eq=False)
class Region:
    """The statements of ``system`` and any ``cones``, seen from the point y."""

    system: System
    cones: Cones | None
    y: Array
    _reached: list[Array] = field(default_factory=list)
    _falls: dict[bytes, float] = field(default_factory=dict)

    @cached_property
    def planes(self) -> Tangents:
        return self.system.at(self.y)

    @property
    def is_met(self) -> bool:
        """Whether y meets the statements. Only a solve can say that of the cones."""
        return self.planes.violation(self.y) <= self.planes.tolerance(self.y)

    @cached_property
    def touched(self) -> Array:
        """The entries of y that anything constrains."""
        places = self.system.coordinates.places
        mentioned = [places[key] for statement in self.system.statements for key in statement.keys]
        return np.union1d(mentioned, self.cones.on_y.nonzero()[1] if self.cones else []).astype(int)

    @property
    def axes(self) -> Array:
        """A unit row for each of the touched entries."""
        rows = np.zeros((len(self.touched), len(self.y)))
        rows[np.arange(len(rows)), self.touched] = 1.0
        return rows

    def felt_part(self, directions: Array) -> Array:
        """Return orthonormal columns for those mixes of these that a bound or a cone feels."""
        walls = self.planes.rows[~self.planes.equal] @ directions
        felt = np.vstack([walls, self.cones.on_y @ directions]) if self.cones else walls
        return row_space(row_space(felt * (np.abs(felt) > DISTINCT)) @ directions.T).T

    @cached_property
    def _straight(self) -> Polyhedron:
        """The linear statements, and what a sum implies for each term: none can exceed it."""
        statements = self.system.statements
        rows = self.planes.only(np.array([statement.is_linear for statement in statements], bool))
        for statement in statements:
            if not (sides := statement.sides):
                continue
            for terms, total in [sides, sides[::-1]] if statement.equal else [sides]:
                if len(total) == 1:
                    excesses = [term.plus(total[0], -1.0) for term in terms]
                    slopes, offsets = self.system.coordinates.affine(excesses)
                    rows = rows.cut(slopes, -offsets, False)
        return rows

    @cached_property
    def _explorer(self) -> Explorer | None:
        """A program over the touched entries, within the convex constraints, if any is curved."""
        coordinates = self.system.coordinates
        curves = [SumBound.of(s, coordinates) for s in self.system.statements if s.is_convex_sum]
        if not (curves or self.cones):
            return None
        axes = self.axes
        box = np.vstack([axes, -axes])
        linear = self._straight.cut(box, box @ self.y + BOX, False)
        return Explorer(Moves(linear, curves, self.cones, self.y, axes.T))

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_explorer"}

    @cached_property
    def _felt(self) -> Array:
        """Orthonormal rows that span every direction along which anything changes."""
        rows = [
            self.planes.rows,
            self._straight.rows,
            *([self.cones.on_y.toarray()] if self.cones else []),
        ]
        stacked = np.vstack(rows)
        return row_space(stacked / (np.linalg.norm(stacked, axis=1, keepdims=True) + 1e-300))

    def extent(self, functional: Array) -> tuple[float, float]:
        """Return how far ``functional @ y`` can fall and rise."""
        low, high = self.planes.around(self.y).extent(functional)
        if low == high or (self.system.is_linear and not self.cones) or self.is_free(functional):
            return low, high
        ends = [
            (low, high),
            self._straight.around(self.y).extent(functional),
            (self._fall(functional), -self._fall(-functional)),
        ]
        return max(low for low, _ in ends), min(high for _, high in ends)

    def is_free(self, functional: Array) -> bool:
        """Say whether a functional changes along some direction that no constraint feels."""
        unfelt = functional - functional @ self._felt.T @ self._felt
        return bool(np.linalg.norm(unfelt) > DISTINCT * np.linalg.norm(functional))

    def width(self, functional: Array, enough: float) -> float:
        """Return the length of a functional's range, or infinity if that is at least ``enough``."""
        if not self.cones:
            found = float(np.ptp(self.extent(functional)))
            return found if found < enough else np.inf
        found = 0.0
        for way in (functional, -functional):
            # Points that were reached before often show at no cost that there is room enough.
            seen = np.ptp([0.0, *(functional @ move for move in self._reached)])
            if seen >= enough or self.is_free(functional):
                return np.inf
            found -= self._fall(way)
        return found if found < enough else np.inf

    def _fall(self, functional: Array) -> float:
        """Return the least change of a functional that the convex constraints allow."""
        length = float(np.linalg.norm(aim := self._straight.free_part(functional)))
        if self._explorer is None or length < DISTINCT * np.linalg.norm(functional):
            return 0.0 if self._explorer else -np.inf
        way = aim / length
        if (key := way.round(9).tobytes()) not in self._falls:
            move = self._explorer.least(way[self.touched])
            self._reached.extend([] if move is None else [move])
            fall = -np.inf if move is None else min(float(way @ move), 0.0)
            self._falls[key] = fall if fall > -BOX / 2 else -np.inf
        return length * self._falls[key]

    def nearest(self, stretch: Array) -> tuple[Array, Contact | None] | None:
        """Return y + stretch @ u in the region with the least ‖u‖, or None if none is found.

        Curved statements give way to their tangents at each answer, until the answers settle.
        """
        point, planes, contact = self.y, self.planes, None
        for attempt in range(MOST_TANGENTS):
            origin = self.y if attempt < NEAREST_TANGENTS else point
            if self.cones:
                moves = Moves(planes, (), self.cones, origin, stretch)
                if not moves.shorten():
                    return None
                # An interior-point method never quite stands still, nor quite reaches a plane.
                contact, move = moves.contact, moves.move
                moved = origin + move * (np.abs(move).max() > CONIC / 10)
                moved = planes.nearest(moved, stretch)
            else:
                moved = planes.nearest(origin, stretch)
            if moved is None:
                return None
            step, point = np.abs(moved - point).max(), moved
            if self.system.is_linear or step <= (CONIC if self.cones else planes.tolerance(point)):
                return point, contact
            try:
                planes = self.system.at(point)
            except Undefined:
                return None
        return None
