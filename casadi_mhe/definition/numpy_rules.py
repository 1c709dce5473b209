"""Makes NumPy's functions take lists of symbols, while a user's function is traced.

NumPy asks no one about a plain list, nor about what it builds from one. So for the length of the call, the user's code
in this thread gets stand-ins when it looks up such a function. All other code gets NumPy's own.
"""

from __future__ import annotations

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any

import casadi as ca
import numpy as np

from .arrays import adopted, apply_function, apply_ufunc, holds_symbols, is_library_code, plain, tracing_state

Handler = Callable[..., Any]


def _from_contents(original: Any, *arguments: Any, **options: Any) -> Any:
    return adopted(plain(arguments[0])) if holds_symbols(arguments[:1]) else original(*arguments, **options)


def _to_be_filled(original: Any, *arguments: Any, **options: Any) -> Any:
    result = original(*arguments, **options)
    return adopted(result.astype(object)) if result.dtype == float else result


def _on_lists(original: Any, *arguments: Any, **options: Any) -> Any:
    return apply_function(original, arguments, options) if holds_symbols(arguments) else original(*arguments, **options)


_OF_NUMPY: dict[str, Handler] = {
    **dict.fromkeys(("array", "asarray"), _from_contents),
    **dict.fromkeys(("diag", "block", "concatenate", "cross", "dot", "outer", "polyval"), _on_lists),
    **dict.fromkeys(("interp", "where", "clip", "max", "min"), _on_lists),
}
_OF_LINALG: dict[str, Handler] = dict.fromkeys(("solve", "inv", "det", "norm"), _on_lists)
_BLANKS: dict[str, Handler] = dict.fromkeys(("zeros", "ones", "empty", "eye", "identity"), _to_be_filled)


@contextlib.contextmanager
def numpy_rules(fills_blanks: bool) -> Iterator[None]:
    """Symbols follow NumPy's rules in place of CasADi's.

    With `fills_blanks`, np.zeros and its kin make arrays that can hold symbols. That is for code which fails without,
    because such an array stays what it is if the code keeps it.
    """
    threads = {threading.get_ident()}  # empty afterwards, so a stand-in that was kept does what NumPy's own does
    own_ufunc = ca.SX.__array_ufunc__
    own_function = ca.SX.__array_function__

    def is_tracing() -> bool:
        return threading.get_ident() in threads

    def ufunc(symbol: ca.SX, *arguments: Any, **options: Any) -> Any:
        return apply_ufunc(*arguments, **options) if is_tracing() else own_ufunc(symbol, *arguments, **options)

    def function(symbol: ca.SX, called: Any, kinds: Any, *rest: Any) -> Any:
        return apply_function(called, *rest) if is_tracing() else own_function(symbol, called, kinds, *rest)

    changes: list[tuple[Any, str, Any]] = [
        (np, "__class__", _with_stand_ins(np, _OF_NUMPY | _BLANKS if fills_blanks else _OF_NUMPY, is_tracing)),
        (np.linalg, "__class__", _with_stand_ins(np.linalg, _OF_LINALG, is_tracing)),
        (ca.SX, "__array_ufunc__", ufunc),
        (ca.SX, "__array_function__", function),
        (ca.SX, "__array_priority__", -1.0),
    ]
    with contextlib.ExitStack() as undo:
        undo.callback(threads.clear)
        # An array of floats that `+=` cannot fill may have another name too, so blanks that can be filled come first.
        undo.callback(setattr, tracing_state, "may_rebind", getattr(tracing_state, "may_rebind", True))
        tracing_state.may_rebind = fills_blanks
        for owner, name, value in changes:
            undo.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, value)
        yield


def _with_stand_ins(module: ModuleType, handlers: Mapping[str, Handler], is_tracing: Callable[[], bool]) -> type:
    """A class for the module, which decides at each look-up who gets a stand-in."""

    def look_up(self: ModuleType, name: str) -> Any:
        original = ModuleType.__getattribute__(self, name)
        if name not in handlers or not is_tracing() or is_library_code(sys._getframe(1)):
            return original

        @functools.wraps(original)
        def stand_in(*arguments: Any, **options: Any) -> Any:
            return handlers[name](original, *arguments, **options) if is_tracing() else original(*arguments, **options)

        return stand_in

    return type("module", (type(module),), {"__getattribute__": look_up, "__slots__": ()})
