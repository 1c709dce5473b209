"""`fit` where the noise is not white and Gaussian, and what the user can tell it."""

from dataclasses import replace

import numpy as np
import pytest
from trials.plant import Plant
from trials.plants import lag
from trials.sensors import WANDERING, swing, tank

from casadi_mhe import (
    Estimator,
    GaussMarkov,
    GaussNewton,
    InputError,
    Log,
    Model,
    Problem,
    Scenario,
    Sensor,
    Settings,
    Vector,
    fit,
    simulate,
)
from casadi_mhe.core import tuning


def changed(problem, **changes):
    return replace(problem, settings=replace(problem.settings, **changes))


def findings(result, kind):
    return [finding for finding in result.findings if finding.kind == kind]


def in_doubt(problem, log):
    return 1 - Estimator(problem.model, problem.settings).run(log.y, log.u, log.t).consistent.mean()


@pytest.mark.long
def test_a_wandering_sensor_gets_a_bias_and_a_line_to_paste(compiler):
    true = tank(WANDERING, 8000, solver=GaussNewton(), process_std={"level": 0.003})
    white = changed(true, sensors={}, measurement_std=0.1)
    log = Plant(true).log(0)
    result = fit(white, log)
    found = result.problem.settings.sensors["y"].bias
    assert (found.std, found.tau) == pytest.approx((0.1, 10), rel=0.35)
    assert (result.converged, result.margin) == (True, 1)
    (finding,) = findings(result, "bias")
    pasted = eval(f"dict({finding.message.splitlines()[-1]})")["sensors"]["y"].bias
    assert (pasted.std, pasted.tau) == pytest.approx((found.std, found.tau), rel=0.01)
    assert result.validate(Plant(true).log(1)).against_truth["outflow"].ratio < 3
    assert not fit(white, log, biases=False).problem.settings.sensors
    assert not fit(white, log, noise=False).problem.settings.sensors


@pytest.mark.long
def test_white_noise_gets_no_bias_and_next_to_no_margin(compiler):
    problem = changed(lag(1.0, 1000), solver=GaussNewton())
    results = [fit(problem, Plant(problem).log(seed)) for seed in range(40)]
    assert not any(result.problem.settings.sensors for result in results)
    assert np.mean([result.margin for result in results]) < 1.02


@pytest.mark.long
def test_of_two_sensors_only_the_one_that_wanders_gets_a_bias(compiler):
    true = tank(WANDERING, 3000, solver=GaussNewton())
    true = replace(true, model=replace(true.model, outputs=lambda x, u, p: {"y": x.level, "good": x.level}))
    assert list(fit(changed(true, sensors={}), Plant(true).log(0)).problem.settings.sensors) == ["y"]


@pytest.mark.long
def test_bursts_get_the_least_margin_that_will_do_and_a_wrong_model_a_finding(compiler):
    problem = changed(lag(1.0, 3000), solver=GaussNewton())
    log = Plant(problem).log(0)
    is_burst = np.arange(len(log)) % 300 >= 260
    log.y[is_burst, 0] += 0.25 * np.random.default_rng(0).normal(size=is_burst.sum())
    hold = ["process_std"]
    result, plain = fit(problem, log, hold=hold), fit(problem, log, hold=hold, margin=False)
    level = plain.problem.settings.measurement_std["y"]
    assert (plain.margin, result.problem.settings.process_std["x"]) == (1, 0.05)
    assert result.problem.settings.measurement_std["y"] == pytest.approx(result.margin * level)
    assert (
        in_doubt(result.problem, log)
        < 0.02
        < in_doubt(changed(plain.problem, measurement_std=(result.margin - 0.1) * level), log)
    )
    assert f"a margin of {result.margin:g}" in str(result)

    log = Plant(problem).log(0)
    log.y[2000:] += np.where(np.arange(1001) % 100 < 8, 30, 0)[:, None]  # steps that the model cannot make
    capped = fit(changed(problem, sensors={"y": Sensor(gate=4.5)}), log, biases=False, hold=hold)
    assert (capped.margin, len(findings(capped, "margin"))) == (tuning.LARGEST_MARGIN, 1)


@pytest.mark.long
def test_the_levels_of_every_kind_are_found(compiler):
    true = swing()
    log = simulate(replace(true, scenario=replace(true.scenario, duration=2000.0)))
    start = changed(true, disturbances={"rate": GaussMarkov(1.0, tau=0.5)}, process_density={"rate": 0.02})
    settings = fit(changed(start, solver=GaussNewton()), log).problem.settings
    found = settings.disturbances["rate"]
    assert (found.std, found.tau, settings.process_density["rate"]) == pytest.approx((0.3, 2, 0.1), rel=0.25)
    assert settings.sensors == true.settings.sensors  # a constant is one draw


@pytest.mark.long
@pytest.mark.parametrize(
    "sensor", [Sensor(relative_std=0.05), Sensor(range=(0.6, 1.5)), Sensor(resolution=0.1), Sensor(gate=4.5)], ids=repr
)
def test_a_real_sensor_does_not_mislead_the_fit(compiler, sensor):
    true = tank(sensor, 4000, solver=GaussNewton(), measurement_std=0.04)
    log = Plant(true, spikes=0.03 if sensor.gate else 0).log(0)
    start = replace(sensor, relative_std=0.2) if sensor.relative_std else sensor
    result = fit(changed(true, sensors={"y": start}, measurement_std=0.2, process_std={"level": 0.01}), log)
    settings = result.problem.settings
    assert (settings.measurement_std["y"], settings.process_std["level"]) == pytest.approx((0.04, 0.03), rel=0.15)
    assert (settings.sensors["y"].relative_std or 0) == pytest.approx(sensor.relative_std or 0, rel=0.15)
    assert abs(result.parameters["outflow"] - 0.8) < 3 * result.parameter_std["outflow"]
    assert result.findings == []


RANGES = Problem(
    Model(states=[Vector("r", 2)], dynamics=lambda x, u, p: {"r": -x.r}, outputs=lambda x, u, p: {"range": x.r}),
    Settings(dt=0.1, horizon=2, prior_std=1.0, process_std=0.05, measurement_std={"range": [0.1, 0.2]}),
    scenario=Scenario(duration=20.0, initial={"r": 0.0}, process_std=0.05),
)


def test_hold_keeps_a_level_and_tie_keeps_a_ratio():
    start = changed(RANGES, measurement_std={"range": [1.0, 2.0]}, process_std={"r": [0.06, 0.5]})
    settings = fit(start, simulate(RANGES), hold=["process_std.r[0]"], tie=["measurement_std.range"]).problem.settings
    first, second = settings.measurement_std.values()
    assert (first, second) == (pytest.approx(0.1, rel=0.15), pytest.approx(2 * first, rel=1e-12))
    assert list(settings.process_std.values()) == [0.06, pytest.approx(0.05, rel=0.5)]


@pytest.mark.long
def test_a_parameter_may_differ_from_log_to_log():
    driven = lag(1.0, 150)
    model = replace(
        driven.model, parameters={"a": 1.0, "b": 1.0}, dynamics=lambda x, u, p: {"x": p.b * u.u - p.a * x.x}
    )
    problem = Problem(model, replace(driven.settings, estimate=["a", "b"], prior_std=1.0))
    logs = [
        Plant(replace(problem, scenario=replace(driven.scenario, parameters={"a": 0.8, "b": gain}))).log(seed)
        for seed, gain in enumerate([0.5, 2.0, 1.0])
    ]
    result = fit(problem, logs[:2], per_log=["b"], noise=False)
    assert result.per_log == {"b": pytest.approx([0.5, 2.0], abs=0.2)}
    assert result.parameters == {"a": pytest.approx(0.8, abs=3 * result.parameter_std["a"])}
    assert result.parameter_std["a"] < 0.1
    assert (result.problem.model.parameters["b"], result.problem.settings.prior_std["b"]) == (1, 1)
    assert "b in log 2" in str(result)
    assert result.validate(logs[2]).open_loop_rmse["y"] < 0.2


@pytest.mark.long
def test_a_reference_tells_a_state_that_wanders_from_a_sensor_that_does(compiler):
    """The level is nearly certain, but an error that is as slow as an integrator's looks just like its noise."""
    true = tank(Sensor(bias=GaussMarkov(0.3, tau=300.0)), 3000, estimate=[], prior_std=0.5, process_std=1e-5)
    true = replace(true, model=replace(true.model, dynamics=lambda x, u, p: {"level": u.pump - 1}))
    white = changed(true, sensors={}, solver=GaussNewton())
    log, other = Plant(true).log(0), Plant(true).log(1)
    plain = fit(white, log)
    (finding,) = findings(plain, "raised")
    assert finding.names == ("process_std.level",)
    assert ("hold process_std.level" in finding.message, "reference" in finding.message) == (True, True)
    assert plain.validate(other).against_truth["level"].bars == "narrow"
    assert "Do not trust the error bars of level" in str(plain)
    for knowledge in ({"hold": ["process_std.level"]}, {"reference": {"level": 0.001}}):
        result = fit(white, log, **knowledge)
        assert result.problem.model.output_names == ("y",)
        assert result.validate(other).against_truth["level"].ratio < 2.5
        assert findings(result, "raised") == []


@pytest.mark.long
def test_the_knots_of_a_table_stop_neither_the_search_nor_the_error_bars(compiler):
    """The same curve as a table and as a formula. The filter's estimate crosses the knots all the time."""
    knots = np.linspace(-1, 4, 26)
    true = tank(Sensor(), 3000, solver=GaussNewton(), process_std={"level": 0.1}, measurement_std=0.1)
    formula, table = (
        replace(true, model=replace(true.model, outputs=lambda x, u, p, curve=curve: {"y": curve(x.level)}))
        for curve in (np.exp, lambda level: np.interp(level, knots, np.exp(knots)))
    )
    log = Plant(formula).log(0)
    expected, result = fit(formula, log, margin=False), fit(table, log, margin=False)
    assert result.converged
    assert result.parameter_std == pytest.approx(expected.parameter_std, rel=0.1)
    assert result.parameters == pytest.approx(expected.parameters, abs=expected.parameter_std["outflow"])


@pytest.mark.parametrize(
    ("choices", "words"),
    [
        ({"hold": ["process_std.y"]}, "Did you mean 'process_std.x'"),
        ({"hold": "process_std.x"}, "must be a list"),
        ({"hold": ["a"]}, "take it out of estimate"),
        ({"tie": ["input_std"]}, "not a noise level"),
        ({"per_log": ["x"]}, "not a parameter in estimate"),
        ({"reference": {"x": 0.1}}, "no log has its truth"),
        ({"reference": {"x": 0}}, "greater than zero"),
        ({"reference": {"y": 0.1}}, "not a state"),
        ({"margin": 2}, "True or False"),
    ],
)
def test_mistakes_are_named(choices, words):
    with pytest.raises(InputError, match=words):
        fit(lag(1.0, 5), Log(t=np.arange(5) / 10, y=np.ones((5, 1)), u=np.ones((5, 1))), **choices)
