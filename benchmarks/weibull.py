"""Every estimator on the thesis's 25 cells, 100 runs each: bias, RTVP and control variates."""

import math

import numpy as np

import elmcvx as elm
from benchmarks.measure import study, table, warned, z_score
from elmcvx import reference
from elmcvx.inference.premises import Weighing
from elmcvx.model import solve_quietly

RUNS = 100
RANKED = ["auto", "A3", "B", "mcis", "ak"]


def binomial_error(cell):
    """Return the error of the mean of scheme B's runs, had its draws been independent."""
    misses = max(cell.probability / elm.lower_bound(cell.event).lower - 1, 0.0)
    return math.sqrt(misses / (20_000 * RUNS))


def controlled(results, truth):
    fits = (
        solve_quietly(r.model, r.scheme.knowledge, weighing=Weighing.REGRESSION) for r in results
    )
    return math.sqrt(np.mean([math.expm1(fit.log_ell["target"] - truth) ** 2 for fit in fits]))


def measure(seed, cell):
    # The reference has ten digits, and auto can beat that; the quadrature has a few more.
    truth = elm.estimate(cell.event, "quadrature").log_probability
    found = {method: study(cell.event, method, RUNS, rng=seed) for method in ["A", *RANKED]}
    rtvps = [found[method].rel_mse(truth) * found[method].seconds for method in RANKED]
    floors = {"A": 0.0, "A3": 0.0, "B": binomial_error(cell), "mcis": 0.0}
    scores = [z_score(found[m], cell.log_probability, floor) for m, floor in floors.items()]
    gain = math.sqrt(found["A"].rel_mse(truth)) / controlled(found["A"].results, truth)
    warnings = "/".join(str(warned(found[method])) for method in ["A", *RANKED])
    return cell.alpha, cell.gamma, *rtvps, min(rtvps[1:]) / rtvps[0], *scores, gain, warnings


if __name__ == "__main__":
    header = ["α", "γ", *(f"RTVP {method}" for method in RANKED), "auto's lead"]
    header += ["z A", "z A3", "z B", "z mcis", "control variates' gain", "runs that warned"]
    elm.estimate(reference.cells()[0.9, 30].event)  # Loads the Sobol tables.
    rows = (measure(seed, cell) for seed, cell in enumerate(reference.cells().values()))
    table("The 25 cells", header, rows)
