"""A mesh as plain arrays, and the geometry that can be read from it without a solver."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.spatial import KDTree

# In reference coordinates, so that a point on a wall is inside despite rounding.
INSIDE_TOLERANCE = 1e-6
_QUADRILATERAL_SIDES = [(0, 1), (2, 3), (0, 2), (1, 3)]
# Work on all the cells is done on this many at a time, and a check that only warns looks at no more.
_CELLS_AT_ONCE = 100_000
# Arithmetic on the corners of this many stays in the cache.
_CELLS_IN_CACHE = 8_000


def unique_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order, and where each row went. Many times faster than `np.unique(axis=0)`."""
    bound = int(rows.max(initial=0)) + 1 if rows.dtype.kind == "i" and rows.min(initial=0) >= 0 else 2**63
    if bound ** rows.shape[1] < 2**63:  # one number for each row sorts faster still
        order = np.argsort(rows @ bound ** np.arange(rows.shape[1])[::-1], kind="stable")
    else:
        order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    first = np.ones(len(rows), dtype=bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse = np.empty(len(rows), dtype=np.int64)
    inverse[order] = np.cumsum(first) - 1
    return ordered[first], inverse


def find_rows(table: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The position of each row in `table`, or -1."""
    distinct, inverse = unique_rows(np.concatenate([table, rows]))
    position = np.full(len(distinct), -1)
    position[inverse[: len(table)]] = np.arange(len(table))
    return position[inverse[len(table) :]]


def _unmatched(rows: np.ndarray) -> np.ndarray:
    inverse = unique_rows(rows)[1]
    return np.flatnonzero(np.bincount(inverse)[inverse] == 1)


def _determinants(matrices: np.ndarray) -> np.ndarray:
    """Written out, which for such small matrices is many times faster than LAPACK."""
    m = matrices.transpose(1, 2, 0)
    if len(m) < 3:
        return m[0, 0] if len(m) == 1 else m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    return np.sum([m[0, k] * (m[1, k - 2] * m[2, k - 1] - m[1, k - 1] * m[2, k - 2]) for k in range(3)], axis=0)


def halves(rank: int, size: int) -> Iterator[tuple[float, bool]]:
    """The cuts of a recursive bisection that lead to one rank: the share before each, and whether the rank is there."""
    while size > 1:
        first = size // 2
        yield first / size, rank < first
        rank, size = (rank, first) if rank < first else (rank - first, size - first)


class Original:
    """Holds the caller's own Firedrake object, which cannot be pickled. So a copy in another process holds None."""

    def __init__(self, value: Any = None) -> None:
        self.value = value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Original, ()


@dataclass(frozen=True, eq=False)
class Mesh:
    """Simplices, or quadrilaterals with corners in the order 00, 01, 10, 11.

    `boundaries` gives the vertices of each named facet. `divisions` is set for a built-in shape.
    `regions` marks the cells of each named region. `notes` says what a user should know of how a file was read.
    Where a wall looks like the polygon of a curve, `shift_to_curve` moves each vertex towards that curve.
    `parent` is the mesh from a file that this one is the refinement of. `original` has the Firedrake mesh that it is.
    """

    points: np.ndarray
    cells: np.ndarray
    boundaries: Mapping[str, np.ndarray] = field(default_factory=dict)
    divisions: tuple[int, ...] | None = None
    regions: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    shift_to_curve: np.ndarray | None = None
    parent: Mesh | None = None
    original: Original = field(default_factory=Original, repr=False)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    @property
    def refinements(self) -> int:
        return 0 if self.parent is None else 1 + self.parent.refinements

    @property
    def comm(self) -> Any:
        """The communicator of the Firedrake mesh that this one comes from, if there is one."""
        return self.parent.comm if self.parent else getattr(self.original.value, "comm", None)

    @property
    def is_simplicial(self) -> bool:
        return self.corners == self.dimension + 1

    @property
    def is_regular(self) -> bool:
        """Whether it is a built-in mesh of equal blocks."""
        return False

    @property
    def corners(self) -> int:
        return int(self.cells.shape[1])

    @property
    def cell_count(self) -> int:
        return len(self.cells)

    @property
    def sides(self) -> list[Any]:
        """The corners of each facet of a cell."""
        simplex = itertools.combinations(range(self.corners), self.dimension)
        return list(simplex) if self.is_simplicial else _QUADRILATERAL_SIDES

    def cells_at(self, numbers: np.ndarray) -> np.ndarray:
        return self.cells[numbers]

    def pieces(self, most: int = _CELLS_AT_ONCE) -> Iterator[Mesh]:
        """The cells in order, a few at a time, on the same points."""
        for first in range(0, self.cell_count, most):
            yield Mesh(self.points, self.cells_at(np.arange(first, min(first + most, self.cell_count))))

    def _by_pieces(self, measure: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """A function of the corners' coordinates, for each cell."""
        return np.concatenate(
            [measure(self.points.take(piece.cells, axis=0)) for piece in self.pieces(_CELLS_IN_CACHE)]
        )

    @cached_property
    def sample(self) -> Mesh:
        """The mesh itself or, if it is large, a seeded choice of its cells."""
        if self.cell_count <= _CELLS_AT_ONCE:
            return self
        chosen = np.unique(np.random.default_rng(0).integers(self.cell_count, size=_CELLS_AT_ONCE))
        return Mesh(self.points, self.cells_at(chosen))

    def share_of(self, rank: int, size: int) -> np.ndarray:
        """The cells of one rank, by recursive bisection of their centres."""
        mine = np.arange(self.cell_count)
        for share, is_first in halves(rank, size):
            centres = self.centres[mine]
            order, cut = (
                np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable"),
                round(share * len(mine)),
            )
            mine = np.sort(mine[order[:cut] if is_first else order[cut:]])
        return mine

    @property
    def cells_anticlockwise(self) -> np.ndarray:
        """The cells as other programs want them: a quadrilateral's corners go round it."""
        return self.cells if self.is_simplicial else self.cells[:, [0, 2, 3, 1]]

    @property
    def cells_for_viewers(self) -> np.ndarray:
        """Anticlockwise, and each with a positive volume. VTK counts a mirrored cell as negative."""
        cells = self.cells_anticlockwise.copy()
        mirrored = np.linalg.det(self.points[cells[:, 1 : 1 + self.dimension]] - self.points[cells[:, :1]]) < 0
        cells[mirrored] = cells[mirrored][:, [1, 0, *range(2, cells.shape[1])] if self.is_simplicial else [0, 3, 2, 1]]
        return cells

    @cached_property
    def centres(self) -> np.ndarray:
        return self._by_pieces(lambda corners: np.einsum("cad->cd", corners) / self.corners)

    @cached_property
    def diameters(self) -> np.ndarray:
        def longest(corners: np.ndarray) -> np.ndarray:
            edges = itertools.combinations(np.ascontiguousarray(corners.transpose(1, 2, 0)), 2)
            return np.sqrt(np.max([np.square(a - b).sum(axis=0) for a, b in edges], axis=0))

        return self._by_pieces(longest)

    @property
    def _distinct_diameters(self) -> np.ndarray:
        """Each of these is that of equally many cells."""
        return self.diameters

    @cached_property
    def h(self) -> float:
        return float(self._distinct_diameters.max())

    @cached_property
    def median_diameter(self) -> float:
        return float(np.median(self._distinct_diameters))

    @cached_property
    def _reference_slopes(self) -> np.ndarray:
        return self.shape_gradients(np.full((1, self.dimension), 0.5))[0]

    @cached_property
    def volumes(self) -> np.ndarray:
        sizes = self._by_pieces(lambda corners: np.abs(_determinants(self._reference_slopes.T @ corners)))
        return sizes / ((1, 2, 6)[self.dimension - 1] if self.is_simplicial else 1)

    @cached_property
    def exterior(self) -> tuple[np.ndarray, np.ndarray]:
        """The boundary facets, as sorted vertices, and the cell of each."""
        # Most facets meet their twin within a piece, so few are left to compare across the pieces.
        found, first = [], 0
        for piece in self.pieces():
            facets = np.sort(piece.cells[:, self.sides].reshape(-1, self.dimension), axis=1)
            alone = _unmatched(facets)
            found.append((facets[alone], first + alone // len(self.sides)))
            first += piece.cell_count
        facets, cells = map(np.concatenate, zip(*found, strict=True))
        alone = _unmatched(facets)
        return facets[alone], cells[alone]

    @cached_property
    def normals(self) -> np.ndarray:
        """The outward unit normal of each boundary facet."""
        facets, cells = self.exterior
        corners = self.points[facets]
        normals = corners[:, 0] - self.points[self.cells_at(cells)].mean(axis=1)
        tangents = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1))[0]
        normals -= np.einsum("fdk,fek,fe->fd", tangents, tangents, normals)
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def shape_values(self, reference: np.ndarray) -> np.ndarray:
        """The shape functions at reference points, along a new last axis."""
        if self.is_simplicial:
            return np.concatenate([1 - reference.sum(axis=-1, keepdims=True), reference], axis=-1)
        a, b = reference[..., 0], reference[..., 1]
        return np.stack([(1 - a) * (1 - b), (1 - a) * b, a * (1 - b), a * b], axis=-1)

    def shape_gradients(self, reference: np.ndarray) -> np.ndarray:
        # A unit difference is exact, since a shape function is linear in each coordinate.
        base = self.shape_values(reference)
        return np.stack([self.shape_values(reference + unit) - base for unit in np.eye(self.dimension)], axis=-1)

    @property
    def slopes(self) -> np.ndarray:
        """The gradient of each shape function at each cell's centre, over (cell, corner, axis)."""
        reference = self._reference_slopes
        return self._by_pieces(lambda corners: reference @ np.linalg.inv(corners.transpose(0, 2, 1) @ reference))

    def weights_in(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The shape functions of each cell at its own point, which may lie a little outside it."""
        corners = self.points[self.cells_at(cells)]
        reference = np.full(points.shape, 0.5)
        for _ in range(1 if self.is_simplicial else 8):
            reference = np.clip(reference, -0.01, 1.01)
            miss = points - np.einsum("pa,pad->pd", self.shape_values(reference), corners)
            jacobians = np.einsum("pad,par->pdr", corners, self.shape_gradients(reference))
            reference = reference + np.linalg.solve(jacobians, miss[..., None])[..., 0]
        return self.shape_values(reference)

    @cached_property
    def _tree(self) -> KDTree:
        from scipy.spatial import KDTree  # SciPy is slow to import, and a typo must be answered at once

        return KDTree(self.centres, balanced_tree=False, compact_nodes=False)  # far quicker to build

    def locate(self, points: np.ndarray, thorough: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The cell that holds each point, or -1, and the weights of that cell's vertices.

        Unless `thorough`, only the nearest few cells are tried. That is much faster where many points are outside.
        """
        found = np.full(len(points), -1)
        weights = np.zeros((len(points), self.cells.shape[1]))
        if not len(self.cells):
            return found, weights
        tree, margin = self._tree, self.corners * INSIDE_TOLERANCE * self.h
        in_reach = ((points >= self.points.min(axis=0) - margin) & (points <= self.points.max(axis=0) + margin)).all(1)

        def attempt(which: np.ndarray, cells: np.ndarray) -> None:
            trial = self.weights_in(cells, points[which])
            inside = trial.min(axis=1) >= -INSIDE_TOLERANCE
            found[which[inside]], weights[which[inside]] = cells[inside], trial[inside]

        for rank in range(1, min(24 if thorough else 4 * self.dimension, len(self.cells)) + 1):
            if not len(missing := np.flatnonzero((found < 0) & in_reach)):
                break
            attempt(missing, np.minimum(tree.query(points[missing], k=[rank])[1][:, 0], len(self.cells) - 1))
        for index in np.flatnonzero((found < 0) & in_reach & thorough):
            near = np.array(tree.query_ball_point(points[index], self.h), dtype=int)
            attempt(np.full(len(near), index), near)
        return found, weights

    def interpolate(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """A field that is given at the vertices, at other points. Zero outside the mesh."""
        if points is self.points or points is self.centres:
            return field if points is self.points else field[self.cells].mean(axis=1)
        cells, weights = self.locate(points, thorough=False)
        return (field[self.cells_at(np.maximum(cells, 0))] * weights).sum(axis=1)

    def share_of_region(self, name: str, points: np.ndarray) -> np.ndarray:
        """1 inside the region and 0 outside it. At the vertices, the share of the volume around each."""
        inside = self.regions[name].astype(float)
        if points is self.points:
            corners, volumes = self.cells.ravel(), self.volumes.repeat(self.cells.shape[1])
            return np.bincount(corners, volumes * inside.repeat(self.cells.shape[1])) / np.bincount(corners, volumes)
        return inside if points is self.centres else inside[self.locate(points, thorough=False)[0]]

    def vertices_of(self, facets: np.ndarray) -> np.ndarray:
        return np.unique(self.exterior[0][facets])

    def sampling(self, cells: np.ndarray, weights: np.ndarray) -> csr_array:
        """The sparse matrix from vertex values to points, given each point's cell and weights."""
        from scipy.sparse import csr_array

        starts = np.arange(len(cells) + 1) * self.corners
        return csr_array((weights.ravel(), self.cells_at(cells).ravel(), starts), shape=(len(cells), len(self.points)))
