"""Uneven time stamps, gaps, and the two ways to feed samples."""

import numpy as np
import pytest
from helpers import estimate, estimator, simulated

from casadi_mhe import Estimator, Model, Settings, Status


def test_a_long_gap_is_the_same_as_that_time_in_missing_readings(solver):
    log = simulated("van_der_pol")
    kept = (log.t < 5) | (log.t > 12)
    gapped = estimate("van_der_pol", solver, log[kept])
    log.y[~kept] = np.nan
    regular = estimate("van_der_pol", solver, log)[kept]
    # The two windows linearise at slightly different points, so they agree to a share of the error bars.
    assert (np.abs(gapped.x - regular.x) <= 0.1 * regular.std).all()
    np.testing.assert_allclose(gapped.std, regular.std, rtol=0.05)
    np.testing.assert_allclose(gapped.predicted[100], regular.predicted[100], atol=1e-4)


def test_process_variance_grows_with_the_time_that_passed(solver):
    model = Model(states=["x"], dynamics=lambda x, u, p: {"x": 2.0}, outputs=lambda x, u, p: {"y": x.x})
    settings = Settings(dt=0.1, horizon=3, prior_std=1.0, process_std=0.2, measurement_std=1.0, solver=solver())
    t = np.array([0.0, 0.03, 0.2, 0.21, 7.0, 7.1])
    history = Estimator(model, settings).run(np.full(6, np.nan), t=t)
    np.testing.assert_allclose(history["x"], 2 * t, atol=1e-9)
    np.testing.assert_allclose(history.std[:, 0] ** 2, 1 + 0.04 * t / 0.1)


def test_step_run_and_mappings_agree(solver):
    log = simulated("tclab")[:30]
    whole = estimate("tclab", solver, log)
    mixed = estimator("tclab", solver)
    mixed.run({"T2": log.y[:10, 1], "T1": log.y[:10, 0]}, {"Q1": log.u[:10, 0], "Q2": log.u[:10, 1]})
    for index in range(10, 30):
        y, u = log.y[index], log.u[index]
        now = mixed.step({"T2": y[1], "T1": y[0]}, list(u)) if index % 2 else mixed.step(y, {"Q1": u[0], "Q2": u[1]})
        np.testing.assert_array_equal(now.x, whole.x[index])
        assert now.t == whole.t[index]
    assert now.names == ("H1", "H2", "T1", "T2", "U", "alpha1", "alpha2")
    assert now["U"] == now.x[4]


def test_a_measured_state_with_no_guess_waits_for_its_first_reading(solver):
    history = estimator("double_pendulum", solver).run([np.nan, np.nan, 0.7])
    assert history.status.tolist() == [Status.WAITING, Status.WAITING, Status.CONVERGED]
    assert history.usable.tolist() == [False, False, True]
    assert history[2]["q1"] == pytest.approx(0.7)
