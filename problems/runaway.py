"""The paper's second experiment: a spiking signal that regular sampling can miss altogether.

The model of runaway electrons in a tokamak is Oliva and Carnevale's, and so are its constants.
"""

from dataclasses import replace
from typing import Any

from casadi_mhe import AdaptiveSampling, DirtyDerivative, LossyIntegrator, Model, Problem, Scenario, Settings


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    drive = x.xi1 * x.xi2 + p.S
    return {
        "xi1": p.epsilon * (p.Q - 2 * drive),
        "xi2": p.epsilon * (x.xi3 * drive - p.nu * x.xi2 - p.gamma1 * x.xi2 / (1 + x.xi2 / p.Wt)),
        "xi3": 0,
    }


model = Model(
    states=["xi1", "xi2", "xi3"],
    parameters={"epsilon": 38.0, "Q": 1.0, "S": 0.0, "nu": 0.5, "gamma1": 2.5, "Wt": 0.1},
    dynamics=dynamics,
    outputs=lambda x, u, p: {"y": x.xi2},
)

standard = Settings(
    dt=0.01,
    substeps=4,
    horizon=7,
    stride=5,
    guess={"xi1": 8.0, "xi2": 1e-5, "xi3": 0.6},
    measurement_std={"y": 0.005},
    bounds=dict.fromkeys(model.states, (0.0, None)),
)
filtered = replace(standard, filters=[DirtyDerivative(0.1), LossyIntegrator(1.0)])
sampling = AdaptiveSampling(min_richness=0.5, min_residual=0.03, max_gap=40)

problem = Problem(
    model,
    standard,
    variants={
        "standard": standard,
        "sparse": replace(standard, stride=38),  # the period is 37.7 samples
        "filtered": filtered,
        "adaptive": replace(standard, sampling=sampling),
        "filtered-adaptive": replace(filtered, sampling=sampling),
    },
    scenario=Scenario(duration=8.0, initial={"xi1": 9.88, "xi2": 5.6e-6, "xi3": 0.5}),
    description="Runaway electrons: a spiking limit cycle, where the choice of samples matters",
)
