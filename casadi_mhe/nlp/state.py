"""What the NLP engine remembers between samples, and its form in a saved file."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.plan import Plan
from ..core.values import Values
from .history import Sample, SampleHistory
from .motion import Belief
from .upgrade import upgraded
from .window import Window


@dataclass
class Memory:
    """All that lasts besides the history and the window. Its arrays and lists are replaced, never changed."""

    live: Belief  # at the newest sample
    guess: np.ndarray  # NaN until a state with no guess has had a reading
    values: Values  # for the next sample
    patience: int
    checkpoints: list[tuple[int, Belief]] = field(default_factory=list)  # earlier values of live, newer first
    started: bool = False
    has_covariance: bool = False
    buffer_richness: float = 0.0
    buffer_squares: float = 0.0
    whitened_richness: float = 0.0
    whitened_squares: float = 0.0
    status: int = 0  # of the last solve
    misfit: float = 0.0
    failures: int = 0
    disagreements: int = 0


_SCALARS = [item.name for item in dataclasses.fields(Memory) if item.type in ("int", "bool", "float")]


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
        "guess": memory.guess.tolist(),
        "values": memory.values.vector.tolist(),
        "checkpoints": [[number, belief(item)] for number, item in memory.checkpoints],
        "samples": [sample(item) for item in history.samples],
        "newest": history.newest,
        "filter": history.filter_state,
        "nodes": {name: window.nodes[name].tolist() for name in window.nodes.dtype.names or ()},
        "count": window.count,
        "retired": window.retired,
        "paths": [path.tolist() for path in window.paths],
        "arrival": window.arrival.tolist(),
    }


def load(plan: Plan, state: Mapping[str, Any], history: SampleHistory, window: Window) -> Memory:
    def belief(item: Mapping[str, Any]) -> Belief:
        return Belief(np.array(item["mean"], float), np.array(item["root"], float))

    state, slots = upgraded(plan, state), plan.values.slots
    checkpoints = [(number, belief(item)) for number, item in state["checkpoints"]]
    scalars = {name: state[name] for name in _SCALARS}
    for name in window.nodes.dtype.names or ():
        window.nodes[name] = state["nodes"][name]
    window.count, window.retired, window.arrival = state["count"], state["retired"], np.array(state["arrival"], float)
    window.paths = [np.array(path, float) for path in state["paths"]]
    samples = (Sample(**sample | {"values": Values(slots, sample["values"])}) for sample in state["samples"])
    history.samples, history.newest = deque(samples, history.samples.maxlen), state["newest"]
    history.filter_state = state["filter"]
    guess, values = np.array(state["guess"], float), Values(slots, state["values"])
    return Memory(belief(state["live"]), guess, values, checkpoints=checkpoints, **scalars)
