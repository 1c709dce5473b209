"""The C files of one estimator. `GaussNewton` compiles them and `export` writes them out."""

from __future__ import annotations

import zlib
from importlib import resources

import numpy as np

from ..core.plan import Plan
from ..support import limits
from ..support.errors import InputError
from . import ctext
from .kernels import model_source


def shipped(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text(encoding="utf-8")


def engine_sources(plan: Plan, single: bool = False) -> dict[str, str]:
    _refuse_oversized(plan)
    if single:
        _refuse_out_of_range(plan)
    names = sorted(item.name for item in (resources.files(__package__) / "c").iterdir())
    files = {name: shipped(name) for name in names if name.startswith("mhe")}
    files["mhe_model.c"] = model_source(plan.stage, single)
    files["mhe_config.c"] = _tables(plan, single)
    # A snapshot holds the engine's own structs, so it fits only the same model, settings and layout.
    identity = files["mhe_types.h"] + files["mhe_model.c"] + files["mhe_config.c"] + _header(plan, single, 0)
    files["mhe_config.h"] = _header(plan, single, zlib.crc32(identity.encode()))
    return files


def _bounds(plan: Plan) -> list[tuple[int, float, float]]:
    sides = [
        (index, sign, limit[index])
        for index in plan.bounded.tolist()
        for sign, limit in ((1, plan.lower), (-1, plan.upper))
    ]
    return [side for side in sides if np.isfinite(side[2])]


def _header(plan: Plan, single: bool, fingerprint: int) -> str:
    settings, loss, recovery = plan.settings, plan.settings.loss, plan.settings.recovery
    counts = {
        "SINGLE_PRECISION": single,
        "DISCRETE": plan.model.discrete,
        "N_FILTER_STATES": plan.n_filter_states,
        "N_CHANNELS": plan.n_channels,
        "N_BOUNDS": len(_bounds(plan)),
        "N_WEIGHTS": 0 if plan.noise_is_diagonal else len(plan.output_covariance),
        "STRIDE": settings.stride,
        "SUBSTEPS": settings.substeps,
        "HISTORY": plan.history,
        "HAS_PRIOR": plan.has_prior,
        "HAS_PROCESS_NOISE": plan.has_process_noise,
        "HAS_HUBER": loss is not None,
        "COVARIANCE_KIND": plan.covariance_kind,
        "ADAPTIVE": settings.sampling is not None,
        "MAX_GAP": plan.max_gap,
        "MAX_ITERATIONS": settings.solver.max_iterations,
        "WARM_START": settings.solver.warm_start,
        "STARTS": len(plan.draws),
        "PATIENCE": recovery.patience if recovery else 1,
    }
    values = {
        "TOLERANCE": settings.solver.tolerance,
        "HUBER": loss.threshold if loss else 1.0,
        "MIN_RICHNESS": plan.min_richness,
        "MIN_RESIDUAL": plan.min_residual,
    }
    lines = [f"#define MHE_{name} {int(count)}" for name, count in counts.items()]
    lines += [f"#define MHE_{name} {ctext.real(value, single)}" for name, value in values.items()]
    return ctext.template(
        __package__,
        "mhe_config.h.in",
        real="float" if single else "double",
        n_states=plan.n_states,
        n_estimates=plan.n_estimates,
        n_inputs=plan.n_inputs,
        n_outputs=plan.n_outputs,
        dt=ctext.real(settings.dt),
        horizon=settings.horizon,
        longest_gap=limits.GAP_STEPS,
        indices=ctext.index_enums(plan.names, plan.model.inputs, plan.model.output_names),
        internal="\n".join([*lines, f"#define MHE_FINGERPRINT {fingerprint:#010x}u"]),
    )


def _tables(plan: Plan, single: bool) -> str:
    reals = {
        "guess": plan.guess,
        "typical": plan.typical,
        "prior_variance": plan.prior_std**2,
        "process_variance": plan.process_std**2,
        "channel_weight": 1 / plan.channel_std,
        "output_covariance": [] if plan.noise_is_diagonal else plan.output_covariance,
        "filter_start": plan.stage.filter_start,
        "draw": plan.draws,
    }
    integers = {
        "measured_by": plan.measured_by,
        "starts_at_reading": plan.starts_at_reading,
        "channel_output": plan.channel_output,
    }
    fields = {name: ctext.reals(values, single) for name, values in reals.items()}
    fields |= {name: ctext.array(map(int, values)) for name, values in integers.items()}
    bounds = _bounds(plan) or [(0, 0, 0)]
    fields["bound"] = ctext.array(f"{{{index}, {sign}, {ctext.real(limit, single)}}}" for index, sign, limit in bounds)
    names = {"estimate_names": plan.names, "input_names": plan.model.inputs, "output_names": plan.model.output_names}
    return ctext.template(
        __package__,
        "mhe_config.c.in",
        fields="\n".join(f"    .{name} = {value}," for name, value in fields.items()),
        **{key: ctext.array([*map(ctext.string, value), "NULL"]) for key, value in names.items()},
    )


def _refuse_oversized(plan: Plan) -> None:
    size, rows = plan.n_variables, plan.n_channels + len(_bounds(plan))
    needed = 8 * plan.settings.horizon * (3 * size * size + 3 * size * rows + 12 * size)
    if needed > limits.WORKSPACE_BYTES:
        raise InputError(
            f"a horizon of {plan.settings.horizon} with {size} variables needs about {needed / 2**30:.1f} GiB, "
            f"above the limit of {limits.WORKSPACE_BYTES / 2**30:g} GiB: shorten the horizon"
        )


def _refuse_out_of_range(plan: Plan) -> None:
    """Squares of these must fit in a float."""
    groups = {
        "prior_std": (plan.names, plan.prior_std, 1e-15),
        "process_std": (plan.names, plan.process_std, 1e-15),
        "measurement_std": (plan.model.output_names, plan.output_std, 1e-15),
        "guess": (plan.names, plan.guess, 0.0),
        "the lower bound": (plan.names, plan.lower, 0.0),
        "the upper bound": (plan.names, plan.upper, 0.0),
        "the parameter": (plan.model.parameters, plan.model.parameters.values(), 1e-37),
    }
    for what, (names, values, least) in groups.items():
        most = 1e15 if what.endswith("_std") else 1e38
        for name, value in zip(names, values, strict=True):
            if value != 0 and np.isfinite(value) and not least <= abs(value) <= most:
                raise InputError(
                    f"{what} of {name!r} is {value:g}, out of range for single precision: "
                    "change its unit, or export in double precision"
                )
