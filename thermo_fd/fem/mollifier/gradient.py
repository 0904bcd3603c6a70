"""The mollified gradient ∇δf = ∇(J * f) of a P1 function, at the vertices, with its exact transpose."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np
from mpi4py import MPI
from scipy import sparse

from thermo_fd.arrays.graph import Expr, Multilinear, Shape
from thermo_fd.arrays.kernels import Routine
from thermo_fd.arrays.operations import Sparse, join, sparse_tables, split
from thermo_fd.fem.mollifier.direct import DirectSum
from thermo_fd.fem.mollifier.grid import GridConvolution, grid_spacing
from thermo_fd.fem.space import Space
from thermo_fd.model.kernels import Mollifier

_MOST_VERTICES_FOR_A_MATRIX = 600


class Convolution(Protocol):
    """`coverage` is J * 1_Ω and `coverage_gradient` its gradient, at the vertices.

    `apply` takes a row for each field, and gives a row for each field and axis.
    """

    coverage: np.ndarray
    coverage_gradient: np.ndarray

    def apply(self, fields: np.ndarray) -> np.ndarray: ...

    def transpose(self, shares: np.ndarray) -> np.ndarray: ...


def _direct_is_cheaper(space: Space, mollifier: Mollifier) -> bool:
    """True where the ball spans only a few cells, or the domain fills little of its bounding box."""
    mesh = space.whole
    cell = mesh.median_diameter
    if mollifier.width < 0.75 * cell:
        return True
    nodes = np.prod((np.ptp(mesh.points, axis=0) + mollifier.reach) / grid_spacing(mesh, mollifier))
    neighbours = min((3 * mollifier.reach / cell + 2) ** mesh.dimension, len(mesh.points))
    return bool(nodes > 1e6 and 10 * nodes > len(mesh.points) * neighbours)


class MollifiedGradient:
    def __init__(self, space: Space, mollifier: Mollifier) -> None:
        self._space, self._mollifier = space, mollifier
        method = DirectSum if _direct_is_cheaper(space, mollifier) else GridConvolution
        self.convolution: Convolution = method(space, mollifier)
        self._operations: dict[int, Multilinear] = {}

    def _operation(self, fields: int) -> Multilinear:
        space = self._space
        functions: list[Callable[[np.ndarray], np.ndarray]] = [self.convolution.apply, self.convolution.transpose]
        if space.comm.size == 1 and len(space.numbers) <= _MOST_VERTICES_FOR_A_MATRIX:
            tables = (
                lambda: sparse_tables(sparse.block_diag([self._matrix] * fields)),
                lambda: sparse_tables(sparse.block_diag([self._matrix.T] * fields)),
            )
            functions = [Routine(f, "flat_sparse_product", own) for f, own in zip(functions, tables, strict=True)]
        shapes = (Shape(rows, space.vertices.columns) for rows in (fields * space.whole.dimension, fields))
        return Multilinear(tuple(shapes), functions, costly=True)

    @cached_property
    def _matrix(self) -> Sparse:
        """For compiled steps. The entries that are dropped are the rounding errors of the FFT."""
        dense = np.column_stack([self.convolution.apply(unit).ravel() for unit in np.eye(len(self._space.numbers))])
        return sparse.csr_array(dense * (np.abs(dense) > 1e-14 * np.abs(dense).max()))

    def __call__(self, *fields: Expr) -> list[list[Expr]]:
        """The gradient of each. Two together cost less than two apart."""
        if len(fields) not in self._operations:
            self._operations[len(fields)] = self._operation(len(fields))
        row, dimension = Shape(1, self._space.vertices.columns), self._space.whole.dimension
        gradients = self._operations[len(fields)](join(fields, [row] * len(fields)))
        parts = split(gradients, [row] * len(fields) * dimension)
        return [parts[first : first + dimension] for first in range(0, len(parts), dimension)]

    def norm_bound(self) -> float:
        """A constant c with |∇δf(x)| ≤ c ‖f‖ in L², by Cauchy–Schwarz on the kernel."""
        _, kernel, slope = self._mollifier.integrals(self._space.whole.dimension)
        if self._mollifier.extension == "zero":
            return slope
        coverage, steepness = self.convolution.coverage, np.linalg.norm(self.convolution.coverage_gradient, axis=0)
        worst = np.max(slope / coverage + kernel * steepness / coverage**2, initial=0)
        return float(self._space.comm.allreduce(worst, MPI.MAX))
