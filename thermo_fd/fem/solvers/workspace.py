"""What all the PETSc solves on one mesh share. A matrix and a Krylov basis for each field would double the memory."""

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from thermo_fd.fem.assembly import Assembler
from thermo_fd.fem.solvers.petsc_options import Options, configured_ksp

# On more vertices than this, a little speed is given up for memory.
LARGE_MESH = 150_000
_LEAN_GMRES: Options = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 14}


class Workspace:
    def __init__(self, assembler: Assembler) -> None:
        self.assembler, self._space = assembler, assembler.space

    @cached_property
    def diagonal(self) -> np.ndarray:
        return np.flatnonzero(self.assembler.rows == self.assembler.columns)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """It holds whatever was solved last. PETSc sums the ranks' shares."""
        matrix, numbers = PETSc.Mat().create(self._space.comm), self._space.rows.astype(PETSc.IntType)
        matrix.setSizes([(self._space.owned, None)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(numbers[self.assembler.rows], numbers[self.assembler.columns])
        return matrix

    @cached_property
    def vectors(self) -> list[PETSc.Vec]:
        """Never keep a view of these. PETSc caches norms, and skips zeroing a vector that it last saw as zero."""
        return [self._space.new_vector() for _ in range(3)]

    @cached_property
    def krylov(self) -> PETSc.KSP:
        """Each field lends it its own preconditioner."""
        whole = self._space.whole
        return configured_ksp(
            self.matrix, "ilu", whole.dimension, _LEAN_GMRES if len(whole.points) > LARGE_MESH else {}
        )

    def beside(self, fixed: np.ndarray) -> np.ndarray:
        """The entries off the diagonal in the rows and the columns of these vertices."""
        rows, columns = self.assembler.rows, self.assembler.columns
        return np.flatnonzero((fixed[rows] | fixed[columns]) & (rows != columns))
