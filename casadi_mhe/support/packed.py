"""Carries any Python function through plain pickle."""

from __future__ import annotations

import contextlib
import pickle
import sys
import sysconfig
from collections.abc import Callable
from typing import Any


class Packed:
    """The function's code, with that of its own module's helpers. It is unpacked when it is first called."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload
        self._function: Callable[..., Any] | None = None

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Packed:
        import cloudpickle

        if isinstance(function, Packed):
            return function
        module = sys.modules.get(getattr(function, "__module__", None) or "")
        with contextlib.ExitStack() as stack:
            if module and _is_users(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
            return cls(cloudpickle.dumps(function))

    def __call__(self, *arguments: Any) -> Any:
        if self._function is None:
            self._function = pickle.loads(self._payload)
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (self._payload,)


def _is_users(module: Any) -> bool:
    """Whatever is installed is taken to be installed on the other side too."""
    file = getattr(module, "__file__", None) or ""
    return file.endswith(".py") and "site-packages" not in file and not file.startswith(sysconfig.get_path("stdlib"))
