"""One CasADi function from a window's raw samples to its solution, around the NLP that Python solves."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..core.samples import INFINITE_READING
from ..nlp import backends
from ..nlp.fitting import starts_reweighted
from ..nlp.measurement import Measurement
from ..nlp.motion import piece_function, with_jacobian
from ..nlp.scaling import scaling
from ..nlp.transcription import Transcription
from ..spec.solvers import NlpSolver


def window_function(plan: Plan) -> ca.Function:
    """(u, y, prior mean, prior root, filter states, start) -> estimates, cost, gap, optimality.

    Samples and nodes are columns. NaN is a missing reading, and in the prior mean or start asks for a default.
    """
    settings, piece, size = plan.settings, piece_function(plan), plan.n_estimates
    assert isinstance(settings.solver, NlpSolver)
    measurement = Measurement(plan)
    transcription = Transcription(plan, piece, measurement, settings.stride, affine=False)
    solver = backends.make_solver("mhe_nlp", transcription, settings.solver)
    setup = _setup(plan, transcription, piece)
    inputs = setup.mx_in()
    start, fixed, readings = setup(*inputs)

    count, horizon = transcription.x.numel(), settings.horizon
    review, unscale = (
        transcription.review(),
        ca.Function("unscale", [transcription.x, transcription.p], [transcription.point, transcription.x_scale]),
    )
    limits = np.full((2, count), [[-np.inf], [np.inf]])
    limits[:, transcription.z_index[:, :size]] = np.array([plan.lower, plan.upper])[:, None]
    # As in Fitter.fit, Huber's loss is approached by reweighted least squares.
    for reweighted in (True, False) if starts_reweighted(plan) else (False,):
        weights = ca.DM.zeros(horizon * measurement.cost.numel_in(2))
        std, residuals, *_ = review(0, ca.vertcat(fixed, weights, start, ca.DM.ones(plan.n_variables + 1)))
        if reweighted and settings.loss:
            weights = settings.loss.threshold / ca.fmax(ca.fabs(residuals), settings.loss.threshold)
        nodes = ca.reshape(start[transcription.z_index.ravel().tolist()], -1, horizon)
        scale, unit = scaling(plan, measurement)(nodes, readings, std)
        p = ca.vertcat(fixed, weights, start, scale, unit)
        lower, upper = ((limit - start) / unscale(0, p)[1] for limit in map(ca.DM, limits))
        found = solver(x0=0, p=p, lbx=lower, ubx=upper, lbg=0, ubg=0)
        start = unscale(found["x"], p)[0]
    gap, gradient = transcription.optimality()(found["x"], p, found["lam_g"], found["lam_x"])
    estimates = start[transcription.z_index[:, :size].ravel().tolist()]
    optimality = gradient / ca.fmax(1, ca.norm_inf(found["lam_g"]))
    return ca.Function("mhe_window_nlp", inputs, [estimates, found["f"] * unit**2, gap, optimality])


def _given(value: ca.SX, default: ca.SX) -> ca.SX:
    return ca.if_else(ca.fabs(value) < INFINITE_READING, value, default)


def _setup(plan: Plan, transcription: Transcription, piece: ca.Function) -> ca.Function:
    """The start, the NLP's parameters up to the weights, and the readings, as the engine would pack them."""
    settings, size, stride = plan.settings, plan.n_estimates, plan.settings.stride
    u, y = ca.SX.sym("u", plan.n_inputs, plan.span + 1), ca.SX.sym("y", plan.n_outputs, plan.span + 1)
    mean, root = ca.SX.sym("mean", size), ca.SX.sym("root", size, size)
    filters, start = ca.SX.sym("filters", plan.n_filter_states), ca.SX.sym("start", size, settings.horizon)
    present, values = ca.fabs(y) < INFINITE_READING, _given(y, ca.SX.zeros(y.shape))

    def at_readings(default: ca.SX, sample: int, which: np.ndarray) -> ca.SX:
        entries = [
            _given(y[int(output), sample], default[i]) if which[i] else default[i]
            for i, output in enumerate(plan.measured_by)
        ]
        return ca.fmin(ca.fmax(ca.vertcat(*entries), plan.lower), plan.upper)

    known = ca.SX(plan.known)
    centre = _given(mean, at_readings(ca.SX(plan.guess), 0, plan.starts_at_reading))
    nodes, readings, pieces, state = [], [], [], filters
    for sample in range(plan.span + 1):
        following, filtered = plan.stage.filter(state, values[:, sample], present[:, sample], settings.dt)
        if sample % stride == 0:
            position = sample // stride
            nodes.append(
                ca.vertcat(_given(start[:, position], at_readings(centre, sample, plan.measured_by >= 0)), state)
            )
            whitening = _whitening(plan, present[:, sample], position)
            readings.append(
                ca.vertcat(u[:, sample], present[:, sample], settings.dt, values[:, sample], filtered, whitening, known)
            )
        pieces.append(
            ca.vertcat(
                u[:, sample],
                settings.dt / settings.substeps,
                present[:, sample],
                settings.dt,
                known,
                *[known] * bool(plan.n_filter_states),
            )
        )
        state = following

    noise = [
        _noise(plan, transcription, piece, z, pieces[j * stride : (j + 1) * stride]) for j, z in enumerate(nodes[:-1])
    ]
    prior_root = root if plan.has_prior else ca.SX.eye(size)  # C's rows are CasADi's columns
    arrival = [
        centre,
        filters,
        ca.vec(prior_root),
        ca.SX.zeros(size * plan.n_filter_states),
        ca.SX.ones(size) * plan.has_prior,
    ]
    later = [ca.vertcat(ca.SX.zeros(len(transcription.noisy)), z) for z in nodes[1:]]
    outputs = [
        ca.vertcat(ca.SX.zeros(size), nodes[0], *later),
        ca.vertcat(*arrival, *readings, *pieces[:-1], *noise),
        ca.horzcat(*readings),
    ]
    return ca.Function(
        "setup", [u, y, mean, root, filters, start], [ca.densify(output) for output in outputs], {"cse": True}
    )


def _whitening(plan: Plan, present: ca.SX, position: int) -> ca.SX:
    weights = present[plan.channel_output.tolist(), 0] / plan.channel_std(plan.output_std)
    if plan.noise_is_diagonal:
        return weights
    covariance = plan.output_covariance[position if len(plan.output_covariance) > 1 else 0]
    factor = ca.chol(covariance * ca.mtimes(present, present.T) + ca.diag(1 - present)).T
    matrix = ca.diagcat(ca.solve(factor, ca.diag(present)), ca.diag(weights)[plan.n_outputs :, plan.n_outputs :])
    return ca.vec(ca.densify(matrix.T))


def _noise(plan: Plan, transcription: Transcription, piece: ca.Function, z: ca.SX, path: list[ca.SX]) -> ca.SX:
    if transcription.diagonal or not plan.has_process_noise:
        return ca.SX(plan.process_std[transcription.noisy])
    noise = ca.SX(ca.sparsify(ca.diag(ca.DM([*plan.process_std, *np.zeros(plan.n_filter_states)]))))
    root, linearised = ca.SX(*noise.shape), with_jacobian(piece)
    for row in path:
        z, transition = linearised(z, row)
        root = roots.predict(root, transition, noise)
    return ca.vec(ca.densify(root.T))
