"""`window`, `forecast`, and reading a result."""

import copy

import numpy as np
import pytest
from helpers import estimate, estimator, simulated
from linear import LinearPlant

from casadi_mhe import Estimator, GaussNewton, InputError, Ipopt, Model, Settings, Status


def assert_equal(history, means, covariances):
    np.testing.assert_allclose(history.x, means, rtol=0, atol=1e-6)
    np.testing.assert_allclose(history.covariance, covariances, rtol=0, atol=1e-6)


@pytest.mark.parametrize(("horizon", "stride", "count"), [(4, 1, 20), (4, 1, 2), (1, 1, 5), (4, 3, 21)])
def test_the_window_is_the_rauch_tung_striebel_smoother(solver, horizon, stride, count):
    plant = LinearPlant.random(1)
    plant.process_std[1] = 0
    _, y, u = plant.simulate(count)
    y[::4, 0] = y[np.arange(count) % stride != 0] = np.nan
    running = Estimator(plant.model(), plant.settings(horizon=horizon, stride=stride, solver=solver()))
    assert len(running.window()) == 0
    running.run(y, u)
    window, nodes = running.window(), np.arange(0, count, stride)[-horizon:]
    means, covariances = plant.smoother(y, u)
    np.testing.assert_array_equal(window.t, nodes)
    assert_equal(window, means[nodes], covariances[nodes])
    np.testing.assert_allclose(window.predicted, (means @ plant.c.T + u @ plant.d.T)[nodes], atol=1e-6)
    assert window.usable.all()


def test_with_no_prior_it_is_the_limit_of_a_wide_one(solver):
    plant = LinearPlant.random(1)
    _, y, u = plant.simulate(9)
    running = Estimator(plant.model(), plant.settings(prior_std=None, solver=solver()))
    running.step(y[0], u[0])
    assert running.window()[0].covariance is None
    running.run(y[1:], u[1:])
    rows = np.vstack(
        [
            np.kron(np.eye(4), plant.c / plant.measurement_std[:, None]),
            (np.eye(12) - np.kron(np.eye(4, k=-1), plant.a))[3:] / np.tile(plant.process_std, 3)[:, None],
        ]
    )
    joint = np.linalg.inv(rows.T @ rows).reshape(4, 3, 4, 3)
    np.testing.assert_allclose(running.window().covariance, np.einsum("kikj->kij", joint), rtol=0, atol=1e-6)


@pytest.mark.parametrize("taken", [0, 8])
def test_a_forecast_is_the_kalman_prediction_and_neither_changes_anything(solver, taken):
    plant = LinearPlant.random(1)
    _, y, u = plant.simulate(14)
    running, untouched = (Estimator(plant.model(), plant.settings(solver=solver())) for _ in range(2))
    running.run(y[:taken], u[:taken])
    blind = np.where(np.arange(14)[:, None] < taken, y, np.nan)
    ahead, (means, covariances) = running.forecast(14 - taken, u[taken:]), plant.kalman(blind, u)
    assert_equal(ahead, means[taken:], covariances[taken:])
    np.testing.assert_allclose(ahead.predicted, (means @ plant.c.T + u @ plant.d.T)[taken:], atol=1e-6)
    assert (ahead.t.tolist(), set(ahead.status)) == (list(range(taken, 14)), {Status.PROPAGATED})
    if taken:
        np.testing.assert_array_equal(running.forecast(3).x, running.forecast(3, u[[taken - 1] * 3]).x)
    running.window()
    np.testing.assert_array_equal(running.run(y[taken:], u[taken:]).x, untouched.run(y, u).x[taken:])


def test_a_forecast_says_where_the_model_fails_and_refuses_bad_inputs(solver):
    model = Model(
        states=["x"], inputs=["u"], dynamics=lambda x, u, p: [np.sqrt(u.u)], outputs=lambda x, u, p: {"x": x.x}
    )
    running = Estimator(model, Settings(dt=1, horizon=2, prior_std=1, measurement_std=1, solver=solver()))
    assert running.forecast(1, [1.0])[0].status is Status.WAITING
    for message, arguments in {
        "u is None": [2],
        "u has 1 samples, but count is 2": [2, [1]],
        "count is -1": [-1],
    }.items():
        with pytest.raises(InputError, match=message):
            running.forecast(*arguments)
    running.step(0.0, 1.0)
    ahead = running.forecast(4, [4, -1, 1, 1])
    assert ahead["x"] == pytest.approx([1, 3, 3, 3])
    assert ahead.usable.tolist() == [True, True, False, False]
    assert len(running.forecast(0)) == 0


def test_the_window_outlasts_a_long_wait_and_the_engines_agree(compiler):
    log, windows = simulated("double_pendulum", measurement_std=0, duration=10.0), []
    for solver in (Ipopt, GaussNewton):
        running = estimator("double_pendulum", solver, "filtered-adaptive")
        solved = running.run(log.y[:20]).solved
        early = running.window()
        assert not running.run(log.y[20:]).solved.any()
        windows.append(late := copy.copy(running).window())
        np.testing.assert_array_equal(late.t, log.t[:20][solved][-5:])
        assert_equal(late, early.x, early.covariance)
        np.testing.assert_array_equal(late.predicted, early.predicted)
    np.testing.assert_allclose(windows[0].std, windows[1].std, rtol=1e-5)


def test_results_by_name():
    history = estimate("van_der_pol", Ipopt, simulated("van_der_pol", duration=0.5))
    now, frame = history[-1], history.to_pandas()
    assert dict(now) == dict(zip(["x1", "x2", "mu"], now.x, strict=True))
    assert ("mu" in now, "mu" in history, "y" in now, 0 in now) == (True, True, False, False)
    assert now.std_of("x2") == history.std_of("x2")[-1] == np.sqrt(now.covariance[1, 1])
    with pytest.raises(KeyError, match="Did you mean 'mu'"):
        now.std_of("mu_")
    np.testing.assert_array_equal(frame.reset_index().iloc[:, :7], np.column_stack([history.t, history.x, history.std]))
    assert (frame.index.name, frame.columns[4], frame["status"].iloc[0]) == ("t", "x2_std", "converged")
    assert (frame["usable"] & frame["solved"]).all()
