"""The table of tuning constants is complete, and is the only place that has them."""

import re
from pathlib import Path

from helpers import ROOT

from casadi_mhe.core import tuning
from casadi_mhe.native.sources import shipped

NAMES = [name for name in vars(tuning) if name.isupper()]


def test_each_entry_has_a_meaning_a_reason_and_a_unit():
    described = []
    for entry in Path(tuning.__file__).read_text().split("\n\n"):
        if match := re.fullmatch(r"(?:# .*\n)+# Why: .*\n(?:# .*\n)*((?:\w+ = .*  # .+\n)+)", entry.strip() + "\n"):
            described += re.findall(r"^\w+", match[1], re.MULTILINE)
    assert described == NAMES


def test_each_entry_is_used():
    python = "".join(path.read_text("utf-8") for path in (ROOT / "casadi_mhe").rglob("*.py") if path.stem != "tuning")
    used = re.findall(r"tuning(?:\.| import )(\w+)", python) + re.findall(r"\bMHE_(\w+)", "".join(shipped().values()))
    assert set(NAMES) - set(used) == set()


def test_no_entry_is_typed_again_in_c():
    assert set(re.findall(r"#define MHE_(\w+)", "".join(shipped().values()))) & set(NAMES) == set()
