"""The one place where RK4 and the filters become CasADi functions. Both engines build on it.

A node's variables are z = (states, estimated parameters, filter states); the first two parts are the
estimate. The filter states are those *before* the node's own sample, so process noise enters only the
estimate, and the filter states at the window's start can be taken from the filter on the measurements.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from ..spec.filters import OutputFilter
from ..spec.model import Model
from ..support import validation
from .steep import Steep

# How far roots are smoothed: see steep.py.
_REACH = 0.7  # steps; this keeps RK4 stable at zero
_DISCRETE_REACH = 0.25  # where the map itself is unstable
_RESOLUTION = 0.3  # of a sensor's std


class Stage:
    """Values, for the NLP to differentiate; and kernels, which return dense Jacobians too.

    `present` is 1 for each output that was read at the sample, and `interval` is the time since the
    sample before. `known` is the first `n_known` of a sample's `Values`: the `adjustable` parameters and, for
    a model with roots, the sensors' noise and the limits of `sides`, which are the bounds as in `Slots`.
    """

    def __init__(
        self,
        model: Model,
        estimate: Sequence[str] = (),
        filters: Sequence[OutputFilter] = (),
        adjustable: Sequence[str] = (),
        sides: Sequence[tuple[int, int]] = (),
        noise_is_stated: bool = False,
    ) -> None:
        self._model = model
        self.filtered: list[tuple[OutputFilter, int]] = []  # the filter and output of each filtered channel
        for item in filters:
            validation.known("a filter", item.outputs or (), model.output_names, "an output")
            self.filtered += [(item, model.output_names.index(name)) for name in item.outputs or model.output_names]
        self.filter_start = np.array([value for item, _ in self.filtered for value in item._start()])

        self._x = ca.SX.sym("x", len(model.states))
        self._estimated = ca.SX.sym("p", len(estimate))
        self._filter_state = ca.SX.sym("f", len(self.filter_start))
        self._u = ca.SX.sym("u", len(model.inputs))
        self._present = ca.SX.sym("present", len(model.output_names))
        self._interval = ca.SX.sym("interval")
        self._estimate = ca.vertcat(self._x, self._estimated)
        self._z = ca.vertcat(self._estimate, self._filter_state)
        parameters, std, limits = (ca.SX.sym("known", len(part)) for part in (adjustable, model.output_names, sides))
        # The other parameters enter as constants, so that CasADi folds them away.
        symbols = dict(zip([*estimate, *adjustable], ca.vertcat(self._estimated, parameters).elements(), strict=True))
        p = ca.vertcat(ca.SX(0, 1), *(symbols.get(name, value) for name, value in model.parameters.items()))

        dynamics, outputs = (Steep(f, [self._x, self._u, p], self._estimate) for f in (model._dynamics, model._outputs))
        inside = self._estimate.elements()
        for (index, sign), limit in zip(sides, limits.elements(), strict=True):
            inside[index] = (ca.fmax if sign > 0 else ca.fmin)(inside[index], limit)
        reach = _DISCRETE_REACH if model.discrete else _REACH * self._interval
        self._rates = dynamics.as_dynamics(self._x, reach, ca.vertcat(*inside))
        self._y = outputs.as_outputs(_RESOLUTION * noise_is_stated * std, ca.vertcat(*inside))
        self._known = ca.vertcat(parameters, *[std, limits] * bool(dynamics.roots or outputs.roots))
        self.n_known = self._known.numel()
        self.under_root = np.array([dynamics.depends_on(x) or outputs.depends_on(x) for x in self._x.elements()])

    @cached_property
    def _change(self) -> ca.SX:
        """Of the states, over one RK4 step or one step of a discrete model."""
        x, step, k1 = self._x, self._interval, self._rates
        if self._model.discrete:
            return k1 - x
        others = self._estimated, self._u, self._known, step
        dynamics = ca.Function("dynamics", [x, *others], [k1])
        k2 = dynamics(x + step / 2 * k1, *others)
        k3 = dynamics(x + step / 2 * k2, *others)
        k4 = dynamics(x + step * k3, *others)
        return step / 6 * (k1 + 2 * (k2 + k3) + k4)

    @cached_property
    def flow(self) -> ca.Function:
        """(estimate, u, known, step) -> the states after that step."""
        following = self._rates if self._model.discrete else self._x + self._change
        return _function("flow", [self._estimate, self._u, self._known, self._interval], [following])

    def across(self, substeps: int, known: np.ndarray, dt: float) -> ca.Function:
        """(estimate, u) -> the estimate one dt later."""
        inputs = self._estimate, self._u
        following = ca.vertcat(self.flow(*inputs, known, dt / substeps), self._estimated)
        estimate, u = (ca.MX.sym("argument", part.numel()) for part in inputs)
        end = ca.Function("substep", list(inputs), [following]).fold(substeps)(estimate, ca.repmat(u, 1, substeps))
        return ca.Function("across", [estimate, u], [end])

    @cached_property
    def increment(self) -> ca.Function:
        """The same less the states, of which single precision would lose a small one."""
        return _function("increment", [self._estimate, self._u, self._known, self._interval], [self._change])

    @cached_property
    def outputs(self) -> ca.Function:
        """(estimate, u, known) -> y."""
        return _function("outputs", [self._estimate, self._u, self._known], [self._y])

    @cached_property
    def filter(self) -> ca.Function:
        """(filter states, y, present, interval) -> next filter states, filtered outputs.

        The measured and the predicted outputs both pass through this one recursion. A filter whose
        reading is missing keeps its state.
        """
        y = ca.SX.sym("y", len(self._model.output_names))
        states, values, offset = [ca.SX(0, 1)], [ca.SX(0, 1)], 0
        for item, output in self.filtered:
            state = self._filter_state[offset : offset + len(item._start())]
            offset += state.numel()
            following, value = item._advance(state, y[output], self._interval)
            states.append(ca.if_else(self._present[output], following, state))
            values.append(value)
        inputs = [self._filter_state, y, self._present, self._interval]
        return _function("filter", inputs, [ca.vertcat(*states), ca.vertcat(*values)])

    @cached_property
    def sense(self) -> ca.Function:
        """(z, u, known, present, interval) -> channels (outputs, then filtered outputs), next filter states."""
        y = self.outputs(self._estimate, self._u, self._known)
        following, filtered = self.filter(self._filter_state, y, self._present, self._interval)
        inputs = [self._z, self._u, self._known, self._present, self._interval]
        return _function("sense", inputs, [ca.vertcat(y, filtered), following])

    @cached_property
    def flow_kernel(self) -> ca.Function:
        """`flow` and its Jacobian, states x estimate."""
        inputs = self.flow.sx_in()
        following = self.flow(*inputs)
        return _function("flow", inputs, [following, ca.jacobian(following, inputs[0])])

    @cached_property
    def increment_kernel(self) -> ca.Function:
        """`increment`, and the Jacobian of `flow`."""
        inputs = self.flow.sx_in()
        return _function("increment", inputs, [self.increment(*inputs), self.flow_kernel(*inputs)[1]])

    @cached_property
    def sense_kernel(self) -> ca.Function:
        """The channels of `sense` and their gradients, z x channels."""
        inputs = self.sense.sx_in()
        channels, _ = self.sense(*inputs)
        return _function("sense", inputs, [channels, ca.jacobian(channels, inputs[0]).T])

    @cached_property
    def filter_slopes(self) -> ca.Function:
        """The Jacobian of both results of `filter`, by the filter states and y."""
        inputs = self.filter.sx_in()
        return _function(
            "filter_slopes", inputs, [ca.jacobian(ca.vertcat(*self.filter(*inputs)), ca.vertcat(*inputs[:2]))]
        )

    @cached_property
    def filter_flow_kernel(self) -> ca.Function:
        """The next filter states of `sense` and their Jacobian, filter states x z."""
        inputs = self.sense.sx_in()
        _, following = self.sense(*inputs)
        return _function("filter_flow", inputs, [following, ca.jacobian(following, inputs[0])])


def _function(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})
