"""Arrays of symbols, on which NumPy's functions do what they do on numbers."""

from __future__ import annotations

import dis
import functools
import inspect
import math
import operator
import threading
from collections.abc import Callable, Sequence
from types import FrameType
from typing import Any

import casadi as ca
import numpy as np
from numpy import array as _array
from numpy import empty as _empty

from ..support.errors import InputError

_LONGEST_WRITTEN_TABLE = 16  # points; a longer one is looked up
_INSTEAD = (
    "Write it with arithmetic, np.where, np.maximum, np.interp or np.linalg.solve; or make its result an algebraic "
    "state, with the equations that define it"
)
NO_OUT = "np.{} cannot put symbols into that array with out=. Assign its result instead"
tracing_state = threading.local()  # `may_rebind`: see numpy_rules.py
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: getattr(ca, name) for name in "sin cos tan sinh cosh tanh exp expm1 log log1p log10 sqrt".split()},  # noqa: SIM905
    **{name: getattr(ca, name) for name in ("floor", "ceil", "sign", "fabs", "fmin", "fmax", "fmod", "copysign")},
    **{f"arc{name}": getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    **dict.fromkeys(("logical_and", "bitwise_and"), ca.logic_and),
    **dict.fromkeys(("logical_or", "bitwise_or"), ca.logic_or),
    **dict.fromkeys(("logical_not", "invert"), ca.logic_not),
    **dict.fromkeys(("power", "float_power"), operator.pow),
    **dict.fromkeys(("positive", "conjugate"), lambda a: a),
    **dict.fromkeys(("deg2rad", "radians"), lambda a: a * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda a: a * (180 / math.pi)),
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "less": ca.lt,
    "less_equal": ca.le,
    "greater": ca.gt,
    "greater_equal": ca.ge,
    "equal": ca.eq,
    "not_equal": ca.ne,
    "negative": operator.neg,
    "absolute": ca.fabs,
    "minimum": ca.fmin,
    "maximum": ca.fmax,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "hypot": lambda a, b: ca.sqrt(a * a + b * b),
    "cbrt": lambda a: ca.sign(a) * ca.fabs(a) ** (1 / 3),
    "log2": lambda a: ca.log(a) / math.log(2),
    "exp2": lambda a: ca.exp(a * math.log(2)),
    "logaddexp": lambda a, b: ca.fmax(a, b) + ca.log1p(ca.exp(-ca.fabs(a - b))),
    "floor_divide": lambda a, b: ca.floor(a / b),
    "remainder": lambda a, b: a - b * ca.floor(a / b),
    "heaviside": lambda a, middle: ca.gt(a, 0) + middle * ca.eq(a, 0),
    "clip": lambda a, low, high: ca.fmin(ca.fmax(a, low), high),
}


class SymbolArray(np.ndarray):
    """Its entries are CasADi scalars or numbers. CasADi's own functions take it as a matrix."""

    __array_priority__ = 2000.0  # above CasADi's, whose operators then give way

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return apply_function(function, arguments, options)

    def __SX__(self) -> ca.SX:
        return _matrix(self)

    def __setitem__(self, key: Any, value: Any) -> None:
        value = plain(value)
        super().__setitem__(key, value[()] if value.ndim == 0 else value)


def plain(value: Any) -> np.ndarray:
    """As an array of objects. A CasADi column is a vector."""
    if isinstance(value, (ca.SX, ca.DM)):
        cells = _empty(value.numel(), dtype=object)
        for index, entry in enumerate(ca.densify(value).T.elements()):
            cells[index] = entry
        return cells.reshape(() if value.is_scalar() else -1 if value.is_column() else value.shape)
    if isinstance(value, (list, tuple)):
        return _stacked(value) if value else _empty(0, dtype=object)
    return _array(value, dtype=object)


def _stacked(items: Sequence[Any]) -> np.ndarray:
    parts = [plain(item) for item in items]
    if len({part.shape for part in parts}) > 1:
        raise InputError(f"an array has parts of the shapes {[part.shape for part in parts]}: join them with np.hstack")
    cells = _empty((len(parts), *parts[0].shape), dtype=object)
    for index, part in enumerate(parts):
        cells[index, ...] = part
    return cells


def adopted(value: Any) -> Any:
    """An array of objects as a SymbolArray, or as its entry if it has no axes."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        if any(isinstance(entry, np.ndarray) for entry in value.flat):  # NumPy leaves boxed scalars boxed
            value = _stacked([entry[()] if isinstance(entry, np.ndarray) else entry for entry in value.flat]).reshape(
                value.shape
            )
        return value.view(SymbolArray) if value.ndim else value[()]
    return type(value)(map(adopted, value)) if type(value) in (list, tuple) else value


def holds_symbols(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return any(map(holds_symbols, value))
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(holds_symbols, value.flat))
    return isinstance(value, (ca.SX, SymbolVector))


def _matrix(value: Any) -> ca.SX:
    cells = plain(value)
    flat = ca.vertcat(ca.SX(0, 1), *(item if isinstance(item, ca.SX) else float(item) for item in cells.flat))
    return ca.reshape(flat, *cells.shape[::-1]).T if cells.ndim == 2 else flat


def _elementwise(function: Callable[..., Any], count: int) -> np.ufunc:
    def boxed(*entries: Any) -> Any:
        return function(*(item if isinstance(item, ca.SX) else float(item) for item in entries))

    return np.frompyfunc(boxed, count, 1)


def apply_ufunc(ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    options.pop("dtype", None)
    if options.get("where", True) is not True:
        raise InputError(f"np.{ufunc.__name__} takes no where= on symbols. Use np.where")
    if ufunc.__name__ in _ELEMENTWISE:
        operation = _elementwise(_ELEMENTWISE[ufunc.__name__], ufunc.nin)
    elif ufunc.__name__ in ("matmul", "vecdot"):
        operation = ufunc
    else:
        raise InputError(f"np.{ufunc.__name__} does not work on symbols. {_INSTEAD}")
    result = adopted(getattr(operation, method)(*map(plain, inputs), **options))
    if out is None:
        return result
    if isinstance(out[0], np.ndarray) and out[0].dtype == object:
        out[0][...] = plain(result)
        return out[0]
    # Symbols do not fit in there. `total += symbols` still gives the name its new value.
    if not (is_in_an_operator() and getattr(tracing_state, "may_rebind", True)):
        raise InputError(NO_OUT.format(ufunc.__name__))
    return result


def is_in_an_operator() -> bool:
    """Whether the user's code is at an operator such as +=. NumPy passes that on just as it does `out=`."""
    frame = inspect.currentframe()
    while frame and is_library_code(frame):
        frame = frame.f_back
    return frame is not None and dis.opname[frame.f_code.co_code[frame.f_lasti]].startswith(("BINARY_OP", "INPLACE_"))


def is_library_code(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in ("numpy", "scipy", "casadi", "casadi_mhe")


def _solve(matrix: Any, right: Any) -> Any:
    if not holds_symbols(matrix):
        return adopted(_array(np.linalg.inv(_array(matrix, dtype=float)), dtype=object) @ plain(right))
    return adopted(plain(ca.solve(ca.sparsify(_matrix(matrix)), _matrix(right))).reshape(plain(right).shape))


def _norm(vector: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    cells = plain(vector).view(SymbolArray)
    over = {"axis": axis, "keepdims": keepdims}
    is_matrix = cells.ndim > 1 if axis is None else np.size(axis) > 1
    if ord is None or ord == "fro" or (ord == 2 and not is_matrix):
        return ca.sqrt(total) if isinstance(total := (cells * cells).sum(**over), ca.SX) else np.sqrt(total)
    if is_matrix:
        raise InputError(f"a matrix's norm of order {ord} does not work on symbols. Use the default order")
    if ord == np.inf:
        return abs(cells).max(**over)
    if ord == -np.inf:
        return abs(cells).min(**over)
    return (abs(cells) ** ord).sum(**over) ** (1 / ord)


def _interp(at: Any, points: Any, values: Any) -> Any:
    """Flat beyond the table's ends, as NumPy's is."""
    if holds_symbols(points):
        raise InputError("np.interp needs plain numbers for its table's points")
    points = _array(points, dtype=float)
    if len(points) != len(values) or len(points) < 2 or not (np.diff(points) > 0).all():
        raise InputError("np.interp needs two or more points that increase, and a value for each")
    if len(points) > _LONGEST_WRITTEN_TABLE and not holds_symbols(values):
        table = ca.interpolant("table", "linear", [points], _array(values, dtype=float))
        return adopted(_elementwise(lambda a: table(ca.fmin(ca.fmax(a, points[0]), points[-1])), 1)(plain(at)))

    def one(a: Any) -> Any:
        result = values[0]
        for index, (low, high) in enumerate(zip(points[:-1].tolist(), points[1:].tolist(), strict=True)):
            slope = (values[index + 1] - values[index]) / (high - low)
            result = ca.if_else(a >= low, values[index] + slope * (a - low), result)
        return ca.if_else(a > points[-1], values[-1], result)

    return adopted(_elementwise(one, 1)(plain(at)))


def _clip(value: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Any:
    for ufunc, limit in ((np.maximum, named.get("min", a_min)), (np.minimum, named.get("max", a_max))):
        value = value if limit is None else apply_ufunc(ufunc, "__call__", value, limit)
    return value


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.linalg.solve: _solve,
    np.linalg.inv: lambda matrix: _solve(matrix, np.identity(len(plain(matrix)))),
    np.linalg.det: lambda matrix: ca.det(ca.sparsify(_matrix(matrix))),
    np.linalg.norm: _norm,
    np.interp: _interp,
    np.clip: _clip,
    np.where: lambda *parts: adopted(_elementwise(ca.if_else, 3)(*map(plain, parts))),
    np.polyval: lambda terms, at: functools.reduce(lambda total, c: total * adopted(plain(at)) + c, plain(terms), 0),
    np.max: lambda a, axis=None, **more: apply_ufunc(np.maximum, "reduce", a, axis=axis, **more),
    np.min: lambda a, axis=None, **more: apply_ufunc(np.minimum, "reduce", a, axis=axis, **more),
    np.mean: lambda a, axis=None: np.sum(plain(a).view(SymbolArray), axis) / np.size(plain(a), axis),
}
_FUNCTIONS |= {np.amax: _FUNCTIONS[np.max], np.amin: _FUNCTIONS[np.min]}


def _lowered(value: Any, kind: Any) -> Any:
    """Without what would bring NumPy back here."""
    if isinstance(value, SymbolArray) and kind is object:
        return value.view(np.ndarray)  # no copy, since the function may write into it
    if isinstance(value, (SymbolArray, SymbolVector, ca.SX)):
        return _array(plain(value), dtype=kind)
    if isinstance(value, list):
        return [_lowered(item, kind) for item in value]
    if isinstance(value, tuple):
        return tuple(_lowered(item, kind) for item in value)
    return value


def apply_function(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    is_symbolic = holds_symbols([*arguments, *options.values()])
    if is_symbolic and function in _FUNCTIONS and options.get("out") is not None:
        raise InputError(NO_OUT.format(function.__name__))
    try:
        if is_symbolic and function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **options)
        kind = object if is_symbolic else float
        result = function(*_lowered(tuple(arguments), kind), **{k: _lowered(v, kind) for k, v in options.items()})
    except InputError:
        raise
    except Exception as error:
        name = f"{function.__module__.replace('numpy', 'np')}.{function.__name__}"
        raise InputError(f"{name} does not work on these symbols. {_INSTEAD}") from error
    is_floats = isinstance(result, np.ndarray) and result.dtype == float
    return adopted(result.astype(object) if is_floats else result)


class SymbolVector(np.lib.mixins.NDArrayOperatorsMixin):
    """Makes a sequence of symbols act as a SymbolArray."""

    __array_priority__ = SymbolArray.__array_priority__

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return apply_ufunc(ufunc, method, *inputs, **options)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        return apply_function(function, arguments, options)
