"""A program written against release 76402a8. It must pass on every later release, and so must never change.

It stands alone, and uses only the public names, the flags and the exported headers. It has what that release added to
the one before.
"""

import csv
import dataclasses
import datetime
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import casadi_mhe as mhe

HERE = Path(__file__).parent
needs_c = pytest.mark.skipif(not (shutil.which("cc") and shutil.which("make")), reason="needs cc and make")

MODEL = mhe.Model(
    states=["position", "velocity"],
    inputs=["force"],
    parameters={"stiffness": 3.0, "mass": 1.0},
    dynamics=lambda x, u, p: {"position": x.velocity, "velocity": (u.force - p.stiffness * x.position) / p.mass},
    outputs=lambda x, u, p: {"position": x.position},
    derived=lambda x, u, p: {"twice": 2 * x.position},
)
SETTINGS = mhe.Settings(
    dt=0.05,
    horizon=4,
    guess={"velocity": 0.0},
    estimate=["stiffness"],
    prior_std=2.0,
    process_std={"velocity": 1e-3},
    measurement_std=0.01,
    input_std={"force": 0.01},
    input_hold="linear",
    bounds={"stiffness": (0.0, None), "twice": (-9.0, 9.0)},
    integrator=None,
)
SCENARIO = mhe.Scenario(
    duration=3.0,
    initial={"position": 1.0, "velocity": 0.0},
    parameters={"stiffness": 4.0},
    inputs={"force": lambda t: 0.1 * np.sin(t)},
    input_std={"force": 0.01},
)
PROBLEM = mhe.Problem(MODEL, SETTINGS, scenario=SCENARIO)
T = 0.05 * np.arange(60)
Y, U = np.cos(2 * T), np.zeros(60)  # so the stiffness is 4
LAG = """
from casadi_mhe import Model, Problem, Scenario, Settings

model = Model(
    states=["x"],
    inputs=["u"],
    parameters={"rate": 1.5, "gain": 1.0},
    dynamics=lambda x, u, p: [p.rate * (p.gain * u.u - x.x)],
    outputs=lambda x, u, p: {"y": x.x},
)
settings = Settings(dt=0.1, horizon=2, estimate=["rate"], prior_std=1.0, measurement_std=0.01, process_std=0.001)
problem = Problem(model, settings, scenario=Scenario(duration=3.0, initial={"x": 0.0}, inputs={"u": 1.0}))
"""


def command(folder, line):
    done = subprocess.run(
        [sys.executable, "-m", "casadi_mhe", *line.split()], cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def shell(folder, line):
    return subprocess.run(line, shell=True, cwd=folder, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    "solver",
    [mhe.Ipopt(), pytest.param(mhe.GaussNewton(relinearise=0.01), marks=needs_c)],
    ids=lambda solver: solver.name,
)
def test_an_estimator(solver):
    estimator = mhe.Estimator(MODEL, dataclasses.replace(SETTINGS, solver=solver))
    history = estimator.run(y=Y[:58], u=U[:58], t=T[:58], std=np.full(58, 0.02), progress=None)
    assert MODEL.derived_names == ("twice",)
    assert list(history.keys()) == list(dict(history)) == ["position", "velocity", "stiffness", "twice"]
    assert "twice" in history
    assert history.std_of("twice") == pytest.approx(2 * history.std_of("position"))
    assert (history.doubt.shape, history.predicted_std.shape) == ((58,), (58, 1))

    estimator.update(
        measurement_std={"position": 0.02},
        process_std={"velocity": 2e-3},
        input_std={"force": 0.02},
        bounds={"stiffness": (1.0, None)},
        parameters={"mass": 1.0},
    )
    now = estimator.step({"position": Y[58]}, {"force": 0.0}, T[58], std={"position": 0.01})
    assert now["stiffness"] == pytest.approx(4.0, abs=0.02)
    assert now["twice"] == pytest.approx(2 * Y[58], abs=0.01)
    assert (now.doubt, now.consistent) == (mhe.Doubt(0), True)
    assert 0.01 < now.predicted_std[0] < 0.02
    assert estimator.window()["position"] == pytest.approx(Y[55:59], abs=0.005)
    ahead = estimator.forecast(count=2, u=[[0.0], [0.0]])
    assert ahead["position"] == pytest.approx(np.cos(2 * (T[58] + np.array([0.05, 0.1]))), abs=0.005)


def test_a_frame_of_results():
    pytest.importorskip("pandas")
    frame = mhe.Estimator(MODEL, SETTINGS).run(Y[:3], U[:3]).to_pandas()
    assert frame.index.name == "t"
    assert {"position", "position_std", "twice"} <= set(frame.columns)


def test_vectors_time_periods_and_algebraic_states():
    model = mhe.Model(
        states=[mhe.Vector(name="angle", size=2)],
        algebraics=["speed"],
        parameters={"shares": np.array([1.0, 2.0])},
        dynamics=lambda x, u, p, t: {"angle": p.shares * x.speed},
        equations=lambda x, u, p, t: [x.speed - 2 * t],
        outputs=lambda x, u, p: {"compass": x.angle[0]},
        periods={"compass": 1.0},
    )
    radau = mhe.Radau(tolerance=1e-6, max_steps=1000)
    settings = mhe.Settings(dt=0.5, horizon=2, prior_std={"angle": 1e-3}, measurement_std=0.01, integrator=radau)
    estimator = mhe.Estimator(model, dataclasses.replace(settings, guess={"angle": 0.0}))
    start = datetime.datetime(2026, 1, 1)
    for t in (0.0, 0.5, 1.0, 1.5):
        now = estimator.step({"compass": t**2 % 1}, t=start + datetime.timedelta(seconds=t))
    assert model.states == ("angle[0]", "angle[1]")
    assert now["angle"] == pytest.approx([2.25, 4.5], abs=1e-4)
    assert now["speed"] == pytest.approx(3.0)


def test_the_constants():
    names = "UNUSABLE MISFIT UNEXPECTED BIASED COARSE_STEP UNSUPPORTED UNDETERMINED UNCONVERGED NONLINEAR"
    assert [int(mhe.Doubt[name]) for name in names.split()] == [2**bit for bit in range(9)]
    assert (mhe.Status.INTEGRATION_FAILED, mhe.Status.INTEGRATION_FAILED.usable) == (19, False)
    assert isinstance(mhe.__version__, str)


def test_fitting_and_smoothing(tmp_path):
    log, other = mhe.simulate(PROBLEM, 0), mhe.simulate(PROBLEM, 1)
    assert log.std is None
    result = mhe.fit(problem=PROBLEM, logs=[log], noise=False, method="prediction", progress=None)
    assert result.converged
    assert result.parameters["stiffness"] == pytest.approx(4.0, abs=4 * result.parameter_std["stiffness"])
    assert all(finding.kind and finding.message and finding.names for finding in result.findings)
    validation = result.validate(other)
    assert validation.prediction_rmse["position"] < 0.05
    assert validation.open_loop_rmse["position"] < 0.2
    assert {"states", "fit", "open_loop"} <= set(result.figures())
    result.save(path=tmp_path / "fitted.json", suggest=False)
    tuned = mhe.load_fitted(path=tmp_path / "fitted.json", problem=PROBLEM)
    assert tuned.model.parameters["stiffness"] == result.problem.model.parameters["stiffness"]

    history = mhe.smooth(problem=tuned, log=other)
    assert history["position"] == pytest.approx(other.truth["position"], abs=0.02)
    assert {"states", "fit"} <= set(mhe.plot(history=history, log=other))


def test_reading_logs(tmp_path):
    (tmp_path / "wide.txt").write_text("t|position|force|noise\n0|1.5|0|0.1\n0.05|2\n0.1|2.5|1|0.2\n")
    log = mhe.read_log(tmp_path / "wide.txt", PROBLEM, delimiter="|", uneven_rows="drop", std={"position": "noise"})
    np.testing.assert_allclose(np.column_stack([log.t, log.y, log.std]), [[0, 1.5, 0.1], [0.1, 2.5, 0.2]])
    (tmp_path / "long.csv").write_text("t,what,is\n0,position,1.5\n0,force,0\n0.05,position,2\n0.05,force,1\n")
    log = mhe.read_log(tmp_path / "long.csv", PROBLEM, tag="what", value="is")
    np.testing.assert_allclose(np.column_stack([log.t, log.y, log.u]), [[0, 1.5, 0], [0.05, 2, 1]])


def test_the_commands(tmp_path):
    (tmp_path / "lag.py").write_text(LAG)
    rows = "".join(f"{k / 10}|1|{1 - np.exp(-k / 5)}|0.01\n" for k in range(30))
    (tmp_path / "log.txt").write_text("t|u|y|noise\n" + rows)
    reading = "--data log.txt --delimiter | --uneven-rows drop --std y=noise --tag none"
    command(tmp_path, f"fit lag.py {reading} --validate log.txt --method simulation --keep-noise --no-plots --out a")
    assert json.loads((tmp_path / "a" / "fitted.json").read_text())["converged"] is True
    command(tmp_path, f"run lag.py {reading} --fitted a/fitted.json --smooth --no-plots --out b")
    with open(tmp_path / "b" / "estimates.csv", newline="") as file:
        assert float(next(csv.DictReader(file))["rate"]) == pytest.approx(2.0, abs=0.01)
    assert {"--show", "--value"} <= set(command(tmp_path, "run --help").split())
    command(tmp_path, "export lag.py --fitted a/fitted.json --adjustable gain --out c")
    assert "MHE_P_GAIN" in (tmp_path / "c" / "mhe_config.h").read_text()


@needs_c
@pytest.mark.filterwarnings("ignore:Single precision was not checked")
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_exported_estimator(precision, tmp_path):
    settings = dataclasses.replace(SETTINGS, solver=mhe.GaussNewton())
    problem = dataclasses.replace(PROBLEM, settings=settings, scenario=None)
    mhe.export(problem, tmp_path, prefix="spring", precision=precision, adjustable=["mass"], log=None)
    shutil.copy(HERE / "estimator_76402a8.c", tmp_path / "main.c")
    shell(tmp_path, "cc -std=c99 -Wall -Wextra -Werror -c main.c && cc -std=c99 main.o spring*.c -lm -o main")
    assert float(shell(tmp_path, "./main")) == pytest.approx(4.0, abs=0.02)


@needs_c
def test_the_exported_status_of_an_implicit_model(tmp_path):
    settings = dataclasses.replace(SETTINGS, integrator=mhe.Radau())
    mhe.export(dataclasses.replace(PROBLEM, settings=settings), tmp_path, prefix="spring")
    (tmp_path / "main.c").write_text('#include "spring.h"\nint main(void) { return SPRING_INTEGRATION_FAILED != 19; }')
    assert shell(tmp_path, "cc -std=c99 main.c -o main && ./main") == ""


@needs_c
def test_the_exported_window_has_a_time(tmp_path):
    settings = dataclasses.replace(SETTINGS, bounds={}, input_std=None)
    mhe.export(dataclasses.replace(PROBLEM, settings=settings), tmp_path, solver="sqp", prefix="spring")
    (tmp_path / "main.c").write_text('#include "spring.h"\nspring_window window = {.t = 1.0};\n')
    assert shell(tmp_path, "cc -std=c99 -Werror -c main.c") == ""
