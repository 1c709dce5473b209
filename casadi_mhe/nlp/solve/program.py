"""One built NLP solver: copies a window in, solves, and copies the solution out.

`given` and `found` are the solver's own arguments and results, by CasADi's names and in the units of scaling.py.
"""

from __future__ import annotations

import functools

import casadi as ca
import numpy as np

from ...core import tuning
from ...core.status import Status
from ...definition.solvers import Ipopt, NlpSolver
from ...support.buffered import Buffered
from ..window.nodes import Window
from . import backends
from .backends import Outcome
from .posterior import Posterior, posterior_of
from .transcription import Transcription


class Program:
    def __init__(self, transcription: Transcription, options: NlpSolver, scaling: Buffered) -> None:
        self._transcription = transcription
        self._plan = transcription.plan
        self._options = options
        self._scaling = scaling
        self._posterior = posterior_of(transcription)
        self.solver = backends.runnable(transcription, options)
        self.given = dict(zip(self.solver.function.name_in(), self.solver.inputs, strict=True))
        self.found = dict(zip(self.solver.function.name_out(), self.solver.outputs, strict=True))
        parts = np.split(self.given["p"], transcription.offsets[1:-1])
        self.block = {
            name: part.reshape(shape) for (name, shape), part in zip(transcription.shapes.items(), parts, strict=True)
        }

        self._z = transcription.z_index
        self._w = transcription.w_index
        self._lower = np.full(transcription.x.numel(), -np.inf)  # of x, in the user's units
        self._upper = np.full(transcription.x.numel(), np.inf)
        self._x_scale = np.ones(transcription.x.numel())

        # The last solution.
        self.point = self.block["start"][0].copy()  # x, in the user's units
        self.cost = np.nan
        self.is_unconverged = False

    def _of_gaps(self, g: np.ndarray) -> np.ndarray:
        """A view of the part of g that belongs to the shooting gaps, with a row for each node."""
        return g[: self._z.size].reshape(self._z.shape)

    def _of_constraints(self, g: np.ndarray) -> np.ndarray:
        return g[self._z.size :].reshape(len(self._z), self._plan.sizes.constraints)

    # ---- Copying a window in ----

    def load(self, window: Window, weak_prior: np.ndarray) -> None:
        """`weak_prior` weighs the first node's distance from its start where there is no prior."""
        self._load_arrival(window, weak_prior)
        self._load_readings(window)
        self._load_noise(window)
        self._load_paths(window)
        self._load_start(window)
        self._load_bounds(window)
        self.block["reweighting"][:] = 0
        self.block["scale"][:] = 1
        self.block["unit"][:] = 1
        self.block["margin_scale"][:] = 1

    def _load_arrival(self, window: Window, weak_prior: np.ndarray) -> None:
        sizes = self._plan.sizes
        self.block["arrival"][0] = window.arrival
        if self._plan.prior.is_given:
            self.block["arrival_root"][:] = window.noise_root[0, :, : sizes.estimates]
        else:
            self.block["arrival_root"][:] = np.eye(sizes.variables, sizes.estimates)
        self.block["arrival_weight"][0] = 1
        self.block["arrival_weight"][0, : sizes.diffuse] = weak_prior

    def _load_readings(self, window: Window) -> None:
        """Nodes of padding repeat the newest, with no weight."""
        count = window.count
        readings = self.block["readings"]
        readings[:count] = window.reading[:count]
        readings[count:] = window.reading[count - 1]
        readings[count:, self._transcription.measurement.whitening_part] = 0

    def _load_noise(self, window: Window) -> None:
        n_w = self._transcription.n_w
        intervals = window.count - 1
        if not n_w:
            return
        roots = window.noise_root[1 : window.count]
        if self._transcription.has_diagonal_noise:
            self.block["noise"][:intervals] = roots.diagonal(axis1=1, axis2=2)[:, :n_w]
        else:
            self.block["noise"][:intervals] = roots.reshape(intervals, n_w**2)
        self.block["noise"][intervals:] = 0

    def _load_paths(self, window: Window) -> None:
        """Padding repeats real inputs and values, where the model is known to be finite, with a step of zero."""
        length = self._transcription.length
        width = self._transcription.pieces.width
        moving = self._transcription.pieces.moving
        paths = self.block["paths"].reshape(len(self._w), length, width)
        needs_no_padding = sum(map(len, window.paths)) == len(paths) * length > 0
        if needs_no_padding and not self._transcription.affine:
            paths.reshape(-1, width)[:] = np.concatenate(window.paths)[:, :width]
            return
        paths[:] = window.spare_piece()[:width]
        paths[:, :, moving] = 0
        for padded, path in zip(paths, window.paths, strict=False):
            padded[:] = path[-1, :width]
            padded[:, moving] = 0
            if len(path) <= length:
                padded[: len(path)] = path[:, :width]

    def _load_start(self, window: Window) -> None:
        """The nodes and their multipliers, as the last solve left them."""
        sizes = self._plan.sizes
        count = window.count
        costate = window.costate[:count]
        w = np.einsum("jik,ji->jk", window.noise_root[:count], costate)  # L' costate
        x = self.block["start"][0]
        x[: sizes.estimates] = w[0, : sizes.estimates]
        x[self._w[: count - 1]] = w[1:, : self._transcription.n_w]
        x[self._z[:count]] = window.z[:count]
        self._of_gaps(self.given["lam_g0"])[:count] = 2 * costate
        self._of_constraints(self.given["lam_g0"])[:count] = window.bound_multiplier[:count, sizes.variables :]
        self.given["lam_x0"][self._z[:count]] = window.bound_multiplier[:count, : sizes.variables]
        if not window.is_full:
            x[self._w[count - 1 :]] = 0
            x[self._z[count:]] = window.z[count - 1]
            self._of_gaps(self.given["lam_g0"])[count:] = 0
            self._of_constraints(self.given["lam_g0"])[count:] = 0
            self.given["lam_x0"][self._z[count:]] = 0

    def _load_bounds(self, window: Window) -> None:
        sizes = self._plan.sizes
        count = window.count
        if self._plan.bounds.sides:
            estimates = self._z[:count, : sizes.estimates]
            self._lower[estimates] = window.bounds[:count, 0]
            self._upper[estimates] = window.bounds[:count, 1]
            self._lower[self._z[count:]] = -np.inf
            self._upper[self._z[count:]] = np.inf
        if self._transcription.has_diagonal_noise and isinstance(self._options, Ipopt):
            # Any noise may be switched on later, so each has a w. IPOPT drops those that are fixed.
            is_off = self.block["noise"] == 0
            self._lower[self._w] = np.where(is_off, 0, -np.inf)
            self._upper[self._w] = np.where(is_off, 0, np.inf)
        if sizes.constraints:
            self.given["lbg"][:] = 0
            self.given["ubg"][:] = self._transcription.g_limits
            self._of_constraints(self.given["lbg"])[count:] = -np.inf
            self._of_constraints(self.given["ubg"])[count:] = np.inf

    def rescale(self, std: np.ndarray) -> None:
        """After `load`, put its bounds and multipliers into the solver's units."""
        sizes = self._plan.sizes
        start = self.block["start"][0]
        nodes = start[self._z].reshape(self._scaling.inputs[0].shape)
        readings = self.block["readings"].reshape(self._scaling.inputs[1].shape)
        scale, (unit,) = self._scaling(nodes, readings, std)
        self.block["scale"][0] = scale
        self.block["unit"][0] = unit
        self._x_scale[:] = unit
        self._x_scale[self._z] = scale
        self._x_scale[: sizes.diffuse] = scale[: sizes.diffuse]
        self.given["lbx"][:] = (self._lower - start) / self._x_scale
        self.given["ubx"][:] = (self._upper - start) / self._x_scale
        self.given["lam_x0"] *= self._x_scale / unit**2
        self._of_gaps(self.given["lam_g0"])[:] *= scale / unit**2
        if sizes.constraints:
            margin_scale = self.block["margin_scale"]
            margin_scale[:] = self._margin_scale(nodes, readings, scale)[0].reshape(margin_scale.shape)
            self._of_constraints(self.given["lam_g0"])[:] *= margin_scale / unit**2

    @functools.cached_property
    def _margin_scale(self) -> Buffered:
        nodes, readings, scale = self._scaling.function.mx_in()
        changes = self._transcription.margin_scale(nodes, readings, scale)
        return Buffered(ca.Function("margin_scale", [nodes, readings, scale], [ca.densify(changes)]))

    # ---- Solving ----

    def solve(self, window: Window) -> Outcome:
        """A usable solution is copied into the window."""
        try:
            status, iterations = backends.outcome(self.solver.solve(), self._options)
        except RuntimeError:
            return Outcome(Status.SOLVER_FAILED, 0)
        found = self.found
        if not status.usable or not np.isfinite(found["x"].sum() + found["f"][0] + found["lam_g"].sum()):
            return Outcome(Status.SOLVER_FAILED, iterations)
        self.is_unconverged = False
        if status is not Status.CONVERGED:
            status = self._judge_early_stop(status)
        if not status.usable:
            return Outcome(status, iterations)
        self._unload(window)
        if self._plan.sizes.constraints and status is not Status.CONVERGED and not self._is_feasible(window):
            return Outcome(Status.SOLVER_FAILED, iterations)
        return Outcome(status, iterations)

    def _unload(self, window: Window) -> None:
        sizes = self._plan.sizes
        count = window.count
        found = self.found
        scale = self.block["scale"]
        unit = self.block["unit"][0, 0]
        self.point = self.block["start"][0] + self._x_scale * found["x"]
        self.cost = float(found["f"][0] * unit**2)
        window.z[:count] = self.point[self._z[:count]]
        window.costate[:count] = self._of_gaps(found["lam_g"])[:count] * (unit**2 / 2 / scale)
        if self._plan.bounds.sides:
            estimates = window.z[:count, : sizes.estimates]
            np.clip(estimates, window.bounds[:count, 0], window.bounds[:count, 1], out=estimates)
            window.bound_multiplier[:count, : sizes.variables] = found["lam_x"][self._z[:count]] * (unit**2 / scale)
        if sizes.constraints:
            multipliers = self._of_constraints(found["lam_g"]) * unit**2 / self.block["margin_scale"]
            window.bound_multiplier[:count, sizes.variables :] = multipliers[:count]
            for index in range(count):
                window.confine(index)

    def _is_feasible(self, window: Window) -> bool:
        margins = np.array([window.margins(index) for index in range(window.count)])
        equalities = margins[:, : self._plan.sizes.equalities]
        equalities[:] = -np.abs(equalities)
        return bool((margins >= -tuning.NEAR_OPTIMUM * self.block["margin_scale"][: window.count]).all())

    @functools.cached_property
    def _optimality(self) -> Buffered:
        return Buffered(self._transcription.optimality())

    def _judge_early_stop(self, status: Status) -> Status:
        """By the conditions for an optimum, since the solver stopped before it had met its own."""
        given = self.given
        found = self.found
        (gap,), (gradient,) = self._optimality(
            found["x"], given["p"], found["lam_g"], found["lam_x"], given["lbg"], given["ubg"]
        )
        # At d stds from the optimum the cost is d^2, and its gradient 2 d.
        distance = max(gap, gradient / 2) * self.block["unit"][0, 0]
        self.is_unconverged = bool(self._plan.noise.is_stated and not distance <= tuning.FAR_FROM_OPTIMUM)
        if status is not Status.STALLED:
            return status
        near = max(tuning.NEAR_OPTIMUM, self._options.tolerance)
        if gap <= near and gradient <= near * max(1, np.abs(found["lam_g"]).max()):
            return Status.CONVERGED
        return Status.STALLED if gap <= tuning.FAR_FROM_OPTIMUM else Status.SOLVER_FAILED

    # ---- What the start and the solution imply ----

    def posterior(self) -> Posterior:
        return self._posterior(self.found["x"], self.given["p"])

    def posterior_at_start(self) -> Posterior:
        return self._posterior(0, self.given["p"])

    def start_cost(self) -> float:
        """Of the point that was loaded, under least squares and whatever its gaps."""
        reading_cost = float((self.posterior_at_start().residuals ** 2).sum())
        return reading_cost + self.disturbance_cost(self.block["start"][0])

    def disturbance_cost(self, point: np.ndarray) -> float:
        """The sum of |w_j|^2, with the arrival cost but not a weak prior."""
        sizes = self._plan.sizes
        first = point[sizes.diffuse : sizes.estimates]
        later = point[self._w.ravel()]
        return float(later @ later + first @ first)
