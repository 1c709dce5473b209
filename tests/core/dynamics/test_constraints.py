"""Bounds on derived quantities, against SciPy and a Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import built_in, estimator, long, simulated
from linear import LinearPlant
from scipy.optimize import minimize

from casadi_mhe import (
    AdaptiveSampling,
    DirtyDerivative,
    Estimator,
    Fatrop,
    GaussNewton,
    InputError,
    Ipopt,
    Model,
    Settings,
    Sqp,
    Status,
)

TURN = 0.98 * np.array([[np.cos(0.3), -np.sin(0.3)], [np.sin(0.3), np.cos(0.3)]])
DISC = Model(
    states=["a", "b"],
    dynamics=lambda x, u, p: TURN @ x,
    outputs=lambda x, u, p: {"y": np.array([x.a, x.b + 0.2 * x.a**2])},
    derived=lambda x, u, p: {"radius": np.linalg.norm(x), "angle": np.arctan2(x.b, x.a)},
    discrete=True,
)
SETTINGS = Settings(dt=1, horizon=8, guess={"a": 1.5, "b": 0.1}, prior_std=0.5, process_std=0.1, measurement_std=0.2)
ANGLES = 0.3 * np.arange(8)
Y = np.linspace(1.3, 0.7, 8)[:, None] * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def scipy_optimum(bounds):
    def cost(flat):
        x = flat.reshape(-1, 2)
        fitted = np.column_stack([x[:, 0], x[:, 1] + 0.2 * x[:, 0] ** 2])
        parts = (x[0] - [1.5, 0.1]) / 0.5, (x[1:] - x[:-1] @ TURN.T) / 0.1, (Y - fitted) / 0.2
        return sum((part**2).sum() for part in parts)

    values = {
        "radius": lambda x: np.hypot(x[::2], x[1::2]),
        "angle": lambda x: np.arctan2(x[1::2], x[::2]),
        "b": lambda x: x[1::2],
    }
    constraints = [
        {
            "type": "eq" if pair[0] == pair[1] else "ineq",
            "fun": lambda x, f=values[name], s=sign, v=side: s * (f(x) - v),
        }
        for name, pair in bounds.items()
        for sign, side in zip((1, -1), pair[: 2 - (pair[0] == pair[1])], strict=False)
        if side is not None
    ]
    found = minimize(cost, Y.ravel(), jac="3-point", method="SLSQP", constraints=constraints, options={"ftol": 1e-13})
    return found.x.reshape(-1, 2), found.fun


@pytest.mark.parametrize("kind", [Ipopt, GaussNewton, long(Sqp)])
@pytest.mark.parametrize(
    "bounds",
    [
        {"radius": (0.9, 1.0), "angle": (0.1, 1.8), "b": (None, 0.92)},
        {"radius": (1, 1), "angle": (0.1, 1.8)},
    ],
    ids=["inequalities", "equality"],
)
def test_the_optimum_is_scipys(compiler, kind, bounds):
    running = Estimator(DISC, replace(SETTINGS, bounds=bounds, solver=kind()))
    history, (x, cost) = running.run(Y), scipy_optimum(bounds)
    np.testing.assert_allclose(running.window().x, x, atol=1e-6)
    assert history.cost[-1] == pytest.approx(cost, rel=1e-6)
    assert history.status[-1] is Status.CONVERGED
    assert running.window()["angle"].max() == pytest.approx(1.8, abs=1e-7)

    running.update(bounds={"angle": (0.1, 1.9), "radius": [0.9 * side for side in bounds["radius"]]})
    ahead = running.forecast(12)
    assert 1.89 < ahead["angle"].max() < 1.9 + 1e-9
    assert ahead["radius"].min() >= 0.9 * bounds["radius"][0] - 1e-9


@pytest.mark.long_natively
def test_a_linear_equality_is_a_perfect_sensor(solver):
    plant, row = LinearPlant.random(2), np.array([1.0, 2.0, -1.0])
    _, y, u = plant.simulate(15)
    model = replace(plant.model(), derived=lambda x, u, p: {"balance": row @ x})
    running = Estimator(model, plant.settings(bounds={"balance": (0.3, 0.3)}, solver=solver()))
    history = running.run(y, u)
    plant.c, plant.d = np.vstack([plant.c, row]), np.vstack([plant.d, [0]])
    plant.measurement_std, y = np.append(plant.measurement_std, 1e-7), np.column_stack([y, np.full(len(y), 0.3)])
    for ours, (means, covariances) in ((history, plant.kalman(y, u)), (running.window(), plant.smoother(y, u))):
        np.testing.assert_allclose(ours.x, means[-len(ours) :], atol=1e-6)
        np.testing.assert_allclose(ours.covariance, covariances[-len(ours) :], atol=1e-6)


ATTITUDE = {
    "converged": {},
    "real time": {"max_iterations": 1},
    "no prior": {"prior_std": None},
    "filtered and adaptive": {
        "stride": 2,
        "horizon": 4,
        "filters": [DirtyDerivative(outputs=["compass"])],
        "sampling": AdaptiveSampling(),
    },
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.long] * (n != "converged")) for n in ATTITUDE])
def test_a_quaternion_keeps_its_norm_in_both_engines(compiler, name):
    log, changes = simulated("attitude", duration=4.0), dict(ATTITUDE[name])
    iterations = changes.pop("max_iterations", 100)
    runs = [estimator("attitude", kind(max_iterations=iterations), **changes) for kind in (Ipopt, GaussNewton)]
    ours, native = (running.run(log.y, log.u) for running in runs)
    truth = np.column_stack([log.truth[name] for name in ours.names])
    for history, running in zip((ours, native), runs, strict=True):
        for part in (history, running.window(), running.forecast(20)):
            np.testing.assert_allclose(np.linalg.norm(part["q"], axis=1), 1, atol=1e-8)
        assert (np.abs(history.x - truth) < 4.5 * history.std)[30:].all()
        assert history.consistent[30:].mean() > 0.9
    if iterations > 1:
        np.testing.assert_allclose(ours.x[10:], native.x[10:], atol=1e-5)
        np.testing.assert_allclose(ours.std[10:], native.std[10:], rtol=1e-4)
    assert np.abs(np.diff(log.y[:, 3])).max() > 300  # the compass has wrapped


def test_bounds_that_cannot_be_met_fail_the_sample(solver):
    bounds = {"radius": (0.9, 1.0), "angle": (0.1, 1.8), "b": (None, 0.92)}
    running = Estimator(DISC, replace(SETTINGS, bounds=bounds, solver=solver()))
    running.update(bounds={"b": (None, -0.1)})
    assert list(running.run(Y[:2]).status) == [Status.SOLVER_FAILED] * 2
    running.update(bounds=bounds)
    assert running.run(Y[2:]).usable.all()


def test_mistakes_are_named():
    attitude = built_in("attitude")
    for call, message in (
        (
            lambda: Estimator(DISC, replace(SETTINGS, bounds={"radius": (0, 1)}, solver=Fatrop())),
            "Fatrop does not take",
        ),
        (lambda: Estimator(DISC, replace(SETTINGS, bounds={"a": (1, 1)})), "Only a derived quantity can be fixed"),
        (lambda: Estimator(DISC, replace(SETTINGS, guess={"radius": 1})), "follows from the states"),
        (lambda: Estimator(attitude.model, replace(attitude.settings, guess={})), r"no slope at the guess"),
        (lambda: estimator("attitude", Ipopt).update(bounds={"norm": (0.9, 1.1)}), "cannot make or undo an equality"),
        (lambda: replace(DISC, derived=lambda x, u, p: {"a": x.b}), "has 'a' twice"),
    ):
        with pytest.raises(InputError, match=message):
            call()
