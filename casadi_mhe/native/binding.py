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
from .compiler import load_library
from .lanes import lanes_source
from .sources import engine_sources, shipped
from .state import leaves, state_type


def host_build(plan: Plan) -> tuple[dict[str, str], dict[str, list[str]]]:
    """The files of the library that Python loads, and the flags of each that is compiled."""
    files = {**engine_sources(plan), "host.c": shipped("host.c")}
    units = {"host.c": ["-O3"], "mhe_model.c": []}
    if lanes := lanes_source(plan):
        files |= {name: shipped(name) for name in ("host_lanes.c", "host_trig.h")} | {"host_kernel.c": lanes}
        units |= {"host.c": ["-O3", "-DHOST_HAS_LANES"], "host_kernel.c": []}
    return files, units


class NativeEngine(Engine):
    def __init__(self, plan: Plan, layout: Layout) -> None:
        self._library = load_library(*host_build(plan))
        self._library.host_block_size.restype = self._library.host_state_size.restype = ctypes.c_int64

        # host_block in host.c: a sample, a row of results, then the estimator.
        self._block = np.zeros(self._library.host_block_size() // 8)
        self._address = ctypes.c_void_p(self._block.ctypes.data)
        width = 1 + plan.n_inputs + plan.n_outputs
        self._sample, self._row = self._block[:width], self._block[width : width + layout.width]
        self._pack, self._memory = struct.Struct(f"{width}d").pack_into, self._block.data
        self._step = self._library.host_step
        layout_of_state = state_type(plan)
        assert layout_of_state.itemsize == self._library.host_state_size(), "state.py differs from mhe_types.h"
        self._state = np.frombuffer(self._memory, layout_of_state, 1, 8 * (width + layout.width)).reshape(())
        self._library.host_init(self._address)
        self.workspace_size = self._block[width + layout.width :].nbytes

    def step(self, t: float, u: Sequence[float], y: Sequence[float]) -> np.ndarray:
        self._pack(self._memory, 0, t, *u, *y)
        self._step(self._address)
        return self._row.copy()

    def run(self, samples: np.ndarray, rows: np.ndarray) -> None:
        pointers = (ctypes.c_void_p(array.ctypes.data) for array in (samples, rows))
        self._library.host_run(self._address, *pointers, ctypes.c_int64(len(samples)))

    def amend(self, t: float, y: np.ndarray) -> Status | Refusal:
        self._sample[0], self._sample[-len(y) :] = t, y
        code = self._library.host_amend(self._address)
        return Refusal(code) if code >= min(Refusal) else Status(code)

    def get_state(self) -> dict[str, Any]:
        return {name: leaf.tolist() for name, leaf in leaves(self._state).items()}

    def set_state(self, state: Mapping[str, Any]) -> None:
        restored = np.zeros_like(self._state)
        for name, leaf in leaves(restored).items():
            leaf[...] = np.reshape(state[name], leaf.shape)
        # C indexes by these, so they are checked even though the file's checksum was right.
        slots, nodes = len(restored["history"]), restored["node"][: int(restored["nodes"])]
        if not (
            -1 <= restored["newest"] < slots
            and 0 <= restored["nodes"] < len(restored["node"])
            and min(restored["since_node"], restored["checkpoint_age"]) >= 0
            and all(0 <= node["slot"] < slots and 0 <= node["samples"] < slots for node in nodes)
        ):
            raise ValueError("its window does not fit its history")
        self._state[...] = restored
