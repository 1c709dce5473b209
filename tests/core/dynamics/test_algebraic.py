"""Algebraic states, against the same models reduced by hand."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import built_in, simulated
from scipy.optimize import brentq

from casadi_mhe import Estimator, InputError, Model, Problem, Radau, Scenario, Settings, Status, Vector, simulate


def free(x, p):
    return (np.sqrt(1 + 8 * p.K * x.total) - 1) / (4 * p.K)


@pytest.mark.long
def test_a_dae_gives_the_estimates_of_its_reduction(solver):
    problem, log = built_in("stiff_reactor"), simulated("stiff_reactor", duration=20.0)
    reduced = replace(
        problem.model,
        algebraics=[],
        equations=None,
        outputs=lambda x, u, p: {"absorbance": 3 * free(x, p)},
        derived=lambda x, u, p: {"B": free(x, p), "D": p.K * free(x, p) ** 2},
    )
    settings = replace(problem.settings, horizon=4, solver=solver())
    history = Estimator(problem.model, settings).run(log.y, log.u)
    expected = Estimator(reduced, replace(settings, guess={"A": 0.5, "total": 0.3})).run(log.y, log.u)
    for name in expected.keys():  # noqa: SIM118
        np.testing.assert_allclose(history[name], expected[name], rtol=1e-5, atol=1e-9)
        np.testing.assert_allclose(history.std_of(name), expected.std_of(name), rtol=1e-5)
    assert history.names == ("A", "intermediate", "total", "k")


@pytest.mark.long
@pytest.mark.parametrize("discrete", [False, True])
def test_they_act_in_the_dynamics_and_depend_on_noisy_inputs_and_time(solver, discrete):
    def current(x, u, p, t):
        return np.arcsinh((u.supply + np.sin(t) - x.v) / p.R)

    common = {"states": ["v"], "inputs": ["supply"], "parameters": {"R": 0.7}, "discrete": discrete}
    implicit = Model(
        **common,
        algebraics=[Vector("i", 2)],
        equations=lambda x, u, p, t: [p.R * np.sinh(x.i[0]) + x.v - u.supply - np.sin(t), x.i[1] - x.i[0] / 3],
        dynamics=lambda x, u, p: {"v": discrete * x.v + x.i[1]},
        outputs=lambda x, u, p: {"y": x.i[0], "v": x.v},
    )
    reduced = Model(
        **common,
        dynamics=lambda x, u, p, t: {"v": discrete * x.v + current(x, u, p, t) / 3},
        outputs=lambda x, u, p, t: {"y": current(x, u, p, t), "v": x.v},
    )
    noise = {"prior_std": 0.3, "process_std": 0.01, "measurement_std": 0.02, "input_std": 0.05}
    settings = Settings(dt=0.5, horizon=3, estimate=["R"], input_hold="before", solver=solver(), **noise)
    inputs = {"supply": lambda t: 1 + 2 * t % 3}  # it is never steady: only the reduced model would get an instrument
    scenario = Scenario(duration=10, initial={"v": 0.1}, parameters={"R": 0.5}, inputs=inputs)
    log = simulate(Problem(implicit, settings, scenario=scenario))
    history = Estimator(implicit, settings).run(log.y, log.u)
    expected = Estimator(reduced, replace(settings, integrator=None if discrete else Radau())).run(log.y, log.u)
    np.testing.assert_allclose(history.x, expected.x, atol=1e-5)
    np.testing.assert_allclose(history.std, expected.std, atol=1e-5)


def solved(equation, x, guess=None, bounds=None):
    """The algebraic state `a` at a known value of x."""
    model = Model(
        states=["x"],
        algebraics=["a"],
        dynamics=lambda x, u, p: [0],
        equations=lambda x, u, p: [equation(x.a, x.x)],
        outputs=lambda x, u, p: {"y": x.x},
    )
    guesses = {"x": x} | ({} if guess is None else {"a": guess})
    return Estimator(model, Settings(dt=1, horizon=1, guess=guesses, bounds={"a": bounds} if bounds else {})).forecast(
        3
    )


@pytest.mark.parametrize("guess", [None, -3.0, 0.6, 5.0, 300.0])
def test_a_diode_is_solved_from_a_rough_guess(guess):
    def diode(a, x):
        return 1e-12 * (np.exp(a / 0.026) - 1) - (x - a) / 100

    np.testing.assert_allclose(solved(diode, 12.0, guess)["a"], brentq(diode, 0, 1, (12.0,), xtol=1e-15), rtol=1e-12)


@pytest.mark.parametrize("base", [-0.1, -1e-4, 0.0, 1e-7, 0.1])
def test_a_bound_chooses_among_solutions_over_twelve_decades(base):
    root = np.sqrt(base**2 + 4e-14)
    expected = 2e-14 / (root + base) if base > 0 else (root - base) / 2
    np.testing.assert_allclose(solved(lambda a, x: a + x - 1e-14 / a, base, 1e-7, (0, None))["a"], expected, rtol=1e-9)


def test_hard_cases_of_one_equation():
    np.testing.assert_allclose(solved(lambda a, x: a * a - x, 4.0)["a"], 2)  # singular at the default guess
    np.testing.assert_allclose(solved(lambda a, x: a * a - x, 4.0, -0.1)["a"], -2)
    np.testing.assert_allclose(solved(lambda a, x: np.arctan(a - 50) - x, 0.0)["a"], 50)  # plain Newton diverges
    np.testing.assert_allclose(solved(lambda a, x: np.exp(a) - 1 - x, 0.0, 1.0)["a"], 0, atol=1e-12)
    np.testing.assert_allclose(solved(lambda a, x: a - 2 * np.sqrt(x), 0.0)["a"], 0, atol=1e-12)
    none = solved(lambda a, x: a * a + x, 4.0)
    assert np.isnan(none["a"]).all()
    assert none.status[-1] is Status.MODEL_NOT_FINITE


@pytest.mark.long_natively
def test_a_solution_is_followed_far_from_its_guess(solver):
    model = Model(
        states=["x"],
        algebraics=["a"],
        dynamics=lambda x, u, p: [1.0],
        equations=lambda x, u, p: [np.sin(x.a - x.x)],
        outputs=lambda x, u, p: {"a": x.a},
    )
    settings = Settings(dt=0.5, horizon=3, prior_std=0.3, measurement_std=0.01, solver=solver())
    history = Estimator(model, settings).run(0.1 + 0.5 * np.arange(25))
    np.testing.assert_allclose(history["a"], history.t + 0.1, atol=1e-3)
    np.testing.assert_allclose(history.std_of("a"), history.std_of("x"))


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (lambda x, u, p: [x.a - x.b, x.x**2 - 1], r"equations\[1\] has no algebraic state.*index"),
        (lambda x, u, p: [x.a - x.x, x.a + 1], "'b' is in none of the equations"),
        (lambda x, u, p: [x.a + x.b - x.x, np.exp(x.a + x.b) - 1], r"singular.*\['a', 'b'\]"),
        (lambda x, u, p: [x.a], "returned 1 values, but must return one for each of"),
        (lambda x, u, p: [x.a == x.x, x.b], "write a - b for a == b"),
        (None, "algebraics and equations go together"),
    ],
)
def test_a_system_that_is_not_of_index_one_is_refused(equations, message):
    with pytest.raises(InputError, match=message):
        Model(
            states=["x"],
            algebraics=["a", "b"],
            equations=equations,
            dynamics=lambda x, u, p: [x.a],
            outputs=lambda x, u, p: {"y": x.x},
        )
