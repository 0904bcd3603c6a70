"""Operations on array expressions: picking and stacking rows, matrix products, tables and maxima."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import ufl

from thermo_fd.arrays.graph import UNIFORM, ZERO, Expr, IndexSet, Multilinear, Shape, Symbol, expand, is_zero, shape_of
from thermo_fd.arrays.kernels import Broadcast, PutRows, Reduce, Routine, TakeRows, concatenate, indices

# A scipy.sparse array.
Sparse: TypeAlias = Any


def rows_of(expression: Expr, shape: Shape, first: int, count: int = 1) -> Expr:
    if count == shape.rows:
        return expression
    functions = TakeRows(first, count), PutRows(first, shape.extent)
    return Multilinear((Shape(count, shape.columns), shape), functions)(expression)


class _Join:
    costly = False
    function = staticmethod(concatenate)

    def __init__(self, shapes: Sequence[Shape]) -> None:
        self._shapes = shapes
        self._firsts = [0, *itertools.accumulate(shape.rows for shape in shapes)]

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr:
        return join(directions, self._shapes)

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr:
        return rows_of(seed, result.layout, self._firsts[index], self._shapes[index].rows)


def join(blocks: Sequence[Expr], shapes: Sequence[Shape] | None = None) -> Symbol:
    """The blocks' rows, one under another. Each block has its own shape, unless `shapes` broadcasts it."""
    shapes = shapes or [shape_of(block) for block in blocks]
    shape = Shape(sum(shape.rows for shape in shapes), shapes[0].columns)
    return Symbol(shape, _Join(shapes), [expand(*pair) for pair in zip(blocks, shapes, strict=True)])


def split(joined: Expr, shapes: Sequence[Shape]) -> list[Expr]:
    """The blocks of a `join`."""
    *firsts, rows = itertools.accumulate((shape.rows for shape in shapes), initial=0)
    pairs = zip(firsts, shapes, strict=True)
    return [rows_of(joined, Shape(rows, shape.columns), first, shape.rows) for first, shape in pairs]


def stack(rows: Sequence[Expr]) -> Expr:
    """One row per expression. Equal rows stay one row, which broadcasts."""
    rows = [ufl.as_ufl(row) for row in rows]
    return rows[0] if len(set(rows)) == 1 else join(rows, [Shape(1, shape_of(*rows).columns)] * len(rows))


@dataclass(frozen=True, eq=False)
class NoDerivative:
    """An operation that counts as constant in derivatives: it is piecewise constant, or it is only watched."""

    function: Callable[..., np.ndarray]
    costly = False

    def tangent(self, result: Symbol, directions: Sequence[Expr]) -> Expr:
        return ZERO

    def adjoint(self, result: Symbol, seed: Expr, index: int) -> Expr:
        return ZERO


def frozen(expression: Expr) -> Expr:
    """The same value, which derivatives take as constant."""
    shape = shape_of(expression)
    return Symbol(shape, NoDerivative(Broadcast(shape.extent)), [ufl.as_ufl(expression)])


def as_symbol(expression: Expr, shape: Shape) -> Symbol:
    """The same value as a symbol of its own, so that a derivative can be taken by it."""
    copy = Broadcast(shape.extent)
    return Multilinear((shape, shape), (copy, copy))(expression) if not is_zero(expression) else expand(ZERO, shape)


def maximum(expression: Expr, rows: int = 1) -> Symbol:
    """The largest entry: of the whole array, or of each of its `rows`."""
    own = shape_of(expression)
    whole = expand(expression, Shape(max(rows, own.rows), own.columns))
    return Symbol(Shape(rows, UNIFORM), NoDerivative(Reduce((1,) if rows > 1 else (0, 1), "max")), [whole])


def look_up(argument: Expr, breaks: np.ndarray, values: np.ndarray) -> Symbol:
    """values[k], where k is the number of `breaks` at or below the argument."""
    tables = [indices([len(breaks)]), *(np.array(table, dtype=float) for table in (breaks, values))]
    routine = Routine(lambda x: values[np.searchsorted(breaks, x, side="right")], "look_up", lambda: tables)
    return Symbol(shape_of(argument), NoDerivative(routine), [expand(argument, shape_of(argument))])


_MIX_ROWS = (
    Routine(np.matmul, "mix_rows"),
    Routine(lambda left, right: left @ right.T, "mix_rows_matrix"),
    Routine(lambda left, matrix: matrix.T @ left, "mix_rows_transposed"),
)


def mix_rows(matrix: Expr, layout: Shape, array: Expr, shape: Shape) -> Expr:
    """The dense product matrix @ array. The matrix has this `layout`, and the array this `shape`."""
    return Multilinear((Shape(layout.rows, shape.columns), layout, shape), _MIX_ROWS)(matrix, array)


class Gathering:
    """Weighted sums of a few entries of each row. Group g reads the entries `places[g]`.

    `weights` is over (group or all groups, sum, entry). So no matrix is stored where the groups are alike.
    """

    def __init__(self, places: np.ndarray, weights: np.ndarray, source: IndexSet, target: IndexSet) -> None:
        self._places, self._weights = indices(places), np.ascontiguousarray(weights, dtype=float)
        self._source, self._target = source, target
        is_picking = weights.shape == (1, 1, 1) and weights.item() == 1
        tables = [indices([len(places), *weights.shape[1:], len(weights) > 1, is_picking]), self._places, self._weights]
        self._functions = [
            Routine(self._gather, "gather", lambda: tables),
            Routine(self._scatter, "scatter", lambda: tables),
        ]

    def _gather(self, array: np.ndarray) -> np.ndarray:
        sums = sum(array[:, column, None] * self._weights[..., k] for k, column in enumerate(self._places.T))
        return np.reshape(sums, (len(array), self._target.size))

    def _scatter(self, array: np.ndarray) -> np.ndarray:
        parts = (array.reshape(len(array), -1, self._weights.shape[1], 1) * self._weights).sum(axis=2)
        return np.array([np.bincount(self._places.ravel(), row.ravel(), self._source.size) for row in parts], float)

    def _map(self, expression: Expr) -> Multilinear:
        rows = shape_of(expression).rows
        return Multilinear((Shape(rows, self._target), Shape(rows, self._source)), self._functions)

    def __call__(self, expression: Expr) -> Expr:
        return self._map(expression)(expression)

    def transposed(self, expression: Expr) -> Expr:
        return self._map(expression).transposed(1)(expression)


def sparse_tables(matrix: Sparse) -> list[np.ndarray]:
    """A matrix as `flat_sparse_product` in routines.c takes it."""
    csr = matrix.tocsr()
    return [indices(csr.indptr), indices(csr.indices), np.ascontiguousarray(csr.data, dtype=float)]
