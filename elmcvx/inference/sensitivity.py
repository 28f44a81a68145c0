"""How noise in the features moves the estimate: the bread of the sandwich."""

from dataclasses import dataclass

import numpy as np

from elmcvx.arrays import Array
from elmcvx.formulation.polyhedron import Polyhedron, null_space
from elmcvx.inference.moments import Moments
from elmcvx.inference.noise import Noise
from elmcvx.solvers.descent import Task
from elmcvx.solvers.quadratic import factored, loose_directions, with_scale

FEW_LINKS = 30
"""A direction in z that rests on fewer draws than this cannot have its noise measured from them."""


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The problem linearised with some constraints held as equalities.

    Attributes
    ----------
    inverse : K, the inverse Hessian over x, within the held constraints.
    response : the error of y is ``response @ g``; shape (features + 1, features).
    unused : rows R for which R g is a moment equation that the held constraints leave unsolved.
    loose : columns, the directions in y about which the draws and the held constraints are silent.
    """

    inverse: Array
    response: Array
    unused: Array
    loose: Array


def _curvature(task: Task, moments: Moments) -> Array:
    """Return the Hessian, lifted just above rounding wherever D is not exactly flat."""
    hessian, flat = moments.derivatives.hessian, task.graph.flat[:-1]
    lift = 1e-12 / task.matrix.n + 1e-15 * np.diag(hessian).max()
    lifted = hessian - lift * flat @ flat.T
    lifted.flat[:: len(lifted) + 1] += lift
    return lifted


def _inverted(lower: Array) -> Array:
    """Invert a lower triangular matrix by halves. SciPy's BLAS threads would fight NumPy's."""
    if len(lower) <= 64:
        return np.linalg.inv(lower)
    k, found = len(lower) // 2, np.zeros_like(lower)
    found[:k, :k], found[k:, k:] = _inverted(lower[:k, :k]), _inverted(lower[k:, k:])
    found[k:, :k] = -found[k:, k:] @ lower[k:, :k] @ found[:k, :k]
    return found


def followed(task: Task, moments: Moments, moves: Array) -> Array:
    """Return the moves of y, in columns, that go with moves of x."""
    matrix, s = task.matrix, len(task.matrix.names)
    sampled, unsampled = matrix.sampled, matrix.unsampled
    full = np.zeros((matrix.size + 1, moves.shape[1]))
    full[task.program.kept] = moves
    full[unsampled] = moments.gram[np.ix_(unsampled, sampled)] @ moves[:-1]
    for k, observed in enumerate(matrix.observed, s):
        whole, gram = moments.mean[observed.row], moments.gram[:, sampled]
        full[k] = (moments.mean[k] / whole * gram[observed.row] - gram[k]) @ moves[:-1] / whole
    return full


@np.errstate(under="ignore")
def linearise(task: Task, moments: Moments, held: Polyhedron) -> Sensitivity:
    """Linearise the estimating equations, with the core rows ``held``."""
    matrix, flat = task.matrix, task.graph.flat
    sampled, unsampled, hessian = matrix.sampled, matrix.unsampled, _curvature(task, moments)
    root = factored(with_scale(hessian), held, flat, np.diag(hessian).max() or 1.0, 0.0)
    half = held.free_part(_inverted(root))
    inverse = half.T @ half
    response = np.zeros((matrix.size + 1, matrix.size))
    response[:, matrix.sampled_rows] = followed(task, moments, -inverse[:, :-1])
    response[unsampled, unsampled] -= 1.0
    for k, observed in enumerate(matrix.observed, len(matrix.names)):
        whole = moments.mean[observed.row]
        response[k, k] += 1 / whole
        response[k, observed.row] -= moments.mean[k] / whole**2
    pinned = (null_space(flat.T @ held.normals.T).T @ held.normals)[:, :-1]
    unused = np.zeros((len(pinned), matrix.size))
    unused[:, sampled] = pinned - pinned @ hessian @ inverse[:-1, :-1]
    return Sensitivity(
        inverse, response, unused, followed(task, moments, loose_directions(held, flat))
    )


@np.errstate(under="ignore")
def guarded_noise(task: Task, moments: Moments) -> Noise:
    """Return a measured Ω, raised to its theoretical value along directions that few draws fix.

    Under poor overlap the draws that would show the variance are the ones not yet seen. For
    independent draws theory gives Ω = (H − H diag(1/λ) H) / n, which does not need them.
    """
    if moments.dependence is None:
        return moments.noise
    matrix, hessian = task.matrix, _curvature(task, moments)
    rows, flat = matrix.sampled, task.graph.flat[:-1]
    sizes, directions = np.linalg.eigh(hessian + 2 * FEW_LINKS / matrix.n * flat @ flat.T)
    weak = sizes * matrix.n < FEW_LINKS
    if not weak.any():
        return moments.noise
    ways = np.zeros((weak.sum(), matrix.size))
    ways[:, rows] = directions[:, weak].T
    sizes = np.maximum(sizes[weak], 1e-12 / matrix.n)
    shares = np.maximum(moments.mean[rows], 1e-300)
    theory = sizes * (1 - np.square(directions[:, weak]).T @ (1 / shares) * sizes) / matrix.n
    extra = np.maximum(theory - moments.noise.along(ways)[0], 0.0)
    if (others := np.delete(np.arange(matrix.size), rows)).size:
        # A draw that crosses over takes the unsampled densities' features along with it.
        inner, outer = moments.gram[np.ix_(rows, rows)], moments.gram[np.ix_(rows, others)]
        ways[:, others] = ways[:, rows] @ np.linalg.lstsq(inner, outer, rcond=1e-13)[0]
    return moments.noise.plus(ways.T @ (extra[:, None] * ways))
