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
from elmcvx.rare.events.ledger import unpacked
from elmcvx.rare.events.systems import FailureRule
from elmcvx.rare.schemes.family import Normalised, too_small
from elmcvx.rare.schemes.plan import Request
from elmcvx.rare.schemes.prediction import Prediction
from elmcvx.rare.schemes.scheme import Density, Scheme, Shared
from elmcvx.rare.schemes.scored import IMAGINED, Scored, ways_of
from elmcvx.rare.systems.switches import SWITCH_HALVINGS, Switches, failing
from elmcvx.samplers.proposals.boxes import AtLeast, Boxes

TREE_SHARES = {"ways": 0.88, "lowered": 0.1, "inputs": 0.02}
"""The last two reach beyond the boxes, so the estimate does not assume the switches."""

MOST_BOXES = 20_000
"""The most ways of failing."""

SWITCH_TRIAL_SHARE, SWEEP_SHARE, MOST_SWEPT = 0.02, 0.1, 600
"""The shares of the calls that test the switches at once and one by one, and the most of those."""


LEAST_SWEEP = 5.0
"""The sweep goes this far, or past the deepest switch."""

RARELY_SEEN = 10
"""The most draws, on average, that show a failure which the sweep has missed."""

NO_TREE = "Use method='mixtures', which assumes no switches."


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
        is_first_attempt = request.plan.growth == 1
        return bool(
            event.system and event.inputs.are_independent and is_affordable and is_first_attempt
        )

    @classmethod
    def pilot(cls, request: Request) -> Scheme:
        scorer, d = request.scorer, request.event.inputs.size
        centre, beside = scorer.parts(np.array([np.zeros(d), np.sin(np.arange(1.0, d + 1)) / 4]))
        if np.mean(centre == beside) < 0.5:
            raise Unsuited("the parts are not pass/fail")
        switches = Switches.found(scorer, centre >= scorer.event.levels, request.budget // 2)
        assert scorer.event.system is not None
        switches = _tested(switches, request)
        ways = _ways(switches, scorer.event.system)
        family = cls(
            request.event,
            scorer.calls,
            # A failure that only a few of the draws show is at most about this likely.
            log_missed=math.log(RARELY_SEEN / request.scale),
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
        found = self.warnings
        if points is not None and observed is not None:
            fails = unpacked(observed[1:], self.switches.parts)
            if np.any(fails & (self.switches.margins(points) < 0)):
                found = too_small("a part failed where no switch of it holds", NO_TREE)
        return replace(estimate, std_error=error), found

    def predicted(self) -> Prediction:
        hits = self.ways.sample(2_000, np.random.default_rng(0))
        fails = self.switches.margins(hits) >= 0
        return Prediction(hits, np.exp(-self.ways.log_weight(hits)), self.switches.tangent, fails)


def _tested(switches: Switches, request: Request) -> Switches:
    """Test the switches where no bisection tried, and add any windows. A call tests every part.

    One density moves many inputs far out at once. Another sweeps every input evenly over the range
    that can matter, since a part that fails inside a window is sound at the centre and both ends.
    """
    own, rng = switches.conditions, request.rng
    count = max(int(SWITCH_TRIAL_SHARE * request.scale), 10)
    points, rates = rng.standard_normal((count, own.d)), rng.random(count)
    # Every input is moved, since one that switches nothing alone may do so together with another.
    is_moved = rng.random(points.shape) < rates[:, None]
    points += is_moved * rng.choice([-1.0, 1.0, 1.0], points.shape) * (np.abs(own.depths).max() + 2)
    reach = max(np.abs(own.depths).max() + 1, LEAST_SWEEP)
    grid = np.linspace(-reach, reach, min(int(SWEEP_SHARE * request.scale), MOST_SWEPT))
    points = np.vstack([points, rng.permuted(np.tile(grid[:, None], own.d), axis=0)])
    fails, scorer = failing(request.scorer, points), request.scorer
    while (is_wrong := switches.are_wrong(points, fails)).any():
        row, part = np.argwhere(is_wrong)[-1]
        if np.any(is_wrong & ~fails) or scorer.calls + 3 * SWITCH_HALVINGS > request.scale // 2:
            raise Unsuited("the parts are not switched by single inputs")
        switches = switches.with_window(scorer, points[row], part)
    return switches


def _ways(switches: Switches, system: FailureRule) -> Boxes | AtLeast:
    """Return the density of the ways of failing. A part that has failed leaves its cut sets."""
    own, parts = switches.conditions, range(switches.parts)
    causes = [np.flatnonzero(switches.owners == part).tolist() for part in parts]
    if isinstance(system.rule, tuple):
        failed = set(np.flatnonzero(switches.has_failed).tolist())
        cut_sets = iter({frozenset(cut) - failed for cut in system.cut_sets})
    else:
        k = len(parts) if isinstance(system.rule, str) else system.rule
        k = max(k - int(switches.has_failed.sum()), 0)
        are_simple = len(own.axes) == len(set(own.axes)) == len(set(switches.owners))
        if 0 < k <= len(own.axes) and are_simple and np.isinf(own.ends).all():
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
