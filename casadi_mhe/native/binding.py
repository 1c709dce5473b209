"""Runs the compiled estimator."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.engine import Engine, Refusal
from ..core.plan import Plan
from ..core.results import Layout
from ..core.status import Status
from ..core.values import Values
from . import ctext
from .compiler import load_library
from .lanes import lane_kernels
from .sources import engine_sources, shipped
from .state import leaves, settings_record, state_type
from .upgrade import upgraded

OPTIMISATION = "-O3"


def host_build(plan: Plan) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The files of the library that Python loads, and the flags of each that is compiled."""
    files = {**engine_sources(plan, with_values=False), "host.c": shipped("host.c")}
    units = {"host.c": [OPTIMISATION], "mhe_model.c": []}
    if lanes := lane_kernels(plan):
        files |= {name: shipped(name) for name in ("host_lanes.c", "host_trig.h")}
        files["host_kernel.c"] = ctext.template(__package__, "host_kernel.c.in", kernels="\n".join(lanes.values()))
        units |= {"host.c": [OPTIMISATION, f"-DHOST_FLOW_LANES={int('flow' in lanes)}"], "host_kernel.c": []}
    return files, units


def pointer(array: np.ndarray | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if array is None else array.ctypes.data)


def new_block(library: ctypes.CDLL) -> np.ndarray:
    """Room for a host_block, which starts on a cache line."""
    library.host_block_size.restype = ctypes.c_int64
    size = library.host_block_size() // 8
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]


class NativeEngine(Engine):
    """Python's signal handlers cannot run inside C, so each call is all or nothing as it stands."""

    def __init__(self, plan: Plan, layout: Layout) -> None:
        self._plan, self._width = plan, layout.width
        self._library = library = load_library(*host_build(plan))
        for size in (library.host_state_size, library.host_result_size, library.host_state_offset):
            size.restype = ctypes.c_int64

        # host_block in host.c: a sample, its std, a row of results, then the estimator.
        self._block = new_block(library)
        self._address = pointer(self._block)
        ends = np.cumsum([1 + plan.n_inputs + plan.n_outputs, plan.n_outputs, layout.width])
        self._sample, self._std, self._row, _ = np.split(self._block, ends)
        estimator = self._block[library.host_state_offset() // 8 :]
        self._pack, self._memory = struct.Struct(f"{ends[0]}d").pack_into, self._block.data
        self._step, self._numbers = library.host_step, estimator.data
        layout_of_state = state_type(plan)
        assert layout_of_state.itemsize == library.host_state_size(), "state.py differs from mhe_types.h"
        self._state = np.frombuffer(self._numbers, layout_of_state, 1).reshape(())
        settings = settings_record(plan)
        library.host_init(self._address, pointer(settings))
        self.workspace_size = estimator.nbytes

    def latest(self) -> float:
        return self._numbers[0]

    def step(self, t: float, u: Sequence[float], y: Sequence[float], std: Sequence[float] | None) -> np.ndarray:
        self._pack(self._memory, 0, t, *u, *y)
        if std is None:
            self._step(self._address)
        else:
            self._std[:] = std
            self._library.host_step_with_std(self._address)
        return self._row.copy()

    def run(self, samples: np.ndarray, std: np.ndarray | None, rows: np.ndarray) -> None:
        self._library.host_run(self._address, *map(pointer, (samples, std, rows)), ctypes.c_int64(len(samples)))

    def window(self) -> np.ndarray:
        return self._rows(self._library.host_window, self._plan.settings.horizon)

    def forecast(self, count: int, u: np.ndarray | None) -> np.ndarray:
        return self._rows(self._library.host_forecast, count, count, pointer(u))

    def _rows(self, function: Any, most: int, *arguments: Any) -> np.ndarray:
        results, rows = np.empty((most, self._library.host_result_size() // 8)), np.empty((most, self._width))
        return rows[: function(self._address, pointer(results), pointer(rows), *arguments)]

    def get_values(self) -> Values:
        return Values(self._plan.values.slots, self._state["values"])

    def set_values(self, values: Values) -> None:
        self._state["values"] = values.vector

    def amend(self, t: float, y: np.ndarray) -> Status | Refusal:
        self._sample[0], self._sample[-len(y) :] = t, y
        code = self._library.host_amend(self._address)
        return Refusal(code) if code >= min(Refusal) else Status(code)

    def get_state(self) -> dict[str, Any]:
        state = self._state.copy()
        state["node"] = np.roll(state["node"], -int(state["first_node"]))
        return {name: leaf.tolist() for name, leaf in _saved_leaves(state).items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        restored, state = self._state.copy(), upgraded(self._plan, state)
        for name, leaf in _saved_leaves(restored).items():
            leaf[...] = np.reshape(state[name], leaf.shape)
        # C indexes by these, so they are checked even though the file's checksum was right.
        slots, nodes = len(restored["history"]), restored["node"][: int(restored["nodes"])]
        if not (
            -1 <= restored["newest"] < slots
            and 0 <= restored["nodes"] < len(restored["node"])
            and 0 <= restored["checkpoint_gap"] < slots
            and 0 <= restored["status"] < Status.WAITING
            and min(restored["since_node"], restored["checkpoint_age"]) >= 0
            and all(0 <= node["slot"] < slots and 0 <= node["samples"] < slots for node in nodes)
        ):
            raise ValueError("its window does not fit its history")
        restored["first_node"] = 0
        self._library.host_restore(self._address, pointer(restored))


def _saved_leaves(state: np.ndarray) -> dict[str, np.ndarray]:
    """The settings follow from the plan, and the nodes are saved in their order."""
    return {name: leaf for name, leaf in leaves(state).items() if not name.startswith(("settings.", "first_node"))}
