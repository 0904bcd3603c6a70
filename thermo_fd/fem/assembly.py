"""Matrices of UFL forms without assembly in the time loop.

A form is linear in its coefficient, so its matrix entries are one sparse product with that
coefficient. Firedrake assembles the form once for each of a cell's shape functions to find that product.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from thermo_fd.arrays.graph import (
    UNIFORM,
    ZERO,
    Expr,
    IndexSet,
    Multilinear,
    Shape,
    constant,
    expand,
    is_zero,
    shape_of,
)
from thermo_fd.arrays.kernels import Routine, indices
from thermo_fd.arrays.operations import Sparse, sparse_map
from thermo_fd.fem.cell_matrices import CellMatrices, Key
from thermo_fd.fem.space import Space
from thermo_fd.fem.terms import Form, mass


class Assembler:
    """A matrix is an array of entries on one pattern. Each rank holds what its own cells contribute."""

    def __init__(self, space: Space) -> None:
        self.space = space
        cells, size = space.local.cells.astype(np.int64), len(space.numbers)
        incidence = space.local.sampling(np.arange(len(cells)), np.ones(cells.shape))
        pattern = sparse.csr_array(incidence.T @ incidence).sorted_indices()
        pairs = np.arange(size).repeat(np.diff(pattern.indptr)) * size + pattern.indices
        slots = pairs.searchsorted(cells[:, :, None] * size + cells[:, None, :])
        self._cell_matrices = CellMatrices(space)
        self._slots = slots.reshape(len(cells), cells.shape[1] ** 2).astype(np.int32)
        self.rows, self.columns = np.divmod(pairs, size)
        self.entries = IndexSet("matrix entries", len(pairs))
        self._row_lengths = np.bincount(self.rows, minlength=size)
        self._matrix = self.matrix(np.ones(len(pairs)))
        self._transpose = self._matrix.T
        self._uniform: dict[Key, Any] = {}
        self._varying: dict[tuple[Key, IndexSet], Callable[[Expr], Expr]] = {}
        self._multiplications: dict[tuple[int, int], Multilinear] = {}
        picking = sparse.eye_array(size, format="csr")[self.columns]
        self.at_columns = sparse_map(picking, space.vertices.columns, self.entries)

    def matrix(self, entries: np.ndarray) -> Sparse:
        starts = np.concatenate([[0], np.cumsum(self._row_lengths)]).astype(np.int32)
        return sparse.csr_array((entries, self.columns.astype(np.int32), starts), shape=(len(starts) - 1,) * 2)

    def _unit_entries(self, key: Key) -> Any:
        if key not in self._uniform:
            entries = np.bincount(self._slots.ravel(), self._cell_matrices(key).ravel(), self.entries.size)
            self._uniform[key] = constant(entries, self.entries)
        return self._uniform[key]

    def _entry_map(self, key: Key, source: IndexSet) -> Callable[[Expr], Expr]:
        """From a coefficient's values, at the vertices or on the cells, to the entries."""
        if (key, source) not in self._varying:
            cells = self.space.local.cells
            probes = enumerate(cells.T) if source is self.space.vertices.columns else [(None, np.arange(len(cells)))]
            starts = np.arange(len(cells) + 1, dtype=np.int32)
            product = sparse.csr_array((source.size, self.entries.size))
            for corner, owners in probes:
                of_cells = self._cell_matrices(key, corner).ravel(), self._slots.ravel(), starts * self._slots.shape[1]
                owning = np.ones(len(cells)), owners.astype(np.int32), starts
                product += sparse.csr_array(owning, (len(cells), source.size)).T.tocsr() @ sparse.csr_array(
                    of_cells, (len(cells), self.entries.size)
                )
            self._varying[key, source] = sparse_map(product.T, source, self.entries)
        return self._varying[key, source]

    def entries_of(self, form: Form, coefficient: Expr | Sequence[Expr], wall: int | None) -> Expr:
        entries = ZERO
        for axis, value in enumerate(coefficient) if isinstance(coefficient, Sequence) else [(None, coefficient)]:
            if shape_of(value).columns is not UNIFORM:
                entries += self._entry_map((form, wall, axis), shape_of(value).columns)(value)
            elif not is_zero(value):
                entries += value * self._unit_entries((form, wall, axis))
        return entries

    @cached_property
    def mass(self) -> Sparse:
        return self.matrix(self._unit_entries((mass, None, None)).value[0])

    @cached_property
    def vertex_weights(self) -> np.ndarray:
        return self.mass.sum(axis=0)

    def column_sums(self, entries: Expr) -> Expr:
        """The weights w for which w · field sums the rows of matrix × field."""
        return self.product(entries, expand(1.0, Shape(1, self.space.vertices.columns)), transpose=True)

    @cached_property
    def is_tridiagonal(self) -> bool:
        return len(self.rows) == 3 * len(self._row_lengths) - 2 and np.abs(self.rows - self.columns).max() == 1

    @cached_property
    def _pattern(self) -> list[np.ndarray]:
        return [indices([self.is_tridiagonal]), indices(self._matrix.indptr), indices(self.columns)]

    def _multiplication(self, matrices: int, vectors: int) -> Multilinear:
        if (matrices, vectors) not in self._multiplications:
            self._multiplications[matrices, vectors] = self._new_multiplication(matrices, vectors)
        return self._multiplications[matrices, vectors]

    def _new_multiplication(self, matrices: int, vectors: int) -> Multilinear:
        """leftᵀ A right, in the slots (left, A, right). There is one matrix per row, or one for all rows."""
        fields = Shape(vectors, self.space.vertices.columns)

        def multiply(matrix: Sparse, entries: np.ndarray, field: np.ndarray) -> np.ndarray:
            result = np.empty(field.shape)
            for row in range(vectors):
                matrix.data = entries[row % matrices]
                result[row] = matrix @ field[row]
            return result

        def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            result = right.take(self.columns, axis=1)
            result *= left.take(self.rows, axis=1)
            return result if matrices == vectors else result.sum(axis=0, keepdims=True)

        return Multilinear(
            (fields, Shape(matrices, self.entries), fields),
            (
                Routine(lambda a, x: multiply(self._matrix, a, x), "matrix_product", lambda: self._pattern),
                Routine(outer, "matrix_outer", lambda: self._pattern),
                Routine(lambda y, a: multiply(self._transpose, a, y), "matrix_transposed", lambda: self._pattern),
            ),
        )

    def product(self, entries: Expr, field: Expr, transpose: bool = False) -> Expr:
        matrices = shape_of(entries).rows
        operation = self._multiplication(matrices, max(matrices, shape_of(field).rows))
        return operation.transposed(2)(field, entries) if transpose else operation(entries, field)

    def outer(self, left: Expr, right: Expr, rows: int) -> Expr:
        """The derivative of leftᵀ A right by the entries of A."""
        return self._multiplication(rows, rows).transposed(1)(left, right)
