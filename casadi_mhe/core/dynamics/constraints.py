"""Bounds on algebraic states and derived quantities, as the functions that both engines need of them.

An equality g(z) = 0 is a reading with almost no noise, so the covariance and the arrival cost know of it. An estimate
is moved onto its constraints by Newton steps of least norm:  dz = -M G' (G M G')^-1 g,  for the Jacobian G and the
squared sizes M.

Two rules are our own, and the case that needs both is a quaternion's unit norm.

- The model keeps such an equality by itself. It would then be repeated at every node, and be at odds with the
  integrator's error. So where no process noise can meet it, the model gets a little slack along its normal, which the
  equality takes up again.
- A covariance that has been conditioned on a curved equality holds only on its tangent, and would pin the estimate to
  the point of contact. So that covariance is released along the normal.
"""

from __future__ import annotations

import sys
from functools import cached_property

import casadi as ca
import numpy as np

from .. import tuning
from ..values import UPPER, Slots
from .equations import Equations
from .implicit import blocks


class Constraints:
    """Each function takes (estimate, signal, known) first. A margin is zero or more, or zero for an equality."""

    def __init__(self, slots: Slots, equations: Equations, derived: ca.Function) -> None:
        self.count = len(slots.constraints)
        self.n_equalities = slots.n_equalities
        self._n_states = slots.n_states
        self._n_named = len(slots.estimates)
        self._inputs = derived.sx_in()
        estimate, _, known = self._inputs
        limits, self._typical, *self._bounds = ca.substitute(
            [equations.limits, equations.typical, *equations.bounds], [equations.known], [known]
        )
        values = derived(*self._inputs)
        margins = [ca.SX(0, 1)]
        for side, limit in zip(slots.constraints, limits.elements(), strict=True):
            excess = values[side.variable] - limit
            margins.append(-excess if side.sign == UPPER else excess)
        self._margins = ca.vertcat(*margins)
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
        weights = ca.vertcat(ca.SX(0, 1), *(1 / ca.fmax(tuning.EQUALITY_STD * size, 1e-100) for size in sizes))
        weights = ca.diag(ca.vertcat(weights, ca.SX.ones(self.count - self.n_equalities)))
        return self._function("rows", [], [-ca.mtimes(weights, self._margins), ca.mtimes(weights, self._gradients).T])

    @cached_property
    def slack(self) -> ca.Function:
        """(..., std, release) -> a column of noise for each equality. `std` is the noise that there is already."""
        std = ca.SX.sym("std", self._inputs[0].numel())
        release = ca.SX.sym("release")
        columns = [ca.SX(std.numel(), 0)]
        earlier: list[ca.SX] = []
        for row, is_curved in zip(self._rows[: self.n_equalities], self._is_curved, strict=False):
            free = row.T * std[: self._n_named]
            for other in earlier:
                free -= other * ca.dot(other, free)
            scaled = row.T * self._movable(row, self._typical)
            is_free = ca.norm_2(free) > 1e-9 * ca.norm_2(scaled)
            earlier.append(ca.if_else(is_free, _unit(free), 0))
            size = ca.fmax(ca.if_else(is_free, 0, tuning.EQUALITY_SLACK), release if is_curved else 0)
            columns.append(self._padded(size * self._movable(row, self._typical) * _unit(scaled)))
        return self._function("slack", [std, release], [ca.horzcat(*columns)])

    @cached_property
    def tangent(self) -> ca.Function:
        """(..., vector) -> what is left of that error once the equalities have been met again."""
        vector = ca.SX.sym("vector", self._inputs[0].numel())
        count = self.n_equalities
        margins = ca.mtimes(self._gradients[:count, :], vector)
        return self._function("tangent", [vector], [vector + self._step(margins, self._typical)[0]])

    @cached_property
    def correction(self) -> ca.Function:
        return self.correcting(self.count)

    def correcting(self, count: int, sizes: np.ndarray | None = None) -> ca.Function:
        """The least change, in these sizes, that meets the first `count` within the bounds; zero if none is found."""
        estimate = self._inputs[0]
        (lower, upper) = self._bounds
        named = self._inputs[0][: self._n_named]
        metric = (self._typical if sizes is None else ca.SX(sizes)) * ca.if_else(
            ca.logic_or(named <= lower, named >= upper), tuning.ON_BOUND_MOBILITY, 1
        )
        step, distance = self._step(self._margins[:count, 0], metric)
        step[: self._n_named] = ca.fmin(ca.fmax(step[: self._n_named], lower - named), upper - named)
        rounding = 4 * sys.float_info.epsilon * (ca.fabs(named) + self._typical)
        newton = self._function("newton", [], [step, distance, rounding])

        loop = blocks.Loop(estimate.numel())
        (change,) = loop.state
        step, distance, rounding = newton(estimate + change, *self._inputs[1:])
        has_arrived = blocks.largest(step[: self._n_named] / rounding) <= 1
        is_over = blocks.any_of(
            has_arrived, ca.logic_not(blocks.is_finite(step)), loop.iteration >= tuning.PROJECTION_ITERATIONS
        )
        search = loop.repeat(
            data=ca.vertcat(*self._inputs),
            following=[change + step],
            has_succeeded=ca.logic_and(is_over, distance < 1e-9),
            has_failed=is_over,
            most=tuning.PROJECTION_ITERATIONS + 1,
        )
        end = search([ca.SX.zeros(change.numel())], ca.vertcat(*self._inputs))
        (found,) = end.state
        return self._function("correction", [], [ca.if_else(end.has_succeeded, found, 0)])

    def _step(self, margins: ca.SX, sizes: ca.SX) -> tuple[ca.SX, ca.SX]:
        """Newton's, on the equalities and on whatever is violated; and how far off those are, in typical sizes."""
        step = ca.SX.zeros(self._n_named)
        distance = ca.SX(0)
        earlier: list[tuple[ca.SX, ca.SX]] = []
        for index, (margin, row) in enumerate(zip(margins.elements(), self._rows, strict=False)):
            size = ca.dot(ca.fabs(row.T), self._typical + 1e-6 * ca.fabs(self._inputs[0][: self._n_named]))
            is_equality = index < self.n_equalities
            violation = margin if is_equality else ca.if_else(margin >= 0, 0, margin)  # NaN stays NaN
            distance += ca.fabs(violation) / ca.fmax(size, 1e-100)
            left = margin + ca.dot(row.T, step)
            direction = row.T * self._movable(row, sizes) ** 2
            own = ca.dot(row.T, direction)
            for other, theirs in earlier:  # leave those as they are
                direction -= theirs * ca.dot(other.T, direction)
            reach = ca.dot(row.T, direction)
            is_active = ca.logic_and(reach > 1e-12 * own, 1 if is_equality else left < 0)
            direction = ca.if_else(is_active, direction / reach, 0)
            earlier.append((row, direction))
            step -= left * direction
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
