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


class Stage:
    """Values, for the NLP to differentiate; and kernels, which return dense Jacobians too.

    `present` is 1 for each output that was read at the sample, and `interval` is the time since the
    sample before. `known` is the first `n_known` of a sample's `Values`: the `adjustable` parameters.
    """

    def __init__(
        self,
        model: Model,
        estimate: Sequence[str] = (),
        filters: Sequence[OutputFilter] = (),
        adjustable: Sequence[str] = (),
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
        self.n_known = len(adjustable)
        self._known = ca.SX.sym("known", self.n_known)
        # The other parameters enter as constants, so that CasADi folds them away.
        symbols = dict(zip([*estimate, *adjustable], ca.vertcat(self._estimated, self._known).elements(), strict=True))
        self._p = ca.vertcat(ca.SX(0, 1), *(symbols.get(name, value) for name, value in model.parameters.items()))

    @cached_property
    def flow(self) -> ca.Function:
        """(estimate, u, known, step) -> the states after one RK4 step, or one step of a discrete model."""
        x, step = self._x, self._interval

        def dynamics(at: ca.SX) -> ca.SX:
            return self._model._dynamics(at, self._u, self._p)

        k1 = dynamics(x)
        if self._model.discrete:
            return _function("flow", [self._estimate, self._u, self._known, step], [k1])
        k2 = dynamics(x + step / 2 * k1)
        k3 = dynamics(x + step / 2 * k2)
        k4 = dynamics(x + step * k3)
        return _function(
            "flow", [self._estimate, self._u, self._known, step], [x + step / 6 * (k1 + 2 * (k2 + k3) + k4)]
        )

    @cached_property
    def outputs(self) -> ca.Function:
        """(estimate, u, known) -> y."""
        y = self._model._outputs(self._x, self._u, self._p)
        return _function("outputs", [self._estimate, self._u, self._known], [y])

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
    def sense_kernel(self) -> ca.Function:
        """The channels of `sense` and their gradients, z x channels."""
        inputs = self.sense.sx_in()
        channels, _ = self.sense(*inputs)
        return _function("sense", inputs, [channels, ca.jacobian(channels, inputs[0]).T])

    @cached_property
    def filter_flow_kernel(self) -> ca.Function:
        """The next filter states of `sense` and their Jacobian, filter states x z."""
        inputs = self.sense.sx_in()
        _, following = self.sense(*inputs)
        return _function("filter_flow", inputs, [following, ca.jacobian(following, inputs[0])])


def _function(name: str, inputs: list[ca.SX], outputs: list[ca.SX]) -> ca.Function:
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})
