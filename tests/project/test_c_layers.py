"""The C engine keeps the layers of the Python one, whose contract is in pyproject.toml."""

import graphlib
import posixpath
import re

import pytest
from helpers import ROOT, built_in, shell

from casadi_mhe.core.plan import Plan
from casadi_mhe.native.sources import engine_sources, shipped

# From the bottom up. "" is the top folder, and host/ is what only Python calls.
LAYERS = ["linalg", "window", "state", "monitor", "solve", "output", "recover", "", "host"]
INTERFACE = {"mhe.h", "mhe_types.h", "mhe_config.h", "mhe_tuning.h"}
UNITS = [path for path in shipped() if path.endswith(".c") and path != "mhe.c" and not path.startswith("host/")]


def layer(path):
    return LAYERS.index(posixpath.dirname(path))


def code(path):
    return re.sub(r"/\*.*?\*/", "", shipped()[path], flags=re.DOTALL)


def included(path):
    names = re.findall(r'#include "(.*?)"', code(path))
    return {posixpath.normpath(posixpath.join(posixpath.dirname(path), name)) for name in names}


def test_the_layers_are_those_of_the_python_engine():
    contract = (ROOT / "pyproject.toml").read_text().partition('["casadi_mhe.nlp"]')[2].partition("]")[0]
    folders = [name for name in re.findall(r'"(\w+)"', contract) if (ROOT / "casadi_mhe/nlp" / name).is_dir()]
    assert folders[::-1] == LAYERS[1:-2]
    assert all(f"{folder}/{folder}.h" in shipped() for folder in LAYERS if folder)


def test_includes_point_down():
    for path in shipped():
        assert all(layer(other) <= layer(path) for other in included(path) - INTERFACE), path


def test_a_file_calls_only_those_before_it_in_mhe_c():
    order = re.findall(r'#include "(.*?)"', code("mhe.c"))
    assert sorted(order) == UNITS
    assert [layer(path) for path in order] == sorted(map(layer, order))
    defined = {path: set(re.findall(r"^\w[^=;(\n]*?\b(mhe_\w+)\(", code(path), re.MULTILINE)) for path in order}
    assert "mhe_step" in defined["engine.c"]
    for index, path in enumerate(order):
        called = set(re.findall(r"\b(mhe_\w+)\(", code(path))) - defined[path]
        assert [(later, called & defined[later]) for later in order[index + 1 :] if called & defined[later]] == [], path


def test_the_headers_have_no_circle():
    graphlib.TopologicalSorter({path: included(path) for path in shipped()}).prepare()


def test_each_python_module_has_a_twin_of_the_same_name():
    engine = ROOT / "casadi_mhe/nlp"
    modules = {path.relative_to(engine).with_suffix(".c").as_posix() for path in engine.rglob("[!_]*.py")}
    # Only CasADi's solvers need an NLP. The state's records are in mhe_types.h, and Python upgrades a saved one.
    alone = "solve/backends solve/isolated solve/posterior solve/program solve/transcription window/pieces state/parts"
    assert modules - set(UNITS) == {f"{name}.c" for name in [*alone.split(), "state/upgrade"]}


@pytest.mark.long
@pytest.mark.parametrize(("name", "single"), [("van_der_pol", False), ("attitude", True), ("stiff_reactor", False)])
def test_each_file_compiles_as_it_stands(name, single, needs, tmp_path):
    needs("cc")
    problem = built_in(name)
    for path, text in engine_sources(Plan(problem.model, problem.settings), single).items():
        (tmp_path / path).parent.mkdir(exist_ok=True)
        (tmp_path / path).write_text(text)
    shell("cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-fsyntax-only", *UNITS, cwd=tmp_path)
