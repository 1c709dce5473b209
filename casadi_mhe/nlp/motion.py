"""Carries the model across samples, one piece of about dt at a time.

A piece is a row of (u, RK4 step, present, interval, known), and with filters also the `known` of the sample that
they take. A step of zero leaves the states as they are, and `present` is zero where the filters rest, so a row of
padding changes nothing. A path has a row for each piece, followed by its process_std.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..core.values import Values
from ..support.buffered import Buffered
from .history import Sample, SampleHistory


@dataclass(frozen=True, slots=True)
class Belief:
    """An estimate, and a square root of its covariance."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def std(self) -> np.ndarray:
        return np.sqrt((self.root * self.root).sum(axis=1))


def piece_function(plan: Plan) -> ca.Function:
    """(z, piece) -> z at the end of the piece."""
    z, u, step = ca.SX.sym("z", plan.n_variables), ca.SX.sym("u", plan.n_inputs), ca.SX.sym("step")
    present, interval = ca.SX.sym("present", plan.n_outputs), ca.SX.sym("interval")
    states, parameters = z[: plan.n_states], z[plan.n_states : plan.n_estimates, 0]
    known, filters_known = (ca.SX.sym(name, plan.stage.n_known) for name in ("known", "filters_known"))
    for _ in range(plan.settings.substeps):
        states = plan.stage.flow(ca.vertcat(states, parameters), u, known, step)
    if plan.model.discrete:
        states = ca.if_else(step > 0, states, z[: plan.n_states])
    _, filters = plan.stage.sense(z, u, filters_known, present, interval)
    piece = ca.vertcat(u, step, present, interval, known, *[filters_known] * bool(plan.n_filter_states))
    return ca.Function("piece", [z, piece], [ca.vertcat(states, parameters, filters)], {"cse": True})


def with_jacobian(function: ca.Function) -> ca.Function:
    """The first output, and its Jacobian by the first input."""
    inputs = function.sx_in()
    value = function.call(inputs)[0]
    return ca.Function("linearised", inputs, [value, ca.densify(ca.jacobian(value, inputs[0]))], {"cse": True})


class Motion:
    def __init__(self, plan: Plan, history: SampleHistory) -> None:
        self._plan, self._history = plan, history
        self.piece = piece_function(plan)
        self.linearised_piece = with_jacobian(self.piece)
        self._move, self._linearise = Buffered(self.piece), Buffered(self.linearised_piece)
        self.width = self.piece.numel_in(1)
        self._spread = Buffered(self._spreading(plan.n_variables))
        self._predict = Buffered(self._spreading(plan.n_estimates)) if plan.n_filter_states else self._spread

    def _spreading(self, size: int) -> ca.Function:
        """(z, row of a path, root) -> z and the root of its first `size` entries, with the piece's process noise."""
        plan = self._plan
        z, root = ca.MX.sym("z", plan.n_variables), ca.MX.sym("root", size, size)
        row = ca.MX.sym("row", self.width + plan.n_estimates)
        end, transition = self.linearised_piece(z, row[: self.width])
        duration = row[plan.n_inputs] * plan.settings.substeps / plan.settings.dt
        noise = ca.diag(row[self.width :] * ca.sqrt(duration)) if plan.has_process_noise else ca.MX(plan.n_estimates, 0)
        noise = ca.vertcat(noise, ca.MX(size - plan.n_estimates, noise.size2()))
        following = roots.predict(root, transition[:size, :size], noise)
        return roots.matrix_function("spread", [z, row, root], [end, following], size)

    def path(self, start: int, stop: int) -> np.ndarray:
        """The pieces from one sample to a later one."""
        history = self._history
        return np.array([row for n in range(start, stop) for row in self.pieces(history[n], history[n + 1])])

    def pieces(self, source: Sample, target: Sample) -> list[list[float]]:
        step = target.interval / (target.pieces * self._plan.settings.substeps)
        tail = [source.interval, *values_of_piece(self._plan, source.values, target.values)]
        resting = [*source.u, step, *[0.0] * len(source.y), *tail]
        return [[*source.u, step, *source.present, *tail], *[resting] * (target.pieces - 1)]

    def land(self, estimate: np.ndarray, path: np.ndarray) -> np.ndarray:
        """Where an estimate lands, whatever its bounds."""
        z = self._move.inputs[0]
        z[: len(estimate)], z[len(estimate) :] = estimate, 0
        for piece in path:
            z = self._move(z, piece[: self.width])[0]
        return z[: len(estimate)].copy()

    def linearise(self, z: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where z lands, and the Jacobian of that."""
        transposed = np.eye(len(z))
        with np.errstate(all="ignore"):
            for piece in path:
                z, jacobian = self._linearise(z, piece[: self.width])
                transposed = transposed @ jacobian.reshape(transposed.shape)
        return z.copy(), transposed.T

    def noise(self, z: np.ndarray, path: np.ndarray) -> np.ndarray:
        """A lower triangular root of the process noise that builds up along the path from z."""
        plan = self._plan
        if len(path) == 1 or not plan.has_process_noise:
            std = np.concatenate([path[0, self.width :], np.zeros(plan.n_filter_states)])
            return np.diag(std * (path[0, plan.n_inputs] * plan.settings.substeps / plan.settings.dt) ** 0.5)
        root = np.zeros_like(self._spread.inputs[2])
        for piece in path:
            z, root = self._spread(z, piece, root)
        return root.reshape(len(z), len(z)).T.copy()

    def advance(self, belief: Belief, source: Sample, target: Sample, with_spread: bool) -> Belief | None:
        """The prediction from one sample to the next, kept within its bounds; or None if it is not finite."""
        size = self._plan.n_estimates
        z, root = np.zeros(self._plan.n_variables), belief.root.T
        z[:size] = belief.mean
        for piece in self.pieces(source, target):
            if with_spread:
                z[:size], root = (part[:size] for part in self._predict(z, piece, root))
            else:
                z[:size] = self._move(z, piece[: self.width])[0][:size]
        if not (np.isfinite(z).all() and np.abs(root).max() < 1e150):
            return None
        return Belief(target.values.clip(z[:size]), root.reshape(size, size).T.copy())

    def propagate(self, belief: Belief, start: int, stop: int, with_spread: bool) -> Belief | None:
        """The same over several samples of the history."""
        moved: Belief | None = belief
        for number in range(start, stop):
            moved = moved and self.advance(moved, self._history[number], self._history[number + 1], with_spread)
        return moved


def values_of_piece(plan: Plan, source: Values, target: Values) -> list[float]:
    """The end of a path's row."""
    known = [values.vector[: plan.stage.n_known].tolist() for values in (target, source)]
    return [*known[0], *known[1] * bool(plan.n_filter_states), *target.process_std.tolist()]
