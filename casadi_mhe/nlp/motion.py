"""Carries the model across samples, one piece of about dt at a time.

A piece is a row of (u, RK4 step, present, interval). A step of zero leaves the states as they are, and
`present` is zero where the filters rest, so a row of padding changes nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..support.buffered import Buffered
from .history import SampleHistory


@dataclass(frozen=True, slots=True)
class Belief:
    """An estimate, and a square root of its covariance."""

    mean: np.ndarray
    root: np.ndarray


def piece_function(plan: Plan) -> ca.Function:
    """(z, piece) -> z at the end of the piece."""
    z, u, step = ca.SX.sym("z", plan.n_variables), ca.SX.sym("u", plan.n_inputs), ca.SX.sym("step")
    present, interval = ca.SX.sym("present", plan.n_outputs), ca.SX.sym("interval")
    states, parameters = z[: plan.n_states], z[plan.n_states : plan.n_estimates, 0]
    for _ in range(plan.settings.substeps):
        states = plan.stage.flow(ca.vertcat(states, parameters), u, step)
    if plan.model.discrete:
        states = ca.if_else(step > 0, states, z[: plan.n_states])
    _, filters = plan.stage.sense(z, u, present, interval)
    piece = ca.vertcat(u, step, present, interval)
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
        self._noise = np.concatenate([plan.process_std, np.zeros(plan.n_filter_states)])
        self._spread = Buffered(self._spreading(plan.n_variables))
        self._predict = Buffered(self._spreading(plan.n_estimates)) if plan.n_filter_states else self._spread

    def _spreading(self, size: int) -> ca.Function:
        """(z, piece, root) -> z and the root of its first `size` entries, with the piece's process noise."""
        plan = self._plan
        z, piece, root = ca.MX.sym("z", plan.n_variables), self.piece.mx_in(1), ca.MX.sym("root", size, size)
        end, transition = self.linearised_piece(z, piece)
        duration = piece[plan.n_inputs] * plan.settings.substeps / plan.settings.dt
        noise = ca.sparsify(ca.diag(ca.DM(self._noise[:size]))) * ca.sqrt(duration)
        following = roots.predict(root, transition[:size, :size], noise)
        return roots.matrix_function("spread", [z, piece, root], [end, following], size)

    def path(self, start: int, stop: int) -> np.ndarray:
        """The pieces from one sample to a later one."""
        rows = []
        for number in range(start, stop):
            source, target = self._history[number], self._history[number + 1]
            step = target.interval / (target.pieces * self._plan.settings.substeps)
            rows.append([*source.u, step, *source.present, source.interval])
            rows += [[*source.u, step, *[0.0] * len(source.y), source.interval]] * (target.pieces - 1)
        return np.array(rows)

    def linearise(self, z: np.ndarray, path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where z lands, and the Jacobian of that."""
        transposed = np.eye(len(z))
        with np.errstate(all="ignore"):
            for piece in path:
                z, jacobian = self._linearise(z, piece)
                transposed = transposed @ jacobian.reshape(transposed.shape)
        return z.copy(), transposed.T

    def noise(self, z: np.ndarray, path: np.ndarray) -> np.ndarray:
        """A lower triangular root of the process noise that builds up along the path from z."""
        plan = self._plan
        if len(path) == 1 or not plan.has_process_noise:
            return np.diag(self._noise * (path[0, plan.n_inputs] * plan.settings.substeps / plan.settings.dt) ** 0.5)
        root = np.zeros_like(self._spread.inputs[2])
        for piece in path:
            z, root = self._spread(z, piece, root)
        return root.reshape(len(z), len(z)).T.copy()

    def propagate(self, belief: Belief, start: int, stop: int, with_spread: bool) -> Belief | None:
        """The prediction, kept within its bounds; or None if it is not finite."""
        plan, size = self._plan, self._plan.n_estimates
        z, root = np.zeros(plan.n_variables), belief.root.T
        z[:size] = belief.mean
        for number in range(start, stop):
            for piece in self.path(number, number + 1):
                if with_spread:
                    z[:size], root = (part[:size] for part in self._predict(z, piece, root))
                else:
                    z[:size] = self._move(z, piece)[0][:size]
            if not np.isfinite(z).all():
                return None
            z[:size] = plan.clip(z[:size])
        return Belief(z[:size], root.reshape(size, size).T.copy()) if np.abs(root).max() < 1e150 else None
