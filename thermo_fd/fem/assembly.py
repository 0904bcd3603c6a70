"""The matrices of UFL forms as operations on arrays. Each is summed from the cells, with no stored map."""

from collections.abc import Sequence
from functools import cached_property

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
from thermo_fd.arrays.native import routine_in_c
from thermo_fd.arrays.operations import Gathering, Sparse, join
from thermo_fd.fem.cell_kernels import CellKind, Coefficient, cell_loop
from thermo_fd.fem.partition import adjacency
from thermo_fd.fem.space import Space
from thermo_fd.fem.terms import Form, mass, nodal


def _slots(cells: np.ndarray, pattern: Sparse) -> np.ndarray:
    """Where each entry of each cell's matrix is among those of the pattern."""
    numbered = sparse.csr_array((np.arange(pattern.nnz, dtype=np.int32), pattern.indices, pattern.indptr))
    slots = np.empty((len(cells), cells.shape[1], cells.shape[1]), dtype=np.int32)
    for row, column in np.ndindex(slots.shape[1:]):
        slots[:, row, column] = numbered[cells[:, row], cells[:, column]]
    return slots


class Assembler:
    """A matrix is an array of entries on one pattern. Each rank holds what its own cells contribute."""

    def __init__(self, space: Space) -> None:
        self.space, cells = space, indices(space.local.cells)
        pattern = adjacency(cells, len(space.numbers))
        self.starts, self.columns = indices(pattern.indptr), indices(pattern.indices)
        self._cells = [np.ascontiguousarray(space.local.points), cells, _slots(cells, pattern)]
        self.entries = IndexSet("matrix entries", pattern.nnz)
        self._assemblies: dict[tuple[Form, int | None, int | None, Shape], Multilinear] = {}
        self._units: dict[tuple[Form, int | None], Expr] = {}
        self._multiplications: dict[tuple[int, int], Multilinear] = {}
        self.at_columns = Gathering(self.columns[:, None], np.ones((1, 1, 1)), space.vertices.columns, self.entries)

    @property
    def rows(self) -> np.ndarray:
        return np.arange(len(self.starts) - 1, dtype=np.int32).repeat(np.diff(self.starts))

    @cached_property
    def mirror(self) -> np.ndarray:
        """For each entry, the one that is in its place in the transpose."""
        return self.matrix(np.arange(self.entries.size, dtype=np.int32)).T.tocsr().data

    def matrix(self, entries: np.ndarray) -> Sparse:
        return sparse.csr_array((entries, self.columns, self.starts), shape=(len(self.starts) - 1,) * 2)

    def _tables(self, wall: int | None) -> list[np.ndarray]:
        """What cell_loop.c takes."""
        space, mesh = self.space, self.space.local
        if wall is None:
            return [indices([mesh.cell_count]), *self._cells]
        facets, owners = (part[space.walls[wall]] for part in space.whole.exterior)
        cells = space.local_cells(owners)
        facets, cells = facets[cells >= 0], cells[cells >= 0]
        # Firedrake numbers a simplex's facets by the corner opposite, except in a line.
        sides = mesh.sides[::-1] if mesh.is_simplicial and mesh.dimension > 1 else mesh.sides
        matches = (np.sort(space.numbers[mesh.cells[cells][:, sides]], axis=2) == facets[:, None]).all(axis=2)
        return [indices([len(cells)]), *self._cells, indices(cells), indices(matches.argmax(axis=1))]

    def _assembly(self, form: Form, wall: int | None, parts: int | None, shape: Shape) -> Multilinear:
        """From a coefficient, with its parts one under another, to the entries."""
        if (key := (form, wall, parts, shape)) not in self._assemblies:
            kind = CellKind(self.space.local.dimension, self.space.local.corners, self.space.axisymmetric)
            coefficient = Coefficient(parts, at_vertices=shape.columns is self.space.vertices.columns)
            code, tables = cell_loop(form, kind, coefficient, wall is not None), self._tables(wall)
            shapes = Shape(shape.rows // (parts or 1), self.entries), shape
            names = "assemble", "assemble_transposed"
            routines = [routine_in_c(code, name, tables, own.extent) for name, own in zip(names, shapes, strict=True)]
            self._assemblies[key] = Multilinear(shapes, routines)
        return self._assemblies[key]

    def _unit_entries(self, form: Form, wall: int | None) -> Expr:
        if (form, wall) not in self._units:
            entries = self._assembly(form, wall, None, Shape(1, UNIFORM)).function(np.ones((1, 1)))
            self._units[form, wall] = constant(entries, self.entries)
        return self._units[form, wall]

    @cached_property
    def _identity(self) -> Expr:
        return constant(self.rows == self.columns, self.entries)

    def entries_of(self, form: Form, coefficient: Expr | Sequence[Expr], wall: int | None) -> Expr:
        if form is nodal:
            return self._identity
        parts = list(coefficient) if isinstance(coefficient, Sequence) else [coefficient]
        if all(map(is_zero, parts)):
            return ZERO
        shape = shape_of(*parts)
        if isinstance(coefficient, Sequence):
            joined = join(parts, [shape] * len(parts)) if len(parts) > 1 else parts[0]
            return self._assembly(form, wall, len(parts), Shape(shape.rows * len(parts), shape.columns))(joined)
        if shape.columns is UNIFORM:
            return coefficient * self._unit_entries(form, wall)
        return self._assembly(form, wall, None, shape)(coefficient)

    @cached_property
    def mass(self) -> Sparse:
        return self.matrix(self._unit_entries(mass, None).value[0])

    @cached_property
    def vertex_weights(self) -> np.ndarray:
        return self.mass.sum(axis=0)

    def column_sums(self, entries: Expr) -> Expr:
        """The weights w for which w · field sums the rows of matrix × field."""
        return self.product(entries, expand(1.0, Shape(1, self.space.vertices.columns)), transpose=True)

    @cached_property
    def is_tridiagonal(self) -> bool:
        return len(self.columns) == 3 * len(self.starts) - 5 and np.abs(self.rows - self.columns).max() == 1

    @cached_property
    def _pattern(self) -> list[np.ndarray]:
        return [indices([self.is_tridiagonal]), self.starts, self.columns]

    def _multiplication(self, matrices: int, vectors: int) -> Multilinear:
        if (matrices, vectors) not in self._multiplications:
            self._multiplications[matrices, vectors] = self._new_multiplication(matrices, vectors)
        return self._multiplications[matrices, vectors]

    def _new_multiplication(self, matrices: int, vectors: int) -> Multilinear:
        """leftᵀ A right, in the slots (left, A, right). There is one matrix per row, or one for all rows."""
        fields, matrix = Shape(vectors, self.space.vertices.columns), self.matrix(np.empty(self.entries.size))
        transposed = matrix.T

        def multiply(matrix: Sparse, entries: np.ndarray, field: np.ndarray) -> np.ndarray:
            result = np.empty(field.shape)
            for row in range(vectors):
                matrix.data = entries[row % matrices]
                result[row] = matrix @ field[row]
            return result

        def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            result = right.take(self.columns, axis=1)
            result *= left.repeat(np.diff(self.starts), axis=1)
            return result if matrices == vectors else result.sum(axis=0, keepdims=True)

        return Multilinear(
            (fields, Shape(matrices, self.entries), fields),
            (
                Routine(lambda a, x: multiply(matrix, a, x), "matrix_product", lambda: self._pattern),
                Routine(outer, "matrix_outer", lambda: self._pattern),
                Routine(lambda y, a: multiply(transposed, a, y), "matrix_transposed", lambda: self._pattern),
            ),
        )

    def product(self, entries: Expr, field: Expr, transpose: bool = False) -> Expr:
        matrices = shape_of(entries).rows
        operation = self._multiplication(matrices, max(matrices, shape_of(field).rows))
        return operation.transposed(2)(field, entries) if transpose else operation(entries, field)

    def outer(self, left: Expr, right: Expr, rows: int) -> Expr:
        """The derivative of leftᵀ A right by the entries of A."""
        return self._multiplication(rows, rows).transposed(1)(left, right)
