"""Sensors that clip, round, have relative noise or a gate."""

from dataclasses import replace

import casadi as ca
import continuous
import numpy as np
import pytest
from scipy.stats import norm, truncnorm
from trials.plants import PLANTS

from casadi_mhe import Doubt, Estimator, GaussNewton, Log, Model, Problem, Sensor, Settings, Status, smooth
from casadi_mhe.core.dynamics.readings import truncated_normal

LEVEL = Model(states=["level"], dynamics=lambda x, u, p: [0.0], outputs=lambda x, u, p: {"y": x.level})
EVERYTHING = Sensor(range=(-2.0, 2.0), resolution=0.01, relative_std=0.001, gate=4.5)


def settings(sensor, **changes):
    fields = {"dt": 1.0, "horizon": 4, "prior_std": 1.0, "process_std": 0.01, "measurement_std": 0.05}
    return Settings(sensors={"y": sensor}, **fields | changes)


@pytest.mark.parametrize(
    ("lower", "upper"),
    [(-0.3, 0.5), (-np.inf, 1.0), (-4.0, np.inf), (2.0, 2.001), (30.0, np.inf), (-41.0, -40.0), (-3, 9)],
)
def test_the_moments_are_scipys(lower, upper):
    ends = np.clip([lower, upper, upper - lower], -1e15, 1e15)
    found = [float(ca.evalf(value)) for value in truncated_normal(*map(ca.SX, ends))]
    inside = norm.logpdf(point := np.clip(0, lower, upper)) - truncnorm.logpdf(point, lower, upper)
    assert found == pytest.approx([*truncnorm.stats(lower, upper), inside], rel=1e-5, abs=2e-7)


@pytest.mark.long_natively
@pytest.mark.parametrize("is_late", [False, True], ids=["punctual", "late"])
def test_one_reading_gives_the_mean_and_std_of_bayes_rule(solver, is_late):
    grid = np.linspace(-8, 8, 100_001)
    chosen = settings(Sensor(range=(-1.0, 1.0), resolution=0.5), solver=solver())
    for reading, (lower, upper) in {1.0: (0.75, np.inf), -1.0: (-np.inf, -0.75), 0.5: (0.25, 0.75)}.items():
        weights = norm.pdf(grid) * (norm.cdf((upper - grid) / 0.05) - norm.cdf((lower - grid) / 0.05))
        mean = np.average(grid, weights=weights)
        estimator = Estimator(LEVEL, chosen)
        now = estimator.step(np.nan if is_late else reading)
        assert now.predicted_std == pytest.approx(np.sqrt(1 + 0.05**2 + 0.5**2 / 12))
        for _ in range(2 if is_late else 0):  # the second changes nothing
            estimator.amend(0.0, reading)
            now = estimator.window()[-1]
        assert now["level"] == pytest.approx(mean, abs=1e-5)
        assert now.std_of("level") ** 2 == pytest.approx(np.average((grid - mean) ** 2, weights=weights), rel=1e-5)


@pytest.mark.long_natively
def test_relative_noise_is_a_share_of_the_prediction(solver):
    y, u, t = continuous.samples()
    y[:, 0] = 30 * np.cos(1.2 * (t - t[0]) / 4) + y[:, 0]
    y, u, t = y[:8], u[:8], t[:8]
    y[0] = 30, np.nan
    chosen = continuous.settings(solver=solver(), sensors={"near": Sensor(relative_std=0.05)}, guess={"position": 30})
    history = Estimator(continuous.MODEL, chosen).run(y, u, t)
    means, covariances = continuous.Errors(relative=(0.05, 0), start=(30, 0)).kalman(y, u, t)
    np.testing.assert_allclose(history.x, means, atol=1e-3)
    np.testing.assert_allclose(history.covariance, covariances, atol=1e-5)


def test_a_guess_of_zero_does_not_make_a_relative_sensor_exact():
    estimator = Estimator(LEVEL, settings(Sensor(relative_std=0.05), prior_std=100.0, measurement_std=1e-3))
    assert estimator.step(10.0).std_of("level") == pytest.approx(0.5, rel=1e-3)


def test_a_gated_reading_is_a_missing_one_that_the_status_tells_of(solver):
    y = np.random.default_rng(0).normal(0, 0.05, 30)
    y[[10, 20]] = 1.5, -1.5
    chosen = settings(EVERYTHING, solver=solver())
    history = Estimator(LEVEL, chosen).run(y)
    assert np.flatnonzero(history.status == Status.GATED_READING).tolist() == [10, 20]
    assert history.consistent.all()
    without = np.where(np.abs(y) > 1, np.nan, y)
    np.testing.assert_allclose(history.x, Estimator(LEVEL, chosen).run(without).x, atol=1e-8)

    estimator = Estimator(LEVEL, chosen)
    estimator.run(without[:12])
    assert estimator.amend(10.0, 1.5) is Status.GATED_READING
    assert estimator.amend(10.0, 0.0) is Status.CONVERGED


def test_smooth_leaves_out_the_same_readings():
    y = np.random.default_rng(0).normal(0, 0.05, (30, 1))
    y[10] = 1.5
    problem = Problem(LEVEL, settings(Sensor(gate=4.5)))
    log = Log(t=np.arange(30.0), y=y, u=np.zeros((30, 0)))
    history = smooth(problem, log)
    assert np.flatnonzero(history.status == Status.GATED_READING).tolist() == [10]
    np.testing.assert_allclose(history.x, smooth(problem, replace(log, y=np.where(y > 1, np.nan, y))).x, atol=1e-9)


def test_a_lasting_step_gets_through_the_gate_and_is_in_doubt_until_then(solver):
    truth = np.repeat([0.0, 1.5], 30)
    history = Estimator(LEVEL, settings(EVERYTHING, solver=solver())).run(
        truth + np.random.default_rng(1).normal(0, 0.05, 60)
    )
    is_wrong = np.abs(history["level"] - truth) > 4 * history.std_of("level")
    assert np.flatnonzero(is_wrong).tolist() == [30, 31, 32, 33]
    assert all(doubt & Doubt.UNEXPECTED for doubt in history.doubt[31:34])
    assert history.consistent[45:].all()


@pytest.mark.long
@pytest.mark.parametrize("name", ["sensor, coarse", "sensor, coarse and slow", "sensor, clipped"])
def test_the_error_bars_of_smooth_hold(compiler, name):
    plant = PLANTS[name]()
    (state,) = plant.problem.model.states
    problem = replace(plant.problem, settings=replace(plant.problem.settings, solver=GaussNewton()))
    held = []
    for log in map(plant.log, range(20)):
        history = smooth(problem, log)
        held.append(np.abs(history[state] - log.truth[state]) < 1.96 * history.std_of(state))
    assert 0.88 < np.mean(held) < 0.99
