"""How noise in the features moves the estimate: the bread of the sandwich."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import Polyhedron, null_space
from elmcvx.inference.moments import Moments
from elmcvx.inference.noise import Noise
from elmcvx.solvers.descent import Task
from elmcvx.solvers.quadratic import reduced_hessian

FEW_LINKS = 30
"""A direction in z that rests on fewer draws than this cannot have its noise measured from them."""


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The problem linearised with some constraints held as equalities.

    Attributes
    ----------
    inverse : K, the inverse Hessian over the sampled z, within the held constraints.
    response : the error of y = (z, c) is ``response @ g``; shape (s + 1, s).
    unused : rows R for which R g is a moment equation that the held constraints leave unsolved.
    """

    inverse: Array
    response: Array
    unused: Array


def _curvature(task: Task, moments: Moments) -> Array:
    """Return the Hessian, lifted just above rounding wherever D is not exactly flat."""
    hessian, flat = moments.derivatives.hessian, task.graph.flat[:-1]
    lift = 1e-12 / task.matrix.n + 1e-15 * np.diag(hessian).max()
    return hessian + lift * (np.eye(len(flat)) - flat @ flat.T)


@np.errstate(under="ignore")
def linearise(task: Task, moments: Moments, held: Polyhedron) -> Sensitivity:
    """Linearise the estimating equations, with the core rows ``held``."""
    matrix, program, flat = task.matrix, task.program, task.graph.flat
    sampled, unsampled, s = matrix.sampled, matrix.unsampled, len(matrix.names)
    hessian, free = _curvature(task, moments), held.free
    stiffness = np.diag(hessian).max() or 1.0
    inverse = free @ np.linalg.solve(reduced_hessian(hessian, free, flat, stiffness), free.T)
    response = np.zeros((s + 1, s))
    response[np.ix_(program.kept, sampled)] = -inverse[:, :-1]
    response[unsampled] = moments.gram[np.ix_(unsampled, sampled)] @ response[sampled]
    response[unsampled, unsampled] -= 1.0
    if program.scale_row is not None:
        row = program.linear.rows[program.scale_row]
        response[-1] -= row @ response / row[-1]
    pinned = null_space(np.hstack([free, flat])[:-1].T).T
    unused = np.zeros((len(pinned), s))
    unused[:, sampled] = pinned - pinned @ hessian @ inverse[:-1, :-1]
    return Sensitivity(inverse[:-1, :-1], response, unused)


@np.errstate(under="ignore")
def guarded_noise(task: Task, moments: Moments) -> Noise:
    """Return Ω, raised to its theoretical value along directions that rest on a few draws.

    Under poor overlap the draws that would show the variance are the ones not yet seen. For
    independent draws theory gives Ω = (H − H diag(1/λ) H) / n, which does not need them.
    """
    matrix, hessian = task.matrix, _curvature(task, moments)
    rows, flat = matrix.sampled, task.graph.flat[:-1]
    sizes, directions = np.linalg.eigh(hessian + 2 * FEW_LINKS / matrix.n * flat @ flat.T)
    weak = sizes * matrix.n < FEW_LINKS
    if not weak.any():
        return moments.noise
    ways = np.zeros((weak.sum(), len(matrix.names)))
    ways[:, rows] = directions[:, weak].T
    sizes = np.maximum(sizes[weak], 1e-12 / matrix.n)
    shares = np.maximum(moments.mean[rows], 1e-300)
    theory = sizes * (1 - np.square(directions[:, weak]).T @ (1 / shares) * sizes) / matrix.n
    extra = np.maximum(theory - ((ways @ moments.independent) * ways).sum(axis=1), 0.0)
    if (others := matrix.unsampled).size:
        # A draw that crosses over takes the unsampled densities' features along with it.
        inner, outer = moments.gram[np.ix_(rows, rows)], moments.gram[np.ix_(rows, others)]
        ways[:, others] = ways[:, rows] @ np.linalg.lstsq(inner, outer, rcond=1e-13)[0]
    return moments.noise.plus(ways.T @ (extra[:, None] * ways), np.inf)
