"""Bounds on algebraic states and derived quantities, as the functions that both engines need of them.

An equality is often one that the model keeps by itself, as a quaternion's norm is. It would then be repeated at every
node, and be at odds with the integrator's error. So where no process noise can meet it, the model gets a little slack
along its normal, which the equality takes up again. A covariance that has been conditioned on a curved equality holds
only on its tangent, and would pin the estimate to the point of contact. So that is released along the normal.
"""

from __future__ import annotations

import sys
from functools import cached_property

import casadi as ca
import numpy as np

from .equations import Equations
from .implicit import blocks
from .values import Slots

PIN = 1e-8  # the std of an equality as an observation, over its typical size
SLACK = 1e-3  # of the typical size
_ITERATIONS = 40
_ON_BOUND = 1e-3  # how much less a variable on its own bound is moved


class Constraints:
    """Each function takes (estimate, signal, known) first. A margin is zero or more, or zero for an equality."""

    def __init__(self, slots: Slots, equations: Equations, derived: ca.Function) -> None:
        self.count, self.n_equalities = len(slots.constraints), sum(not sign for _, sign in slots.constraints)
        self._inputs = estimate, *_ = derived.sx_in()
        limits, self._typical, *bounds = ca.substitute(
            [equations.limits, equations.typical, *equations.bounds], [equations.known], self._inputs[2:]
        )
        self._bounds, self._n_states, self._n_named = bounds, slots.n_states, len(slots.estimates)
        values, pairs = derived(*self._inputs), zip(slots.constraints, limits.elements(), strict=True)
        self._margins = ca.vertcat(ca.SX(0, 1), *((sign or 1) * (values[i] - limit) for (i, sign), limit in pairs))
        self._gradients = ca.jacobian(self._margins, estimate)
        self._rows = ca.vertsplit(self._gradients[:, : self._n_named])
        # Through an algebraic state no curvature can be seen, so there it is taken for granted.
        is_implicit = bool(slots.n_algebraics)
        self._is_curved = [is_implicit or ca.depends_on(row, estimate) for row in self._rows]
        self.in_equality = sorted(set(self._gradients[: self.n_equalities, :].sparsity().get_col()))

    @cached_property
    def margins(self) -> ca.Function:
        """The margins, and their gradients as columns."""
        return self._function("margins", [], [self._margins, self._gradients.T])

    @cached_property
    def rows(self) -> ca.Function:
        """Targets, and gradients as columns, for a step. An equality is weighted as an observation with unit noise."""
        sizes = [ca.norm_2(row.T * self._typical) for row in self._rows[: self.n_equalities]]
        weights = ca.vertcat(ca.SX(0, 1), *(1 / ca.fmax(PIN * size, 1e-100) for size in sizes))
        weights = ca.diag(ca.vertcat(weights, ca.SX.ones(self.count - self.n_equalities)))
        return self._function("rows", [], [-ca.mtimes(weights, self._margins), ca.mtimes(weights, self._gradients).T])

    @cached_property
    def slack(self) -> ca.Function:
        """(..., std, release) -> a column of noise for each equality. `std` is the noise that there is already."""
        std, release = ca.SX.sym("std", self._inputs[0].numel()), ca.SX.sym("release")
        columns = [ca.SX(std.numel(), 0)]
        earlier: list[ca.SX] = []
        for row, is_curved in zip(self._rows[: self.n_equalities], self._is_curved, strict=False):
            free = row.T * std[: self._n_named]
            for other in earlier:
                free -= other * ca.dot(other, free)
            scaled = row.T * self._movable(row, self._typical)
            is_free = ca.norm_2(free) > 1e-9 * ca.norm_2(scaled)
            earlier.append(ca.if_else(is_free, _unit(free), 0))
            size = ca.fmax(SLACK * ca.logic_not(is_free), release * is_curved)
            columns.append(self._padded(size * self._movable(row, self._typical) * _unit(scaled)))
        return self._function("slack", [std, release], [ca.horzcat(*columns)])

    @cached_property
    def tangent(self) -> ca.Function:
        """(..., vector) -> what is left of that error once the equalities have been met again."""
        vector, count = ca.SX.sym("vector", self._inputs[0].numel()), self.n_equalities
        margins = ca.mtimes(self._gradients[:count, :], vector)
        return self._function("tangent", [vector], [vector + self._step(margins, self._typical)[0]])

    @cached_property
    def correction(self) -> ca.Function:
        return self.correcting(self.count)

    def correcting(self, count: int, sizes: np.ndarray | None = None) -> ca.Function:
        """The least change, in these sizes, that meets the first `count` within the bounds; zero if none is found."""
        estimate, (lower, upper), named = self._inputs[0], self._bounds, self._inputs[0][: self._n_named]
        metric = (self._typical if sizes is None else ca.SX(sizes)) * ca.if_else(
            ca.logic_or(named <= lower, named >= upper), _ON_BOUND, 1
        )
        step, distance = self._step(self._margins[:count, 0], metric)
        step[: self._n_named] = ca.fmin(ca.fmax(step[: self._n_named], lower - named), upper - named)
        rounding = 4 * sys.float_info.epsilon * (ca.fabs(named) + self._typical)
        newton = self._function("newton", [], [step, distance, rounding])

        state = _, iteration, change = blocks.parts(1, 1, estimate.numel())
        step, distance, rounding = newton(estimate + change, *self._inputs[1:])
        has_arrived = blocks.largest(step[: self._n_named] / rounding) <= 1
        is_over = ca.logic_or(ca.logic_or(has_arrived, ca.logic_not(blocks.is_finite(step))), iteration >= _ITERATIONS)
        following = ca.vertcat(ca.if_else(is_over, ca.if_else(distance < 1e-9, 1, -1), 0), iteration + 1, change + step)
        data = ca.vertcat(*self._inputs)
        end = blocks.repeated(ca.vertcat(*state), data, following, _ITERATIONS + 1)(
            ca.SX.zeros(2 + change.numel()), data
        )
        return self._function("correction", [], [ca.if_else(end[0] > 0, end[2:], 0)])

    def _step(self, margins: ca.SX, sizes: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Newton's, on the equalities and on whatever is violated; and how far off those are, in typical sizes."""
        step, distance = ca.SX.zeros(self._n_named), ca.SX(0)
        earlier: list[tuple[ca.SX, ca.SX]] = []
        for index, (margin, row) in enumerate(zip(margins.elements(), self._rows, strict=False)):
            size = ca.dot(ca.fabs(row.T), self._typical + 1e-6 * ca.fabs(self._inputs[0][: self._n_named]))
            distance += ca.fabs(margin if index < self.n_equalities else margin * (margin < 0)) / ca.fmax(size, 1e-100)
            left, direction = margin + ca.dot(row.T, step), row.T * self._movable(row, sizes) ** 2
            own = ca.dot(row.T, direction)
            for other, theirs in earlier:  # leave those as they are
                direction -= theirs * ca.dot(other.T, direction)
            reach = ca.dot(row.T, direction)
            is_active = (reach > 1e-12 * own) * (1 if index < self.n_equalities else left < 0)
            earlier.append((row, ca.if_else(is_active, direction / reach, 0)))
            step -= left * earlier[-1][1]
        return self._padded(step), distance

    def _movable(self, row: ca.SX, sizes: ca.SX) -> ca.SX:
        """Parameters are moved only for a constraint that no state is in."""
        states = self._n_states
        return ca.vertcat(sizes[:states], ca.SX(self._n_named - states, 1)) if row[:, :states].nnz() else sizes

    def _padded(self, vector: ca.SX) -> ca.SX:
        return ca.densify(ca.vertcat(vector, ca.SX(self._inputs[0].numel() - self._n_named, 1)))

    def _function(self, name: str, more: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
        return ca.Function(name, [*self._inputs, *more], list(map(ca.densify, outputs)), {"cse": True})


def _unit(vector: ca.SX) -> ca.SX:
    return vector / ca.fmax(ca.norm_2(vector), 1e-100)
