"""The cost of curved CVXPY constraints, beside the free solve. Needs the benchmarks extra."""

import warnings
from functools import partial

import cvxpy as cp
import numpy as np

import elmcvx as elm
from benchmarks.measure import best_time, table
from benchmarks.peers import cases

SHAPES = {
    "norm": cp.norm,
    "1-norm": cp.norm1,
    "quadratic": cp.sum_squares,
    "exponential": cp.log_sum_exp,
}


def solved(u, counts, shape=None, bound=None):
    """From arrays to error bars, with a bound on the second differences of log ℓ."""
    model = elm.Model.from_potentials(u, counts)
    bends = [shape(cp.diff(model.log_ell, 2)) <= bound] if shape else []
    fit = model.solve([elm.ell(0) == 1, *bends])
    return fit, fit.rel_error


def ratios():
    for name, u, counts in cases():
        if len(u) > 50:
            return
        if name.startswith(("benzene", "50 ")):
            free, (fit, _) = best_time(partial(solved, u, counts), 9)
            bends = np.diff([*fit.log_ell.values()], 2)
            for label, shape in SHAPES.items():
                own = shape(bends).value
                least = shape(0 * bends).value if shape is not cp.log_sum_exp else 0.98 * own
                row = []
                for share, is_active in ((0.8, True), (2.0, False)):
                    bound = least + share * (own - least) if is_active else own + share * abs(own)
                    seconds, (bounded, _) = best_time(partial(solved, u, counts, shape, bound), 5)
                    assert bounded.constraints[1].active == is_active
                    row.append(seconds / free)
                yield name, free, label, *row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["s × n", "free, s", "constraint", "active / free", "not active / free"]
    table("Curved constraints", header, ratios())
