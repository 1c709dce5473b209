"""The flow kernel on four nodes at once, for the local build. It agrees with the plain kernel to rounding."""

from __future__ import annotations

import re

import casadi as ca

from ..core.plan import Plan
from . import ctext

# Operations in the kernel. Below, gathering the nodes costs what it saves; above, compiling takes too long.
_WORTHWHILE = range(250, 4_000)
_ARITHMETIC = {ca.OP_ADD: "+", ca.OP_SUB: "-", ca.OP_MUL: "*", ca.OP_DIV: "/"}
_UNARY = {ca.OP_NEG: "-{0}", ca.OP_SQ: "{0} * {0}", ca.OP_TWICE: "2. * {0}", ca.OP_INV: "1. / {0}"}
_TRIGONOMETRY = {ca.OP_SIN: "sin", ca.OP_COS: "cos"}
_LIBM = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in ("tan", "atan", "atan2", "tanh", "exp", "log", "pow", "sqrt", "fabs")
} | {ca.OP_CONSTPOW: "pow"}


def lanes_source(plan: Plan) -> str | None:
    """None unless each interval is one RK4 step, of a kernel that suits."""
    kernel, settings = plan.stage.flow_kernel, plan.settings
    if settings.stride * settings.substeps > 1 or settings.filters or kernel.n_instructions() not in _WORTHWHILE:
        return None
    if plan.signals.spans or not plan.signals.is_plain:
        return None
    angles: dict[int, str] = {}
    statements = [_statement(kernel, index, angles) for index in range(kernel.n_instructions())]
    if None in statements:
        return None
    body = "\n    ".join(filter(None, statements))
    variables = ", ".join(sorted(set(re.findall(r"\bv\d+", body))))
    return ctext.template(__package__, "host_kernel.c.in", variables=variables, body=body)


def _statement(kernel: ca.Function, index: int, angles: dict[int, str]) -> str | None:
    """`angles` names the sine and cosine of each variable that has had them taken since it last changed."""
    operation, sources, targets = (getattr(kernel, f"instruction_{part}")(index) for part in ("id", "input", "output"))
    operands = [f"v{source}" for source in sources]
    if operation == ca.OP_OUTPUT:
        return f"out{targets[0]}[{targets[1]}] = {operands[0]};"
    before = ""
    if operation == ca.OP_INPUT:
        value = f"in{sources[0]}[{sources[1]}]"
    elif operation == ca.OP_CONST:
        value = f"ALL({ctext.real(kernel.instruction_constant(index))})"
    elif operation in _ARITHMETIC:
        value = f" {_ARITHMETIC[operation]} ".join(operands)
    elif operation in _UNARY:
        value = _UNARY[operation].format(*operands)
    elif operation in _TRIGONOMETRY:
        if sources[0] not in angles:
            angles[sources[0]] = f"angle{index}"
            before = f"const host_angle angle{index} = host_sincos({operands[0]}); "
        value = f"{angles[sources[0]]}.{_TRIGONOMETRY[operation]}"
    elif operation in _LIBM:
        calls = (f"{_LIBM[operation]}({', '.join(f'{item}[{lane}]' for item in operands)})" for lane in range(4))
        value = f"(mhe_pack){{{', '.join(calls)}}}"
    else:
        return None
    angles.pop(targets[0], None)
    return f"{before}v{targets[0]} = {value};"
