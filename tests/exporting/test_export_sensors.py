"""Exports with real sensors, coloured noise and full covariances."""

from dataclasses import replace

import continuous
import numpy as np
import pytest
from core.dynamics.test_coloured_noise import ALL
from exported import STRICT, build, lines, replay, table
from helpers import ROOT, shell
from trials.sensors import tank

from casadi_mhe import Covariance, Estimator, GaussMarkov, InputError, Log, Problem, Sensor, Status, export, simulate

pytestmark = pytest.mark.long

EVERYTHING = tank(
    Sensor(bias=GaussMarkov(0.02, tau=3.0), relative_std=0.01, range=(0.6, 1.5), resolution=0.05, gate=4.0),
    samples=150,
    prior_std=Covariance([[0.25, -0.03], [-0.03, 0.04]]),
    process_density=0.05,
    disturbances={"level": GaussMarkov(0.03, tau=1.0)},
    bounds={"outflow": (0.1, 3.0)},
)


@pytest.fixture(autouse=True)
def _tools(needs):
    needs("make", "cc")


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-4), ("single", 0.02)])
def test_it_replays_as_python_does(precision, tolerance, tmp_path):
    log = simulate(EVERYTHING)
    log.y[40] = 0.6
    x, _, status = replay(build(EVERYTHING, tmp_path, precision=precision), log)
    expected = Estimator(EVERYTHING.model, EVERYTHING.settings).run(log.y, log.u, log.t)
    assert (log.y == 1.5).sum() > 20
    assert (np.abs(x - expected.x) <= tolerance * expected.std).all()
    assert np.flatnonzero(status == Status.GATED_READING).tolist() == [40]


def test_firmware_sees_its_own_names_alone(tmp_path):
    build(EVERYTHING, tmp_path)
    source = ROOT / "tests/exporting/c/hidden.c"
    shell("cc", *STRICT.split(), "-I.", source, "libmhe.a", "-lm", "-o", "main", cwd=tmp_path)
    running = Estimator(EVERYTHING.model, replace(EVERYTHING.settings, guess={"level": 1.0, "outflow": 0.9}))
    running.update(process_std={"outflow": 0.05}, bounds={"outflow": (0.85, 3)})
    history = running.run([1.2, 1.2, 0.2, 1.5], np.ones(4))
    expected = (
        history["outflow"],
        history.std_of("outflow") ** 2,
        history["y_bias"],
        history.status == Status.GATED_READING,
    )
    np.testing.assert_allclose(table(shell(tmp_path / "main")), np.transpose(expected), atol=1e-6)


def test_a_window_solver_has_the_noise_and_refuses_what_needs_a_prediction(tmp_path):
    y, u, _ = continuous.samples(4)
    log = Log(t=continuous.DT * np.arange(4), y=y, u=u)
    problem = Problem(continuous.MODEL, continuous.settings(**ALL))
    build(problem, tmp_path, "-O0 -Wno-error", solver="sqp")
    running = Estimator(problem.model, problem.settings)
    running.run(y, u)
    nodes = table(shell(tmp_path / "example", "-", input=lines(log)))[:, 1:]
    np.testing.assert_allclose(nodes, running.window().x, atol=1e-6)
    with pytest.raises(InputError, match="gate need predictions"):
        export(EVERYTHING, tmp_path / "other", solver="ipopt")
