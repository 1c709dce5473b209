import os
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from casadi_mhe import GaussNewton, Ipopt

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """One cache for all workers, apart from the user's own."""
    base = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        if "CASADI_MHE_CACHE" not in os.environ:
            patch.setenv(
                "CASADI_MHE_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
            )
        yield


@pytest.fixture(scope="session", autouse=True)
def _quick_builds():
    """Compiling would be most of the suite's time. Tests that start a process, and the calibration, build in full."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("casadi_mhe.native.binding.OPTIMISATION", "-Og")
        yield


@pytest.fixture(params=[Ipopt, GaussNewton], ids=["ipopt", "native"])
def solver(request):
    """The class of each engine's solver."""
    if request.param is GaussNewton:
        request.getfixturevalue("compiler")
    return request.param


@pytest.fixture(scope="session")
def compiler():
    from casadi_mhe import CompilerError
    from casadi_mhe.native.toolchain import find_compiler

    try:
        find_compiler()
    except CompilerError:
        pytest.skip("no C compiler: install the `compiler` extra")


@pytest.fixture(scope="session")
def needs():
    def require(*programs):
        for program in programs:
            if not shutil.which(program):
                pytest.skip(f"{program} is not installed")

    return require


@pytest.fixture
def ctrl_c():
    """A suite that runs in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


_DATA = os.environ.get("CASADI_MHE_DATA") and Path(os.environ["CASADI_MHE_DATA"]).resolve()


@pytest.fixture(scope="session")
def data():
    if not _DATA or not _DATA.is_dir():
        pytest.skip("CASADI_MHE_DATA does not name the folder of measured data")
    return _DATA
