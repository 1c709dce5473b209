"""Plants whose sensors round, clip, wander or spike, and whose noise acts between the samples."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from casadi_mhe import GaussMarkov, Model, Problem, Scenario, Sensor, Settings

from .plant import Plant


def tank(sensor: Sensor, samples: int = 600, **changes: Any) -> Problem:
    """A level of unknown outflow, which a slow pump moves between about 0.2 and 2.3."""
    model = Model(
        states=["level"],
        inputs=["pump"],
        parameters={"outflow": 1.0},
        dynamics=lambda x, u, p: {"level": u.pump - p.outflow * x.level},
        outputs=lambda x, u, p: {"y": x.level},
    )
    fields: dict[str, Any] = {
        "guess": {"level": 1.0},
        "estimate": ["outflow"],
        "prior_std": {"level": 0.5, "outflow": 0.2},
        "process_std": {"level": 0.03},
        "measurement_std": 0.02,
    }
    scenario = Scenario(
        duration=0.1 * samples,
        initial={"level": 1.2},
        parameters={"outflow": 0.8},
        inputs={"pump": lambda t: 1 + 0.9 * np.sin(0.3 * t)},
    )
    return Problem(model, Settings(dt=0.1, horizon=10, sensors={"y": sensor}, **fields | changes), scenario=scenario)


def thermometer() -> Problem:
    """The temperature drifts by a fiftieth of the sensor's step a sample, so one reading repeats for long."""
    model = Model(states=["T"], dynamics=lambda x, u, p: {"T": 0.0}, outputs=lambda x, u, p: {"y": x.T})
    noise: dict[str, Any] = {"prior_std": 1.0, "process_std": 0.01, "measurement_std": 0.001}
    settings = Settings(dt=1.0, horizon=10, guess={"T": 20.0}, sensors={"y": Sensor(resolution=0.5)}, **noise)
    return Problem(model, settings, scenario=Scenario(duration=3000.0, initial={"T": 20.1}))


def swing() -> Problem:
    """A pendulum in gusts, whose torque sensor has an offset."""
    model = Model(
        states=["angle", "rate"],
        inputs=["torque"],
        dynamics=lambda x, u, p: {"angle": x.rate, "rate": u.torque - 4 * np.sin(x.angle) - 0.5 * x.rate},
        outputs=lambda x, u, p: {"angle": x.angle},
    )
    settings = Settings(
        dt=0.1,
        horizon=10,
        prior_std=0.3,
        measurement_std=0.01,
        sensors={"torque": Sensor(bias=GaussMarkov(0.2))},
        disturbances={"rate": GaussMarkov(0.3, tau=2.0)},
        process_density={"rate": 0.1},
    )
    scenario = Scenario(duration=40.0, initial={"angle": 0.2, "rate": 0.0}, inputs={"torque": np.sin})
    return Problem(model, settings, scenario=scenario)


WANDERING = Sensor(bias=GaussMarkov(0.1, tau=10.0))


def wandering_unknown() -> Plant:
    """`fit` is given white noise alone, at levels that are several times off."""
    problem = tank(WANDERING, 6000)
    white = replace(problem.settings, sensors={}, process_std={"level": 0.01}, measurement_std=0.1)
    return Plant(problem, unfitted=white, most_seeds=20)
