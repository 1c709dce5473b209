"""The C files of one estimator. `GaussNewton` compiles them and `export` writes them out."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from importlib import resources

import numpy as np

from ..core.plan import Plan
from ..core.signals import TIME_PARTS
from ..support import limits
from ..support.errors import InputError
from . import ctext
from .kernels import chains_slopes, has_slopes, model_sources
from .state import leaves, settings_record


def shipped(name: str) -> str:
    return (resources.files(__package__) / "c" / name).read_text(encoding="utf-8")


def engine_sources(plan: Plan, single: bool = False, with_values: bool = True) -> dict[str, str]:
    """Without values they depend on the structure alone, and whoever starts the estimator supplies its settings."""
    _refuse_oversized(plan)
    if single:
        _refuse_out_of_range(plan)
    names = sorted(item.name for item in (resources.files(__package__) / "c").iterdir())
    files = {name: shipped(name) for name in names if name.startswith("mhe")}
    files |= (kernels := model_sources(plan.stage, single))
    files["mhe_config.c"] = _tables(plan, single, with_values)
    dt = plan.settings.dt if with_values else 0.0
    # A snapshot holds the engine's own structs, so it fits only the same model, settings and layout.
    identity = "".join([files["mhe_types.h"], *kernels.values(), files["mhe_config.c"], _header(plan, single, dt, 0)])
    files["mhe_config.h"] = _header(plan, single, dt, zlib.crc32(identity.encode()))
    return files


def _header(plan: Plan, single: bool, dt: float, fingerprint: int) -> str:
    settings = plan.settings
    counts = {
        "SINGLE_PRECISION": single,
        "DISCRETE": plan.model.discrete,
        "IMPLICIT": plan.integrator is not None,
        "FIXED_STEPS": plan.has_fixed_steps,
        "SPANS": plan.signals.spans,
        "N_NOISY_INPUTS": len(plan.signals.noisy),
        "N_NOISE": plan.n_noise,
        "N_TIME_PARTS": TIME_PARTS * plan.signals.is_timed,
        "N_WRAPPED": len(plan.signals.wrapped),
        "N_ALGEBRAICS": len(plan.model.algebraics),
        "N_NUMERICS": len(plan.values.numerics) + len(plan.values.typical),
        "N_CONSTRAINTS": plan.n_constraints,
        "N_EQUALITIES": plan.n_equalities,
        "N_SLOPES": plan.stage.slopes.nnz_out(0) if has_slopes(plan.stage, single) else 0,
        "CHAINS_SLOPES": chains_slopes(plan.stage, single),
        "N_KNOWN": plan.stage.n_known,
        "N_FILTER_STATES": plan.n_filter_states,
        "N_CHANNELS": plan.n_channels,
        "LINEAR_CHANNELS": plan.stage.channels_are_linear,
        "N_BOUNDS": len(plan.values.limits),
        "N_WEIGHTS": 0 if plan.noise_is_diagonal else len(plan.output_covariance),
        "STRIDE": settings.stride,
        "SUBSTEPS": settings.substeps,
        "HISTORY": plan.history,
        "HAS_PRIOR": plan.has_prior,
        "HAS_PROCESS_NOISE": plan.has_process_noise,
        "HAS_HUBER": settings.loss is not None,
        "COVARIANCE_KIND": plan.covariance_kind,
        "ADAPTIVE": settings.sampling is not None,
        "MAX_GAP": plan.max_gap,
        "STARTS": len(plan.draws),
    }
    lines = [f"#define MHE_{name} {int(count)}" for name, count in counts.items()]
    return ctext.template(
        __package__,
        "mhe_config.h.in",
        real="float" if single else "double",
        n_states=plan.n_states,
        n_estimates=plan.n_named,
        n_derived=plan.n_derived,
        n_inputs=plan.n_inputs,
        n_outputs=plan.n_outputs,
        n_parameters=len(plan.adjustable),
        dt=ctext.real(dt),
        horizon=settings.horizon,
        longest_gap=limits.GAP_STEPS,
        indices=ctext.index_enums(*_names(plan).values()),
        internal="\n".join([*lines, f"#define MHE_FINGERPRINT {fingerprint:#010x}u"]),
    )


def _names(plan: Plan) -> dict[str, Sequence[str]]:
    model = plan.model
    groups = plan.names, model.inputs, model.output_names, plan.adjustable, model.derived_names
    return dict(zip(("estimate", "input", "output", "parameter", "derived"), groups, strict=True))


def _tables(plan: Plan, single: bool, with_values: bool) -> str:
    def literal(name: str, leaf: np.ndarray) -> str:
        words = [ctext.real(v, single and name != "dt") if leaf.dtype == float else str(v) for v in leaf.flat]
        return ctext.array(words) if leaf.ndim else words[0]

    def fields(literals: dict[str, str]) -> str:
        return "\n".join(f"    .{name} = {text}," for name, text in literals.items())

    structure = {
        "measured_by": ctext.array(plan.measured_by),
        "channel_output": ctext.array(plan.channel_output),
        "bound": ctext.array(f"{{{index}, {sign}}}" for index, sign in plan.sides + plan.slots.constraints or [(0, 0)]),
    }
    if has_slopes(plan.stage, single):
        pattern = plan.stage.slopes.sparsity_out(0)
        structure |= {"slope_start": ctext.array(pattern.colind()), "slope_row": ctext.array(pattern.row())}
    if plan.signals.noisy:
        structure["noisy_input"] = ctext.array(plan.signals.noisy)
    if plan.n_equalities:
        structure["in_equality"] = ctext.array(plan.in_equality.astype(int))
    if plan.signals.wrapped:
        structure["period"] = ctext.reals(plan.periods, single)
    settings = leaves(settings_record(plan)) if with_values else {"dt": np.zeros(())}
    return ctext.template(
        __package__,
        "mhe_config.c.in",
        structure=fields(structure),
        settings=fields({name: literal(name, leaf) for name, leaf in settings.items()}),
        **{f"{key}_names": ctext.array([*map(ctext.string, names), "NULL"]) for key, names in _names(plan).items()},
    )


def _refuse_oversized(plan: Plan) -> None:
    size, rows = plan.n_variables, plan.n_channels + len(plan.sides) + 2 * plan.n_constraints
    needed = 8 * plan.settings.horizon * (4 * size * size + 3 * size * rows + 12 * size)
    needed += 8 * plan.history * len(plan.values.vector)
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
        "input_std": (plan.slots.noisy_inputs, plan.values.input_std, 1e-15),
        "guess": (plan.names, plan.guess, 0.0),
        "the lower bound": (plan.names, plan.lower, 0.0),
        "the upper bound": (plan.names, plan.upper, 0.0),
        "the parameter": (plan.model.parameters, plan.model.parameters.values(), 1e-37),
    }
    for what, (names, values, least) in groups.items():
        most = 1e15 if what.endswith("_std") else 1e38
        for name, value in zip(names, values, strict=False):
            if value != 0 and np.isfinite(value) and not least <= abs(value) <= most:
                raise InputError(
                    f"{what} of {name!r} is {value:g}, out of range for single precision: "
                    "change its unit, or export in double precision"
                )
