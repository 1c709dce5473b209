"""The model's functions as both engines use them. Only here do the integrators and the filters become CasADi functions.

A node's variables are z = (states, estimated parameters, input noise, filter states); all but the last part are the
estimate. The filter states are those *before* the node's own sample, so process noise enters only the
estimate, and the filter states at the window's start can be taken from the filter on the measurements.

One step of length h is Radau's (implicit/collocation.py), a discrete model's own map, or the classical RK4:

    k1 = f(x),  k2 = f(x + h k1 / 2),  k3 = f(x + h k2 / 2),  k4 = f(x + h k3)
    x+ = x + h (k1 + 2 k2 + 2 k3 + k4) / 6

A hidden state of augmented.py decays by exactly exp(-h / tau) in each of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...definition import vectors
from ...definition.filters import OutputFilter
from ...definition.model import Model
from ...support import validation
from ...support.errors import InputError
from ..values import EQUAL, Slots, Values
from . import augmented, process_noise, readings, saturation, second_moment, switching
from .constraints import Constraints
from .equations import Equations
from .implicit import algebraic, blocks, collocation
from .process_noise import NoiseShape
from .signals import Signals

# What can depend on z without showing in a derivative.
_JUMPS = {
    ca.OP_LT,
    ca.OP_LE,
    ca.OP_EQ,
    ca.OP_NE,
    ca.OP_SIGN,
    ca.OP_FLOOR,
    ca.OP_CEIL,
    ca.OP_FMOD,
    ca.OP_REMAINDER,
    ca.OP_CALL,
}


class FilteredChannel(NamedTuple):
    filter: OutputFilter
    output: int


class ModelFunctions:
    """Values, for the NLP to differentiate; and kernels, which return dense Jacobians too.

    signals.py explains `signal` and `drive`; for most models both are just the inputs. `present` is 1 for each output
    that was read at the sample, and `interval` is the time since the sample before. `known` is the first `n_known` of
    a sample's `Values`.
    """

    def __init__(
        self,
        model: Model,
        slots: Slots,
        signals: Signals,
        is_implicit: bool,
        filters: Sequence[OutputFilter],
        noise_shape: NoiseShape,
    ) -> None:
        self._model = model
        self.slots = slots
        self.signals = signals
        self.is_implicit = is_implicit
        self.noise_shape = noise_shape
        self.filtered: list[FilteredChannel] = []
        for item in filters:
            outputs = vectors.expanded_names(item.outputs or model.output_names, model.output_names)
            validation.known("a filter", outputs, model.output_names, "an output")
            for name in outputs:
                sensor = signals.sensors[model.output_names.index(name)]
                if sensor.range or sensor.resolution:
                    raise InputError(
                        f"a filter runs on {name!r}, whose range or resolution makes its readings intervals, which "
                        "cannot be filtered. Name the other outputs in the filter's outputs, or leave the filter out"
                    )
            self.filtered += [FilteredChannel(item, model.output_names.index(name)) for name in outputs]
        self.filter_start = np.array([value for channel in self.filtered for value in channel.filter._start()])

        self._equations = Equations(model, slots, is_implicit, signals.instruments)
        self._known = self._equations.known
        self.under_root = self._equations.under_root
        self.n_known = self._known.numel()
        self._x = ca.SX.sym("x", slots.n_states)
        self._others = ca.SX.sym("others", len(slots.estimates) - slots.n_states + slots.n_noise)
        self._filter_state = ca.SX.sym("f", len(self.filter_start))
        self._signal = ca.SX.sym("signal", signals.width)
        self._drive = ca.SX.sym("drive", signals.drive_width)
        self._present = ca.SX.sym("present", len(model.output_names))
        self._interval = ca.SX.sym("interval")
        self._estimate = ca.vertcat(self._x, self._others)
        self._named, self._noise = ca.vertsplit(self._estimate, [0, len(slots.estimates), self._estimate.numel()])
        self._z = ca.vertcat(self._estimate, self._filter_state)

    def known(self, values: Values) -> np.ndarray:
        return values.vector[: self.n_known]

    def _point(self, u: ca.SX, t: ca.SX, signal: ca.SX) -> list[ca.SX]:
        """The arguments of the model's equations, with consistent algebraic states."""
        a = algebraic.consistent(self._equations, self._named, self.signals.part(signal, "starts"), u, t)
        return [self._named, a, u, t, self._known]

    @cached_property
    def _at_sample(self) -> list[ca.SX]:
        return self._point(*self.signals.at_sample(self._signal, self._noise), self._signal)

    @cached_property
    def _at_start(self) -> list[ca.SX]:
        return self._point(*self.signals.between(self._drive, self._noise), self._drive)

    @cached_property
    def _rates(self) -> ca.SX:
        return self._equations.rates(*self._at_start, self._interval)

    @cached_property
    def _parameters(self) -> dict[str, ca.SX]:
        values = self._equations.parameters(self._named, self._known)
        return dict(zip(self._model.parameters, values.elements(), strict=True))

    @cached_property
    def _decay_rates(self) -> ca.SX:
        """1 / tau for each hidden state, and zero for a constant."""
        own = self.slots.hidden.start
        if not self.slots.n_hidden:
            return ca.SX(0, 1)
        return -ca.densify(ca.diag(ca.jacobian(self._rates[own:], self._x[own:])))

    def _with_decay(self, change: ca.SX) -> ca.SX:
        """The change of the states over a step, with the exact one for those that are hidden."""
        own = self.slots.hidden.start
        return ca.vertcat(change[:own], ca.expm1(-self._decay_rates * self._interval) * self._x[own:, 0])

    def _rk4_rates(self, elapsed: ca.SX) -> ca.SX:
        """At that time into the step.

        The last stage has the weight h / 6, and makes the hidden states' whole change. So every stage finds them as
        they were at the step's start, and lets them decay in closed form.
        """
        own = self.slots.hidden.start
        step = self._interval
        at_start = ca.Function("rates", [self._x, self._others, self._drive, self._known, step], [self._rates])
        x = ca.vertcat(self._x[:own], ca.exp(-self._decay_rates * elapsed) * self._x[own:, 0])
        rates = at_start(x, self._others, self.signals.later(self._drive, elapsed), self._known, step)
        of_hidden = ca.if_else(elapsed > 0.75 * step, 6 / step * self._with_decay(rates)[own:, 0], 0)
        return ca.vertcat(rates[:own], of_hidden)

    @cached_property
    def switches(self) -> switching.Switches | None:
        """Only for a continuous model that has the time in it."""
        if self._model.discrete or not self.signals.is_timed:
            return None
        return switching.Switches(self._equations, self.slots.n_states)

    @property
    def cuts_steps(self) -> bool:
        return self.switches is not None and self.switches.are_found

    @cached_property
    def _change(self) -> ca.SX:
        """Of the states, over one step."""
        if not (self.switches and self.cuts_steps):
            return self._uncut_change
        arguments = [self._estimate, self._drive, self._known, self._interval]
        one_step = ca.Function("one_step", arguments, [self._uncut_change])
        u, t = self.signals.between(self._drive, self._noise)
        wait = self.switches.wait(self._named, 0, u, t, self._known)
        timing = ca.Function("timing", arguments[:3], [t, wait])
        return switching.change(one_step, timing, self.signals.later, arguments)

    @cached_property
    def _uncut_change(self) -> ca.SX:
        x = self._x
        step = self._interval
        later = self.signals.later
        if self._model.discrete:
            return self._with_decay(ca.if_else(step > 0, self._rates - x, 0))
        if self.is_implicit:
            a, elapsed = blocks.parts(self.slots.n_algebraics, 1)
            point = self._named, a, *self.signals.between(later(self._drive, elapsed), self._noise), self._known
            data = ca.vertcat(self._drive, self._known)
            both = ca.vertcat(self._equations.rates(*point, 0), self._equations.residuals(*point))
            system = ca.Function("system", [x, a, self._others, data, elapsed], [both])
            start = [x, self._at_start[1], self._others]
            return self._with_decay(collocation.change(self._equations, system, start, data, step))

        def stage(point: ca.SX, elapsed: Any) -> ca.SX:
            return self.rates(ca.vertcat(point, self._others), self._drive, self._known, step, elapsed)

        k1 = stage(x, 0)
        k2 = stage(x + step / 2 * k1, step / 2)
        k3 = stage(x + step / 2 * k2, step / 2)
        k4 = stage(x + step * k3, step)
        return step / 6 * (k1 + 2 * (k2 + k3) + k4)

    @cached_property
    def flow(self) -> ca.Function:
        """(estimate, drive, known, step) -> the states after that step. A step of zero changes nothing."""
        if self._model.discrete:
            own = self.slots.hidden.start
            following = ca.if_else(self._interval > 0, self._rates, self._x)
            following = ca.vertcat(following[:own], (self._x + self._change)[own:, 0])
        else:
            following = self._x + self._change
        return _function("flow", [self._estimate, self._drive, self._known, self._interval], [following])

    def flowed(self, estimate: ca.SX, drive: ca.SX, known: ca.SX, step: ca.SX, count: int) -> ca.SX:
        """The estimate after that many steps."""
        for _ in range(count):
            estimate = ca.vertcat(self.flow(estimate, drive, known, step), estimate[self.slots.n_states :, 0])
            drive = self.signals.later(drive, step)
        return estimate

    def renewed(self, estimate: ca.SX) -> ca.SX:
        """The estimate at the end of an interval, with the input noise moved on."""
        named = self._named.numel()
        return ca.vertcat(estimate[:named], self.signals.renewed(estimate[named:, 0]))

    def over_one_sample(self, substeps: int, known: np.ndarray, dt: float) -> ca.Function:
        """(estimate, signal, next signal) -> the estimate one dt later, before any renewal."""
        size = self._estimate.numel()
        step = dt / substeps
        pair = ca.vertcat(self._estimate, self._drive)
        following = self.flowed(self._estimate, self._drive, known, step, 1), self.signals.later(self._drive, step)
        substep = ca.Function("substep", [pair], [ca.vertcat(*following)])
        estimate = ca.MX.sym("estimate", size)
        source = ca.MX.sym("source", self.signals.width)
        target = ca.MX.sym("target", self.signals.width)
        end = substep.fold(substeps)(ca.vertcat(estimate, *self.signals.drive([source], [target], 0, dt)))
        return ca.Function("over_one_sample", [estimate, source, target], [end[:size]])

    @cached_property
    def increment(self) -> ca.Function:
        """As `flow`, less the states, of which single precision would lose a small one."""
        return _function("increment", [self._estimate, self._drive, self._known, self._interval], [self._change])

    @property
    def noise_is_shaped(self) -> bool:
        shape = self.noise_shape
        return (
            bool(shape.densities)
            or shape.is_correlated
            or any(not rate.is_zero() for rate in self._decay_rates.elements())
        )

    def noise_columns(self, has_std: Sequence[bool], substeps: int) -> ca.Function:
        """(estimate, drive, known, length, process_std over that length) -> a root of a piece's process noise.

        It has a row for each entry of the estimate, and no column for those that never have a std.
        """
        size = self._estimate.numel()
        named = self._named.numel()
        length = ca.SX.sym("length")
        std = ca.SX.sym("std", size)
        stated = ca.vertcat(*(std[index] if has_std[index] else ca.SX(1, 1) for index in range(named)))
        jacobian = ca.SX(named, named)
        if self._model.discrete:
            for index, rate in zip(self.slots.hidden, self._decay_rates.elements(), strict=True):
                jacobian[index, index] = -rate
        else:
            of_states = ca.substitute(ca.jacobian(self._rates, self._named), self._interval, length / substeps)
            jacobian[: self.slots.n_states, :] = of_states
        densities = {index: self._parameters[key] for index, key in self.noise_shape.densities.items()}
        root = process_noise.columns(self.noise_shape, jacobian, stated, densities, self.slots.hidden, length)
        root = ca.vertcat(root, ca.SX(size - named, root.size2()))
        return ca.Function("noise", [self._estimate, self._drive, self._known, length, std], [root], {"cse": True})

    @cached_property
    def readings(self) -> ca.Function:
        """(y, std, predicted, variance, open side, known) -> the fields of readings.Equivalent."""
        y, std, predicted, variance, open_side = blocks.parts(*[len(self.signals.sensors)] * 5)
        found = []
        for index, (name, sensor) in enumerate(zip(self._model.output_names, self.signals.sensors, strict=True)):
            relative_std = self._parameters.get(augmented.relative_key(name), 0)
            arguments = y[index], std[index], relative_std, predicted[index], variance[index], open_side[index]
            found.append(readings.equivalent(sensor, *arguments))
        results = [ca.vertcat(*field) for field in zip(*found, strict=True)]
        return _function("readings", [y, std, predicted, variance, open_side, self._known], results)

    @cached_property
    def outputs(self) -> ca.Function:
        """(estimate, signal, known) -> y."""
        y = self.signals.nearest(self._equations.outputs(*self._at_sample), self._signal)
        y = self.signals.saturation.replaced(y, self._estimate, self.signals.part(self._signal, "lines"))
        return _function("outputs", [self._estimate, self._signal, self._known], [y])

    @cached_property
    def instruments(self) -> ca.Function:
        """(signal before, signal, estimate, variances) -> the part for instruments.py. A known gain gets no p0."""
        signals = self.signals
        inputs = signals.instruments.inputs
        before = ca.SX.sym("before", signals.width)
        std = signals.part(self._signal, "std")[list(map(signals.noisy.index, inputs))]
        estimates = dict(zip(self.slots.estimates, self._named.elements(), strict=True))
        gains = ca.vertcat(*(estimates.get(name, 0) for name in signals.instruments.gains))
        variance = ca.SX.sym("variance", self._estimate.numel())
        part_before = signals.part(before, "instruments")
        part = signals.instruments.following(part_before, self._signal[inputs], std, self._x, variance, gains)
        return _function("instruments", [before, self._signal, self._estimate, variance], [part])

    @cached_property
    def lines(self) -> ca.Function:
        """(estimate, U, D, signal, values, y) -> the signal's part for saturation.py, and each output's least variance.

        The prediction's covariance is U diag(D) U', on z.
        """
        equations = self._equations
        size = self._z.numel()
        columns = ca.SX.sym("columns", size, size)
        weights = ca.SX.sym("weights", size)
        y = ca.SX.sym("y", len(self._model.output_names))
        std = equations.values[self.slots.parts["measurement_std"]]
        no_algebraics = ca.SX.zeros(self.slots.n_algebraics)
        outputs = equations.outputs(self._named, no_algebraics, *self._at_sample[2:])
        lines = []
        variances = ca.SX.zeros(y.numel())
        for index, variables, _ in self.signals.saturation.outputs:
            others = [place for place in range(self._estimate.numel()) if place not in variables]
            data = ca.vertcat(*(self._estimate[place] for place in others), self._signal, self._known)
            output = ca.Function("output", [self._named[variables], data], [outputs[index]], {"cse": True})
            covariance = ca.mtimes([columns[variables, :], ca.diag(weights), columns[variables, :].T])
            bounds = (side[variables] for side in equations.bounds)
            prediction = saturation.Prediction(self._named[variables], covariance, *bounds)
            line, variances[index] = saturation.straightened(output, data, prediction, y[index], std[index])
            lines.append(line)
        inputs = [self._estimate, columns, weights, self._signal, equations.values, y]
        return _function("lines", inputs, [ca.vertcat(*lines), variances])

    @cached_property
    def derived(self) -> ca.Function:
        """(estimate, signal, known) -> the algebraic states, then the derived quantities."""
        values = self._equations.derived(*self._at_sample)
        return _function("derived", [self._estimate, self._signal, self._known], [values])

    @cached_property
    def derived_kernel(self) -> ca.Function:
        """`derived` and its gradients, estimate x quantities."""
        inputs = self.derived.sx_in()
        values = self.derived(*inputs)
        return _function("derived", inputs, [values, ca.jacobian(values, inputs[0]).T])

    @cached_property
    def derived_excess(self) -> ca.Function:
        """(estimate, covariance, signal, known) -> for each of `derived`, what its slope leaves out of its variance.

        What an equality fixes gets nothing.
        """
        covariance = ca.SX.sym("covariance", self._estimate.numel(), self._estimate.numel())
        gradients = ca.jacobian(self._equations.derived(*self._at_sample), self._estimate).T
        unbounded = ca.SX.inf(self._noise.numel())
        lower, upper = self._equations.bounds
        bounds = [ca.vertcat(lower, -unbounded), ca.vertcat(upper, unbounded)]
        is_opaque = self.slots.n_algebraics > 0
        excess = second_moment.beyond_the_slope(gradients, self._estimate, covariance, bounds, is_opaque)
        for side in self.slots.constraints:
            if side.sign == EQUAL:
                excess[side.variable] = 0
        return _function("derived_excess", [self._estimate, covariance, self._signal, self._known], [excess])

    @cached_property
    def derived_is_curved(self) -> bool:
        return bool(self.slots.derived) and not self.derived_excess.call(self.derived_excess.sx_in())[0].is_zero()

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.slots, self._equations, self.derived)

    @cached_property
    def filter(self) -> ca.Function:
        """(filter states, y, present, interval) -> next filter states, filtered outputs.

        The measured and the predicted outputs both pass through this one recursion. A filter whose
        reading is missing keeps its state.
        """
        y = ca.SX.sym("y", len(self._model.output_names))
        states = [ca.SX(0, 1)]
        values = [ca.SX(0, 1)]
        offset = 0
        for item, output in self.filtered:
            state = self._filter_state[offset : offset + len(item._start())]
            offset += state.numel()
            following, value = item._advance(state, y[output], self._interval)
            states.append(ca.if_else(self._present[output], following, state))
            values.append(value)
        inputs = [self._filter_state, y, self._present, self._interval]
        return _function("filter", inputs, [ca.vertcat(*states), ca.vertcat(*values)])

    @cached_property
    def channels(self) -> ca.Function:
        """(z, signal, known, present, interval) -> channels (outputs, then filtered outputs), next filter states."""
        y = self.outputs(self._estimate, self._signal, self._known)
        following, filtered = self.filter(self._filter_state, y, self._present, self._interval)
        inputs = [self._z, self._signal, self._known, self._present, self._interval]
        return _function("channels", inputs, [ca.vertcat(y, filtered), following])

    @cached_property
    def flow_kernel(self) -> ca.Function:
        """`flow` and its Jacobian, states x estimate."""
        inputs = self.flow.sx_in()
        following = self.flow(*inputs)
        return _function("flow", inputs, [following, ca.jacobian(following, inputs[0])])

    @cached_property
    def rates(self) -> ca.Function:
        """(estimate, drive, known, step, time into the step) -> the rates of change, as RK4 takes them."""
        elapsed = ca.SX.sym("elapsed")
        inputs = [self._estimate, self._drive, self._known, self._interval, elapsed]
        return _function("rates", inputs, [self._rk4_rates(elapsed)])

    @cached_property
    def rates_jacobian(self) -> ca.Function:
        """The sparse Jacobian of `rates`, states x estimate."""
        inputs = self.rates.sx_in()
        return ca.Function("rates_jacobian", inputs, [ca.jacobian(self.rates(*inputs), inputs[0])], {"cse": True})

    @property
    def is_rk4(self) -> bool:
        return not (self.is_implicit or self._model.discrete)

    @cached_property
    def increment_kernel(self) -> ca.Function:
        """`increment`, and the Jacobian of `flow`."""
        inputs = self.flow.sx_in()
        return _function("increment", inputs, [self.increment(*inputs), self.flow_kernel(*inputs)[1]])

    @cached_property
    def channels_kernel(self) -> ca.Function:
        """The channels of `channels` and their gradients, z x channels."""
        inputs = self.channels.sx_in()
        channels, _ = self.channels(*inputs)
        return _function("channels", inputs, [channels, ca.jacobian(channels, inputs[0]).T])

    @cached_property
    def channels_are_linear(self) -> bool:
        """Whether their gradients are the same at every z, and they have no jumps."""
        kernel = self.channels_kernel
        has_jumps = any(kernel.instruction_id(index) in _JUMPS for index in range(kernel.n_instructions()))
        return not has_jumps and kernel.jac_sparsity(1, 0).nnz() == 0

    @cached_property
    def filter_jacobian(self) -> ca.Function:
        """The Jacobian of both results of `filter`, by the filter states and y."""
        inputs = self.filter.sx_in()
        return _function(
            "filter_jacobian", inputs, [ca.jacobian(ca.vertcat(*self.filter(*inputs)), ca.vertcat(*inputs[:2]))]
        )

    @cached_property
    def filter_flow_kernel(self) -> ca.Function:
        """The next filter states of `channels` and their Jacobian, filter states x z."""
        inputs = self.channels.sx_in()
        _, following = self.channels(*inputs)
        return _function("filter_flow", inputs, [following, ca.jacobian(following, inputs[0])])


def _function(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})
