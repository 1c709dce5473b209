"""`update` and a sample's own `std`."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from linear import LinearPlant

from casadi_mhe import DirtyDerivative, Estimator, Fatrop, GaussNewton, InputError, Ipopt, Model, Settings, Sqp

CART = Model(
    states=["x", "v"],
    inputs=["push"],
    parameters={"drag": 0.9, "gain": 1.0},
    dynamics=lambda x, u, p: {"x": x.x + 0.1 * x.v, "v": p.drag * x.v + 0.1 * p.gain * u.push},
    outputs=lambda x, u, p: {"y": p.gain * x.x},
    discrete=True,
)


def cart_settings(solver, **changes):
    noise = {"prior_std": 1.0, "process_std": {"v": 0.1}, "measurement_std": 0.1}
    return Settings(**{"dt": 0.1, "horizon": 4, "bounds": {"v": (-50, 50)}, "solver": solver()} | noise | changes)


@pytest.mark.parametrize(
    ("choice", "stride"), [(Ipopt, 1), (Ipopt, 3), (Fatrop, 1), (Sqp, 1), (GaussNewton, 1), (GaussNewton, 3)]
)
def test_it_is_the_time_varying_kalman_filter_and_builds_nothing(compiler, choice, stride, monkeypatch):
    running, rng = Estimator(CART, cart_settings(choice, stride=stride)), np.random.default_rng(0)
    monkeypatch.setattr(ca, "nlpsol", None)
    mean, covariance, held = np.zeros(2), np.eye(2), None
    drag, gain, process, usual = 0.9, 1.0, np.array([0, 0.1]), 0.1
    for k in range(45):
        if k % 4 == 2:
            drag, gain = rng.uniform(0.5, 1.1, 2)
            running.update(parameters={"drag": drag, "gain": gain})
        if k % 5 == 3:
            process = rng.uniform(0.01, 0.3, 2) * (rng.random(2) < 0.7)
            running.update(process_std=dict(zip("xv", process, strict=True)))
        if k % 7 == 1:
            running.update(measurement_std={"y": (usual := rng.uniform(0.05, 0.5))})
        own, (y, u) = rng.uniform(0.05, 0.5) if k % 2 else None, 0.2 * rng.normal(size=2)
        now = running.step(y, u, std=own and {"y": own})

        a, c = np.array([[1, 0.1], [0, drag]]), np.array([gain, 0])
        if k:
            mean, covariance = a @ mean + [0, 0.1 * gain * held], a @ covariance @ a.T + np.diag(process**2)
        if k % stride == 0:
            weights = covariance @ c / (c @ covariance @ c + (own or usual) ** 2)
            mean, covariance = mean + weights * (y - c @ mean), covariance - np.outer(weights, c @ covariance)
        held = u
        np.testing.assert_allclose(now.x, mean, rtol=0, atol=1e-6)
        np.testing.assert_allclose(now.covariance, covariance, rtol=0, atol=1e-6)


def test_a_new_std_keeps_the_correlation_of_a_weight_matrix(solver):
    plant, noise = LinearPlant.random(3), np.array([[0.04, 0.03], [0.03, 0.09]])
    _, y, u = plant.simulate(12)
    y[::3, 0] = np.nan
    settings = plant.settings(measurement_std=None, measurement_weights=np.linalg.inv(noise), solver=solver())
    history = Estimator(plant.model(), settings).run(y, u, std={"y0": 0.6})
    means, covariances = plant.kalman(y, u, noise * np.outer([3, 1], [3, 1]))
    np.testing.assert_allclose(history.x, means, rtol=0, atol=1e-6)
    np.testing.assert_allclose(history.covariance, covariances, rtol=0, atol=1e-6)


def test_an_update_before_the_first_sample_equals_those_settings_with_filters_too(solver):
    y, u = np.random.default_rng(0).normal(size=(2, 20))
    values = {"measurement_std": 0.7, "process_std": {"x": 0.2, "v": 0.3}, "bounds": {"v": (-0.2, 0.1)}}
    settings = cart_settings(solver, stride=2, filters=[DirtyDerivative(0.3)])
    running = Estimator(CART, settings)
    running.update(**values, parameters={"gain": 2.0})
    other = Estimator(replace(CART, parameters={"drag": 0.9, "gain": 2.0}), replace(settings, **values))
    history, expected = running.run(y, u), other.run(y, u)
    np.testing.assert_allclose(history.x, expected.x, rtol=0, atol=1e-9)
    np.testing.assert_allclose(history.std, expected.std, rtol=0, atol=1e-9)
    assert running.settings == settings


def test_a_tightened_bound_holds_at_the_next_sample_and_spares_those_before(solver):
    running = Estimator(CART, cart_settings(solver, process_std={"v": 3.0}))
    assert running.run(0.1 * np.arange(8), np.ones(8))[-1]["v"] == pytest.approx(1, abs=0.01)
    running.update(bounds={"v": (-1, 0.5)})
    now = running.step(0.8, 1.0)
    assert now.usable
    assert now["v"] == pytest.approx(0.5, abs=1e-6)
    assert running.window()["v"][:-1].min() > 0.9


def test_a_bad_value_is_refused_by_name_and_changes_nothing(solver):
    settings = cart_settings(solver, estimate=["drag"])
    steady, pestered = (Estimator(CART, settings) for _ in range(2))
    y, u = 0.1 * np.random.default_rng(0).normal(size=(2, 8))
    pestered.run(y[:4], u[:4])
    updates = {
        r"measurement_std\['y'\] is 0": {"measurement_std": {"y": 0}},
        "measurement_std names 'x'": {"measurement_std": {"x": 1}},
        r"process_std\['v'\] is nan": {"process_std": {"v": np.nan}},
        "process_std names 'gain'": {"process_std": {"gain": 1}},
        "lower bound must be below": {"bounds": {"v": (1, 1)}},
        r"bounds\['x'\].*cannot add the lower": {"bounds": {"v": (0, 1), "x": (0, None)}},
        "cannot remove the upper": {"bounds": {"v": (0, None)}},
        "'drag', which is estimated": {"parameters": {"drag": 1}},
        "'gian'.*'gain'": {"parameters": {"gian": 1}},
        r"parameters\['gain'\] is '2'": {"parameters": {"gain": "2"}},
    }
    for message, change in updates.items():
        with pytest.raises(InputError, match=message):
            pestered.update(**{"measurement_std": 5.0} | change)
    calls = {
        r"std\['y'\] is -1": lambda: pestered.step(1.0, 0.0, std=-1),
        "std names 'z'": lambda: pestered.step(1.0, 0.0, std={"z": 1}),
        "is inf at sample 1": lambda: pestered.run([1, 1], [0, 0], std=[1, np.inf]),
        "std has 3 samples": lambda: pestered.run([1, 1], [0, 0], std=[1, 1, 1]),
    }
    for message, call in calls.items():
        with pytest.raises(InputError, match=message):
            call()
    np.testing.assert_array_equal(pestered.run(y[4:], u[4:]).covariance, steady.run(y, u).covariance[4:])
    assert pestered.step(np.nan, 0.0, std=0.0).usable  # as a receiver with no fix reports


def test_a_kind_of_noise_that_the_settings_lack_is_refused():
    running = Estimator(CART, Settings(dt=0.1, horizon=2))
    for name in ("measurement_std", "process_std"):
        with pytest.raises(InputError, match=f"{name} cannot be changed"):
            running.update(**{name: 1.0})
    with pytest.raises(InputError, match="the settings have none"):
        running.step(1.0, 0.0, std=1.0)
