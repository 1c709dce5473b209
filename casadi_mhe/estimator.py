"""The estimator: checks each sample, hands it to one of the two engines, and wraps the result."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .core import checkpoint, samples
from .core.engine import Engine, Refusal
from .core.plan import Plan
from .core.results import Estimate, History, Layout
from .core.status import Status
from .spec.model import Model
from .spec.settings import Settings
from .spec.solvers import GaussNewton
from .support import limits, validation
from .support.errors import InputError, Interrupted
from .support.files import PathLike
from .support.interrupts import HeldInterrupt

_CHUNK_SECONDS = 0.05  # how often `run` reports progress and looks for Ctrl-C


class Estimator:
    """A moving horizon estimator. It remembers the samples that it has seen."""

    def __init__(self, model: Model, settings: Settings) -> None:
        start = time.perf_counter()
        self._plan = Plan(model, settings)
        self._layout = Layout(self._plan.names, model.output_names)
        self._engine = _engine_for(self._plan, self._layout)
        # Left out, t is origin + ticks * dt, which gathers no rounding.
        self._origin, self._ticks = 0.0, 0
        self._latest: float | None = None
        self._setup_time = time.perf_counter() - start

    @property
    def model(self) -> Model:
        return self._plan.model

    @property
    def settings(self) -> Settings:
        return self._plan.settings

    @property
    def setup_time(self) -> float:
        """Seconds spent so far on building NLPs or compiling. Step times leave it out."""
        return self._setup_time + self._engine.late_setup_time

    def step(self, y: Any, u: Any = None, t: float | None = None) -> Estimate:
        """The estimate at t, given y measured at t. u is held until the next sample; NaN in y is missing."""
        model, dt = self._plan.model, self._plan.settings.dt
        readings = samples.one_sample("y", y, model.output_names)
        inputs = samples.one_sample("u", u, model.inputs)
        origin, ticks = self._origin, self._ticks
        if t is not None:
            origin, ticks = t if type(t) is float else validation.finite("t", t), 0
        now = origin + ticks * dt
        samples.check_time(now, self._latest, dt)
        self._origin, self._ticks, self._latest = origin, ticks + 1, now
        return Estimate(self._layout, self._engine.step(now, inputs, readings))

    def run(self, y: Any, u: Any = None, t: Any = None, *, progress: Callable[[int], Any] | None = None) -> History:
        """`step` over a whole log. `progress` is told how many more samples are done.

        Ctrl-C raises `Interrupted`, whose `partial` is the history so far.
        """
        table = self._table(y, u, t)
        rows = np.empty((len(table), self._layout.width))
        done, chunk = 0, 1
        with HeldInterrupt() as interrupt:
            while done < len(table) and not interrupt.pending:
                start, stop = time.perf_counter(), min(done + chunk, len(table))
                self._engine.run(table[done:stop], rows[done:stop])
                self._latest = float(table[stop - 1, 0])
                self._origin, self._ticks = (
                    (self._origin, self._ticks + stop - done) if t is None else (self._latest, 1)
                )
                if progress:
                    progress(stop - done)
                done = stop
                chunk = 2 * chunk if time.perf_counter() - start < _CHUNK_SECONDS else max(1, chunk // 2)
        if interrupt.pending:
            raise Interrupted(History(self._layout, rows[:done]))
        return History(self._layout, rows)

    def amend(self, t: float, y: Any) -> Status:
        """Supply late readings for the sample at t, which must still be in the window."""
        t = validation.finite("t", t)
        readings = np.array(samples.one_sample("y", y, self.model.output_names))
        for name, value in zip(self.model.output_names, readings, strict=True):
            if abs(value) >= samples.INFINITE_READING:
                raise InputError(f"y[{name!r}] is {value}, but a late reading must be finite")
        outcome = self._engine.amend(t, readings)
        if outcome is Refusal.TOO_OLD:
            raise InputError(f"t is {t!r}, too old: that sample has left the window. A longer horizon would keep it")
        if isinstance(outcome, Refusal):
            raise InputError(f"t is {t!r}, but no sample in the window has that time. The newest is at {self._latest}")
        return outcome

    def save(self, path: PathLike) -> None:
        """Write all that `restore` needs to go on from here."""
        clock = {"origin": self._origin, "ticks": self._ticks, "latest": self._latest}
        checkpoint.write(path, self._plan, {"clock": clock, "engine": self._engine.get_state()})

    def restore(self, path: PathLike) -> None:
        """Go on from a file that an estimator with the same model and settings saved."""
        state = checkpoint.read(path, self._plan)
        try:
            clock = state["clock"]
            latest = None if clock["latest"] is None else float(clock["latest"])
            restored = float(clock["origin"]), int(clock["ticks"]), latest
            self._engine.set_state(state["engine"])
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from error
        self._origin, self._ticks, self._latest = restored

    def _table(self, y: Any, u: Any, t: Any) -> np.ndarray:
        """Rows of (t, inputs, outputs). All are checked before any is used."""
        readings = samples.columns("y", y, self.model.output_names)
        count, dt = len(readings), self.settings.dt
        if (size := 8 * count * self._layout.width) > limits.RESULT_BYTES:
            raise InputError(
                f"the results of {count} samples need {size / 2**30:.1f} GiB, above the limit of "
                f"{limits.RESULT_BYTES / 2**30:g} GiB: call run on one part of the log at a time"
            )
        inputs = samples.columns("u", u, self.model.inputs, count)
        stamps = self._origin + (self._ticks + np.arange(count)) * dt if t is None else t
        return np.ascontiguousarray(np.column_stack([samples.times(stamps, count, self._latest, dt), inputs, readings]))


def _engine_for(plan: Plan, layout: Layout) -> Engine:
    if isinstance(plan.settings.solver, GaussNewton):
        from .native.binding import NativeEngine

        return NativeEngine(plan, layout)
    from .nlp.algorithm import NlpEngine

    return NlpEngine(plan, layout)
