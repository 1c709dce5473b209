"""The error bars hold the truth as often as they should: a part of scripts/calibration.py, and its hard cases."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import long
from trials.measures import measure
from trials.plants import PLANTS, Plant, built_in, lag, real_time

from casadi_mhe import Estimator, GaussNewton, simulate

pytestmark = pytest.mark.usefixtures("compiler")


@pytest.mark.parametrize(
    "name",
    [
        "lag, driven",
        "reactor, real time",
        long("no prior, filtered"),
        *map(long, ["sensor gain", "tanks from empty", "attitude", "stiff reactor", "sensor, coarse and slow"]),
    ],
)
def test_the_targets_are_met(name):
    assert list(measure(PLANTS[name](), "gauss-newton", range(25)).missed()) == []


@pytest.mark.long
def test_a_drop_out_leaves_no_wrong_value_with_a_small_std():
    figures = measure(PLANTS["oscillator, drop-out"](), "gauss-newton", range(25))
    assert list(figures.missed()) == []


@pytest.mark.long
def test_a_short_window_does_not_keep_what_it_learnt_while_stuck_on_a_bound():
    assert list(measure(Plant(built_in("batch_reactor", horizon=3)), "gauss-newton", range(25)).missed()) == []


@pytest.mark.long
@pytest.mark.parametrize("process_std", [0.03, 0.1], ids=["mild", "its own"])
def test_a_corner_that_teaches_a_wrong_scale_stays_in_doubt(process_std):
    plant = Plant(built_in("cascaded_tanks", horizon=15, process_std=process_std))
    assert measure(plant, "gauss-newton", range(8)).undetected < 0.005


def test_one_iteration_a_sample_leaves_a_bound_on_ipopt_too():
    figures = measure(Plant(real_time(built_in("batch_reactor"))), "ipopt", range(3))
    assert figures.undetected == 0


def test_ipopt_does_not_leap_to_the_mirror_image_of_a_gain():
    plant = PLANTS["sensor gain"]()
    log = plant.log(15)[:60]
    history = Estimator(plant.problem.model, plant.problem.settings).run(log.y, log.u)
    assert (np.abs(history["gain"] - 1.25) < 3 * history.std_of("gain")).all()


def test_a_noisy_input_does_not_shrink_the_gain_that_it_multiplies():
    problem = built_in("battery", solver=GaussNewton(), input_std=0.5)
    scenario = replace(problem.scenario, duration=5e4, inputs={"current": lambda t: 2.0 if t % 40 >= 20 else -2.0})
    log = simulate(replace(problem, scenario=scenario))
    now = Estimator(problem.model, problem.settings).run(log.y, log.u)[-1]
    assert abs(now["resistance"] - 0.035) < 3.5 * now.std_of("resistance") < 0.0005  # least squares is 0.002 too low


def test_a_corner_of_a_table_does_not_fail_ipopt():
    problem = built_in("battery")
    log = simulate(problem, 6)[:20]
    assert Estimator(problem.model, problem.settings).run(log.y, log.u).usable.all()


@pytest.mark.long
def test_a_parameter_that_only_noise_excites_agrees_with_its_exact_posterior(solver):
    problem = lag(0.0, 1200)
    log = Plant(problem).log(1)
    now = Estimator(problem.model, replace(problem.settings, solver=solver())).run(log.y, log.u)[-1]
    rates = np.linspace(0.02, 2, 1000)  # a Kalman filter for each
    x, variance, likelihood = 0 * rates, 1 + 0 * rates, -0.5 * ((rates - 1) / 0.3) ** 2
    for y in log.y[:, 0]:
        total = variance + 0.1**2
        likelihood -= ((y - x) ** 2 / total + np.log(total)) / 2
        x = np.exp(-0.1 * rates) * (x + variance / total * (y - x))
        variance = np.exp(-0.2 * rates) * variance * 0.1**2 / total + 0.05**2
    weights = np.exp(likelihood - likelihood.max())
    mean, std = np.average(rates, weights=weights), np.cov(rates, aweights=weights, ddof=0) ** 0.5
    assert now["a"] == pytest.approx(mean, abs=0.5 * std)
    assert now.std_of("a") == pytest.approx(std, rel=0.2)
