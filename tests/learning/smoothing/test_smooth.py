"""`smooth`, against the Rauch-Tung-Striebel smoother and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from core.dynamics import test_constraints as disc
from core.dynamics import test_inputs as held
from helpers import built_in, errors, estimate, rms, simulated
from linear import LinearPlant
from trials.plants import Plant, lag

from casadi_mhe import Doubt, Estimator, GaussNewton, Huber, InputError, Ipopt, Log, Problem, Status, smooth
from casadi_mhe.learning.smoothing import smoother
from casadi_mhe.native import looped


def log_of(y, u=None, t=None, **more):
    return Log(
        t=np.arange(len(y), dtype=float) if t is None else t, y=y, u=np.empty((len(y), 0)) if u is None else u, **more
    )


@pytest.mark.parametrize(
    ("states", "patience"), [(3, 9e9), (3, 0), (18, 9e9)], ids=["interpreted", "compiled", "large"]
)
def test_it_is_the_rauch_tung_striebel_smoother(states, patience, monkeypatch):
    monkeypatch.setattr(looped, "PATIENCE", patience)
    monkeypatch.setattr(smoother, "_CHUNK_ENTRIES", 1)  # so that the log has several parts
    plant = LinearPlant.random(4, states)
    plant.process_std[1] = 0
    _, y, u = plant.simulate(150)
    y[10:20], y[::3, 0] = np.nan, np.nan
    history, (means, covariances) = (
        smooth(Problem(plant.model(), plant.settings(horizon=2)), log_of(y, u)),
        plant.smoother(y, u),
    )
    np.testing.assert_allclose(history.x, means, atol=1e-6)
    np.testing.assert_allclose(history.covariance, covariances, atol=1e-8)
    assert set(history.status) == {Status.CONVERGED}
    assert history.consistent.all()


@pytest.mark.parametrize(("hold", "prior"), [("after", 1.0), ("before", 1.0), ("linear", None)])
def test_it_takes_uneven_times_holds_input_noise_and_no_prior(hold, prior):
    problem = Problem(held.plant(), held.settings(hold, Ipopt(), prior_std=prior, stride=3, horizon=3))
    expected = held.posterior(hold, held.Y, 0.2, prior=prior or 1e3)
    held.assert_equals(smooth(problem, log_of(held.Y, held.U, held.T)), expected, slice(None))


def test_correlated_sensors_and_a_std_of_their_own_are_as_in_the_window():
    plant = LinearPlant.random(5)
    _, y, u = plant.simulate(12)
    y[3, 0], std = np.nan, np.where(np.arange(24).reshape(12, 2) % 5, np.nan, 0.7)
    settings = plant.settings(horizon=12, measurement_std=None, measurement_weights=[[40, 25], [25, 30]])
    running = Estimator(plant.model(), settings)
    running.run(y, u, std=std)
    history = smooth(Problem(plant.model(), settings), log_of(y, u, std=std))
    np.testing.assert_allclose(history.x, running.window().x, atol=1e-6)
    np.testing.assert_allclose(history.covariance, running.window().covariance, atol=1e-8)


@pytest.mark.parametrize("radius", [(0.9, 1.0), (1, 1)])
def test_within_constraints_it_is_scipys_optimum(radius):
    bounds = {"radius": radius, "angle": (0.1, 1.8), "b": (None, 0.98)}
    history = smooth(Problem(disc.DISC, replace(disc.SETTINGS, horizon=2, bounds=bounds)), log_of(disc.Y))
    np.testing.assert_allclose(history.x, disc.scipy_optimum(bounds)[0], atol=1e-5)
    assert history["angle"].max() == pytest.approx(1.8, abs=1e-6)
    assert history.status[0] is Status.CONVERGED


def test_the_reactor_is_right_from_its_first_sample_and_stays_on_a_bound():
    problem, log = built_in("batch_reactor"), simulated("batch_reactor")
    history = smooth(problem, log)
    assert (np.abs(errors(history, log)) < 3.5 * history.std).all()
    assert rms(errors(history, log)) < rms(errors(estimate("batch_reactor", Ipopt, log), log)) / 5
    spent = smooth(problem, simulated("batch_reactor", 1, initial={"PA": 0, "PB": 4}, process_std=None))
    assert (spent.x.min() >= 0, spent.status[0]) == (True, Status.CONVERGED)


def test_a_parameter_that_only_noise_excites_does_not_drift(compiler):
    problem = lag(0.0, 1000)
    problem, offs = replace(problem, settings=replace(problem.settings, solver=GaussNewton())), []
    for seed in range(8):
        history = smooth(problem, log := Plant(problem).log(seed))
        assert np.ptp(history["a"]) < 1e-9
        assert 0.9 < np.mean(np.abs(history["x"] - log.truth["x"]) < 1.96 * history.std_of("x")) < 0.99
        offs.append((history["a"][0] - 0.8) / history.std_of("a")[0])
    assert abs(np.mean(offs)) < 1


def test_outliers_are_shrugged_off_under_huber_and_doubted_without():
    problem, log = built_in("van_der_pol"), simulated("van_der_pol", duration=8.0)
    log.y[80] += 1.0
    robust = smooth(replace(problem, settings=replace(problem.settings, loss=Huber())), log)
    assert (np.abs(errors(robust, log)) < 4 * robust.std).all()
    plain = smooth(problem, log)
    assert Doubt.UNEXPECTED in plain.doubt[80]
    assert not plain.consistent[72:90].any()


@pytest.mark.long
@pytest.mark.parametrize(("name", "duration"), [("attitude", 4.0), ("stiff_reactor", 40.0), ("battery", 600.0)])
def test_the_error_bars_hold_on_other_kinds_of_model(name, duration):
    history = smooth(built_in(name), log := simulated(name, duration=duration))
    for key in history.keys():  # noqa: SIM118
        assert (np.abs(history[key] - log.truth[key]) < 4.5 * history.std_of(key) + 1e-8).all()


def test_no_stated_noise_gives_no_error_bars_and_bad_logs_are_named():
    plant = LinearPlant.random(5)
    x, y, u = plant.simulate(20, noise=0)
    problem = Problem(plant.model(), plant.settings(prior_std=None, process_std=None, measurement_std=None))
    history = smooth(problem, log_of(y, u))
    np.testing.assert_allclose(history.x, x, atol=1e-6)
    assert np.isnan(history.std).all()
    for log, message in ((y, "must be a Log"), (log_of(y * np.nan, u), "no readings"), (log_of(y), "samples x 1")):
        with pytest.raises(InputError, match=message):
            smooth(problem, log)
