"""The paper's plain cost, with no prior and no process noise: Algorithms 1 and 2."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import built_in, errors, estimate, estimator, long, simulated
from linear import LinearPlant
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from casadi_mhe import (
    AdaptiveSampling,
    CovarianceKind,
    Estimator,
    Filter,
    Ipopt,
    LossyIntegrator,
    Model,
    Problem,
    Scenario,
    Status,
    simulate,
)

VARIANTS = ["standard", "filtered", "adaptive", "filtered-adaptive"]


def test_an_observable_linear_plant_is_recovered_within_two_iterations(solver):
    plant = LinearPlant.random(5, outputs=1)
    x, y, u = plant.simulate(12, noise=0)
    settings = plant.settings(horizon=3, prior_std=None, process_std=None, measurement_std=None)
    history = Estimator(plant.model(), replace(settings, solver=solver(max_iterations=2))).run(y, u)
    np.testing.assert_allclose(history.x[2:], x[2:], rtol=0, atol=1e-8)
    assert history.iterations.max() <= 2
    assert history[-1].covariance is None  # no noise was stated
    assert history[-1].covariance_kind is CovarianceKind.NONE


def test_a_window_equals_a_single_shooting_fit_with_a_weight_for_each_position(solver):
    log, weights = simulated("van_der_pol", duration=3.0), 1e4 * np.linspace(0.5, 2, 7)
    changes = {"measurement_std": None, "measurement_weights": weights[:, None, None], "substeps": 4}
    now = estimate("van_der_pol", solver, log, "standard", **changes)[-1]
    nodes = log[30::5]

    def trajectory(start):
        def rates(_, x):
            return [x[1], -x[0] + start[2] * (1 - x[0] ** 2) * x[1]]

        return solve_ivp(rates, nodes.t[[0, -1]], start[:2], t_eval=nodes.t, rtol=1e-12, atol=1e-12).y

    fit = least_squares(lambda start: np.sqrt(weights) * (trajectory(start)[0] - nodes.y[:, 0]), [0, -1, 1], xtol=1e-14)
    np.testing.assert_allclose(now.x, [*trajectory(fit.x)[:, -1], fit.x[2]], atol=1e-6)
    assert now.cost == pytest.approx(2 * fit.cost, rel=1e-6)


def test_with_no_prior_the_covariance_is_that_of_least_squares(solver):
    plant = LinearPlant.random(5, outputs=1)
    settings = plant.settings(horizon=5, prior_std=None, process_std=None, solver=solver())
    history = Estimator(plant.model(), settings).run(*plant.simulate(8)[1:])
    powers = [np.linalg.matrix_power(plant.a, power) for power in range(5)]
    rows = np.vstack([plant.c @ power for power in powers]) / plant.measurement_std
    np.testing.assert_allclose(history[-1].covariance, powers[-1] @ np.linalg.inv(rows.T @ rows) @ powers[-1].T, 1e-6)
    assert [now.covariance is None for now in history[:4]] == [True, True, False, False]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", ["van_der_pol", long("runaway"), "double_pendulum"])
def test_exact_data_converge_to_the_truth(solver, name, variant):
    log = simulated(name, duration=3.0 if name == "runaway" else 6.0, measurement_std=0)
    history = estimate(name, solver, log, variant)
    assert np.abs(errors(history, log)[-20:]).max() < 1e-6


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.long_natively
def test_an_input_that_changes_between_nodes(solver, variant):
    original = built_in("van_der_pol")
    model = Model(
        states=["x1", "x2"],
        inputs=["force"],
        parameters={"mu": 0.9},
        dynamics=lambda x, u, p: {"x1": x.x2, "x2": -x.x1 + p.mu * (1 - x.x1**2) * x.x2 + u.force},
        outputs=lambda x, u, p: {"y": x.x1 + 0.1 * u.force},
    )
    scenario = replace(original.scenario, duration=6.0, inputs={"force": lambda t: np.sin(37 * t)}, measurement_std=0)
    settings = replace(original.variant(variant), solver=solver())
    log = simulate(Problem(model, settings, scenario=scenario))
    history = Estimator(model, settings).run(log.y, log.u)
    assert np.abs(errors(history, log)[-20:]).max() < 1e-6


@pytest.mark.long_natively
def test_van_der_pol_converges_with_two_nodes_only_if_filtered(solver):
    log = simulated("van_der_pol", measurement_std=0)
    filtered, plain = (estimate("van_der_pol", solver, log, variant, horizon=2) for variant in ("filtered", "standard"))
    assert np.abs(errors(filtered, log)[-50:]).max() < 1e-6
    assert np.abs(errors(plain, log)[-50:]).max() > 1e-2
    assert filtered[-1].covariance_kind is CovarianceKind.APPROXIMATE


def test_filters_leave_no_residual_on_exact_data_with_gaps_and_missing_readings(solver):
    log = simulated("van_der_pol", duration=8.0, measurement_std=0)
    log.y[[43, 50, 77, 78, 140]] = np.nan
    log = log[~np.isin(np.arange(len(log)), [61, 62, 63, 121])]
    history = estimate("van_der_pol", solver, log, "filtered")
    assert np.abs(errors(history, log)[40:]).max() < 1e-6
    assert np.nanmax(history.cost[40:]) < 1e-8


@pytest.mark.long_natively
def test_a_users_filter_equals_the_built_in_one_that_it_spells_out(solver):
    log = simulated("van_der_pol", duration=5.0)
    own = Filter(lambda xf, y, interval: y + np.exp(-interval / 0.5) * (xf - y), lambda xf: xf[0])
    first, second = (estimate("van_der_pol", solver, log, stride=3, filters=[f]) for f in (own, LossyIntegrator(0.5)))
    np.testing.assert_allclose(first.x, second.x, atol=1e-7)


def test_between_solves_the_estimate_is_the_models_propagation(solver):
    log = simulated("van_der_pol", duration=3.0)
    history = estimate("van_der_pol", solver, log, "standard")
    np.testing.assert_array_equal(history.solved, np.arange(len(log)) % 5 == 0)
    assert set(history.status[~history.solved]) == {Status.PROPAGATED}
    assert ((history.solve_time > 0) == history.solved).all()
    start = history[50]
    carried = solve_ivp(
        lambda _, x: [x[1], -x[0] + start["mu"] * (1 - x[0] ** 2) * x[1]], (0, 0.2), start.x[:2], rtol=1e-10, atol=1e-10
    )
    np.testing.assert_allclose(history[54].x[:2], carried.y[:, -1], atol=1e-5)


def test_the_double_pendulum_conserves_energy_without_friction():
    problem = built_in("double_pendulum")
    scenario = Scenario(duration=5.0, initial=problem.scenario.initial, parameters={"friction": 0.0})
    truth = simulate(replace(problem, settings=replace(problem.settings, substeps=20), scenario=scenario)).truth
    angles, rates = (np.cumsum([truth[f"{kind}1"], truth[f"{kind}2"]], axis=0) for kind in "qw")
    speeds = np.abs(np.cumsum(rates * np.exp(1j * angles), axis=0))
    energy = (speeds**2 / 2 - 9.81 * np.cumsum(np.cos(angles), axis=0)).sum(axis=0)
    assert np.ptp(energy) < 1e-7


def test_the_nlp_engine_builds_few_programs_however_the_nodes_fall():
    log = simulated("van_der_pol", duration=60.0)
    log = log[np.random.default_rng(0).random(len(log)) < 0.7]
    running = estimator("van_der_pol", Ipopt, "standard", sampling=AdaptiveSampling(min_residual=0.025, max_gap=20))
    history = running.run(log.y, t=log.t)
    assert len(set(np.diff(history.t[history.solved]).round(6))) > 15
    assert len(running._engine.algorithm.solver.programs) <= 6
