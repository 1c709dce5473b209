"""A motor-driven positioning axis with friction: its mass and three friction constants, from position alone.

The rig is the EMPS benchmark of Janot, Gautier and Brunot (2019). The first values here are rough on purpose.
"""

from typing import Any

import numpy as np

from casadi_mhe import Model, Problem, Scenario, Settings


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    friction = p.Fv * x.speed + p.Fc * np.tanh(x.speed / 2e-4) + p.OF  # tanh is a sign with a slope
    return {"position": x.speed, "speed": (p.gain * u.voltage - friction) / p.M}


model = Model(
    states=["position", "speed"],
    inputs=["voltage"],
    parameters={"M": 140.0, "Fv": 100.0, "Fc": 30.0, "OF": -1.5, "gain": 35.15065},  # kg, N s/m, N, N, N/V
    dynamics=dynamics,
    outputs=lambda x, u, p: {"position": x.position},
)

settings = Settings(
    dt=0.001,
    substeps=2,
    horizon=10,
    estimate=["M", "Fv", "Fc", "OF"],
    prior_std={"position": 1e-4, "speed": 0.02, "M": 70.0, "Fv": 100.0, "Fc": 15.0, "OF": 5.0},
    process_std={"speed": 3e-5},
    measurement_std=1e-7,
    bounds={"M": (10.0, None), "Fv": (0.0, None), "Fc": (0.0, None)},
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=2.0,
        initial={"position": 0.0, "speed": 0.01},
        parameters={"M": 95.1, "Fv": 203.5, "Fc": 20.4, "OF": -3.2},
        inputs={"voltage": lambda t: 2.5 * np.sin(5 * t) + np.sin(17 * t)},
        process_std=settings.process_std,
    ),
    columns={"voltage": "vir", "position": "qm"},
    description="A positioning axis: mass and friction from a position encoder",
)
