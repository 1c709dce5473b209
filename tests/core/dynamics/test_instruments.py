"""An input's noise is not excitation. Where the true input is zero, a gain's posterior is its prior."""

from dataclasses import replace

import numpy as np
import pytest
from exported import build, replay
from helpers import long
from trials import awkward
from trials.plant import Plant
from twins import PAIR, assert_agree

from casadi_mhe import Estimator, GaussNewton, fit, smooth

CASES = {
    "in the outputs": (awkward.cell, "R", 0.08, 0.026),
    "in the dynamics": (awkward.heater, "gain", 2.0, 0.6),
}


@pytest.mark.long_natively
@pytest.mark.parametrize(
    ("case", "hold"),
    [("in the outputs", "after"), *(long("in the dynamics", hold) for hold in ("after", "before", "linear"))],
)
def test_at_rest_a_gain_keeps_its_prior(solver, case, hold):
    make, name, guess, std = CASES[case]
    problem = make(0.0)
    problem = replace(problem, settings=replace(problem.settings, input_hold=hold, horizon=4, solver=solver()))
    log = Plant(problem).log(0)[:150]
    now = Estimator(problem.model, problem.settings).run(log.y, log.u)[-1]
    assert now[name] == pytest.approx(guess, abs=0.1 * std)
    assert now.std_of(name) == pytest.approx(std, rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_so_it_does_in_smooth_and_fit(compiler, case):
    make, name, guess, std = CASES[case]
    problem = make(0.0)
    log = Plant(problem).log(0)
    smoothed = smooth(problem, log)[-1]
    assert (smoothed[name], smoothed.std_of(name)) == pytest.approx((guess, std), abs=0.1 * std)
    for noise in (False, True):
        result = fit(problem, log, noise=noise)
        assert (result.parameters[name], result.parameter_std[name]) == pytest.approx((guess, std), abs=0.1 * std)


@pytest.mark.long
@pytest.mark.parametrize("case", CASES)
def test_a_weak_swing_teaches_fit_the_true_gain(compiler, case):
    make, name, _, std = CASES[case]
    problem = make(0.0, swing=0.2)
    results = [fit(problem, Plant(problem).log(seed), noise=False) for seed in range(12)]
    errors = np.array(
        [(item.parameters[name] - problem.scenario.parameters[name]) / item.parameter_std[name] for item in results]
    )
    assert abs(errors.mean()) < 0.8
    assert errors.std() < 1.6
    assert max(item.parameter_std[name] for item in results) < std / 4


@pytest.mark.long
def test_a_time_constant_keeps_its_prior_while_the_plant_rests(compiler):
    problem = awkward.thermometer(step=0.0)
    log = Plant(problem).log(0)
    runs = [Estimator(problem.model, replace(problem.settings, solver=s)).run(log.y, log.u) for s in PAIR]
    assert_agree(*runs)
    result = fit(problem, log, noise=False)
    found = [(history[-1]["tau"], history[-1].std_of("tau")) for history in (*runs, smooth(problem, log))]
    for tau, std in [*found, (result.parameters["tau"], result.parameter_std["tau"])]:
        assert tau == pytest.approx(5, abs=0.4)
        assert std == pytest.approx(1, abs=0.05)


@pytest.mark.long
def test_the_model_may_be_undefined_at_an_instrument_of_zero(solver):
    problem = awkward.heater(0.4)
    model = replace(problem.model, dynamics=lambda x, u, p: {"rise": p.gain * np.log(u.power) - 0.2 * x.rise})
    history = Estimator(model, replace(problem.settings, solver=solver())).run([0.0, -1.7, -3.0], [0.4] * 3)
    assert history.usable.all()


@pytest.mark.long
def test_the_engines_and_the_export_agree(needs, tmp_path):
    needs("make", "cc")
    problem = awkward.cell(0.5, swing=0.3)
    log = Plant(problem).log(1)[:200]
    log.u[120:] += 1.0  # a jump
    log.y[120:] -= 0.1
    first, second = (Estimator(problem.model, replace(problem.settings, solver=s)).run(log.y, log.u) for s in PAIR)
    assert_agree(first, second)
    native = replace(problem, settings=replace(problem.settings, solver=GaussNewton()))
    estimates, _, _ = replay(build(native, tmp_path, precision="single"), log)
    assert (np.abs(estimates - second.x) < 0.02 * second.std).all()
