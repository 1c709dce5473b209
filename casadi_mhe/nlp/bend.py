"""The second-order error of a wide uncertainty. mhe_bend.c says what is done with it, and why."""

from __future__ import annotations

import sys
from typing import NamedTuple

import numpy as np

from ..core import roots
from ..core.doubt import Doubt
from ..core.plan import Plan
from .history import Sample
from .memory import Memory
from .motion import Belief, Motion
from .watch import Watch

_NOTICEABLE = 0.1  # its squared length, measured by the covariance
_WEIGHT = 10.0  # its own mean square is 3, and successive parts add up in step
# Sizes of a bend in a state's std: not worth probing for, over one interval; in doubt; and out of it again.
_SLIGHT, _LARGE, _FADED = 1e-3, 1.0, 0.2


class Way(NamedTuple):
    path: np.ndarray
    source: Sample
    target: Sample


class Bend:
    def __init__(self, plan: Plan, memory: Memory, motion: Motion, watch: Watch) -> None:
        self._plan, self._memory, self._motion, self._watch = plan, memory, motion, watch

    def at_arrival(self, leaving: Belief, way: Way, root: np.ndarray) -> np.ndarray:
        """The arrival cost's new `root`, once `arrival_bend` has been carried there.

        The newest estimate's spread stands in for how far the truth may be from the leaving node's point.
        """
        memory, starved = self._memory, self._watch.is_starved()
        memory.absorbs = self._plan.settings.horizon if starved else max(memory.absorbs - 1, 0)
        if memory.absorbs or memory.probes:
            bend = self._probe(leaving if starved else Belief(leaving.mean, memory.live.root), way)
            memory.arrival_bend, memory.probes = (
                memory.arrival_bend + bend,
                roots.exceeds(bend, _SLIGHT, memory.live.root),
            )
        if memory.absorbs:
            memory.arrival_bend, root = self._absorb(memory.arrival_bend, root)
        elif roots.exceeds(memory.arrival_bend, _FADED if memory.awaiting & Doubt.NONLINEAR else _LARGE, root):
            self._watch.await_support(Doubt.NONLINEAR)
        if not np.isfinite(memory.arrival_bend).all():
            memory.arrival_bend = np.zeros_like(memory.arrival_bend)
        return root

    def while_growing(self, before: Belief, way: Way, samples: int) -> None:
        """A growing window has no arrival cost yet."""
        if roots.exceeds(self._probe(before, way), _LARGE / max(samples, 1), self._memory.live.root):
            self._watch.await_support(Doubt.NONLINEAR)

    def while_waiting(self, before: Belief, way: Way) -> None:
        """A drop-out under the adaptive policy moves no node."""
        memory = self._memory
        memory.live_bend, root = self._absorb(self._live_bend_after(before, way), memory.live.root)
        memory.live = Belief(memory.live.mean, root)

    def without_prior(self, before: Belief, way: Way, since_node: int) -> None:
        """There is never an arrival cost, so the bend is summed over the stride after each solve."""
        memory, bend = self._memory, self._live_bend_after(before, way)
        if roots.exceeds(bend, _LARGE, memory.live.root):
            self._watch.await_support(Doubt.NONLINEAR)
        memory.probes = since_node < self._plan.settings.stride and roots.exceeds(bend, _SLIGHT, memory.live.root)
        memory.live_bend = bend if memory.probes else np.zeros_like(bend)

    def _live_bend_after(self, before: Belief, way: Way) -> np.ndarray:
        land, bend = self._motion.land, self._memory.live_bend
        carried = land(before.mean + bend, way.path) - land(before.mean, way.path) if bend.any() else bend
        return carried + self._probe(before, way)

    def _probe(self, start: Belief, way: Way) -> np.ndarray:
        """The bend along a path, from points one std to each side, or as far as the bounds allow."""
        land, bend, path, values = self._motion.land, np.zeros(self._plan.n_estimates), way.path, way.source.values
        centre, room = land(start.mean, path), np.minimum(start.mean - values.bounds[0], values.bounds[1] - start.mean)
        for column in roots.upper(start.root).T:
            reach = np.abs(column)
            step = column * (room[reach > room] / reach[reach > room]).min(initial=1)
            if step.any():
                part = (land(start.mean - step, path) - centre) / 2 + (land(start.mean + step, path) - centre) / 2
                # Neither rounding nor an undefined model is a bend.
                bend += np.where(
                    np.isfinite(part) & (np.abs(part) > 8 * sys.float_info.epsilon * np.abs(centre)), part, 0
                )
        bend[self._plan.n_states :] = 0
        return self._motion.constrained.along(way.target, centre, bend)

    def _absorb(self, bend: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is left of the bend, and the root that has taken it up."""
        triangle, rest, square = roots.upper(root), bend, 0.0
        for index in reversed(np.flatnonzero(np.diag(triangle))):
            share = rest[index] / triangle[index, index]
            rest, square = rest - share * triangle[:, index], square + share**2
        if square < _NOTICEABLE:
            return bend, root
        if roots.exceeds(bend, _LARGE, root):
            self._watch.await_support(Doubt.NONLINEAR, self._plan.settings.horizon)
            return np.zeros_like(bend), root
        return np.zeros_like(bend), roots.widened(root, _WEIGHT**0.5 * bend[:, None])
