"""A start from a wide prior, on the README's double pendulum."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import built_in, estimate, simulated

from casadi_mhe import Estimator, GaussNewton, Ipopt, Model, Multistart, Problem, Scenario, Settings, Sqp, simulate
from casadi_mhe.reporting import report


def undetected_errors(history, log):
    is_far = [np.abs(history[name] - log.truth[name]) > 5 * history.std_of(name) for name in history.names]
    return int((np.any(is_far, axis=0) & history.usable & history.consistent).sum())


@pytest.mark.long
@pytest.mark.parametrize(("choice", "seeds"), [(GaussNewton, 20), (Ipopt, 2)], ids=["native", "ipopt"])
def test_it_settles_with_no_undetected_error_restart_or_warning(compiler, choice, seeds):
    problem = built_in("recorded_pendulum")
    for seed in range(seeds):
        log = simulated("recorded_pendulum", seed, duration=10.0 if choice is GaussNewton else 1.0)
        estimator = Estimator(problem.model, replace(problem.settings, solver=choice()))
        history = estimator.run(log.y)
        summary = report.summarise(estimator, history, log)
        assert (undetected_errors(history, log), summary["restarts"], summary["warnings"]) == (0, 0, [])
        assert 0.1 < summary["settled_at"] < 0.3
        assert f"settled at t = {summary['settled_at']:g}" in report.describe(summary)


@pytest.mark.long
def test_with_no_other_starts_a_wrong_minimum_is_in_doubt(compiler):
    logs = [simulated("recorded_pendulum", seed, duration=0.6) for seed in range(8)]
    runs = [estimate("recorded_pendulum", GaussNewton, log, "no-recovery") for log in logs]
    assert not all(history[-1].consistent for history in runs)
    assert sum(map(undetected_errors, runs, logs)) == 0


@pytest.mark.long
@pytest.mark.parametrize("choice", [GaussNewton, Sqp])
def test_the_starts_get_more_than_one_iteration_in_both_engines(compiler, choice):
    model = Model(
        states=["angle", "rate"],
        parameters={"w": 2.0},
        dynamics=lambda x, u, p: {"angle": x.rate, "rate": -(p.w**2) * np.sin(x.angle)},
        outputs=lambda x, u, p: {"y": np.sin(x.angle)},
    )
    settings = Settings(
        dt=0.1,
        horizon=10,
        substeps=2,
        estimate=["w"],
        guess={"angle": 0.0, "rate": 0.0},
        prior_std={"angle": 2.0, "rate": 3.0, "w": 1.0},
        process_std=0.001,
        measurement_std=0.01,
        recovery=Multistart(starts=4),
        solver=choice(max_iterations=1),
    )
    scenario = Scenario(duration=4.0, initial={"angle": 2.5, "rate": 0.0}, parameters={"w": 3.0})
    now = Estimator(model, settings).run(simulate(Problem(model, settings, scenario=scenario)).y)[-1]
    assert abs(now["w"]) == pytest.approx(3, abs=0.03)  # only its square is in the model
