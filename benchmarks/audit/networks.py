"""Networks of separate samples, each of which links two named constants."""

from dataclasses import dataclass

import numpy as np

import elmcvx as elm
from benchmarks.audit.matrices import Ladder
from benchmarks.audit.terms import Drawn
from benchmarks.audit.trials import Answer, Problem


@dataclass(frozen=True)
class Graph:
    """The constants are called n0, n1, …, and each edge has a sample."""

    log_ells: np.ndarray
    edges: list[tuple[int, int]]

    @classmethod
    def random(cls, rng, nodes, chords):
        """A ring, so that every edge is on a cycle, and some chords."""
        ring = [(k, (k + 1) % nodes) for k in range(nodes)]
        more = [tuple(rng.permutation(nodes)[:2].tolist()) for _ in range(chords)]
        return cls(3 * rng.normal(size=nodes), ring + more)

    def part(self, k, rng, rho=None, off=0.0):
        """Return edge k's model, on a scale of its own, with its far end wrong by ``off``."""
        (a, b) = self.edges[k]
        ladder = Ladder.random(rng, int(rng.integers(2, 5)))
        logs = np.array([self.log_ells[a], *ladder.log_ells[1:-1], self.log_ells[b] + off])
        names = [f"n{a}", *(f"edge {k}, step {j}" for j in range(1, len(logs) - 1)), f"n{b}"]
        scaled = Ladder(ladder.kind, ladder.laws, logs + rng.normal() * 100)
        return Drawn.of(scaled, rng, rho, names).model


def problem(rng, rho=None):
    graph = Graph.random(rng, nodes := int(rng.integers(3, 8)), int(rng.integers(4)))
    parts = [graph.part(k, rng, rho) for k in range(len(graph.edges))]
    logs, far, knowledge = graph.log_ells, nodes // 2, []
    if rng.random() < 0.5:
        found = logs[-1] - logs[1] + 0.05 * rng.normal()
        knowledge = [elm.measured(elm.log_ell(f"n{nodes - 1}") - elm.log_ell("n1"), found, 0.05)]
    return Problem(
        f"{nodes} nodes, {len(parts)} parts" + ", measured" * len(knowledge),
        lambda: Answer.of(elm.Model.join(parts).solve(knowledge).log_ratio(f"n{far}", "n0")),
        logs[far] - logs[0],
    )
