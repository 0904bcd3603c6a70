"""∇δ by way of a background grid: spread with cubic B-splines, convolve by FFT, and differentiate back.

The cost is near-linear on any mesh. Each rank convolves only the box around its own cells.
"""

import math
from functools import reduce

import numpy as np
from scipy import fft

from thermo_fd.fem.mollifier.hartley import EvenConvolution
from thermo_fd.fem.mollifier.lattice import LatticeSpreading
from thermo_fd.fem.mollifier.splines import Splines, WindowSpreading, spline_values
from thermo_fd.fem.parallel import Relay
from thermo_fd.fem.space import Space
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.kernels import Mollifier

_STENCIL_MARGIN = 3
# With more quadrature points than this gives, stored windows are quicker to apply.
_HIGHEST_DEGREE_BY_AXIS = 4


def grid_spacing(mesh: Mesh, mollifier: Mollifier) -> float:
    """Shrinks as √h: the splines are of fourth order, so their error keeps pace with h²."""
    cells_across = mollifier.width / mesh.median_diameter
    least, factor = {1: (64, 32.0), 2: (14, 8.0), 3: (8, 5.0)}[mesh.dimension]
    return mollifier.width / max(least, factor * math.sqrt(cells_across))


def _quadrature_degree(space: Space, mollifier: Mollifier) -> int:
    coarseness = space.whole.h / mollifier.width
    return min(24, math.ceil((24, 3 + 20 * coarseness, 1 + 8 * coarseness)[space.whole.dimension - 1]))


def _stencil(mollifier: Mollifier, spacing: float, half: int, dimension: int) -> np.ndarray:
    """J on the grid, sharpened to undo the smoothing of the two splines."""
    offsets = np.meshgrid(*[np.arange(-half, half + 1) * spacing] * dimension, indexing="ij", sparse=True)
    spectrum = fft.fftn(mollifier.profile(reduce(np.add, map(np.square, offsets)))[0])
    angle = 2 * np.pi * fft.fftfreq(2 * half + 1)
    spline_squared = (2416 + 2382 * np.cos(angle) + 240 * np.cos(2 * angle) + 2 * np.cos(3 * angle)) / 5040
    for factor in np.meshgrid(*[spline_squared] * dimension, indexing="ij", sparse=True):
        spectrum /= factor
    stencil = fft.ifftn(spectrum).real
    return stencil / (stencil.sum() * spacing**dimension)


def _nodes(low: np.ndarray, high: np.ndarray, grid: np.ndarray) -> np.ndarray:
    return np.ravel_multi_index(np.ix_(*map(np.arange, low, high)), grid).ravel()


class GridConvolution:
    def __init__(self, space: Space, mollifier: Mollifier) -> None:
        whole, local = space.whole, space.local
        self._dimension = whole.dimension
        spacing = grid_spacing(whole, mollifier)
        origin = whole.points.min(axis=0) - 1.5 * spacing

        def box_around(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            position = (points - origin) / spacing
            return np.floor(position.min(axis=0) - 1.01).astype(int), np.floor(position.max(axis=0) + 3.01).astype(int)

        grid = box_around(whole.points)[1]
        low, high = box_around(local.points)
        self._box = high - low
        self._plan(space, mollifier, spacing, grid, low, high)

        self._splines = Splines(local, (local.points - origin) / spacing - low, self._box)

        def along(axis: int, coordinates: np.ndarray) -> np.ndarray:
            return spline_values((coordinates - origin[axis]) / spacing - low[axis], self._box[axis])

        degree = _quadrature_degree(space, mollifier)
        by_axis = degree <= _HIGHEST_DEGREE_BY_AXIS and LatticeSpreading.suits(space)
        self._spreading = (
            LatticeSpreading(space, degree, self._splines, along) if by_axis else WindowSpreading(self._splines, degree)
        )
        covered = self._convolve(self._spreading.apply(np.ones((1, len(local.points)))))
        self._scales, self._leans = np.full(len(local.points), 1 / spacing), np.zeros(local.points.shape[::-1])
        self.coverage = self._splines.differentiate(covered, 0 * self._scales, self._leans - 1)[0]
        self.coverage_gradient = self._splines.differentiate(covered, self._scales, self._leans)
        if mollifier.extension == "normalized":
            self._scales, self._leans = self._scales / self.coverage, self.coverage_gradient / self.coverage**2

    def _plan(
        self, space: Space, mollifier: Mollifier, spacing: float, grid: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Choose the window that this rank's box can feel, and the FFT over it."""
        # No two nodes are further apart than the grid is long, so a wider stencil is cut to that.
        half = math.ceil(mollifier.reach / spacing) + _STENCIL_MARGIN
        reach = np.minimum(half, grid - 1)
        stencil = _stencil(mollifier, spacing, half, self._dimension)[tuple(map(slice, half - reach, half + reach + 1))]
        first, last = np.maximum(low - reach, 0), np.minimum(high + reach, grid)
        # Just enough padding that what wraps round misses the box.
        needed = np.maximum(np.maximum(high - first, last - low) + reach, 2 * reach + 1)
        kernel = np.zeros([fft.next_fast_len(int(length), real=True) for length in needed])
        kernel[tuple(map(slice, stencil.shape))] = stencil
        kernel, inside = np.roll(kernel, -reach, range(self._dimension)), list(map(slice, low - first, high - first))
        self._convolution = EvenConvolution(kernel, (last - first).tolist(), inside)
        self._relay = None
        if space.comm.size > 1:
            self._relay = Relay(space.comm, int(grid.prod()), _nodes(low, high, grid), _nodes(first, last, grid))

    def _convolve(self, grids: np.ndarray) -> np.ndarray:
        """From shares on the box to values there, in place. The kernel is even, so this is its own transpose."""
        for grid in grids[:, : self._splines.nodes]:
            grid[:] = self._convolution(self._relay(grid) if self._relay else grid)
        return grids

    def apply(self, fields: np.ndarray) -> np.ndarray:
        grids = self._convolve(self._spreading.apply(np.atleast_2d(fields)))
        return self._splines.differentiate(grids, self._scales, self._leans)

    def transpose(self, shares: np.ndarray) -> np.ndarray:
        grids = self._splines.differentiate_transposed(shares, self._scales, self._leans)
        return self._spreading.transpose(self._convolve(grids))
