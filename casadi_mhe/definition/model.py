"""The plant: its states, inputs, parameters and equations."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from ..support import limits, validation
from ..support.errors import InputError, Remark
from . import arrays, vectors
from .pickling import TracedEquations
from .solvability import refuse_unsolvable
from .symbols import Symbols, VectorSymbols
from .tracing import closed_function, elements, scalar, trace

_RESULT_COLUMNS = ("t", "solved", "status")
_FUNCTIONS = ("dynamics", "outputs", "equations", "derived")


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """x' = dynamics(x, u, p) and y = outputs(x, u, p); with `discrete`, dynamics gives the next state.

    `equations` are zero, and determine the `algebraics`. `derived` quantities are reported, but not measured. An
    output in `periods` wraps. Each function is called on symbols, and with the time if it has a fourth argument.

    Once built, it has the entries of each vector in place of the vector.
    """

    states: Sequence[Any]
    dynamics: Callable[..., Any]
    outputs: Callable[..., Mapping[str, Any]]
    inputs: Sequence[Any] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    discrete: bool = False
    algebraics: Sequence[Any] = ()
    equations: Callable[..., Any] | None = None
    derived: Callable[..., Mapping[str, Any]] | None = None
    periods: Mapping[str, Any] = field(default_factory=dict)

    output_names: tuple[str, ...] = field(init=False)
    derived_names: tuple[str, ...] = field(init=False)  # the algebraic states, then the derived quantities
    # Each takes (the states and algebraic states, u, p, t).
    _dynamics: ca.Function = field(init=False, repr=False)
    _outputs: ca.Function = field(init=False, repr=False)
    _equations: ca.Function = field(init=False, repr=False)
    _derived: ca.Function = field(init=False, repr=False)
    _is_timed: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._declare()
        sizes = {"x": len(self.states) + len(self.algebraics), "u": len(self.inputs), "p": len(self.parameters), "t": 1}
        symbols = [ca.SX.sym(name, size) for name, size in sizes.items()]
        dynamics = self._trace("dynamics", symbols, self._rates)
        outputs = self._trace("outputs", symbols, _by_name)
        equations = self._trace("equations", symbols, self._residuals) if self.algebraics else {}
        derived = {} if self.derived is None else self._trace("derived", symbols, _by_name)
        validation.whole("the number of outputs", len(outputs), 1, limits.CHANNELS)
        validation.whole("the number of derived quantities", len(derived), 0, limits.CHANNELS)
        self._check_names(derived)
        derived = dict(zip(self.algebraics, symbols[0].elements()[len(self.states) :], strict=True)) | derived
        self._check_outputs(outputs, dict(zip(self.states, symbols[0].elements(), strict=False)) | derived)

        periods = validation.by_name("periods", self.periods, vectors.each(validation.positive))
        periods = vectors.expanded("periods", periods, tuple(outputs))
        validation.known("periods", periods, outputs, "an output")
        results = [ca.vertcat(ca.SX(0, 1), *part.values()) for part in (dynamics, outputs, equations, derived)]
        validation.assign(
            self,
            output_names=tuple(outputs),
            derived_names=tuple(derived),
            periods=validation.FrozenMap({name: periods[name] for name in outputs if name in periods}),
            _is_timed=bool(ca.depends_on(ca.vertcat(*results), symbols[3])),
            **{
                f"_{name}": closed_function(f"{name}(x, u, p)", symbols, result)
                for name, result in zip(_FUNCTIONS, results, strict=True)
            },
        )
        if self.algebraics:
            refuse_unsolvable(self._equations, self.algebraics, list(self.parameters.values()))

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the traced equations in place of the user's functions."""
        arguments = (*self.states, *self.algebraics), self.inputs, tuple(self.parameters)
        derived = [None if name in self.algebraics else name for name in self.derived_names]
        results = dict(zip(_FUNCTIONS, (self.states, self.output_names, self.algebraics, derived), strict=True))
        return vars(self) | {
            name: TracedEquations(getattr(self, f"_{name}"), arguments, names)
            for name, names in results.items()
            if getattr(self, name) is not None
        }

    def __copy__(self) -> Model:
        return self

    def __deepcopy__(self, _: Any) -> Model:
        return self

    def _extended(
        self,
        symbols: list[ca.SX],
        results: Mapping[str, ca.SX],
        states: Sequence[str] = (),
        parameters: Mapping[str, float] = {},
        derived: Sequence[str] = (),
    ) -> Model:
        """With these names after its own, and these expressions of (x, u, p, t) as its traced functions."""
        model = object.__new__(Model)
        vars(model).update(vars(self))
        validation.assign(
            model,
            states=(*self.states, *states),
            parameters=validation.FrozenMap({**self.parameters, **parameters}),
            derived_names=(*self.derived_names, *derived),
            **{f"_{name}": closed_function(name, symbols, result) for name, result in results.items()},
        )
        return model

    def _declare(self) -> None:
        validation.flag("discrete", self.discrete)
        for kind in ("states", "inputs", "algebraics"):
            if isinstance(getattr(self, kind), Mapping):
                advice = "First values go in Settings(guess=...), and a size in Vector(name, size)"
                warnings.warn(f"{kind} is a dict, whose values are dropped. {advice}", Remark, stacklevel=4)
            validation.assign(self, **{kind: vectors.declared(kind, getattr(self, kind))})
        parameters: dict[str, float] = {}
        for name, value in validation.by_name("parameters", self.parameters, vectors.each(validation.finite)).items():
            cells = arrays.plain(value)
            parameters.update(zip(vectors.entries(name, cells.shape), cells.flat, strict=True))
        validation.assign(self, parameters=validation.FrozenMap(parameters))
        validation.whole("the number of states", len(self.states), 1, limits.VARIABLES)
        validation.whole("the number of inputs", len(self.inputs), 0, limits.CHANNELS)
        validation.whole("the number of algebraic states", len(self.algebraics), 0, limits.VARIABLES)
        if bool(self.algebraics) != (self.equations is not None):
            raise InputError("algebraics and equations go together: give one equation for each algebraic state")
        self._check_names({})

    def _check_names(self, derived: Mapping[str, Any]) -> None:
        reported = [*self.states, *self.parameters, *self.algebraics, *derived]
        names = validation.names("the model", [*reported, *self.inputs])
        for name in reported:
            if name in _RESULT_COLUMNS or (name.endswith("_std") and name[:-4] in names):
                raise InputError(f"the name {name!r} is taken by a column of the results: choose another")

    def _check_outputs(self, outputs: Mapping[str, ca.SX], quantities: Mapping[str, ca.SX]) -> None:
        for name, output in outputs.items():
            direct = name in quantities and ca.is_equal(output, quantities[name], 2 if name in self.states else 8)
            if not direct and name in (*quantities, *self.inputs, *self.parameters):
                raise InputError(
                    f"the output {name!r} repeats a name of the model, which it may only if it is exactly "
                    f"the state of that name. Call it {name + '_measured'!r}"
                )

    def _trace(self, name: str, symbols: list[ca.SX], read: Callable[[str, Any], dict[str, ca.SX]]) -> dict[str, ca.SX]:
        """Under CasADi's rules for arrays or, if those fail, NumPy's. A model with vectors has NumPy's first."""
        function = getattr(self, name)
        what = f"{name}(x, u, p)"
        kinds = {"state": (*self.states, *self.algebraics), "input": self.inputs, "parameter": tuple(self.parameters)}
        counts = [len(self.states), len(self.inputs), len(self.parameters)]
        time = symbols[3:] if _is_timed(name, function) else []
        has_vectors = any(map(vectors.groups, map(tuple, kinds.values())))
        errors = {}
        for as_numpy in (has_vectors, not has_vectors):
            remarks: list[str] = []
            parts = zip(kinds, kinds.values(), symbols, counts, strict=False)
            arguments = [(VectorSymbols if as_numpy else Symbols)(*part, remarks) for part in parts]
            try:
                result = read(name, trace(what, function, *arguments, *time, as_numpy=as_numpy))
            except InputError as error:
                errors[as_numpy] = InputError(f"{error}. It {remarks[0]}") if remarks else error
                continue
            for remark in dict.fromkeys(remarks):
                warnings.warn(f"{what} {remark}", Remark, stacklevel=4)
            return result
        raise errors[True]

    def _rates(self, _: str, result: Any) -> dict[str, ca.SX]:
        if not isinstance(result, Mapping):
            if result is None or len(elements(result)) != len(self.states):
                raise InputError(
                    f"dynamics returned {result!r}, but must return a dict with an entry for each of the "
                    f"states {list(self.states)}"
                )
            result = dict(zip(self.states, elements(result), strict=True))
        result = vectors.expanded("dynamics", result, self.states, _entries)
        validation.known("dynamics", result, self.states, "a state")
        for name in self.states:
            if name not in result:
                constant = f"x[{name!r}]" if self.discrete else "0"
                raise InputError(
                    f"dynamics omits the state {name!r}, but must give every state. "
                    f"If it is constant, write {name!r}: {constant}"
                )
        return {name: scalar(f"dynamics[{name!r}]", result[name]) for name in self.states}

    def _residuals(self, _: str, result: Any) -> dict[str, ca.SX]:
        entries = [] if result is None else elements(list(result.values()) if isinstance(result, Mapping) else result)
        if len(entries) != len(self.algebraics):
            raise InputError(
                f"equations returned {len(entries)} values, but must return one for each of {list(self.algebraics)}"
            )
        residuals = {str(index): scalar(f"equations[{index}]", entry) for index, entry in enumerate(entries)}
        for index, residual in residuals.items():
            if residual.is_op(ca.OP_EQ):
                raise InputError(f"equations[{index}] is a comparison, but must be zero: write a - b for a == b")
        return residuals


def _entries(what: str, value: Any, shape: tuple[int, ...]) -> list[Any]:
    """Of a vector's rate. One value is that of all."""
    entries = elements(value) if shape else [value]
    count = int(np.prod(shape))
    if len(entries) not in (1, count):
        raise InputError(f"{what} has {len(entries)} entries, but the state has {count}")
    return entries * (count // len(entries))


def _by_name(what: str, result: Any) -> dict[str, ca.SX]:
    validation.instance(f"the result of {what}", result, Mapping, "a dict by name, such as {'y': x.x1}")
    pairs: list[tuple[str, Any]] = []
    for name in validation.names(what, result):
        cells = arrays.plain(result[name])
        # An array of one entry is a number, except where it comes from a Vector.
        is_array = cells.size > 1 or (cells.size == 1 and isinstance(result[name], arrays.SymbolArray))
        pairs += (
            zip(vectors.entries(name, cells.shape), cells.flat, strict=True) if is_array else [(name, result[name])]
        )
    validation.names(what, [name for name, _ in pairs])
    return {name: scalar(f"{what}[{name!r}]", value) for name, value in pairs}


def _is_timed(what: str, function: Any) -> bool:
    """Whether it has a fourth argument with no default."""
    if isinstance(function, TracedEquations):
        return True
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = [item.name for item in parameters if item.default is item.empty and item.kind < item.VAR_POSITIONAL]
    if len(needed) == 4 and {"t", "time"} & set(needed[:3]):
        raise InputError(f"{what} takes ({', '.join(needed)}), but the time comes last: write {what}(x, u, p, t)")
    return len(needed) == 4
