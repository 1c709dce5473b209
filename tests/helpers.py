"""Short ways to run a built-in problem."""

import functools
import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from casadi_mhe import Estimator, Model, Problem, Settings, load_problem, simulate
from casadi_mhe.native import binding, toolchain

ROOT = Path(__file__).parent.parent
built_in = functools.cache(load_problem)
FULL_FLAGS, FULL_OPTIMISATION = toolchain.FLAGS, binding.OPTIMISATION
QUICK_FLAGS = "-Og", "-pipe", "-fno-sanitize=undefined"  # Zig would take -Og for a debug build


def build_quickly(assign=setattr, is_plain=True):
    """A plain build takes one number at a time. test_lanes.py shows that vectors give the same results."""
    assign(binding, "OPTIMISATION", "-Og")
    assign(toolchain, "FLAGS", (*FULL_FLAGS, *QUICK_FLAGS, *(["-DMHE_LANES=1"] if is_plain else [])))


def build_in_full(assign):
    assign(binding, "OPTIMISATION", FULL_OPTIMISATION)
    assign(toolchain, "FLAGS", FULL_FLAGS)


def long(*values):
    """One case of a test, which the usual suite leaves to scripts/long_tests.py."""
    return pytest.param(*values, marks=pytest.mark.long)


def simulated(name, seed=0, **scenario):
    problem = built_in(name)
    return simulate(replace(problem, scenario=replace(problem.scenario, **scenario)), seed)


def estimator(name, solver, variant=None, **changes):
    """`solver` is a solver, or a class that gets the variant's iteration limit."""
    problem = built_in(name)
    settings = problem.variant(variant)
    if isinstance(solver, type):
        solver = solver(max_iterations=settings.solver.max_iterations)
    return Estimator(problem.model, replace(settings, solver=solver, **changes))


def estimate(name, solver, log, variant=None, **changes):
    return estimator(name, solver, variant, **changes).run(log.y, log.u, log.t)


def log_problem(dt=0.5, outputs=("level",), inputs=("pump",), **settings):
    """One that only names what to read."""
    model = Model(
        states=["hidden"],
        inputs=inputs,
        dynamics=lambda x, u, p: [0],
        outputs=lambda x, u, p: dict.fromkeys(outputs, x[0]),
    )
    return Problem(model, Settings(dt=dt, horizon=2, **settings))


def errors(history, log):
    return history.x - np.column_stack([log.truth[name] for name in history.names])


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def run_in_process(script, *arguments):
    """The exit code of a script of the project."""
    with mock.patch.object(sys, "argv", [script, *arguments]):
        try:
            runpy.run_path(str(ROOT / script), run_name="__main__")
        except SystemExit as stop:
            return stop.code or 0
    return 0


def shell(*command, **options):
    """What the command printed. It must succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=240, check=False, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout
