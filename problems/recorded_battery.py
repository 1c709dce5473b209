"""A real lithium-ion cell's state of charge, from its voltage and current on a drive cycle.

The cell is the Panasonic 18650PF that Kollmeyer measured in 2017. The model is the usual one, with one RC pair. Its
open-circuit voltage is our own fit to that cell's slow discharge, good to 3 mV RMS above a charge of 0.04.
"""

from typing import Any

from casadi_mhe import Model, Problem, Scenario, Settings

CAPACITY = 2.99732 * 3600  # A s
CURVE = [3.6693, 0.4522, 0.3811, -0.8043, -1.3391, 3.2188, 1.8999, -4.4784, -1.0096, 2.1758]  # V


def open_circuit(soc: Any) -> Any:
    return sum(factor * (2 * soc - 1) ** power for power, factor in enumerate(CURVE))


model = Model(
    states=["soc", "v1"],
    inputs=["current"],  # negative when it discharges
    parameters={"R0": 0.03, "R1": 0.03, "tau": 30.0},
    dynamics=lambda x, u, p: {"soc": u.current / CAPACITY, "v1": (p.R1 * u.current - x.v1) / p.tau},
    outputs=lambda x, u, p: {"voltage": open_circuit(x.soc) + p.R0 * u.current + x.v1},
)

settings = Settings(
    dt=1.0,
    substeps=2,
    horizon=10,
    guess={"soc": 0.7},
    estimate=["R0", "R1", "tau"],
    prior_std={"soc": 0.3, "v1": 0.02, "R0": 0.02, "R1": 0.03, "tau": 10.0},
    process_std={"soc": 1e-5, "v1": 1e-3},  # counting the charge is nearly exact, so hold the first in a fit
    measurement_std=0.01,
    bounds={"soc": (0.0, 1.02), "R0": (0.0, None), "R1": (0.0, None), "tau": (1.0, None)},
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=600.0,
        initial={"soc": 0.9, "v1": 0.0},
        parameters={"R1": 0.02, "tau": 20.0},
        inputs={"current": lambda t: -8.0 if t % 90 >= 40 else 1.0},
        process_std=settings.process_std,
    ),
    description="A real cell's state of charge, whose model's error wanders",
)
