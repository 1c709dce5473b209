"""One built NLP solver: copies a window in, solves, and copies the solution out."""

from __future__ import annotations

import numpy as np

from ..core.status import Status
from ..spec.solvers import Ipopt, NlpSolver
from ..support.buffered import Buffered
from . import backends
from .transcription import Transcription
from .window import Window


class Program:
    def __init__(self, transcription: Transcription, solver: NlpSolver) -> None:
        self.transcription, self._options = transcription, solver
        self.solver = backends.runnable(transcription, solver)
        self.review = Buffered(transcription.review())
        function = self.solver.function
        self.given = dict(zip(function.name_in(), self.solver.inputs, strict=True))
        self.found = dict(zip(function.name_out(), self.solver.outputs, strict=True))
        blocks = zip(transcription.shapes.items(), np.split(self.given["p"], transcription.offsets[1:-1]), strict=True)
        self.block = {name: part.reshape(shape) for (name, shape), part in blocks}
        self._z, self._w = transcription.z_index, transcription.w_index
        self.given["lbx"][:], self.given["ubx"][:] = -np.inf, np.inf

    def load(self, window: Window, hold: np.ndarray, weights: slice) -> None:
        """`hold` weighs the first node's distance from its start where there is no prior."""
        transcription, block, count = self.transcription, self.block, window.count
        plan, noisy = transcription.plan, transcription.noisy
        estimates = plan.n_estimates
        block["arrival"][0] = window.arrival
        block["arrival_root"][:] = (
            window.root[0, :, :estimates] if plan.has_prior else np.eye(plan.n_variables, estimates)
        )
        block["arrival_weight"][0] = 1 if plan.has_prior else hold
        block["readings"][:count] = window.reading[:count]
        roots = window.root[1:count]
        if len(noisy):
            block["noise"][: count - 1] = (
                roots[:, noisy, noisy] if transcription.diagonal else roots.reshape(count - 1, plan.n_variables**2)
            )
        self._load_paths(window)

        x, pull = self.given["x0"], window.pull[:count]
        w = np.einsum("jik,ji->jk", window.root[:count], pull)
        x[:estimates], x[self._w[: count - 1]], x[self._z[:count]] = w[0, :estimates], w[1:, noisy], window.z[:count]
        self.given["lam_g0"][: pull.size] = 2 * pull.ravel()
        self.given["lam_x0"][self._z[:count]] = window.push[:count]
        if count < len(self._z):
            block["readings"][count:] = window.reading[count - 1]
            block["readings"][count:, weights] = block["noise"][count - 1 :] = 0
            x[self._w[count - 1 :]], x[self._z[count:]] = 0, window.z[count - 1]
            self.given["lam_g0"][pull.size :] = self.given["lam_x0"][self._z[count:]] = 0
        self._load_bounds(window)

    def _load_bounds(self, window: Window) -> None:
        transcription, count = self.transcription, window.count
        for side, (limits, unbounded) in enumerate(((self.given["lbx"], -np.inf), (self.given["ubx"], np.inf))):
            if len(transcription.plan.bounded):
                limits[self._z[:count, : transcription.plan.n_estimates]] = window.bounds[:count, side]
                limits[self._z[count:]] = unbounded
            if transcription.diagonal and isinstance(self._options, Ipopt):
                # Any noise may be switched on later, so each has a w. IPOPT drops those that are fixed.
                limits[self._w] = np.where(self.block["noise"] == 0, 0, unbounded)

    def _load_paths(self, window: Window) -> None:
        """Padding repeats real inputs and values, where the model is known to be finite, with a step of zero."""
        transcription, plan = self.transcription, self.transcription.plan
        width, step = transcription.piece.numel_in(1), plan.n_inputs
        paths = self.block["paths"].reshape(len(self._w), transcription.pieces, width)
        if sum(map(len, window.paths)) == paths.shape[0] * paths.shape[1] > 0 and not transcription.affine:
            paths.reshape(-1, width)[:] = np.concatenate(window.paths)[:, :width]
            return
        paths[:] = window.resting_piece()[:width]
        for padded, path in zip(paths, window.paths, strict=False):
            padded[:] = path[-1, :width]
            padded[:, step : step + 1 + plan.n_outputs] = 0
            if len(path) <= transcription.pieces:
                padded[: len(path)] = path[:, :width]

    def solve(self, window: Window) -> tuple[Status, int]:
        try:
            status, iterations = backends.outcome(self.solver.solve(), self.found, self._options)
        except RuntimeError:
            return Status.SOLVER_FAILED, 0
        x, count, plan = self.found["x"], window.count, self.transcription.plan
        if not status.usable or not np.isfinite(x.sum() + self.found["f"][0] + self.found["lam_g"].sum()):
            return Status.SOLVER_FAILED, iterations
        window.z[:count] = x[self._z[:count]]
        window.pull[:count] = self.found["lam_g"].reshape(-1, plan.n_variables)[:count] / 2
        if len(plan.bounded):
            window.z[:count, : plan.n_estimates] = np.clip(
                window.z[:count, : plan.n_estimates], window.bounds[:count, 0], window.bounds[:count, 1]
            )
            window.push[:count] = self.found["lam_x"][self._z[:count]]
        return status, iterations

    def disturbance_cost(self) -> float:
        x, plan = self.found["x"], self.transcription.plan
        later, first = x[self._w.ravel()], x[: plan.n_estimates * plan.has_prior]
        return float(later @ later + first @ first)
