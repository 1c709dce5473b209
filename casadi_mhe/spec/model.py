"""The plant: its states, inputs, parameters and equations."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from ..support import limits, validation
from ..support.errors import InputError
from .tracing import Symbols, closed_function, elements, scalar, trace
from .travelling import TracedEquations

_RESULT_COLUMNS = ("t", "solved", "status")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """x' = dynamics(x, u, p) and y = outputs(x, u, p); with `discrete`, dynamics gives the next state.

    Both functions are called once, on symbols, and return a dict by name.
    """

    states: Sequence[str]
    dynamics: Callable[[Any, Any, Any], Any]
    outputs: Callable[[Any, Any, Any], Mapping[str, Any]]
    inputs: Sequence[str] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)
    discrete: bool = False

    output_names: tuple[str, ...] = field(init=False)
    _dynamics: ca.Function = field(init=False, repr=False)
    _outputs: ca.Function = field(init=False, repr=False)

    def __post_init__(self) -> None:
        validation.flag("discrete", self.discrete)
        validation.assign(
            self,
            states=validation.names("states", self.states),
            inputs=validation.names("inputs", self.inputs),
            parameters=validation.by_name("parameters", self.parameters, validation.finite),
        )
        validation.whole("the number of states", len(self.states), 1, limits.VARIABLES)
        validation.whole("the number of inputs", len(self.inputs), 0, limits.CHANNELS)
        self._check_names()

        groups = {"state": self.states, "input": self.inputs, "parameter": list(self.parameters)}
        vectors = [ca.SX.sym(kind, len(names)) for kind, names in groups.items()]
        arguments = [Symbols(*group, vector) for group, vector in zip(groups.items(), vectors, strict=True)]
        dynamics = self._trace_dynamics(arguments)
        outputs = self._trace_outputs(arguments)
        validation.assign(
            self,
            output_names=tuple(outputs),
            _dynamics=closed_function("dynamics(x, u, p)", vectors, ca.vertcat(*dynamics)),
            _outputs=closed_function("outputs(x, u, p)", vectors, ca.vertcat(*outputs.values())),
        )

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the traced equations in place of the user's functions."""
        arguments = self.states, self.inputs, tuple(self.parameters)
        return vars(self) | {
            "dynamics": TracedEquations(self._dynamics, arguments, self.states),
            "outputs": TracedEquations(self._outputs, arguments, self.output_names),
        }

    def __copy__(self) -> Model:
        return self

    def __deepcopy__(self, _: Any) -> Model:
        return self

    def _check_names(self) -> None:
        names = validation.names("the model", [*self.states, *self.inputs, *self.parameters])
        for name in (*self.states, *self.parameters):
            if name in _RESULT_COLUMNS or (name.endswith("_std") and name[:-4] in names):
                raise InputError(f"the name {name!r} is taken by a column of the results: choose another")

    def _trace_dynamics(self, arguments: list[Symbols]) -> list[ca.SX]:
        result = trace("dynamics(x, u, p)", self.dynamics, *arguments)
        if not isinstance(result, Mapping):
            if result is None or len(elements(result)) != len(self.states):
                raise InputError(
                    f"dynamics returned {result!r}, but must return a dict with an entry for each of the "
                    f"states {list(self.states)}"
                )
            result = dict(zip(self.states, elements(result), strict=True))
        validation.known("dynamics", result, self.states, "a state")
        for name in self.states:
            if name not in result:
                constant = f"x[{name!r}]" if self.discrete else "0"
                raise InputError(
                    f"dynamics omits the state {name!r}, but must give every state. "
                    f"If it is constant, write {name!r}: {constant}"
                )
        return [scalar(f"dynamics[{name!r}]", result[name]) for name in self.states]

    def _trace_outputs(self, arguments: list[Symbols]) -> dict[str, ca.SX]:
        result = trace("outputs(x, u, p)", self.outputs, *arguments)
        validation.instance("the result of outputs", result, Mapping, "a dict by name, such as {'y': x.x1}")
        validation.whole("the number of outputs", len(result), 1, limits.CHANNELS)
        outputs = {}
        for name in validation.names("outputs", result):
            outputs[name] = scalar(f"outputs[{name!r}]", result[name])
            direct = name in self.states and ca.is_equal(outputs[name], arguments[0][name], 2)
            if not direct and name in (*self.states, *self.inputs, *self.parameters):
                raise InputError(
                    f"the output {name!r} repeats a name of the model, which it may only if it is exactly "
                    f"the state of that name. Call it {name + '_measured'!r}"
                )
        return outputs
