"""Tangents and adjoints of array expressions. `ufl.derivative` supplies every rule that is not a transpose."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import ufl
from ufl.algorithms import expand_derivatives

from thermo_fd.arrays.graph import ZERO, Expr, Steady, Symbol, ancestors, expand, is_zero, shape_of, sum_to, symbols_in


def directional(expression: Expr, directions: Mapping[Symbol, Expr]) -> Expr:
    """The derivative of an entry-by-entry expression, in the given direction for each of its symbols."""
    moving = [symbol for symbol in symbols_in(expression) if not is_zero(directions.get(symbol, ZERO))]
    if not moving:
        return ZERO
    return expand_derivatives(ufl.derivative(expression, moving, [directions[symbol] for symbol in moving]))


def split_affine(expression: Expr, unknown: Symbol) -> tuple[Expr, Expr]:
    """The slope and the offset of an expression that is affine in the unknown."""
    return directional(expression, {unknown: ufl.as_ufl(1.0)}), ufl.replace(ufl.as_ufl(expression), {unknown: ZERO})


def tangents(outputs: Sequence[Expr], directions: Mapping[Symbol, Expr]) -> list[Expr]:
    known = dict(directions)
    for symbol in ancestors(outputs, directions):
        if symbol.operation is not None and symbol not in directions:
            moves = [directional(operand, known) for operand in symbol.inputs]
            if not all(is_zero(move) for move in moves):
                known[symbol] = symbol.operation.tangent(symbol, moves)
    return [directional(output, known) for output in outputs]


def adjoints(
    outputs: Sequence[Expr], seeds: Sequence[Expr], inputs: Sequence[Symbol], held: Sequence[Symbol] = ()
) -> list[Expr]:
    """The cotangents of the inputs. Those, and the symbols that are `held`, count as independent."""
    leaves, active = {*inputs, *held}, set(inputs)
    order = [symbol for symbol in ancestors(outputs, leaves) if symbol not in leaves]

    def is_active(expression: Expr) -> bool:
        return not active.isdisjoint(symbols_in(expression))

    for symbol in order:
        if any(is_active(operand) for operand in symbol.inputs):
            active.add(symbol)
    cotangents: dict[Symbol, Expr] = defaultdict(lambda: ZERO)

    def pull_back(expression: Expr, seed: Expr, is_steady: bool = False) -> None:
        # Entry by entry the Jacobian is diagonal, so it is its own transpose.
        factor, direction = (seed, ufl.as_ufl(1.0)) if is_steady else (1, seed)
        for symbol in symbols_in(expression):
            if symbol in active and not is_zero(part := factor * directional(expression, {symbol: direction})):
                cotangents[symbol] += sum_to(expand(part, shape_of(expression)), symbol.layout)

    for output, seed in zip(outputs, seeds, strict=True):
        pull_back(output, seed)
    for symbol in reversed(order):
        if symbol.operation is not None and not is_zero(cotangents[symbol]):
            for index, operand in enumerate(symbol.inputs):
                if is_active(operand):
                    pull_back(
                        operand,
                        symbol.operation.adjoint(symbol, cotangents[symbol], index),
                        isinstance(symbol.operation, Steady),
                    )
    return [cotangents[symbol] for symbol in inputs]
