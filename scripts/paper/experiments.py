"""Each experiment's set-up. `solver` is the class of a solver, which gets the problem's iteration limit."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from casadi_mhe import AdaptiveSampling, Estimator, History, Ipopt, Log, Problem, Settings, load_problem, read_log
from casadi_mhe.definition.solvers import Solver
from casadi_mhe.reporting import scoring

from .runs import Runs, run_each, simulated

PEAK = 0.5  # of the runaway model's output
TRANSIENT = 1.0
STEP_TIME, STEP_TO = 20.0, 0.55  # when the runaway model's parameter xi3 jumps, and where to


def _variant(problem: Problem, name: str | None, solver: type[Solver], **changes: Any) -> Settings:
    settings = problem.variant(name)
    return replace(settings, solver=solver(max_iterations=settings.solver.max_iterations), **changes)


def buffer_lengths(
    solver: type[Solver], seeds: int, horizons: Iterable[int], **changes: Any
) -> dict[tuple[str, int], Runs]:
    """Van der Pol, by variant and horizon. With no seeds, on exact data."""
    problem = load_problem("van_der_pol")
    choices = {
        (v, n): _variant(problem, v, solver, horizon=n, **changes) for n in horizons for v in ("standard", "filtered")
    }
    with warnings.catch_warnings():
        # The shortest buffers are meant to fail. Their estimates stray to where any RK4 step is too coarse.
        warnings.filterwarnings("ignore", "An RK4 step")
        return run_each(problem, choices, simulated(problem, seeds) or simulated(problem, 1, measurement_std=0))


def variants(name: str, solver: type[Solver], seeds: int, *chosen: str) -> dict[str, Runs]:
    problem = load_problem(name)
    return run_each(problem, {v: _variant(problem, v, solver) for v in chosen}, simulated(problem, seeds))


def richness(runs: Runs) -> float:
    """delta_k at the solves of the second half."""
    return runs.median(lambda history, log: np.median(history.richness[history.solved & scoring.settled(log.t, None)]))


def share_on_peaks(runs: Runs) -> float:
    """Of all seeds' solves after the transient. One seed has too few for a share of its own."""
    pairs = zip(runs.histories, runs.logs, strict=True)
    heights = [log.truth["xi2"][history.solved & (log.t > TRANSIENT)] for history, log in pairs]
    return float(np.mean(np.concatenate(heights) > PEAK))


def parameter_step(solver: type[Solver], seeds: int) -> Runs:
    """The adaptive runaway estimator, through a long quiet stretch and then a step.

    It runs for many seconds without a solve, and RK4's error adds up meanwhile. So its steps are half the usual.
    """
    problem = load_problem("runaway")
    substeps = 2 * problem.settings.substeps
    problem = replace(problem, settings=replace(problem.settings, substeps=substeps))
    quiet = simulated(problem, seeds, duration=STEP_TIME)
    start = {name: quiet[0].truth[name][-1] for name in problem.model.states} | {"xi3": STEP_TO}
    logs = [
        Log(
            t=np.append(before.t[:-1], STEP_TIME + after.t),
            y=np.vstack([before.y[:-1], after.y]),
            u=np.vstack([before.u[:-1], after.u]),
            truth={name: np.append(before.truth[name][:-1], after.truth[name]) for name in start},
        )
        for before, after in zip(quiet, simulated(problem, seeds, duration=4.0, initial=start)[::-1], strict=True)
    ]
    return run_each(problem, {"": _variant(problem, "adaptive", solver, substeps=substeps)}, logs)[""]


def time_to_catch(history: History, log: Log) -> float:
    """From the step until the estimate of xi3 stays within a tenth of the step's size."""
    off = np.abs(history["xi3"] - STEP_TO) > 0.1 * abs(STEP_TO - log.truth["xi3"][0])
    return np.inf if off[-1] else float(log.t[off][-1]) - STEP_TIME


def recorded_pendulum(solver: type[Solver], data: Path) -> dict[str, tuple[History, Log]]:
    """Regular and adaptive sampling on the recording, with the problem's guessed noise."""
    problem = load_problem("recorded_pendulum")
    log = read_log(data / "double_pendulum_free" / "free_swing_100Hz.csv", problem)
    policies = {
        "regular": None,
        "adaptive": AdaptiveSampling(),
        "min_residual=0.007": AdaptiveSampling(min_residual=0.007),
    }
    return {
        name: (Estimator(problem.model, _variant(problem, None, solver, sampling=policy)).run(log.y, t=log.t), log)
        for name, policy in policies.items()
    }


def warm_and_cold(seeds: int) -> dict[bool, Runs]:
    problem = load_problem("van_der_pol")
    choices = {warm: replace(problem.variant("standard"), solver=Ipopt(warm_start=warm)) for warm in (True, False)}
    return run_each(problem, choices, simulated(problem, seeds))
