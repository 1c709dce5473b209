"""The model over one row of a time grid, as CasADi expressions: its dynamics, its readings and its bounds."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ...core.dynamics.readings import Equivalent
from ...core.plan import Plan
from .row_readings import RowReadings
from .time_grid import row_parts

_LONGEST_UNROLLED = 8  # substeps


def shared_of(
    plan: Plan, values: np.ndarray, releases_equalities: bool, before: np.ndarray | None = None
) -> np.ndarray:
    """A vector of `Values`, the p0 of each gain, and whether to release curved equalities.

    core/dynamics/instruments.py explains p0. A known gain's is from the vector `before`, by default `values` itself.
    """
    parameters = dict(zip(plan.slots.parameters, values if before is None else before, strict=False))
    gains = [parameters.get(name, 0.0) for name in plan.signals.instruments.gains]
    return np.concatenate([values, gains, [releases_equalities]])


class RowModel:
    """All are expressions of three symbols.

    `row` is a row of the grid. `shared` is as `shared_of` makes it.
    `algebraics` is where Newton's method starts for the algebraic states.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._sizes = plan.sizes
        self.row = ca.MX.sym("row", row_parts(plan)["std"].stop)
        self.shared = ca.MX.sym("shared", plan.slots.size + len(plan.signals.instruments.gains) + 1)
        self.algebraics = ca.MX.sym("algebraics", len(plan.model.algebraics))
        self._part = {name: self.row[part, 0] for name, part in row_parts(plan).items()}
        self._value = {name: self.shared[part, 0] for name, part in plan.slots.parts.items()}
        self._known = self.shared[: plan.functions.n_known, 0]
        std = ca.if_else(self._part["std"] > 0, self._part["std"], self._value["measurement_std"])
        self.readings = RowReadings(plan.noise, self._part["y"], std, self._part["present"])

    def _signal_at(self, point: ca.MX) -> ca.MX:
        return self._with_shared(self._part["signal"], point)

    def _with_shared(self, signal: ca.MX, point: ca.MX) -> ca.MX:
        """The signal, with the input noise of `shared`, with `algebraics`, and with each gain's p0."""
        plan = self._plan
        parts = plan.signals.parts
        signal = ca.MX(signal)
        signal[parts["std"], 0] = self._value["input_std"]
        signal[parts["starts"], 0] = self.algebraics
        gains = plan.signals.instruments.gains
        for index, name in enumerate(gains):
            p0 = point[plan.names.index(name)] if name in plan.names else self.shared[plan.slots.size + index]
            signal[parts["instruments"].stop - len(gains) + index] = p0
        return signal

    # ---- The piece that leads to the row ----

    def _drive_at(self, point: ca.MX) -> ca.MX:
        width = self._plan.signals.width
        drive = self._part["drive"]
        later = []
        if self._plan.signals.spans:
            later = [self._with_shared(drive[width : 2 * width, 0], point), drive[2 * width :]]
        return ca.vertcat(self._with_shared(drive[:width, 0], point), *later)

    def propagate(self, point: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Where the model takes the point, and the Jacobian of that."""
        plan = self._plan
        size = self._sizes.estimates
        substeps = plan.settings.substeps
        state = ca.vertcat(point, self._drive_at(point), ca.vec(ca.DM.eye(size).full()))
        steps = self._substep.fold(substeps)
        if substeps > _LONGEST_UNROLLED:
            steps = ca.Function("substeps", steps.mx_in(), steps.call(steps.mx_in()), {"never_inline": True})
        state = steps(state, ca.repmat(ca.vertcat(self._known, self._part["length"] / substeps), 1, substeps))
        both = ca.horzcat(state[:size], state[state.numel() - size**2 :].reshape((size, size)))
        if self._sizes.input_noise:
            noise = both[self._sizes.named :, :]
            fresh = len(plan.signals.noisy)
            renewed = ca.vertcat(noise[fresh:, :], ca.MX(fresh, 1 + size))
            both = ca.vertcat(both[: self._sizes.named, :], ca.if_else(self._part["renews"], renewed, noise))
        return both[:, 0], both[:, 1:]

    @cached_property
    def _substep(self) -> ca.Function:
        """((estimate, drive, Jacobian so far), (known, step)) -> the first of those, a substep later."""
        functions = self._plan.functions
        size = self._sizes.estimates
        estimate, drive, known, step = functions.flow.sx_in()
        so_far = ca.SX.sym("so_far", size, size)
        end = functions.flowed(estimate, drive, known, step, 1)
        jacobian = ca.mtimes(ca.jacobian(end, estimate), so_far)
        following = ca.vertcat(end, functions.signals.later(drive, step), ca.vec(jacobian))
        arguments = [ca.vertcat(estimate, drive, ca.vec(so_far)), ca.vertcat(known, step)]
        return ca.Function("substep", arguments, [ca.densify(following)], {"cse": True})

    def noise_root(self, start: ca.MX, end: ca.MX) -> ca.MX:
        """A root of the noise that the estimate gets at the piece's end. It has no column for a level of zero."""
        plan = self._plan
        size = self._sizes.estimates
        fresh = len(plan.signals.noisy)
        stated = self._value["process_std"] * ca.sqrt(self._part["length"] / plan.settings.dt)
        std = ca.vertcat(stated[: size - fresh], ca.repmat(self._part["renews"], fresh, 1))
        noisy = np.flatnonzero(np.append(plan.noise.process_std[: size - fresh], np.ones(fresh))).tolist()
        if plan.noise.is_shaped:  # that has the columns of the named entries
            noisy = [index for index in noisy if index >= self._sizes.named]
        columns = ca.diag(std)[:, noisy] if noisy else ca.MX(size, 0)
        if plan.noise.is_shaped:
            shaped = plan.functions.noise_columns((plan.noise.process_std > 0).tolist(), plan.settings.substeps)
            columns = ca.horzcat(
                shaped(start, self._drive_at(start), self._known, self._part["length"], stated), columns
            )
        if not self._sizes.equalities:
            return columns
        is_first = self._part["length"] == 0
        freedom = ca.if_else(is_first, ca.MX(ca.DM(plan.prior.std)), stated)
        release = ca.if_else(is_first, 0, self.shared[-1])
        slack = plan.functions.constraints.slack(self.confine(end), self._signal_at(end), self._known, freedom, release)
        return ca.horzcat(columns, slack)

    # ---- The row's readings ----

    def outputs(self, point: ca.MX) -> ca.MX:
        return self._plan.functions.outputs(point, self._signal_at(point), self._known)

    def linearised_outputs(self, point: ca.MX, lines: ca.MX | None = None) -> tuple[ca.MX, ca.MX]:
        """The outputs, and their gradients as rows. `lines` stand in for the row's own."""
        signal = self._signal_at(point)
        if lines is not None:
            signal[self._plan.signals.parts["lines"], 0] = lines
        outputs, gradients = self._plan.functions.channels_kernel(point, signal, self._known, 1, 1)
        return outputs, gradients.T

    def lines(self, mean: ca.MX, root: ca.MX, readings: RowReadings) -> ca.MX:
        """For the outputs that are flat within this prediction: see core/dynamics/saturation.py."""
        plan = self._plan
        values = self.shared[: plan.slots.size, 0]
        values[plan.slots.parts["measurement_std"], 0] = readings.std
        y = ca.if_else(readings.present, readings.y, np.nan)
        lines, _ = plan.functions.lines(mean, root, 1, self._signal_at(mean), values, y)
        return lines

    def interpreted(self, predicted: ca.MX, variance: ca.MX) -> tuple[RowReadings, Equivalent]:
        """The Gaussian readings that stand for the row's own: see core/dynamics/readings.py. No gate is closed."""
        own = self.readings
        if not self._plan.signals.interprets:
            return own, Equivalent(own.y, own.std, ca.sqrt(variance + own.std**2), 0, 0)
        y = ca.if_else(own.present, own.y, np.nan)
        found = Equivalent(*self._plan.functions.readings(y, own.std, predicted, variance, np.nan, self._known))
        return RowReadings(self._plan.noise, ca.if_else(own.present, found.y, 0), found.std, own.present), found

    # ---- What is derived, and the bounds ----

    def derived(self, point: ca.MX) -> tuple[ca.MX, ca.MX]:
        """The algebraic states and derived quantities, and their gradients as columns."""
        values, gradients = self._plan.functions.derived_kernel(point, self._signal_at(point), self._known)
        return values, gradients

    def derived_excess(self, point: ca.MX, covariance: ca.MX) -> ca.MX:
        return self._plan.functions.derived_excess(point, covariance, self._signal_at(point), self._known)

    def next_algebraics(self, point: ca.MX) -> ca.MX:
        """The next row starts from those at this point, if they are finite."""
        if not self.algebraics.numel():
            return self.algebraics
        found = self._plan.functions.derived(point, self._signal_at(point), self._known)[: self.algebraics.numel(), 0]
        return ca.if_else(ca.fabs(found) < 1e200, found, self.algebraics)

    def equality_rows(self, point: ca.MX, mean: ca.MX) -> tuple[ca.MX, ca.MX]:
        """As rows with unit noise, and by how much the mean misses them. They hold only at the samples."""
        count = self._sizes.equalities
        if not count:
            return ca.MX(0, mean.numel()), ca.MX(0, 1)
        targets, gradients = self._plan.functions.constraints.rows(point, self._signal_at(point), self._known)
        rows = gradients[:, :count].T
        misses = targets[:count] - ca.mtimes(rows, mean - point)
        is_sample = ca.logic_or(self._part["renews"], self._part["length"] == 0)
        return ca.if_else(is_sample, rows, 0), ca.if_else(is_sample, misses, 0)

    def margins(self, point: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Of the bounds and the inequalities, and their gradients as rows."""
        sides = self._plan.bounds.sides
        gradients = ca.DM(len(sides), self._sizes.estimates)
        for row, side in enumerate(sides):
            gradients[row, side.variable] = side.sign
        margins = ca.MX(0, 1)
        if sides:
            margins = ca.mtimes(gradients, point) - self._value["limits"] * ca.sum2(gradients)
        first = self._sizes.equalities
        if self._sizes.constraints == first:
            return margins, ca.MX(gradients)
        more, their_gradients = self._plan.functions.constraints.margins(point, self._signal_at(point), self._known)
        return ca.vertcat(margins, more[first:]), ca.vertcat(gradients, their_gradients[:, first:].T)

    def confine(self, point: ca.MX) -> ca.MX:
        """The point, within all of its bounds."""
        point = self._clip(point)
        if not self._sizes.constraints:
            return point
        return self._clip(
            point + self._plan.functions.constraints.correction(point, self._signal_at(point), self._known)
        )

    def _clip(self, estimate: ca.MX) -> ca.MX:
        entries = ca.vertsplit(estimate)
        for side, limit in zip(self._plan.bounds.sides, ca.vertsplit(self._value["limits"]), strict=False):
            entry = entries[side.variable]
            entries[side.variable] = ca.if_else(side.sign * (entry - limit) < 0, limit, entry)
        return ca.vertcat(*entries)
