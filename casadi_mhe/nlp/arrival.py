"""The arrival cost: one Kalman step over the node that leaves the window.

It takes only that node's own readings, so none is counted twice.
"""

from __future__ import annotations

import sys

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..support.buffered import Buffered
from .bend import Bend, Way
from .measurement import Measurement
from .memory import Memory
from .motion import Belief, Motion
from .window import Window

_STILL_LINEAR, _FAR_FROM_LINEAR = 0.01, 0.1  # of a state's predicted std
_READING_STILL_LINEAR = 0.1  # of a sensor's std
_MOST_KEPT = 10


class Arrival:
    def __init__(self, plan: Plan, memory: Memory, motion: Motion, measurement: Measurement, bend: Bend) -> None:
        self._plan, self._memory, self._motion, self._bend = plan, memory, motion, bend
        (z, reading), point = measurement.rows.sx_in(), ca.SX.sym("point", plan.n_variables)
        _, weights, smoothed, _ = (part[: plan.n_outputs, :] for part in measurement.rows(z, reading))
        gradients, _, targets, _ = (part[: plan.n_outputs, :] for part in measurement.rows(point, reading))
        miss = ca.densify(targets - ca.mtimes(gradients, z - point) - smoothed)
        self._reading_miss = Buffered(ca.Function("miss", [z, point, reading], [miss]))
        # Huber's weights are those at the smoothed estimate, wherever the rows are linearised.
        rows = ca.Function("rows", [z, point, reading], [ca.mtimes(ca.diag(weights), gradients), weights * targets])
        self._step = Buffered(self._kalman_step(rows, measurement.pinned))

    def begin(self) -> None:
        """For a new window."""
        self._memory.arrival_bend, self._memory.probes, self._memory.kept = np.zeros(self._plan.n_estimates), True, 0

    def __call__(self, window: Window) -> None:
        """Move it to the second node."""
        plan, memory, size = self._plan, self._memory, self._plan.n_estimates
        if plan.n_noise:  # slopes at the noisy input would shrink any gain that it multiplies
            noise = slice(plan.n_named, size)
            window.expected[0, noise] = window.first[0, noise] = window.z[0, noise]
        end, transition = self._motion.linearise(window.first[0], window.paths[0])
        keeps = self._first_holds(window, end, transition)
        if not keeps:
            end, transition = window.linearised_path(0)
        read_at, left_at = (window.expected[0], window.first[0]) if keeps else (window.z[0], window.z[0])
        vectors = window.z[0], read_at, left_at, window.arrival, end, memory.arrival_bend, window.reading[0]
        arrival, bend, filtered, root = self._step(*vectors, window.root[0].T, transition.T, window.root[1].T)
        filtered, root = filtered.reshape(plan.n_variables, size).T, root.reshape(size, size).T
        window.arrival, memory.arrival_bend, memory.probes = arrival.copy(), bend.copy(), memory.probes or not keeps
        window.root[1] = 0
        root = self._motion.constrained.with_slack(window.sample(1), window.z[1], plan.typical, True, root)
        leaving, way = Belief(left_at[:size], filtered), Way(window.paths[0], window.sample(0), window.sample(1))
        window.root[1, :size, :size] = self._bend.at_arrival(leaving, way, root)

    def _first_holds(self, window: Window, end: np.ndarray, transition: np.ndarray) -> bool:
        """Whether the node's first linearisation, which lands at `end`, also holds at its smoothed estimate.

        That depends on later noise, which would bias the parameters. So the points that a Kalman filter would have used
        are kept while they are good.
        """
        memory, z, size = self._memory, window.z[0], self._plan.n_estimates
        landed = self._motion.land(z[:size], window.paths[0])
        miss = landed - end[:size] - transition[:size] @ (z - window.first[0])
        miss[np.abs(miss) <= 4 * sys.float_info.epsilon * np.abs(landed)] = miss[self._plan.n_states :] = 0
        miss = self._motion.constrained.along(window.sample(1), window.z[1], miss)
        rows_hold = (
            np.abs(self._reading_miss(z, window.expected[0], window.reading[0])[0]) <= _READING_STILL_LINEAR
        ).all()
        if rows_hold and not roots.exceeds(miss, _STILL_LINEAR, memory.live.root):
            memory.kept = min(memory.kept + 1, _MOST_KEPT)
            return True
        # The nodes just before left with first estimates that were as wrong, before that could be seen.
        if memory.kept and np.isfinite(miss).all() and roots.exceeds(miss, _FAR_FROM_LINEAR, memory.live.root):
            window.set_prior_root(roots.widened(window.root[0, :size, :size], memory.kept * miss[:, None]))
        memory.kept = 0
        return False

    def _kalman_step(self, rows: ca.Function, pinned: ca.Function) -> ca.Function:
        size, estimates = self._plan.n_variables, self._plan.n_estimates
        vectors = z, read_at, left_at, arrival, end = [ca.MX.sym("vector", size) for _ in range(5)]
        matrices = root, transition, noise = [ca.MX.sym("matrix", size, size) for _ in range(3)]
        bend, reading = ca.MX.sym("bend", estimates), rows.mx_in(2)
        gradients, targets = rows(z, read_at, reading)
        means = ca.horzcat(arrival - read_at, ca.vertcat(bend, ca.MX(size - estimates, 1)))
        filtered, means, _ = roots.observe(root, means, gradients, ca.horzcat(targets, ca.MX(*targets.shape)))
        means = ca.horzcat(means[:, 0] + (read_at - left_at), means[:, 1])
        if self._plan.n_equalities:
            gradients, targets = pinned(left_at, reading)
            filtered, means, _ = roots.observe(filtered, means, gradients, ca.horzcat(targets, ca.MX(*targets.shape)))
        outputs = [
            end + ca.mtimes(transition, means[:, 0]),
            ca.mtimes(transition[:estimates, :], means[:, 1]),
            filtered[:estimates, :],
            roots.predict(filtered, transition[:estimates, :], noise[:estimates, :]),
        ]
        return roots.matrix_function("arrival", [*vectors, bend, reading, *matrices], outputs, size)
