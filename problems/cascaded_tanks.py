"""Two tanks that can overflow: the upper level and the flow constants from the lower level.

The rig is the benchmark of Schoukens, Mattsson, Wigren and Noel (2016). Levels are in sensor volts, and
both tanks are taken to be full at 10, which fixes the scale of the upper level.
"""

from typing import Any

import numpy as np

from casadi_mhe import Model, Problem, Scenario, Settings

FULL = 10.0


def positive_part(value: Any, corner: float = 0.05) -> Any:
    """max(value, 0), with the corner rounded so that the solvers see a slope."""
    return (value + np.sqrt(value**2 + corner**2)) / 2


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    upper_outflow, lower_outflow = np.sqrt(positive_part(x.upper)), np.sqrt(positive_part(x.lower + p.offset))
    upper_spill, lower_spill = (0.4 * positive_part(level - FULL) for level in (x.upper, x.lower))
    return {
        "upper": p.k4 * u.pump - p.k1 * upper_outflow - upper_spill,
        "lower": p.k2 * upper_outflow - p.k3 * lower_outflow + p.caught * upper_spill - lower_spill,
    }


model = Model(
    states=["upper", "lower"],
    inputs=["pump"],
    # `caught` is the share of the upper spill that lands below; `offset` is the outlet's depth under zero volts.
    parameters={"k1": 0.05, "k2": 0.05, "k3": 0.05, "k4": 0.05, "caught": 0.5, "offset": 0.0},
    dynamics=dynamics,
    outputs=lambda x, u, p: {"level": x.lower - positive_part(x.lower - FULL)},
)

settings = Settings(
    dt=4.0,
    substeps=2,
    horizon=40,
    guess={"upper": 5.0, "lower": 5.0},
    estimate=list(model.parameters),
    prior_std={"upper": 3.0, "lower": 1.0, "caught": 0.3, "offset": 1.0}
    | dict.fromkeys(["k1", "k2", "k3", "k4"], 0.02),
    process_std=0.1,
    measurement_std=0.05,
    bounds=dict.fromkeys(["k1", "k2", "k3", "k4", "caught"], (0.0, None)),
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=2400.0,
        initial={"upper": 6.0, "lower": 5.2},
        parameters={"k1": 0.045, "k2": 0.06, "k3": 0.065, "k4": 0.04, "caught": 0.6, "offset": -0.5},
        inputs={"pump": lambda t: 2.8 + 1.5 * np.sin(t / 110) + 0.9 * np.sin(t / 37)},
        process_std={"upper": 0.03, "lower": 0.03},
    ),
    columns={"pump": "uEst", "level": "yEst"},
    description="Cascaded tanks: the upper level and six constants from the lower level",
)
