"""The square-root Kalman step over one row of a track, as functions for `Looped`.

The filter has x = mean + root @ e, with e standard normal. The smoother also follows the e of the row before through
each step. That gives e_before = shift + link @ e + rest, with no inverse, so zero variances and wide priors do no harm.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ...core import square_root
from ...core.plan import Plan
from ...core.values import slices
from ...native.looped import Looped
from .time_grid import row_parts

_LONGEST_UNROLLED = 8  # substeps
_OUTLIER = 3.0  # std of an innovation, beyond which the filter's step stops growing under Huber's loss
_WIDE = 1e4  # sizes of a state; it stands in for no prior


class Kalman:
    """Each function's `shared` is a vector of `Values`, and then whether to release curved equalities."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        size = plan.sizes.estimates
        outputs = plan.sizes.outputs
        self.n_sides = len(plan.bounds.sides) + plan.sizes.constraints - plan.sizes.equalities
        self.innovations = slices(whitened=outputs, log_std=outputs, predicted=outputs, predicted_std=outputs)
        # Where to linearise the step, the readings and the constraints; and how to weigh the readings and the bounds.
        self.guide = slices(left=size, read=size, held=size, weights=outputs, stiffness=self.n_sides, aims=self.n_sides)
        self.reviewed = slices(origin=size, miss=size, reading_miss=outputs, residuals=outputs, margins=self.n_sides)

        self._row = ca.MX.sym("row", row_parts(plan)["std"].stop)
        self._shared = ca.MX.sym("shared", len(plan.values.vector) + 1)
        self._starts = ca.MX.sym("starts", len(plan.model.algebraics))
        self._mean = ca.MX.sym("mean", size)
        self._root = ca.MX.sym("root", size**2)
        self._part = {name: self._row[part, 0] for name, part in row_parts(plan).items()}
        self._value = {name: self._shared[part, 0] for name, part in plan.slots.parts.items()}
        self._known, self._signal = self._shared[: plan.functions.n_known, 0], self._live(self._part["signal"])

    def start(self, mean: np.ndarray, is_certain: bool = False) -> np.ndarray:
        """What is carried into the first row."""
        plan = self.plan
        std = np.where(
            np.arange(plan.sizes.estimates) < plan.sizes.diffuse,
            _WIDE * np.fmax(plan.scales.diffuse_size, np.abs(mean)),
            plan.prior.std,
        )
        return np.concatenate([mean, [] if is_certain else np.diag(std).ravel(), plan.values.guess])

    @cached_property
    def filter(self) -> Looped:
        """The extended filter. Its guide is a flag and, if set, where to linearise the step and the readings."""
        size = self.plan.sizes.estimates
        (is_guided, left, read) = (guide := _symbols(1, *[self.plan.sizes.estimates] * 2))
        mean, root = self._predict(ca.if_else(is_guided, left, self._mean), self._root.reshape((size, size)))[:2]
        mean = ca.if_else(is_guided, mean, self._confined(mean))
        point = ca.if_else(is_guided, read, mean)
        mean, root = self._observe(mean, root, *self._equalities(point, mean))
        mean, root, report = self._read(mean, root, point, None)
        mean = ca.if_else(is_guided, mean, self._confined(mean))
        return self._looped([self._mean, self._root], guide, [mean, ca.vec(root)], point, [*report, mean])

    @cached_property
    def simulation(self) -> Looped:
        """The model alone, with the same results as `filter`."""
        mean = self._confined(self._moved(self._mean)[0])
        predicted = self.plan.functions.outputs(mean, self._signal, self._known)
        std = self._std
        whitened = ca.mtimes(self._whitening, self._errors(predicted))
        return self._looped([self._mean], [], [mean], mean, [whitened, self._log_std, predicted, std, mean])

    @cached_property
    def forward(self) -> Looped:
        """The smoother's filter, linearised as its guide says. It gives the innovations and a row of `backward`."""
        size = self.plan.sizes.estimates
        left, read, held, weights, stiffness, aims = guide = _symbols(*(p.stop - p.start for p in self.guide.values()))
        mean, root, rest = self._predict(left, self._root.reshape((size, size)), follows=True)
        mean, root = self._observe(ca.vertcat(mean, ca.MX(size, 1)), root, *self._equalities(held, mean))
        mean, root, report = self._read(mean, root, read, weights)
        margins, gradients = self._margins(held)
        misses = stiffness * (aims - margins - ca.mtimes(gradients, mean[:size] - held))
        mean, root = self._observe(mean, root, ca.mtimes(ca.diag(stiffness), gradients), misses)
        results = [*report, mean, ca.vec(root), ca.vec(ca.mtimes(rest, rest.T))]
        return self._looped([self._mean, self._root], guide, [mean[:size], ca.vec(root[:size, :])], held, results)

    @cached_property
    def backward(self) -> Looped:
        """Carries the mean and covariance of e back, and gives those of the estimate."""
        size = self.plan.sizes.estimates
        (e, spread), (means, both, rest) = carried, row = (
            _symbols(size, size**2),
            _symbols(2 * size, 2 * size**2, size**2),
        )
        (root, link) = ca.vertsplit(both.reshape((2 * size, size)), size)
        covariance = spread.reshape((size, size))
        before = means[size:] + ca.mtimes(link, e), ca.vec(ca.mtimes([link, covariance, link.T])) + rest
        result = means[:size] + ca.mtimes(root, e), ca.vec(ca.mtimes([root, covariance, root.T]))
        inputs = [ca.vertcat(*carried), ca.vertcat(*row), *_symbols(0, 0)]
        return Looped(square_root.matrix_function("step", inputs, [ca.vertcat(*before), ca.vertcat(*result)], size))

    @cached_property
    def review(self) -> Looped:
        """Its guide is the filtered estimate before, and the smoothed ones before and now. The misses are those of the
        linearisation that a filter would have used."""
        first, before, now = guide = _symbols(*[self.plan.sizes.estimates] * 3)
        origin, transition = self._moved(first)
        miss = self._moved(before)[0] - origin - ca.mtimes(transition, before - first)
        origin = ca.vertcat(origin[: self.plan.sizes.states], now[self.plan.sizes.states :, 0])
        (fitted, _) = self._sensed(now)
        (expected, gradients) = self._sensed(origin)
        reading_miss = ca.mtimes(self._whitening, fitted - expected - ca.mtimes(gradients, now - origin))
        results = [origin, miss, reading_miss, ca.mtimes(self._whitening, self._errors(fitted)), self._margins(now)[0]]
        return self._looped([], guide, [], now, results)

    @cached_property
    def report(self) -> Looped:
        """Its guide is an estimate and its covariance. It gives the first in bounds, what is derived, and its std."""
        size = self.plan.sizes.estimates
        mean, covariance = guide = _symbols(size, size**2)
        inside = self._confined(mean)
        values, slopes = self.plan.functions.derived_kernel(inside, self._signal, self._known)
        variances = ca.sum1(slopes * ca.mtimes(covariance.reshape((size, size)), slopes)).T
        return self._looped([], guide, [], inside, [inside, values, ca.sqrt(ca.fabs(variances))[: values.numel(), :]])

    def _looped(
        self, before: list[ca.MX], guide: list[ca.MX], after: list[ca.MX], at: ca.MX, results: list[ca.MX]
    ) -> Looped:
        starts = self.plan.functions.derived(at, self._signal, self._known)[: self._starts.numel(), 0]
        starts = ca.if_else(ca.fabs(starts) < 1e200, starts, self._starts) if starts.numel() else self._starts
        inputs = [ca.vertcat(*before, self._starts), self._row, ca.vertcat(ca.MX(0, 1), *guide), self._shared]
        outputs = [ca.vertcat(*after, starts), ca.vertcat(*results)]
        function = square_root.matrix_function("step", inputs, outputs, self.plan.sizes.estimates)
        if function.is_a("SXFunction"):
            function = ca.Function("step", function.sx_in(), function.call(function.sx_in()), {"cse": True})
        return Looped(function)

    def _live(self, signal: ca.MX) -> ca.MX:
        """With the input noise of `shared`, and the algebraic states that are carried."""
        parts = self.plan.signals.parts
        middle = signal[parts["std"].stop : parts["starts"].start, 0]
        return ca.vertcat(signal[parts["u"], 0], self._value["input_std"], middle, self._starts)

    @cached_property
    def _piece(self) -> ca.Function:
        """(estimate, drive, known, step) -> the same estimate and drive a substep later, and the Jacobian so far."""
        functions = self.plan.functions
        size = self.plan.sizes.estimates
        estimate, drive, known, step = functions.flow.sx_in()
        so_far = ca.SX.sym("so_far", size, size)
        end = functions.flowed(estimate, drive, known, step, 1)
        if self.plan.model.discrete:
            end = ca.if_else(step > 0, end, estimate)
        following = ca.vertcat(
            end, functions.signals.later(drive, step), ca.vec(ca.mtimes(ca.jacobian(end, estimate), so_far))
        )
        arguments = [ca.vertcat(estimate, drive, ca.vec(so_far)), ca.vertcat(known, step)]
        return ca.Function("piece", arguments, [ca.densify(following)], {"cse": True})

    def _moved(self, point: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Where it lands, and the Jacobian of that."""
        plan = self.plan
        size = self.plan.sizes.estimates
        width = self.plan.signals.width
        substeps = self.plan.settings.substeps
        drive = self._part["drive"]
        later = [self._live(drive[width : 2 * width, 0]), drive[2 * width :]] if plan.signals.spans else []
        state = ca.vertcat(point, self._live(drive[:width, 0]), *later, ca.vec(ca.DM.eye(size).full()))
        crossing = self._piece.fold(substeps)
        if substeps > _LONGEST_UNROLLED:
            crossing = ca.Function(
                "crossing", crossing.mx_in(), crossing.call(crossing.mx_in()), {"never_inline": True}
            )
        state = crossing(state, ca.repmat(ca.vertcat(self._known, self._part["length"] / substeps), 1, substeps))
        moved = ca.horzcat(state[:size], state[state.numel() - size**2 :].reshape((size, size)))
        if plan.sizes.input_noise:
            noise = moved[plan.sizes.named :, :]
            fresh = len(plan.signals.noisy)
            renewed = ca.vertcat(noise[fresh:, :], ca.MX(fresh, 1 + size))
            moved = ca.vertcat(moved[: plan.sizes.named, :], ca.if_else(self._part["renews"], renewed, noise))
        return moved[:, 0], moved[:, 1:]

    def _predict(self, point: ca.MX, root: ca.MX, follows: bool = False) -> tuple[ca.MX, ca.MX, ca.MX]:
        """With `follows`, the root has a second half for the e before, and the third result is the root of its rest."""
        plan = self.plan
        size = self.plan.sizes.estimates
        fresh = len(self.plan.signals.noisy)
        end, transition = self._moved(point)
        stated = self._value["process_std"] * ca.sqrt(self._part["length"] / plan.settings.dt)
        std = ca.vertcat(stated[: size - fresh], ca.repmat(self._part["renews"], fresh, 1))
        noisy = np.flatnonzero(np.append(plan.noise.process_std[: size - fresh], np.ones(fresh))).tolist()
        columns = [ca.mtimes(transition, root), ca.diag(std)[:, noisy] if noisy else ca.MX(size, 0)]
        if plan.sizes.equalities:
            is_first = self._part["length"] == 0
            freedom = ca.if_else(is_first, ca.MX(ca.DM(plan.prior.std)), stated)
            release = self._shared[-1] * (1 - is_first)
            columns.append(
                plan.functions.constraints.slack(self._confined(end), self._signal, self._known, freedom, release)
            )
        joint = ca.horzcat(*columns)
        if follows:
            joint = ca.vertcat(joint, ca.horzcat(ca.MX.eye(size), ca.MX(size, joint.size2() - size)))
        return end + ca.mtimes(transition, self._mean - point), *square_root.symbolic_elimination(joint, size)

    @cached_property
    def _std(self) -> ca.MX:
        return ca.if_else(self._part["std"] > 0, self._part["std"], self._value["measurement_std"])

    @cached_property
    def _whitening(self) -> ca.MX:
        """Of just the outputs that were read."""
        plan = self.plan
        present = ca.SX.sym("present", self.plan.sizes.outputs)
        if plan.noise.is_diagonal:
            return ca.diag(self._part["present"] / self._std)
        factor = ca.chol(plan.noise.output_correlation[-1] * ca.mtimes(present, present.T) + ca.diag(1 - present)).T
        inverse = ca.Function("inverse", [present], [ca.solve(factor, ca.diag(present))])
        return ca.mtimes(inverse(self._part["present"]), ca.diag(1 / self._std))

    @cached_property
    def _log_std(self) -> ca.MX:
        """Of each reading's noise, given that of the ones before it; zero if there is none."""
        return -ca.log(ca.diag(self._whitening) + (1 - self._part["present"]))

    def _errors(self, predicted: ca.MX) -> ca.MX:
        return ca.if_else(self._part["present"], self._part["y"] - predicted, 0)

    def _sensed(self, point: ca.MX) -> tuple[ca.MX, ca.MX]:
        outputs, gradients = self.plan.functions.channels_kernel(point, self._signal, self._known, 1, 1)
        return outputs, gradients.T

    def _read(self, mean: ca.MX, root: ca.MX, point: ca.MX, weights: ca.MX | None) -> tuple[ca.MX, ca.MX, list[ca.MX]]:
        """Take the readings, one by one. With no `weights`, Huber's loss sets them from the innovations."""
        size = self.plan.sizes.estimates
        loss = self.plan.settings.loss
        (outputs, gradients) = self._sensed(point)
        predicted = outputs + ca.mtimes(gradients, mean[:size] - point)
        predicted_std = ca.sqrt(ca.sum2(ca.mtimes(gradients, root[:size, :]) ** 2) + self._std**2)
        rows = ca.mtimes(self._whitening, gradients)
        errors = ca.mtimes(self._whitening, self._errors(predicted))
        before = mean
        whitened = []
        log_std = []
        for index, row in enumerate(ca.vertsplit(rows)):
            error = errors[index] - ca.mtimes(row, (mean - before)[:size])
            variance = ca.sumsqr(ca.mtimes(row, root[:size, :]))
            whitened.append(error / ca.sqrt(1 + variance))
            log_std.append(self._log_std[index] + ca.log1p(variance) / 2)
            weight: Any = 1 if weights is None else weights[index]
            if loss and weights is None:
                excess = ca.fmax(ca.fabs(whitened[-1]) / max(loss.threshold, _OUTLIER), 1)
                weight = 1 / ca.sqrt(excess + (excess - 1) * variance)
            mean, root = self._observe(mean, root, weight * row, weight * error)
        return mean, root, [ca.vertcat(*whitened), ca.vertcat(*log_std), predicted, predicted_std]

    def _observe(self, mean: ca.MX, root: ca.MX, rows: ca.MX, misses: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Rows with unit noise on the estimate, which the present mean misses by so much."""
        rows = ca.horzcat(rows, ca.MX(rows.size1(), mean.numel() - rows.size2()))
        root, change, _ = square_root.symbolic_measurement_update(root, ca.MX(mean.numel(), 1), rows, misses)
        return mean + change, root

    def _equalities(self, point: ca.MX, mean: ca.MX) -> tuple[ca.MX, ca.MX]:
        """They hold at the samples."""
        if not (count := self.plan.sizes.equalities):
            return ca.MX(0, mean.numel()), ca.MX(0, 1)
        targets, gradients = self.plan.functions.constraints.rows(point, self._signal, self._known)
        rows = gradients[:, :count].T
        is_sample = ca.logic_or(self._part["renews"], self._part["length"] == 0)
        return is_sample * rows, is_sample * (targets[:count] - ca.mtimes(rows, mean - point))

    def _margins(self, point: ca.MX) -> tuple[ca.MX, ca.MX]:
        """Of the bounds and the inequalities, and their gradients as rows."""
        plan = self.plan
        gradients = ca.DM(len(self.plan.bounds.sides), self.plan.sizes.estimates)
        for row, (index, sign) in enumerate(plan.bounds.sides):
            gradients[row, index] = sign
        margins = (
            ca.mtimes(gradients, point) - self._value["limits"] * ca.sum2(gradients)
            if plan.bounds.sides
            else ca.MX(0, 1)
        )
        if plan.sizes.constraints == plan.sizes.equalities:
            return margins, ca.MX(gradients)
        more, slopes = plan.functions.constraints.margins(point, self._signal, self._known)
        return ca.vertcat(margins, more[plan.sizes.equalities :]), ca.vertcat(
            gradients, slopes[:, plan.sizes.equalities :].T
        )

    def _confined(self, point: ca.MX) -> ca.MX:
        def clipped(estimate: ca.MX) -> ca.MX:
            entries = ca.vertsplit(estimate)
            for (index, sign), limit in zip(self.plan.bounds.sides, ca.vertsplit(self._value["limits"]), strict=False):
                entries[index] = ca.if_else(sign * (entries[index] - limit) < 0, limit, entries[index])
            return ca.vertcat(*entries)

        point = clipped(point)
        if not self.plan.sizes.constraints:
            return point
        return clipped(point + self.plan.functions.constraints.correction(point, self._signal, self._known))


def _symbols(*sizes: int) -> list[ca.MX]:
    return [ca.MX.sym("part", size) for size in sizes]
