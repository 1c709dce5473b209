"""A slip in a model or its settings gets a message that says what to write."""

import dataclasses
import math
import warnings

import casadi as ca
import numpy as np
import pytest

from casadi_mhe import AdaptiveSampling, Estimator, Filter, Huber, InputError, Ipopt, Model, Multistart, Settings


def model(rate=lambda x, u, p: -p.k * x.a, **changes):
    fields = {
        "states": ["a", "speed"],
        "parameters": {"k": 1.0},
        "dynamics": lambda x, u, p: {"a": x.speed, "speed": rate(x, u, p)},
        "outputs": lambda x, u, p: {"y": x.a},
    }
    return Model(**fields | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": lambda x, u, p: math.sin(x.a)}, "Write np.sin"),
        ({"rate": lambda x, u, p: max(0.0, math.exp(x.a))}, "Write np.sin"),
        ({"rate": lambda x, u, p: 1 if x.a > 0 else -1}, "casadi.if_else"),
        ({"rate": lambda x, u, p: min(x.a, 1)}, "casadi.fmin"),
        ({"rate": lambda x, u, p: x.sped}, "no state named 'sped'.*'speed'"),
        ({"rate": lambda x, u, p: ca.SX.sym("z")}, "symbol 'z'"),
        ({"rate": lambda x, u, p: [x.a, x.a]}, "one number or one expression"),
        ({"dynamics": lambda x, u, p: {"a": x.speed}}, "omits the state 'speed'.*write 'speed': 0"),
        ({"dynamics": lambda x, u, p: {"a": 0, "spede": 0}}, "'spede'.*'speed'"),
        ({"outputs": lambda x, u, p: x.a}, "a dict by name"),
        ({"outputs": lambda x, u, p: {"a": 2 * x.a}}, "a_measured"),
        ({"states": "a"}, "states"),
        ({"states": ["a", "a"]}, "'a'"),
        ({"parameters": {"k": math.nan}}, "'k'.*nan"),
        ({"parameters": {"k": 1, "t": 1}}, "taken by a column"),
        ({"states": [f"x{index}" for index in range(129)]}, "number of states is 129.*128"),
    ],
)
def test_in_the_model(changes, message):
    with pytest.raises(InputError, match=message):
        model(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": 0}, "dt is 0"),
        ({"horizon": 2.5}, "horizon is 2.5"),
        ({"horizon": 10**6}, "horizon is 1000000.*2000"),
        ({"horizon": 2000, "stride": 2000}, "horizon times stride"),
        ({"guess": {"sped": 1}}, "'sped'.*'speed'"),
        ({"guess": {"k": 1}}, "add it to estimate"),
        ({"estimate": ["c"]}, "'c'.*a parameter"),
        ({"prior_std": {"a": 1}}, "prior_std omits 'speed'"),
        ({"prior_std": -1}, "prior_std is -1"),
        ({"prior_std": 1, "measurement_std": None}, "give measurement_std too"),
        ({"measurement_std": 0}, "measurement_std is 0"),
        ({"measurement_std": None, "measurement_weights": [[-1]]}, "positive definite"),
        ({"bounds": {"a": (1, 0)}}, "lower bound must be below"),
        ({"bounds": {"a": (0, 1)}, "guess": {"a": 2}}, "outside its bounds"),
        ({"solver": "ipopt"}, r"Ipopt\(\)"),
        ({"loss": Huber}, r"Huber\(...\)"),
        ({"recovery": Multistart()}, "give prior_std too"),
        ({"stride": 5, "sampling": AdaptiveSampling(max_gap=3)}, "at least stride"),
    ],
)
def test_in_the_settings(changes, message):
    with pytest.raises(InputError, match=message):
        Estimator(model(), Settings(**{"dt": 0.1, "horizon": 3, "measurement_std": 0.1} | changes))


def test_in_the_parts_of_the_settings():
    with pytest.raises(ValueError, match="max_iterations is 0"):
        Ipopt(max_iterations=0)
    with pytest.raises(InputError, match="gamma returned 2 values"):
        Filter(lambda xf, y: [y, y], lambda xf: xf[0])


def test_a_run_too_large_for_memory_is_refused_before_it_starts():
    names = [f"x{index}" for index in range(40)]
    large = model(states=names, dynamics=lambda x, u, p: dict.fromkeys(names, 0), outputs=lambda x, u, p: {"y": x.x0})
    with pytest.raises(InputError, match="one part of the log at a time"):
        Estimator(large, Settings(dt=1, horizon=1)).run(np.zeros(1_000_000))


def test_numpy_functions_work_quietly_and_leave_casadi_as_it_was(capfd):
    mode, to_float = ca.GlobalOptions.getNumpyMode(), ca.SX.__float__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pendulum = model(lambda x, u, p: -np.sin(x.a) - np.tanh(x.speed) * np.abs(x.a))
        assert Estimator(pendulum, Settings(dt=0.1, horizon=3)).run([0.1, 0.2, 0.3]).usable.all()
    assert (ca.GlobalOptions.getNumpyMode(), ca.SX.__float__) == (mode, to_float)
    assert capfd.readouterr() == ("", "")


def test_settings_are_immutable_and_keep_no_reference():
    guess = {"a": 1.0}
    settings = Settings(dt=0.1, horizon=3, guess=guess)
    guess["a"] = 2.0
    assert dataclasses.replace(settings, horizon=4).guess == {"a": 1.0}
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.horizon = 4
    with pytest.raises(TypeError):
        settings.guess["a"] = 3.0
