"""Whether the RK4 step is fine enough.

Each prediction is also made with half steps. By Richardson's rule, the error of a method of order four is then

    error = 16 / 15 (fine - coarse)

These errors are summed as a Kalman filter would carry them, which gives the bias that RK4 has left in the estimate:

    bias = A bias + error    at a prediction,        bias = (I - K H) bias    at a reading.

Raising COARSE_STEP when that bias is above one std is our own rule. The case that needs it is a fast actuator behind a
slow sensor: its state is wrong by many stds, and no reading shows it.
"""

from __future__ import annotations

import sys

import casadi as ca
import numpy as np

from ...core import square_root, tuning
from ...core.plan import Plan
from ...support.buffered import Buffered
from ..state.parts import CurrentEstimate, IntegrationError
from ..window.history import Sample
from ..window.nodes import Window
from ..window.propagation import Propagator


class IntegrationErrorTest:
    def __init__(self, plan: Plan, state: IntegrationError, propagator: Propagator) -> None:
        self._plan = plan
        self._state = state
        self._propagator = propagator
        self._carry = Buffered(self._carrying())

    def _carrying(self) -> ca.Function:
        """(estimate, bias, piece, lower, upper) -> the estimate and its bias after the piece, and the piece's error."""
        sizes = self._plan.sizes
        pieces = self._propagator.pieces
        start = ca.SX.sym("start", sizes.estimates)
        bias = ca.SX.sym("bias", sizes.estimates)
        lower = ca.SX.sym("lower", sizes.estimates)
        upper = ca.SX.sym("upper", sizes.estimates)
        row = ca.SX.sym("piece", pieces.width)
        piece = pieces.split(row)

        def clipped(estimate: ca.SX) -> ca.SX:
            return ca.fmin(ca.fmax(estimate, lower), upper)

        coarse = pieces.function(ca.vertcat(start, ca.SX.zeros(sizes.filter_states)), row)[: sizes.estimates]
        half_steps = 2 * self._plan.settings.substeps
        fine = self._plan.functions.flowed(start, piece.drive, piece.known, piece.step / 2, half_steps)
        fine = ca.vertcat(fine[: sizes.states], coarse[sizes.states :, 0])
        error = 16 / 15 * (clipped(fine) - clipped(coarse))
        outputs = [coarse, ca.densify(ca.jtimes(coarse, start, bias) + error), ca.densify(error)]
        return ca.Function("carry", [start, bias, row, lower, upper], outputs)

    def after_prediction(self, before: np.ndarray, after: np.ndarray, source: Sample, target: Sample) -> None:
        state = self._state
        pieces = self._propagator.pieces
        lower, upper = target.values.bounds
        estimate = before
        bias = state.bias
        for piece in pieces.between(source, target):
            estimate, bias, error = self._carry(estimate, bias, piece[: pieces.width], lower, upper)
            state.latest = state.latest + error
        state.bias = bias.copy()
        change = np.abs(after - before)
        change[self._plan.sizes.states :] = 0
        state.peak_change = np.maximum(tuning.PEAK_FADING * state.peak_change, change)

    def after_refill(self, root_before: np.ndarray, root: np.ndarray) -> None:
        """A refill takes in many readings at once. For them all, I - K H is P P0^-1, with P0 the covariance before."""
        state = self._state
        triangle = square_root.upper_triangular(root_before)
        is_certain = np.diag(triangle) == 0
        triangle += np.diag(is_certain)
        whitened = np.where(is_certain, 0, np.linalg.solve(triangle, state.bias))
        weighted = np.linalg.solve(triangle.T, whitened)  # P0^-1 bias
        left = root @ (weighted @ root)
        has_shrunk = left @ weighted <= weighted @ state.bias
        if has_shrunk:
            state.bias = left

    def after_solve(self, window: Window, root: np.ndarray) -> None:
        """The newest node's readings have corrected the estimate, by the gain K = P H' / R."""
        plan = self._plan
        state = self._state
        if plan.prior.is_given:
            rows = window.linearised_readings(window.count - 1).rows[: plan.sizes.outputs, : plan.sizes.estimates]
            state.bias = state.bias - root @ (rows @ root).T @ (rows @ state.bias)
        elif window.count > 1:  # the window forgets, so the bias is that of about half its intervals
            last_interval = window.newest - window.number[window.count - 2]
            state.bias = state.bias * max(plan.schedule.span / (2 * last_interval), 1)

    def judge(self, current: CurrentEstimate, window: Window, sample: Sample, has_solved: bool) -> None:
        """At the end of a sample. The doubt lasts a window."""
        plan = self._plan
        state = self._state
        along_equalities = self._propagator.constraints.along_equalities
        state.bias = along_equalities(sample, current.belief.mean, state.bias)
        state.latest = along_equalities(sample, current.belief.mean, state.latest)

        # With no prior, the first windows and those that determine nothing may be anywhere.
        is_undetermined = plan.noise.is_stated and not current.has_covariance
        may_be_anywhere = not plan.prior.is_given and (not window.is_full or is_undetermined)
        if may_be_anywhere or self._is_fine(current):
            state.samples_in_doubt = max(state.samples_in_doubt - 1, 0)
        else:
            state.samples_in_doubt = plan.schedule.span + plan.schedule.stride

        state.latest = np.zeros(plan.sizes.estimates)
        is_forgotten = has_solved and not plan.prior.is_given
        if is_forgotten or not current.has_covariance or not np.isfinite(state.bias).all():
            state.bias = np.zeros(plan.sizes.estimates)

    def _is_fine(self, current: CurrentEstimate) -> bool:
        """An unstable step widens the std along with the bias, so the latest error counts too."""
        state = self._state
        rounding = 16 * sys.float_info.epsilon * np.abs(current.belief.mean)
        std = current.belief.std if current.has_covariance else 0.0
        gross = np.maximum(tuning.GROSS_RK4_ERROR * state.peak_change + rounding, tuning.GROSS_RK4_ERROR_IN_STD * std)
        is_fine = np.abs(state.latest) <= gross
        if current.has_covariance:
            is_fine &= np.abs(state.bias) <= np.maximum(tuning.NEGLIGIBLE_RK4_BIAS * state.peak_change + rounding, std)
        return bool(is_fine.all())
