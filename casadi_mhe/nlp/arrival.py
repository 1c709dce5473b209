"""The arrival cost, which keeps what the samples before the window said (Rao, Rawlings and Mayne 2003).

As the first node leaves, a Kalman filter takes one step over it:

    K = P H' (H P H' + R)^-1,    x = x + K (y - h(x)),    P = (I - K H) P        with that node's own readings
    x = F(x) + b,                P = A P A' + Q + B                              to the second node

So no reading is counted twice, and on a linear model the estimator equals the Kalman filter at any horizon.

Where the model curves within the error bars, A is the secant of window/sigma_points.py, and b and B are its
second-order terms. Without b, parameters end a std off on a long run. Without the secant, a guess on a flat place never
moves.

The model is linearised at first estimates (Huang, Mourikis and Roumeliotis 2009), where a Kalman filter would have
linearised it. The window's later solution depends on later noise, and Jacobians there would make parameters drift.

Two rules are our own. The case for both is a far guess, whose first estimates are wrong.
- If the first linearisation misses the window's solution by more than STILL_LINEAR, and the node has moved further than
  noise alone would move it, the solution is used after all.
- The n nodes just before it left with first estimates that were as wrong, before that could be seen. So the
  miss m also inflates the covariance, by (n m) (n m)'.
"""

from __future__ import annotations

import sys
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..core import square_root, tuning
from ..core.plan import Plan
from ..support.buffered import Buffered
from .monitor.second_order import SecondOrderBias
from .window.measurement import Measurement, Rows
from .window.nodes import Window
from .window.propagation import Belief, LinearisedPath, Propagator
from .window.sigma_points import Curvature, Interval, SigmaPoints


class _Step(NamedTuple):
    """The results of the Kalman step."""

    mean: np.ndarray
    bias: np.ndarray  # see monitor/second_order.py
    filtered_root: np.ndarray  # at the leaving node
    root: np.ndarray


class ArrivalCost:
    def __init__(
        self,
        plan: Plan,
        window: Window,
        propagator: Propagator,
        measurement: Measurement,
        second_order: SecondOrderBias,
    ) -> None:
        self._plan = plan
        self._window = window
        self._propagator = propagator
        self._second_order = second_order
        self._sigma_points = SigmaPoints(plan.sizes, propagator)

        z, reading = measurement.rows.sx_in()
        point = ca.SX.sym("point", plan.sizes.variables)
        # Filtered channels repeat the readings, so only the outputs count.
        at_solution = Rows(*(part[: plan.sizes.outputs, :] for part in measurement.rows(z, reading)))
        at_point = Rows(*(part[: plan.sizes.outputs, :] for part in measurement.rows(point, reading)))
        miss = at_point.residuals - ca.mtimes(at_point.gradients, z - point) - at_solution.residuals
        self._reading_miss = Buffered(ca.Function("miss", [z, point, reading], [ca.densify(miss)]))
        # Huber's weights are those at the solution, wherever the rows are linearised.
        weights = at_solution.loss_weights
        weighted = [ca.mtimes(ca.diag(weights), at_point.gradients), weights * at_point.residuals]
        rows = ca.Function("rows", [z, point, reading], weighted)
        self._kalman_step = Buffered(self._kalman_step_function(rows, measurement.equality_rows))

    def update(self, current: Belief) -> None:
        """Move the arrival cost from the first node to the second."""
        sizes = self._plan.sizes
        window = self._window
        if self._plan.noise.differs_by_position:
            window.read(0)
        if sizes.input_noise:  # a Jacobian at the noisy input would shrink any gain that it multiplies
            noise = slice(sizes.named, sizes.estimates)
            window.first_prediction[0, noise] = window.z[0, noise]
            window.first_estimate[0, noise] = window.z[0, noise]

        outputs_at = window.first_prediction[0]
        dynamics_at = window.first_estimate[0]
        path = self._propagator.linearise(dynamics_at, window.paths[0])
        is_linear = self._check_first_linearisation(path, current)
        if not is_linear:
            outputs_at = window.z[0]
            dynamics_at = window.z[0]
            path = window.linearised_path(0)

        step = self._step(outputs_at, dynamics_at, path, window.noise_root[1])

        # Later readings have narrowed how far the truth may be from the solution.
        curvature = None
        if self._second_order.is_due():
            around_point = Belief(dynamics_at[: sizes.estimates], step.filtered_root if is_linear else current.root)
            interval = Interval(window.paths[0], window.sample(0), window.sample(1))
            curvature = self._sigma_points.curvature(around_point, interval, path.transition)
            if self._second_order.needs_correction(curvature, current):
                step = self._step(outputs_at, dynamics_at, *self._corrected(path, curvature, current))

        window.arrival = step.mean
        typical = self._plan.scales.typical
        root = self._propagator.constraints.with_slack(window.sample(1), window.z[1], typical, True, step.root)
        window.set_arrival_root(self._second_order.after_arrival_update(step.bias, curvature, root), index=1)

    def _step(
        self, outputs_at: np.ndarray, dynamics_at: np.ndarray, path: LinearisedPath, noise_root: np.ndarray
    ) -> _Step:
        sizes = self._plan.sizes
        window = self._window
        mean, bias, filtered_root, root = self._kalman_step(
            window.z[0],
            outputs_at,
            dynamics_at,
            window.arrival,
            path.end,
            self._second_order.in_arrival,
            window.reading[0],
            window.noise_root[0].T,
            path.transition.T,
            noise_root.T,
        )
        return _Step(
            mean.copy(),
            bias.copy(),
            filtered_root.reshape(sizes.variables, sizes.estimates).T.copy(),
            root.reshape(sizes.estimates, sizes.estimates).T.copy(),
        )

    def _corrected(
        self, path: LinearisedPath, curvature: Curvature, current: Belief
    ) -> tuple[LinearisedPath, np.ndarray]:
        """The path and the root of its noise, with the second-order terms. Only the bias counts however small it is."""
        filters = (0, self._plan.sizes.filter_states)
        end = path.end + np.pad(curvature.bias, filters)
        noise_root = self._window.noise_root[1]
        if not square_root.exceeds(curvature.largest, tuning.STILL_LINEAR, current.root):
            return LinearisedPath(end, path.transition), noise_root
        transition = path.transition + np.pad(curvature.jacobian_change, filters)
        return LinearisedPath(end, transition), square_root.widened(noise_root, np.pad(curvature.noise_root, filters))

    def _check_first_linearisation(self, path: LinearisedPath, current: Belief) -> bool:
        """Returns whether it will do. If it is far off, this inflates the arrival cost."""
        window = self._window
        miss = self._path_miss(path)
        (reading_miss,) = self._reading_miss(window.z[0], window.first_prediction[0], window.reading[0])

        def is_near(point: np.ndarray) -> bool:
            moved = (window.z[0] - point)[: self._plan.sizes.estimates]
            return not square_root.exceeds(moved, tuning.SETTLED_MOVE, current.root)

        is_curved = square_root.exceeds(miss, tuning.SLIGHT_SECOND_ORDER, current.root)
        if is_curved:
            self._second_order.ask_for_sigma_points()
        path_holds = not (is_curved and square_root.exceeds(miss, tuning.STILL_LINEAR, current.root))
        rows_hold = (np.abs(reading_miss) <= tuning.READING_STILL_LINEAR).all()
        if (path_holds or is_near(window.first_estimate[0])) and (rows_hold or is_near(window.first_prediction[0])):
            window.linear_in_a_row = min(window.linear_in_a_row + 1, tuning.MOST_LINEAR_IN_A_ROW)
            return True
        is_far = not path_holds and np.isfinite(miss).all()
        if is_far and window.linear_in_a_row:
            window.set_arrival_root(square_root.widened(window.arrival_root, window.linear_in_a_row * miss[:, None]))
        window.linear_in_a_row = 0
        return False

    def _path_miss(self, path: LinearisedPath) -> np.ndarray:
        """F(z) - F(z1) - A (z - z1), for the first node's solution z and its first estimate z1."""
        sizes = self._plan.sizes
        window = self._window
        exact = self._propagator.integrate(window.estimate(0), window.paths[0])
        moved = window.z[0] - window.first_estimate[0]
        miss = exact - path.end[: sizes.estimates] - path.transition[: sizes.estimates] @ moved
        miss[np.abs(miss) <= 4 * sys.float_info.epsilon * np.abs(exact)] = 0
        miss[sizes.states :] = 0
        return self._propagator.constraints.along_equalities(window.sample(1), window.z[1], miss)

    def _kalman_step_function(self, rows: ca.Function, equality_rows: ca.Function) -> ca.Function:
        """The sum of the biases goes through the same step as the mean, as a second column with no readings."""
        sizes = self._plan.sizes
        size = sizes.variables
        z = ca.MX.sym("z", size)
        outputs_at = ca.MX.sym("outputs_at", size)
        dynamics_at = ca.MX.sym("dynamics_at", size)
        mean = ca.MX.sym("mean", size)
        end = ca.MX.sym("end", size)
        bias = ca.MX.sym("bias", sizes.estimates)
        reading = rows.mx_in(2)
        root = ca.MX.sym("root", size, size)
        transition = ca.MX.sym("transition", size, size)
        noise_root = ca.MX.sym("noise_root", size, size)

        def updated(root: ca.MX, offsets: ca.MX, gradients: ca.MX, targets: ca.MX) -> tuple[ca.MX, ca.MX]:
            both = ca.horzcat(targets, ca.MX(*targets.shape))
            update = square_root.symbolic_measurement_update(root, offsets, gradients, both)
            return update.root, update.means

        # The mean is counted from the point of linearisation: first that of the outputs, then that of the dynamics.
        offsets = ca.horzcat(mean - outputs_at, ca.vertcat(bias, ca.MX(sizes.filter_states, 1)))
        filtered, offsets = updated(root, offsets, *rows(z, outputs_at, reading))
        offsets = ca.horzcat(offsets[:, 0] + (outputs_at - dynamics_at), offsets[:, 1])
        if sizes.equalities:
            filtered, offsets = updated(filtered, offsets, *equality_rows(dynamics_at, reading))

        of_estimate = transition[: sizes.estimates, :]
        inputs = [z, outputs_at, dynamics_at, mean, end, bias, reading, root, transition, noise_root]
        outputs = [
            end + ca.mtimes(transition, offsets[:, 0]),
            ca.mtimes(of_estimate, offsets[:, 1]),
            filtered[: sizes.estimates, :],
            square_root.symbolic_time_update(filtered, of_estimate, noise_root[: sizes.estimates, :]),
        ]
        return square_root.matrix_function("arrival", inputs, outputs, size)
