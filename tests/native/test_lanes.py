"""The parts of the native engine that only large or trigonometric models reach."""

import ctypes
from dataclasses import replace

import numpy as np
import pytest
from exported import build, replay
from helpers import built_in
from linear import LinearPlant, assert_is_kalman

from casadi_mhe import (
    DirtyDerivative,
    Estimator,
    GaussNewton,
    Log,
    LossyIntegrator,
    Model,
    Problem,
    Scenario,
    Settings,
    simulate,
)
from casadi_mhe.core.plan import Plan
from casadi_mhe.native import toolchain
from casadi_mhe.native.binding import host_build
from casadi_mhe.native.compiler import load_library
from casadi_mhe.native.lanes import lane_kernels

pytestmark = pytest.mark.vectors
PROCESSOR = toolchain.processor()
ANGLES = """
#include "host/host.h"
#if MHE_LANES > 1
#include "host/trig.h"
__attribute__((visibility("default"))) void angles(const mhe_pack *x, host_angle *out, int count) {
    for (int i = 0; i < count / MHE_LANES; ++i) out[i] = host_sincos(x[i]);
}
__attribute__((visibility("default"))) int lanes(void) { return MHE_LANES; }
#endif
"""


def test_several_sines_and_cosines_at_once_are_those_of_libm(compiler):
    problem = built_in("double_pendulum")
    files, _ = host_build(Plan(problem.model, replace(problem.settings, solver=GaussNewton())))
    library = load_library(files | {"angles.c": ANGLES}, {"angles.c": []})
    if not hasattr(library, "angles"):
        pytest.skip("this processor has no vectors")
    random = np.random.default_rng(0)
    x = np.concatenate(
        [
            *(random.uniform(-size, size, 40_000) for size in (1e-9, 1, 10, 1e3, 1e6, 1e12)),
            np.pi / 4 * np.arange(-2000, 2000),
            [0, 5e-324, 1, -1, np.nan, np.inf, 1e300, 0.5],
        ]
    )
    out = np.empty((len(x) // library.lanes(), 2, library.lanes()))
    library.angles(ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(out.ctypes.data), len(x))
    with np.errstate(invalid="ignore"):
        for ours, expected in ((out[:, 0].ravel(), np.sin(x)), (out[:, 1].ravel(), np.cos(x))):
            np.testing.assert_array_equal(np.isnan(ours), np.isnan(expected))
            assert np.nanmax(np.abs(ours - expected) / np.spacing(np.abs(expected))) <= 2


@pytest.mark.long
def test_a_large_model_is_the_kalman_filter_and_so_is_its_export(compiler, needs, tmp_path):
    plant = LinearPlant.random(5, states=13)
    plant.process_std[::3] = 0
    _, y, u = plant.simulate(30)
    y[::4, 0] = np.nan
    assert_is_kalman(plant, y, u, horizon=6, solver=GaussNewton())

    needs("make", "cc")
    problem = Problem(plant.model(), plant.settings(horizon=6, solver=GaussNewton()))
    history = Estimator(problem.model, problem.settings).run(y, u)
    x, *_ = replay(build(problem, tmp_path), Log(t=history.t, y=y, u=u))
    np.testing.assert_allclose(x, history.x, rtol=0, atol=1e-7)


@pytest.mark.parametrize("iterations", [1, 100])
@pytest.mark.long
def test_every_width_of_vector_gives_the_same_estimates(compiler, monkeypatch, iterations):
    """With all that the lanes take: time, a held input, a parameter, substeps, a stride, filters and gaps."""
    model = Model(
        states=["angle", "rate"],
        inputs=["torque"],
        parameters={"gain": 1.0},
        dynamics=lambda x, u, p, t: [x.rate, p.gain * u.torque - np.sin(x.angle) + np.fmin(np.cos(t), np.exp(-x.rate))],
        outputs=lambda x, u, p: {"y": x.angle},
    )
    settings = Settings(
        dt=0.1,
        horizon=8,
        stride=2,
        substeps=2,
        input_hold="linear",
        estimate=["gain"],
        prior_std=0.3,
        process_std={"rate": 0.01},
        measurement_std=0.01,
        filters=[DirtyDerivative(0.2), LossyIntegrator(1.0)],
        solver=GaussNewton(max_iterations=iterations),
    )
    scenario = Scenario(duration=9, initial={"angle": 0.2, "rate": 0}, inputs={"torque": np.sin})
    log = simulate(Problem(model, settings, scenario=scenario))
    log.y[::7] = np.nan
    log, runs = log[np.arange(len(log)) != 50], []
    assert set(lane_kernels(Plan(model, settings))) == {"step", "flow", "filter_flow"}
    for flags in ([], ["-DMHE_LANES=2"], ["-DMHE_LANES=1"]):
        monkeypatch.setattr(toolchain, "processor", lambda flags=flags, own=PROCESSOR: (own[0], [*own[1], *flags]))
        runs.append(Estimator(model, settings).run(log.y, log.u, log.t))
    for run in runs[:2]:
        np.testing.assert_allclose([run.x, run.std], [runs[2].x, runs[2].std], rtol=0, atol=1e-9)
