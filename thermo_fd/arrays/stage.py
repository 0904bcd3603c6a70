"""One part of a run (the start, a step or an observation), with its tangent and its adjoint."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from thermo_fd.arrays.derivatives import adjoints, tangents
from thermo_fd.arrays.graph import Expr, Shape, Symbol, ancestors, expand, symbols_in
from thermo_fd.arrays.program import Program


class Parameter(Symbol):
    """An input that is fixed during a run."""

    @cached_property
    def _directions(self) -> list[Symbol]:
        return []

    def direction(self, lane: int = 0) -> Symbol:
        """The symbol for its change in a tangent sweep. Each lane of a sweep carries a tangent of its own."""
        while len(self._directions) <= lane:
            self._directions.append(Symbol(self.layout))
        return self._directions[lane]


# The parameters that a derivative is taken by.
Active = tuple[Parameter, ...]


def _full(expressions: Sequence[Expr], shapes: Sequence[Shape]) -> list[Expr]:
    return [expand(expression, shape) for expression, shape in zip(expressions, shapes, strict=True)]


class Stage:
    """A map from the clock and two time levels of the state to some outputs. Each derived program is built once.

    `extras` are computed beside the outputs, but are never differentiated.
    """

    def __init__(
        self,
        clock: Sequence[Symbol],
        now: Sequence[Symbol],
        before: Sequence[Symbol],
        outputs: Sequence[Expr],
        shapes: Sequence[Shape],
        extras: Sequence[Symbol] = (),
    ) -> None:
        self.clock, self.now, self.before, self.shapes = list(clock), list(now), list(before), list(shapes)
        self.outputs, self.extras, self._levels = _full(outputs, shapes), list(extras), [*now, *before]
        self._linearised: dict[Active, Stage] = {}
        self._tangents: dict[tuple[Active, ...], Program] = {}
        self._adjoints: dict[Active, Program] = {}

    @cached_property
    def kept(self) -> list[Symbol]:
        """The costly values, such as solutions, that the derivatives take from the forward sweep.

        One that is the same in every step is found once, by each program for itself.
        """
        varying, found = {*self.clock, *self._levels}, []
        for symbol in ancestors(self.outputs):
            if any(not varying.isdisjoint(symbols_in(operand)) for operand in symbol.inputs):
                varying.add(symbol)
                found += [symbol] * (symbol.operation is not None and symbol.operation.costly)
        return found

    @cached_property
    def forward(self) -> Program:
        """(clock, now, before) → outputs, kept, extras."""
        return Program([*self.outputs, *self.kept, *self.extras], [*self.clock, *self._levels])

    def _moved(self, active: Active, lane: int) -> tuple[list[Symbol], list[Symbol], list[Expr]]:
        """The tangents of now, of before, and of the outputs."""
        now, before = ([Symbol(symbol.layout) for symbol in level] for level in (self.now, self.before))
        directions = dict(zip(self._levels, [*now, *before], strict=True)) | {p: p.direction(lane) for p in active}
        return now, before, _full(tangents(self.outputs, directions), self.shapes)

    def linearised(self, active: Active) -> Stage:
        """The stage whose state holds a tangent beside each array. Its adjoint gives Hessian products."""
        if active not in self._linearised:
            now, before, outputs = self._moved(active, 0)
            self._linearised[active] = Stage(
                self.clock, [*self.now, *now], [*self.before, *before], [*self.outputs, *outputs], self.shapes * 2
            )
        return self._linearised[active]

    def tangent(self, lanes: tuple[Active, ...]) -> Program:
        """(clock, now, before, kept, each lane's tangents of now, each lane's of before) → each lane's outputs."""
        if lanes not in self._tangents:
            parts = zip(*(self._moved(active, lane) for lane, active in enumerate(lanes)), strict=True)
            now, before, outputs = ([item for lane in part for item in lane] for part in parts)
            self._tangents[lanes] = Program(outputs, [*self.clock, *self._levels, *self.kept, *now, *before])
        return self._tangents[lanes]

    def adjoint(self, active: Active) -> Program:
        """(clock, now, before, kept, the outputs' cotangents), added to the cotangents of (now, before, active)."""
        if active not in self._adjoints:
            seeds, inputs = [Symbol(shape) for shape in self.shapes], [*self._levels, *active]
            results = _full(adjoints(self.outputs, seeds, inputs), [symbol.layout for symbol in inputs])
            self._adjoints[active] = Program(results, [*self.clock, *self._levels, *self.kept, *seeds], adds=True)
        return self._adjoints[active]
