"""A lithium-ion cell's state of charge and resistance, from its voltage and a noisy current.

The cell is a table of open-circuit voltage, a resistance, and one RC pair. The numbers are typical, not measured.
"""

from typing import Any

import numpy as np

from casadi_mhe import Model, Problem, Scenario, Settings

CHARGE = [-0.05, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.9, 1.05]
VOLTS = [2.60, 3.30, 3.45, 3.56, 3.67, 3.82, 4.00, 4.09, 4.25]
CAPACITY = 2.5 * 3600  # A s


def voltage(x: Any, u: Any, p: Any) -> Any:
    return np.interp(x.soc, CHARGE, VOLTS) - x.polarisation - p.resistance * u.current


model = Model(
    states=["soc", "polarisation"],
    inputs=["current"],  # positive when it discharges
    parameters={"resistance": 0.05, "R1": 0.02, "tau": 30.0},
    dynamics=lambda x, u, p: {
        "soc": -u.current / CAPACITY,
        "polarisation": (p.R1 * u.current - x.polarisation) / p.tau,
    },
    outputs=lambda x, u, p: {"voltage": voltage(x, u, p)},
    derived=lambda x, u, p: {"power": voltage(x, u, p) * u.current},
)

settings = Settings(
    dt=5.0,
    horizon=10,
    guess={"soc": 0.5},
    estimate=["resistance"],
    prior_std={"soc": 0.3, "polarisation": 0.01, "resistance": 0.02},
    process_std={"polarisation": 0.0003},
    input_std={"current": 0.1},  # it reaches both the charge and the voltage
    measurement_std=0.003,
    bounds={"soc": (0.0, 1.0), "resistance": (0.0, None)},
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=2000.0,
        initial={"soc": 0.85, "polarisation": 0.0},
        parameters={"resistance": 0.035},
        inputs={"current": lambda t: 5.0 if t % 100 >= 30 else -2.0},
        process_std=settings.process_std,
    ),
    description="Battery: state of charge from a voltage table and a noisy current",
)
