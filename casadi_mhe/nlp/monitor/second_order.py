"""Judges the second-order bias b of window/sigma_points.py, by which a curved model moves a wide uncertainty's mean.

The arrival cost corrects for b. These rules, which are our own, are for where that is not enough:

- A strong b in one interval raises NONLINEAR. Where the model is no parabola, such biases are summed, as the model
  carries them and as readings correct them, and the doubt holds until the sum has faded. The case is a tank that
  overflows within its own error bars.
- While a sensor has dropped out, the summed bias inflates the covariance instead: P += INFLATION_WEIGHT b b'. The case
  is an oscillator whose sensor is silent for a period. The thin sides of its ellipsoid become far too sure, and the
  readings that return are forced to fit a wrong belief. Once that bias is above one std, no ellipsoid will do.
  NONLINEAR is raised, and the states get the prior's covariance again, as after a failure.
- A gap in the time stamps is crossed in the same way, piece by piece. If the model curves there, a new window opens
  after it, just as rows of NaN would have pushed the old nodes out.
- A window that is still growing, or that has no prior, has no arrival cost to correct it. There a bias above one std
  raises NONLINEAR, which in a growing window holds for SETTLING_GROWTH. The case is a pendulum from a wide prior.
"""

from __future__ import annotations

import numpy as np

from ...core import square_root, tuning
from ...core.doubt import Doubt
from ...core.plan import Plan
from ..state.parts import SecondOrder
from ..window.history import Sample
from ..window.nodes import Window
from ..window.propagation import Belief, Propagator
from ..window.sigma_points import Curvature, Interval, SigmaPoints
from .innovations import InnovationTests
from .latch import Latch


class SecondOrderBias:
    def __init__(
        self, plan: Plan, state: SecondOrder, propagator: Propagator, innovations: InnovationTests, latch: Latch
    ) -> None:
        self._sizes = plan.sizes
        self._schedule = plan.schedule
        self._has_prior = plan.prior.is_given
        self._prior_std = plan.prior.std
        self._state = state
        self._propagator = propagator
        self._sigma_points = SigmaPoints(plan.sizes, propagator)
        self._innovations = innovations
        self._latch = latch

    def start_afresh(self) -> None:
        """For a new arrival cost."""
        self._state.in_arrival = np.zeros(self._sizes.estimates)
        self._state.needs_sigma_points = True

    def after_solve(self) -> None:
        self._state.in_current = np.zeros(self._sizes.estimates)

    # ---- In the arrival cost ----

    @property
    def in_arrival(self) -> np.ndarray:
        return self._state.in_arrival

    def ask_for_sigma_points(self) -> None:
        self._state.needs_sigma_points = True

    def is_due(self) -> bool:
        """A node is about to leave. Returns whether the arrival cost must take sigma points over it."""
        state = self._state
        has_drop_out = self._innovations.has_drop_out()
        state.inflations_left = self._schedule.horizon if has_drop_out else max(state.inflations_left - 1, 0)
        state.nodes_unchecked += 1
        has_waited = state.nodes_unchecked >= tuning.SIGMA_POINT_SPACING * self._sizes.estimates
        if not (state.inflations_left or state.needs_sigma_points or has_waited):
            return False
        state.nodes_unchecked = 0
        return True

    def needs_correction(self, curvature: Curvature, current: Belief) -> bool:
        """Whether the arrival cost is to correct for it. During a drop-out it is inflated instead."""
        state = self._state
        state.needs_sigma_points = square_root.exceeds(curvature.largest, tuning.SLIGHT_SECOND_ORDER, current.root)
        return state.needs_sigma_points and not state.inflations_left

    def after_arrival_update(self, carried: np.ndarray, curvature: Curvature | None, root: np.ndarray) -> np.ndarray:
        """`carried` is `in_arrival` after the Kalman step, and `curvature` the leaving node's, if it was found.

        Returns `root`, which is the new arrival cost's, inflated if need be.
        """
        state = self._state
        state.in_arrival = carried
        if curvature and state.inflations_left:
            state.in_arrival, root = self._inflate(carried + curvature.bias, root)
        elif curvature and square_root.exceeds(curvature.bias, tuning.STRONG_SECOND_ORDER, root):
            if square_root.exceeds(np.abs(curvature.secant_misses).max(axis=1), tuning.STRONG_THIRD_ORDER, root):
                state.in_arrival = carried + curvature.bias
            self._latch.hold(Doubt.NONLINEAR)
        elif self._latch.doubts & Doubt.NONLINEAR and square_root.exceeds(carried, tuning.STILL_LINEAR, root):
            self._latch.hold(Doubt.NONLINEAR)
        if state.inflations_left == 1 or not np.isfinite(state.in_arrival).all():
            state.in_arrival = np.zeros(self._sizes.estimates)
        return root

    # ---- In the current estimate, for what no arrival cost sees ----

    def after_prediction(self, before: Belief, after: Belief, window: Window, source: Sample, target: Sample) -> Belief:
        """Returns the prediction `after`, inflated if need be. After a gap this may close the window."""
        state = self._state
        stride = self._schedule.stride
        if not window.count:
            return after
        waited = window.samples_since_node

        def interval() -> Interval:
            return Interval(np.array(self._propagator.pieces.between(source, target)), source, target)

        is_gap = target.pieces > (self._schedule.span + stride) * source.pieces
        if is_gap and window.count > 1:
            crossed = self._cross_gap(before, interval())
            if crossed:
                window.count = 0
            return crossed or after
        if self._schedule.is_adaptive and waited > stride and self._innovations.has_drop_out():
            # The adaptive policy moves no node during a drop-out.
            state.in_current, root = self._inflate(self._in_current_after(before, interval()), after.root)
            return Belief(after.mean, root)
        if self._has_prior and not window.is_full:
            # No node has left a growing window yet. This interval's bias stands for each of its intervals.
            bias = self._sigma_points.curvature(before, interval()).bias
            if square_root.exceeds(bias, tuning.LARGE_SECOND_ORDER / max(window.reach, 1), after.root):
                settled_count = min(tuning.SETTLING_GROWTH * window.count, self._schedule.horizon)
                self._latch.hold(Doubt.NONLINEAR, settled_count - window.count + 1)
        elif not self._has_prior and waited <= stride and (waited == 1 or state.needs_sigma_points):
            # With no prior, the bias is summed over the stride after each solve.
            bias = self._in_current_after(before, interval())
            if square_root.exceeds(bias, tuning.LARGE_SECOND_ORDER, after.root):
                self._latch.hold(Doubt.NONLINEAR)
            state.needs_sigma_points = waited < stride and square_root.exceeds(
                bias, tuning.SLIGHT_SECOND_ORDER, after.root
            )
            state.in_current = bias if state.needs_sigma_points else np.zeros_like(bias)
        return after

    def _in_current_after(self, before: Belief, interval: Interval) -> np.ndarray:
        """The bias so far, carried over the interval, plus the interval's own."""
        integrate = self._propagator.integrate
        carried = self._state.in_current
        if carried.any():
            carried = integrate(before.mean + carried, interval.path) - integrate(before.mean, interval.path)
        return carried + self._sigma_points.curvature(before, interval).bias

    def _cross_gap(self, belief: Belief, gap: Interval) -> Belief | None:
        """The prediction, as if each piece had ended at a sample with no readings; or None if that changes nothing."""
        state = self._state
        is_curved = False
        for index in range(len(gap.path)):
            piece = gap._replace(path=gap.path[index : index + 1])
            bias = self._in_current_after(belief, piece)
            moved = self._propagator.advance_over(belief, piece.path, gap.target, with_covariance=True)
            if moved is None:
                return None
            state.in_current, root = self._inflate(bias, moved.root)
            is_taken_up = bias.any() and not state.in_current.any()
            is_curved = is_curved or bool(is_taken_up)
            belief = Belief(moved.mean, root)
        return belief if is_curved else None

    def _inflate(self, bias: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is left of the bias, and the root that has taken it up.

        With one beyond the error bars, the states are lost.
        """
        if self._latch.doubts & Doubt.NONLINEAR and self._innovations.has_drop_out():  # no other sensor can clear it
            self._latch.hold(Doubt.NONLINEAR)
        triangle = square_root.upper_triangular(root)
        rest = bias
        distance_squared = 0.0  # b' P^-1 b, by back substitution
        for index in reversed(np.flatnonzero(np.diag(triangle))):
            share = rest[index] / triangle[index, index]
            rest = rest - share * triangle[:, index]
            distance_squared += share**2
        if distance_squared < tuning.NOTICEABLE_SECOND_ORDER:
            return bias, root
        if square_root.exceeds(bias, tuning.LARGE_SECOND_ORDER, root):
            self._latch.hold(Doubt.NONLINEAR, self._schedule.horizon)
            if self._has_prior:
                root = square_root.forgetting(root, self._prior_std[: self._sizes.states])
            return np.zeros_like(bias), root
        return np.zeros_like(bias), square_root.widened(root, tuning.INFLATION_WEIGHT**0.5 * bias[:, None])
