"""`Transcription.review`, ready to call. For a large model LAPACK does the Kalman filter, many times faster."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..core.roots import square_root
from ..support.buffered import Buffered
from .transcription import Transcription

_LARGE = 12  # variables


def reviewer(transcription: Transcription) -> Callable[[Any, Any], list[np.ndarray]]:
    plan = transcription.plan
    size, horizon = plan.n_variables, plan.settings.horizon
    if size < _LARGE or horizon == 1 or plan.n_free or plan.n_equalities:
        return Buffered(transcription.review())
    linearised = Buffered(transcription.linearisation())

    def review(x: Any, p: Any) -> list[np.ndarray]:
        residuals, fitted, *matrices = linearised(x, p)
        prior, gradients, transitions, noises = (
            part.reshape(count, -1, size)  # each transposed, but for the gradients
            for part, count in zip(matrices, (1, horizon, horizon - 1, horizon - 1), strict=True)
        )
        rows, roots, columns = gradients.shape[1], np.zeros((horizon, size, size)), prior[0].T
        with np.errstate(all="ignore"):
            for index in range(horizon):
                if index:
                    columns = np.hstack([(roots[index - 1] @ transitions[index - 1]).T, noises[index - 1].T])
                joint = np.block([[np.eye(rows), gradients[index] @ columns], [np.zeros((size, rows)), columns]])
                root = square_root(joint)[rows:, rows:]
                roots[index, : root.shape[1]] = root.T
            return [np.sqrt((roots[-1] ** 2).sum(axis=0)), residuals, fitted, roots.ravel()]

    return review
