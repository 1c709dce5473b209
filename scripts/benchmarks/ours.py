"""Our estimator, and the floor beneath it."""

from __future__ import annotations

import ctypes
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from casadi_mhe import Estimator
from casadi_mhe.native.binding import host_build
from casadi_mhe.native.compiler import load_library
from casadi_mhe.spec.solvers import Solver

from .cases import Case, Pass


def estimator(case: Case, solver: Solver, from_python: bool) -> Pass:
    """Times each sample within `run`, or each call of `step`."""
    settings = replace(case.problem.settings, solver=solver)
    ready = [Estimator(case.problem.model, settings)]

    def one_pass() -> tuple[np.ndarray, np.ndarray]:
        fresh = ready.pop() if ready else Estimator(case.problem.model, settings)
        if not from_python:
            history = fresh.run(case.log.y)
            return history.step_time[case.first :], history.x
        times, estimates = [], []
        for y in case.log.y:
            start = time.perf_counter()
            now = fresh.step(y)
            times.append(time.perf_counter() - start)
            estimates.append(now.x)
        return np.array(times[case.first :]), np.array(estimates)

    return one_pass


def floor(case: Case, vectors: bool = False) -> Pass:
    """Only the window's RK4 steps and their Jacobians: the engine's own kernel, compiler and flags."""
    files, units = host_build(case.plan)
    del units["host.c"]
    files["floor.c"] = Path(__file__).with_name("floor.c").read_text()
    library = load_library(files, {**units, "floor.c": ["-DFLOOR_HAS_LANES"] if vectors else []})
    library.floor_seconds.restype = ctypes.c_double
    known, dt = ctypes.c_void_p(case.plan.known.ctypes.data), ctypes.c_double(case.problem.settings.dt)
    nodes = np.ascontiguousarray(case.start)

    def one_pass() -> tuple[np.ndarray, np.ndarray]:
        windows = (nodes[end - case.plan.span :] for end in range(case.first, len(nodes)))
        times = [library.floor_seconds(ctypes.c_void_p(window.ctypes.data), known, dt) for window in windows]
        return np.array(times), np.full_like(nodes, np.nan)

    return one_pass
