"""The package as it is installed, away from the checkout."""

import json
import os
import shutil
import sys
import zipfile

import pytest
from helpers import ROOT, shell

PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index")


def test_importing_loads_only_casadi_and_numpy():
    program = "import sys, casadi, numpy; old = set(sys.modules); import casadi_mhe; print(*set(sys.modules) - old)"
    loaded = {name.partition(".")[0] for name in shell(sys.executable, "-c", program).split()}
    assert loaded - sys.stdlib_module_names - {"numpy"} == {"casadi_mhe"}


@pytest.fixture
def source(tmp_path):
    """A copy of what the package is built from."""
    pytest.importorskip("hatchling")
    for name in ("casadi_mhe", "problems"):
        shutil.copytree(ROOT / name, tmp_path / "source" / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, tmp_path / "source")
    return tmp_path / "source"


def install_and_use(requirement, folder):
    shell(*PIP, "install", *OFFLINE, "--target", folder / "site", requirement)
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}}
    assert str(folder / "site") in shell(
        sys.executable, "-c", "import casadi_mhe; print(casadi_mhe.__file__)", **options
    )
    command = folder / "site" / "bin" / "casadi-mhe"
    shell(command, "new", "mine.py", **options)
    shell(command, "export", "mine.py", "--out", "c", **options)
    shell(command, "run", "recorded_pendulum", "--solver", "gauss-newton", "--no-plots", **options)
    assert (ROOT / "casadi_mhe/native/c/solve/solve.c").read_text().partition('.h"\n')[2] in (
        folder / "c/mhe.c"
    ).read_text()
    assert json.loads((folder / "results" / "summary.json").read_text())["rmse"]["q2"] < 0.004


@pytest.mark.long
def test_from_a_wheel(compiler, source, tmp_path):
    shell(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert all(name.startswith("casadi_mhe") and not name.endswith(".pyc") for name in archive.namelist())
    install_and_use(wheel, tmp_path)


@pytest.mark.long
def test_from_a_git_url(compiler, needs, source, tmp_path):
    needs("git")
    for arguments in ("init", "add .", "-c user.name=test -c user.email= commit -m source"):
        shell("git", *arguments.split(), cwd=source)
    install_and_use(f"git+{source.as_uri()}", tmp_path)
