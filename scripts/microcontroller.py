"""Cross-compiles the single-precision double pendulum for a Cortex-M4F, and replays a log under QEMU.

Needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from casadi_mhe import Estimator, GaussNewton, export, load_problem, simulate
from casadi_mhe.reporting.tables import format_table

TOOLS = ("make", "arm-none-eabi-gcc", "qemu-system-arm")
FIRMWARE = Path(__file__).resolve().parent / "cortex_m4"
FLAGS = (
    "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2 -std=c99 -Wall -Wextra -pedantic -Werror "
    "-ffunction-sections -fdata-sections -fstack-usage"
)
QEMU = "qemu-system-arm -M mps2-an386 -display none -monitor none -serial none -semihosting -kernel replay.elf"


def measure(folder: Path) -> dict[str, float]:
    def run(*command: str | Path, text: str = "") -> str:
        done = subprocess.run(
            command, cwd=folder, input=text, stdout=subprocess.PIPE, text=True, timeout=120, check=True
        )
        return done.stdout

    problem = load_problem("double_pendulum")
    log = simulate(problem)
    export(problem, folder, precision="single")
    run("make", "libmhe.a", "CC=arm-none-eabi-gcc", "AR=arm-none-eabi-ar", f"CFLAGS={FLAGS}")
    # With no recursion, the sum of all frames bounds the stack.
    stack = sum(int(line.split("\t")[1]) for path in folder.glob("*.su") for line in path.read_text().splitlines())

    link, libraries = ("arm-none-eabi-gcc", *FLAGS.split(), "-I."), ("libmhe.a", "-lm")
    run(*link, FIRMWARE / "footprint.c", *libraries, "--specs=nosys.specs", "-Wl,--gc-sections", "-o", "footprint.elf")
    code, data, zeroed = map(int, run("arm-none-eabi-size", "footprint.elf").splitlines()[1].split()[:3])

    placement = "-Wl,--section-start=.vectors=0"
    run(*link, "replay.c", FIRMWARE / "start.c", *libraries, "--specs=rdimon.specs", placement, "-o", "replay.elf")
    samples = "".join(f"{t!r},{y!r}\n" for t, y in zip(log.t.tolist(), log.y[:, 0].tolist(), strict=True))
    single = np.loadtxt(run(*QEMU.split(), text=samples).splitlines(), delimiter=",")[:, 1:]
    double = Estimator(problem.model, replace(problem.settings, solver=GaussNewton())).run(log.y).x
    truth = np.column_stack([log.truth[name] for name in problem.model.states])
    errors = [float(np.sqrt(np.mean((x - truth)[log.t >= 2] ** 2))) for x in (single, double)]
    return {
        "horizon": problem.settings.horizon,
        "flash KiB": (code + data) / 1024,
        "static RAM KiB": (data + zeroed) / 1024,
        "stack KiB, at most": stack / 1024,
        "error, single": errors[0],
        "error, double": errors[1],
    }


if __name__ == "__main__":
    if absent := [tool for tool in TOOLS if not shutil.which(tool)]:
        sys.exit(f"{__doc__}\nNot found: {', '.join(absent)}")
    with tempfile.TemporaryDirectory() as temporary:
        figures = measure(Path(temporary))
    print(format_table(list(figures), [list(figures.values())]))
