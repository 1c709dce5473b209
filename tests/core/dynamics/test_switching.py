"""A step ends on each time at which the model switches. The expected values are closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from exported import build, replay
from helpers import long

from casadi_mhe import Estimator, GaussNewton, Ipopt, Model, Problem, Radau, Scenario, Settings, simulate, smooth

DECAY = 0.1
SETTINGS = Settings(dt=1.0, horizon=3, guess={"amount": 1.0}, prior_std=0.1, process_std=0.01, measurement_std=0.05)
UNREAD = [1.0] + [np.nan] * 6


def tank(inflow, decay=DECAY, **fields):
    return Model(
        states=["amount"],
        dynamics=lambda x, u, p, t: {"amount": inflow(t, p) - decay * x.amount},
        outputs=lambda x, u, p: {"assay": x.amount},
        **fields,
    )


def dose(t, start, width=0.05):
    return np.where((t >= start) * (t < start + width), 10 / width, 0)


def amount_at_6(start, width=0.05):
    return np.exp(-DECAY * 6) + 10 / (width * DECAY) * np.expm1(DECAY * width) * np.exp(-DECAY * (6 - start))


@pytest.mark.long_natively
@pytest.mark.parametrize("integrator", [None, long(Radau())], ids=["RK4", "Radau"])
def test_a_dose_is_taken_wherever_it_falls(solver, integrator):
    model = tank(lambda t, p: dose(t, p.start), parameters={"start": 0.0})
    for start in (2.2, 2.6, 2.98, 3.0):
        settings = replace(SETTINGS, integrator=integrator, solver=solver())
        now = Estimator(replace(model, parameters={"start": start}), settings).run(UNREAD)[-1]
        assert now["amount"] == pytest.approx(amount_at_6(start), rel=1e-5)
        assert now.consistent


@pytest.mark.parametrize(
    ("inflow", "total"),
    [
        (lambda t, p: np.where(t % 0.13 < 0.01, 100, 0), 47),  # many in each step
        (lambda t, p: np.interp(t, [2.1, 2.15, 2.3], [0, 50, 0]), 5),
        (lambda t, p: np.maximum(1 - np.abs(t - 2.3) / 0.1, 0), 0.1),
        (lambda t, p: np.floor(1.3 - t / 2), 0.6 - 2 * 1 - 1.4 * 2),
    ],
    ids=["duty cycle", "table", "corners", "stairs down"],
)
def test_each_way_to_switch(inflow, total):
    scenario = Scenario(duration=6.0, initial={"amount": 0.0})
    log = simulate(Problem(tank(inflow, decay=0), SETTINGS, scenario=scenario))
    assert log.truth["amount"][-1] == pytest.approx(total, rel=1e-7)


@pytest.mark.long
def test_the_time_may_count_from_1970():
    epoch = 1.8e9
    now = Estimator(tank(lambda t, p: dose(t, epoch + 2.2)), SETTINGS).run(UNREAD, t=epoch + np.arange(7))[-1]
    assert now["amount"] == pytest.approx(amount_at_6(2.2), rel=1e-4)


@pytest.mark.long
def test_the_time_of_a_dose_can_be_estimated(solver):
    model = tank(lambda t, p: dose(t, p.start), parameters={"start": 2.3})
    prior_std = {"amount": 0.001, "start": 0.3}
    settings = replace(SETTINGS, horizon=7, estimate=["start"], prior_std=prior_std, process_std=None, solver=solver())
    readings = [*UNREAD[:-1], amount_at_6(2.6)]
    now = Estimator(model, replace(settings, measurement_std=0.001)).run(readings)[-1]
    assert now["start"] == pytest.approx(2.6, abs=1e-3)


@pytest.mark.long
def test_smooth_and_a_single_precision_export_take_it_too(needs, tmp_path):
    needs("make", "cc")
    scenario = Scenario(duration=6.0, initial={"amount": 1.0}, measurement_std=0)
    problem = Problem(tank(lambda t, p: dose(t, 2.2)), replace(SETTINGS, solver=GaussNewton()), scenario=scenario)
    log = simulate(problem)
    log.y[1:] = np.nan
    assert smooth(problem, log)["amount"][-1] == pytest.approx(amount_at_6(2.2), rel=1e-5)
    estimates, _, _ = replay(build(problem, tmp_path, precision="single"), log)
    assert estimates[-1, 0] == pytest.approx(amount_at_6(2.2), rel=1e-5)


def test_times_that_cannot_be_found_get_a_warning():
    with pytest.warns(UserWarning, match="jumps at times that cannot be found"):
        Estimator(tank(lambda t, p: np.where(np.sin(t) > 0.999, 1, 0)), replace(SETTINGS, solver=Ipopt()))
