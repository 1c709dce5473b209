"""A real double pendulum: the second arm's angle from the first arm's encoder alone.

The rig and its fitted constants are those of Kaheman, Fasel, Bramburger, Strom, Kutz and Brunton, "The
Experimental Multi-Arm Pendulum on a Cart", arXiv:2205.06231. Both angles are absolute, and zero is upright.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from casadi_mhe import Model, Multistart, Problem, Scenario, Settings


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    # The difference of the angles is spelt out, so that it shares their sines and cosines.
    sine = np.sin(x.q1) * np.cos(x.q2) - np.cos(x.q1) * np.sin(x.q2)
    coupling = p.B * (np.cos(x.q1) * np.cos(x.q2) + np.sin(x.q1) * np.sin(x.q2))
    elbow_friction = p.k2 * (x.w1 - x.w2)
    torque1 = p.G1 * np.sin(x.q1) - p.B * sine * x.w2**2 - p.k1 * x.w1 - elbow_friction
    torque2 = p.G2 * np.sin(x.q2) + p.B * sine * x.w1**2 + elbow_friction
    inverse = 1 / (p.A * p.C - coupling**2)
    return {
        "q1": x.w1,
        "q2": x.w2,
        "w1": (p.C * torque1 - coupling * torque2) * inverse,
        "w2": (p.A * torque2 - coupling * torque1) * inverse,
    }


model = Model(
    states=["q1", "q2", "w1", "w2"],
    parameters={
        "A": 5.648365048e-3,  # inertias, kg m^2
        "B": 2.775307848e-3,
        "C": 3.145272308e-3,
        "G1": 0.3330371761,  # gravity torques, N m
        "G2": 0.1576074293,
        "k1": 2.371427827e-4,  # viscous friction, N m s
        "k2": 1.000000193e-5,
    },
    dynamics=dynamics,
    outputs=lambda x, u, p: {"q1": x.q1},
)

prior_std = {"q1": 0.1, "q2": 1.0, "w1": 10.0, "w2": 10.0}
settings = Settings(
    dt=0.01,
    horizon=20,
    guess={"q2": np.pi, "w1": 0.0, "w2": 0.0},  # q1 starts at its first reading
    prior_std=prior_std,
    process_std={"q1": 1e-5, "q2": 1e-5, "w1": 0.03, "w2": 0.03},
    measurement_std={"q1": 0.001},
    recovery=Multistart(starts=16),
)

# What `fit` finds on the first 40 s of the recording, from q1 alone.
fitted = replace(
    settings,
    estimate=["G1", "G2", "k1", "k2"],
    guess={**settings.guess, "G1": 0.332916, "G2": 0.157513, "k1": 1.605e-4, "k2": 2.33e-5},
    prior_std={**prior_std, "G1": 4.7e-5, "G2": 3.8e-5, "k1": 8.8e-6, "k2": 2.0e-6},
    process_std={"q1": 2.7e-5, "q2": 1.7e-4, "w1": 0.0020, "w2": 0.0050},
    measurement_std={"q1": 3.1e-5},
)

problem = Problem(
    model,
    settings,
    variants={"no-recovery": replace(settings, recovery=None), "fitted": fitted},
    scenario=Scenario(duration=10.0, initial={"q1": 2.3, "q2": 2.6, "w1": 0.0, "w2": 0.0}),
    description="A real double pendulum: the second arm's angle from the first arm's encoder",
)
