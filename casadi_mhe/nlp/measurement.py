"""Turns a node's readings into whitened residuals.

A reading is a row of (signal, present, interval, targets, whitening, known). A missing channel has zero weight.
"""

from __future__ import annotations

import functools
from typing import Any

import casadi as ca
import numpy as np

from ..core.plan import Plan
from .history import Sample


class Measurement:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        channels = plan.n_channels
        z, u = ca.SX.sym("z", plan.n_variables), ca.SX.sym("u", plan.signals.width)
        present, interval = ca.SX.sym("present", plan.n_outputs), ca.SX.sym("interval")
        target = ca.SX.sym("target", channels)
        whitening = ca.SX.sym("whitening", channels, 1 if plan.noise_is_diagonal else channels)
        known = ca.SX.sym("known", plan.stage.n_known)
        reading = ca.vertcat(u, present, interval, target, ca.vec(whitening), known)
        self.width, end = reading.numel(), reading.numel() - known.numel()
        self.weights = slice(end - whitening.numel(), end)

        predicted, _ = plan.stage.sense(z, u, known, present, interval)
        error = target - predicted
        residual = whitening * error if plan.noise_is_diagonal else ca.mtimes(whitening.T, error)
        cost, weight = self._loss(residual)
        gradients, fixed = -ca.jacobian(residual, z), ca.SX.sym("fixed", channels * (plan.settings.loss is not None))
        if plan.settings.loss:  # weights above zero stand in for the loss
            cost = ca.if_else(fixed > 0, fixed * residual**2, cost)
        self.cost = ca.Function("cost", [z, reading, fixed], [ca.sum1(cost)])
        # The whitened gradients, the loss's weights, the whitened residuals and the outputs.
        rows = [gradients, weight, residual, predicted[: plan.n_outputs]]
        self.rows = ca.Function("rows", [z, reading], rows, {"cse": True})
        # Rows with unit noise for the Kalman steps, and the rest as before.
        weighted = [ca.mtimes(ca.diag(weight), gradients), *rows[1:]]
        self.weighted_rows = ca.Function("weighted_rows", [z, reading], weighted, {"cse": True})
        self.dense_rows = ca.Function("dense_rows", [z, reading], list(map(ca.densify, weighted)), {"cse": True})
        # The largest term in a residual, and each reading twice, with what cannot win for a missing one.
        terms = weight**2 * (ca.fabs(ca.jtimes(residual, target, target)) + ca.mtimes(ca.fabs(gradients), ca.fabs(z)))
        readings = [ca.if_else(present, target[: plan.n_outputs], never) for never in (1e100, -1e100)]
        self.sizes = ca.Function("sizes", [z, reading], [ca.mmax(terms), *readings])
        if plan.n_constraints:
            arguments = z[: plan.n_estimates], u, known
            margins, slopes = plan.stage.constraints.margins(*arguments)
            self.margins = ca.Function("margins", [z, reading], [margins], {"cse": True})
            self.margin_slopes = ca.Function("margin_slopes", [z, reading], [ca.fabs(slopes.T)], {"cse": True})
        # The equalities, as gradients and targets of rows with unit noise.
        pinned = [ca.SX(0, plan.n_variables), ca.SX(0, 1)]
        if count := plan.n_equalities:
            targets, slopes = plan.stage.constraints.rows(*arguments)
            pinned = [ca.horzcat(slopes[:, :count].T, ca.SX(count, plan.n_filter_states)), targets[:count]]
        self.pinned = ca.Function("pinned", [z, reading], pinned, {"cse": True})
        self._whitening = functools.lru_cache(maxsize=4096)(functools.partial(_whitening, plan))

    def _loss(self, residual: ca.SX) -> tuple[ca.SX, Any]:
        """Each channel's cost, and the weights under which least squares has the same gradient."""
        if self._plan.settings.loss is None:
            return residual**2, ca.SX.ones(residual.numel())
        threshold, size = self._plan.settings.loss.threshold, ca.fabs(residual)
        cost = ca.if_else(size > threshold, threshold * (2 * size - threshold), residual**2)
        return cost, ca.sqrt(threshold / ca.fmax(size, threshold))

    def reading(self, sample: Sample, position: int) -> list[float]:
        """`position` picks the paper's W_j."""
        read = tuple(value == value for value in sample.target)
        position = position if len(self._plan.output_covariance) > 1 else 0
        whitening = self._whitening(read, position, tuple(sample.values.measurement_std.tolist()))
        known = sample.values.vector[: self._plan.stage.n_known].tolist()
        target = [value if value == value else 0.0 for value in sample.target]
        return [*sample.u, *read[: len(sample.y)], sample.interval, *target, *whitening, *known]


def _whitening(plan: Plan, read: tuple[bool, ...], position: int, std: tuple[float, ...]) -> list[float]:
    """The inverse Cholesky factor of the covariance of just the channels that were read, row by row."""
    weights = np.array(read) / plan.channel_std(np.array(std))
    if plan.noise_is_diagonal:
        return weights.tolist()
    matrix, outputs = np.diag(weights), np.flatnonzero(read[: plan.n_outputs])
    block = np.ix_(outputs, outputs)
    matrix[block] = np.linalg.inv(np.linalg.cholesky(plan.output_correlation[position][block])) * weights[outputs]
    return matrix.ravel().tolist()
