"""One CasADi function from a window's raw samples to its solution, around the NLP that Python solves."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..core.samples import INFINITE_READING
from ..nlp import backends
from ..nlp.measurement import Measurement
from ..nlp.motion import piece_function, with_jacobian
from ..nlp.transcription import Transcription
from ..spec.solvers import NlpSolver


def window_function(plan: Plan) -> ca.Function:
    """(u, y, prior mean, prior root, filter states, start) -> estimates, cost, gap, optimality.

    Samples and nodes are columns. NaN is a missing reading, and in the prior mean or start asks for a default.
    """
    settings, piece, size = plan.settings, piece_function(plan), plan.n_estimates
    assert isinstance(settings.solver, NlpSolver)
    transcription = Transcription(plan, piece, Measurement(plan), settings.stride, affine=False)
    solver = backends.make_solver("mhe_nlp", transcription, settings.solver)
    setup = _setup(plan, transcription, piece)
    inputs = setup.mx_in()
    start, p = setup(*inputs)

    x, nlp = transcription.x, transcription.nlp
    multipliers = ca.MX.sym("multipliers", nlp["g"].numel())
    slope = ca.Function(
        "slope", [x, nlp["p"], multipliers], [ca.gradient(nlp["f"] + ca.dot(multipliers, nlp["g"]), x), nlp["g"]]
    )
    bounds = np.full((2, x.numel()), [[-np.inf], [np.inf]])
    bounds[:, transcription.z_index[:, :size]] = np.array([plan.lower, plan.upper])[:, None]
    found = solver(x0=start, p=p, lbx=bounds[0], ubx=bounds[1], lbg=0, ubg=0)
    gradient, gaps = slope(found["x"], p, found["lam_g"])
    estimates = found["x"][transcription.z_index[:, :size].ravel().tolist()]
    gap = ca.norm_inf(gaps) / ca.fmax(1, ca.norm_inf(found["x"]))
    optimality = ca.norm_inf(gradient + found["lam_x"]) / ca.fmax(1, ca.norm_inf(found["lam_g"]))
    return ca.Function("mhe_window_nlp", inputs, [estimates, found["f"], gap, optimality])


def _given(value: ca.SX, default: ca.SX) -> ca.SX:
    return ca.if_else(ca.fabs(value) < INFINITE_READING, value, default)


def _setup(plan: Plan, transcription: Transcription, piece: ca.Function) -> ca.Function:
    """The start and the parameters of the NLP, as the engine would pack them for evenly spaced samples."""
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
                ca.vertcat(u[:, sample], present[:, sample], settings.dt, values[:, sample], filtered, whitening)
            )
        pieces.append(ca.vertcat(u[:, sample], settings.dt / settings.substeps, present[:, sample], settings.dt))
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
    outputs = [ca.vertcat(ca.SX.zeros(size), nodes[0], *later), ca.vertcat(*arrival, *readings, *pieces[:-1], *noise)]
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
