"""What each command does: call the library, and print."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import sys
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterable
from importlib import resources
from typing import Any

from .. import comparison, diagnosis, exporting
from ..comparison import outcome
from ..estimator import Estimator
from ..logs import read_log
from ..logs.options import Options
from ..reporting import plots, report
from ..reporting.tables import format_table
from ..study import overrides
from ..study.problem import DEFAULT_VARIANT, Problem, built_in_files, load_problem, problem_file
from ..study.recording import Log
from ..study.simulation import simulate_for
from ..support import validation
from ..support.errors import InputError, Interrupted, Remark
from ..support.files import refuse_overwriting, write_text

INTERRUPTED = 130
GRID_FLAGS = (
    *("variant", "solver", "horizon", "stride", "max_iterations", "tolerance", "warm_start", "hessian"),
    *("min_richness", "min_residual", "max_gap"),
)


def run(options: Namespace) -> int:
    original = load_problem(options.problem)
    problem = _configured(original, options, options.solver)
    log = _log(problem, options) or simulate_for(original, problem.settings, options.seed)
    _prepare_output(options, (*report.FILES, *plots.FILES))
    estimator = Estimator(problem.model, problem.settings)
    try:
        with _progress_bar(len(log), "samples") as bar, warnings.catch_warnings():
            warnings.simplefilter("ignore", Remark)  # the summary says it
            history = estimator.run(log.y, log.u, log.t, std=log.std, progress=bar.update)
    except Interrupted as stop:
        history = stop.partial
        if not len(history):
            raise
    findings = _findings(problem, log if options.data else None) if len(history) == len(log) else []
    summary = report.summarise(estimator, history, log, options.settle, findings)
    report.write_results(options.out, history, summary)
    print(report.describe(summary))
    figures = [] if options.no_plots or summary["interrupted"] else plots.save_plots(history, log, options.out)
    print(f"Wrote {', '.join([*report.FILES, *(path.name for path in figures)])} to {options.out}")
    if summary["interrupted"]:
        print(f"Interrupted after {len(history)} of {len(log)} samples, which were kept.", file=sys.stderr)
        return INTERRUPTED
    return 0 if history.usable.any() else 1


def compare(options: Namespace) -> int:
    from ..comparison.executors import dask_executor

    problem = load_problem(options.problem)
    axes = [*((key, ",".join(values)) for key in GRID_FLAGS if (values := getattr(options, key))), *options.grid]
    grid = {
        key: [item if key == "variant" else overrides.parse_value(item) for item in _split(text)] for key, text in axes
    }
    grid = grid or {"variant": [DEFAULT_VARIANT, *problem.variants]}
    fixed = {key: overrides.parse_value(value) for key, value in options.set}
    log = _log(dataclasses.replace(problem, settings=overrides.apply(problem.model, problem.settings, fixed)), options)
    _prepare_output(options, outcome.FILES)
    grid = {**{key: [value] for key, value in fixed.items()}, **grid}
    executor = dask_executor(options.scheduler) if options.scheduler else contextlib.nullcontext()
    code = 0
    try:
        with executor as pool, _progress_bar(None, "runs") as bar:

            def progress(done: int, total: int) -> None:
                bar.total = total
                bar.update(done - bar.n)

            choices = {"seeds": options.seeds, "settle": options.settle, "workers": options.workers}
            result = comparison.compare(problem, grid, log=log, executor=pool, progress=progress, **choices)
    except Interrupted as stop:
        result, code = stop.partial, INTERRUPTED
        if not result.rows:
            raise
        print("Interrupted. The runs that were done are kept.", file=sys.stderr)
    print(result, *(f"Warning: {note}" for note in (log.notes if log else ())), sep="\n")
    print(f"Wrote {', '.join(path.name for path in result.save(options.out))} to {options.out}")
    return code or (0 if any(row.seeds for row in result.rows) else 1)


def export(options: Namespace) -> int:
    problem = _configured(load_problem(options.problem), options)
    choices = {name: getattr(options, name) for name in ("solver", "prefix", "precision", "adjustable")}
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always", Remark)
        files = exporting.export(problem, options.out, log=_log(problem, options), **choices)
    print(f"Wrote {len(files)} files to {options.out}. Run make there; README.md says the rest.")
    for remark in remarks:
        print(f"Warning: {remark.message}")
    return 0


def check(options: Namespace) -> int:
    problem = _configured(load_problem(options.problem), options)
    findings = diagnosis.check(problem, _log(problem, options))
    print("\n".join(map(str, findings)) or "Nothing to report.")
    return 1 if findings else 0


def new(options: Namespace) -> int:
    if options.file.exists():
        raise InputError(f"{options.file} exists already: choose another name")
    write_text(options.file, (resources.files(__package__) / "templates" / "problem.py.in").read_text(encoding="utf-8"))
    print(f"Wrote {options.file}. Pass it to `casadi-mhe run`, then make it your own.")
    return 0


def list_problems(_: Namespace) -> int:
    problems = {name: load_problem(name) for name in built_in_files()}
    rows = [(name, problem.description, ", ".join(problem.variants)) for name, problem in problems.items()]
    print(format_table(["problem", "what it is", "variants"], rows))
    return 0


def _configured(problem: Problem, options: Namespace, solver: str | None = None) -> Problem:
    changes = {key: overrides.parse_value(value) for key, value in options.set} | ({"solver": solver} if solver else {})
    settings = overrides.apply(problem.model, problem.variant(options.variant), changes)
    return dataclasses.replace(problem, settings=settings, variants={})


def _findings(problem: Problem, log: Log | None) -> list[str]:
    """A run that is done must not be lost to a check that cannot be made."""
    try:
        return list(map(str, diagnosis.check(problem, log)))
    except InputError:
        return []


def _log(problem: Problem, options: Namespace) -> Log | None:
    choices = {item.name: getattr(options, item.name, None) for item in dataclasses.fields(Options)}
    choices = {
        name: value
        for name, value in (choices | {"columns": dict(options.column), "std": dict(options.std)}).items()
        if value
    }
    if options.data is None and choices:
        raise InputError(f"{', '.join(choices)} can only describe a log: give one with --data")
    return None if options.data is None else read_log(options.data, problem, **choices)


def _prepare_output(options: Namespace, names: Iterable[str]) -> None:
    """What would stop the results from being written is better found before the work."""
    if options.settle is not None:
        validation.non_negative("--settle", options.settle)
    refuse_overwriting([options.out / name for name in names], [options.data, problem_file(options.problem)])
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=options.out).close()
    except OSError as error:
        raise InputError(
            f"--out is {options.out}, which is not a folder that can be written: {error.strerror}"
        ) from error


def _split(text: str) -> list[str]:
    """At the commas outside brackets."""
    items = [""]
    for part in text.split(","):
        is_open = len(re.findall(r"[(\[{]", items[-1])) > len(re.findall(r"[)\]}]", items[-1]))
        items[-1:] = [f"{items[-1]},{part}"] if is_open else [items[-1], part]
    return [item.strip() for item in items if item.strip()]


def _progress_bar(total: int | None, unit: str) -> Any:
    """It shows only on a terminal, and only once the work has taken a second."""
    from tqdm import tqdm

    tqdm.monitor_interval = 0  # no thread, since workers are forked
    return tqdm(total=total, unit=f" {unit}", delay=1, leave=False, disable=None)
