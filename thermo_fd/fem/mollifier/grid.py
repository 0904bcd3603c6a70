"""∇δ by way of a background grid: spread with cubic B-splines, convolve by FFT, and differentiate back.

The cost is near-linear on any mesh. Each rank convolves only the box around its own cells.
"""

import math
from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from scipy import fft, sparse

from thermo_fd.arrays.operations import Sparse, compact
from thermo_fd.fem.mollifier.lattice import LatticeSpreading
from thermo_fd.fem.parallel import Relay
from thermo_fd.fem.space import Space, quadrature, reference_rule
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.kernels import Mollifier

_STENCIL_MARGIN = 3
# With more quadrature points than this gives, a stored matrix is quicker to apply.
_HIGHEST_DEGREE_BY_AXIS = 4
_ENTRIES_PER_CHUNK = 8_000_000


def grid_spacing(mesh: Mesh, mollifier: Mollifier) -> float:
    """Shrinks as √h: the splines are of fourth order, so their error keeps pace with h²."""
    cells_across = mollifier.width / float(np.median(mesh.diameters))
    least, factor = {1: (64, 32.0), 2: (14, 8.0), 3: (8, 5.0)}[mesh.dimension]
    return mollifier.width / max(least, factor * math.sqrt(cells_across))


def _quadrature_degree(space: Space, mollifier: Mollifier) -> int:
    coarseness = space.whole.h / mollifier.width
    return min(24, math.ceil((24, 3 + 20 * coarseness, 1 + 8 * coarseness)[space.whole.dimension - 1]))


def _splines(position: np.ndarray, box: np.ndarray, derivative: int | None = None) -> Sparse:
    """The matrix from a box of spline coefficients to values, or one derivative, at positions in grid units."""
    count = len(position)
    weights, nodes = np.ones((count, 1)), np.zeros((count, 1), dtype=np.int64)
    for axis, length in enumerate(box):
        base = np.floor(position[:, axis])
        s = position[:, axis] - base
        r = 1 - s
        if axis == derivative:
            along = np.stack([-r * r, s * (3 * s - 4), -r * (3 * r - 4), s * s], axis=1) / 2
        else:
            along = np.stack([r * r * r, 4 + 3 * s * s * (s - 2), 4 + 3 * r * r * (r - 2), s * s * s], axis=1) / 6
        neighbours = base.astype(np.int64)[:, None] + np.arange(-1, 3)
        weights = (weights[:, :, None] * along[:, None]).reshape(count, 4 ** (axis + 1))
        nodes = (nodes[:, :, None] * length + neighbours[:, None]).reshape(weights.shape)
    starts = np.arange(count + 1, dtype=np.int32) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), nodes.ravel().astype(np.int32), starts), shape=(count, int(box.prod())))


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

        def in_box(points: np.ndarray) -> np.ndarray:
            return (points - origin) / spacing - low

        def along(axis: int, coordinates: np.ndarray) -> np.ndarray:
            return _splines(in_box(coordinates[:, None])[:, [axis]], self._box[[axis]]).toarray()

        degree = _quadrature_degree(space, mollifier)
        self._spread: Callable[[np.ndarray], np.ndarray]
        self._gather: Callable[[np.ndarray], np.ndarray]
        if space.is_lattice and degree <= _HIGHEST_DEGREE_BY_AXIS:
            lattice = LatticeSpreading(space.oriented, whole.divisions or (), degree, along)
            self._spread, self._gather = lattice.apply, lattice.transpose
        else:
            matrix = self._spreading(space.oriented, degree, in_box)
            self._spread, self._gather = matrix.dot, matrix.T.dot
        value = _splines(in_box(local.points), self._box)
        slopes = [_splines(in_box(local.points), self._box, axis) / spacing for axis in range(self._dimension)]
        covered = self._convolve(self._spread(np.ones(len(local.points))))
        self.coverage, self.coverage_gradient = value @ covered, np.array([slope @ covered for slope in slopes])
        if mollifier.extension == "normalized":
            slopes = [
                sparse.diags_array(1 / self.coverage) @ (slope - sparse.diags_array(lean / self.coverage) @ value)
                for slope, lean in zip(slopes, self.coverage_gradient, strict=True)
            ]
        self._differentiate = sparse.vstack(slopes, format="csr")
        self._differentiate_back = self._differentiate.T

    def _plan(
        self, space: Space, mollifier: Mollifier, spacing: float, grid: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        """Choose the window that this rank's box can feel, and the FFT over it."""
        # No two nodes are further apart than the grid is long, so a wider stencil is cut to that.
        half = math.ceil(mollifier.reach / spacing) + _STENCIL_MARGIN
        reach = np.minimum(half, grid - 1)
        stencil = _stencil(mollifier, spacing, half, self._dimension)[tuple(map(slice, half - reach, half + reach + 1))]
        first, last = np.maximum(low - reach, 0), np.minimum(high + reach, grid)
        self._window = tuple(last - first)
        self._inside = tuple(map(slice, low - first, high - first))
        # Just enough padding that what wraps round misses the box.
        needed = np.maximum(np.maximum(high - first, last - low) + reach, 2 * reach + 1)
        self._padded = [fft.next_fast_len(int(length), real=True) for length in needed]
        kernel = np.zeros(self._padded)
        kernel[tuple(map(slice, stencil.shape))] = stencil
        self._spectrum = fft.rfftn(np.roll(kernel, -reach, range(self._dimension))).real.copy()
        self._relay = None
        if space.comm.size > 1:
            self._relay = Relay(space.comm, int(grid.prod()), _nodes(low, high, grid), _nodes(first, last, grid))

    def _spreading(self, mesh: Mesh, degree: int, in_box: Callable[[np.ndarray], np.ndarray]) -> Sparse:
        """The matrix of ∫ spline × shape function over this rank's cells."""
        chunk = max(1, _ENTRIES_PER_CHUNK // (len(reference_rule(mesh, degree)[1]) * 4**self._dimension))
        parts = []
        for first in range(0, max(1, len(mesh.cells)), chunk):
            sampling, weights = quadrature(mesh, degree, np.arange(first, min(first + chunk, len(mesh.cells))))
            weighted = (sparse.diags_array(weights) @ sampling).T.tocsr()
            parts.append((1, weighted @ _splines(in_box(sampling @ mesh.points), self._box)))
            # Add parts of equal weight, so that no entry is copied more than log(chunks) times.
            while len(parts) > 1 and parts[-1][0] == parts[-2][0]:
                (count, left), (_, right) = parts.pop(), parts.pop()
                parts.append((2 * count, left + right))
        return compact(reduce(add, (part for _, part in reversed(parts))).T)

    def _convolve(self, share: np.ndarray) -> np.ndarray:
        """From shares on the box to values on the box. The kernel is even, so this is its own transpose."""
        window = (self._relay(share) if self._relay else share).reshape(self._window)
        spectrum = fft.rfftn(window, self._padded)
        spectrum *= self._spectrum
        return fft.irfftn(spectrum, self._padded, overwrite_x=True)[self._inside].ravel()

    def apply(self, field: np.ndarray) -> np.ndarray:
        return (self._differentiate @ self._convolve(self._spread(field))).reshape(self._dimension, -1)

    def transpose(self, share: np.ndarray) -> np.ndarray:
        return self._gather(self._convolve(self._differentiate_back @ share.ravel()))
