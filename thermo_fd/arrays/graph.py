"""Arrays as UFL expressions, so that a whole time step is one expression that UFL can differentiate.

A value is a scalar UFL expression that stands for a 2-D array: one row per species, one column per
vertex (or cell, or matrix entry). UFL's own operators act entry by entry, with NumPy's broadcasting.
Whatever is not entry by entry, such as a sparse product or a solve, is an `Operation`, and its result
is a new `Symbol`.

Under MPI a field holds equal copies at shared vertices, while a residual, a sum or a cotangent holds
this rank's share. So only the solves and the mollifier communicate.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import finat.ufl
import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals

Expr = Any

ZERO: Expr = ufl.zero()
_SCALARS = ufl.FunctionSpace(
    ufl.Mesh(finat.ufl.VectorElement("P", ufl.interval, 1)), finat.ufl.FiniteElement("P", ufl.interval, 1)
)


@dataclass(frozen=True, eq=False)
class Place:
    """What an array's columns stand for. Places compare by identity, as their sizes differ between ranks."""

    name: str
    size: int


UNIFORM = Place("uniform", 1)


class Shape(NamedTuple):
    rows: int
    place: Place

    @property
    def extent(self) -> tuple[int, int]:
        return self.rows, self.place.size


SCALAR = Shape(1, UNIFORM)


class Operation(Protocol):
    """A function of arrays. Its derivatives are expressions again, so they can be differentiated in turn."""

    @property
    def costly(self) -> bool:
        """Whether a derivative sweep should store the result rather than compute it again."""

    @property
    def function(self) -> Callable[..., np.ndarray]: ...

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr: ...

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr: ...


class Symbol(ufl.Coefficient):
    """An input, a constant array, or the result of an operation."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Symbol:
        return object.__new__(cls)

    def __init__(
        self,
        shape: Shape,
        operation: Operation | None = None,
        inputs: Sequence[Expr] = (),
        value: np.ndarray | None = None,
    ) -> None:
        super().__init__(_SCALARS)
        self.layout, self.operation, self.inputs, self.value = shape, operation, tuple(inputs), value
        self.memo: dict[Expr, Expr] = {}


def constant(value: Any, place: Place = UNIFORM) -> Symbol:
    array = np.atleast_2d(np.asarray(value, dtype=float))
    return Symbol(Shape(len(array), place), value=array)


def is_zero(expression: Expr) -> bool:
    return isinstance(ufl.as_ufl(expression), ufl.constantvalue.Zero)


def symbols_in(expression: Expr) -> list[Symbol]:
    return [node for node in traverse_unique_terminals(ufl.as_ufl(expression)) if isinstance(node, Symbol)]


def shape_of(*expressions: Expr) -> Shape:
    shapes = [symbol.layout for expression in expressions for symbol in symbols_in(expression)]
    (place,) = {shape.place for shape in shapes} - {UNIFORM} or {UNIFORM}
    return Shape(max((shape.rows for shape in shapes), default=1), place)


def ancestors(expressions: Iterable[Expr]) -> list[Symbol]:
    """Every symbol that the expressions need, each after its own inputs."""
    found: dict[Symbol, None] = {}

    def visit(expression: Expr) -> None:
        for symbol in symbols_in(expression):
            if symbol not in found:
                for operand in symbol.inputs:
                    visit(operand)
                found[symbol] = None

    for expression in expressions:
        visit(expression)
    return list(found)


@dataclass(frozen=True, eq=False)
class Multilinear:
    """A map that is linear in each input, held with its transposes.

    Seen as a scalar form in all its slots, `functions[k]` fills slot k from the others. The map fills `slot`.
    """

    shapes: Sequence[Shape]
    functions: Sequence[Callable[..., np.ndarray]]
    costly: bool = False
    slot: int = 0

    def __call__(self, *inputs: Expr) -> Expr:
        if any(is_zero(operand) for operand in inputs):
            return ZERO
        shapes = [shape for k, shape in enumerate(self.shapes) if k != self.slot]
        return Symbol(self.shapes[self.slot], self, [expand(*pair) for pair in zip(inputs, shapes, strict=True)])

    @property
    def function(self) -> Callable[..., np.ndarray]:
        return self.functions[self.slot]

    def transposed(self, slot: int) -> Multilinear:
        return Multilinear(self.shapes, self.functions, self.costly, slot)

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr:
        inputs = result.inputs
        return sum((self(*inputs[:k], direction, *inputs[k + 1 :]) for k, direction in enumerate(directions)), ZERO)

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr:
        operands = [*result.inputs[: self.slot], seed, *result.inputs[self.slot :]]
        slot = index + (index >= self.slot)
        return self.transposed(slot)(*operands[:slot], *operands[slot + 1 :])


def _broadcasting(small: Shape, large: Shape) -> Multilinear:
    axes = tuple(axis for axis in (0, 1) if small[axis] != large[axis])
    extent = large.extent
    return Multilinear(
        (large, small), (lambda x: np.full(extent, x, dtype=float), lambda x: np.add.reduce(x, axes, keepdims=True))
    )


def expand(expression: Expr, shape: Shape) -> Expr:
    """The expression as a full array of this shape."""
    expression = ufl.as_ufl(expression)
    own = shape_of(expression)
    if own == shape and symbols_in(expression):
        return expression
    return Symbol(shape, _broadcasting(own, shape), [expression])


def sum_to(expression: Expr, shape: Shape) -> Expr:
    """Sum over the rows or columns that the shape lacks: the transpose of `expand`."""
    own = shape_of(expression)
    return expression if own == shape else _broadcasting(shape, own).transposed(1)(expression)


def rows_of(expression: Expr, shape: Shape, first: int, count: int = 1) -> Expr:
    def place_rows(rows: np.ndarray) -> np.ndarray:
        whole = np.zeros(shape.extent)
        whole[first : first + count] = rows
        return whole

    return Multilinear((Shape(count, shape.place), shape), (lambda x: x[first : first + count], place_rows))(expression)


class _Join:
    costly = False

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self._shapes = shapes
        self._firsts = [0, *itertools.accumulate(shape.rows for shape in shapes)]

    @staticmethod
    def function(*blocks: np.ndarray) -> np.ndarray:
        return np.concatenate(blocks)

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr:
        return join(directions, self._shapes)

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr:
        return rows_of(seed, result.layout, self._firsts[index], self._shapes[index].rows)


def join(blocks: Sequence[Expr], shapes: Sequence[Shape]) -> Symbol:
    """The blocks' rows, one under another."""
    shape = Shape(sum(shape.rows for shape in shapes), shapes[0].place)
    return Symbol(shape, _Join(shapes), [expand(*pair) for pair in zip(blocks, shapes, strict=True)])


def stack(rows: Sequence[Expr]) -> Expr:
    """One row per expression. Equal rows stay one row, which broadcasts."""
    rows = [ufl.as_ufl(row) for row in rows]
    return rows[0] if len(set(rows)) == 1 else join(rows, [Shape(1, shape_of(*rows).place)] * len(rows))


def compact(matrix: Any) -> Any:
    """With 32-bit indices, which SciPy keeps only if it is given them. Sparse products are bound by memory traffic."""
    matrix = matrix.tocsr()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        matrix.indices, matrix.indptr = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return matrix


def sparse_map(matrix: Any, source: Place, target: Place) -> Callable[[Expr], Expr]:
    """Multiplication of each row by a fixed sparse matrix."""
    matrix = compact(matrix)
    functions = [row_by_row(matrix), row_by_row(matrix.T)]

    def apply(expression: Expr) -> Expr:
        rows = shape_of(expression).rows
        return Multilinear((Shape(rows, target), Shape(rows, source)), functions)(expression)

    return apply


def row_by_row(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: (matrix @ x[0])[None] if len(x) == 1 else np.array([matrix @ row for row in x])
