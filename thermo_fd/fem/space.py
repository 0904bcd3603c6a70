"""The P1 space of a case, as this rank's arrays, and the points at which formulas are read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from thermo_fd.arrays.graph import UNIFORM, Expr, IndexSet, Multilinear, Symbol, constant, shape_of
from thermo_fd.arrays.operations import Gathering, NoDerivative
from thermo_fd.errors import InputError
from thermo_fd.fem.parallel import Comm, Exchange, Vec, total
from thermo_fd.fem.partition import share_of
from thermo_fd.fem.quadrature import reference_rule, weights_in_cells
from thermo_fd.model.geometry.given import is_on_cells
from thermo_fd.model.geometry.mesh import Mesh

_DEGREE_OF_INTEGRALS = 4
# By dimension. The rim of a well cuts through cells, so it takes many points.
_DEGREE_IN_A_BALL = {1: 400, 2: 40, 3: 14}
# An integral over more Gauss points than this is taken in several parts, which share their working memory.
_POINTS_AT_ONCE = 1_000_000
_PARTS_OF_AN_INTEGRAL = 8


@dataclass(frozen=True, eq=False)
class Points:
    """Points at which formulas are evaluated. `sample` takes a P1 field there.

    For points inside cells, `from_cells` takes a field there that is constant on each cell.
    Those for integrals are `in_every_cell`.
    """

    columns: IndexSet
    sample: Callable[[Expr], Expr]
    from_cells: Callable[[Expr], Expr] | None = None
    in_every_cell: bool = False


class Space:
    """It has the fields of this rank's `Share`, and `walls`: the exterior facets of each part of the boundary."""

    def __init__(self, mesh: Mesh, walls: Sequence[np.ndarray], comm: Comm, axisymmetric: bool) -> None:
        if mesh.cell_count < 2 * (comm.size - 1):
            raise InputError(f"mesh: {mesh.cell_count} cells are too few for {comm.size} ranks.")
        if comm.size > 1:
            PETSc.garbage_cleanup(comm)  # destroying takes every rank, so PETSc keeps what earlier spaces dropped
        self.whole, self.comm, self.walls, self.axisymmetric = mesh, comm, walls, axisymmetric
        self.local, self.owned, self.numbers, self.cell_numbers, self.rows = share_of(mesh, comm)
        self.vertices = Points(IndexSet("vertices", len(self.numbers)), lambda field: field)
        self._cells = IndexSet("cells", len(self.cell_numbers))

    @cached_property
    def ghosts(self) -> Exchange:
        return Exchange(self.new_vector(), self.rows)

    @cached_property
    def is_inner(self) -> np.ndarray:
        """True at the vertices that no other rank has."""
        return self._summed(np.ones((1, len(self.numbers))))[0] == 1

    @cached_property
    def coordinates(self) -> list[Expr]:
        return [constant(axis, self.vertices.columns) for axis in self.local.points.T]

    def local_cells(self, numbers: np.ndarray) -> np.ndarray:
        """Where these cells of the whole mesh are among this rank's, or -1."""
        order = np.argsort(self.cell_numbers, kind="stable")
        found = order[np.minimum(self.cell_numbers.searchsorted(numbers, sorter=order), len(order) - 1)]
        return np.where(self.cell_numbers[found] == numbers, found, -1)

    def largest(self, values: Expr) -> Expr:
        """Entry by entry, over the ranks."""
        if self.comm.size == 1:
            return values
        return Symbol(shape_of(values), NoDerivative(partial(total, self.comm, operation=MPI.MAX)), [values])

    def _across_ranks(self, function: Callable[[np.ndarray], np.ndarray], shares: Expr) -> Expr:
        """A sum of shares is its own transpose."""
        shape = shape_of(shares)
        return shares if self.comm.size == 1 else Multilinear((shape, shape), (function, function))(shares)

    def total(self, shares: Expr) -> Expr:
        return self._across_ranks(self._total, shares)

    def summed(self, shares: Expr) -> Expr:
        """From one row of shares at the vertices to a field."""
        return self._across_ranks(self._summed, shares)

    def _total(self, shares: np.ndarray) -> np.ndarray:
        return total(self.comm, shares)

    def _summed(self, shares: np.ndarray) -> np.ndarray:
        self.ghosts.sum_into(self._sums, shares[0])
        return self.ghosts.fetch(self._sums)[None]

    @cached_property
    def _sums(self) -> Vec:
        return self.new_vector()

    def new_vector(self) -> Vec:
        return PETSc.Vec().createMPI((self.owned, None), comm=self.comm)

    @cached_property
    def most_vertices(self) -> int:
        """On any one rank. Whatever is sized by this is the same on all ranks."""
        return int(self.comm.allreduce(len(self.numbers), MPI.MAX))

    def region(self, name: str, at: Points) -> Expr:
        """1 inside the region and 0 outside it. At a vertex, the share of the volume around it."""
        if at.from_cells is not None:
            return at.from_cells(constant(self.whole.regions[name][self.cell_numbers], self._cells))
        shares = self.whole.share_of_region(name, self.whole.points)[self.numbers]
        return at.sample(constant(shares, self.vertices.columns))

    @cached_property
    def _slopes(self) -> list[Callable[[Expr], Expr]]:
        cells, slopes = self.local.cells, self.local.slopes
        return [Gathering(cells, s.T[:, None], self.vertices.columns, self._cells) for s in slopes.T]

    @cached_property
    def metric(self) -> list[list[Expr]]:
        """G on each cell, for which wᵀ G w is about (2 |w| / h)², with h the cell's length along w."""
        slopes, axes = self.local.slopes.T, range(self.local.dimension)
        weight = 2 if self.local.is_simplicial else 4
        entries = {
            (a, b): constant(weight * (slopes[a] * slopes[b]).sum(axis=0), self._cells)
            for a in axes
            for b in axes[: a + 1]
        }
        return [[entries[max(a, b), min(a, b)] for b in axes] for a in axes]

    def gradient(self, field: Expr) -> list[Expr]:
        """At the centre of each cell."""
        return [slope(field) for slope in self._slopes]

    def like_a_gradient(self, vector: Sequence[Expr]) -> list[Expr]:
        """A vector at the vertices, on each simplex, from its integrals along the edges.

        Where those are the differences of a potential, this is exactly that potential's gradient.
        """
        middle = self.whole.points.mean(axis=0).tolist()
        found = [0.5 * self.centres.sample(part) if shape_of(part).columns is not UNIFORM else part for part in vector]
        for part, x, origin in zip(vector, self.coordinates, middle, strict=False):
            if shape_of(part).columns is not UNIFORM:
                pairs = zip(found, self.gradient((x - origin) * part), self.gradient(part), strict=True)
                found = [f + 0.5 * (moment - self.centres.sample(x - origin) * slope) for f, moment, slope in pairs]
        return found

    @cached_property
    def _mean(self) -> Gathering:
        weights = np.full((1, 1, self.local.corners), 1 / self.local.corners)
        return Gathering(self.local.cells, weights, self.vertices.columns, self._cells)

    @cached_property
    def centres(self) -> Points:
        return Points(self._cells, self._mean, lambda field: field, in_every_cell=True)

    def at_vertices(self, on_cells: Expr) -> Expr:
        """The mean over the cells around each vertex, by their volumes."""
        volumes = constant(self.local.volumes, self._cells)
        return self.summed(self._mean.transposed(volumes * on_cells)) / self.summed(self._mean.transposed(volumes))

    def shares_of_a_ball(self, centre: Sequence[float], radius: float) -> np.ndarray:
        """This rank's share of ∫ shape function over the part of the ball in the mesh, which sum to one."""
        mesh, near = self.local, np.linalg.norm(self.local.points - centre, axis=1) < radius + self.whole.h
        cells = Mesh(mesh.points, mesh.cells[near[mesh.cells].all(axis=1)])
        degree, shares = _DEGREE_IN_A_BALL[mesh.dimension], np.zeros(len(mesh.points))
        shapes = mesh.shape_values(reference_rule(mesh, degree)[0])
        for piece in (Mesh(mesh.points, cells.cells[k : k + 2000]) for k in range(0, cells.cell_count, 2000)):
            points = shapes @ mesh.points[piece.cells]
            weights = weights_in_cells(piece, degree) * (np.linalg.norm(points - centre, axis=2) < radius)
            np.add.at(shares, piece.cells, (weights * points[..., 0] if self.axisymmetric else weights) @ shapes)
        if whole := total(self.comm, shares.sum(keepdims=True))[0]:
            return shares / whole
        # A coarser twin may have no Gauss point in it.
        point = self.whole.sampling(*self.whole.locate(np.array([centre]))).toarray()[0]
        return self.as_share(point[self.numbers])

    def within(self, cells: np.ndarray, corners: np.ndarray, weights: np.ndarray, in_every_cell: bool) -> Points:
        """`weights` is over (cell or all cells, point, corner)."""
        columns, ones = IndexSet("points in cells", len(cells) * weights.shape[1]), np.ones((1, weights.shape[1], 1))
        sample = Gathering(corners, weights, self.vertices.columns, columns)
        return Points(columns, sample, Gathering(cells[:, None], ones, self._cells, columns), in_every_cell)

    @cached_property
    def gauss_points(self) -> list[tuple[Points, Expr]]:
        """The points of an integral and their weights, in one part or several."""
        mesh, found = self.local, []
        reference, weights = reference_rule(mesh, _DEGREE_OF_INTEGRALS)
        parts = _PARTS_OF_AN_INTEGRAL if mesh.cell_count * len(weights) > _POINTS_AT_ONCE else 1
        volumes = constant(mesh.volumes, self._cells)
        for cells in np.array_split(np.arange(mesh.cell_count), parts):
            corners = mesh.cells[cells[0] : cells[-1] + 1]
            points = self.within(cells, corners, mesh.shape_values(reference)[None], in_every_cell=True)
            if mesh.is_simplicial:
                found.append(
                    (points, Gathering(cells[:, None], weights[None, :, None], self._cells, points.columns)(volumes))
                )
            else:
                own = weights_in_cells(Mesh(mesh.points, corners), _DEGREE_OF_INTEGRALS)
                found.append((points, constant(own.ravel(), points.columns)))
        if self.axisymmetric:
            return [(points, weights * (2 * np.pi) * points.sample(self.coordinates[0])) for points, weights in found]
        return found

    def probes(self, points: np.ndarray) -> tuple[Points, np.ndarray]:
        """The points that this rank reads, and which they are. Each point is read by one rank."""
        found = self.whole.locate(points)[0]
        if (found < 0).any():
            raise InputError(f"the point {points[found.argmin()].tolist()} is outside the mesh.")
        cells = self.local_cells(found)
        mine = np.flatnonzero(cells >= 0)
        weights = self.local.weights_in(cells[mine], points[mine])
        return self.within(cells[mine], self.local.cells[cells[mine]], weights[:, None], in_every_cell=False), mine

    def subset(self, numbers: np.ndarray) -> tuple[Points, Callable[[Expr], Expr]]:
        """Some of the mesh's vertices, and the map that puts values there into a field of zeros."""
        chosen = np.flatnonzero(np.isin(self.numbers, numbers))
        columns = IndexSet("wall", len(chosen))
        picking = Gathering(chosen[:, None], np.ones((1, 1, 1)), self.vertices.columns, columns)
        return Points(columns, picking), picking.transposed

    def local_part(self, name: str, value: Any) -> Any:
        """This rank's part of a named array over the whole mesh's vertices or cells. A number stays as it is."""
        return value[self.cell_numbers if is_on_cells(name) else self.numbers] if np.ndim(value) else value

    def whole_sum(self, name: str, share: np.ndarray) -> np.ndarray:
        """The transpose of `local_part`."""
        if not is_on_cells(name):
            return self.gathered(share)
        return total(self.comm, np.bincount(self.cell_numbers, share, self.whole.cell_count))

    def as_share(self, fields: np.ndarray) -> np.ndarray:
        """Shares that sum to the fields: each vertex's owner takes all of it."""
        return np.where(np.arange(fields.shape[-1]) < self.owned, fields, 0.0)

    def gathered(self, shares: np.ndarray) -> np.ndarray:
        """The sum of the shares over the whole mesh, on every rank. Not for the time loop."""
        whole = np.zeros((*shares.shape[:-1], len(self.whole.points)))
        whole[..., self.numbers] = shares
        return total(self.comm, whole)
