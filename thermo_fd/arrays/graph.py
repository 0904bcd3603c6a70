"""Arrays as UFL expressions, so that a whole time step is one expression that UFL can differentiate.

A value is a scalar UFL expression that stands for a 2-D array. UFL's own operators act entry by entry, with
NumPy's broadcasting. Anything else, such as a sparse product or a solve, is an `Operation`, and its result is
a new `Symbol`. For example, the sum of the squares in each of three rows is

    x = Symbol(Shape(3, IndexSet("points", 100)))
    sum_to(x * x, Shape(3, UNIFORM))
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import finat.ufl
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.corealg.traversal import traverse_unique_terminals

from thermo_fd.arrays.kernels import Broadcast, Reduce

# A scalar UFL expression or a number. It stands for an array.
Expr: TypeAlias = Any

ZERO: Expr = ufl.zero()
_SCALARS = ufl.FunctionSpace(
    ufl.Mesh(finat.ufl.VectorElement("P", ufl.interval, 1)), finat.ufl.FiniteElement("P", ufl.interval, 1)
)


@dataclass(frozen=True, eq=False)
class IndexSet:
    """What an array's columns stand for. Two sets of the same size are still different sets."""

    name: str
    size: int


UNIFORM = IndexSet("uniform", 1)


class Shape(NamedTuple):
    rows: int
    columns: IndexSet

    @property
    def extent(self) -> tuple[int, int]:
        return self.rows, self.columns.size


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
        self.memo: dict[Any, Any] = {}


def constant(value: ArrayLike, columns: IndexSet = UNIFORM) -> Symbol:
    array = np.ascontiguousarray(np.atleast_2d(value), dtype=float)
    return Symbol(Shape(len(array), columns), value=array)


def is_zero(expression: Expr) -> bool:
    return isinstance(ufl.as_ufl(expression), ufl.constantvalue.Zero)


def symbols_in(expression: Expr) -> list[Symbol]:
    return [node for node in traverse_unique_terminals(ufl.as_ufl(expression)) if isinstance(node, Symbol)]


def shape_of(*expressions: Expr) -> Shape:
    shapes = [symbol.layout for expression in expressions for symbol in symbols_in(expression)]
    (columns,) = {shape.columns for shape in shapes} - {UNIFORM} or {UNIFORM}
    return Shape(max((shape.rows for shape in shapes), default=1), columns)


def ancestors(expressions: Iterable[Expr], leaves: Container[Symbol] = ()) -> list[Symbol]:
    """Every symbol that the expressions need, each after its own inputs. The inputs of `leaves` are not followed."""
    found: dict[Symbol, None] = {}

    def visit(expression: Expr) -> None:
        for symbol in symbols_in(expression):
            if symbol not in found:
                for operand in () if symbol in leaves else symbol.inputs:
                    visit(operand)
                found[symbol] = None

    for expression in expressions:
        visit(expression)
    return list(found)


def substituted(expressions: Sequence[Expr], replacements: Mapping[Symbol, Expr]) -> list[Expr]:
    """The expressions with some symbols replaced, also where they are the inputs of operations."""
    known = dict(replacements)

    def rebuilt(expression: Expr) -> Expr:
        present = {symbol: known[symbol] for symbol in symbols_in(expression) if symbol in known}
        return ufl.replace(expression, present) if present else expression

    for symbol in ancestors(expressions, replacements):
        if symbol not in known and any(s in known for operand in symbol.inputs for s in symbols_in(operand)):
            known[symbol] = Symbol(symbol.layout, symbol.operation, list(map(rebuilt, symbol.inputs)))
    return list(map(rebuilt, expressions))


@dataclass(frozen=True, eq=False)
class Multilinear:
    """A map that is linear in each input, held with its transposes.

    Take y = A x, and the number yᵀ A x. It has three slots, and its derivative by any one of them is a function of
    the other two: A x, y xᵀ and Aᵀ y. `functions[k]` is that function for slot k. This map is the one for `slot`.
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
    return Multilinear((large, small), (Broadcast(large.extent), Reduce(axes)))


def expand(expression: Expr, shape: Shape) -> Expr:
    """The expression as a full array of this shape."""
    expression = ufl.as_ufl(expression)
    own = shape_of(expression)
    if own == shape and symbols_in(expression):
        return expression
    return Symbol(shape, _broadcasting(own, shape), [expression])


@dataclass(frozen=True, eq=False)
class Steady:
    """A copy of an array that is the same in every step. An adjoint works out its slopes once, and only scales them."""

    function: Broadcast
    costly = False

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr:
        return steady(directions[0], result.layout)

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr:
        return seed


def steady(expression: Expr, shape: Shape) -> Symbol:
    return Symbol(shape, Steady(Broadcast(shape.extent)), [expand(expression, shape)])


def sum_to(expression: Expr, shape: Shape) -> Expr:
    """Sum over the rows or columns that the shape lacks: the transpose of `expand`."""
    own = shape_of(expression)
    return expression if own == shape else _broadcasting(shape, own).transposed(1)(expression)
