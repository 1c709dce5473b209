"""Uneven time stamps, gaps, and the two ways to feed samples."""

import datetime

import numpy as np
import pandas as pd
import pytest
from helpers import estimate, estimator, simulated

from casadi_mhe import Estimator, InputError, Ipopt, Log, Model, Problem, Settings, Status, smooth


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


@pytest.mark.long_natively
def test_a_measured_state_with_no_guess_waits_for_its_first_reading(solver):
    history = estimator("double_pendulum", solver).run([np.nan, np.nan, 0.7])
    assert history.status.tolist() == [Status.WAITING, Status.WAITING, Status.CONVERGED]
    assert history.usable.tolist() == [False, False, True]
    assert history[2]["q1"] == pytest.approx(0.7)


STAMPS = pd.date_range("2025-03-30 00:59:45", periods=12, freq="3s", tz="UTC").delete(4)  # as the clocks go forward


@pytest.mark.parametrize(
    "t",
    [
        STAMPS.tz_convert("Europe/Rome"),
        pd.Series(STAMPS.tz_convert("Europe/Rome")),
        list(STAMPS.tz_convert("Europe/Rome").to_pydatetime()),
        list(STAMPS),
        STAMPS.tz_localize(None).to_numpy(dtype="datetime64[s]"),
        STAMPS - STAMPS[0],
        list((STAMPS - STAMPS[0]).to_pytimedelta()),
    ],
    ids=["index", "series", "datetimes", "timestamps", "numpy", "durations", "timedeltas"],
)
@pytest.mark.long_natively
def test_date_times_count_in_seconds_from_the_first(solver, t, tmp_path):
    log = simulated("tclab")[np.delete(np.arange(12), 4)]
    first, second = (estimator("tclab", solver, horizon=3) for _ in range(2))
    first.run(log.y[:6], log.u[:6], t[:6])
    first.save(tmp_path / "saved")
    second.restore(tmp_path / "saved")
    history, expected = second.run(log.y[6:10], log.u[6:10], t[6:10]), estimate("tclab", solver, log, horizon=3)
    np.testing.assert_array_equal(history.t, log.t[6:10])
    np.testing.assert_array_equal(history.x, expected.x[6:10])
    assert second.step(log.y[10], log.u[10], t[10]).t == log.t[10]
    assert second.amend(t[10], log.y[10]).usable


def test_times_of_two_kinds_are_refused():
    running, stamp = estimator("van_der_pol", Ipopt), datetime.datetime(2025, 1, 1)
    for message, t in {
        "with and without a time zone": [stamp, stamp.replace(tzinfo=datetime.timezone.utc)],
        "t at sample 1 is nan": np.array([stamp, "NaT"], "datetime64[s]"),
    }.items():
        with pytest.raises(InputError, match=message):
            running.run([1.0, 1.0], t=t)
    running.step(1.0)
    with pytest.raises(InputError, match="the samples before had plain numbers"):
        running.step(1.0, t=stamp)


def test_a_step_far_from_dt_is_remarked_on(recwarn):
    estimator("tclab", Ipopt).run(np.ones((4, 2)), np.ones((4, 2)), [0, 3, 60, 63])
    assert not recwarn.list
    with pytest.warns(UserWarning, match="usual step of t is 50, but dt is 0.05. If t is in milliseconds") as caught:
        estimator("van_der_pol", Ipopt).run([np.nan] * 3, t=[0, 50, 100])
    assert caught[0].filename == __file__


COUNTER = Model(
    states=["count"], discrete=True, dynamics=lambda x, u, p: [x.count + 1], outputs=lambda x, u, p: {"count": x.count}
)


@pytest.mark.long_natively
@pytest.mark.filterwarnings("ignore:The usual step")
def test_a_discrete_model_keeps_up_with_stamps_that_are_off_its_period(solver):
    settings = Settings(dt=1.0, horizon=3, prior_std=0.1, process_std=0.01, measurement_std=0.1, solver=solver())
    readings = [0.0] + [np.nan] * 20
    for interval in (0.3, 0.5, 1.1, 1.4, 1.5):
        t = interval * np.arange(21)
        counts = Estimator(COUNTER, settings).run(readings, t=t)["count"]
        assert np.abs(counts - t).max() <= 0.75
        assert counts[-1] == pytest.approx(t[-1])
    smoothed = smooth(Problem(COUNTER, settings), Log(t=t, y=np.array(readings)[:, None], u=np.zeros((21, 0))))
    np.testing.assert_allclose(smoothed["count"], counts, atol=1e-6)
    jittered = np.arange(21) + 0.3 * (-1) ** np.arange(21)
    np.testing.assert_allclose(
        Estimator(COUNTER, settings).run(readings, t=jittered)["count"], np.arange(21), atol=1e-6
    )
