"""Holds signals back until a sample is complete.

A handler that ran inside a step would see half a sample, and CasADi's solvers would swallow what it raised as a
failed solve.
"""

from __future__ import annotations

import _signal  # type: ignore[import-not-found]
import contextlib
import signal
import threading
from collections.abc import Callable
from typing import Any

# `signal` wraps `_signal` in enums, which would make a look at every handler ten times as slow.
_SIGNALS = [int(number) for number in signal.valid_signals()]


class HeldSignals:
    """Python's signal handlers wait for the end of the block. Only a second Ctrl-C is handled at once."""

    def __init__(self) -> None:
        self._handlers: dict[int, Callable[..., Any]] = {}
        self._pending: dict[int, Any] = {}
        self._raised: BaseException | None = None
        self._holding = False

    def __enter__(self) -> HeldSignals:
        if threading.current_thread() is threading.main_thread():
            handlers = zip(_SIGNALS, map(_signal.getsignal, _SIGNALS), strict=True)
            self._handlers = {number: handler for number, handler in handlers if callable(handler)}
            try:
                self._holding = True
                for number in self._handlers:
                    _signal.signal(number, self._note)
            except BaseException:
                self.__exit__()
                raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._restore()
        except BaseException:  # from a handler that was already back in place
            self._restore()
            raise
        finally:
            self._holding = False
            if self._pending:
                with contextlib.ExitStack() as stack:  # each runs, even if one before it raises
                    for number, frame in reversed(self._pending.items()):
                        stack.callback(self._handlers[number], number, frame)

    def _restore(self) -> None:
        for number, handler in self._handlers.items():
            _signal.signal(number, handler)

    def raise_if_aborted(self) -> None:
        """Raise again what a second Ctrl-C raised, in case a solver swallowed it."""
        if self._raised:
            raise self._raised

    def _note(self, number: int, frame: Any) -> None:
        if not self._holding:
            self._handlers[number](number, frame)
        elif number == signal.SIGINT and number in self._pending:
            try:
                self._handlers[number](number, self._pending.pop(number))
                self._handlers[number](number, frame)
            except BaseException as error:
                self._raised = error
                raise
        else:
            self._pending[number] = frame


class HeldInterrupt:
    """Within the block, a first Ctrl-C only sets `pending`. A second one raises at once."""

    def __init__(self) -> None:
        self.pending = False
        self._installed = False

    def __enter__(self) -> HeldInterrupt:
        in_main_thread = threading.current_thread() is threading.main_thread()
        if in_main_thread and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._note)
            self._installed = True
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _note(self, *_: Any) -> None:
        if self.pending:
            raise KeyboardInterrupt
        self.pending = True
