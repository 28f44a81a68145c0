"""How often 95% intervals hold the truth, over 400 runs."""

import math
import warnings

import numpy as np

import elmcvx as elm
from benchmarks.measure import study, table
from benchmarks.samples import gaussian_model
from elmcvx import ell, reference

RUNS = 400
SCALE = ell("a") == 1
GAUSSIANS = {
    "independent Gaussians": ([SCALE], 1_000, {}),
    "one AR(1) chain each, ρ = 0.95": ([SCALE], 5_000, {"rho": 0.95}),
    "100 short AR(1) chains each, ρ = 0.95": ([SCALE], 2_000, {"rho": 0.95, "chains": 100}),
    "two known constants": ([SCALE, ell("b") == 1.5], 1_000, {}),
    "an exactly tight bound": ([SCALE, ell("c") <= 2], 1_000, {}),
}


def rows():
    for name, (knowledge, count, chains) in GAUSSIANS.items():
        hits = 0
        for rng in map(np.random.default_rng, range(RUNS)):
            model = gaussian_model([0, 1, 2], [1, 1.5, 2], [count] * 3, rng, **chains)
            low, high = model.solve(knowledge).log_interval("c")
            hits += low <= math.log(2) <= high + 1e-12
        yield name, f"{hits / RUNS:.1%}"
    for method in "AB":
        for seed, key in enumerate([(0.9, 90), (0.8, 150), (0.6, 1000)]):
            cell = reference.cells()[key]
            found = study(cell.event, method, RUNS, rng=seed)
            yield f"scheme {method} at {key}", f"{found.coverage(cell.log_probability):.1%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", elm.ElmWarning)
    table("Coverage", ["problem", "coverage"], rows())
