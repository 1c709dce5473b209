"""Makes roots and fractional powers safe near zero. This rule is our own.

The case that needs it is a tank that starts empty or runs dry: its outflow sqrt(h) has an infinite slope at h = 0.
Each a^e is left exact down to a width d. Inside that it is the odd cubic with the same value and slope at d:

    a^e  ->  d^e s (1 + (1 - e) (1 - s^2) / 2),    s = a / d

In the dynamics, d is where the root would drain its own argument within about one step, which RK4 cannot follow
anyway; it shrinks with the step. In the outputs, d is where the root's effect is a fraction of the sensor's noise.
A trial point beyond a bound gets the odd continuation. An argument that is negative within the bounds still gives NaN.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from .. import tuning

_TINY = 1e-30  # the least width: its inverse fits in single precision
_TINY_SQUARE = 1e-36
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
_INFINITELY_STEEP = {ca.OP_SQRT, ca.OP_ASIN, ca.OP_ACOS, *_POWERS}


@dataclass(frozen=True)
class Root:
    symbol: ca.SX
    argument: ca.SX
    exponent: ca.SX


class SmoothedPowers:
    """A function's result, with a symbol in place of each root of something that depends on `unknowns`."""

    def __init__(self, function: ca.Function, inputs: list[ca.SX], unknowns: ca.SX) -> None:
        self.roots: list[Root] = []
        self._unknowns = unknowns
        operations = (function.instruction_id(index) for index in range(function.n_instructions()))
        self._result = function(*inputs) if _INFINITELY_STEEP.isdisjoint(operations) else self._replay(function, inputs)

    def depends_on(self, variable: ca.SX) -> bool:
        return any(ca.depends_on(root.argument, variable) for root in self.roots)

    def as_dynamics(self, states: ca.SX, reach: ca.SX, inside: ca.SX) -> ca.SX:
        """`reach` is the time within which a root may not drain its argument, and `inside` the unknowns, clipped."""

        def width(argument: ca.SX, exponent: ca.SX, sensitivity: ca.SX) -> ca.SX:
            drain = reach * ca.fmax(-ca.jtimes(argument, states, sensitivity), _TINY)
            return drain ** (1 / (1 - ca.fmin(exponent, 0.9)))

        return self._smoothed(width, inside)

    def as_outputs(self, resolution: ca.SX, inside: ca.SX) -> ca.SX:
        """`resolution` is the change in each output that does not matter."""

        def width(_: ca.SX, exponent: ca.SX, sensitivity: ca.SX) -> ca.SX:
            change = ca.mmin(ca.if_else(sensitivity == 0, 1e9, resolution / ca.fmax(ca.fabs(sensitivity), 1e-18)))
            return ca.fmax(change, _TINY) ** (1 / ca.fmax(exponent, 0.25))

        return self._smoothed(width, inside)

    def within(self, resolution: ca.SX, inside: ca.SX) -> ca.SX:
        """`resolution` is the change in each unknown that does not matter."""

        def width(argument: ca.SX, *_: ca.SX) -> ca.SX:
            return ca.mtimes(ca.fabs(ca.jacobian(argument, self._unknowns)), resolution)

        return self._smoothed(width, inside)

    def _smoothed(self, width: Callable[[ca.SX, ca.SX, ca.SX], ca.SX], inside: ca.SX) -> ca.SX:
        symbols = ca.SX(0, 1)
        plain = ca.SX(0, 1)
        smooth = ca.SX(0, 1)
        for root in self.roots:
            argument, exponent = ca.substitute([root.argument, root.exponent], [symbols], [plain])
            symbols = ca.vertcat(symbols, root.symbol)
            plain = ca.vertcat(plain, _power(ca.fmax(argument, _TINY), exponent))
        unsmoothed = [ca.substitute(root.argument, symbols, plain) for root in self.roots]
        gradients = [ca.jacobian(exact_argument, self._unknowns) for exact_argument in unsmoothed]
        widths = []
        for root, exact_argument in zip(self.roots, unsmoothed, strict=True):
            sensitivity = ca.densify(ca.jacobian(self._result, root.symbol))
            exponent, sensitivity = ca.substitute([root.exponent, sensitivity], [symbols], [plain])
            widths.append(ca.if_else(exponent < 1, width(exact_argument, exponent, sensitivity), 0))
        for index, (root, exact_argument) in enumerate(zip(self.roots, unsmoothed, strict=True)):
            argument, exponent = ca.substitute([root.argument, root.exponent], [symbols[:index, 0]], [smooth])
            edge = ca.fmax(_common_width(index, gradients, widths), _TINY)
            size = ca.fmax(ca.fabs(argument), edge)
            share = argument / size
            value = _power(size, exponent) * share * (1 + (1 - exponent) / 2 * (1 - share**2))
            is_defined = ca.substitute(exact_argument, self._unknowns, inside) >= -tuning.ROOT_OVERSHOOT * edge
            smooth = ca.vertcat(smooth, ca.if_else(is_defined, value, float("nan")))
        return ca.substitute(self._result, symbols, smooth) if self.roots else self._result

    def _replay(self, function: ca.Function, inputs: list[ca.SX]) -> ca.SX:
        work: dict[int, ca.SX] = {}
        result = ca.SX(function.sparsity_out(0))
        nodes = function.instructions_sx()
        for index in range(function.n_instructions()):
            operation = function.instruction_id(index)
            sources = function.instruction_input(index)
            targets = function.instruction_output(index)
            if operation == ca.OP_INPUT:
                work[targets[0]] = inputs[sources[0]].nz[sources[1]]
            elif operation == ca.OP_OUTPUT:
                result.nz[targets[1]] = work[sources[0]]
            elif operation == ca.OP_CONST:
                work[targets[0]] = ca.SX(function.instruction_constant(index))
            elif operation == ca.OP_CALL:
                work.update(zip(targets, _call(nodes[index].which_function(), [work[s] for s in sources]), strict=True))
            else:
                work[targets[0]] = self._apply(operation, *(work[source] for source in sources))
        return result

    def _apply(self, operation: int, argument: ca.SX, *rest: ca.SX) -> ca.SX:
        exact = ca.SX.binary(operation, argument, *rest) if rest else ca.SX.unary(operation, argument)
        if operation not in _INFINITELY_STEEP or not self._varies(argument):
            return exact
        if operation in (ca.OP_ASIN, ca.OP_ACOS):
            other = self._root(1 - argument**2, ca.SX(0.5))
            return ca.atan2(argument, other) if operation == ca.OP_ASIN else ca.atan2(other, argument)
        exponent = rest[0] if rest else ca.SX(0.5)
        if exponent.is_constant():
            if float(exponent) <= 0 or float(exponent).is_integer():
                return exact
            if _is_sum_of_squares(argument):  # a length, whose slope is finite but for 0 / 0
                return _power(argument + _TINY_SQUARE, exponent)
            return self._root(argument, exponent)
        # A whole power of a negative number is sound. Each branch gets a harmless base while the other is in use.
        is_plain = (
            exponent <= 0 if self._varies(exponent) else ca.logic_or(exponent <= 0, exponent == ca.floor(exponent))
        )
        root = self._root(ca.if_else(is_plain, 1, argument), exponent)
        whole = ca.if_else(
            exponent == 1, argument, ca.if_else(ca.logic_and(is_plain, exponent != 1), argument, 1) ** exponent
        )
        return ca.if_else(is_plain, whole, root)

    def _varies(self, value: ca.SX) -> bool:
        return bool(ca.depends_on(value, ca.vertcat(self._unknowns, *(root.symbol for root in self.roots))))

    def _root(self, argument: ca.SX, exponent: ca.SX) -> ca.SX:
        for root in self.roots:
            if ca.is_equal(root.argument, argument, 8) and ca.is_equal(root.exponent, exponent, 8):
                return root.symbol
        self.roots.append(Root(ca.SX.sym("root"), argument, exponent))
        return self.roots[-1].symbol


def _common_width(index: int, gradients: list[ca.SX], widths: list[ca.SX]) -> ca.SX:
    """One tank's outflow is the next one's inflow, however the two are spelt. So roots of the same unknowns get the
    same width in those unknowns."""
    edge = widths[index]
    ours = gradients[index]
    for other, (theirs, width) in enumerate(zip(gradients, widths, strict=True)):
        if other != index and theirs.sparsity() == ours.sparsity():
            edge = ca.fmax(edge, width * ca.norm_1(ours) / ca.fmax(ca.norm_1(theirs), 1e-18))
    return edge


def _power(base: ca.SX, exponent: ca.SX) -> ca.SX:
    return ca.sqrt(base) if exponent.is_constant() and float(exponent) == 0.5 else base**exponent


def _is_sum_of_squares(value: ca.SX) -> bool:
    terms = [value]
    while terms:
        term = terms.pop()
        if term.is_op(ca.OP_ADD):
            terms += [term.dep(0), term.dep(1)]
        elif not (term.is_op(ca.OP_SQ) or (term.is_constant() and float(term) >= 0)):
            return False
    return True


def _call(function: ca.Function, entries: list[ca.SX]) -> list[ca.SX]:
    """On the nonzeros of its arguments, for those of its results."""
    arguments = []
    for index in range(function.n_in()):
        count = function.nnz_in(index)
        arguments.append(ca.SX(function.sparsity_in(index), ca.vertcat(ca.SX(0, 1), *entries[:count])))
        entries = entries[count:]
    return [result.nz[index] for result in function.call(arguments) for index in range(result.nnz())]
