"""One CasADi function from a window's raw samples to its solution, around the NLP that Python solves."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..core.samples import INFINITE_READING
from ..core.signals import NO_READING
from ..nlp import backends
from ..nlp.fitting import starts_reweighted
from ..nlp.measurement import Measurement
from ..nlp.motion import Pieces, with_jacobian
from ..nlp.scaling import scaling
from ..nlp.transcription import Transcription
from ..spec.solvers import NlpSolver


def window_function(plan: Plan) -> ca.Function:
    """(u, y, prior mean, prior root, filter states, start, t) -> estimates, cost, gap, optimality.

    Samples and nodes are columns. NaN is a missing reading, and in the prior mean or start asks for a default.
    """
    settings, size, constraints = plan.settings, plan.n_estimates, plan.n_constraints
    assert isinstance(settings.solver, NlpSolver)
    measurement = Measurement(plan)
    transcription = Transcription(plan, Pieces(plan), measurement, settings.stride, affine=False)
    solver = backends.make_solver("mhe_nlp", transcription, settings.solver)
    setup = _setup(plan, transcription)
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
        std, residuals, *_ = review(
            0, ca.vertcat(fixed, weights, start, ca.DM.ones(plan.n_variables + 1 + horizon * constraints))
        )
        if reweighted and settings.loss:
            weights = settings.loss.threshold / ca.fmax(ca.fabs(residuals), settings.loss.threshold)
        nodes = ca.reshape(start[transcription.z_index.ravel().tolist()], -1, horizon)
        scale, unit = scaling(plan, measurement)(nodes, readings, std)
        margin_scale = ca.vec(transcription.margin_scale(nodes, readings, scale)) if constraints else []
        p = ca.vertcat(fixed, weights, start, scale, unit, margin_scale)
        lower, upper = ((limit - start) / unscale(0, p)[1] for limit in map(ca.DM, limits))
        found = solver(x0=0, p=p, lbx=lower, ubx=upper, lbg=0, ubg=transcription.g_limits)
        start = unscale(found["x"], p)[0]
    gap, gradient = transcription.optimality()(found["x"], p, found["lam_g"], found["lam_x"], 0, transcription.g_limits)
    estimates = start[transcription.z_index[:, : plan.n_named].ravel().tolist()]
    optimality = gradient / ca.fmax(1, ca.norm_inf(found["lam_g"]))
    return ca.Function("mhe_window_nlp", inputs, [estimates, found["f"] * unit**2, gap, optimality])


def _given(value: ca.SX, default: ca.SX) -> ca.SX:
    return ca.if_else(ca.fabs(value) < INFINITE_READING, value, default)


def _setup(plan: Plan, transcription: Transcription) -> ca.Function:
    """The start, the NLP's parameters up to the weights, and the readings, as the engine would pack them."""
    settings, size, named, stride, dt = (
        plan.settings,
        plan.n_estimates,
        plan.n_named,
        plan.settings.stride,
        plan.settings.dt,
    )
    u, y = ca.SX.sym("u", plan.n_inputs, plan.span + 1), ca.SX.sym("y", plan.n_outputs, plan.span + 1)
    mean, root, t = ca.SX.sym("mean", named), ca.SX.sym("root", named, named), ca.SX.sym("t")
    filters, start = ca.SX.sym("filters", plan.n_filter_states), ca.SX.sym("start", named, settings.horizon)
    present, values = ca.fabs(y) < INFINITE_READING, _given(y, ca.SX.zeros(y.shape))
    known, no_noise, signals = ca.SX(plan.known), ca.SX.zeros(plan.n_noise), []
    for sample in range(plan.span + 1):
        signal = plan.signals.of(u[:, sample].elements(), t + sample * dt, [np.nan] * plan.n_outputs, plan.values, None)
        readings = [_given(y[output, sample], NO_READING) for output in plan.signals.wrapped]
        signals.append(plan.signals.replaced(signal, "readings", readings))

    def at_readings(default: ca.SX, sample: int, which: np.ndarray, near: ca.SX) -> ca.SX:
        entries = default.elements()
        for index in np.flatnonzero(which).tolist():
            reading, period = y[int(plan.measured_by[index]), sample], plan.periods[plan.measured_by[index]]
            reading -= period * ca.floor((reading - near[index]) / period + 0.5) if period else 0
            entries[index] = _given(reading, entries[index])
        return ca.fmin(ca.fmax(ca.vertcat(*entries), plan.lower[:named]), plan.upper[:named])

    guess = ca.SX(plan.guess[:named])
    centre = _given(mean, at_readings(guess, 0, plan.starts_at_reading, guess))
    nodes: list[ca.SX] = []
    readings, pieces, state = [], [], filters
    for sample, signal in enumerate(signals):
        following, filtered = plan.stage.filter(state, values[:, sample], present[:, sample], dt)
        if sample % stride == 0:
            cold = at_readings(centre, sample, plan.measured_by >= 0, nodes[-1] if nodes else centre)
            nodes.append(ca.vertcat(_given(start[:, len(nodes)], cold), no_noise, state))
            whitening = _whitening(plan, present[:, sample], sample // stride)
            readings.append(ca.vertcat(*signal, present[:, sample], dt, values[:, sample], filtered, whitening, known))
        drive = plan.signals.drive(signal, signals[min(sample + 1, plan.span)], 0, dt)
        rest = [dt, known, *[known] * bool(plan.n_filter_states)]
        pieces.append(
            ca.vertcat(*transcription.layout.row(drive, dt / settings.substeps, [present[:, sample]], True, rest))
        )
        state = following

    noise = []
    for index, z in enumerate(nodes[:-1]):
        following = nodes[index + 1][:size], ca.vertcat(ca.SX(0, 1), *signals[(index + 1) * stride]), known
        slack = plan.stage.constraints.slack(*following, plan.process_std, 0) if plan.n_equalities else ca.SX(size, 0)
        noise.append(_noise(plan, transcription, z, pieces[index * stride : (index + 1) * stride], slack))
    prior_root = (
        ca.diagcat(root, ca.SX.eye(plan.n_noise)) if plan.has_prior else ca.SX.eye(size)
    )  # C's rows are columns
    weights = [0] * plan.n_free + [1] * (size - plan.n_free)
    arrival = [centre, no_noise, filters, ca.vec(prior_root), ca.SX.zeros(size * plan.n_filter_states), *weights]
    later = [ca.vertcat(ca.SX.zeros(len(transcription.noisy)), z) for z in nodes[1:]]
    outputs = [
        ca.vertcat(ca.SX.zeros(size), nodes[0], *later),
        ca.vertcat(*arrival, *readings, *pieces[:-1], *noise),
        ca.horzcat(*readings),
    ]
    return ca.Function("setup", [u, y, mean, root, filters, start, t], list(map(ca.densify, outputs)), {"cse": True})


def _whitening(plan: Plan, present: ca.SX, position: int) -> ca.SX:
    weights = present[plan.channel_output.tolist(), 0] / plan.channel_std(plan.output_std)
    if plan.noise_is_diagonal:
        return weights
    covariance = plan.output_covariance[position if len(plan.output_covariance) > 1 else 0]
    factor = ca.chol(covariance * ca.mtimes(present, present.T) + ca.diag(1 - present)).T
    matrix = ca.diagcat(ca.solve(factor, ca.diag(present)), ca.diag(weights)[plan.n_outputs :, plan.n_outputs :])
    return ca.vec(ca.densify(matrix.T))


def _noise(plan: Plan, transcription: Transcription, z: ca.SX, path: list[ca.SX], slack: ca.SX) -> ca.SX:
    std = transcription.layout.std(ca.vertcat(path[0], plan.process_std))
    if transcription.diagonal or not plan.is_disturbed:
        return std[transcription.noisy.tolist(), 0]
    noise = ca.sparsify(ca.diag(ca.vertcat(std, ca.SX(plan.n_filter_states, 1))))
    root, linearised = ca.SX(*noise.shape), with_jacobian(transcription.piece)
    for row in path:
        z, transition = linearised(z, row)
        root = roots.predict(root, transition, noise)
    if plan.n_equalities:
        root = roots.triangular(ca.horzcat(root, ca.vertcat(slack, ca.SX(plan.n_filter_states, plan.n_equalities))))
    return ca.vec(ca.densify(root.T))
