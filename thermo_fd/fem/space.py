"""The Firedrake mesh and P1 space of a case, and this rank's part of them as arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import FIAT
import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy import sparse

from thermo_fd.arrays.graph import Expr, Place, constant, sparse_map
from thermo_fd.errors import InputError
from thermo_fd.fem.parallel import Exchange, total
from thermo_fd.model.case import Case
from thermo_fd.model.geometry.mesh import Mesh, find_rows


def reference_rule(mesh: Mesh, degree: int) -> tuple[np.ndarray, np.ndarray]:
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(mesh.dimension if mesh.is_simplicial else 1), degree)
    points, weights = np.array(rule.get_points()), np.array(rule.get_weights())
    if mesh.is_simplicial:
        return points, weights
    return np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2), np.outer(weights, weights).ravel()


def quadrature(mesh: Mesh, degree: int, cells: np.ndarray) -> tuple[Any, np.ndarray]:
    """The matrix from vertex values to these cells' quadrature points, and the points' weights."""
    reference, weights = reference_rule(mesh, degree)
    if mesh.is_simplicial:
        scaled = np.outer(mesh.volumes[cells], weights / weights.sum())
    else:
        jacobians = np.einsum("cad,qar->cqdr", mesh.points[mesh.cells[cells]], mesh.shape_gradients(reference))
        scaled = np.abs(np.linalg.det(jacobians)) * weights
    shapes = np.tile(mesh.shape_values(reference), (len(cells), 1))
    return mesh.sampling(np.repeat(cells, len(weights)), shapes), scaled.ravel()


def _firedrake_mesh(case: Case, comm: Any) -> Any:
    """Rank 0 builds the mesh and labels wall k with k + 1. Firedrake then distributes it."""
    mesh = case.mesh
    mine = slice(None if comm.rank == 0 else 0)
    cells = np.ascontiguousarray(mesh.cells_anticlockwise[mine], dtype=PETSc.IntType)
    plex = PETSc.DMPlex().createFromCellList(mesh.dimension, cells, mesh.points[mine], comm=comm)
    plex.createLabel("Face Sets")
    first_vertex = plex.getDepthStratum(0)[0]
    for label, wall in enumerate(case.walls, 1):
        for corners in (mesh.exterior[0][wall.facets][mine] + first_vertex).tolist():
            plex.setLabelValue("Face Sets", corners[0] if mesh.dimension == 1 else plex.getFullJoin(corners)[0], label)
    return fd.Mesh(plex, comm=comm)


@dataclass(frozen=True, eq=False)
class Site:
    """Points at which formulas are evaluated. `sample` takes a P1 field there."""

    place: Place
    points: np.ndarray
    sample: Callable[[Expr], Expr]

    @cached_property
    def coordinates(self) -> list[Expr]:
        return [constant(axis, self.place) for axis in self.points.T]


class Space:
    """`local` has this rank's own cells, on its own vertices followed by its ghosts.

    `numbers` gives each of those vertices' number in the case's mesh, which no partition changes.
    """

    def __init__(self, case: Case, comm: Any) -> None:
        if len(case.mesh.cells) < 2 * (comm.size - 1):
            raise InputError(f"mesh: {len(case.mesh.cells)} cells are too few for {comm.size} ranks.")
        self.whole, self.comm = case.mesh, comm
        self.mesh = _firedrake_mesh(case, comm)
        self.P1 = fd.FunctionSpace(self.mesh, "CG", 1)
        self.reals = fd.FunctionSpace(self.mesh, "R", 0)
        coordinates = self.mesh.coordinates
        points = np.array(coordinates.dat.data_ro_with_halos).reshape(-1, case.mesh.dimension)
        self.local = Mesh(points, np.array(self.P1.cell_node_map().values))
        self.owned = self.P1.dof_dset.size
        self.numbers = find_rows(case.mesh.points, points)
        self.rows = np.array(self.P1.dof_dset.lgmap.indices)
        self.vertices = Site(Place("vertices", len(points)), points, lambda field: field)
        self._vector = self.new_vector()
        self.ghosts = Exchange(self._vector, self.rows)

    @cached_property
    def oriented(self) -> Mesh:
        """`local` with each cell's corners in an order that no partition changes.

        For quadrature: a rule on a simplex need not be symmetric, so its points follow that order.
        """
        if not self.local.is_simplicial:
            return self.local
        cells = self.local.cells
        return Mesh(self.local.points, np.take_along_axis(cells, np.argsort(self.numbers[cells]), axis=1))

    def new_vector(self) -> Any:
        return PETSc.Vec().createMPI((self.owned, None), comm=self.comm)

    def site(self, name: str, sampling: Any) -> Site:
        place = Place(name, sampling.shape[0])
        return Site(place, sampling @ self.local.points, sparse_map(sampling, self.vertices.place, place))

    @cached_property
    def centres(self) -> Site:
        count, corners = self.local.cells.shape
        return self.site("cells", self.local.sampling(np.arange(count), np.full((count, corners), 1 / corners)))

    @cached_property
    def gauss_points(self) -> tuple[Site, np.ndarray]:
        sampling, weights = quadrature(self.oriented, 4, np.arange(len(self.local.cells)))
        return self.site("quadrature points", sampling), weights

    def probes(self, points: np.ndarray) -> tuple[Site, np.ndarray]:
        """The points that this rank reads, and which they are. Each point is read by one rank."""
        cells, weights = self.local.locate(points)
        reader = total(self.comm, np.where(cells >= 0, self.comm.rank, np.inf), MPI.MIN)
        if np.isinf(reader).any():
            raise InputError(f"the point {points[np.argmax(reader)].tolist()} is outside the mesh.")
        mine = np.flatnonzero(reader == self.comm.rank)
        return self.site("probes", self.local.sampling(cells[mine], weights[mine])), mine

    def subset(self, numbers: np.ndarray) -> tuple[Site, Callable[[Expr], Expr]]:
        """Some of the mesh's vertices as a site, and the map that puts values there into a field of zeros."""
        picking = sparse.eye_array(len(self.numbers), format="csr")[np.flatnonzero(np.isin(self.numbers, numbers))]
        site = self.site("wall", picking)
        return site, sparse_map(picking.T, site.place, self.vertices.place)

    def summed(self, share: np.ndarray) -> np.ndarray:
        """A field from the ranks' shares of it."""
        self.ghosts.sum_into(self._vector, share)
        return self.ghosts.fetch(self._vector)

    def as_share(self, fields: np.ndarray) -> np.ndarray:
        """Shares that sum to the fields: each vertex's owner takes all of it."""
        return np.where(np.arange(fields.shape[-1]) < self.owned, fields, 0.0)

    def gathered(self, shares: np.ndarray) -> np.ndarray:
        """The sum of the shares over the whole mesh, on every rank. Not for the time loop."""
        whole = np.zeros((*shares.shape[:-1], len(self.whole.points)))
        whole[..., self.numbers] = shares
        return total(self.comm, whole)
