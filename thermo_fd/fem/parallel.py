"""Moving values between a distributed PETSc vector and each rank's own list of its entries.

A field holds equal copies at the vertices that ranks have in common. A residual, an integral or a cotangent holds
this rank's share, and the true value is the sum of the shares. So only the solves and the mollifier communicate.
"""

from typing import Any, TypeAlias

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from mpi4py.util import pkl5

Comm: TypeAlias = Any
Vec: TypeAlias = Any


def allgather(comm: Comm, share: Any) -> list[Any]:
    """Each rank's share, of any size. mpi4py's plain messages end at 2 GiB, and one rank needs no copy at all."""
    return [share] if comm.size == 1 else pkl5.Intracomm(comm).allgather(share)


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

    def sum_into(self, whole: Vec, share: np.ndarray, mode: Any = PETSc.InsertMode.ADD) -> None:
        self._values[:] = share
        whole.zeroEntries()
        self._scatter.scatter(self._local, whole, mode, PETSc.ScatterMode.REVERSE)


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


def _combined(comm: Comm, size: int, numbers: np.ndarray, values: np.ndarray, mode: Any) -> np.ndarray:
    """For each of this rank's vertices, the sum or the greatest of the values that the ranks have for it."""
    whole = PETSc.Vec().createMPI(size, comm=comm)
    exchange = Exchange(whole, numbers)
    exchange.sum_into(whole, values, mode)
    return exchange.fetch(whole).astype(int)


def owners_of(comm: Comm, size: int, numbers: np.ndarray) -> np.ndarray:
    """The last rank that has each vertex."""
    own = np.full(len(numbers), comm.rank)
    return own if comm.size == 1 else _combined(comm, size, numbers, own, PETSc.InsertMode.MAX_VALUES)


def rows_in_petsc(comm: Comm, size: int, numbers: np.ndarray, owned: int) -> np.ndarray:
    """Each rank numbers the vertices that it owns, which come first, and learns the numbers of its ghosts."""
    rows = np.where(np.arange(len(numbers)) < owned, (comm.exscan(owned) or 0) + np.arange(len(numbers)), 0)
    return rows if comm.size == 1 else _combined(comm, size, numbers, rows, PETSc.InsertMode.ADD)
