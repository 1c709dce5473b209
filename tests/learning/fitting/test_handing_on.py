"""What a fit leaves in its problem and in fitted.json."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT
from trials.plant import Plant
from trials.plants import lag
from trials.sensors import WANDERING, tank

from casadi_mhe import Estimator, GaussMarkov, InputError, Problem, Sensor, fit, load_fitted, smooth
from casadi_mhe.cli import main
from casadi_mhe.core import tuning

_LAG = lag(1.0, 200)
# A slow input shows little more than the ratio of these two.
GAINS = Problem(
    replace(_LAG.model, parameters={"a": 1.0, "b": 1.1}, dynamics=lambda x, u, p: {"x": p.b * u.u - p.a * x.x}),
    replace(_LAG.settings, estimate=["a", "b"], prior_std=1.0, process_std={"x": 0.003}, measurement_std=0.02),
    scenario=replace(_LAG.scenario, inputs={"u": lambda t: 1 + 0.1 * np.sin(0.3 * t)}, initial={"x": 1.3}),
)
LOGS = [Plant(GAINS).log(seed) for seed in range(3)]


@pytest.fixture(scope="module")
def result():
    return fit(GAINS, LOGS[0], noise=False)


def saved_and_loaded(result, folder, problem=GAINS, edit=lambda document: None):
    path = folder / "fitted.json"
    result.save(path, suggest=False)
    document = json.loads(path.read_text())
    edit(document)
    path.write_text(json.dumps(document))
    return load_fitted(path, problem)


def test_the_parameters_keep_their_correlation(result, tmp_path):
    whole = smooth(GAINS, LOGS[0])[-1].covariance[1:, 1:]
    ratio = np.array([-result.parameters["b"] / result.parameters["a"], 1])  # the narrow direction
    assert whole[0, 1] ** 2 > 0.99 * whole[0, 0] * whole[1, 1]
    assert ratio @ result.parameter_covariance @ ratio == pytest.approx(ratio @ whole @ ratio, rel=0.5)
    for problem in (result.problem, saved_and_loaded(result, tmp_path)):
        first = Estimator(problem.model, problem.settings).forecast(1, [1.0])[0]
        np.testing.assert_allclose(first.covariance[1:, 1:], result.parameter_covariance, rtol=1e-9)


@pytest.mark.long
def test_smooth_does_not_count_a_fitted_log_twice(result, tmp_path):
    def std(problem, log):
        return smooth(problem, log).std_of("a")[-1]

    once = std(GAINS, LOGS[0])
    assert std(result.problem, LOGS[0]) == pytest.approx(once, rel=0.05)
    assert std(saved_and_loaded(result, tmp_path), LOGS[0][:150]) > once  # a part of it is known too
    assert std(result.problem, LOGS[1]) < 0.85 * once
    assert fit(result.problem, LOGS[0], noise=False).parameter_std == pytest.approx(result.parameter_std, rel=0.02)


@pytest.mark.long
def test_one_of_several_logs_keeps_what_the_others_taught():
    together = fit(GAINS, LOGS, noise=False)
    assert 0.9 < smooth(together.problem, LOGS[1]).std_of("a")[-1] / together.parameter_std["a"] < 1.3


def test_a_variant_keeps_its_drift_and_its_narrower_prior(result, tmp_path):
    tracking = replace(GAINS.settings, process_std={"x": 0.1, "a": 0.01})
    sure = replace(GAINS.settings, prior_std={"x": 1.0, "a": 1e-3, "b": 1.0})
    steady = replace(GAINS.settings, process_std={"x": 0.1, "a": 0.0})
    variants = saved_and_loaded(
        result, tmp_path, replace(GAINS, variants={"tracking": tracking, "sure": sure, "steady": steady})
    ).variants
    assert dict(variants["tracking"].process_std) == {"x": 0.003, "a": 0.01}
    assert dict(variants["steady"].process_std) == {"x": 0.003}
    assert variants["sure"].prior_std["a"] == pytest.approx(1e-3)
    assert variants["sure"].prior_std["b"] < 0.2 * result.parameter_std["b"]  # which follows from a


def test_a_fit_that_did_not_converge_leaves_the_prior_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "FIT_EVALUATIONS", 1)
    result = fit(GAINS, LOGS[0], noise=False)
    assert not result.converged
    assert result.problem.settings.prior_std == saved_and_loaded(result, tmp_path).settings.prior_std == 1


@pytest.mark.parametrize(
    ("part", "entry", "words"),
    [
        ("process_std", {"X": 0.1}, "process_std names 'X'.*Did you mean 'x'"),
        ("process_density", {"X": 0.1}, "process_density names 'X'"),
        ("parameters", {"A": {"value": 1, "std": 1}}, "parameters names 'A'.*Did you mean 'a'"),
        ("correlation", {"b": {"A": 0.5}}, "correlation names 'A'"),
        ("correlation", {"b": {"a": 1.5}}, "positive semi-definite"),
        ("sensors", {"Y.bias.std": 0.1}, "sensors names 'Y'"),
        ("sensors", {"y.bais.std": 0.1}, "Did you mean 'bias'"),
        ("sensor", {}, "Did you mean 'sensors'"),
    ],
)
def test_a_mistyped_name_is_refused(result, part, entry, words, tmp_path):
    with pytest.raises(InputError, match=words):
        saved_and_loaded(result, tmp_path, edit=lambda document: document.setdefault(part, {}).update(entry))


def test_version_2_opens():
    path = ROOT / "tests/fixtures/fitted_version_2.json"
    document = json.loads(path.read_text())
    settings = load_fitted(path, GAINS).settings
    levels = document["sensors"]
    assert settings.sensors == {"y": Sensor(bias=GaussMarkov(levels["y.bias.std"], levels["y.bias.tau"]))}
    assert settings.process_density == document["process_density"] != {}
    a, b = (item["std"] for item in document["parameters"].values())
    assert settings.prior_std.matrix[1, 2] == pytest.approx(a * b * document["correlation"]["b"]["a"])


@pytest.mark.long
def test_the_commands_take_the_flags_and_know_the_log(compiler, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plant.py").write_text(
        "from casadi_mhe import *\nfrom trials.sensors import tank\nproblem = tank(Sensor(), solver=GaussNewton())\n"
    )
    for seed in range(2):
        log = Plant(tank(WANDERING, 2000)).log(seed)
        table = np.column_stack([log.t, log.u, log.y, log.truth["level"]])
        np.savetxt(f"{seed}.csv", table, delimiter=",", header="t,pump,y,level", comments="")

    def call(command):
        assert main([*command.split(), "--no-plots"]) == 0
        return capsys.readouterr().out

    printed = call(
        "fit plant.py --data 0.csv --validate 1.csv --hold process_std.level --reference level=0.01 --out fit"
    )
    fitted = json.loads((tmp_path / "fit/fitted.json").read_text())
    assert "sensors={'y': Sensor(bias=GaussMarkov(" in printed
    assert "The error bars of level agree with the truth" in printed
    assert fitted["process_std"] == {"level": 0.03}
    assert "The fit has seen this log" in call("run plant.py --data 0.csv --fitted fit/fitted.json")
    summary = json.loads((tmp_path / "results/summary.json").read_text())
    assert summary["final_std"]["outflow"] > fitted["parameters"]["outflow"]["std"]
    assert "y_bias_std" in (tmp_path / "results/estimates.csv").read_text().splitlines()[0]
    assert "has seen" not in call("run plant.py --data 1.csv --fitted fit/fitted.json --set sensors.y.gate=5 --smooth")

    printed = call("fit plant.py --data 0.csv 1.csv --per-log outflow --tie process_std --no-biases --no-margin")
    assert ("outflow in log 2" in printed, "bias.std" in printed, "margin" in printed) == (True, False, False)
