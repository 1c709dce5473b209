"""Holds Ctrl-C back until a sample is complete. CasADi's solvers would swallow it as a failed solve."""

from __future__ import annotations

import signal
import threading
from typing import Any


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
