"""The counts and errors of the paper's experiments and of the other problems, on a few seeds."""

import re
import sys

import numpy as np
import pytest
from helpers import ROOT, built_in, shell
from paper import claims, experiments, figures

from casadi_mhe import GaussNewton, Ipopt, compare


def script(name, *arguments, folder):
    return shell(sys.executable, ROOT / "scripts" / name, *arguments, cwd=folder)


@pytest.mark.long
def test_van_der_pol_needs_a_shorter_buffer_with_filters(solver):
    runs = experiments.buffer_lengths(solver, 0, [2, 3])
    ((_, measured, _),) = claims.van_der_pol("exact data", claims.EXACT, {"": runs})
    assert measured.startswith("N = 3 without, 2 with")
    noisy = experiments.buffer_lengths(solver, 3, [7])
    assert noisy["filtered", 7].error < noisy["standard", 7].error < 0.05


def test_the_runaway_claims(compiler, tmp_path):
    runs = experiments.variants("runaway", GaussNewton, 7, "standard", "sparse", "adaptive")
    rows = list(claims.runaway("native", runs, experiments.parameter_step(GaussNewton, 5)))
    assert [verdict for _, _, verdict in rows] == ["yes"] * 4, rows
    figures.samples(tmp_path / "a.png", 3.0, squares=("5", runs["standard"]), rings=("38", runs["sparse"]))
    figures.errors(tmp_path / "b.png", runs)
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.long
def test_adaptive_sampling_on_the_runaway_model_with_ipopt():
    regular, adaptive = experiments.variants("runaway", Ipopt, 2, "standard", "adaptive").values()
    assert adaptive.solves <= regular.solves / 4
    assert adaptive.error <= 1.5 * regular.error
    assert experiments.share_on_peaks(adaptive) >= 2 * experiments.share_on_peaks(regular)


@pytest.mark.long
def test_adaptive_sampling_saves_most_of_the_double_pendulums_work(solver):
    filtered, adaptive = experiments.variants("double_pendulum", solver, 3, "filtered", "filtered-adaptive").values()
    assert adaptive.iterations <= 0.25 * filtered.iterations
    assert adaptive.error <= 1.5 * filtered.error


def test_a_warm_start_takes_fewer_iterations():
    assert claims.warm_start(experiments.warm_and_cold(1))[2] == "yes"


@pytest.mark.long
def test_the_reactor_stays_positive_where_the_ekf_is_lost(solver):
    ours, ekf = compare(built_in("batch_reactor"), {"solver": [solver.name]}, seeds=20, settle=2, workers=1).rows
    assert ours.error <= 0.03
    assert min(trial.x.min() for trial in ours.trials) >= 0
    assert ekf.error > 1


@pytest.mark.long
def test_tclab_predicts_the_other_recording(compiler, data, tmp_path):
    printed = script("run_tclab.py", "--solver", "gauss-newton", "--data", data, folder=tmp_path)
    errors = np.array(re.findall(r"([\d.]+) K", printed), dtype=float)
    assert len(errors) == 4
    assert errors.max() < 1.5


@pytest.mark.long
def test_the_tanks_beat_the_best_linear_model(compiler, data, tmp_path):
    printed = script("run_cascaded_tanks.py", "--solver", "gauss-newton", "--data", data, folder=tmp_path)
    assert float(re.search(r"([\d.]+) V", printed)[1]) < 0.75


@pytest.mark.long
def test_a_models_script_prints_a_table_and_saves_figures(tmp_path):
    assert "| filtered-adaptive | ipopt" in script("run_van_der_pol.py", folder=tmp_path)
    assert {"states.png", "comparison.csv"} < {path.name for path in (tmp_path / "results" / "van_der_pol").iterdir()}


@pytest.mark.parametrize(
    ("name", "arguments", "written"),
    [("export_c.py", "--out c", "c/mhe.h"), ("compare_solvers.py", "--solver sqp fatrop", "results/comparison.csv")],
)
def test_the_scripts_that_stand_for_commands(name, arguments, written, tmp_path):
    script(name, "batch_reactor", *arguments.split(), folder=tmp_path)
    assert (tmp_path / written).is_file()


@pytest.mark.long
def test_a_short_soak(compiler, tmp_path):
    printed = script("soak.py", "--native-steps", 20_000, "--ipopt-steps", 500, folder=tmp_path)
    assert "Files left: none" in printed
