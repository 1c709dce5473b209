"""A program written against release 5fed606. It must pass on every later release, and so must never change.

It stands alone, and uses only the public names, the flags and the exported headers.
"""

import csv
import dataclasses
import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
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
    dynamics=lambda x, u, p: {"position": x[1], "velocity": (u.force - p["stiffness"] * x.position) / p.mass},
    outputs=lambda x, u, p: {"position": x.position},
    discrete=False,
)
SETTINGS = mhe.Settings(
    dt=0.05,
    horizon=6,
    guess={"velocity": 0.0},
    estimate=["stiffness"],
    prior_std=2.0,
    process_std={"velocity": 1e-3},
    measurement_std={"position": 0.01},
    measurement_weights=None,
    bounds={"stiffness": (0.0, None)},
    stride=1,
    substeps=1,
    filters=(),
    sampling=None,
    solver=mhe.Ipopt(),
    loss=None,
    recovery=None,
)
SCENARIO = mhe.Scenario(
    duration=3.0,
    initial={"position": 1.0, "velocity": 0.0},
    parameters={"stiffness": 4.0},
    inputs={"force": lambda t: 0.1 * np.sin(t)},
    measurement_std=None,
    process_std=None,
)
PROBLEM = mhe.Problem(
    MODEL,
    SETTINGS,
    variants={"short": dataclasses.replace(SETTINGS, horizon=3)},
    scenario=SCENARIO,
    columns={"position": "Encoder"},
    description="A spring",
)
T = 0.05 * np.arange(60)
Y, U = np.cos(2 * T), np.zeros(60)  # so the stiffness is 4
FIELDS = (
    "t x covariance std covariance_kind predicted status usable misfit consistent solved iterations cost restarted "
    "richness residual solve_time step_time"
)


def command(folder, line, code=0):
    done = subprocess.run(
        [sys.executable, "-m", "casadi_mhe", *line.split()], cwd=folder, capture_output=True, text=True, check=False
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout


def shell(folder, line, text=""):
    return subprocess.run(line, shell=True, cwd=folder, input=text, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    "solver",
    [
        mhe.Ipopt(max_iterations=50, tolerance=1e-8, warm_start=True, hessian="gauss-newton"),
        mhe.Fatrop(hessian="exact"),
        mhe.Sqp(hessian="gauss-newton"),
        pytest.param(mhe.GaussNewton(max_iterations=50, tolerance=1e-8, warm_start=True), marks=needs_c),
    ],
    ids=lambda solver: solver.name,
)
def test_an_estimator(solver, tmp_path):
    settings = dataclasses.replace(SETTINGS, solver=solver)
    estimator, counts = mhe.Estimator(model=MODEL, settings=settings), []
    assert (estimator.model, estimator.settings) == (MODEL, settings)
    assert estimator.setup_time > 0
    history = estimator.run(Y[:57], U[:57], T[:57], progress=counts.append)
    assert isinstance(history, mhe.History)
    assert sum(counts) == len(history) == len(list(history)) == 57
    assert all(len(getattr(history, field)) == 57 for field in FIELDS.split())
    assert history.names == ("position", "velocity", "stiffness")
    assert history.covariance.shape == (57, 3, 3)
    assert history[10:20]["velocity"][0] == history[10]["velocity"] == history.x[10, 1]

    estimator.step(np.nan, 0.0)
    assert estimator.amend(t=T[57], y={"position": Y[57]}).usable
    estimator.step(y={"position": Y[58]}, u={"force": 0.0}, t=T[58])
    estimator.save(path=tmp_path / "saved.json")
    again = mhe.Estimator(MODEL, settings)
    again.restore(path=tmp_path / "saved.json")
    now = again.step([Y[59]], [0.0])
    assert isinstance(now, mhe.Estimate)
    assert all(getattr(now, field) is not None for field in FIELDS.split())
    assert now.t == pytest.approx(T[59])
    assert now.x == pytest.approx([Y[59], -2 * np.sin(2 * T[59]), 4.0], abs=0.01)
    assert (now.usable, now.consistent, now.solved, now.restarted) == (True, True, True, False)
    assert now.status is mhe.Status.CONVERGED
    assert now.covariance_kind is mhe.CovarianceKind.LINEARISED
    with pytest.raises(mhe.InputError):
        again.step(0.0, 0.0, t=0.0)


def test_the_options():
    own = mhe.Filter(gamma=lambda xf, y: 0.5 * xf + 0.5 * y, beta=lambda xf: xf, initial=(0.0,), std=0.1)
    settings = dataclasses.replace(
        SETTINGS,
        stride=2,
        measurement_std=None,
        measurement_weights=[[1e4]],
        filters=[mhe.DirtyDerivative(0.1, outputs=["position"]), mhe.LossyIntegrator(tau=1.0), own],
        sampling=mhe.AdaptiveSampling(min_richness=0.0, min_residual=0.0, max_gap=4),
        loss=mhe.Huber(threshold=3.0),
        recovery=mhe.Multistart(4, patience=5, seed=0),
    )
    history = mhe.Estimator(MODEL, settings).run({"position": Y}, {"force": U})
    assert history.solved.tolist() == [True, False] * 30
    assert history["stiffness"][-1] == pytest.approx(4.0, abs=0.02)


def test_the_constants_and_errors():
    names = "CONVERGED ITERATION_LIMIT STALLED PROPAGATED SKIPPED INFINITE_READING WAITING SOLVER_FAILED"
    assert [mhe.Status[name] for name in [*names.split(), "MODEL_NOT_FINITE"]] == [0, 1, 2, 3, 4, 5, 16, 17, 18]
    assert [mhe.CovarianceKind[name] for name in ("NONE", "APPROXIMATE", "LINEARISED")] == [0, 1, 2]
    assert (mhe.Status.CONVERGED.converged, mhe.Status.WAITING.usable) == (True, False)
    assert isinstance(mhe.Status.STALLED.message, str)
    assert issubclass(mhe.InputError, ValueError)
    assert issubclass(mhe.CompilerError, RuntimeError)
    assert issubclass(mhe.Interrupted, KeyboardInterrupt)
    assert mhe.Interrupted("so far").partial == "so far"
    assert MODEL.output_names == ("position",)


def test_the_tools(tmp_path):
    log = mhe.simulate(PROBLEM, seed=1)
    assert (len(log), log.y.shape, log.u.shape, log.notes) == (61, (61, 1), (61, 1), ())
    assert PROBLEM.variant("short").horizon == 3
    assert mhe.load_problem("van_der_pol").model.states == ("x1", "x2")
    assert mhe.check(PROBLEM, log=None) == []
    coarse = dataclasses.replace(PROBLEM, settings=dataclasses.replace(SETTINGS, dt=0.9))
    assert "step" in [finding.kind for finding in mhe.check(coarse) if finding.names and finding.message]

    own = mhe.Log(t=log.t, y=log.y, u=log.u, truth=log.truth)[:30]
    with ThreadPoolExecutor(1) as pool:
        options = {"seeds": 1, "settle": 1.0, "baseline": True, "workers": None, "progress": lambda done, total: None}
        comparison = mhe.compare(PROBLEM, {"horizon": [2, 4]}, log=own, executor=pool, **options)
    assert [row.cell["solver"] for row in comparison.rows] == ["ipopt", "ipopt", "ekf"]
    assert all(row.error < 0.2 and row.failures == 0 for row in comparison.rows)
    assert tmp_path / "comparison.csv" in comparison.save(tmp_path)
    history = mhe.Estimator(MODEL, SETTINGS).run(own.y, own.u, own.t)
    assert tmp_path / "states.png" in mhe.save_plots(history, own, tmp_path)

    (tmp_path / "log.csv").write_text("Clock;Encoder;F\n0;1,5;0\n50;-999;\n100;2,5;1\n")
    options = {"time_unit": "ms", "date_order": "day-first", "time_order": "sort", "missing_input": "hold"}
    options |= {"blank_rows": "skip", "decimal": "comma", "encoding": "utf-8", "sheet": None, "missing": [-999]}
    read = mhe.read_log(tmp_path / "log.csv", PROBLEM, time="Clock", columns={"force": "F"}, **options)
    np.testing.assert_allclose(
        np.column_stack([read.t, read.y, read.u]), [[0, 1.5, 0], [0.05, np.nan, 0], [0.1, 2.5, 1]]
    )


def test_the_commands(tmp_path):
    assert command(tmp_path, "--version").startswith("casadi-mhe ")
    assert "batch_reactor" in command(tmp_path, "list")
    command(tmp_path, "new plant.py")
    command(tmp_path, "check plant.py --variant fast --set horizon=10")
    command(tmp_path, "check runaway --variant sparse", code=1)
    command(tmp_path, "run absent.py", code=2)

    (tmp_path / "log.csv").write_text("clock,gauge\n" + "".join(f"{100 * k},{4 - 0.1 * k}\n" for k in range(6)))
    reading = (
        "--data log.csv --time clock --column P=gauge --missing none --encoding utf-8 --time-unit ms "
        "--date-order day-first --time-order drop --missing-input hold --blank-rows skip --decimal point"
    )
    command(tmp_path, f"run batch_reactor {reading} --solver sqp --seed 1 --settle 0.2 --no-plots --out a")
    with open(tmp_path / "a" / "estimates.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert (header, len(rows)) == (["t", "PA", "PB", "PA_std", "PB_std", "solved", "status"], 6)
    columns = "t,iterations,cost,richness,residual,misfit,consistent,restarted,solve_time,step_time"
    assert (tmp_path / "a" / "diagnostics.csv").read_text().startswith(columns)
    keys = (
        "solver samples interrupted solves iterations restarts unusable inconsistent statuses covariance setup_time "
        "total_step_time median_step_time final final_std scored_from rmse prediction_rmse warnings"
    )
    assert set(keys.split()) <= set(json.loads((tmp_path / "a" / "summary.json").read_text()))

    grid = (
        "--variant default --solver ipopt --horizon 2 3 --stride 1 --max-iterations 20 --tolerance 1e-6 "
        "--warm-start on --hessian exact --min-richness 0 --min-residual 0 --max-gap 4 --grid substeps=1 --seeds 1"
    )
    command(tmp_path, f"compare batch_reactor {reading} {grid} --set guess.PA=1 --workers 1 --out b")
    assert len((tmp_path / "b" / "comparison.csv").read_text().splitlines()) == 4
    assert {"--sheet", "--scheduler"} <= set(command(tmp_path, "compare --help").split())
    command(tmp_path, "export batch_reactor --out c --solver gauss-newton --prefix tank --precision single")
    assert (tmp_path / "c" / "tank.h").is_file()


@needs_c
@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_exported_estimator(precision, tmp_path):
    files = mhe.export(PROBLEM, tmp_path, solver="gauss-newton", prefix="spring", precision=precision)
    assert {"spring.h", "spring_config.h", "Makefile", "CMakeLists.txt"} <= {path.name for path in files}
    shutil.copy(HERE / "estimator_5fed606.c", tmp_path / "main.c")
    shell(tmp_path, "make -j2 CFLAGS=-O0 && cc -std=c99 -Wall -Wextra -Werror main.c libspring.a -lm -o main")
    assert float(shell(tmp_path, "./main")) == pytest.approx(4.0, abs=0.01)
    samples = "".join(f"{t},0,{y}\n" for t, y in zip(T, Y, strict=True))
    last = np.array(shell(tmp_path, "./replay --status", samples).splitlines()[-1].split(","), dtype=float)
    assert last == pytest.approx([T[-1], Y[-1], -2 * np.sin(2 * T[-1]), 4.0, 1, 0], abs=0.01)


@needs_c
def test_the_exported_window_solver(tmp_path):
    mhe.export(PROBLEM, tmp_path, solver="sqp", prefix="spring")
    shutil.copy(HERE / "window_5fed606.c", tmp_path / "main.c")
    shell(tmp_path, "cc -std=c99 main.c spring*.c -lm -o main")
    assert float(shell(tmp_path, "./main")) == pytest.approx(Y[5], abs=0.005)
