"""For each doubt, a run that deserves it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from casadi_mhe import Doubt, Estimator, Log, Model, Problem, Scenario, Settings
from casadi_mhe.definition.solvers import solver_named

from .plant import Plant
from .plants import built_in, lag, real_time

ONSET = 100  # the sample at which a sensor or an input goes wrong


@dataclass(frozen=True)
class Fault:
    description: str
    plant: Callable[[], Plant]
    spoil: Callable[[Log], None] = lambda log: None
    samples: tuple[int, int | None] = (0, None)  # in which the doubt must come


def share_raised(fault: Fault, doubt: Doubt, solver: str, seeds: Iterable[int]) -> float:
    """Of the seeds."""
    plant = fault.plant()
    own = plant.problem.settings
    raised = []
    for seed in seeds:
        log = plant.log(seed)
        fault.spoil(log)
        estimator = Estimator(plant.problem.model, replace(own, solver=solver_named(solver, own.solver)))
        history = estimator.run(log.y, log.u, log.t)
        raised.append((history.doubt[slice(*fault.samples)].astype(int) & doubt).any())
    return float(np.mean(raised))


def _lag() -> Plant:
    return Plant(lag(1.0, 200))


def _lag_of_a_logarithm() -> Plant:
    driven = lag(1.0, 200)
    return Plant(
        replace(driven, model=replace(driven.model, dynamics=lambda x, u, p: {"x": np.log(3 + u.u) - p.a * x.x}))
    )


def _fast_actuator() -> Plant:
    model = Model(
        states=["a", "b"],
        inputs=["u"],
        dynamics=lambda x, u, p: {"a": 25 * (u.u - x.a), "b": x.a - x.b},
        outputs=lambda x, u, p: {"y": x.b},
    )
    settings = Settings(dt=0.1, horizon=6, prior_std=0.1, process_std={"a": 0.001, "b": 0.01}, measurement_std=0.05)
    scenario = Scenario(duration=5.0, initial={"a": 0.0, "b": 0.0}, inputs={"u": lambda t: float(t % 2 >= 1)})
    return Plant(Problem(model, settings, scenario=scenario), finer=10)


def _spike(log: Log) -> None:
    log.y[ONSET] += 1.0


def _more_noise(log: Log) -> None:
    log.y[ONSET:, 0] += 0.25 * np.random.default_rng(0).normal(size=len(log) - ONSET)


def _dead_actuator(log: Log) -> None:
    log.u[ONSET:] += 2.0


def _impossible_input(log: Log) -> None:
    log.u[ONSET] = -4.0


FAULTS = {
    Doubt.UNUSABLE: Fault(
        "An input at which the model is undefined", _lag_of_a_logarithm, _impossible_input, (ONSET + 1, ONSET + 2)
    ),
    Doubt.MISFIT: Fault("A sensor's noise nearly triples", _lag, _more_noise, (ONSET, ONSET + 30)),
    Doubt.UNEXPECTED: Fault("One reading is 10 stds off", _lag, _spike, (ONSET, ONSET + 1)),
    Doubt.BIASED: Fault("An actuator does not follow its command", _lag, _dead_actuator, (ONSET, ONSET + 30)),
    Doubt.COARSE_STEP: Fault("One RK4 step spans 2.5 time constants", _fast_actuator),
    Doubt.UNSUPPORTED: Fault(
        "The sample after a failure", _lag_of_a_logarithm, _impossible_input, (ONSET + 2, ONSET + 3)
    ),
    Doubt.UNDETERMINED: Fault(
        "Two readings for three unknowns, and no prior",
        lambda: Plant(built_in("van_der_pol", "standard", duration=3.0, horizon=2)),
        samples=(-1, None),
    ),
    Doubt.UNCONVERGED: Fault(
        "One iteration a sample, from a far guess",
        lambda: Plant(real_time(built_in("runaway", duration=3.0))),
    ),
    Doubt.NONLINEAR: Fault(
        "A tank overflows within its error bars", lambda: Plant(built_in("cascaded_tanks", duration=400.0, horizon=15))
    ),
}
