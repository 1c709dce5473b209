"""The layout of `mhe_state` in mhe_types.h, so that it can be saved field by field and by name."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.plan import Plan


def state_type(plan: Plan) -> np.dtype:
    size, filters = plan.n_variables, max(1, plan.n_filter_states)

    def struct(**fields: Any) -> np.dtype:
        return np.dtype(list(fields.items()), align=True)

    def reals(*shape: int) -> tuple[str, tuple[int, ...]]:
        return "f8", shape

    factor = struct(u=reals(size, size), d=reals(size))
    belief = struct(mean=reals(size), spread=factor)
    sample = struct(
        t="f8",
        interval="f8",
        pieces="i4",
        u=reals(max(1, plan.n_inputs)),
        y=reals(plan.n_outputs),
        filter=reals(filters),
    )
    node = struct(
        slot="i4", samples="i4", z=reals(size), pull=reals(size), spread=factor, target=reals(plan.n_channels)
    )
    counters = "newest nodes since_node checkpoint_age started has_covariance failures disagreements patience"
    return struct(
        history=(sample, (plan.history,)),
        node=(node, (plan.settings.horizon + 1,)),
        live=belief,
        checkpoint=(belief, (2 if plan.settings.sampling else 1,)),
        arrival=reals(size),
        guess=reals(plan.n_estimates),
        filter=reals(filters),
        buffer_richness="f8",
        buffer_squares="f8",
        misfit="f8",
        **dict.fromkeys(counters.split(), "i4"),
    )


def leaves(struct: np.ndarray, prefix: str = "") -> dict[str, np.ndarray]:
    """Views of every plain array in the struct, by dotted name."""
    if struct.dtype.names is None:
        return {prefix[:-1]: struct}
    return {key: leaf for name in struct.dtype.names for key, leaf in leaves(struct[name], f"{prefix}{name}.").items()}
