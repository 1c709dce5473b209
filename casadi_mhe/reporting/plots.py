"""Figures of a run. Matplotlib loads only when one is drawn, and needs no display."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.results import History
from ..study.recording import Log
from ..support.files import PathLike, atomic
from . import scoring

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which survives colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, BLACK = COLOURS = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
)
FILES = ("states.png", "fit.png", "solves.png", "error.png")
_MOST_POINTS = 20_000


def save_plots(history: History, log: Log, folder: PathLike) -> list[Path]:
    """Write the states with their bands, the fit, where solves ran and, if the truth is known, the error."""
    log = log[: len(history)]
    every = slice(None, None, max(1, len(history) // _MOST_POINTS))
    history, log = history[every], log[every]
    figures = [_states(history, log), _fit(history, log), _solves(history, log)]
    if known := scoring.errors(history, log):
        figures.append(
            error_figure({name: (history.t, np.abs(error)) for name, error in known.items()}, "absolute error")
        )
    return [save(figure, Path(folder, name)) for figure, name in zip(figures, FILES, strict=False)]


def panels(count: int, height: float = 1.9, xlabel: str = "t") -> tuple[Figure, list[Any]]:
    from matplotlib.figure import Figure

    columns = math.ceil(count / 6) if count <= 24 else math.ceil(math.sqrt(count / 2))
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4 + 4.5 * columns, 1 + height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharex=True, squeeze=False).ravel())
    for axis in axes[count:]:
        axis.remove()
    for index, axis in enumerate(axes[:count]):
        axis.grid(alpha=0.25)
        if index >= count - columns:
            axis.set_xlabel(xlabel)
            axis.tick_params(labelbottom=True)
    return figure, axes[:count]


def save(figure: Figure, path: Path) -> Path:
    """Adds one legend for all panels, above them and clear of the data."""
    entries = {
        label: handle for axis in figure.axes for handle, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = max(1, min(5, 90 // (8 + max(map(len, entries)))))
        figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, frameon=False)
    with atomic(path) as temporary, warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a glyph that the font lacks
        figure.savefig(temporary, dpi=110, format=path.suffix[1:])
    return path


def plain(name: str) -> str:
    """A user's name is text, not a formula, and a leading underscore would hide it from a legend."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def error_figure(curves: Mapping[str, tuple[np.ndarray, np.ndarray]], ylabel: str) -> Figure:
    figure, (axis,) = panels(1, height=3.6 + 0.1 * len(curves))
    for index, (label, (t, error)) in enumerate(curves.items()):
        style = ("-", "--", ":", "-.")[index // len(COLOURS) % 4]
        # A guess that equals the truth has no place on a log scale, and would flatten the rest.
        shown = np.where(error == 0, np.nan, np.clip(error, 1e-17, 1e17))
        axis.plot(t, shown, style, color=COLOURS[index % len(COLOURS)], linewidth=1, label=plain(label))
    axis.set(yscale="log", ylabel=ylabel)
    return figure


def _bounded(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e100, values, np.nan)


def _states(history: History, log: Log) -> Figure:
    figure, axes = panels(len(history.keys()))
    for axis, name in zip(axes, history.keys(), strict=True):
        value, std = _bounded(history[name]), _bounded(history.std_of(name))
        axis.plot(history.t, value, color=BLUE, linewidth=1.2, label="estimate")
        if name in log.truth:
            axis.plot(log.t, _bounded(log.truth[name]), "--", color=BLACK, linewidth=0.8, label="truth")
        if not history.usable.all():
            axis.plot(history.t[~history.usable], value[~history.usable], "x", color=VERMILION, label="not usable")
        if np.isfinite(std).any():
            # The first bands are often far wider than the signal, so the later ones set the limits.
            (low, high), usual = axis.get_ylim(), 2 * np.nanmedian(std)
            axis.fill_between(
                history.t,
                value - 1.96 * std,
                value + 1.96 * std,
                color=SKY,
                alpha=0.4,
                linewidth=0,
                label="95% interval",
            )
            axis.set_ylim(low - usual, high + usual)
        axis.set_ylabel(plain(name))
    return figure


def _fit(history: History, log: Log) -> Figure:
    names = history._layout.output_names
    figure, axes = panels(2 * len(names))
    for index, name in enumerate(names):
        y, predicted = _bounded(log.y[:, index]), _bounded(history.predicted[:, index])
        axes[2 * index].plot(log.t, y, ".", color=ORANGE, markersize=3, label="reading")
        axes[2 * index].plot(history.t, predicted, color=BLUE, linewidth=1, label="prediction")
        axes[2 * index].set_ylabel(plain(name))
        axes[2 * index + 1].plot(log.t, y - predicted, ".", color=GREEN, markersize=2, label="reading minus prediction")
        axes[2 * index + 1].set_ylabel(f"error of {plain(name)}")
    return figure


def _solves(history: History, log: Log) -> Figure:
    figure, (signal, iterations, tests) = panels(3)
    y, solved = _bounded(log.y[:, 0]), history.solved
    signal.plot(log.t, y, color="0.6", linewidth=1, label="reading")
    signal.plot(
        log.t[solved], y[solved], ".", color=VERMILION, markersize=6 if solved.sum() < 300 else 2, label="solve"
    )
    signal.set_ylabel(plain(history._layout.output_names[0]))
    iterations.plot(history.t[solved], history.iterations[solved], ".", color=VERMILION, markersize=4)
    iterations.set_ylabel("iterations")
    for values, colour, label in (
        (history.richness, BLUE, r"richness $\delta_k$"),
        (history.residual, GREEN, "residual $d_V$"),
    ):
        tests.plot(history.t, np.where(values > 0, _bounded(values), np.nan), color=colour, linewidth=1, label=label)
    tests.set(yscale="log", ylabel="output units")
    return figure
