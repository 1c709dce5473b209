"""Units, offsets, infinite slopes and Huber's flat parts: sound problems that are hard on a solver."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from helpers import errors, estimate, simulated
from scipy.integrate import solve_ivp
from trials.plants import beacons, capacitor

from casadi_mhe import Estimator, Fatrop, GaussNewton, Huber, Ipopt, Model, Settings, Sqp, Status, simulate

every_solver = pytest.mark.parametrize("choice", [Ipopt(), Fatrop(), Sqp(), GaussNewton()], ids=lambda item: item.name)


def run(problem, choice, log, **changes):
    return Estimator(problem.model, replace(problem.settings, solver=choice, **changes)).run(log.y, log.u)


@every_solver
@pytest.mark.long_natively
def test_farads_or_picofarads(compiler, choice):
    log = simulate(capacitor())[:45]
    small, plain, large = (run(capacitor(farad), choice, log) for farad in (1.0, 1e12, 1e24))
    for history, farad in ((small, 1.0), (large, 1e24)):
        assert set(history.status) == {Status.CONVERGED}
        assert (np.abs(history.x * [1, 1e12 / farad] - plain.x) < 1e-4 * plain.std).all()
    assert plain[-1]["C"] == pytest.approx(4.7, abs=3 * plain[-1].std_of("C"))


@every_solver
@pytest.mark.parametrize("changes", [{}, {"prior_std": None, "process_std": None}], ids=["prior", "no prior"])
@pytest.mark.long_natively
def test_utm_or_local_coordinates(compiler, choice, changes):
    log = simulate(beacons(0.0))[:25]
    far, near = (run(beacons(north), choice, log, **changes)[2:] for north in (5.4e6, 0.0))
    # SQP searches along the cost, whose rounding at this offset can hide the last thousandth of a std.
    assert set(far.status) <= {Status.CONVERGED, *[Status.STALLED] * isinstance(choice, Sqp)}
    assert (np.abs(far.x - [0, 5.4e6, 0, 0] - near.x) < 1e-3 * near.std).all()


@pytest.mark.parametrize("noise", [0.01, None])
@pytest.mark.long_natively
def test_any_unit_with_no_prior(solver, noise):
    model = Model(
        states=["x1", "x2"],
        parameters={"mu": 0.9, "state": 1.0, "rate": 1.0},
        dynamics=lambda x, u, p: [x.x2, -x.x1 + p.mu / p.rate * (1 - (x.x1 / p.state) ** 2) * x.x2],
        outputs=lambda x, u, p: {"y": x.x1},
    )
    y, found = simulated("van_der_pol", duration=4.0).y, []
    for state, rate in ((1, 1), (1e-9, 1e9), (1e9, 1e-12)):
        guess = {"x1": 0.5 * state, "x2": 0.3 * state, "mu": 0.9 * rate}
        settings = Settings(dt=0.05, horizon=7, stride=5, guess=guess, estimate=["mu"], solver=solver())
        scaled = replace(model, parameters={"mu": 0.0, "state": state, "rate": rate})
        history = Estimator(scaled, replace(settings, measurement_std=noise and noise * state)).run(y * state)
        found.append(history.x[40:] / [state, state, rate])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=0, atol=1e-6)


@every_solver
def test_a_stall_is_not_convergence(compiler, choice):
    """The output's slope has the wrong sign nearly everywhere, so no step along it helps."""
    model = Model(
        states=["x"], dynamics=lambda x, u, p: [0], outputs=lambda x, u, p: {"y": x.x - ca.floor(2e12 * x.x) / 1e12}
    )
    now = Estimator(model, Settings(dt=1, horizon=1, prior_std=1.0, measurement_std=0.01, solver=choice)).step(0.5)
    assert not now.status.converged
    assert not (now.usable and now.consistent)


@pytest.mark.parametrize("choice", [Ipopt(), Fatrop(), Sqp(hessian="exact")], ids=lambda item: item.name)
@pytest.mark.long_natively
def test_huber_on_clean_data(compiler, choice):
    log = simulated("double_pendulum", duration=1.2)
    history, native = (estimate("double_pendulum", item, log, loss=Huber()) for item in (choice, GaussNewton()))
    assert (history.usable & history.consistent).all()
    assert (np.abs(errors(history, log)) < 4 * history.std).all()
    assert (np.abs(history.x - native.x) < 0.01 * native.std).all()


def signed_root(value):
    return np.sign(value) * np.sqrt(np.abs(value))


FLOWS = {
    "roots": lambda a, b, n: (np.sqrt(a), np.sqrt(19.6 * a) / 19.6**0.5, np.sqrt(b)),
    "powers": lambda a, b, n: (a**0.4, a**0.4, b**1.5 + b**n),
    "coupled": lambda a, b, n: (signed_root(a - b), signed_root(a - b), np.sqrt(b)),
}


@pytest.mark.parametrize("kind", FLOWS)
@pytest.mark.long_natively
def test_tanks_from_empty(solver, kind):
    def rates(levels, pump, exponent=0.5):
        out, into, drain = FLOWS[kind](levels[0], levels[1], exponent)
        return [pump - 0.1 * out, 0.1 * into - 0.08 * drain]

    pump, x = 0.1 * ((np.arange(70) >= 8) & (np.arange(70) < 25)), [np.zeros(2)]
    for held in pump[:-1]:
        x.append(solve_ivp(lambda _, h, q=held: rates(np.maximum(h, 0), q), (0, 1), x[-1], atol=1e-6).y[:, -1].clip(0))
    model = Model(
        states=["a", "b"],
        inputs=["pump"],
        parameters={"n": 0.5},
        dynamics=lambda x, u, p: rates(x, u.pump, p.n),
        outputs=lambda x, u, p: {"level": x.b, "flow": np.sqrt(x.a)},
    )
    y = np.column_stack([np.array(x)[:, 1], np.sqrt(x)[:, 0]]) + np.random.default_rng(0).normal(size=(70, 2)) * [
        0.01,
        0.05,
    ]
    noise = {"prior_std": 0.5, "process_std": 0.003, "measurement_std": {"level": 0.01, "flow": 0.05}}
    settings = Settings(dt=1, horizon=6, substeps=2, bounds=dict.fromkeys("ab", (0, None)), solver=solver(), **noise)
    history = Estimator(model, settings).run(y, pump)
    assert (history.usable & history.consistent).all()
    assert (np.abs(history.x - x) < 4 * history.std).all()
    assert history.std[10:].max() < 0.02


@pytest.mark.long_natively
def test_a_length_at_rest_a_table_and_a_whole_power_work_and_a_negative_root_still_fails(solver):
    table = ca.interpolant("table", "linear", [[-9, 0, 9]], [-9, 0, 9])
    model = Model(
        states=["vx", "vy"],
        inputs=["offset"],
        parameters={"n": 3.0},
        dynamics=lambda x, u, p: [-np.sqrt(x.vx**2 + x.vy**2) * x.vx - 1, -table(x.vy) - x.vy**p.n],
        outputs=lambda x, u, p: {"a": x.vx, "b": np.sqrt(x.vy + u.offset)},
    )
    running = Estimator(
        model, Settings(dt=0.01, horizon=2, guess={"vy": -1}, prior_std=1, measurement_std=0.1, solver=solver())
    )
    ahead = running.forecast(101, np.full(101, 2.0))
    exact = solve_ivp(
        lambda _, v: [-np.hypot(*v) * v[0] - 1, -v[1] - v[1] ** 3], (0, 1), [0, -1], rtol=1e-10, atol=1e-12
    )
    np.testing.assert_allclose(ahead.x[-1], exact.y[:, -1], atol=1e-7)
    assert running.step([0.0, 1.0], 0.0).status is Status.MODEL_NOT_FINITE
    at_rest = Estimator(model, replace(running.settings, guess={}))
    assert at_rest.run([[0.0, 1.0]] * 3, [1.0] * 3).usable.all()


@pytest.mark.long_natively
def test_a_model_that_is_undefined_on_its_bound_does_not_lock(solver):
    model = Model(states=["c"], dynamics=lambda x, u, p: [-0.1 * x.c], outputs=lambda x, u, p: {"y": np.log(x.c)})
    settings = Settings(dt=0.1, horizon=4, prior_std=1, measurement_std=0.01, bounds={"c": (0, None)}, solver=solver())
    history = Estimator(model, settings).run(np.log(0.5) - 0.01 * np.arange(20))
    assert history.usable[1:].all()
    assert history[-1]["c"] == pytest.approx(0.5 * np.exp(-0.19), rel=1e-3)
