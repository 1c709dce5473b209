"""The keys of --set for sensors, disturbances and covariances."""

import numpy as np
import pytest

from casadi_mhe import Covariance, GaussMarkov, InputError, Model, Sensor, Settings, Vector
from casadi_mhe.study import overrides

MODEL = Model(
    states=["a", "b"],
    inputs=[Vector("u", 2)],
    dynamics=lambda x, u, p: {"a": x.b + u.u[0], "b": u.u[1]},
    outputs=lambda x, u, p: {"imu.x": x.a, "imu": x.b},
)
SETTINGS = Settings(
    dt=1.0,
    horizon=2,
    prior_std=Covariance([[4.0, 1.0], [1.0, 1.0]]),
    measurement_std=0.1,
    sensors={"u": Sensor(bias=GaussMarkov(0.1, tau=5.0))},
)


def changed(*texts):
    pairs = (text.split("=", 1) for text in texts)
    return overrides.apply(MODEL, SETTINGS, {key: overrides.parse_value(value) for key, value in pairs})


def test_each_option_has_a_key():
    settings = changed(
        "sensors.imu.x.bias.tau=30",
        "sensors.imu.x.bias.std=1/4",
        "sensors.imu.range=(0, None)",
        "sensors.imu=Sensor(gate=4)",
        "sensors.u[1].bias.tau=none",
        "disturbances.b=GaussMarkov(0.3, tau=2)",
        "process_density.a=0.5",
        "prior_std.a=4",
    )
    assert dict(settings.sensors) == {
        "imu.x": Sensor(bias=GaussMarkov(0.25, tau=30)),
        "imu": Sensor(range=(0, None), gate=4),
        "u[0]": Sensor(bias=GaussMarkov(0.1, tau=5)),
        "u[1]": Sensor(bias=GaussMarkov(0.1)),
    }
    assert (settings.disturbances, settings.process_density) == ({"b": GaussMarkov(0.3, 2)}, {"a": 0.5})
    np.testing.assert_allclose(settings.prior_std.matrix, [[16, 2], [2, 1]])
    assert not changed("sensors.u=none").sensors
    assert changed("process_std=Covariance([[1, 0.5], [0.5, 1]])").process_std == Covariance([[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("sensors.imo.gate=4", "Did you mean 'imu'"),
        ("sensors.imu.gates=4", "Did you mean 'gate'"),
        ("sensors.imu.bias.tau=4", "give sensors.imu.bias.std too"),
        ("sensors.imu.gate.std=4", "has no parts"),
        ("sensors.imu.bias=0.1", "must be GaussMarkov"),
        ("disturbances.u.std=1", "not a state"),
    ],
)
def test_a_wrong_key_is_explained(text, words):
    with pytest.raises(InputError, match=words):
        changed(text)
