"""Turns a node's readings into whitened residuals.

A reading is a row of (u, present, interval, targets, whitening). A missing channel has zero weight.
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
        z, u = ca.SX.sym("z", plan.n_variables), ca.SX.sym("u", plan.n_inputs)
        present, interval = ca.SX.sym("present", plan.n_outputs), ca.SX.sym("interval")
        target = ca.SX.sym("target", channels)
        whitening = ca.SX.sym("whitening", channels, 1 if plan.noise_is_diagonal else channels)
        reading = ca.vertcat(u, present, interval, target, ca.vec(whitening))
        self.width, self.weights = reading.numel(), slice(reading.numel() - whitening.numel(), None)

        predicted, _ = plan.stage.sense(z, u, present, interval)
        error = target - predicted
        residual = whitening * error if plan.noise_is_diagonal else ca.mtimes(whitening.T, error)
        cost, weight = self._loss(residual)
        gradients = -ca.mtimes(ca.diag(weight), ca.jacobian(residual, z))
        self.cost = ca.Function("cost", [z, reading], [cost])
        # Rows with unit noise for the Kalman steps, then the plain residuals and the outputs.
        rows = [gradients, weight * residual, residual, predicted[: plan.n_outputs]]
        self.rows = ca.Function("rows", [z, reading], rows, {"cse": True})
        self._whitening = functools.lru_cache(maxsize=4096)(functools.partial(_whitening, plan))

    def _loss(self, residual: ca.SX) -> tuple[ca.SX, Any]:
        """The cost, and the weights under which least squares has the same gradient."""
        if self._plan.settings.loss is None:
            return ca.sumsqr(residual), ca.DM.ones(residual.numel())
        threshold, size = self._plan.settings.loss.threshold, ca.fabs(residual)
        cost = ca.if_else(size > threshold, threshold * (2 * size - threshold), residual**2)
        return ca.sum1(cost), ca.sqrt(threshold / ca.fmax(size, threshold))

    def reading(self, sample: Sample, position: int) -> list[float]:
        """`position` picks the paper's W_j."""
        read = tuple(value == value for value in sample.target)
        whitening = self._whitening(read, position if len(self._plan.output_covariance) > 1 else 0)
        target = [value if value == value else 0.0 for value in sample.target]
        return [*sample.u, *read[: len(sample.y)], sample.interval, *target, *whitening]


def _whitening(plan: Plan, read: tuple[bool, ...], position: int) -> list[float]:
    """The inverse Cholesky factor of the covariance of just the channels that were read, row by row."""
    weights = np.array(read) / plan.channel_std
    if plan.noise_is_diagonal:
        return weights.tolist()
    matrix, outputs = np.diag(weights), np.flatnonzero(read[: plan.n_outputs])
    block = np.ix_(outputs, outputs)
    matrix[block] = np.linalg.inv(np.linalg.cholesky(plan.output_covariance[position][block]))
    return matrix.ravel().tolist()
