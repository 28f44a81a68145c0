"""From a task to an analysis: solve, certify, linearise, and apply what was deferred."""

from dataclasses import replace

import numpy as np

from elmcvx.arrays import Array
from elmcvx.errors import SolverError
from elmcvx.formulation.matrix import WeightMatrix
from elmcvx.formulation.program import Program
from elmcvx.formulation.region import Region
from elmcvx.formulation.tiles import Tiles
from elmcvx.inference.analysis import Analysis
from elmcvx.inference.controls import Controls
from elmcvx.inference.deferred import Setters, feasible, is_feasible, require_seen, root_of
from elmcvx.inference.features import complete_z
from elmcvx.inference.likelihood import beyond_first_order, require_within_hull
from elmcvx.inference.links import WeakestLink
from elmcvx.inference.moments import Moments, measure
from elmcvx.inference.sensitivity import Sensitivity, followed, guarded_noise, linearise
from elmcvx.solvers.descent import Task
from elmcvx.solvers.dispatch import Optimum, optimise
from elmcvx.solvers.kkt import Certificate, certify

MOST_ANCHORS = 12
SETTLED = 0.01
"""D is linearised again until the answer moves less than this part of an error of at most this."""
ROUNDING_ALONE = 1e-20
"""Variances this small mean that the densities are all alike, and give no metric."""
NO_LINK = 1e-3
"""Two densities that share fewer draws than this leave their ratio to a sum or a measurement."""


def solved(task: Task, solver: str, control_variates: bool) -> Analysis:
    """Solve, and solve again with any sums and measurements held where the last answer put them."""
    require_within_hull(task.program, task.matrix)
    task = replace(task, tiles=Tiles(task.matrix))
    if task.program.holdable.any() and not task.graph.is_connected:
        y = np.zeros(task.matrix.size + 1)
        y[task.program.kept] = task.start()
        task = replace(task, program=replace(task.program.at(y), anchor=y))
    for _ in range(MOST_ANCHORS):
        analysis = analyse(optimise(task, solver), control_variates)
        program, y = analysis.program, analysis.y
        rows = program.linear.rows[program.holdable]
        moved = y[task.matrix.sampled] - analysis.optimum.x[:-1]
        if not len(rows) or not analysis.fitted or np.ptp(moved) < 1e-9:
            break
        anchor = task.program.anchor
        allowed = SETTLED * np.minimum(analysis.released_errors(rows)[0], SETTLED) + 1e-7
        if anchor is not None and np.all(np.abs(rows @ (y - anchor)) <= allowed):
            break
        task = replace(task, program=replace(task.program.at(y), anchor=y))
    return analysis


@np.errstate(under="ignore")
def analyse(optimum: Optimum, control_variates: bool) -> Analysis:
    """Check that the optimum is one, and is unique; then work out the estimate and its errors."""
    task = optimum.task
    matrix, program = task.matrix, task.program
    z, unseen = complete_z(matrix, optimum.x[:-1])
    require_seen(program, matrix, unseen)
    moments = measure(matrix, z, task.tiles or Tiles(matrix, False))
    optimum = replace(optimum, task=(task := replace(task, tiles=None)))
    y, gradient = _observed(task, moments, z, optimum.x[-1])
    certificate = certify(task, optimum.x, moments.derivatives)
    if optimum.solver == "newton" and 0 < certificate.distance < 1e-4:
        optimum, moments, y, certificate = _last_step(optimum, moments, y, certificate)
        gradient = _observed(task, moments, z, 0.0)[1]
    sensitivity, setters, has_scale = _linearised(optimum.task, moments, certificate)
    _require_converged(optimum, certificate, moments)

    z, (program, y) = y[: len(z)], setters.met(optimum.task.program, y)
    noise = guarded_noise(task, moments).with_measurements(int(np.count_nonzero(program.errors)))
    response, own = _with_measurements(program, sensitivity.response, setters)
    released = y + response[:, : matrix.size] @ gradient
    surplus = program.deferred & program.linear.equal
    surplus[setters.rows] = False
    controls, used = Controls.of(
        np.pad(sensitivity.unused, ((0, 0), (0, own.shape[1] - matrix.size))),
        sensitivity.unused @ gradient,
        program.linear.rows[surplus] @ response - own[surplus],
        -program.linear.slack(released)[surplus],
        program.efficient[surplus],
        noise,
        control_variates,
    )
    raw, fitted, stretch = response, 0.0, None
    is_corrected = control_variates or bool(program.efficient.any())
    if len(used.rows):
        used = used.plausible()
        change, response, noise = used.regress(raw, noise)
        if matrix.observed:
            change += response[:, : matrix.size] @ beyond_first_order(matrix, z, used)
        change, fitted = released + change - y, used.estimated(matrix.size)
        # An unsampled constant is a plain average, so its correction is linear in ℓ, not in z.
        change[matrix.unsampled] = -np.log1p(np.maximum(-change[matrix.unsampled], -0.9))
        program, y = program.at(y + change), y + change
        if not program.errors[setters.rows].any():
            program, y = setters.met(program, y)
        released = y
    if not is_feasible(program, y) or (program.cones and len(used.rows)):
        if is_corrected:
            left, before = (r @ noise.total @ r.T for r in (response, raw))
            size = 1e-6 * before.diagonal().max()
            stretch = root_of(left + 1e-6 * before + size * setters.loose @ setters.loose.T)
            stretch = stretch if size > ROUNDING_ALONE else np.eye(len(y))
        y = feasible(program, matrix, y, stretch)
        if stretch is not None:
            y = Region(program.at(y)).within_cones(y, stretch)
    return Analysis(
        *(optimum, control_variates, program.at(y), z, unseen, moments, certificate, sensitivity),
        *(noise, controls, has_scale, y, released, raw, response, fitted),
    )


def _observed(task: Task, moments: Moments, z: Array, c: float) -> tuple[Array, Array]:
    """Return y at the optimum, and the g that its moment equations leave over."""
    matrix, gradient = task.matrix, np.zeros(task.matrix.size)
    rows = np.array([observed.row for observed in matrix.observed], int)
    means = moments.mean[len(z) :] / moments.mean[rows]
    gradient[matrix.sampled] = moments.derivatives.gradient
    gradient[len(z) :] = means * gradient[rows]
    return np.concatenate([z, means, [c]]), gradient


def _last_step(
    optimum: Optimum, moments: Moments, y: Array, certificate: Certificate
) -> tuple[Optimum, Moments, Array, Certificate]:
    """Take one more Newton step, which is so short that its effect is linear to rounding."""
    task, here, step = optimum.task, moments.derivatives, certificate.step
    move = (
        task.steps(here.hessian)(optimum.x, here.gradient)
        if task.program.core_curves
        else step.move
    )
    here, x = replace(here, gradient=here.gradient + here.hessian @ move[:-1]), optimum.x + move
    task, y = (
        replace(task, program=task.program.at_core(x)),
        y + followed(task, moments, move[:, None])[:, 0],
    )
    # Without curves the step's own multipliers hold at its end, where nothing is left to move.
    known = None if task.program.core_curves else replace(step, move=0 * move)
    return (
        replace(optimum, task=task, x=x),
        replace(moments, derivatives=here),
        y,
        certify(task, x, here, known),
    )


def _linearised(
    task: Task, moments: Moments, certificate: Certificate
) -> tuple[Sensitivity, Setters, bool]:
    """Linearise with the core's equalities held, and refuse a ratio that nothing determines."""
    matrix, program, core = task.matrix, task.program, task.program.core
    ours = (program.deferred | program.is_gauge_of_scale)[program.in_core]
    rigid = np.zeros(len(ours), bool)
    rigid[~ours] = core.only(~ours).rigid(certificate.tight[~ours])
    if program.holdable.any():
        links = moments.gram[np.ix_(matrix.sampled, matrix.sampled)] * matrix.n > NO_LINK
        task = replace(task, graph=replace(task.graph, arrows=links))
    sensitivity = pressed = linearise(task, moments, core.held(rigid))
    setters = Setters.of(program, sensitivity.loose)
    known = core.held(rigid)
    if len(setters.rows):
        slopes = program.linear.rows[setters.rows] @ followed(task, moments, task.graph.flat)
        known = known.cut(slopes @ task.graph.flat.T, 0.0, True, 0)
    task.graph.require_unique(known)
    if WeakestLink.of(matrix, sensitivity.inverse).is_broken and np.any(certificate.tight & ~rigid):
        pressed = linearise(task, moments, core.held(certificate.tight))
    WeakestLink.of(matrix, pressed.inverse).require(task.graph)
    return sensitivity, setters, task.graph.has_scale(known.only(known.owners >= 0))


def extended(analysis: Analysis, matrix: WeightMatrix) -> Analysis:
    """Analyse the same optimum for a matrix with more unsampled densities or means."""
    task, old = analysis.optimum.task, analysis.matrix
    program = task.program.widened(old.size, len(matrix.observed) - len(old.observed))
    program = program.widened(len(old.names), len(matrix.names) - len(old.names))
    optimum = replace(analysis.optimum, task=replace(task, matrix=matrix, program=program))
    return analyse(optimum, analysis.control_variates)


def _require_converged(optimum: Optimum, certificate: Certificate, moments: Moments) -> None:
    # The step that is left would move the answer by about √gain standard errors.
    gain = certificate.residual * certificate.distance * optimum.task.matrix.n
    is_rounding = certificate.distance <= 100 * moments.derivatives.rounding and gain < 1e-2
    if not (certificate.distance <= optimum.accuracy or is_rounding or gain < 1e-14):
        raise SolverError(
            f"The {optimum.solver} solver stopped {certificate.distance:.1g} from the optimum, "
            f"with KKT residual {certificate.residual:.1g}. Try another solver, and check that the "
            "densities overlap."
        )


def held_response(analysis: Analysis) -> Array:
    """Return the response with the active core inequalities held, and without any controls."""
    task, program = analysis.optimum.task, analysis.program
    ours = (task.program.deferred | task.program.is_gauge_of_scale)[task.program.in_core]
    held = linearise(
        task, analysis.moments, task.program.core.held(analysis.certificate.tight & ~ours)
    )
    return _with_measurements(program, held.response, Setters.of(program, held.loose))[0]


def _with_measurements(program: Program, response: Array, setters: Setters) -> tuple[Array, Array]:
    """Return the response once the setters are met, and the error of each row's own value.

    Each measurement's error is one more entry of g, with variance 1.
    """
    measured, size = np.flatnonzero(program.errors), response.shape[1]
    errors = np.minimum(program.errors / program.lengths, 1e100)  # Its square must not overflow.
    own = np.zeros((len(program.errors), size + len(measured)))
    own[measured, size + np.arange(len(measured))] = errors[measured]
    if len(measured):
        response = np.pad(response, ((0, 0), (0, len(measured))))
    if len(rows := setters.rows):
        response = response - setters.gains(program) @ (
            program.linear.rows[rows] @ response - own[rows]
        )
    return response, own
