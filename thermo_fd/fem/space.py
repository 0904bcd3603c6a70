"""The P1 space of a case, as this rank's arrays, and the points at which formulas are read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from thermo_fd.arrays.graph import Expr, IndexSet, Symbol, constant, shape_of
from thermo_fd.arrays.operations import Gathering, NoDerivative
from thermo_fd.errors import InputError
from thermo_fd.fem.parallel import Comm, Exchange, Vec, total
from thermo_fd.fem.partition import share_of
from thermo_fd.fem.quadrature import reference_rule, weights_in_cells
from thermo_fd.model.geometry.given import is_on_cells
from thermo_fd.model.geometry.mesh import Mesh

_DEGREE_OF_INTEGRALS = 4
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

    def __init__(self, mesh: Mesh, walls: Sequence[np.ndarray], comm: Comm) -> None:
        if mesh.cell_count < 2 * (comm.size - 1):
            raise InputError(f"mesh: {mesh.cell_count} cells are too few for {comm.size} ranks.")
        self.whole, self.comm, self.walls = mesh, comm, walls
        self.local, self.owned, self.numbers, self.cell_numbers, self.rows = share_of(mesh, comm)
        self.vertices = Points(IndexSet("vertices", len(self.numbers)), lambda field: field)
        self._cells = IndexSet("cells", len(self.cell_numbers))

    @cached_property
    def ghosts(self) -> Exchange:
        return Exchange(self.new_vector(), self.rows)

    @cached_property
    def is_inner(self) -> np.ndarray:
        """True at the vertices that no other rank has."""
        vector = self.new_vector()
        self.ghosts.sum_into(vector, np.ones(len(self.numbers)))
        return self.ghosts.fetch(vector) == 1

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
        cells, slopes = self.local.cells, Mesh(self.local.points, self.local.cells).slopes
        return [Gathering(cells, s.T[:, None], self.vertices.columns, self._cells) for s in slopes.T]

    @cached_property
    def metric(self) -> list[list[Expr]]:
        """G on each cell, for which wᵀ G w is about (2 |w| / h)², with h the cell's length along w."""
        slopes, axes = Mesh(self.local.points, self.local.cells).slopes.T, range(self.local.dimension)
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

    @cached_property
    def centres(self) -> Points:
        weights = np.full((1, 1, self.local.corners), 1 / self.local.corners)
        sample = Gathering(self.local.cells, weights, self.vertices.columns, self._cells)
        return Points(self._cells, sample, lambda field: field, in_every_cell=True)

    def _within(self, cells: np.ndarray, corners: np.ndarray, weights: np.ndarray, in_every_cell: bool) -> Points:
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
            points = self._within(cells, corners, mesh.shape_values(reference)[None], in_every_cell=True)
            if mesh.is_simplicial:
                found.append(
                    (points, Gathering(cells[:, None], weights[None, :, None], self._cells, points.columns)(volumes))
                )
            else:
                own = weights_in_cells(Mesh(mesh.points, corners), _DEGREE_OF_INTEGRALS)
                found.append((points, constant(own.ravel(), points.columns)))
        return found

    def probes(self, points: np.ndarray) -> tuple[Points, np.ndarray]:
        """The points that this rank reads, and which they are. Each point is read by one rank."""
        found = self.whole.locate(points)[0]
        if (found < 0).any():
            raise InputError(f"the point {points[found.argmin()].tolist()} is outside the mesh.")
        cells = self.local_cells(found)
        mine = np.flatnonzero(cells >= 0)
        weights = self.local.weights_in(cells[mine], points[mine])
        return self._within(cells[mine], self.local.cells[cells[mine]], weights[:, None], in_every_cell=False), mine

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
