"""The covariance of a filtered window, whose channels share the readings' noise. mhe_shared.c explains the pass."""

from __future__ import annotations

import numpy as np

from ..core import roots
from ..core.plan import Plan
from ..support.buffered import Buffered
from .history import SampleHistory
from .window import Window


class SharedNoise:
    def __init__(self, plan: Plan, history: SampleHistory, window: Window) -> None:
        self._plan, self._history, self._window = plan, history, window
        self._slopes = Buffered(plan.stage.filter_slopes)

    def root(self, otherwise: np.ndarray) -> np.ndarray:
        """Of the newest estimate's covariance, for a window that determines it."""
        plan, window, size, outputs = self._plan, self._window, self._plan.n_estimates, self._plan.n_outputs
        to_z, to_filter, sources = np.eye(size, plan.n_variables), np.zeros((size, plan.n_filter_states)), []
        for index, (transition, rows, loss_weights, gain, through_free) in reversed(list(enumerate(self._filtered()))):
            gains = to_z @ gain + through_free
            to_z = to_z - gains @ rows
            sources += [to_z @ window.root[index], gains * np.sqrt(1 - loss_weights**2)]
            to_z = to_z @ transition
            to_channel = (gains * loss_weights)[:, : plan.n_channels] / plan.channel_std(
                window.values(index).measurement_std
            )
            number = int(window.number[index])
            for sample in map(
                self._history.__getitem__, range(number, window.number[index - 1] if index else number - 1, -1)
            ):
                slopes = self._slopes(sample.filter, np.nan_to_num(sample.y), sample.present, sample.interval)[0]
                slopes = np.nan_to_num(slopes.reshape(plan.n_filter_states + outputs, -1).T)
                to_filter, to_reading = np.hsplit(
                    np.hstack([to_filter, to_channel[:, outputs:]]) @ slopes, [plan.n_filter_states]
                )
                sources.append((to_reading + to_channel[:, :outputs]) * sample.values.measurement_std)
                to_channel = np.zeros_like(to_channel)
        root = roots.square_root(np.hstack(sources))
        return root if np.isfinite(root).all() else otherwise

    def _filtered(self) -> list[tuple[np.ndarray, ...]]:
        """For each node: the transition to it, its rows, their loss's weights, their Kalman gain, and the response of
        the newest estimate to their innovations by way of the free unknowns."""
        plan, window, size = self._plan, self._window, self._plan.n_variables
        root, response = window.root[0], np.eye(size, plan.n_free)
        stages, whitenings, sensitivities = [], [], []
        for index in range(window.count):
            transition = window.linearised_path(index - 1)[1] if index else np.eye(size)
            root = roots.widened(transition @ root, window.root[index]) if index else root
            rows, _, loss_weights = window.linearised_readings(index)
            count = len(rows)
            joint = roots.square_root(np.block([[np.eye(count), rows @ root], [np.zeros((size, count)), root]]))
            whitening, root = np.linalg.inv(joint[:count, :count]), joint[count:, count:]
            gain, response = joint[count:, :count] @ whitening, transition @ response
            stages.append((transition, rows, loss_weights, gain))
            whitenings.append(whitening)
            sensitivities.append(whitening @ rows @ response)
            response = response - gain @ rows @ response
        through = np.zeros((plan.n_estimates, window.count * (plan.n_channels + plan.n_equalities)))
        if not plan.has_prior:
            orthogonal, triangle = np.linalg.qr(np.vstack(sensitivities))
            through = response[: plan.n_estimates] @ np.linalg.solve(triangle, orthogonal.T)
        parts = zip(stages, np.hsplit(through, window.count), whitenings, strict=True)
        return [(*stage, part @ whitening) for stage, part, whitening in parts]
