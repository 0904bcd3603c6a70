"""The built-in meshes. Their cells follow from a formula, so only those that are asked for are ever made."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from thermo_fd.model.geometry.mesh import INSIDE_TOLERANCE, Mesh, halves

SHAPES = {"interval": 1, "rectangle": 2, "box": 3}
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


class Extent(NamedTuple):
    """One axis. From its start to its end, cells widen by the factor exp(growth), however many there are.

    So the mesh with twice the cells keeps every vertex.
    """

    length: float
    origin: float = 0.0
    growth: float = 0.0

    def divided(self, count: int) -> np.ndarray:
        if not self.growth:
            return self.origin + np.linspace(0, self.length, count + 1)
        return self.origin + self.length * (np.expm1(np.linspace(0, self.growth, count + 1)) / np.expm1(self.growth))


class Lattice(Mesh):
    """An interval, rectangle or box of blocks, each cut into simplices. `axes` has the coordinates along each axis."""

    divisions: tuple[int, ...]
    axes: list[np.ndarray]
    _extents: list[Extent]

    def __init__(self, extents: Sequence[Extent | float], divisions: Sequence[int]) -> None:
        extents = [extent if isinstance(extent, Extent) else Extent(extent) for extent in extents]
        axes = [extent.divided(count) for extent, count in zip(extents, divisions, strict=True)]  # type: ignore[union-attr]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        vars(self).update(vars(Mesh(points, np.empty(0), divisions=tuple(divisions))), axes=axes, _extents=extents)
        del vars(self)["cells"], vars(self)["boundaries"]

    def __repr__(self) -> str:
        return f"Lattice({' × '.join(map(str, self.divisions))} blocks)"

    def with_divisions(self, divisions: Sequence[int]) -> Lattice:
        return Lattice(self._extents, divisions)

    @property
    def stretch(self) -> list[float]:
        """Along each axis, the last cell over the first."""
        return [math.exp(e.growth * (n - 1) / n) for e, n in zip(self._extents, self.divisions, strict=True)]

    @property
    def is_regular(self) -> bool:
        return not any(extent.growth for extent in self._extents)

    @property
    def corners(self) -> int:
        return self.dimension + 1

    @property
    def _per_block(self) -> int:
        return math.factorial(self.dimension)

    @property
    def cell_count(self) -> int:
        return math.prod(self.divisions) * self._per_block

    def _flipped(self, place: Sequence[np.ndarray], last: int) -> list[np.ndarray]:
        """A rectangle's blocks count backwards along x, so that the diagonals lean as in Firedrake's RectangleMesh."""
        return [last - place[0], place[1]] if self.dimension == 2 else list(place)

    def cells_at(self, numbers: np.ndarray) -> np.ndarray:
        shape, axes = [count + 1 for count in self.divisions], range(self.dimension)
        strides = [math.prod(shape[axis + 1 :]) * (-1 if (self.dimension, axis) == (2, 0) else 1) for axis in axes]
        paths = np.array([np.cumsum([0, *order]) for order in itertools.permutations(strides)])
        block, kind = np.divmod(numbers, self._per_block)
        cells = paths[kind]
        cells += np.ravel_multi_index(self._flipped(np.unravel_index(block, self.divisions), shape[0] - 1), shape)[
            :, None
        ]
        return cells

    @cached_property
    def cells(self) -> np.ndarray:  # type: ignore[override]
        return self.cells_at(np.arange(self.cell_count))

    def _cells_of(self, blocks: np.ndarray) -> np.ndarray:
        return (blocks[:, None] * self._per_block + np.arange(self._per_block)).ravel()

    def box_of(self, rank: int, size: int) -> list[range] | None:
        """The blocks of one rank along each axis. None if there are too few to give every rank a box."""
        if max(self.divisions) < 2 * size and size > 1:
            return None
        box = [range(count) for count in self.divisions]
        for share, is_first in halves(rank, size):
            axis = max(range(self.dimension), key=lambda axis: len(box[axis]))
            cut = round(share * len(box[axis]))
            box[axis] = box[axis][:cut] if is_first else box[axis][cut:]
        return box

    def share_of(self, rank: int, size: int) -> np.ndarray:
        if (box := self.box_of(rank, size)) is None:
            return super().share_of(rank, size)
        return self._cells_of(np.ravel_multi_index(np.ix_(*box), self.divisions).ravel())

    @cached_property
    def _distinct_diameters(self) -> np.ndarray:
        """Every simplex holds its block's diagonal, so this is its diameter."""
        return np.sqrt(reduce(np.add.outer, (np.diff(axis) ** 2 for axis in self.axes))).ravel()

    @cached_property
    def exterior(self) -> tuple[np.ndarray, np.ndarray]:
        outer = np.ones(self.divisions, dtype=bool)
        outer[(slice(1, -1),) * self.dimension] = False
        cells = self._cells_of(np.flatnonzero(outer))
        facets = np.sort(self.cells_at(cells)[:, self.sides].reshape(-1, self.dimension), axis=1)
        outside = np.flatnonzero(np.any(list(self._on_each_side(facets).values()), axis=0))
        return facets[outside], cells[outside // len(self.sides)]

    def _on_each_side(self, facets: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: (self.points[facets, number] == end).all(axis=1)
            for number, axis in enumerate(self.axes)
            for name, end in zip(SIDES[number], (axis[0], axis[-1]), strict=True)
        }

    @cached_property
    def boundaries(self) -> dict[str, np.ndarray]:  # type: ignore[override]
        return {name: self.exterior[0][on] for name, on in self._on_each_side(self.exterior[0]).items()}

    def locate(self, points: np.ndarray, thorough: bool = True) -> tuple[np.ndarray, np.ndarray]:
        place = [axis[1:-1].searchsorted(along) for axis, along in zip(self.axes, points.T, strict=True)]
        first = np.ravel_multi_index(self._flipped(place, self.divisions[0] - 1), self.divisions) * self._per_block
        found, weights = np.full(len(points), -1), np.zeros((len(points), self.corners))
        deepest = np.full(len(points), -INSIDE_TOLERANCE)
        for kind in range(self._per_block):
            trial = self.weights_in(first + kind, points)
            better = trial.min(axis=1) >= deepest
            found[better], weights[better], deepest[better] = (
                first[better] + kind,
                trial[better],
                trial[better].min(axis=1),
            )
        return found, weights
