"""When inputs act, their noise, and the time, against exact solutions of linear plants."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import long
from scipy.linalg import block_diag, expm

from casadi_mhe import (
    AdaptiveSampling,
    DirtyDerivative,
    Estimator,
    GaussNewton,
    InputError,
    Ipopt,
    Model,
    Problem,
    Scenario,
    Settings,
    compare,
    simulate,
)

A, B, C, D = np.array([[0, 1], [-2, -0.4]]), np.array([[0.3, 0], [1, 0.5]]), np.array([[1, 0.2]]), np.array([[0.4, 0]])
DT, PROCESS, SENSOR = 0.1, np.array([0.0, 0.01]), 0.03
# Two intervals are three pieces long. Process noise enters after each piece.
T = DT * np.cumsum([0, 1, 1, 3, 1, 0.6, 1, 1, 3, 1, 1, 1.2, 1])
RANDOM = np.random.default_rng(0)
U, Y = RANDOM.normal(size=(len(T), 2)), 0.1 * RANDOM.normal(size=(len(T), 1))
Y[4] = np.nan


def plant(feeds_through=True):
    return Model(
        states=["a", "b"],
        inputs=["noisy", "exact"],
        dynamics=lambda x, u, p: A @ x + B @ u,
        outputs=lambda x, u, p: {"y": (C @ x)[0] + feeds_through * (D @ u)[0]},
    )


def settings(hold, solver, **changes):
    noise = {"prior_std": 1.0, "process_std": {"b": PROCESS[1]}, "measurement_std": SENSOR, "input_std": {"noisy": 0.2}}
    return Settings(**{"dt": DT, "horizon": 4, "substeps": 4, "input_hold": hold, "solver": solver} | noise | changes)


def posterior(hold, y, input_std, feeds_through=True, prior=1.0, t=T, u=U):
    """Every state given all of y, by conditioning one joint Gaussian, as a Kalman filter and smoother do."""
    counts = np.ceil(np.diff(t) / DT - 0.25).astype(int)
    size = 2 + len(t) + 2 * counts.sum() + 1  # the first state, each input's noise, process noise; and a constant
    sources = iter(np.eye(size))
    x = [prior * np.array([next(sources), next(sources)])]
    std = np.broadcast_to(input_std, len(t))
    inputs = [np.outer(row, np.eye(size)[-1]) + np.outer([s, 0], next(sources)) for row, s in zip(u, std, strict=True)]
    ramp = np.block([[A, B, 0 * B], [np.zeros((2, 4)), np.eye(2)], [np.zeros((2, 6))]])
    for k, count in enumerate(counts):
        length, slope = t[k + 1] - t[k], (hold == "linear") * (inputs[k + 1] - inputs[k]) / (t[k + 1] - t[k])
        state = np.vstack([x[-1], inputs[k + (hold == "before")], slope])
        for _ in range(count):
            state = expm(ramp * length / count) @ state
            state[:2] += np.sqrt(length / count / DT) * PROCESS[:, None] * [next(sources), next(sources)]
        x.append(state[:2])
    read = np.flatnonzero(~np.isnan(y[:, 0]))
    rows = np.vstack([C @ x[k] + feeds_through * D @ inputs[k] for k in read]) / SENSOR
    covariance = np.linalg.inv(np.eye(size - 1) + rows[:, :-1].T @ rows[:, :-1])
    mean = np.append(covariance @ rows[:, :-1].T @ (y[read, 0] / SENSOR - rows[:, -1]), 1)
    return np.array(x) @ mean, np.array([part @ block_diag(covariance, 0) @ part.T for part in x])


def assert_equals(history, expected, rows):
    np.testing.assert_allclose(history.x, expected[0][rows], atol=1e-6)
    np.testing.assert_allclose(history.covariance, expected[1][rows], atol=1e-7)


def until(k):
    return np.where(np.arange(len(Y))[:, None] <= k, Y, np.nan)


@pytest.mark.parametrize(
    ("hold", "noise", "feeds_through"),
    [
        ("after", 0.2, True),
        ("before", 0.2, True),
        ("linear", 0.2, True),
        long("before", 0.2, False),
        long("before", None, True),
        long("linear", None, True),
    ],
)
def test_each_hold_with_noise_is_the_kalman_filter(solver, hold, noise, feeds_through):
    estimator = Estimator(plant(feeds_through), settings(hold, solver(), input_std=noise and {"noisy": noise}))
    std = np.where(np.arange(len(T)) < 7, noise or 0, (noise or 0) / 4)
    for k in range(len(T)):
        if k == 7 and noise:
            estimator.update(input_std=noise / 4)
        assert_equals(estimator.step(Y[k], U[k], T[k]), posterior(hold, until(k), std, feeds_through), k)
    assert_equals(estimator.window(), posterior(hold, Y, std, feeds_through), slice(-4, None))
    longer = np.append(T, T[-1] + DT * np.arange(1, 4)), np.vstack([U, U[:3]])
    expected = posterior(hold, Y, np.append(std, std[-3:]), feeds_through, 1.0, *longer)
    assert_equals(estimator.forecast(3, U[:3]), expected, slice(-3, None))


@pytest.mark.long
def test_input_noise_between_nodes_with_a_late_reading_and_no_prior(solver):
    estimator = Estimator(plant(), settings("linear", solver(), stride=2, horizon=7, prior_std=None))
    late = Y.copy()
    late[8] = np.nan
    estimator.run(late, U, T)
    estimator.amend(T[8], Y[8])
    expected = posterior("linear", np.where(np.arange(len(Y))[:, None] % 2, np.nan, Y), 0.2, prior=1e3)
    assert_equals(estimator.window(), expected, slice(None, None, 2))


@pytest.mark.long
def test_the_engines_agree_with_filters_and_the_adaptive_policy(compiler):
    changes = {"stride": 2, "filters": [DirtyDerivative(0.3)], "sampling": AdaptiveSampling()}
    scenario = Scenario(duration=12.0, initial={"a": 1, "b": 0}, inputs={"noisy": np.sin, "exact": 0.5})
    log = simulate(Problem(plant(), settings("linear", Ipopt()), scenario=scenario))
    ours, theirs = (
        Estimator(plant(), settings("linear", s(), **changes)).run(log.y, log.u) for s in (Ipopt, GaussNewton)
    )
    assert 5 < ours.solved.sum() < 55
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    np.testing.assert_allclose(ours.std, theirs.std, atol=1e-5)


def test_simulation_and_the_baseline_filter_have_the_hold_and_the_noise():
    own = settings("linear", Ipopt(), process_std=None)
    scenario = Scenario(duration=20.0, initial={"a": 0, "b": 0}, inputs={"noisy": lambda t: t, "exact": 0})
    problem = Problem(plant(), own, scenario=scenario)
    log = simulate(problem)
    exact = expm(20 * np.block([[A, B[:, :1], np.zeros((2, 1))], [np.eye(1, 4, 3)], [np.zeros((1, 4))]]))[:2, 3]
    np.testing.assert_allclose([log.truth["a"][-1], log.truth["b"][-1]], exact, atol=1e-7)
    np.testing.assert_allclose((log.u[:, 0] - log.t).std(), 0.2, rtol=0.15)
    assert not log.u[:, 1].any()
    ours, baseline = compare(problem, {"horizon": [2]}, log=log[:40], workers=1).rows
    assert ours.error == pytest.approx(baseline.error, rel=1e-5)


def forced(start):
    """a' = -k a + sin(2 t), read with a ripple."""
    return Model(
        states=["a"],
        parameters={"k": 0.5},
        dynamics=lambda x, u, p, t: {"a": -p.k * x.a + np.sin(2 * (t - start))},
        outputs=lambda x, u, p, t: {"y": x.a + 0.1 * np.cos(5 * (t - start))},
        derived=lambda x, u, p, t: {"age": t - start},
    )


def forced_truth(t):
    a = (np.sin(2 * t) - 2 * np.cos(2 * t) + 2 * np.exp(-t)) / 5
    return a, a + 0.1 * np.cos(5 * t)


@pytest.mark.parametrize("start", [long(0.0), 1.8e9])
def test_time_is_exact_within_an_interval(solver, start):
    own = Settings(dt=0.1, horizon=6, substeps=2, estimate=["k"], prior_std=1.0, measurement_std=1e-5, solver=solver())
    estimator, t = Estimator(forced(start), own), np.append(T, 2 + T)
    history = estimator.run(forced_truth(t)[1], t=start + t)
    assert history["k"][-1] == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(history["age"], t, atol=1e-6)
    np.testing.assert_allclose(
        estimator.forecast(5).predicted[:, 0], forced_truth(t[-1] + DT * np.r_[1:6])[1], atol=1e-5
    )
    assert history.consistent[8:].all()


def test_mistakes_are_named():
    discrete = replace(plant(), discrete=True)
    for call, message in (
        (lambda: replace(plant(), dynamics=lambda t, x, u, p: [0, 0]), "the time comes last"),
        (lambda: settings("zoh", Ipopt()), "input_hold is 'zoh'.*'after', 'before', 'linear'"),
        (lambda: Estimator(discrete, settings("linear", Ipopt(), substeps=1)), "leave out input_hold='linear'"),
        (lambda: Estimator(plant(), settings("after", Ipopt(), input_std={"a": 1})), "'a', which is not an input"),
        (lambda: Settings(dt=1, horizon=1, input_std=0.1), "give measurement_std too"),
        (lambda: Estimator(plant(), settings("after", Ipopt())).update(input_std={"exact": 1}), "input with input_std"),
    ):
        with pytest.raises(InputError, match=message):
            call()
    assert not replace(plant(), dynamics=lambda x, u, p, gain=2.0: [gain, 0])._is_timed
