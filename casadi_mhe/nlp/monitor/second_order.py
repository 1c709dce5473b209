"""The second-order bias: how far a curved model moves the mean of a wide uncertainty, which a covariance leaves out.

Over one interval F it is half the trace of F'' P. It is found from sigma points one std to each side, along the columns
s_k of a root of P, as in a divided-difference filter (Nørgaard, Poulsen and Ravn 2000):

    b = sum over k of  (F(x + s_k) + F(x - s_k)) / 2 - F(x)

The biases of successive intervals are summed as the model carries them and as readings correct them. What is done with
the sum is our own rule:

- While a sensor has dropped out, it inflates the covariance: P += INFLATION_WEIGHT b b'. The case is an oscillator
  whose sensor is silent for a period. The thin sides of its ellipsoid become far too sure, and the readings that return
  are forced to fit a wrong belief.
- While readings come in, inflation would stop the estimator from learning, so a bias above one std only raises
  NONLINEAR. The case is a level that overflows within its own error bars.
"""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from ...core import square_root, tuning
from ...core.doubt import Doubt
from ...core.plan import Plan
from ..state.parts import SecondOrder
from ..window.history import Sample
from ..window.nodes import Window
from ..window.propagation import Belief, Propagator
from .innovations import InnovationTests
from .latch import Latch


class Interval(NamedTuple):
    path: np.ndarray
    source: Sample
    target: Sample


class SecondOrderBias:
    def __init__(
        self, plan: Plan, state: SecondOrder, propagator: Propagator, innovations: InnovationTests, latch: Latch
    ) -> None:
        self._sizes = plan.sizes
        self._schedule = plan.schedule
        self._has_prior = plan.prior.is_given
        self._state = state
        self._propagator = propagator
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

    def carry_arrival(self, bias: np.ndarray, was_linear: bool) -> None:
        """`bias` is `in_arrival` after the arrival cost's Kalman step."""
        self._state.in_arrival = bias
        if not was_linear:
            self._state.needs_sigma_points = True

    def after_arrival_update(
        self, leaving: Belief, interval: Interval, root: np.ndarray, current: Belief
    ) -> np.ndarray:
        """Add the leaving node's bias. Returns `root`, which is the new arrival cost's, inflated if need be."""
        state = self._state
        has_drop_out = self._innovations.has_drop_out()
        state.inflations_left = self._schedule.horizon if has_drop_out else max(state.inflations_left - 1, 0)
        if state.inflations_left or state.needs_sigma_points:
            # Later readings have narrowed how far the truth may be from the leaving node's point.
            uncertain = leaving if has_drop_out else Belief(leaving.mean, current.root)
            bias = self._by_sigma_points(uncertain, interval)
            state.in_arrival = state.in_arrival + bias
            state.needs_sigma_points = square_root.exceeds(bias, tuning.SLIGHT_SECOND_ORDER, current.root)

        is_in_doubt = self._latch.doubts & Doubt.NONLINEAR
        limit = tuning.FADED_SECOND_ORDER if is_in_doubt else tuning.LARGE_SECOND_ORDER
        if state.inflations_left:
            state.in_arrival, root = self._inflate(state.in_arrival, root)
        elif square_root.exceeds(state.in_arrival, limit, root):
            self._latch.hold(Doubt.NONLINEAR)
        if not np.isfinite(state.in_arrival).all():
            state.in_arrival = np.zeros(self._sizes.estimates)
        return root

    # ---- In the current estimate, for what no arrival cost sees ----

    def after_prediction(self, before: Belief, after: Belief, window: Window, source: Sample, target: Sample) -> Belief:
        """Returns the prediction `after`, inflated if need be."""
        state = self._state
        stride = self._schedule.stride
        if not window.count:
            return after
        waited = window.samples_since_node

        def interval() -> Interval:
            return Interval(np.array(self._propagator.pieces.between(source, target)), source, target)

        if self._schedule.is_adaptive and waited > stride and self._innovations.has_drop_out():
            # The adaptive policy moves no node during a drop-out.
            state.in_current, root = self._inflate(self._in_current_after(before, interval()), after.root)
            return Belief(after.mean, root)
        if self._has_prior and not window.is_full:
            # No node has left a growing window yet. This interval's bias stands for each of its intervals.
            bias = self._by_sigma_points(before, interval())
            if square_root.exceeds(bias, tuning.LARGE_SECOND_ORDER / max(window.reach, 1), after.root):
                self._latch.hold(Doubt.NONLINEAR)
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
        return carried + self._by_sigma_points(before, interval)

    # ---- The two operations ----

    def _by_sigma_points(self, start: Belief, interval: Interval) -> np.ndarray:
        """The bias over one interval. A pair of sigma points goes only as far as the bounds allow."""
        integrate = self._propagator.integrate
        lower, upper = interval.source.values.bounds
        room = np.minimum(start.mean - lower, upper - start.mean)
        centre = integrate(start.mean, interval.path)
        rounding = 8 * sys.float_info.epsilon * np.abs(centre)
        bias = np.zeros(self._sizes.estimates)
        for column in square_root.upper_triangular(start.root).T:
            size = np.abs(column)
            is_cut = size > room
            step = column * (room[is_cut] / size[is_cut]).min(initial=1)
            if not step.any():
                continue
            below = integrate(start.mean - step, interval.path) - centre
            above = integrate(start.mean + step, interval.path) - centre
            part = below / 2 + above / 2
            # Neither rounding nor an undefined model is a bias.
            bias += np.where(np.isfinite(part) & (np.abs(part) > rounding), part, 0)
        bias[self._sizes.states :] = 0
        return self._propagator.constraints.along_equalities(interval.target, centre, bias)

    def _inflate(self, bias: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is left of the bias, and the root that has taken it up. A bias beyond the error bars is a doubt."""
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
            return np.zeros_like(bias), root
        return np.zeros_like(bias), square_root.widened(root, tuning.INFLATION_WEIGHT**0.5 * bias[:, None])
