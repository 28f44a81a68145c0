"""A fault tree: pass/fail parts, each switched by inputs of its own, and a rule that joins them.

The rule names every way of failing, so none has to be searched for. Each cut set is a box in
normal space, whose probability is a product. The boxes are pooled in a few densities with known
constants, as half-spaces are, and every draw is a true call.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.errors import ElmWarning, Unsuited
from elmcvx.inference.estimates import Estimate
from elmcvx.rare.events.systems import System
from elmcvx.rare.schemes.family import Normalised
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.prediction import Prediction
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import IMAGINED, Scored, ways_of
from elmcvx.rare.systems.switches import Switches, failing
from elmcvx.samplers.boxes import AtLeast, Boxes

TREE_SHARES = {"ways": 0.88, "lowered": 0.1, "inputs": 0.02}
"""The last two reach beyond the boxes, so the estimate does not assume the switches."""

MOST_BOXES, SWITCH_TRIAL_SHARE = 20_000, 0.02
"""The most ways of failing, and the share of the calls that test the switches."""


@dataclass(frozen=True, eq=False, kw_only=True)
class FaultTree(Scored, Normalised):
    switches: Switches
    ways: Boxes | AtLeast
    label = "cut sets"
    needs = "a system of independent inputs, and four calls for each"

    @classmethod
    def applies(cls, request: Request) -> bool:
        event = request.event
        is_affordable = 4 * event.inputs.size < request.budget
        return bool(event.system and event.inputs.are_independent and is_affordable)

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        scorer, d = request.scorer, request.event.inputs.size
        centre, beside = scorer.parts(np.array([np.zeros(d), np.sin(np.arange(1.0, d + 1)) / 4]))
        if np.mean(centre == beside) < 0.5:
            raise Unsuited("the parts are not pass/fail")
        switches = Switches.found(scorer, centre >= scorer.event.levels, request.budget // 2)
        _require_right(switches, request)
        assert scorer.event.system is not None
        ways = _ways(switches, scorer.event.system)
        family = cls(
            request.event,
            scorer.calls,
            scorer=scorer,
            scores=Shared(scorer),
            switches=switches,
            ways=ways,
        )
        return family.scheme(request.draws_left(usual=request.scale))

    def scheme(self, n: int) -> Scheme:
        ways, conditions = self.ways, self.switches.conditions
        groups: dict[Name, Boxes | AtLeast] = {"enough parts": ways}
        if isinstance(ways, Boxes):
            names: list[Name] = [f"way {k + 1}" for k in range(len(ways.members))]
            chosen = ways_of(
                names, np.exp(ways.log_chances - ways.log_constant), TREE_SHARES["ways"] * n
            )
            groups = {name: Boxes(conditions, ways.members[own]) for name, own in chosen.items()}
        shares = {
            name: TREE_SHARES["ways"] * math.exp(own.log_constant - ways.log_constant)
            for name, own in groups.items()
        }
        groups["lowered"] = replace(ways, conditions=conditions.lowered(1.0))
        groups["inputs"] = Boxes(conditions, np.zeros((1, len(conditions.axes)), bool))
        densities = [
            Density(
                name, own.log_weight, own.sample, own.log_constant, (shares | TREE_SHARES)[name]
            )
            for name, own in groups.items()
        ]
        target = Density("target", partial(self.above, self.scorer.event.level))
        return Scheme([*densities, target], n=n, control_variates=True, family=self)

    @property
    def batch(self) -> int:
        """A batch's flags for every box, or its points, take at most 64 MB."""
        boxes = len(self.ways.members) if isinstance(self.ways, Boxes) else 0
        return min((1 << 23) // max(boxes, self.switches.conditions.d), super().batch)

    def judged(
        self, estimate: Estimate, n: int, points: Array | None, observed: Array | None
    ) -> tuple[Estimate, tuple[ElmWarning, ...]]:
        # Draws that each lie in just one box show no variance, so allow for a few that do not.
        error = math.hypot(estimate.std_error, math.sqrt(IMAGINED) / n)
        return replace(estimate, std_error=error), self.warnings

    def predicted(self) -> Prediction:
        hits = self.ways.sample(2_000, np.random.default_rng(0))
        fails = self.switches.margins(hits) >= 0
        return Prediction(hits, np.exp(-self.ways.log_weight(hits)), self.switches.tangent, fails)


def _require_right(switches: Switches, request: Request) -> None:
    """Test the switches at points where many conditions hold at once, which no bisection tried."""
    own, rng = switches.conditions, request.rng
    count = max(int(SWITCH_TRIAL_SHARE * request.scale), 10)
    points, rates = rng.standard_normal((count, own.d)), rng.random(count)
    # Every input is moved, since one that switches nothing alone may do so together with another.
    is_moved = rng.random(points.shape) < rates[:, None]
    points += is_moved * rng.choice([-1.0, 1.0, 1.0], points.shape) * (np.abs(own.depths).max() + 2)
    if np.any(failing(request.scorer, points) != (switches.margins(points) >= 0)):
        raise Unsuited("the parts are not switched by single inputs")


def _ways(switches: Switches, system: System) -> Boxes | AtLeast:
    """Return the density of the ways of failing."""
    own, parts = switches.conditions, range(switches.parts)
    causes = [np.flatnonzero(switches.owners == part).tolist() for part in parts]
    if isinstance(system.rule, tuple):
        cut_sets = iter({frozenset(cut) for cut in system.cut_sets})
    else:
        k = len(parts) if isinstance(system.rule, str) else system.rule
        if k <= len(own.axes) == len(set(own.axes)) == len(set(switches.owners)):
            return AtLeast(own, k)
        cut_sets = map(frozenset, itertools.combinations([p for p in parts if causes[p]], k))
    # A way of failing takes one cause for each part of a cut set.
    every = (way for cut in cut_sets for way in itertools.product(*(causes[part] for part in cut)))
    if len(listed := [*itertools.islice(every, MOST_BOXES + 1)]) > MOST_BOXES:
        raise Unsuited("there are too many ways of failing")
    members = np.zeros((len(listed), len(own.axes)), bool)
    for row, way in zip(members, listed):
        row[[*way]] = True
    members = np.unique(members, axis=0)
    if not len(members) or not (is_possible := Boxes(own, members).log_chances > -np.inf).any():
        raise Unsuited("no cut set was seen to fail")
    return Boxes(own, members[is_possible])
