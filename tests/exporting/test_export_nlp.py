"""The exported window solvers."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from exported import lines, table, variant_of
from helpers import shell, simulated

from casadi_mhe import Estimator, Fatrop, Huber, Ipopt, Sqp, export


@pytest.mark.long
@pytest.mark.parametrize(
    ("solver", "name", "variant"),
    [
        (Ipopt(), "van_der_pol", None),
        (Fatrop(), "van_der_pol", None),
        (Sqp(), "van_der_pol", None),
        (Ipopt(hessian="gauss-newton"), "van_der_pol", "filtered"),
        (Sqp(), "tclab", None),
        (Ipopt(), "double_pendulum", "huber"),
    ],
)
def test_it_builds_and_matches_its_python_solver_on_a_window(needs, solver, name, variant, tmp_path):
    needs("make", "cc")
    changes = {"loss": Huber()} if variant == "huber" else {"variant": variant}
    problem = variant_of(name, solver=solver, horizon=6, **changes)
    log = simulated(name)[: 5 * problem.settings.stride + 1]
    export(problem, tmp_path, solver=solver.name)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    shell("make", "-j2", "CFLAGS=-O0", cwd=tmp_path, env=os.environ | {"PATH": path})
    nodes = table(shell(tmp_path / "example", "-", input=lines(log)))
    now = Estimator(problem.model, problem.settings).run(log.y, log.u)[-1]
    np.testing.assert_allclose(nodes[-1], [now.t, *now.x], rtol=0, atol=1e-6)
    assert table(shell(tmp_path / "example")).shape == nodes.shape
