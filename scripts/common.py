"""What the scripts share: their flags, the plots of a variant, and the report of a fit."""

from __future__ import annotations

import argparse
import os
from dataclasses import replace
from pathlib import Path

from casadi_mhe import Estimator, Log, Problem, Settings, load_problem, save_plots, simulate
from casadi_mhe.definition.solvers import SOLVERS, solver_named
from casadi_mhe.learning.fitting.result import Fit
from casadi_mhe.reporting.canvas import save_all


def flags(parser: argparse.ArgumentParser, name: str, seeds: int = 1) -> argparse.Namespace:
    parser.add_argument("--out", type=Path, default=Path("results", name), metavar="DIR", help="default: %(default)s")
    parser.add_argument("--seeds", type=int, default=seeds, metavar="COUNT", help="of simulated noise (%(default)s)")
    options = parser.parse_args()
    if options.seeds < 1:
        parser.error(f"--seeds is {options.seeds}, but must be at least 1")
    return options


def set_up(description: str | None, name: str, measured: bool = False) -> tuple[argparse.Namespace, Problem]:
    """The flags, and the built-in problem with the chosen solver in each of its variants."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--solver", choices=SOLVERS, default="ipopt")
    if measured:
        parser.add_argument(
            "--data",
            type=Path,
            default=os.environ.get("CASADI_MHE_DATA") or None,
            metavar="DIR",
            help="the folder of recordings (default: CASADI_MHE_DATA); with none, the scenario is simulated",
        )
    options, problem = flags(parser, name), load_problem(name)
    if measured and options.data and not options.data.is_dir():
        parser.error(f"--data is {options.data}, which is not a folder")

    def switched(settings: Settings) -> Settings:
        return replace(settings, solver=solver_named(options.solver, settings.solver))

    variants = {key: switched(settings) for key, settings in problem.variants.items()}
    return options, replace(problem, settings=switched(problem.settings), variants=variants)


def plot_variant(problem: Problem, variant: str, folder: Path) -> None:
    log = simulate(problem)
    history = Estimator(problem.model, problem.variant(variant)).run(log.y, log.u, log.t)
    save_plots(history, log, folder)
    print(f"The plots of the variant {variant} are in {folder}.")


def report(result: Fit, validation: Log, folder: Path) -> None:
    """Print a fit with its errors on another log, and save it with its figures."""
    result.validate(validation)
    result.save(folder / "fitted.json", suggest=False)
    save_all(result.figures(), folder)
    print(result, f"The file and the figures are in {folder}.", sep="\n", end="\n\n")
