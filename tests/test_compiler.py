"""Finding a compiler, and the cache."""

import importlib.util
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT, shell

from casadi_mhe import (
    AdaptiveSampling,
    CompilerError,
    Estimator,
    GaussNewton,
    Huber,
    Ipopt,
    LossyIntegrator,
    Model,
    Multistart,
    Problem,
    Scenario,
    Settings,
    compare,
)

PROGRAM = "from test_compiler import *; print(first_estimate(GaussNewton()))"


def first_estimate(solver, gain=2.0):
    model = Model(states=["x"], dynamics=lambda x, u, p: [-x[0]], outputs=lambda x, u, p: {"y": gain * x[0]})
    return Estimator(model, Settings(dt=0.1, horizon=2, solver=solver)).step([3.0])["x"]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CASADI_MHE_CACHE", str(tmp_path / "a cache"))
    monkeypatch.setattr("casadi_mhe.native.binding.OPTIMISATION", "-O3")  # as in the processes that share it
    monkeypatch.chdir(ROOT / "tests")
    return tmp_path / "a cache"


def test_parallel_processes_share_one_entry_and_a_damaged_one_is_rebuilt(compiler, cache):
    with ThreadPoolExecutor(2) as pool:
        printed = list(pool.map(lambda _: float(shell(sys.executable, "-c", PROGRAM)), range(2)))
    assert printed == pytest.approx([1.5, 1.5])
    (library,) = cache.iterdir()
    library.write_bytes(library.read_bytes()[:5000])
    assert first_estimate(GaussNewton()) == pytest.approx(1.5)
    built = library.stat().st_mtime_ns
    assert first_estimate(GaussNewton(), gain=3.0) == pytest.approx(1.0)
    assert first_estimate(GaussNewton()) == pytest.approx(1.5)
    assert (len(list(cache.iterdir())), library.stat().st_mtime_ns) == (2, built)


def test_no_value_compiles_again(compiler, cache):
    def problem(k):
        model = Model(
            states=["x"],
            parameters={"gain": k, "rate": k},
            dynamics=lambda x, u, p: [-p.rate * x.x],
            outputs=lambda x, u, p: {"x": x.x, "y": p.gain * x.x},
        )
        settings = Settings(
            dt=0.1 * k,
            horizon=2,
            guess={"x": k} if k > 1 else {},
            estimate=["rate"],
            prior_std=k,
            process_std=k - 1,
            measurement_std=k,
            bounds={"x": (-k, 9 * k)},
            filters=[LossyIntegrator(1.0, std=k if k > 1 else None)],
            sampling=AdaptiveSampling(min_richness=k if k > 1 else None, min_residual=k),
            solver=GaussNewton(max_iterations=k, tolerance=1e-7 * k, warm_start=k > 1),
            loss=Huber(k),
            recovery=Multistart(2, patience=k, seed=k),
        )
        return Problem(model, settings, scenario=Scenario(duration=1, initial={"x": 1}))

    first = [Estimator(item.model, item.settings).step([1.0, 3.0])["x"] for item in map(problem, (1, 3))]
    rows = compare(problem(2), {"measurement_std": [0.1, 1], "max_iterations": [1, 9]}, workers=1).rows
    assert len(list(cache.iterdir())) == 1
    assert first[0] != first[1]
    assert len({row.error for row in rows}) == len(rows)


def test_with_no_compiler_ipopt_works_and_the_error_says_how_to_get_one(cache, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert first_estimate(Ipopt()) == pytest.approx(1.5)
    with pytest.raises(CompilerError, match="pip install ziglang"):
        first_estimate(GaussNewton())


@pytest.mark.long
def test_the_compiler_from_pip(cache, monkeypatch):
    pytest.importorskip("ziglang")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("ZIG_GLOBAL_CACHE_DIR", str(cache / "zig"))
    monkeypatch.delenv("CC", raising=False)
    assert first_estimate(GaussNewton()) == pytest.approx(1.5)
