"""Short ways to run a built-in problem."""

import functools
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np

from casadi_mhe import Estimator, Model, Problem, Settings, load_problem, simulate

ROOT = Path(__file__).parent.parent
built_in = functools.cache(load_problem)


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


def shell(*command, **options):
    """What the command printed. It must succeed."""
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=240, check=False, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout
