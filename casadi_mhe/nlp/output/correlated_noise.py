"""The covariance of a filtered window, whose channels share the readings' noise.

The cost treats each filtered channel as an independent reading, so its curvature alone would be too sure. But the
linearised estimate is linear in every source of noise n_i: the arrival error, each node's process noise, and each
sample's readings. Its true covariance is therefore

    P = sum over i of  G_i cov(n_i) G_i',    G_i = d(newest estimate) / d(n_i)

One pass back through the Kalman filter of the window, and through the filters on the readings, finds every G_i. The
paper has no covariance, so this is our own. The case that needs it is any filter: its readings would count twice.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...core import square_root
from ...core.plan import Plan
from ...support.buffered import Buffered
from ..window.history import Sample, SampleHistory
from ..window.nodes import Window


@dataclass
class _FilteredNode:
    transition: np.ndarray  # from the node before
    rows: np.ndarray
    loss_weights: np.ndarray
    gain: np.ndarray  # Kalman's
    whitening: np.ndarray  # of its innovations
    sensitivity: np.ndarray  # with no prior: of the whitened innovations to the first node
    through_first_node: np.ndarray | float = 0.0  # the response of the newest estimate to its innovations, that way


class CorrelatedNoise:
    def __init__(self, plan: Plan, history: SampleHistory, window: Window) -> None:
        self._sizes = plan.sizes
        self._noise = plan.noise
        self._history = history
        self._window = window
        self._filter_jacobian = Buffered(plan.functions.filter_jacobian)

    @staticmethod
    def applies_to(plan: Plan) -> bool:
        return bool(plan.sizes.filter_states) and plan.noise.is_diagonal and plan.noise.is_stated

    def root(self, otherwise: np.ndarray) -> np.ndarray:
        """Of the newest estimate's covariance, for a window that determines it. Each `to_` is a response of that."""
        sizes = self._sizes
        window = self._window
        to_z = np.eye(sizes.estimates, sizes.variables)
        to_filter = np.zeros((sizes.estimates, sizes.filter_states))
        effects = []  # each G_i times a root of cov(n_i)
        for index, node in reversed(list(enumerate(self._filter_forward()))):
            to_rows = to_z @ node.gain + node.through_first_node
            to_z = to_z - to_rows @ node.rows
            effects.append(to_z @ window.noise_root[index])
            effects.append(to_rows * np.sqrt(1 - node.loss_weights**2))  # what Huber's loss adds for an outlier
            to_z = to_z @ node.transition

            channel_std = self._noise.channel_std(window.sample(index).values.measurement_std)
            to_channels = (to_rows * node.loss_weights)[:, : sizes.channels] / channel_std
            number = int(window.number[index])
            number_before = int(window.number[index - 1]) if index else number - 1
            for sample in map(self._history.__getitem__, range(number, number_before, -1)):
                to_filter_results = np.hstack([to_filter, to_channels[:, sizes.outputs :]])
                to_filter, to_readings = np.hsplit(to_filter_results @ self._jacobian(sample), [sizes.filter_states])
                effects.append((to_readings + to_channels[:, : sizes.outputs]) * sample.values.measurement_std)
                to_channels = np.zeros_like(to_channels)  # a sample between nodes counts only through the filters
        root = square_root.triangular(np.hstack(effects))
        return root if np.isfinite(root).all() else otherwise

    def _jacobian(self, sample: Sample) -> np.ndarray:
        """Of (next filter states, filtered readings) by (filter states, readings)."""
        (entries,) = self._filter_jacobian(
            sample.filter_state, np.nan_to_num(sample.y), sample.present, sample.interval
        )
        return np.nan_to_num(entries.reshape(self._sizes.filter_states + self._sizes.outputs, -1).T)

    def _filter_forward(self) -> list[_FilteredNode]:
        sizes = self._sizes
        window = self._window
        root = window.noise_root[0]
        response = np.eye(sizes.variables, sizes.diffuse)  # of the filtered mean to the first node
        nodes = []
        for index in range(window.count):
            transition = np.eye(sizes.variables)
            if index:
                transition = window.linearised_path(index - 1).transition
                root = square_root.widened(transition @ root, window.noise_root[index])
            response = transition @ response
            rows, loss_weights, _ = window.linearised_readings(index)
            update = square_root.measurement_update(root, rows)
            whitening = update.whitening
            gain = update.scaled_gain @ whitening
            nodes.append(_FilteredNode(transition, rows, loss_weights, gain, whitening, whitening @ rows @ response))
            root = update.root
            response = response - gain @ rows @ response
        if sizes.diffuse:  # the first node is the least-squares fit to all the innovations: see solve/diffuse.py
            orthogonal, triangle = np.linalg.qr(np.vstack([node.sensitivity for node in nodes]))
            to_innovations = response[: sizes.estimates] @ np.linalg.solve(triangle, orthogonal.T)
            for node, part in zip(nodes, np.hsplit(to_innovations, window.count), strict=True):
                node.through_first_node = part @ node.whitening
        return nodes
