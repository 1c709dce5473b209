"""Puts what the NLP engine remembers into a saved file, and back."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..core.plan import Plan
from ..core.values import Values
from .history import Sample, SampleHistory
from .memory import Channel, Memory
from .motion import Belief
from .upgrade import upgraded
from .window import Window

_SCALARS = [item.name for item in dataclasses.fields(Memory) if item.type in ("int", "bool", "float")]
_ARRAYS = [item.name for item in dataclasses.fields(Memory) if item.type == "np.ndarray"]


def undoing(memory: Memory, history: SampleHistory, window: Window) -> Callable[[], None]:
    """A function that puts all three back as they are now."""
    before = [(part, vars(part).copy()) for part in (memory, history, window)]
    nodes = window.nodes.view(np.uint8).copy()  # as bytes, which is far quicker than field by field
    history.samples, window.paths = history.samples.copy(), window.paths.copy()
    window.arrival = window.arrival.copy()

    def undo() -> None:
        for part, attributes in before:
            vars(part).update(attributes)
        window.nodes.view(np.uint8)[:] = nodes

    return undo


def dump(memory: Memory, history: SampleHistory, window: Window) -> dict[str, Any]:
    def belief(item: Belief) -> dict[str, Any]:
        return {"mean": item.mean.tolist(), "root": item.root.tolist()}

    def sample(item: Sample) -> dict[str, Any]:
        return {name: getattr(item, name) for name in Sample.__slots__} | {"values": item.values.vector.tolist()}

    return {
        **{name: getattr(memory, name) for name in _SCALARS},
        "live": belief(memory.live),
        **{name: getattr(memory, name).tolist() for name in _ARRAYS},
        "channels": [list(channel) for channel in memory.channels],
        "values": memory.values.vector.tolist(),
        "checkpoints": [[number, belief(item)] for number, item in memory.checkpoints],
        "samples": [sample(item) for item in history.samples],
        "newest": history.newest,
        "filter": history.filter_state,
        "nodes": {name: window.nodes[name].tolist() for name in window.nodes.dtype.names or ()},
        "count": window.count,
        "retired": window.retired,
        "std": None if window.std is None else window.std.tolist(),
        "paths": [path.tolist() for path in window.paths],
        "arrival": window.arrival.tolist(),
    }


def load(plan: Plan, state: Mapping[str, Any], memory: Memory, history: SampleHistory, window: Window) -> None:
    def belief(item: Mapping[str, Any]) -> Belief:
        return Belief(np.array(item["mean"], float), np.array(item["root"], float))

    state, slots = upgraded(plan, state), plan.values.slots
    vars(memory).update({name: state[name] for name in _SCALARS}, **{n: np.array(state[n], float) for n in _ARRAYS})
    memory.live, memory.values = belief(state["live"]), Values(slots, state["values"])
    memory.checkpoints = [(number, belief(item)) for number, item in state["checkpoints"]]
    memory.channels = [Channel(*channel) for channel in state["channels"]]
    window.std = None if state["std"] is None else np.array(state["std"], float)
    for name in window.nodes.dtype.names or ():
        window.nodes[name] = state["nodes"][name]
    window.count, window.retired, window.arrival = state["count"], state["retired"], np.array(state["arrival"], float)
    window.paths = [np.array(path, float) for path in state["paths"]]
    samples = (Sample(**sample | {"values": Values(slots, sample["values"])}) for sample in state["samples"])
    history.samples, history.newest = deque(samples, history.samples.maxlen), state["newest"]
    history.filter_state = state["filter"]
