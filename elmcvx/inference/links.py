"""How well the draws tie the densities together.

The Hessian is the Laplacian of a network whose conductances count the draws that two densities
share. The variance of a log ratio is then the resistance between them, less the part that fixed
counts remove.
"""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import ConnectivityError
from elmcvx.formulation.connectivity import Graph, refuse
from elmcvx.sample.matrix import WeightMatrix
from elmcvx.solvers.task import Task

NO_LINK = 1e-3
"""Two densities that share fewer draws than this leave their ratio to a sum or a measurement."""
BROKEN = 1e-6
"""What rests on fewer draws than this has no estimate at all."""


@dataclass(frozen=True)
class WeakestLink:
    """The worst cut: about ``draws`` draws link the sampled densities in ``side`` to the rest."""

    draws: float
    side: Array

    @classmethod
    def of(cls, matrix: WeightMatrix, inverse: Array) -> "WeakestLink":
        inverse = inverse[: len(matrix.sampled), : len(matrix.sampled)]
        own = np.diag(inverse) / matrix.n - 1 / matrix.counts[matrix.sampled]
        variance = own[:, None] + own - 2 * inverse / matrix.n
        a, b = np.unravel_index(variance.argmax(), variance.shape)
        voltage = inverse[a] - inverse[b]
        side = voltage > (voltage[a] + voltage[b]) / 2
        return cls(1 / max(float(variance[a, b]), 1e-300), side if side[0] else ~side)

    @property
    def is_broken(self) -> bool:
        """Whether only weights near underflow connect the two sides."""
        return self.draws < BROKEN

    def require(self, graph: Graph) -> None:
        if self.is_broken:
            refuse(graph.names, self.side, "have next to no overlap")


def require_unseparated(task: Task, inverse: Array) -> None:
    """Refuse unknowns that have run off, as D falls for ever, to where no draw is in doubt.

    Their variance is then huge beside the one that they would have if the densities were equal.
    """
    beta = slice(task.s, task.felt)
    if task.design and np.sum(inverse[beta, beta] * task.design.spread) > task.matrix.n / BROKEN:
        raise ConnectivityError(
            "A hyperplane in the unknowns' features separates the samples, so the likelihood rises "
            "for ever as the unknowns grow. Use fewer features, add draws, or bound the variable, "
            "as in cp.norm(beta) <= 10."
        )
