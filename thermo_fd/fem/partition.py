"""One rank's share of a mesh, with its vertices numbered for PETSc. No rank builds more topology than its own."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from thermo_fd.arrays.operations import Sparse
from thermo_fd.fem.parallel import Comm, owners_of, rows_in_petsc
from thermo_fd.model.geometry.mesh import Mesh


class Share(NamedTuple):
    """`local` has the rank's own cells, on the vertices that it owns and then its ghosts.

    `numbers` and `cell_numbers` say where those are in the whole mesh, and `rows` where the vertices are in PETSc.
    """

    local: Mesh
    owned: int
    numbers: np.ndarray
    cell_numbers: np.ndarray
    rows: np.ndarray


def adjacency(cells: np.ndarray, size: int) -> Sparse:
    """Which vertices share a cell."""
    starts = np.arange(len(cells) + 1, dtype=cells.dtype) * cells.shape[1]
    incidence = sparse.csr_array((np.ones(cells.size, dtype=bool), cells.ravel(), starts), shape=(len(cells), size))
    pattern = incidence.T.tocsr() @ incidence
    pattern.sort_indices()
    return pattern


def _renumbered(cells: np.ndarray, numbers: np.ndarray, size: int) -> np.ndarray:
    position = np.empty(size, dtype=np.int32)
    position[numbers] = np.arange(len(numbers))
    return position[cells]


def share_of(mesh: Mesh, comm: Comm) -> Share:
    cell_numbers, size = mesh.share_of(comm.rank, comm.size), len(mesh.points)
    cells, is_used = mesh.cells_at(cell_numbers), np.zeros(size, dtype=bool)
    is_used[cells] = True
    numbers = np.flatnonzero(is_used)
    # A rule on a simplex need not be symmetric, so its points follow the order of the corners.
    if mesh.is_simplicial:
        cells.sort(axis=1)
    # A file's order is arbitrary. Neighbours are brought together, which the cache and the solvers both need.
    if mesh.divisions is None:
        numbers = numbers[
            csgraph.reverse_cuthill_mckee(adjacency(_renumbered(cells, numbers, size), len(numbers)), True)
        ]
        order = np.argsort(_renumbered(cells, numbers, size).min(axis=1), kind="stable")
        cells, cell_numbers = cells[order], cell_numbers[order]
    is_ghost = owners_of(comm, size, numbers) != comm.rank
    numbers, owned = numbers[np.argsort(is_ghost, kind="stable")], int(np.sum(~is_ghost))
    return Share(
        local=Mesh(mesh.points[numbers], _renumbered(cells, numbers, size)),
        owned=owned,
        numbers=numbers,
        cell_numbers=cell_numbers,
        rows=rows_in_petsc(comm, size, numbers, owned),
    )
