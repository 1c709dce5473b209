"""The Temperature Control Lab: heat transfer and two heater gains, estimated online.

The energy balance and its constants are from APMonitor (J. Hedengren), with a lag added for each sensor.
Temperatures are in degrees Celsius, and the heaters' inputs in percent.
"""

from typing import Any

from casadi_mhe import Model, Problem, Scenario, Settings

HEAT_CAPACITY = 0.004 * 500  # J/K
AREA, SHARED_AREA = 1e-3, 2e-4  # m^2
RADIATION = 0.9 * 5.67e-8  # W/(m^2 K^4)


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    def flux(source: Any, sink: Any) -> Any:
        return p.U * (source - sink) + RADIATION * ((source + 273.15) ** 4 - (sink + 273.15) ** 4)

    exchange = SHARED_AREA * flux(x.H2, x.H1)
    return {
        "H1": (AREA * flux(p.ambient, x.H1) + exchange + p.alpha1 * u.Q1) / HEAT_CAPACITY,
        "H2": (AREA * flux(p.ambient, x.H2) - exchange + p.alpha2 * u.Q2) / HEAT_CAPACITY,
        "T1": (x.H1 - x.T1) / p.tau,
        "T2": (x.H2 - x.T2) / p.tau,
    }


model = Model(
    states=["H1", "H2", "T1", "T2"],  # heaters, then sensors
    inputs=["Q1", "Q2"],
    parameters={"U": 10.0, "alpha1": 0.01, "alpha2": 0.0075, "tau": 15.0, "ambient": 20.4},
    dynamics=dynamics,
    outputs=lambda x, u, p: {"T1": x.T1, "T2": x.T2},
)

settings = Settings(
    dt=3.0,
    horizon=20,
    guess={"H1": 20.4, "H2": 20.4},
    estimate=["U", "alpha1", "alpha2"],
    prior_std={"H1": 2.0, "H2": 2.0, "T1": 1.0, "T2": 1.0, "U": 5.0, "alpha1": 0.005, "alpha2": 0.005},
    process_std={"H1": 0.15, "H2": 0.15},
    measurement_std=0.25,
    bounds={"U": (0.0, None), "alpha1": (0.0, None), "alpha2": (0.0, None)},
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=900.0,
        initial=dict.fromkeys(model.states, 20.4),
        parameters={"U": 4.1, "alpha1": 0.0065, "alpha2": 0.0037},
        inputs={"Q1": lambda t: 80.0 * (t % 400 < 200), "Q2": lambda t: 70.0 * (t % 300 >= 120)},
        process_std={"H1": 0.15, "H2": 0.15},
    ),
    columns={"Q1": "Heater 1", "Q2": "Heater 2", "T1": "Temperature 1", "T2": "Temperature 2"},
    description="Temperature Control Lab: heat transfer and heater gains from two thermistors",
)
