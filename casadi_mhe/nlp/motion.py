"""Carries the model across samples, one piece of about dt at a time.

A piece is a row of (drive, step, present, renews, interval, known), and with filters also the `known` of the sample
that they take. Only a model with input noise has `renews`, which is 1 at the end of an interval. A step of zero leaves
the states as they are, and `present` is zero where the filters rest, so a row of padding changes nothing. A path has a
row for each piece, followed by its process_std.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..core.status import Status
from ..core.values import slices
from ..support.buffered import Buffered
from .constrained import Constrained
from .history import Sample, SampleHistory


@dataclass(frozen=True, slots=True)
class Belief:
    """An estimate, and a square root of its covariance."""

    mean: np.ndarray
    root: np.ndarray

    @property
    def std(self) -> np.ndarray:
        return np.sqrt((self.root * self.root).sum(axis=1))


class Pieces:
    """The layout of a piece, and the function that crosses one."""

    def __init__(self, plan: Plan) -> None:
        self._plan, known = plan, plan.stage.n_known
        self.parts = slices(
            drive=plan.signals.drive_width,
            step=1,
            present=plan.n_outputs,
            renews=bool(plan.n_noise),
            interval=1,
            known=known,
            filters_known=known * bool(plan.n_filter_states),
        )
        self.width, self.step = self.parts["filters_known"].stop, self.parts["step"].start
        self.moving = slice(self.step, self.parts["renews"].stop)  # zero in padding

        z, piece = ca.SX.sym("z", plan.n_variables), ca.SX.sym("piece", self.width)
        drive, step, present, renews, interval, known, filters_known = self.split(piece)
        start, filters = z[: plan.n_estimates], z[plan.n_estimates :, 0]
        end = plan.stage.flowed(start, drive, known, step, plan.settings.substeps)
        if plan.model.discrete:
            end[: plan.n_states] = ca.if_else(step > 0, end[: plan.n_states], start[: plan.n_states])
        if plan.n_noise:
            end[plan.n_named :] = ca.if_else(renews, plan.stage.renewed(end), end)[plan.n_named :]
        if plan.n_filter_states:
            _, filters = plan.stage.sense(z, drive[: plan.signals.width, 0], filters_known, present, interval)
        self.function = ca.Function("piece", [z, piece], [ca.vertcat(end, filters)], {"cse": True})

    def split(self, piece: Any) -> list[Any]:
        return [piece[part, 0] for part in self.parts.values()]

    def row(self, drive: list[Any], step: Any, present: Sequence[Any], renews: bool, rest: list[Any]) -> list[Any]:
        return [*drive, step, *present, *[float(renews)] * bool(self._plan.n_noise), *rest]

    def between(self, source: Sample, target: Sample) -> list[list[float]]:
        """The rows of a path."""
        plan, count, length = self._plan, target.pieces, target.interval / target.pieces
        known = [sample.values.vector[: plan.stage.n_known].tolist() for sample in (target, source)]
        rest = [source.interval, *known[0], *known[1] * bool(plan.n_filter_states), *target.values.process_std.tolist()]
        step = target.interval / (count * plan.settings.substeps)
        return [
            self.row(
                plan.signals.drive(source.u, target.u, index * length, target.interval),
                step,
                [0.0] * plan.n_outputs if index else source.present,
                index + 1 == count,
                rest,
            )
            for index in range(count)
        ]

    def std(self, row: Any) -> Any:
        """Of the noise that the estimate gets at the end of a path's row, be it numbers or symbols."""
        plan = self._plan
        std = row[self.width :] * (row[self.step] * plan.settings.substeps / plan.settings.dt) ** 0.5
        if plan.n_noise:
            std[plan.n_estimates - len(plan.signals.noisy) :] = row[self.parts["renews"].start]
        return std


def with_jacobian(function: ca.Function) -> ca.Function:
    """The first output, and its Jacobian by the first input."""
    inputs = function.sx_in()
    value = function.call(inputs)[0]
    return ca.Function("linearised", inputs, [value, ca.densify(ca.jacobian(value, inputs[0]))], {"cse": True})


class Motion:
    def __init__(self, plan: Plan, history: SampleHistory) -> None:
        self._plan, self._history = plan, history
        self.layout, self.constrained = Pieces(plan), Constrained(plan)
        self.piece, self.pieces = self.layout.function, self.layout.between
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
        noise = ca.diag(self.layout.std(row)) if plan.is_disturbed else ca.MX(plan.n_estimates, 0)
        noise = ca.vertcat(noise, ca.MX(size - plan.n_estimates, noise.size2()))
        following = roots.predict(root, transition[:size, :size], noise)
        return roots.matrix_function("spread", [z, row, root], [end, following], size)

    def path(self, start: int, stop: int) -> np.ndarray:
        """The pieces from one sample to a later one."""
        history = self._history
        return np.array([row for n in range(start, stop) for row in self.pieces(history[n], history[n + 1])])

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
        if len(path) == 1 or not plan.is_disturbed:
            return np.diag(np.concatenate([self.layout.std(path[0]), np.zeros(plan.n_filter_states)]))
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
        return Belief(self.constrained.confine(target, z[:size]), root.reshape(size, size).T.copy())

    def cause(self, mean: np.ndarray, source: Sample, target: Sample) -> Status:
        """Why `advance` failed. If a step of no length is finite, the model is not at fault."""
        still = np.array(self.pieces(source, target)[:1])
        still[:, self.layout.moving] = 0
        is_integrator = self._plan.integrator and np.isfinite(self.land(mean, still)).all()
        return Status.INTEGRATION_FAILED if is_integrator else Status.MODEL_NOT_FINITE

    def propagate(self, belief: Belief, start: int, stop: int, with_spread: bool) -> Belief | None:
        """The same over several samples of the history."""
        moved: Belief | None = belief
        for number in range(start, stop):
            moved = moved and self.advance(moved, self._history[number], self._history[number + 1], with_spread)
        return moved
