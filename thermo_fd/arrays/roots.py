"""The root of a nonlinear system as one operation: found by iteration, and differentiated as an implicit function.

Its tangent and its adjoint are the roots of linear systems, so they are the same operation again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.derivatives import adjoints, tangents
from thermo_fd.arrays.graph import ZERO, Expr, Symbol, ancestors, expand, is_zero, substituted, symbols_in
from thermo_fd.arrays.kernels import Routine
from thermo_fd.arrays.native import Compiled
from thermo_fd.arrays.operations import frozen, maximum
from thermo_fd.arrays.program import Program
from thermo_fd.arrays.runner import Interpreter

# A correction under this share of the solution ends the iteration. It is as tight as the linear solves.
_SETTLED = 1e-11
# Under this share, a correction that no longer falls is rounding error.
_NOISE = 1e-7
# A sharp front may advance by only one cell in each iteration.
_MOST_ITERATIONS = 2000
# Newton's method may cycle. After this many iterations, a step that is no smaller than the last is cut to this share.
_PATIENCE = 15
_SHORT_STEP = 0.3


@dataclass(frozen=True, eq=False)
class System:
    """residual(unknown) = 0.

    `response` is linear in the symbol `load`, and `scale` × `response` is about the inverse Jacobian applied to it.
    Those two need not be exact, as they only steer the iteration. `largest` takes a maximum over the ranks.
    """

    unknown: Symbol
    residual: Expr
    load: Symbol
    response: Expr
    largest: Callable[[Expr], Expr]
    scale: Expr = 1.0

    @cached_property
    def correction(self) -> Expr:
        """Newton's step, over `scale`."""
        return -substituted([self.response], {self.load: expand(self.residual, self.load.layout)})[0]

    def root(self, guess: Expr, improved: Expr, size: Expr) -> Symbol:
        """Replaces the unknown by `improved` until the correction is small beside `size`. NaN if it never is."""
        shape = self.unknown.layout
        moved, whole = (self.largest(maximum(abs(value), shape.rows)) for value in (self.correction, size))
        operation = _Root(self, [expand(improved, shape), maximum(moved / (whole + 1e-290))])
        return Symbol(shape, operation, [expand(guess, shape), *operation.given])

    def linear_root(self) -> Symbol:
        improved = self.unknown + self.correction
        return self.root(ZERO, improved, improved)


class _Root:
    """Its inputs are the guess, and then all that is `given`: what the iteration reads but does not change."""

    costly = True

    def __init__(self, system: System, body: Sequence[Expr]) -> None:
        self._system, self._body = system, body
        inside, read = {system.unknown}, list(body)
        for symbol in ancestors(body):
            if any(not inside.isdisjoint(symbols_in(operand)) for operand in symbol.inputs):
                inside.add(symbol)
                read += symbol.inputs
        symbols = dict.fromkeys(symbol for expression in read for symbol in symbols_in(expression))
        self.given = [symbol for symbol in symbols if symbol not in inside and symbol.value is None]
        self.function = Routine(self._in_numpy, "repeat", self._tables, may_decline=True)

    @cached_property
    def _program(self) -> Program:
        return Program(self._body, [self._system.unknown], given=self.given)

    @cached_property
    def _interpreter(self) -> Interpreter:
        return Interpreter(self._program)

    @cached_property
    def _compiled(self) -> Compiled:
        return Compiled(self._program)

    def _tables(self) -> list[np.ndarray]:
        limits = np.array([_SETTLED, _NOISE, _MOST_ITERATIONS, _PATIENCE, _SHORT_STEP])
        return [*self._compiled.entry_points(self.given), limits, np.empty(self._system.unknown.layout.extent)]

    def _in_numpy(self, value: np.ndarray, *given: np.ndarray) -> np.ndarray:
        self._interpreter.bind(dict(zip(self.given, given, strict=True)))
        last = np.inf
        for iteration in range(_MOST_ITERATIONS):
            improved, ((change,),) = self._interpreter(value)
            value = value + _SHORT_STEP * (improved - value) if iteration >= _PATIENCE and change >= last else improved
            if not change > _SETTLED or last <= change < _NOISE:
                return value
            last = change
        return np.full(value.shape, np.nan)

    def _at(self, result: Symbol) -> System:
        """The system, with the solution in place of its unknown."""
        if self not in result.memo:
            system = self._system
            parts = substituted([system.residual, system.response, system.scale], {system.unknown: result})
            result.memo[self] = replace(
                system, unknown=result, residual=parts[0], response=parts[1], scale=frozen(parts[2])
            )
        return result.memo[self]

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr:
        system, change = self._at(result), Symbol(result.layout)
        moves = dict(zip(self.given, directions[1:], strict=True)) | {result: ufl.as_ufl(system.scale * change)}
        (residual,) = tangents([system.residual], moves)
        return system.scale * replace(system, unknown=change, residual=residual, scale=1.0).linear_root()

    def _multiplier(self, system: System, seed: Expr) -> Symbol:
        multiplier, load = Symbol(system.load.layout), Symbol(system.load.layout)
        (pulled,) = adjoints([system.residual], [multiplier], [system.unknown], held=self.given)
        (response,) = adjoints([system.response], [load], [system.load])
        return System(multiplier, system.scale * (pulled + seed), load, response, system.largest).linear_root()

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr:
        if index == 0 or is_zero(seed):
            return ZERO
        system = self._at(result)
        # All the inputs need the same multiplier, so it is remembered on the result.
        if seed not in result.memo:
            result.memo[seed] = self._multiplier(system, seed)
        wanted = self.given[index - 1]
        return adjoints([system.residual], [result.memo[seed]], [wanted], held=[result, *self.given])[0]
