"""Direct solves in compiled code, for a mesh whose matrices have a narrow band."""

from functools import cached_property

import numpy as np

from thermo_fd.arrays.kernels import indices
from thermo_fd.fem.assembly import Assembler

# Vertices × band². Past this, PETSc's sparse solvers are faster. A 32 × 32 square is just under it.
_MOST_WORK = 1.3e6


class Band:
    """An order of the vertices that keeps the entries near the diagonal."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self._size = assembler, len(assembler.space.numbers)

    def _width_in(self, positions: np.ndarray) -> int:
        return int(np.abs(positions[self._assembler.rows] - positions[self._assembler.columns]).max())

    @cached_property
    def _positions(self) -> np.ndarray:
        """The better of the mesh's own order, and that of the coordinates with the longest axis first."""
        points = self._assembler.space.local.points
        by_place = np.argsort(np.lexsort(points.T[np.argsort([len(np.unique(axis)) for axis in points.T])]))
        return min(np.arange(self._size), by_place, key=self._width_in)

    @cached_property
    def is_narrow(self) -> bool:
        if self._assembler.space.comm.size > 1 or self._assembler.space.whole.dimension == 1:
            return self._assembler.space.comm.size == 1
        return 4 * self._size < _MOST_WORK and self._size * self._width_in(self._positions) ** 2 <= _MOST_WORK

    def tables(self, fixed: np.ndarray) -> list[list[np.ndarray]]:
        """What `banded_solve` in routines.c takes, for a solve and for its transpose. The two share their factors."""
        assembler, fields = self._assembler, len(fixed)
        width = 0 if assembler.is_tridiagonal and not fixed[:, 1:-1].any() else self._width_in(self._positions)
        pattern = list(map(indices, (fixed, assembler.rows, assembler.columns, self._positions)))
        factored = [np.zeros((fields, size)) for size in (assembler.entries.size, self._size * (2 * width + 1))]
        return [[indices([width, transpose]), *pattern, *factored, np.zeros(self._size)] for transpose in (0, 1)]
