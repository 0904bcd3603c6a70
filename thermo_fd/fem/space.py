"""The Firedrake mesh and P1 space of a case, and this rank's part of them as arrays."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import FIAT
import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from thermo_fd.arrays.graph import Expr, IndexSet, Symbol, constant, shape_of
from thermo_fd.arrays.operations import NoDerivative, Sparse, sparse_map
from thermo_fd.errors import InputError
from thermo_fd.fem.parallel import Comm, Exchange, Vec, total
from thermo_fd.model.geometry.given import is_on_cells
from thermo_fd.model.geometry.mesh import Mesh, find_rows

FiredrakeMesh: TypeAlias = Any

# From this size on, a Firedrake mesh of a box takes longer to build than all the rest of the set-up.
_LEAST_CELLS_FOR_A_SAMPLE = 20_000


def reference_rule(mesh: Mesh, degree: int) -> tuple[np.ndarray, np.ndarray]:
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(mesh.dimension if mesh.is_simplicial else 1), degree)
    points, weights = np.array(rule.get_points()), np.array(rule.get_weights())
    if mesh.is_simplicial:
        return points, weights
    return np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2), np.outer(weights, weights).ravel()


def quadrature(mesh: Mesh, degree: int, cells: np.ndarray) -> tuple[Sparse, np.ndarray]:
    """The matrix from vertex values to these cells' quadrature points, and the points' weights."""
    reference, weights = reference_rule(mesh, degree)
    if mesh.is_simplicial:
        scaled = np.outer(mesh.volumes[cells], weights / weights.sum())
    else:
        jacobians = np.einsum("cad,qar->cqdr", mesh.points[mesh.cells[cells]], mesh.shape_gradients(reference))
        scaled = np.abs(np.linalg.det(jacobians)) * weights
    shapes = np.tile(mesh.shape_values(reference), (len(cells), 1))
    return mesh.sampling(np.repeat(cells, len(weights)), shapes), scaled.ravel()


def boundary_marker(mesh: Mesh, name: str) -> int:
    """The marker of a named boundary in a `Space`. Those of the walls are far below it."""
    return 100_000 + list(mesh.boundaries).index(name)


def firedrake_mesh(mesh: Mesh, walls: Sequence[np.ndarray], comm: Comm) -> FiredrakeMesh:
    """Rank 0 builds the mesh, and marks wall k with k + 1 and each named boundary. Firedrake then distributes it."""
    mine = slice(None if comm.rank == 0 else 0)
    cells = np.ascontiguousarray(mesh.cells_anticlockwise[mine], dtype=PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(mesh.dimension, cells, mesh.points[mine], comm=comm)
    plex.createLabel("Face Sets")
    first_vertex = plex.getDepthStratum(0)[0]
    marked = {label: mesh.exterior[0][facets] for label, facets in enumerate(walls, 1)}
    for name, facets in mesh.boundaries.items():
        marked[boundary_marker(mesh, name)] = facets[find_rows(mesh.exterior[0], facets) >= 0]
    for label, facets in marked.items():
        for corners in (facets[mine] + first_vertex).tolist():
            plex.setLabelValue("Face Sets", corners[0] if mesh.dimension == 1 else plex.getFullJoin(corners)[0], label)
    # A line is best left in its own order, which makes its matrices tridiagonal.
    return fd.Mesh(plex, comm=comm, reorder=mesh.dimension > 1)


@dataclass(frozen=True, eq=False)
class Points:
    """Points at which formulas are evaluated. `sample` takes a P1 field there.

    Points inside cells have each one's local cell in `cells`. Those for integrals are `in_every_cell`.
    """

    columns: IndexSet
    points: np.ndarray
    sample: Callable[[Expr], Expr]
    cells: np.ndarray | None = None
    in_every_cell: bool = False

    @cached_property
    def coordinates(self) -> list[Expr]:
        return [constant(axis, self.columns) for axis in self.points.T]


class Space:
    """`local` has this rank's own cells, on its own vertices followed by its ghosts.

    `numbers` gives each of those vertices' number in the case's mesh, which no partition changes.
    A large built-in box on one rank `is_lattice`: it is its own local part, and its cells repeat a few shapes.
    """

    def __init__(self, mesh: Mesh, walls: Sequence[np.ndarray], comm: Comm) -> None:
        """`walls` has the exterior facets of each part of the boundary that forms may be integrated over."""
        if len(mesh.cells) < 2 * (comm.size - 1):
            raise InputError(f"mesh: {len(mesh.cells)} cells are too few for {comm.size} ranks.")
        self.whole, self.comm, self.walls = mesh, comm, walls
        is_box = mesh.divisions is not None and mesh.dimension == 3
        self.is_lattice = is_box and comm.size == 1 and len(mesh.cells) >= _LEAST_CELLS_FOR_A_SAMPLE
        if self.is_lattice:
            self.local, self.owned = mesh, len(mesh.points)
            self.numbers = self.rows = np.arange(self.owned)
        else:
            P1, points = fd.FunctionSpace(self.mesh, "CG", 1), np.array(self.mesh.coordinates.dat.data_ro_with_halos)
            self.local = Mesh(points.reshape(-1, mesh.dimension), np.array(P1.cell_node_map().values))
            self.owned, self.rows = P1.dof_dset.size, np.array(P1.dof_dset.lgmap.indices)
            self.numbers = find_rows(mesh.points, self.local.points)
        self.vertices = Points(IndexSet("vertices", len(self.numbers)), self.local.points, lambda field: field)
        self.ghosts = Exchange(self.new_vector(), self.rows)

    @cached_property
    def mesh(self) -> FiredrakeMesh:
        return firedrake_mesh(self.whole, self.walls, self.comm)

    @cached_property
    def oriented(self) -> Mesh:
        """`local` with each cell's corners in an order that no partition changes.

        For quadrature: a rule on a simplex need not be symmetric, so its points follow that order.
        """
        if not self.local.is_simplicial:
            return self.local
        cells = self.local.cells
        return Mesh(self.local.points, np.take_along_axis(cells, np.argsort(self.numbers[cells]), axis=1))

    def largest(self, values: Expr) -> Expr:
        """Entry by entry, over the ranks."""
        if self.comm.size == 1:
            return values
        return Symbol(shape_of(values), NoDerivative(partial(total, self.comm, operation=MPI.MAX)), [values])

    def new_vector(self) -> Vec:
        return PETSc.Vec().createMPI((self.owned, None), comm=self.comm)

    @cached_property
    def most_vertices(self) -> int:
        """On any one rank. Whatever is sized by this is the same on all ranks."""
        return int(self.comm.allreduce(len(self.numbers), MPI.MAX))

    def points(self, name: str, sampling: Sparse, cells: np.ndarray | None = None) -> Points:
        columns = IndexSet(name, sampling.shape[0])
        return Points(
            columns, sampling @ self.local.points, sparse_map(sampling, self.vertices.columns, columns), cells
        )

    @cached_property
    def cell_numbers(self) -> np.ndarray:
        return find_rows(np.sort(self.whole.cells, axis=1), np.sort(self.numbers[self.local.cells], axis=1))

    def region(self, name: str, at: Points) -> Expr:
        """1 inside the region and 0 outside it. At a vertex, the share of the volume around it."""
        if at.cells is not None:
            return constant(self.whole.regions[name][self.cell_numbers[at.cells]], at.columns)
        shares = self.whole.share_of_region(name, self.whole.points)[self.numbers]
        return at.sample(constant(shares, self.vertices.columns))

    @cached_property
    def _slopes(self) -> list[Callable[[Expr], Expr]]:
        mesh, cells = self.local, np.arange(len(self.local.cells))
        return [
            sparse_map(mesh.sampling(cells, s.T), self.vertices.columns, self.centres.columns) for s in mesh.slopes.T
        ]

    @cached_property
    def metric(self) -> list[list[Expr]]:
        """G on each cell, for which wᵀ G w is about (2 |w| / h)², with h the cell's length along w."""
        slopes = self.local.slopes
        weight = 2 if self.local.is_simplicial else 4
        return [[constant(weight * (a * b).sum(axis=0), self.centres.columns) for b in slopes.T] for a in slopes.T]

    def gradient(self, field: Expr) -> list[Expr]:
        """At the centre of each cell."""
        return [slope(field) for slope in self._slopes]

    @cached_property
    def centres(self) -> Points:
        count, corners = self.local.cells.shape
        cells = np.arange(count)
        sampling = self.local.sampling(cells, np.full((count, corners), 1 / corners))
        return replace(self.points("cells", sampling, cells), in_every_cell=True)

    @cached_property
    def gauss_points(self) -> tuple[Points, np.ndarray]:
        sampling, weights = quadrature(self.oriented, 4, np.arange(len(self.local.cells)))
        cells = np.arange(len(self.local.cells)).repeat(len(reference_rule(self.local, 4)[1]))
        return replace(self.points("quadrature points", sampling, cells), in_every_cell=True), weights

    def probes(self, points: np.ndarray) -> tuple[Points, np.ndarray]:
        """The points that this rank reads, and which they are. Each point is read by one rank."""
        cells, weights = self.local.locate(points)
        reader = total(self.comm, np.where(cells >= 0, self.comm.rank, np.inf), MPI.MIN)
        if np.isinf(reader).any():
            raise InputError(f"the point {points[np.argmax(reader)].tolist()} is outside the mesh.")
        mine = np.flatnonzero(reader == self.comm.rank)
        return self.points("probes", self.local.sampling(cells[mine], weights[mine]), cells[mine]), mine

    def subset(self, numbers: np.ndarray) -> tuple[Points, Callable[[Expr], Expr]]:
        """Some of the mesh's vertices, and the map that puts values there into a field of zeros."""
        picking = sparse.eye_array(len(self.numbers), format="csr")[np.flatnonzero(np.isin(self.numbers, numbers))]
        chosen = self.points("wall", picking)
        return chosen, sparse_map(picking.T, chosen.columns, self.vertices.columns)

    def on_cells(self, field: Expr, at: Points) -> Expr:
        """A field that is constant on each cell, at points inside cells."""
        if at is self.centres:
            return field
        picking = sparse.eye_array(len(self.local.cells), format="csr")[at.cells]
        return sparse_map(picking, self.centres.columns, at.columns)(field)

    def local_part(self, name: str, value: Any) -> Any:
        """This rank's part of a named array over the whole mesh's vertices or cells. A number stays as it is."""
        return value[self.cell_numbers if is_on_cells(name) else self.numbers] if np.ndim(value) else value

    def whole_sum(self, name: str, share: np.ndarray) -> np.ndarray:
        """The transpose of `local_part`."""
        if not is_on_cells(name):
            return self.gathered(share)
        return total(self.comm, np.bincount(self.cell_numbers, share, len(self.whole.cells)))

    def as_share(self, fields: np.ndarray) -> np.ndarray:
        """Shares that sum to the fields: each vertex's owner takes all of it."""
        return np.where(np.arange(fields.shape[-1]) < self.owned, fields, 0.0)

    def gathered(self, shares: np.ndarray) -> np.ndarray:
        """The sum of the shares over the whole mesh, on every rank. Not for the time loop."""
        whole = np.zeros((*shares.shape[:-1], len(self.whole.points)))
        whole[..., self.numbers] = shares
        return total(self.comm, whole)
