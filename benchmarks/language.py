"""Terms, networks and histograms: coverage, and speed. The last table needs pymbar."""

import logging
import tracemalloc
import warnings
from functools import partial

import numpy as np

import elmcvx as elm
from benchmarks.audit.groups import LANGUAGE
from benchmarks.audit.networks import Graph
from benchmarks.audit.trials import run
from benchmarks.measure import FRESH, best_time, table
from benchmarks.samples import gaussian_draws

RUNS = 400


def coverage():
    for name, make in LANGUAGE.items():
        shares = []
        for rho in (0.0, 0.8):
            trials = [run(partial(make, rho=rho), seed) for seed in range(FRESH, FRESH + RUNS)]
            shares.append(f"{np.mean([trial.covers for trial in trials]):.1%}")
        yield name, *shares


def own_fits(graph, parts):
    return [part.solve().log_ratio(f"n{b}", f"n{a}") for part, (a, b) in zip(parts, graph.edges)]


def least_squares(graph, parts, node):
    """Return log(ℓ_node / ℓ_0) and its error, by weighted least squares on the parts' own fits."""
    fits, nodes = own_fits(graph, parts), np.eye(len(graph.log_ells))
    rows = np.array(
        [(nodes[b] - nodes[a])[1:] / e.std_error for (a, b), e in zip(graph.edges, fits)]
    )
    covariance = np.linalg.inv(rows.T @ rows)
    found = covariance @ rows.T @ [e.value / e.std_error for e in fits]
    return found[node - 1], np.sqrt(covariance[node - 1, node - 1])


def named_in_a_warning(rng, errors_off=6.0):
    """Join like samples of every pair among five constants, of which one is wrong."""
    pairs = [(a, b) for b in range(5) for a in range(b)]
    wrong = pairs[rng.integers(len(pairs))]
    parts = {}
    for pair in pairs:
        log_weights = gaussian_draws([0, 1.5], [1, 1], [500] * 2, rng)[1]
        names = [f"n{k}" for k in pair]
        if pair == wrong:
            log_weights[1] += (
                errors_off * elm.Model(log_weights, [500] * 2).solve().log_ratio(1, 0).std_error
            )
        parts[pair] = elm.Model(log_weights, [500] * 2, names)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", elm.ElmWarning)
        found = elm.Model.join(parts).solve().warnings
    return any(f"Part {wrong} is most" in str(w) for w in found) if errors_off else bool(found)


def networks():
    ratios = []
    for seed in range(50):
        graph = Graph.random(rng := np.random.default_rng(seed), 6, 4)
        parts = [graph.part(k, rng) for k in range(len(graph.edges))]
        error = elm.Model.join(parts).solve().log_ratio("n3", "n0").std_error
        ratios.append(error / least_squares(graph, parts, 3)[1])
    yield "error / that of least squares, 50 networks", f"{min(ratios):.3f} to {max(ratios):.3f}"
    for label, off in (
        ("a part that is 6 errors off is named", 6.0),
        ("a sound network warns", 0.0),
    ):
        named = [
            named_in_a_warning(np.random.default_rng(seed), off)
            for seed in range(FRESH, FRESH + RUNS)
        ]
        yield label, f"{np.mean(named):.1%}"
    graph = Graph.random(rng := np.random.default_rng(0), 120, 80)
    parts = [graph.part(k, rng, 0.0) for k in range(200)]
    alone = best_time(partial(own_fits, graph, parts))[0]
    joined = best_time(lambda: elm.Model.join(parts).solve().log_ratio("n60", "n0"))[0]
    yield "time of 200 parts / solving them one by one", joined / alone


def umbrella_windows(windows, size, axes, rng):
    """Return the points and bias potentials of harmonic windows on a grid, over a unit normal."""
    grid = np.meshgrid(*[np.linspace(-4, 4, round(windows ** (1 / axes)))] * axes)
    centres = np.reshape(grid, (axes, -1)).T
    stiffness = 20.0 if axes == 1 else 2.0
    means = np.repeat(centres * stiffness / (1 + stiffness), size, axis=0)
    x = means + rng.standard_normal(means.shape) / np.sqrt(1 + stiffness)
    return x, np.array([stiffness / 2 * np.square(x - centre).sum(axis=1) for centre in centres])


def our_profile(x, u, edges):
    fit = elm.Model.from_potentials(u, [len(x) // len(u)] * len(u)).solve()
    return fit.histogram(x, edges, np.zeros(len(x)))


def pymbars_profile(x, u, edges):
    from pymbar import FES

    surface = FES(u, np.full(len(u), len(x) // len(u)))
    surface.generate_fes(np.zeros(len(x)), x[:, 0], "histogram", {"bin_edges": edges})
    return surface.get_fes((edges[1:] + edges[:-1]) / 2, uncertainty_method="analytical")["f_i"]


def histograms():
    rng = np.random.default_rng(0)
    (x, u) = umbrella_windows(25, 16_000, 2, rng)
    edges = (np.linspace(-3, 3, 41),) * 2
    fit = elm.Model.from_potentials(u, [16_000] * 25).solve()
    tracemalloc.start()
    seconds = best_time(partial(fit.histogram, x, edges, np.zeros(len(x))), 1)[0]
    yield (
        "40 × 40 on 400,000 draws: peak memory / (bins × draws × 8 bytes)",
        tracemalloc.get_traced_memory()[1] / (1_600 * len(x) * 8),
    )
    tracemalloc.stop()
    yield "the same, seconds", seconds
    x, u = umbrella_windows(24, 2_000, 1, rng)
    edges = np.linspace(x.min() - 1e-9, x.max() + 1e-9, 41)
    (quick, ours), (slow, theirs) = (
        best_time(partial(f, x, u, edges)) for f in (our_profile, pymbars_profile)
    )
    yield (
        "24 windows, 40 bins: largest gap to pymbar's profile",
        float(np.ptp(ours.log_probability + theirs)),
    )
    yield "pymbar's time / ours", slow / quick


if __name__ == "__main__":
    logging.getLogger("pymbar").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    table("Networks", ["", ""], networks())
    table(f"Coverage over {RUNS} problems", ["term", "independent", "AR(1), ρ = 0.8"], coverage())
    table("Histograms", ["", ""], histograms())
