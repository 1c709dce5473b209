"""The model's equations as an estimator sees them: with its parameters sorted, and its roots made safe."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ..spec.model import Model
from .steep import Steep
from .values import Slots

# How far roots are smoothed: see steep.py.
_REACH = 0.7  # steps; this keeps RK4 stable at zero
_DISCRETE_REACH = 0.25  # where the map itself is unstable
_RESOLUTION = 0.3  # of a sensor's std
_SHARP = 1e-3  # of the tolerance, wherever no fixed step has to follow the root


class Equations:
    """Each function takes (estimate, algebraic states, u, t, known), and `rates` also the step.

    The estimate here is the states and estimated parameters. `known` is as much of a sample's `Values` as they need.
    """

    def __init__(self, model: Model, slots: Slots, is_implicit: bool) -> None:
        values = {name: ca.SX.sym(name, part.stop - part.start) for name, part in slots.parts.items()}
        x, estimated = ca.SX.sym("x", slots.n_states), ca.SX.sym("p", len(slots.estimates) - slots.n_states)
        estimate, a = ca.vertcat(x, estimated), ca.SX.sym("a", len(model.algebraics))
        u, t, step = ca.SX.sym("u", len(model.inputs)), ca.SX.sym("t"), ca.SX.sym("step")
        # The other parameters enter as constants, so that CasADi folds them away.
        names = *slots.estimates[slots.n_states :], *slots.parameters
        symbols = dict(zip(names, ca.vertcat(estimated, values["parameters"]).elements(), strict=True))
        p = ca.vertcat(ca.SX(0, 1), *(symbols.get(name, value) for name, value in model.parameters.items()))
        functions = model._dynamics, model._outputs, model._equations, model._derived
        parts = dynamics, outputs, residuals, derived = [
            Steep(function, [ca.vertcat(x, a), u, p, t], ca.vertcat(estimate, a)) for function in functions
        ]
        self.under_root = np.array([any(part.depends_on(state) for part in parts) for state in x.elements()])
        last = "guess" if slots.has_numerics else "limits" if dynamics.roots or outputs.roots else "parameters"
        self.known = ca.vertcat(*values.values())[: slots.parts[last].stop, 0]

        self.tolerance, self.max_steps = values["numerics"].elements() or (ca.SX(0), ca.SX(0))
        self.typical, self.guess, self.limits = values["typical"], values["guess"], values["constraint_limits"]
        self.algebraic_size = ca.if_else(self.guess == 0, 1, ca.fabs(self.guess)) if a.numel() else a
        self.bounds = _bounds(len(slots.estimates), slots.sides, values["limits"])
        self.algebraic_bounds = _bounds(a.numel(), slots.constraints, self.limits)
        inside = ca.vertcat(*estimate.elements(), a)
        for (index, sign), limit in zip(slots.sides, values["limits"].elements(), strict=True):
            inside[index] = (ca.fmax if sign > 0 else ca.fmin)(inside[index], limit)
        if a.numel():
            inside[estimate.numel() :] = ca.fmin(ca.fmax(a, self.algebraic_bounds[0]), self.algebraic_bounds[1])

        def function(name: str, result: ca.SX, *more: ca.SX) -> ca.Function:
            return ca.Function(name, [estimate, a, u, t, self.known, *more], [result])

        sharp = _SHARP * self.tolerance * ca.vertcat(self.typical, self.algebraic_size)
        reach = _DISCRETE_REACH if model.discrete else _REACH * step
        rates = dynamics.within(sharp, inside) if is_implicit else dynamics.as_dynamics(x, reach, inside)
        resolution = _RESOLUTION * slots.has_sensor_noise * values["measurement_std"]
        self.rates, self.outputs = function("rates", rates, step), function("y", outputs.as_outputs(resolution, inside))
        self.residuals = function("residuals", residuals.within(sharp, inside))
        self.derived = function("derived", derived.within(sharp, inside))


def _bounds(count: int, sides: tuple[tuple[int, int], ...], limits: ca.SX) -> list[ca.SX]:
    """The lower and the upper bound of the first `count`."""
    bounds = {1: -ca.SX.inf(count), -1: ca.SX.inf(count)}
    for (index, sign), limit in zip(sides, limits.elements(), strict=True):
        if index < count and sign:
            bounds[sign][index] = limit
    return list(bounds.values())
