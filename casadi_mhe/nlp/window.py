"""The buffer of nodes and its arrival cost."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.plan import Plan
from ..core.signals import wrapped
from ..core.values import Values
from ..support.buffered import Buffered
from .history import Sample, SampleHistory
from .measurement import Measurement
from .motion import Belief, Motion

if TYPE_CHECKING:
    from .arrival import Arrival


class Window:
    """The model asks that z = origin + root @ w at each node, at the cost |w|^2.

    The origin is the node before, carried along `path`, and root is that of the process noise. For the
    first node they are `arrival` and the root of the arrival cost. `pull` is half the multiplier of that
    equation, so w = root' @ pull at the optimum, and `push` has the multipliers of the bounds and constraints.
    """

    def __init__(
        self, plan: Plan, history: SampleHistory, motion: Motion, measurement: Measurement, arrival: Arrival | None
    ) -> None:
        self._update_arrival = arrival
        self._plan, self._history, self._motion, self._measurement = plan, history, motion, measurement
        size = plan.n_variables
        shapes = {"z": (size,), "pull": (size,), "push": (size + plan.n_constraints,), "root": (size, size)}
        shapes |= {"reading": (measurement.width,), "y": (plan.n_outputs,), "number": (), "t": ()}
        shapes |= {
            "bounds": (2, plan.n_estimates),
            "fitted": (plan.n_outputs + 2 * plan.n_derived,),
            "expected": (size,),
            "first": (size,),
        }
        fields = [(name, "i8" if name == "number" else "f8", shape) for name, shape in shapes.items()]
        self.nodes = nodes = np.zeros(plan.settings.horizon + 1, fields)
        self.z, self.pull, self.push, self.root = nodes["z"], nodes["pull"], nodes["push"], nodes["root"]
        self.number, self.t, self.y, self.reading = nodes["number"], nodes["t"], nodes["y"], nodes["reading"]
        self.bounds, self.fitted = nodes["bounds"], nodes["fitted"]
        self.expected, self.first = nodes["expected"], nodes["first"]  # z when newest: before its readings, and after
        self.count, self.retired = 0, False
        self.std: np.ndarray | None = None  # of z at the last solve, if that can set the scale of the next
        self.paths: list[np.ndarray] = []  # from each node to the next
        self.arrival = np.zeros(size)
        self._rows = Buffered(measurement.dense_rows)

    @property
    def newest(self) -> int:
        return int(self.number[self.count - 1])

    def sample(self, index: int) -> Sample:
        return self._history[self.number[index]]

    def values(self, index: int) -> Values:
        return self.sample(index).values

    def linearised_readings(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients of a node's channels and equalities as rows with unit noise, its fitted outputs, and the
        loss's weights."""
        gradients, weights, _, fitted = self._rows(self.z[index], self.reading[index])
        rows = gradients.reshape(self._plan.n_variables, -1).T.copy()
        if count := self._plan.n_equalities:
            rows = np.vstack([rows, self._motion.constrained.equalities(self.sample(index), self.z[index])])
            weights = np.append(weights, np.ones(count))
        return rows, fitted.copy(), weights.copy()

    def linearised_path(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Where a node lands at the time of the next, and the Jacobian of that."""
        return self._motion.linearise(self.z[index], self.paths[index])

    def last_piece(self) -> list[float]:
        """One that the model can cross from the newest node."""
        sample = self._history[self.newest]
        return self._motion.pieces(sample, sample)[0]

    def retire(self, fitted: np.ndarray, smoothed_roots: np.ndarray) -> None:
        """The adaptive policy has waited so long that the history is about to lose the first node's sample.

        The next solve will open a new window, so the nodes can keep their results in place of their noise.
        """
        self.fitted[: self.count], self.root[: self.count], self.retired = fitted, smoothed_roots, True

    def open(self, number: int, prior: Belief) -> None:
        """Begin a window of one node, given the belief there before its readings."""
        self.count, self.paths, self.retired, self.std = 0, [], False, None
        self._new_node(number, prior.mean)
        self.arrival = self.z[0].copy()
        plan = self._plan
        if plan.n_constraints:
            self.confine(0)
            self.expected[0] = self.z[0]
        self.set_prior_root(prior.root if plan.has_prior else np.diag(plan.prior_std))
        self.give_slack(0, plan.prior_std, releases=False)
        if self._update_arrival:
            self._update_arrival.begin()

    def confine(self, index: int) -> None:
        size = self._plan.n_estimates
        self.z[index, :size] = self._motion.constrained.confine(self.sample(index), self.z[index, :size])

    def margins(self, index: int) -> np.ndarray:
        return self._motion.constrained.margins(self.sample(index), self.z[index])

    def give_slack(self, index: int, std: np.ndarray, releases: bool) -> None:
        """Widen a node's noise, or the first one's prior if it has one, where `std` leaves an equality no freedom."""
        if self._plan.n_equalities and (index or self._plan.has_prior):
            size = self._plan.n_estimates if releases or not index else self._plan.n_variables
            root = self.root[index, :size, :size]
            root[:] = self._motion.constrained.with_slack(self.sample(index), self.z[index], std, releases, root)

    def release(self) -> None:
        """After `open`, if its prior has been conditioned on the equalities."""
        self.give_slack(0, np.zeros(self._plan.n_estimates), releases=True)

    def set_prior_root(self, root: np.ndarray) -> None:
        self.root[0] = 0
        self.root[0, : len(root), : len(root)] = root

    def append(self, number: int, mean: np.ndarray) -> None:
        self.paths.append(self._motion.path(self.newest, number))
        self._new_node(number, mean)
        self._set_noise(self.count - 1)

    def drop(self) -> None:
        if self._update_arrival:
            if len(self._plan.output_covariance) > 1:
                self._read(0)
            self._update_arrival(self)
        else:
            self.root[1] = self.root[0]
        self.nodes[:-1] = self.nodes[1:]
        self.count -= 1
        del self.paths[0]
        self.arrival[self._plan.n_estimates :] = self._history[self.number[0]].filter

    def refill(self, checkpoints: list[tuple[int, Belief]]) -> None:
        """Algorithm 3's re-initialisation: nodes at the regular stride, ending at the newest sample.

        Old nodes from before the new first node go into the arrival cost, and the others are forgotten.
        """
        plan = self._plan
        first = self._history.newest - plan.span
        if first > self.newest:
            number, belief = next((item for item in checkpoints if item[0] <= first), checkpoints[-1])
            while first < number:  # only for a late reading
                first += plan.settings.stride
            self.open(first, self._motion.propagate(belief, number, first, plan.has_prior) or belief)
            self.release()
        else:
            while self.count > 1 and self.number[1] <= first:
                self.drop()
            self.count, self.paths = 1, []
            if self.number[0] < first:
                self._append_predicted(first)
                self.drop()
        while self.newest < self._history.newest:
            self._append_predicted(self.newest + plan.settings.stride)

    def start_node(self, index: int, estimate: np.ndarray) -> None:
        """Start a node afresh from an estimate, with directly measured states at their readings."""
        plan, sample = self._plan, self._history[self.number[index]]
        readings = np.append(sample.y, np.nan)[plan.measured_by]
        if plan.signals.wrapped:  # in the turn of the node before
            near, periods = self.z[index - 1, : len(readings)] if index else estimate, np.append(plan.periods, 0)
            turned = near + wrapped(readings - near, periods[plan.measured_by])
            readings = np.where(periods[plan.measured_by] > 0, turned, readings)
        self.z[index] = [*np.where(np.isnan(readings), estimate, readings), *sample.filter]
        self.confine(index)
        self.pull[index] = self.push[index] = 0
        self.std = None

    def predicted(self, index: int, number: int) -> np.ndarray | None:
        """The estimate of a node, carried to a later sample."""
        belief = Belief(self.z[index, : self._plan.n_estimates], np.diag(self._plan.prior_std))
        moved = self._motion.propagate(belief, int(self.number[index]), number, with_spread=False)
        return None if moved is None else moved.mean

    def reread(self) -> None:
        """Take up readings that changed in the history."""
        for index in range(self.count):
            self._read(index)
            if index and self._plan.n_filter_states:
                self.paths[index - 1] = self._motion.path(self.number[index - 1], self.number[index])
                self._set_noise(index)

    def reweigh(self) -> None:
        """Give each node the W_j of its position; the newest has the last."""
        for index in range(self.count if len(self._plan.output_covariance) > 1 else 0):
            self._read(index, index + self._plan.settings.horizon - self.count)

    def _set_noise(self, index: int) -> None:
        self.root[index] = self._motion.noise(self.z[index - 1], self.paths[index - 1])
        self.give_slack(index, self.values(index).process_std, releases=False)

    def _new_node(self, number: int, mean: np.ndarray) -> None:
        index = self.count
        self.count += 1
        self.number[index], self.t[index] = number, self._history[number].t
        self.bounds[index] = self.values(index).bounds
        # Filter states start from the filter on the readings, which on exact data are the true ones.
        self.z[index] = self.expected[index] = self.first[index] = [*mean, *self._history[number].filter]
        self.pull[index] = 0
        self.push[index] = self.push[index - 1] if index else 0
        self._read(index)

    def _read(self, index: int, position: int = 0) -> None:
        sample = self._history[self.number[index]]
        self.reading[index], self.y[index] = self._measurement.reading(sample, position), sample.y

    def _append_predicted(self, number: int) -> None:
        mean = self.predicted(self.count - 1, number)
        self.append(number, np.full(self._plan.n_estimates, np.nan) if mean is None else mean)
