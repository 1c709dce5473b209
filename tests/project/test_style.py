"""The rules of style that ruff cannot check."""

import ast

from helpers import ROOT

from casadi_mhe.native.sources import shipped


def is_truth(node):
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in ("bool", "isinstance", "any", "all")
    if isinstance(node, (ast.Name, ast.Attribute)):
        return ast.unparse(node).rpartition(".")[2].lstrip("_").startswith(("is_", "has_", "are_"))
    return isinstance(node, ast.Compare) or (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not))


def fault(node):
    if isinstance(node, ast.Assign) and isinstance(node.value, ast.Tuple) and isinstance(node.targets[0], ast.Tuple):
        return "a parallel assignment"
    is_arithmetic = isinstance(node, ast.BinOp) and isinstance(node.op, (ast.Add, ast.Sub, ast.Mult, ast.Div))
    if is_arithmetic and (is_truth(node.left) or is_truth(node.right)):
        return "a truth value as a number"
    return None


def test_statements_are_plain():
    faults = []
    for path in (ROOT / "casadi_mhe").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        faults += [f"{path.relative_to(ROOT)}:{node.lineno} has {fault(node)}" for node in nodes if fault(node)]
    assert faults == []


def test_lines_of_c_are_no_longer_than_those_of_python():
    assert [path for path, text in shipped().items() if max(map(len, text.splitlines())) > 120] == []


def test_the_folders_of_the_tests_mirror_the_package():
    folders = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")}
    apart = {folder.as_posix() for folder in folders if not (ROOT / "casadi_mhe" / folder).is_dir()}
    assert apart == {"estimator", "project", "release"}
