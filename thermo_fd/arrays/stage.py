"""One link of a run (the start, a step or a reading), with its tangent and its adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from thermo_fd.arrays.derivatives import adjoints, tangents
from thermo_fd.arrays.graph import Expr, Shape, Symbol, ancestors, expand
from thermo_fd.arrays.program import Program


class Parameter(Symbol):
    """An input that is fixed during a run, with the symbol for its direction in a tangent sweep."""

    @cached_property
    def direction(self) -> Symbol:
        return Symbol(self.layout)


Active = tuple[Parameter, ...]


class Stage:
    """A map from the carried arrays and the clock to some outputs. Each derived program is built once."""

    def __init__(self, carry: Sequence[Symbol], clock: Symbol, outputs: Sequence[Expr], shapes: Sequence[Shape]):
        self.carry, self.clock, self.shapes = list(carry), clock, list(shapes)
        self.outputs = self._full(outputs, shapes)
        self.kept = [s for s in ancestors(self.outputs) if s.operation is not None and s.operation.costly]
        self._linearised: dict[Active, Stage] = {}
        self._tangents: dict[Active, Program] = {}
        self._adjoints: dict[Active, Program] = {}

    @staticmethod
    def _full(expressions: Sequence[Expr], shapes: Sequence[Shape]) -> list[Expr]:
        return [expand(expression, shape) for expression, shape in zip(expressions, shapes, strict=True)]

    def forward_with(self, extras: Sequence[Expr]) -> Program:
        return Program([*self.outputs, *extras], [self.clock, *self.carry])

    @cached_property
    def forward(self) -> Program:
        """(clock, carry) → outputs, then the values kept for the derivatives."""
        return self.forward_with(self.kept)

    def linearised(self, active: Active) -> Stage:
        """The stage that carries a tangent beside each array. Its adjoint gives Hessian products."""
        if active not in self._linearised:
            moves = [Symbol(symbol.layout) for symbol in self.carry]
            directions = dict(zip(self.carry, moves, strict=True)) | {p: p.direction for p in active}
            outputs = [*self.outputs, *tangents(self.outputs, directions)]
            self._linearised[active] = Stage([*self.carry, *moves], self.clock, outputs, self.shapes * 2)
        return self._linearised[active]

    def tangent(self, active: Active) -> Program:
        """(clock, carry, kept, the carry's tangents) → the outputs' tangents."""
        if active not in self._tangents:
            both = self.linearised(active)
            arguments = [self.clock, *self.carry, *self.kept, *both.carry[len(self.carry) :]]
            self._tangents[active] = Program(both.outputs[len(self.outputs) :], arguments)
        return self._tangents[active]

    def adjoint(self, active: Active) -> Program:
        """(clock, carry, kept, the outputs' cotangents) → the cotangents of the carry, then of the parameters."""
        if active not in self._adjoints:
            seeds, inputs = [Symbol(shape) for shape in self.shapes], [*self.carry, *active]
            results = self._full(adjoints(self.outputs, seeds, inputs), [symbol.layout for symbol in inputs])
            self._adjoints[active] = Program(results, [self.clock, *self.carry, *self.kept, *seeds])
        return self._adjoints[active]
