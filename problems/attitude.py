"""Attitude and gyro bias, from a gyro, an accelerometer and a compass, on a body that turns but does not accelerate.

q is a unit quaternion, scalar first, that takes the body's axes to the world's. The world's z is up.
"""

from typing import Any

import numpy as np

from casadi_mhe import Model, Problem, Scenario, Settings, Vector


def rotate(w: Any, v: Any, vector: Any) -> Any:
    """By the quaternion with the scalar part w and the vector part v."""
    return (w * w - v @ v) * vector + 2 * (v @ vector) * v + 2 * w * np.cross(v, vector)


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    w, v, rate = x.q[0], x.q[1:], u.gyro - x.bias
    return {"q": np.hstack([-v @ rate, w * rate + np.cross(v, rate)]) / 2, "bias": 0}


def outputs(x: Any, u: Any, p: Any) -> dict[str, Any]:
    w, v = x.q[0], x.q[1:]
    nose = rotate(w, v, np.array([1, 0, 0]))
    return {"acceleration": rotate(w, -v, np.array([0, 0, 9.81])), "compass": np.degrees(np.arctan2(nose[1], nose[0]))}


model = Model(
    states=[Vector("q", 4), Vector("bias", 3)],
    inputs=[Vector("gyro", 3)],
    dynamics=dynamics,
    outputs=outputs,
    derived=lambda x, u, p: {"norm": np.linalg.norm(x.q)},
    periods={"compass": 360.0},
)

settings = Settings(
    dt=0.05,
    horizon=8,
    guess={"q": [1, 0, 0, 0]},
    prior_std={"q": 0.5, "bias": 0.03},
    input_std={"gyro": 0.02},
    measurement_std={"acceleration": 0.2, "compass": 2.0},
    bounds={"norm": (1, 1)},
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=15.0,
        initial={"q": [0.8, 0.2, -0.1, 0.55], "bias": [0.02, -0.01, 0.03]},
        inputs={"gyro": lambda t: [0.4 * np.sin(1.3 * t), 0.3 * np.cos(0.9 * t), 0.8]},
    ),
    description="Attitude: a unit quaternion and gyro bias, from an accelerometer and a compass",
)
