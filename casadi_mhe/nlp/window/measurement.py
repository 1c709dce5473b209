"""Turns a node's readings into residuals with unit noise:  r = W^1/2 (y - h(z)).

W^1/2 is the inverse Cholesky factor of the covariance of just the channels that were read, so a missing channel has
zero weight. The cost of a residual is r^2. Under Huber's loss (Huber 1964) with the threshold c, it is c (2 |r| - c)
beyond c. Least squares has the same gradient once r is weighted by sqrt(c / |r|), which is how the covariances see it.

A "reading" in this engine is a node's row of parameters: (signal, present, interval, targets, whitening, known).
"""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...core.plan import Plan
from ...core.plan.noise import Noise
from ...support.buffered import Buffered
from .history import Sample
from .pieces import with_jacobian
from .propagation import Belief


class Rows(NamedTuple):
    """The outputs of `Measurement.rows`, as numbers or symbols."""

    gradients: Any  # of -r by z
    loss_weights: Any
    residuals: Any
    outputs: Any


class Measurement:
    """Its CasADi functions take (z, reading)."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        sizes = plan.sizes
        z = ca.SX.sym("z", sizes.variables)
        signal = ca.SX.sym("signal", plan.signals.width)
        present = ca.SX.sym("present", sizes.outputs)
        interval = ca.SX.sym("interval")
        target = ca.SX.sym("target", sizes.channels)
        whitening = ca.SX.sym("whitening", sizes.channels, 1 if plan.noise.is_diagonal else sizes.channels)
        known = ca.SX.sym("known", plan.functions.n_known)
        reading = ca.vertcat(signal, present, interval, target, ca.vec(whitening), known)
        self.width = reading.numel()
        whitening_end = self.width - known.numel()
        self.whitening_part = slice(whitening_end - whitening.numel(), whitening_end)

        def function(name: str, outputs: Any) -> ca.Function:
            return ca.Function(name, [z, reading], list(outputs), {"cse": True})

        predicted, _ = plan.functions.channels(z, signal, known, present, interval)
        error = target - predicted
        residual = whitening * error if plan.noise.is_diagonal else ca.mtimes(whitening.T, error)
        cost, loss_weights = self._loss(residual)
        # Where these weights are above zero, weighted least squares stands in for the loss.
        reweighting = ca.SX.sym("reweighting", sizes.channels if plan.settings.loss else 0)
        if plan.settings.loss:
            cost = ca.if_else(reweighting > 0, reweighting * residual**2, cost)
        self.cost = ca.Function("cost", [z, reading, reweighting], [ca.sum1(cost)])

        rows = Rows(-ca.jacobian(residual, z), loss_weights, residual, predicted[: sizes.outputs])
        weighted = rows._replace(gradients=ca.mtimes(ca.diag(loss_weights), rows.gradients))
        self.rows = function("rows", rows)
        self.weighted_rows = function("weighted_rows", weighted)  # with unit noise, for a Kalman update
        self.dense_rows = function("dense_rows", map(ca.densify, weighted))

        # For the scaling: the largest term in a residual, and the readings as candidates for the least and the most.
        terms = ca.fabs(ca.jtimes(residual, target, target)) + ca.mtimes(ca.fabs(rows.gradients), ca.fabs(z))
        for_least = ca.if_else(present, target[: sizes.outputs], 1e100)
        for_most = ca.if_else(present, target[: sizes.outputs], -1e100)
        self.magnitudes = ca.Function(
            "magnitudes", [z, reading], [ca.mmax(loss_weights**2 * terms), for_least, for_most]
        )

        arguments = z[: sizes.estimates], signal, known
        if sizes.constraints:
            margins, gradients = plan.functions.constraints.margins(*arguments)
            self.margins = function("margins", [margins])
            self.margin_gradient_sizes = function("margin_gradient_sizes", [ca.fabs(gradients.T)])
        equality_gradients = ca.SX(0, sizes.variables)
        equality_targets = ca.SX(0, 1)
        if sizes.equalities:
            targets, gradients = plan.functions.constraints.rows(*arguments)
            of_filters = ca.SX(sizes.equalities, sizes.filter_states)
            equality_gradients = ca.horzcat(gradients[:, : sizes.equalities].T, of_filters)
            equality_targets = targets[: sizes.equalities]
        self.equality_rows = function("equality_rows", [equality_gradients, equality_targets])

        self._whitening = functools.lru_cache(maxsize=4096)(functools.partial(_whitening, plan.noise))

    def _loss(self, residual: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Each channel's cost, and the weights under which least squares has the same gradient."""
        if self._plan.settings.loss is None:
            return residual**2, ca.SX.ones(residual.numel())
        threshold = self._plan.settings.loss.threshold
        size = ca.fabs(residual)
        cost = ca.if_else(size > threshold, threshold * (2 * size - threshold), residual**2)
        return cost, ca.sqrt(threshold / ca.fmax(size, threshold))

    def reading(self, sample: Sample, position: int) -> list[float]:
        """`position` picks the paper's W_j."""
        if not self._plan.noise.differs_by_position:
            position = 0
        is_read = tuple(not math.isnan(value) for value in sample.target)
        whitening = self._whitening(is_read, position, tuple(sample.values.measurement_std.tolist()))
        known = self._plan.functions.known(sample.values).tolist()
        target = [0.0 if math.isnan(value) else value for value in sample.target]
        return [*sample.signal, *sample.present, sample.interval, *target, *whitening, *known]


def _whitening(noise: Noise, is_read: tuple[bool, ...], position: int, std: tuple[float, ...]) -> list[float]:
    """W^1/2, row by row; or its diagonal, if the noise is diagonal."""
    weights = np.where(is_read, 1 / noise.channel_std(np.array(std)), 0.0)
    if noise.is_diagonal:
        return weights.tolist()
    matrix = np.diag(weights)
    outputs = np.flatnonzero(is_read[: len(std)])
    block = np.ix_(outputs, outputs)
    matrix[block] = np.linalg.inv(np.linalg.cholesky(noise.output_correlation[position][block])) * weights[outputs]
    return matrix.ravel().tolist()


class OutputPredictor:
    """The outputs h(x) of an estimate, and their variance H P H'."""

    def __init__(self, plan: Plan) -> None:
        self._functions = plan.functions
        self._signals = plan.signals
        self._outputs = Buffered(with_jacobian(plan.functions.outputs))
        self._lines = Buffered(plan.functions.lines) if plan.signals.saturation.outputs else None
        self._filter_states = plan.sizes.filter_states

    def linearise(self, estimate: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their gradients as rows."""
        outputs, gradients = self._outputs(estimate, sample.signal, self._functions.known(sample.values))
        return outputs, gradients.reshape(len(estimate), -1).T

    def with_prediction(self, sample: Sample, belief: Belief, has_covariance: bool) -> Sample:
        """The sample, with the outputs that this belief predicts."""
        if self._lines:
            sample = replace(sample, signal=self._signals.without_lines(sample.signal))
        outputs, gradients = self.linearise(belief.mean, sample)
        variance = [math.nan] * len(outputs)
        if has_covariance:
            variance = ((gradients @ belief.root) ** 2).sum(axis=1).tolist()
        return replace(sample, predicted=outputs.tolist(), predicted_variance=variance)

    def with_lines(self, sample: Sample, prediction: Belief) -> Sample:
        """The sample, with each output that is flat replaced by a line: see core/dynamics/saturation.py."""
        if not self._lines:
            return sample
        root = np.pad(prediction.root, (0, self._filter_states))
        lines, least = self._lines(prediction.mean, root.T, 1.0, sample.signal, sample.values.vector, sample.y)
        signal = self._signals.replaced(sample.signal, "lines", lines.tolist())
        return replace(sample, signal=signal, predicted_variance=np.fmax(sample.predicted_variance, least).tolist())
