"""Runs a solver in a process of its own, which ends itself if a solve overruns.

This is for fatrop. It regularises until its factorisation succeeds, with no limit, so a window that overflows
would hang the user's program beyond the reach of Ctrl-C.
"""

from __future__ import annotations

import contextlib
import faulthandler
import os
import pickle
import subprocess
import sys
import weakref
from typing import Any

import casadi as ca

from ...support.buffered import Buffered

_WORKER = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class Isolated(Buffered):
    """`solve` raises RuntimeError after `seconds`, and the next one starts a new process."""

    def __init__(self, function: ca.Function, seconds: float) -> None:
        super().__init__(function)
        self._job = function.serialize(), seconds
        self._start()

    def _start(self) -> None:
        self._worker = subprocess.Popen(
            [sys.executable, "-c", _WORKER, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the parent to handle
        )
        self._owner = os.getpid()
        self._stop = weakref.finalize(self, _stop, self._worker, self._owner)
        try:
            self._ask(self._job)
        except RuntimeError as error:
            raise OSError(f"fatrop runs in a second process, but {sys.executable} did not start one") from error

    def _ask(self, request: Any) -> Any:
        assert self._worker.stdin
        assert self._worker.stdout
        try:
            pickle.dump(request, self._worker.stdin)
            self._worker.stdin.flush()
            return pickle.load(self._worker.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            self._stop()
            raise RuntimeError("the solver's process ended") from error
        except BaseException:  # a reply left in the pipe would be taken for the next one
            self._stop()
            raise

    def solve(self) -> dict[str, Any]:
        if self._owner != os.getpid():  # a fork shares the worker and its pipes with its parent
            self._stop()
        if not self._stop.alive:
            self._start()
        results, statistics = self._ask(self.inputs)
        for array, result in zip(self.outputs, results, strict=True):
            array[...] = result
        return dict(statistics)


def _stop(worker: subprocess.Popen[bytes], owner: int) -> None:
    if owner == os.getpid():
        worker.kill()
    else:
        worker.returncode = 0  # not ours to end or to wait for
    with contextlib.suppress(OSError), worker:  # closes the pipes, and waits
        pass


def serve() -> None:
    """Answers until the parent closes the pipe, which ends it with EOFError."""
    requests = sys.stdin.buffer
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the solver prints must not reach the pipe

    def reply(answer: Any) -> None:
        pickle.dump(answer, replies)
        replies.flush()

    serialised, seconds = pickle.load(requests)
    solver = Buffered(ca.Function.deserialize(serialised))
    reply(None)
    while True:
        arguments = pickle.load(requests)
        faulthandler.dump_traceback_later(seconds, exit=True)
        results = solver(*arguments)
        faulthandler.cancel_dump_traceback_later()
        reply((results, solver.buffer.stats()))
