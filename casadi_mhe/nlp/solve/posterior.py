"""The covariance of a window's solution, from a Kalman filter over its linearised nodes.

The filtered covariance at the newest node is that node's block of the inverse Gauss-Newton Hessian (Bell 1994). With no
prior, the filter also follows how its mean and its innovations respond to the first node: see diffuse.py.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...core import square_root
from ...support.buffered import Buffered
from ..window.measurement import Rows
from .transcription import Transcription

_LARGE = 12  # variables; from here on LAPACK is many times faster than CasADi


class Posterior(NamedTuple):
    """All but `std` have an entry for each node, one after the other. Each matrix is by columns."""

    std: Any  # of z at the newest node, for the scaling
    residuals: Any
    outputs: Any
    roots: Any  # of the filtered covariance
    responses: Any = None  # only with no prior: of the filtered mean to the first node
    innovations: Any = None  # the same for the normalised innovations


def posterior_of(transcription: Transcription) -> Callable[[Any, Any], Posterior]:
    """A function of the NLP's (x, p). Its next call may overwrite the result."""
    plan = transcription.plan
    sizes = plan.sizes
    if sizes.variables >= _LARGE and plan.schedule.horizon > 1 and not sizes.diffuse and not sizes.equalities:
        return _by_lapack(transcription)
    function = Buffered(posterior_function(transcription))
    return lambda x, p: Posterior(*function(x, p))


def posterior_function(transcription: Transcription) -> ca.Function:
    """(x, p) -> the fields of `Posterior`."""
    plan = transcription.plan
    sizes = plan.sizes
    size = sizes.variables
    horizon = plan.schedule.horizon
    readings = transcription.block["readings"]
    update = _measurement_update(transcription)

    arrival_root = transcription.block["arrival_root"].T[:, sizes.diffuse :]
    first_root = ca.densify(ca.horzcat(ca.MX(size, sizes.diffuse), arrival_root, ca.MX(size, sizes.filter_states)))
    first_response = ca.MX(ca.DM.eye(size)[:, : max(sizes.diffuse, 1)])
    results = update(first_root, first_response, transcription.z[:, 0], readings[:, 0])
    if horizon > 1:
        first = Posterior(None, *results)
        carried = first.roots, first.responses if sizes.diffuse else first_response
        steps = _kalman_step(transcription, update).mapaccum("steps", horizon - 1, 2)
        nodes = transcription.z
        _, _, *later = steps(*carried, nodes[:, :-1], *transcription.intervals, nodes[:, 1:], readings[:, 1:])
        results = [ca.horzcat(own, others) for own, others in zip(results, later, strict=True)]

    found = Posterior(None, *results)
    std = ca.sqrt(ca.sum2(found.roots[:, -size:] ** 2))
    typical = plan.scales.typical_z
    if sizes.diffuse:  # each variable on its own; one that no reading sees has no limit
        squares = ca.sum1(found.innovations[: sizes.channels, :] ** 2)
        information = ca.sum2(ca.reshape(squares, sizes.diffuse, horizon))
        std = ca.vertcat(1 / ca.sqrt(ca.fmax(information, 1e-200)), ca.DM(typical[sizes.diffuse :]))
    if sizes.equalities:  # a variable that they all but fix must still be able to follow the others
        mask = np.where(plan.scales.in_equality, 1.0, 0.0)
        share = ca.fmin(ca.mmax(std * mask / typical), 1)
        std = ca.fmax(std, share * typical * mask)
    return ca.Function("posterior", [transcription.x, transcription.p], [std, *map(ca.vec, results)])


def _measurement_update(transcription: Transcription) -> ca.Function:
    """(root, response, z, reading) -> one node's entries of `Posterior`, from `residuals` on."""
    sizes = transcription.plan.sizes
    measurement = transcription.measurement
    root = ca.MX.sym("root", sizes.variables, sizes.variables)
    response = ca.MX.sym("response", sizes.variables, max(sizes.diffuse, 1))
    z = ca.MX.sym("z", sizes.variables)
    reading = ca.MX.sym("reading", measurement.width)
    rows = Rows(*measurement.weighted_rows(z, reading))
    gradients = rows.gradients
    if sizes.equalities:
        of_equalities, _ = measurement.equality_rows(z, reading)
        gradients = ca.vertcat(gradients, of_equalities)
    no_targets = ca.MX(gradients.size1(), response.size2())
    updated = square_root.symbolic_measurement_update(root, response, gradients, no_targets)
    outputs = [rows.residuals, rows.outputs, updated.root]
    if sizes.diffuse:
        outputs += [updated.means, updated.innovations]
    return square_root.matrix_function("update", [root, response, z, reading], outputs, sizes.variables)


def _kalman_step(transcription: Transcription, update: ca.Function) -> ca.Function:
    """From one node to the next. It gives the root and the response to carry on, and then the results of `update`."""
    sizes = transcription.plan.sizes
    root, response, z, reading = update.mx_in()
    z_before = ca.MX.sym("z_before", sizes.variables)
    interval = transcription.interval_symbols()
    transition = transcription.transition(z_before, interval)
    if transcription.n_w:
        predicted = square_root.symbolic_time_update(root, transition, transcription.noise_root(interval))
    else:
        predicted = ca.mtimes(transition, root)
    results = update(predicted, ca.mtimes(transition, response), z, reading)
    found = Posterior(None, *results)
    carried = found.roots, found.responses if sizes.diffuse else response
    step = ca.Function("step", [root, response, z_before, *interval, z, reading], [*carried, *results])
    if transcription.is_small and sizes.variables <= square_root.LARGEST_SCALAR_GRAPH:
        return step.expand()
    return step


def _by_lapack(transcription: Transcription) -> Callable[[Any, Any], Posterior]:
    size = transcription.plan.sizes.variables
    horizon = transcription.plan.schedule.horizon
    linearised = Buffered(_linearisation(transcription))

    def posterior(x: Any, p: Any) -> Posterior:
        residuals, outputs, prior, gradients, transitions, noises = linearised(x, p)
        gradients = gradients.reshape(horizon, -1, size)
        transitions = transitions.reshape(horizon - 1, -1, size)  # this and the rest are transposed
        noises = noises.reshape(horizon - 1, -1, size)
        roots = np.zeros((horizon, size, size))
        predicted = prior.reshape(-1, size).T
        with np.errstate(all="ignore"):
            for index in range(horizon):
                if index:
                    predicted = np.hstack([(roots[index - 1] @ transitions[index - 1]).T, noises[index - 1].T])
                root = square_root.measurement_update(predicted, gradients[index]).root
                roots[index, : root.shape[1]] = root.T
            return Posterior(np.sqrt((roots[-1] ** 2).sum(axis=0)), residuals, outputs, roots.ravel())

    return posterior


def _linearisation(transcription: Transcription) -> ca.Function:
    """(x, p) -> the residuals and the outputs; and the prior's root, the gradients, the transitions and the noise."""
    size = transcription.plan.sizes.variables
    horizon = transcription.plan.schedule.horizon
    block = transcription.block
    rows = Rows(*transcription.measurement.weighted_rows.map(horizon)(transcription.z, block["readings"]))
    gradients = ca.horzcat(*(part.T for part in ca.horzsplit(rows.gradients, size)))

    z = ca.MX.sym("z", size)
    interval = transcription.interval_symbols()
    noise = transcription.noise_root(interval) if transcription.n_w else ca.MX(size, 1)
    of_interval = ca.Function("interval", [z, *interval], [transcription.transition(z, interval), noise])
    transitions, noises = of_interval.map(horizon - 1)(transcription.z[:, :-1], *transcription.intervals)
    results = [rows.residuals, rows.outputs, block["arrival_root"].T, gradients, transitions, noises]
    return ca.Function("linearisation", [transcription.x, transcription.p], [ca.vec(ca.densify(r)) for r in results])
