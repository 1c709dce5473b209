"""One CasADi function from a window's raw samples to its solution, around the NLP that Python solves."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..core import square_root
from ..core.dynamics.signals import NO_READING
from ..core.plan import Plan
from ..core.tuning import OVERLOAD
from ..definition.solvers import NlpSolver
from ..nlp.solve import backends
from ..nlp.solve.posterior import Posterior, posterior_function
from ..nlp.solve.scaling import scaling
from ..nlp.solve.solve import starts_reweighted
from ..nlp.solve.transcription import Transcription
from ..nlp.window.measurement import Measurement
from ..nlp.window.pieces import Piece, Pieces, with_jacobian


def window_function(plan: Plan) -> ca.Function:
    """(u, y, prior mean, prior root, filter states, start, t) -> estimates, cost, gap, optimality.

    Samples and nodes are columns. NaN is a missing reading, and in the prior mean or start asks for a default. Each
    bias and disturbance starts the window at zero, give or take its std.
    """
    settings = plan.settings
    size = plan.sizes.estimates
    constraints = plan.sizes.constraints
    assert isinstance(settings.solver, NlpSolver)
    measurement = Measurement(plan)
    transcription = Transcription(plan, Pieces(plan), measurement, settings.stride, affine=False)
    solver = backends.make_solver("mhe_nlp", transcription, settings.solver)
    setup = _setup(plan, transcription)
    inputs = setup.mx_in()
    start, fixed, readings = setup(*inputs)

    count = transcription.x.numel()
    horizon = settings.horizon
    posterior = posterior_function(transcription)
    unscale = ca.Function("unscale", [transcription.x, transcription.p], [transcription.point, transcription.x_scale])
    limits = np.full((2, count), [[-np.inf], [np.inf]])
    limits[:, transcription.z_index[:, :size]] = np.array([plan.bounds.lower, plan.bounds.upper])[:, None]
    # As in WindowSolver, Huber's loss is approached by reweighted least squares.
    for reweighted in (True, False) if starts_reweighted(plan) else (False,):
        weights = ca.DM.zeros(horizon * measurement.cost.numel_in(2))
        unscaled = ca.DM.ones(plan.sizes.variables + 1 + horizon * constraints)
        at_start = Posterior(*posterior(0, ca.vertcat(fixed, weights, start, unscaled)))
        if reweighted and settings.loss:
            weights = settings.loss.threshold / ca.fmax(ca.fabs(at_start.residuals), settings.loss.threshold)
        nodes = ca.reshape(start[transcription.z_index.ravel().tolist()], -1, horizon)
        scale, unit = scaling(plan, measurement)(nodes, readings, at_start.std)
        margin_scale = ca.vec(transcription.margin_scale(nodes, readings, scale)) if constraints else []
        p = ca.vertcat(fixed, weights, start, scale, unit, margin_scale)
        lower, upper = ((limit - start) / unscale(0, p)[1] for limit in map(ca.DM, limits))
        found = solver(x0=0, p=p, lbx=lower, ubx=upper, lbg=0, ubg=transcription.g_limits)
        start = unscale(found["x"], p)[0]
    gap, gradient = transcription.optimality()(found["x"], p, found["lam_g"], found["lam_x"], 0, transcription.g_limits)
    estimates = start[transcription.z_index[:, plan.slots.reported].ravel().tolist()]
    optimality = gradient / ca.fmax(1, ca.norm_inf(found["lam_g"]))
    return ca.Function("mhe_window_nlp", inputs, [estimates, found["f"] * unit**2, gap, optimality])


def _given(value: ca.SX, default: ca.SX) -> ca.SX:
    return ca.if_else(ca.fabs(value) < OVERLOAD, value, default)


def _setup(plan: Plan, transcription: Transcription) -> ca.Function:
    """The start, the NLP's parameters up to the weights, and the readings, as the engine would pack them."""
    settings = plan.settings
    size = plan.sizes.estimates
    named = plan.sizes.named
    stride = plan.settings.stride
    dt = plan.settings.dt
    u = ca.SX.sym("u", plan.sizes.inputs, plan.schedule.span + 1)
    y = ca.SX.sym("y", plan.sizes.outputs, plan.schedule.span + 1)
    reported = plan.slots.reported
    given_mean = ca.SX.sym("mean", len(reported))
    given_root = ca.SX.sym("root", len(reported), len(reported))
    t = ca.SX.sym("t")
    filters = ca.SX.sym("filters", plan.sizes.filter_states)
    given_start = ca.SX.sym("start", len(reported), settings.horizon)
    mean = ca.SX.zeros(named)
    mean[reported] = given_mean
    root = ca.SX.eye(named)
    root[reported, reported] = given_root
    start = ca.SX.zeros(named, settings.horizon)
    start[reported, :] = given_start
    present = ca.fabs(y) < OVERLOAD
    values = _given(y, ca.SX.zeros(y.shape))
    known = ca.SX(plan.known)
    no_noise = ca.SX.zeros(plan.sizes.input_noise)
    signals = []
    for sample in range(plan.schedule.span + 1):
        signal = plan.signals.of(
            u[:, sample].elements(), t + sample * dt, [np.nan] * plan.sizes.outputs, plan.values, None
        )
        readings = [_given(y[output, sample], NO_READING) for output in plan.signals.wrapped]
        signals.append(plan.signals.replaced(signal, "readings", readings))

    def at_readings(default: ca.SX, sample: int, which: np.ndarray, near: ca.SX) -> ca.SX:
        entries = default.elements()
        for index in np.flatnonzero(which).tolist():
            reading = y[int(plan.prior.measured_by[index]), sample]
            period = plan.signals.periods[plan.prior.measured_by[index]]
            reading -= period * ca.floor((reading - near[index]) / period + 0.5) if period else 0
            entries[index] = _given(reading, entries[index])
        return ca.fmin(ca.fmax(ca.vertcat(*entries), plan.bounds.lower[:named]), plan.bounds.upper[:named])

    guess = ca.SX(plan.prior.guess[:named])
    centre = _given(mean, at_readings(guess, 0, plan.prior.starts_at_reading, guess))
    nodes: list[ca.SX] = []
    readings = []
    pieces = []
    state = filters
    for sample, signal in enumerate(signals):
        following, filtered = plan.functions.filter(state, values[:, sample], present[:, sample], dt)
        if sample % stride == 0:
            cold = at_readings(centre, sample, plan.prior.measured_by >= 0, nodes[-1] if nodes else centre)
            nodes.append(ca.vertcat(_given(start[:, len(nodes)], cold), no_noise, state))
            whitening = _whitening(plan, present[:, sample], sample // stride)
            readings.append(ca.vertcat(*signal, present[:, sample], dt, values[:, sample], filtered, whitening, known))
        drive = plan.signals.drive(signal, signals[min(sample + 1, plan.schedule.span)], 0, dt)
        piece = Piece(
            drive=drive,
            step=dt / settings.substeps,
            present=[present[:, sample]],
            renews=1.0,
            interval=dt,
            known=[known],
            filters_known=[known],
        )
        pieces.append(ca.vertcat(*transcription.pieces.join(piece)))
        state = following

    noise = []
    for index, z in enumerate(nodes[:-1]):
        following = nodes[index + 1][:size], ca.vertcat(ca.SX(0, 1), *signals[(index + 1) * stride]), known
        slack = (
            plan.functions.constraints.slack(*following, plan.noise.process_std, 0)
            if plan.sizes.equalities
            else ca.SX(size, 0)
        )
        noise.append(_noise(plan, transcription, z, pieces[index * stride : (index + 1) * stride], slack))
    prior_root = (
        ca.diagcat(root, ca.SX.eye(plan.sizes.input_noise)) if plan.prior.is_given else ca.SX.eye(size)
    )  # C's rows are columns
    weights = [0] * plan.sizes.diffuse + [1] * (size - plan.sizes.diffuse)
    arrival = [centre, no_noise, filters, ca.vec(prior_root), ca.SX.zeros(size * plan.sizes.filter_states), *weights]
    later = [ca.vertcat(ca.SX.zeros(transcription.n_w), z) for z in nodes[1:]]
    outputs = [
        ca.vertcat(ca.SX.zeros(size), nodes[0], *later),
        ca.vertcat(*arrival, *readings, *pieces[:-1], *noise),
        ca.horzcat(*readings),
    ]
    inputs = [u, y, given_mean, given_root, filters, given_start, t]
    return ca.Function("setup", inputs, list(map(ca.densify, outputs)), {"cse": True})


def _whitening(plan: Plan, present: ca.SX, position: int) -> ca.SX:
    weights = present[plan.noise.channel_output.tolist(), 0] / plan.noise.channel_std(plan.noise.output_std)
    if plan.noise.is_diagonal:
        return weights
    covariance = plan.noise.output_covariance[position if plan.noise.differs_by_position else 0]
    factor = ca.chol(covariance * ca.mtimes(present, present.T) + ca.diag(1 - present)).T
    matrix = ca.diagcat(
        ca.solve(factor, ca.diag(present)), ca.diag(weights)[plan.sizes.outputs :, plan.sizes.outputs :]
    )
    return ca.vec(ca.densify(matrix.T))


def _noise(plan: Plan, transcription: Transcription, z: ca.SX, path: list[ca.SX], slack: ca.SX) -> ca.SX:
    std = transcription.pieces.noise_std(ca.vertcat(path[0], plan.noise.process_std))
    if transcription.has_diagonal_noise or not plan.noise.is_disturbed:
        return std[: transcription.n_w, 0]
    root = ca.SX(plan.sizes.variables, plan.sizes.variables)
    linearised = with_jacobian(transcription.pieces.function)
    for row in path:
        noise = transcription.pieces.noise_root(z, ca.vertcat(row, plan.noise.process_std))
        noise = ca.sparsify(ca.vertcat(noise, ca.SX(plan.sizes.filter_states, noise.size2())))
        z, transition = linearised(z, row)
        root = square_root.symbolic_time_update(root, transition, noise)
    if plan.sizes.equalities:
        root = square_root.symbolic_triangular(
            ca.horzcat(root, ca.vertcat(slack, ca.SX(plan.sizes.filter_states, plan.sizes.equalities)))
        )
    return ca.vec(ca.densify(root.T))
