"""Which densities of a family the draws still cover, in one warning for them all."""

from dataclasses import dataclass
from itertools import groupby
from numbers import Real

import numpy as np

from elmcvx.arrays import Array, Name
from elmcvx.diagnostics.dominance import few_carriers, heavy_tail, tail_size
from elmcvx.errors import ElmWarning
from elmcvx.knowledge.families import Member


@dataclass(frozen=True)
class Coverage:
    """``fault`` says why a density's weights cannot be trusted, if they cannot."""

    fault: str | None

    @classmethod
    @np.errstate(under="ignore", divide="ignore")
    def of(cls, weights: Array) -> "Coverage":
        n, squares = len(weights), np.square(weights)
        second = float(squares.sum())
        if not second > 0:
            return cls("it is zero at every draw")
        carriers = second**2 / float(squares @ squares)
        fault = few_carriers(n, float(weights.sum()) ** 2 / second, carriers)
        if not fault and carriers < (size := tail_size(n)):
            fault = heavy_tail(np.log(np.partition(weights, -size)[-size:]))
        return cls(fault)


def doubt_about(coverage: dict[Name, Coverage]) -> list[ElmWarning]:
    """Return one warning if any density is not covered. For a family it gives the trusted range."""
    if not (faults := {name: own.fault for name, own in coverage.items() if own.fault}):
        return []
    name, fault = next(iter(faults.items()))
    if not (isinstance(name, Member) and len(name.family) > 1):
        message = f"A few dominant weights: {fault} for density {name!r}, so its error bar"
        return [ElmWarning(f"{message} cannot be trusted. Draw from a density near it.", "weights")]
    members = [m for m in coverage if isinstance(m, Member) and m.family is name.family]
    are_numbers = all(isinstance(member.value, Real) for member in members)
    members.sort(key=lambda member: member.value if are_numbers else member.index)
    runs = [[*run] for is_bad, run in groupby(members, faults.__contains__) if not is_bad]
    ranges = " and ".join(f"from {run[0].shown} to {run[-1].shown}" for run in runs)
    trusted = f"Only the values {ranges} can be trusted" if runs else "No value can be trusted"
    message = (
        f"The family leaves the draws behind. {trusted}: at {name.shown}, {fault}. Draw from a "
        "density nearer to the others."
    )
    return [ElmWarning(message, "weights")]
