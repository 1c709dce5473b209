"""The kernels on several nodes at once, for the local build. They agree with the plain kernels to rounding."""

from __future__ import annotations

import re

import casadi as ca

from ..core.plan import Plan
from . import ctext
from .kernels import is_rk4_in_loops

_LONGEST = 5_000  # operations in a kernel; more would take too long to compile
_SHORTEST = 250  # in an interval; with fewer, gathering the Jacobians costs what it saves
_LIBM = {"tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "log", "log1p", "sqrt", "fabs", "floor"}
_FORMS = {
    **{getattr(ca, f"OP_{name.upper()}"): f"EACH({name}, {{0}})" for name in _LIBM},
    **{getattr(ca, f"OP_{name.upper()}"): f"PAIRS({name}, {{0}}, {{1}})" for name in ("atan2", "pow", "fmin", "fmax")},
    ca.OP_EXP: "ONCE(exp, {0})",
    ca.OP_EXPM1: "ONCE(expm1, {0})",
    ca.OP_CONSTPOW: "PAIRS(pow, {0}, {1})",
    ca.OP_ADD: "{0} + {1}",
    ca.OP_SUB: "{0} - {1}",
    ca.OP_MUL: "{0} * {1}",
    ca.OP_DIV: "{0} / {1}",
    ca.OP_NEG: "-{0}",
    ca.OP_SQ: "{0} * {0}",
    ca.OP_TWICE: "2. * {0}",
    ca.OP_INV: "1. / {0}",
    ca.OP_LT: "WHERE({0} < {1}, host_all(1.))",
    ca.OP_LE: "WHERE({0} <= {1}, host_all(1.))",
    ca.OP_EQ: "WHERE({0} == {1}, host_all(1.))",
    ca.OP_NOT: "WHERE({0} == 0, host_all(1.))",
    ca.OP_IF_ELSE_ZERO: "WHERE({0} != 0, {1})",
}
_TRIGONOMETRY = {ca.OP_SIN: "sin", ca.OP_COS: "cos"}


def lane_kernels(plan: Plan) -> dict[str, str]:
    """The C of those that suit, by name. "flow" comes only with "step"."""
    functions = plan.functions
    settings = plan.settings
    if plan.sizes.input_noise or plan.integrator:
        return {}
    kernels = {"step": functions.flow} | (
        {"filter_flow": functions.filter_flow_kernel} if plan.sizes.filter_states else {}
    )
    found = {name: _function(name, kernel) for name, kernel in kernels.items()}
    if not all(found.values()):
        return {}
    if (
        not is_rk4_in_loops(functions)
        and functions.flow_kernel.n_instructions() * settings.stride * settings.substeps >= _SHORTEST
    ):
        found["flow"] = _function("flow", functions.flow_kernel)
    return {name: text for name, text in found.items() if text}


def _function(name: str, kernel: ca.Function) -> str:
    """Empty if it is too long, or has an operation with no form in lanes."""
    if kernel.n_instructions() > _LONGEST:
        return ""
    angles: dict[int, str] = {}
    statements = [_statement(kernel, index, angles) for index in range(kernel.n_instructions())]
    if not all(statements):
        return ""
    body = "\n    ".join(statements)
    variables = ", ".join(sorted(set(re.findall(r"\bv\d+", body))))
    inputs = [f"const mhe_pack *restrict in{index}" for index in range(kernel.n_in())]
    parameters = ", ".join([*inputs, *(f"mhe_pack *restrict out{index}" for index in range(kernel.n_out()))])
    return f"void host_lanes_{name}({parameters}) {{\n    mhe_pack {variables};\n    {body}\n}}\n"


def _statement(kernel: ca.Function, index: int, angles: dict[int, str]) -> str:
    """`angles` names the sine and cosine of each variable that has had them taken since it last changed."""
    operation = kernel.instruction_id(index)
    if operation not in (*_TRIGONOMETRY, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST) and operation not in _FORMS:
        return ""
    sources = kernel.instruction_input(index)
    targets = kernel.instruction_output(index)
    operands = [f"v{source}" for source in sources]
    if operation == ca.OP_OUTPUT:
        return f"out{targets[0]}[{targets[1]}] = {operands[0]};"
    before = ""
    if operation == ca.OP_INPUT:
        value = f"in{sources[0]}[{sources[1]}]"
    elif operation == ca.OP_CONST:
        value = f"host_all({ctext.real(kernel.instruction_constant(index))})"
    elif operation in _TRIGONOMETRY:
        if sources[0] not in angles:
            angles[sources[0]] = f"angle{index}"
            before = f"const host_angle angle{index} = host_sincos({operands[0]}); "
        value = f"{angles[sources[0]]}.{_TRIGONOMETRY[operation]}"
    else:
        value = _FORMS[operation].format(*operands)
    angles.pop(targets[0], None)
    return f"{before}v{targets[0]} = {value};"
