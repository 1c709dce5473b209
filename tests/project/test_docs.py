"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import dataclasses
import os
import re
import shlex
import sys
from pathlib import Path

import pytest
from helpers import ROOT, shell

import casadi_mhe
from casadi_mhe.logs.options import Options

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
EXAMPLES = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]


def runnable(script):
    """Installs are the job of test_packaging.py, and the test command is the one now running."""
    for line in script.splitlines():
        steps = [step for step in line.split(" && ") if not re.match(r"python3 -m venv|\. \.venv|pip |pytest ", step)]
        # The scripts take minutes, so only their flags are read: argparse stops at --help.
        yield " && ".join(
            re.sub(r"^python (scripts/.*)", rf"python {shlex.quote(str(ROOT))}/\1 --help", s) for s in steps
        )


@pytest.mark.parametrize("page", EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys, needs, compiler):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    namespace = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            printed = capsys.readouterr().out.splitlines()
            assert set(re.findall(r"# prints: (.*)", code)) <= set(printed)
        elif language == "sh":
            needs("bash", *(["make", "cc"] if "make " in code else []))
            shell("bash", "-euo", "pipefail", "-c", "\n".join(runnable(code)))
        else:
            assert language == "c"
            Path("main.c").write_text(code)
            shell(
                "cc", "-std=c99", "-Wall", "-Werror", "-Ireactor", "main.c", "reactor/libreactor.a", "-lm", "-o", "main"
            )
            assert shell("./main").count("PA = ") == 3
    if page.name == "README.md":
        assert (tmp_path / "results" / "states.png").stat().st_size > 10_000


def test_the_first_example_takes_15_lines():
    code = next(code for language, code in BLOCK.findall(PAGES[0].read_text("utf-8")) if language == "python")
    assert len(code.splitlines()) <= 15


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths_lead_somewhere(page):
    text = page.read_text("utf-8")
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / (target or page.name)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", heading.lower().replace(" ", "-")) for heading in headings]
    for path in re.findall(r"\b(?:scripts|tests)/[\w/]+\.py", text):
        assert (ROOT / path).exists()
    assert page == PAGES[0] or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("reference.md", casadi_mhe.__all__),
        ("reference.md", [field.name for field in dataclasses.fields(casadi_mhe.Settings)]),
        ("reference.md", [name for name in dir(casadi_mhe.Estimate) + dir(casadi_mhe.Estimator) if name[0] != "_"]),
        ("reference.md", list(casadi_mhe.Status.__members__)),
        ("robustness.md", list(casadi_mhe.Doubt.__members__)),
        ("logs.md", [field.name for field in dataclasses.fields(Options)]),
    ],
    ids=["names", "settings", "results", "statuses", "doubts", "log options"],
)
def test_every_public_name_is_described(page, names):
    described = re.findall(r"`(\w+)", (ROOT / "docs" / page).read_text("utf-8"))
    assert set(names) <= set(described)
