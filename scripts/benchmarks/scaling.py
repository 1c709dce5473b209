"""How the native engine scales on the double pendulum: with the horizon, from a cold cache, and when it skips."""

from __future__ import annotations

import os
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from casadi_mhe import Estimator, GaussNewton, Ipopt, Status, load_problem, read_log, simulate
from casadi_mhe.native.binding import NativeEngine
from casadi_mhe.reporting.tables import duration


def horizon_and_builds(rounds: int) -> list[tuple[str, str, str]]:
    """Rows of (what, target, measured)."""
    problem = load_problem("double_pendulum")
    log, times = simulate(problem), {20: [], 200: []}  # type: ignore[var-annotated]
    settings = {
        horizon: replace(problem.settings, horizon=horizon, solver=GaussNewton(max_iterations=1)) for horizon in times
    }
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, CASADI_MHE_CACHE=cache):
        first, later = ([Estimator(problem.model, item) for item in settings.values()] for _ in range(2))
        for _ in range(rounds):
            for horizon, item in settings.items():
                times[horizon].append(Estimator(problem.model, item).run(log.y).step_time[200:])
    short, long = (engine.workspace_size for item in first if isinstance(engine := item._engine, NativeEngine))
    adaptive = replace(problem.variant("adaptive"), solver=GaussNewton())
    history = Estimator(problem.model, adaptive).run(log.y)
    skipped = float(np.median(history.step_time[history.status == Status.SKIPPED]))
    return [
        ("horizon 200 over 20: time", "<= 12", f"{np.median(times[200]) / np.median(times[20]):.1f}"),
        ("horizon 200 over 20: workspace", "<= 12", f"{long / short:.1f}"),
        ("first build, horizons 20 and 200", "< 3 s", ", ".join(duration(item.setup_time) for item in first)),
        ("later starts", "< 0.3 s", ", ".join(duration(item.setup_time) for item in later)),
        ("a skipped adaptive step, with its covariance", "", duration(skipped)),
    ]


def recorded_log(path: Path) -> list[tuple[str, str, str]]:
    problem = load_problem("recorded_pendulum")
    log, totals, rows = read_log(path, problem), [], []
    for solver in (Ipopt(), GaussNewton()):
        history = Estimator(problem.model, replace(problem.settings, solver=solver)).run(log.y, log.u, log.t)
        error = np.sqrt(np.mean((history["q2"] - log.truth["q2"])[log.t >= 2] ** 2))
        totals.append(float(history.step_time.sum()))
        rows.append(
            (
                f"recorded pendulum, {solver.name}: time, q2 RMSE",
                "<= 0.004 rad",
                f"{duration(totals[-1])}, {error:.4f} rad",
            )
        )
    return [*rows, ("recorded pendulum: IPOPT over native", ">= 50", f"{totals[0] / totals[1]:.0f}")]
