"""Has CasADi write the stage's kernels as C, behind the plain signatures that the engine calls."""

from __future__ import annotations

import re

import casadi as ca

from ..core.stage import Stage
from ..support.errors import InputError
from . import ctext

_LIBM = (
    "sin|cos|tan|asin|acos|atan|atan2|sinh|cosh|tanh|asinh|acosh|atanh|exp|expm1|log|log1p|pow|sqrt|hypot|"
    "fabs|floor|ceil|fmod|remainder|fmin|fmax|copysign|erf"
)
_NOT_EMBEDDABLE = {
    ca.OP_PRINTME: "printme, which prints",
    ca.OP_ERFINV: "erfinv, which C's maths library lacks",
}


def model_source(stage: Stage, single: bool) -> str:
    kernels = {
        "flow": stage.increment_kernel if single else stage.flow_kernel,
        "step": stage.increment if single else stage.flow,
        "sense": stage.sense_kernel,
        "filter_flow": stage.filter_flow_kernel,
        "filter": stage.filter,
        "filter_slopes": stage.filter_slopes,
    }
    options = {"with_export": False, "casadi_real": "float" if single else "double", "casadi_int": "int"}
    generator = ca.CodeGenerator("mhe_kernel", options)
    wrappers = []
    for name, kernel in kernels.items():
        refuse_unexportable(kernel)
        inputs = kernel.sx_in()
        function = ca.Function(f"mhe_kernel_{name}", inputs, kernel.call(inputs))
        generator.add(function)
        wrappers.append(_wrapper(name, function))
    code = generator.dump()
    if single:  # otherwise each call would go through double precision, in software on a small chip
        code = re.sub(rf"\b({_LIBM})\(", r"\1f(", code)
    return ctext.template(__package__, "mhe_model.c.in", kernels=code, wrappers="\n".join(wrappers))


def refuse_unexportable(function: ca.Function) -> None:
    for index in range(function.n_instructions()):
        if function.instruction_id(index) in _NOT_EMBEDDABLE:
            raise InputError(f"the model cannot become C: it uses {_NOT_EMBEDDABLE[function.instruction_id(index)]}")
    for called in function.find_functions():
        if called.class_name() in ("CallbackInternal", "External") or called.is_a("OracleFunction", True):
            raise InputError(
                f"the model cannot become C: it calls {called.name()!r}, which is not made of CasADi expressions. "
                "Write it with CasADi's own operations, or as a casadi.interpolant"
            )


def _wrapper(name: str, function: ca.Function) -> str:
    inputs = [f"in{index}" for index in range(function.n_in())]
    outputs = [f"out{index}" for index in range(function.n_out())]
    parameters = [f"const casadi_real *{item}" for item in inputs] + [f"casadi_real *{item}" for item in outputs]
    # Without calls to other functions the kernel keeps its work in local variables.
    calls = bool(function.find_functions())
    return ctext.template(
        __package__,
        "wrapper.c.in",
        name=name,
        parameters=", ".join(parameters),
        inputs=", ".join(inputs),
        outputs=", ".join(outputs),
        n_arguments=function.sz_arg(),
        n_results=function.sz_res(),
        n_reals=max(1, function.sz_w() * calls),
        n_integers=max(1, function.sz_iw()),
    )
