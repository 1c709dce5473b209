"""The paper's three figures."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from casadi_mhe.reporting import canvas, scoring

from .runs import Runs

_RING = {"linestyle": "none", "marker": "o", "markersize": 9, "markerfacecolor": "none", "markeredgewidth": 1.8}


def samples(path: Path, until: float, *, rings: tuple[str, Runs], squares: tuple[str, Runs] | None = None) -> None:
    """The runaway model's output, and where the first seed's solves ran."""
    figure, (axis,) = canvas.panels(1, height=2.8, xlabel="t in seconds")
    log = rings[1].logs[0]
    axis.plot(log.t, log.truth["xi2"], "--", color=canvas.BLACK, linewidth=0.8, label="true output")
    square = {"linestyle": "none", "marker": "s", "markersize": 4, "color": canvas.VERMILION}
    for marked, style in ((squares, square), (rings, {**_RING, "color": canvas.BLUE})):
        if marked:
            solved = marked[1].histories[0].solved
            axis.plot(log.t[solved], log.y[solved, 0], label=marked[0], **style)
    axis.set(xlim=(-0.01 * until, until), ylabel=r"$y = \xi_2$")
    canvas.save(figure, path)


def errors(path: Path, runs: Mapping[str, Runs]) -> None:
    curves = {
        label: (run.logs[0].t, np.median(list(map(scoring.error_norm, run.histories, run.logs)), axis=0))
        for label, run in runs.items()
    }
    figure = canvas.error_figure(curves, "RMS error of the states, median over seeds")
    figure.axes[0].set_xlabel("t in seconds")
    figure.axes[0].lines[-1].set_linestyle("--")
    canvas.save(figure, path)
