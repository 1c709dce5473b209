"""The layout of `mhe_state` in mhe_types.h, so that it can be filled and saved field by field and by name."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.plan import Plan


def struct(**fields: Any) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


def reals(*shape: int) -> tuple[str, tuple[int, ...]]:
    return "f8", shape


def settings_record(plan: Plan) -> np.ndarray:
    """An `mhe_settings`, filled in."""
    settings, solver = plan.settings, plan.settings.solver
    numbers: dict[str, Any] = {
        "dt": settings.dt,
        "values": plan.values.vector,
        "guess": plan.guess,
        "prior_variance": plan.prior_std**2,
        "hold_size": plan.hold_size,
        "typical": plan.typical_z,
        "channel_gain": plan.channel_gain,
        "channel_own_std": plan.channel_own_std,
        "correlation": [] if plan.noise_is_diagonal else plan.output_correlation,
        "filter_start": plan.stage.filter_start,
        "draw": plan.draws,
        "tolerance": solver.tolerance,
        "relinearise": getattr(solver, "relinearise", 0.0),
        "huber": settings.loss.threshold if settings.loss else 1.0,
        "min_richness": plan.min_richness,
        "min_residual": plan.min_residual,
    }
    counts: dict[str, Any] = {
        "starts_at_reading": plan.starts_at_reading,
        "richness_is_default": plan.richness_is_default,
        "residual_is_default": plan.residual_is_default,
        "max_iterations": solver.max_iterations,
        "warm_start": solver.warm_start,
        "patience": settings.recovery.patience if settings.recovery else 1,
    }
    fields = {
        name: np.array(value if np.ndim(value) == 0 else np.ravel(value) if np.size(value) else [0], kind)
        for kind, group in (("f8", numbers), ("i4", counts))
        for name, value in group.items()
    }
    return np.array(tuple(fields.values()), struct(**{name: (v.dtype, v.shape) for name, v in fields.items()}))


def state_type(plan: Plan) -> np.dtype:
    size, filters, values = plan.n_variables, max(1, plan.n_filter_states), len(plan.values.vector)
    factor = struct(u=reals(size, size), d=reals(size))
    belief = struct(mean=reals(size), spread=factor)
    sample = struct(
        t="f8",
        interval="f8",
        pieces="i4",
        u=reals(max(1, plan.signals.width)),
        y=reals(plan.n_outputs),
        filter=reals(filters),
        values=reals(values),
        predicted=reals(plan.n_outputs),
        variance=reals(plan.n_outputs),
    )
    node = struct(
        t="f8",
        slot="i4",
        samples="i4",
        z=reals(size),
        expected=reals(size),
        first=reals(size),
        linear_at=reals(size),
        sensed_at=reals(size),
        pull=reals(size),
        spread=factor,
        target=reals(plan.n_channels),
        weight=reals(plan.n_channels),
        fitted=reals(plan.n_outputs + 2 * plan.n_derived),
    )
    verdicts = "buffer_richness buffer_squares whitened_richness whitened_squares misfit"
    counters = (
        "newest first_node nodes since_node checkpoint_age checkpoint_gap started has_covariance status retired "
        "failures disagreements patience trust awaiting awaited coarse unconverged probes absorbs kept"
    )
    channel = struct(
        **dict.fromkeys(("surprise", "sum", "own_variance", "common_std"), "f8"),
        **dict.fromkeys(("run", "run_age", "silence", "astray"), "i4"),
    )
    return struct(
        latest="f8",
        settings=settings_record(plan).dtype,
        values=reals(values),
        history=(sample, (plan.history,)),
        node=(node, (plan.settings.horizon + 1,)),
        live=belief,
        checkpoint=(belief, (2 if plan.settings.sampling else 1,)),
        arrival=reals(size),
        guess=reals(plan.n_estimates),
        filter=reals(filters),
        channel=(channel, (plan.n_outputs,)),
        step_error=struct(latest=reals(size), bias=reals(size)),
        peak_change=reals(plan.n_estimates),
        arrival_bend=reals(size),
        live_bend=reals(size),
        **dict.fromkeys(verdicts.split(), "f8"),
        **dict.fromkeys(counters.split(), "i4"),
    )


def leaves(struct: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """Views of every plain array in the struct, by dotted name."""
    if struct.dtype.names is None:
        return {prefix[:-1]: struct}
    return {key: leaf for name in struct.dtype.names for key, leaf in leaves(struct[name], f"{prefix}{name}.").items()}
