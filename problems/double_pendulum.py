"""The paper's third experiment: adaptive sampling saves most of the solves.

Point masses on massless links. q1 is the first link's angle from hanging, and q2 the angle at the elbow.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from casadi_mhe import AdaptiveSampling, DirtyDerivative, Ipopt, LossyIntegrator, Model, Problem, Scenario, Settings


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    """M(q) q'' + V(q, q') + G(q) = -friction q'."""
    coupling = p.m2 * p.l1 * p.l2
    m22 = p.m2 * p.l2**2
    m12 = m22 + coupling * np.cos(x.q2)
    m11 = (p.m1 + p.m2) * p.l1**2 + 2 * m12 - m22
    v1 = -coupling * np.sin(x.q2) * x.w2 * (2 * x.w1 + x.w2)
    v2 = coupling * np.sin(x.q2) * x.w1**2
    # The sine of the sum is spelt out, so that it shares the sines and cosines of the two angles.
    g2 = p.m2 * p.g * p.l2 * (np.sin(x.q1) * np.cos(x.q2) + np.cos(x.q1) * np.sin(x.q2))
    g1 = (p.m1 + p.m2) * p.g * p.l1 * np.sin(x.q1) + g2
    torque1, torque2 = -v1 - g1 - p.friction * x.w1, -v2 - g2 - p.friction * x.w2
    inverse = 1 / (m11 * m22 - m12**2)
    return {
        "q1": x.w1,
        "q2": x.w2,
        "w1": (m22 * torque1 - m12 * torque2) * inverse,
        "w2": (m11 * torque2 - m12 * torque1) * inverse,
    }


model = Model(
    states=["q1", "q2", "w1", "w2"],
    parameters={"m1": 1.0, "m2": 1.0, "l1": 1.0, "l2": 1.0, "g": 9.81, "friction": 0.1},
    dynamics=dynamics,
    outputs=lambda x, u, p: {"q1": x.q1},
)

guess = {"q2": 0.2, "w1": 0.0, "w2": 0.0}  # q1 starts at its first reading
standard = Settings(
    dt=0.05, horizon=9, stride=3, guess=guess, measurement_std={"q1": 0.001}, solver=Ipopt(max_iterations=40)
)
filtered = replace(standard, horizon=5, filters=[DirtyDerivative(0.1), LossyIntegrator(1.0)])
sampling = AdaptiveSampling(min_richness=0.05, min_residual=0.004, max_gap=12)  # d_V grows with the horizon

problem = Problem(
    model,
    replace(standard, horizon=20, stride=1, prior_std=0.5, process_std={"w1": 1e-3, "w2": 1e-3}),
    variants={
        "standard": standard,
        "filtered": filtered,
        "adaptive": replace(standard, sampling=replace(sampling, min_residual=0.005)),
        "filtered-adaptive": replace(filtered, sampling=sampling),
    },
    scenario=Scenario(duration=30.0, initial={"q1": np.pi / 4, "q2": 0.0, "w1": 0.2, "w2": -0.2}),
    description="Simulated double pendulum: the elbow from the shoulder angle",
)
