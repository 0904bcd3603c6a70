"""Moving values between a distributed PETSc vector and each rank's own list of its entries.

A field holds equal copies at the vertices that ranks have in common. A residual, an integral or a cotangent holds
this rank's share, and the true value is the sum of the shares. So only the solves and the mollifier communicate.
"""

from typing import Any, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

Comm: TypeAlias = Any
Vec: TypeAlias = Any


def total(comm: Comm, share: np.ndarray, operation: Any = MPI.SUM) -> np.ndarray:
    if comm.size == 1:
        return share
    result = np.array(share, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


class Exchange:
    """A rank's view of the entries `indices` of vectors that are laid out like `whole`."""

    def __init__(self, whole: Vec, indices: np.ndarray) -> None:
        self._values = np.zeros(len(indices))
        self._local = PETSc.Vec().createWithArray(self._values, comm=PETSc.COMM_SELF)
        wanted = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        self._scatter = PETSc.Scatter().create(whole, wanted, self._local, None)

    def fetch(self, whole: Vec) -> np.ndarray:
        self._scatter.scatter(whole, self._local)
        return self._values.copy()

    def sum_into(self, whole: Vec, share: np.ndarray) -> None:
        self._values[:] = share
        whole.zeroEntries()
        self._scatter.scatter(self._local, whole, PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)


class Relay:
    """Sums the ranks' shares of the entries `given`, and hands each rank the entries it `wanted`."""

    def __init__(self, comm: Comm, size: int, given: np.ndarray, wanted: np.ndarray) -> None:
        self._whole = PETSc.Vec().createMPI(size, comm=comm)
        self._given, self._wanted = Exchange(self._whole, given), Exchange(self._whole, wanted)

    def __call__(self, share: np.ndarray) -> np.ndarray:
        self._given.sum_into(self._whole, share)
        return self._wanted.fetch(self._whole)

    def transpose(self, share: np.ndarray) -> np.ndarray:
        self._wanted.sum_into(self._whole, share)
        return self._given.fetch(self._whole)
