"""Newton against the conic solver on scheme A, and the two searches for the lower bound."""

from functools import partial

import elmcvx as elm
from benchmarks.measure import best_time, table
from elmcvx import reference

CELLS = reference.cells()


def solvers():
    for key in [(0.9, 30), (0.9, 90), (0.8, 150), (0.6, 1000), (0.2, 1e4), (0.1, 1e15)]:
        result = elm.estimate(CELLS[key].event, "A")
        solve = partial(result.model.solve, result.scheme.knowledge)
        quick, newton = best_time(partial(solve, "newton"), 7)
        slow, conic = best_time(partial(solve, "conic"), 1)
        gap = max(abs(newton.log_ell[name] - conic.log_ell[name]) for name in newton.names)
        distinct = len({column.tobytes() for column in result.model.log_weights.T})
        yield *key, distinct, quick, slow, slow / quick, gap


def searches():
    for key, cell in CELLS.items():
        event = cell.event
        quick, bound = best_time(partial(elm.lower_bound, event))
        slow, _ = best_time(partial(elm.lower_bound, event, "cross-entropy"), 1)
        ratios = (f"{bound.lower / x:.7f}" for x in (cell.lower_bound, cell.probability))
        yield *key, *ratios, slow / quick


if __name__ == "__main__":
    header = ["α", "γ", "distinct columns", "Newton, s", "conic, s", "ratio", "gap in log ℓ"]
    table("Solvers at n = 40,000", header, solvers())
    header = ["α", "γ", "bound / reference", "bound / truth", "cross-entropy time / gradient time"]
    table("Lower bound", header, searches())
