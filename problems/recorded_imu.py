"""The attitude of a real IMU on a wand that is turned by hand, from its gyro, accelerometer and magnetometer.

The rig is the T-stick of Szczesna and others (2016). The model leaves out the wand's own acceleration and the field's
distortion, so `fit` gives both sensors a bias. q is a unit quaternion, scalar first, that takes the sensor's axes to
the world's, where x is magnetic north and z is up.
"""

from typing import Any

import numpy as np

from casadi_mhe import Model, Problem, Scenario, Settings, Vector


def in_body(q: Any, vector: Any) -> Any:
    w, v = q[0], q[1:]
    return (w * w - v @ v) * vector + 2 * (v @ vector) * v - 2 * w * np.cross(v, vector)


def dynamics(x: Any, u: Any, p: Any) -> dict[str, Any]:
    w, v, rate = x.q[0], x.q[1:], u.gyro - x.bias
    return {"q": np.hstack([-v @ rate, w * rate + np.cross(v, rate)]) / 2, "bias": 0}


model = Model(
    states=[Vector("q", 4), Vector("bias", 3)],
    inputs=[Vector("gyro", 3)],
    parameters={"north": 0.4, "down": 0.9},  # of the field, in the magnetometer's unit
    dynamics=dynamics,
    outputs=lambda x, u, p: {
        "acc": in_body(x.q, np.array([0, 0, 9.81])),
        "mag": in_body(x.q, np.array([p.north, 0, -p.down])),
    },
    derived=lambda x, u, p: {"norm": np.linalg.norm(x.q)},
)

settings = Settings(
    dt=0.01,
    horizon=5,
    input_hold="before",  # a gyro reports the rate since the row before
    guess={"q": [0.3, 0, 0, -0.95]},
    estimate=["north", "down"],
    prior_std={"q": 0.3, "bias": 0.01, "north": 0.1, "down": 0.1},
    input_std={"gyro": 0.01},
    measurement_std={"acc": 0.3, "mag": 0.01},
    bounds={"norm": (1, 1)},
)

problem = Problem(
    model,
    settings,
    scenario=Scenario(
        duration=2.0,
        initial={"q": [0.27, 0.01, -0.01, -0.963], "bias": [0.004, -0.002, 0.001]},
        parameters={"down": 0.92},
        inputs={"gyro": lambda t: [1.5 * np.sin(2 * t), np.cos(1.3 * t), 0.8]},
    ),
    columns={
        **{name: [f"{name}_{axis}" for axis in "xyz"] for name in ("gyro", "acc", "mag")},
        "q": ["qw", "qx", "qy", "qz"],
    },
    description="A real IMU's attitude, whose sensors' errors wander and come in bursts",
)
