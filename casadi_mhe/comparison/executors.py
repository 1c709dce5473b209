"""Where the runs of a comparison happen."""

from __future__ import annotations

import contextlib
import signal
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, as_completed
from typing import TypeVar

import loky

from ..support.errors import InputError
from .trial import Trial, failed, run_trial

Key = TypeVar("Key")


def run_all(
    tasks: Mapping[Key, bytes], executor: Executor | None, workers: int | None, done: Callable[[Key, Trial], None]
) -> None:
    if executor is not None:
        for key, error in _submit(tasks, executor, done).items():
            done(key, failed(error))
        return
    workers = min(workers or loky.cpu_count(), len(tasks))
    if workers <= 1:
        for key, task in tasks.items():
            done(key, run_trial(task))
        return
    with _local_processes(workers) as pool:
        lost = _submit(tasks, pool, done)
    # A worker that dies takes the whole pool with it, so what was lost runs again, each on its own.
    for key in lost:
        with _local_processes(1) as pool:
            run_all({key: tasks[key]}, pool, None, done)


def _submit(tasks: Mapping[Key, bytes], executor: Executor, done: Callable[[Key, Trial], None]) -> dict[Key, Exception]:
    """Returns the tasks that the executor itself failed."""
    futures = {}
    lost = dict[Key, Exception]()
    try:
        for key, task in tasks.items():
            try:
                futures[executor.submit(run_trial, task)] = key
            except BrokenExecutor as error:
                lost[key] = error
        for future in as_completed(futures):
            try:
                trial = future.result()
            except Exception as error:
                lost[futures[future]] = error
            else:
                done(futures[future], trial)
    finally:
        for future in futures:
            future.cancel()
    return lost


@contextlib.contextmanager
def _local_processes(workers: int) -> Iterator[Executor]:
    """loky's start afresh on every system, and do not run the user's script again."""
    pool = loky.ProcessPoolExecutor(workers, initializer=signal.signal, initargs=(signal.SIGINT, signal.SIG_IGN))
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("a scheduler needs Dask: `pip install 'dask[distributed]'` (the `dask` extra)") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from error
    with client:
        yield client.get_executor(pure=False)
