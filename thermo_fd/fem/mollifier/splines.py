"""Spreading a field onto a grid of cubic B-splines, and differentiating those at the vertices, with splines.c."""

import ctypes
from functools import cache
from pathlib import Path

import numpy as np

from thermo_fd.arrays.compiler import kernel_library
from thermo_fd.arrays.kernels import indices
from thermo_fd.arrays.native import call_with
from thermo_fd.fem.quadrature import reference_rule, weights_in_cells
from thermo_fd.model.geometry.mesh import Mesh

# As in splines.c: the rows of a window are padded to a multiple of this.
_CHUNK = 4
_CELLS_AT_ONCE = 50_000


def spline_values(positions: np.ndarray, count: int) -> np.ndarray:
    """Each of `count` splines along one axis, at each position."""
    distance = np.abs(positions[:, None] - np.arange(count))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


@cache
def _library(dimension: int, corners: int, fields: int) -> ctypes.CDLL:
    source = f"#define DIMENSION {dimension}\n#define CORNERS {corners}\n#define FIELDS {fields}\n"
    source += Path(__file__).with_name("splines.c").read_text("utf-8")
    return kernel_library(source, lambda: source)


class Splines:
    """On a `box` of nodes. `positions` are those of the mesh's vertices, in units of the grid.

    Fields and grids come a few at a time, one in each row. A grid's row has its `nodes`, and then a little room.
    """

    def __init__(self, mesh: Mesh, positions: np.ndarray, box: np.ndarray) -> None:
        self.mesh, self.positions, self.nodes = mesh, np.ascontiguousarray(positions), int(box.prod())
        self.sizes = np.array([len(positions), self.nodes + _CHUNK]), indices(box)
        self._grids: dict[int, np.ndarray] = {}

    def call(self, name: str, fields: int, *arrays: np.ndarray) -> None:
        call_with(getattr(_library(self.mesh.dimension, self.mesh.corners, fields), name), *arrays)

    def empty_grids(self, fields: int) -> np.ndarray:
        """The same memory each time."""
        if fields not in self._grids:
            self._grids[fields] = np.empty((fields, self.nodes + _CHUNK))
        self._grids[fields].fill(0)
        return self._grids[fields]

    def differentiate(self, grids: np.ndarray, scales: np.ndarray, leans: np.ndarray) -> np.ndarray:
        """scale × slope − lean × value, with a row for each field and axis."""
        result = np.empty((len(grids) * len(leans), len(scales)))
        self.call("differentiate", len(grids), *self.sizes, self.positions, scales, leans, result, grids)
        return result

    def differentiate_transposed(self, seeds: np.ndarray, scales: np.ndarray, leans: np.ndarray) -> np.ndarray:
        grids, seeds = self.empty_grids(len(seeds) // len(leans)), np.ascontiguousarray(seeds, dtype=float)
        self.call("differentiate_transposed", len(grids), *self.sizes, self.positions, scales, leans, seeds, grids)
        return grids


class WindowSpreading:
    """Each vertex keeps ∫ its shape function × spline, for the small window of splines that it meets."""

    def __init__(self, splines: Splines, degree: int) -> None:
        self._splines, mesh = splines, splines.mesh
        shapes, cells = mesh.shape_values(reference_rule(mesh, degree)[0]), indices(mesh.cells)
        lows, highs = (indices(np.full(mesh.points.shape, end)) for end in (2**30, 0))
        splines.call(
            "widen_windows", 1, np.array([len(cells), len(shapes)]), cells, splines.positions, shapes, lows, highs
        )
        lengths = highs - lows
        lengths[:, -1] += -lengths[:, -1] % _CHUNK
        starts = np.concatenate([[0], np.cumsum(lengths.prod(axis=1))])
        self._windows = lows, lengths, np.zeros(starts[-1])
        for first in range(0, len(cells), _CELLS_AT_ONCE):
            some = Mesh(mesh.points, cells[first : first + _CELLS_AT_ONCE])
            points = np.array([len(some.cells), len(shapes)]), some.cells, splines.positions, shapes
            splines.call(
                "fill_windows", 1, *points, weights_in_cells(some, degree), lows, lengths, starts, self._windows[-1]
            )

    def apply(self, fields: np.ndarray) -> np.ndarray:
        splines, grids = self._splines, self._splines.empty_grids(len(fields))
        splines.call("spread", len(fields), *splines.sizes, *self._windows, np.ascontiguousarray(fields, float), grids)
        return grids

    def transpose(self, grids: np.ndarray) -> np.ndarray:
        splines, fields = self._splines, np.empty((len(grids), len(self._splines.positions)))
        splines.call("spread_transposed", len(grids), *splines.sizes, *self._windows, fields, grids)
        return fields
