"""Our estimator, and a Kalman filter on its kernels."""

from __future__ import annotations

import ctypes
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from casadi_mhe import Estimator
from casadi_mhe.definition.solvers import Solver
from casadi_mhe.native.binding import host_build, pointer
from casadi_mhe.native.compiler import load_library
from casadi_mhe.native.sources import HOST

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
            estimates.append(now.x.copy())
        return np.array(times[case.first :]), np.array(estimates)

    return one_pass


def ekf(case: Case) -> Pass:
    """With the engine's own kernels, compiler and flags. It goes on from our estimate at `first`."""
    files, units = host_build(case.plan)
    files["ekf.c"] = Path(__file__).with_name("ekf.c").read_text()
    library = load_library(files, {"mhe_model.c": units["mhe_model.c"], "ekf.c": units[HOST]})
    values, y = np.array(case.plan.values.vector), case.log.y[case.first :].copy()

    def one_pass() -> tuple[np.ndarray, np.ndarray]:
        results = *(np.empty_like(part[case.first :]) for part in (case.start, case.covariances)), np.empty(len(y))
        results[0][0], results[1][0] = case.start[case.first], case.covariances[case.first]
        dt = ctypes.c_double(case.plan.settings.dt)
        library.ekf_run(pointer(values), pointer(y), len(y), dt, *map(pointer, results))
        return results[2][1:], results[0]

    return one_pass
