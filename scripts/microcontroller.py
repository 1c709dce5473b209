"""Cross-compiles the single-precision double pendulum for a Cortex-M4F, replays a log under QEMU, and counts
the instructions of a step.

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

from casadi_mhe import Estimator, GaussNewton, Log, Problem, export, load_problem, simulate
from casadi_mhe.reporting.tables import format_table

TOOLS = ("make", "arm-none-eabi-gcc", "qemu-system-arm")
FIRMWARE = Path(__file__).resolve().parent / "cortex_m4"
FLAGS = (
    "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -O2 -std=c99 -Wall -Wextra -pedantic -Werror "
    "-ffunction-sections -fdata-sections -fstack-usage"
)
QEMU = "qemu-system-arm -M mps2-an386 -display none -monitor none -serial none -semihosting"
LINK, LIBRARIES = ("arm-none-eabi-gcc", *FLAGS.split(), "-I."), ("libmhe.a", "-lm")
SOLVERS = {
    "real-time iteration": GaussNewton(max_iterations=1),
    "with relinearise=0": GaussNewton(max_iterations=1, relinearise=0),
    "converged": GaussNewton(),
}


def run(folder: Path, *command: str | Path, text: str = "") -> str:
    done = subprocess.run(command, cwd=folder, input=text, stdout=subprocess.PIPE, text=True, timeout=120, check=True)
    return done.stdout


def build(folder: Path, problem: Problem) -> None:
    export(problem, folder, precision="single")
    run(folder, "make", "-j2", "libmhe.a", "CC=arm-none-eabi-gcc", "AR=arm-none-eabi-ar", f"CFLAGS={FLAGS}")


def emulate(folder: Path, program: str | Path, log: Log, *flags: str) -> np.ndarray:
    """What the program prints, given the log's lines."""
    start = FIRMWARE / "start.c", "--specs=rdimon.specs", "-Wl,--section-start=.vectors=0"
    run(folder, *LINK, program, *start, *LIBRARIES, "-o", "program.elf")
    samples = "".join(f"{t!r},{y!r}\n" for t, y in zip(log.t.tolist(), log.y[:, 0].tolist(), strict=True))
    printed = run(folder, *QEMU.split(), *flags, "-kernel", "program.elf", text=samples)
    return np.loadtxt(printed.splitlines(), delimiter=",")


def instructions(folder: Path, solver: GaussNewton) -> list[float]:
    """The median, the 99th percentile and the most of a step, from the first sample on."""
    problem = load_problem("double_pendulum")
    build(folder, replace(problem, settings=replace(problem.settings, solver=solver)))
    counts = emulate(folder, FIRMWARE / "count.c", simulate(problem), "-icount", "shift=0")
    return list(np.percentile(counts, [50, 99, 100]).round(-2))


def measure(folder: Path) -> dict[str, float]:
    problem = load_problem("double_pendulum")
    log = simulate(problem)
    build(folder, problem)
    # With no recursion, the sum of all frames bounds the stack.
    stack = sum(int(line.split("\t")[1]) for path in folder.glob("*.su") for line in path.read_text().splitlines())

    lean = "--specs=nosys.specs", "-Wl,--gc-sections"
    run(folder, *LINK, FIRMWARE / "footprint.c", *LIBRARIES, *lean, "-o", "footprint.elf")
    code, data, zeroed = map(int, run(folder, "arm-none-eabi-size", "footprint.elf").splitlines()[1].split()[:3])

    single = emulate(folder, "replay.c", log)[:, 1:]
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
        counts = [[name, *instructions(Path(temporary), solver)] for name, solver in SOLVERS.items()]
    print(format_table(list(figures), [list(figures.values())]), end="\n\n")
    print(format_table(["instructions of a step", "median", "p99", "worst"], counts))
