"""Ends the integrator's steps at the times when the model switches, so that a short pulse cannot fall between them.

A comparison, `abs`, `maximum`, `floor` or `%` switches when some g crosses zero, or a whole number. Where g is linear
in the time between its own switches, and no state is in it, the next one comes after

    wait = -g / (dg/dt).

A step is cut there as often as need be. Each part is integrated from just after its start to just before its end, so
that it sees only its own side of both switches.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import casadi as ca

from ...support import limits
from .equations import Equations
from .implicit import blocks

HIDDEN_JUMPS = (
    "The model jumps at times that cannot be found, as np.sin(t) > 0 does, so a pulse that is shorter than a step may "
    "be missed. Compare t itself, as in t % period < width, or pass the signal as an input."
)
_CORNERS = {ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS}
_MARGIN = 1e-10  # of a step: far above its rounding, and far below its error


class _Switch(NamedTuple):
    g: ca.SX
    at_whole_numbers: bool  # otherwise at zero
    is_jump: bool  # otherwise a corner


class Switches:
    """`wait` takes the arguments of the model's equations, and gives the time until the next switch."""

    def __init__(self, equations: Equations, n_states: int) -> None:
        *arguments, step = equations.rates.sx_in()
        estimate, algebraics, _, t, _ = arguments
        model = ca.vertcat(equations.rates(*arguments, step), equations.residuals(*arguments))
        moving = ca.vertcat(estimate[:n_states], algebraics, step)
        waits = []
        self.has_hidden_jumps = False  # at times that cannot be found
        for switch in _switches_in(ca.Function("model", [*arguments, step], [model], {"cse": True})):
            if not ca.depends_on(switch.g, t) or ca.depends_on(switch.g, moving):
                continue
            slope = ca.jacobian(switch.g, t)
            if not ca.jacobian(slope, t).is_zero():
                self.has_hidden_jumps |= switch.is_jump
            elif not slope.is_zero():
                waits.append(_wait_for(switch, slope))
        self.are_found = bool(waits)
        self.wait = ca.Function("wait", arguments, [ca.mmin(ca.vertcat(1e300, *waits))], {"cse": True})


def _switches_in(function: ca.Function) -> Iterator[_Switch]:
    for node in function.instructions_sx().elements():
        operation = node.op()
        is_jump = operation not in _CORNERS
        if operation in (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX):
            yield _Switch(node.dep(0) - node.dep(1), False, is_jump)
        elif operation in (ca.OP_SIGN, ca.OP_FABS):
            yield _Switch(node.dep(0), False, is_jump)
        elif operation == ca.OP_COPYSIGN:
            yield _Switch(node.dep(1), False, is_jump)
        elif operation in (ca.OP_FLOOR, ca.OP_CEIL):
            yield _Switch(node.dep(0), True, is_jump)
        elif operation == ca.OP_FMOD:
            yield _Switch(node.dep(0) / node.dep(1), True, is_jump)
        elif operation == ca.OP_REMAINDER:
            yield _Switch(node.dep(0) / node.dep(1) + 0.5, True, is_jump)


def _wait_for(switch: _Switch, slope: ca.SX) -> ca.SX:
    g = switch.g
    level = ca.if_else(slope > 0, ca.floor(g) + 1, ca.ceil(g) - 1) if switch.at_whole_numbers else 0
    wait = (level - g) / ca.if_else(slope == 0, 1, slope)
    return ca.if_else(ca.logic_and(slope != 0, wait >= 0), wait, 1e300)


def change(
    one_step: ca.Function, timing: ca.Function, later: Callable[[ca.SX, ca.SX], ca.SX], arguments: list[ca.SX]
) -> ca.SX:
    """Of the states over a step that is cut at each switch, with its first derivatives; NaN if there are too many.

    `arguments` are (estimate, drive, known, step). `one_step` takes those, and gives the change with no cut. `timing`
    takes the first three, and gives the time and the wait. `later` moves a drive on in time.
    """
    symbols = blocks.parts(*(part.numel() for part in arguments))
    value, jacobian = blocks.opaque(symbols, _integrate(one_step, timing, later, symbols), *arguments)
    estimate = arguments[0]
    return value + ca.mtimes(jacobian, estimate - blocks.frozen(estimate))


def _integrate(
    one_step: ca.Function, timing: ca.Function, later: Callable[[ca.SX, ca.SX], ca.SX], symbols: list[ca.SX]
) -> list[ca.SX]:
    """The change of the states, and its Jacobian by the estimate."""
    estimate, drive, known, step = symbols
    states = one_step.numel_out(0)
    size = estimate.numel()
    loop = blocks.Loop(states + 1, (states + 1) * size)
    progress, sensitivity = loop.state  # the change so far and the time that it took, and the Jacobian of both
    moved = progress[:states]
    done = progress[states]
    here = ca.vertcat(estimate[:states] + moved, estimate[states:, 0])

    t, _ = timing(estimate, drive, known)
    margin = _MARGIN * step + 4 * sys.float_info.epsilon * ca.fabs(t)
    _, wait = timing(here, later(drive, done + margin), known)
    is_last = ca.logic_not(done + wait + 2 * margin < step)
    length = ca.if_else(is_last, step - done, margin + wait)
    inset = ca.fmin(margin, length / 4)
    inner_length = length - 2 * inset
    inner_change = one_step(here, later(drive, done + inset), known, inner_length)
    following = progress + ca.vertcat(inner_change * ca.if_else(length > 0, length / inner_length, 1), length)

    so_far = ca.reshape(sensitivity, states + 1, size)
    chained = ca.mtimes(ca.jacobian(following, progress), so_far) + ca.jacobian(following, estimate)
    fixed = ca.vertcat(*symbols)
    run = loop.repeat(
        fixed,
        following=[following, ca.vec(ca.densify(chained))],
        has_succeeded=is_last,
        has_failed=loop.iteration >= limits.SWITCHES,
        most=limits.SWITCHES + 1,
    )
    end = run([ca.SX.zeros(progress.numel()), ca.SX.zeros(sensitivity.numel())], fixed)
    progress, sensitivity = end.state
    jacobian = ca.reshape(sensitivity, states + 1, size)[:states, :]
    return [ca.if_else(end.has_succeeded, progress[:states], float("nan")), jacobian]
