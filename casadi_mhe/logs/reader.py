"""From a file to a `Log`."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..core.clock import LEEWAY
from ..core.samples import INFINITE_READING, is_bad_std
from ..spec import vectors
from ..study.problem import Problem
from ..study.recording import Log
from ..support import validation
from ..support.errors import InputError
from ..support.files import PathLike
from . import formats, numbers, selection, timeline
from .header import Header, find_header, is_comment
from .options import Options, option
from .table import Column

_DISCRETE_LEEWAY = 1.25  # a discrete model cannot take part of a step


def read_log(path: PathLike, problem: Problem, **options: Any) -> Log:
    """Read the problem's outputs and inputs, and any columns that can score it. docs/logs.md has the options."""
    validation.instance("problem", problem, Problem, "a Problem, such as Problem(model, settings)")
    validation.known("read_log", options, [item.name for item in dataclasses.fields(Options)], "an option")
    choices, model, dt, source = Options(**options), problem.model, problem.settings.dt, str(path)
    required = [*model.output_names, *model.inputs]
    scored = [name for name in (*model.states, *model.parameters, *model.derived_names) if name not in required]
    choices = dataclasses.replace(
        choices,
        columns=vectors.expanded("columns", choices.columns, [*required, *scored], vectors.columns),
        std=vectors.expanded("std", choices.std, model.output_names),
    )
    validation.known("columns", choices.columns, [*required, *scored], "a name of the model")
    validation.known("std", choices.std, model.output_names, "an output")
    labels = {name: [name, *filter(None, [problem.columns.get(name)])] for name in (*required, *scored)}

    wanted = [
        label for name in required for label in ([choices.columns[name]] if name in choices.columns else labels[name])
    ]
    header = find_header(source, formats.open_tables(Path(path), choices), wanted)
    chosen = selection.assign(source, header, labels, required, choices)
    chosen = _of_one_length(source, header, chosen, [*required, *(selection.STD + name for name in choices.std)])
    body = selection.collect(source, header, chosen, required)
    mark = numbers.decimal_mark(
        cell for number, cells in header.head if number > header.row and not is_comment(cells) for cell in cells
    )
    notes = body.notes

    if stamps := timeline.stamps(header, body, choices, dt, mark):
        column = body.columns.get(selection.TIME) or dataclasses.replace(
            body.columns[required[0]], name=header.names[0]
        )
        t = timeline.scaled(column, *stamps, choices, dt, _DISCRETE_LEEWAY if model.discrete else LEEWAY, notes)
        order = timeline.ordered(column, t, choices, dt, notes)
    else:
        selection.settle_blanks(body, choices)
        order = np.arange(len(body.columns[required[0]].cells))
        t = dt * order
        if choices.time != "none":
            notes.append(f"{source} has no times, so its rows were taken to be dt = {dt:g} apart")

    def read(name: str) -> np.ndarray:
        values = numbers.parse(body.columns[name], choices, mark, header.table.delimiter)
        notes.extend(numbers.sentinel_note(body.columns[name], values))
        return values[order]

    y = np.column_stack([read(name) for name in model.output_names])
    _check_readings([body.columns[name] for name in model.output_names], y, notes)
    u = np.column_stack(
        [np.empty((len(order), 0)), *(_inputs(body.columns[n], read(n), order, choices) for n in model.inputs)]
    )
    std = np.full_like(y, np.nan) if choices.std else None
    for index, name in enumerate(model.output_names):
        if std is not None and (noise := body.columns.get(selection.STD + name)):
            std[:, index] = _noise(noise, read(selection.STD + name), y[:, index], order)
            if np.isnan(std[:, index]).all():
                notes.append(f"{noise.where(0)}: the column is empty, so {name} has its usual noise")
    truth = {}
    for name in filter(body.columns.__contains__, scored):
        try:
            truth[name] = read(name)
        except InputError as error:
            notes.append(f"{error}. The column was not used for scoring")
    return Log(t=t[order], y=y, u=u, truth=truth, notes=tuple(notes), std=std)


def _of_one_length(source: str, header: Header, chosen: dict[str, int], required: Sequence[str]) -> dict[str, int]:
    """MATLAB's vectors may differ in length. Those that are only for scoring are then left out."""
    lengths = header.table.lengths
    if lengths is None:
        return chosen
    needed = {
        header.names[index]: lengths[index] for name, index in chosen.items() if name in (*required, selection.TIME)
    }
    if len(set(needed.values())) > 1:
        raise InputError(f"{source}: the vectors must have one length, but have {needed}")
    return {name: index for name, index in chosen.items() if lengths[index] in needed.values()}


def _check_readings(columns: list[Column], y: np.ndarray, notes: list[str]) -> None:
    empty = [
        f"{column.where(0)}: the column has no readings"
        for column, values in zip(columns, y.T, strict=True)
        if np.isnan(values).all()
    ]
    if len(empty) == len(columns):
        raise InputError(f"{empty[0]}. If it holds formulas, save it from a spreadsheet so that they have values")
    notes += empty


def _noise(column: Column, std: np.ndarray, readings: np.ndarray, order: np.ndarray) -> np.ndarray:
    wrong = is_bad_std(std) & (np.abs(readings) < INFINITE_READING)
    if wrong.any():
        cause = f"the std is {std[wrong][0]:g}, but must be greater than zero. Leave it empty for the usual noise"
        raise column.error(order[wrong.argmax()], cause)
    return np.where(is_bad_std(std), np.nan, std)


def _inputs(column: Column, values: np.ndarray, order: np.ndarray, options: Options) -> np.ndarray:
    known = np.isfinite(values)
    if not known[0]:
        raise column.error(
            order[0], "the first input is missing, and there is none before it to hold. Fill it in or remove the row"
        )
    if not known.all() and options.missing_input is None:
        raise column.error(
            order[known.argmin()],
            f"the input is missing. Pass {option('missing_input', 'hold')} to keep the value before",
        )
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))]
