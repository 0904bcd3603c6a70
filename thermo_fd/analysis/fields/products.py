"""Products with the correlation matrix of a set of points, without that matrix where it would be large.

The points are in correlation lengths. Each product takes and gives an array over (point, column).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from scipy import fft, sparse, special
from scipy.interpolate import BarycentricInterpolator
from scipy.spatial import KDTree, distance

from thermo_fd.analysis.fields.correlations import Correlation

Product = Callable[[np.ndarray], np.ndarray]

# Up to here the matrix itself takes under 130 MB.
_MOST_DENSE = 4000
# Each point is tied to this many nodes of a grid along each axis.
_STENCIL = 6
# The kink of the correlation at zero is smoothed out over this many of the grid's cells, and up to this derivative.
_CELLS_IN_REACH = 6
_SMOOTHNESS = 4
# A node of the grid costs about as much as this many pairs of neighbours, before its padding.
_PAIRS_PER_NODE = 10


class _OnGrid:
    """The exact product for evenly spaced points, as a convolution."""

    def __init__(self, function: Product, shape: Sequence[int], spacings: Sequence[float]) -> None:
        self._shape, self._padded = tuple(shape), [fft.next_fast_len(2 * count - 1, real=True) for count in shape]
        lags = (spacing * fft.fftfreq(count, 1 / count) for count, spacing in zip(self._padded, spacings, strict=True))
        self._spectrum = fft.rfftn(function(np.sqrt(reduce(np.add.outer, (lag**2 for lag in lags))))).real

    def _one(self, column: np.ndarray) -> np.ndarray:
        whole = fft.irfftn(self._spectrum * fft.rfftn(column.reshape(self._shape), self._padded), self._padded)
        return whole[tuple(map(slice, self._shape))].ravel()

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(self._one, 0, columns)


def _interpolation(places: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """From a grid of unit cells to points that lie at `places` from its first inner node, and the grid's shape."""
    first, nodes = np.floor(places).astype(int), np.arange(_STENCIL)
    shape, lagrange = first.max(axis=0) + _STENCIL, BarycentricInterpolator(nodes, np.eye(_STENCIL), rng=0)
    weights, columns = np.ones((len(places), 1)), np.zeros((len(places), 1), dtype=int)
    for start, place, count in zip(first.T, places.T, shape, strict=True):
        weights = (weights[..., None] * lagrange(place - start + _STENCIL // 2 - 1)[:, None]).reshape(len(places), -1)
        columns = (count * columns[..., None] + (start[:, None] + nodes)[:, None]).reshape(len(places), -1)
    starts = np.arange(len(places) + 1) * weights.shape[1]
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), shape=(len(places), math.prod(shape))), shape


def _cheapest_reach(tree: KDTree) -> float:
    """A short reach needs a fine grid, and a long one has many neighbours."""
    sizes, some = np.ptp(tree.data, axis=0), KDTree(tree.data[np.random.default_rng(0).choice(tree.n, 500)])
    reaches = sizes.max() * 0.8 ** np.arange(60)
    nodes = np.prod(_CELLS_IN_REACH * sizes / reaches[:, None] + _STENCIL, axis=1)
    pairs = some.count_neighbors(tree, reaches) * tree.n / some.n
    return float(reaches[np.argmin(pairs + _PAIRS_PER_NODE * 2**tree.m * nodes)])


class _Split:
    """For any points: a smooth part on a grid, and the rest between near neighbours."""

    def __init__(self, correlation: Correlation, points: np.ndarray) -> None:
        tree = KDTree(points)
        self._correlation, self._reach = correlation, _cheapest_reach(tree)
        spacing = self._reach / _CELLS_IN_REACH
        self._to_points, shape = _interpolation((points - points.min(axis=0)) / spacing)
        self._far = _OnGrid(self._smooth, shape.tolist(), [spacing] * tree.m)
        near = tree.sparse_distance_matrix(tree, self._reach, output_type="ndarray")
        rest = correlation.at(near["v"]) - self._smooth(near["v"])
        self._near = sparse.csr_array((rest, (near["i"], near["j"])), shape=(tree.n, tree.n))

    def _smooth(self, r: np.ndarray) -> np.ndarray:
        """Within the reach, the distance gives way to its Taylor polynomial in r²."""
        inside = np.minimum(r / self._reach, 1) ** 2 - 1
        rounded = np.polynomial.polynomial.polyval(inside, special.binom(0.5, np.arange(_SMOOTHNESS + 1)))
        return self._correlation.at(np.maximum(r, self._reach * rounded))

    def __call__(self, columns: np.ndarray) -> np.ndarray:
        pieces = np.array_split(columns, 1 + columns.shape[1] // 8, axis=1)  # the grid may be large
        far = np.hstack([self._to_points @ self._far(self._to_points.T @ piece) for piece in pieces])
        return far + self._near @ columns


def product_on_grid(correlation: Correlation, shape: Sequence[int], spacings: Sequence[float]) -> Product:
    return _OnGrid(correlation.at, shape, spacings)


def product_at(correlation: Correlation, points: np.ndarray) -> Product:
    if len(points) <= _MOST_DENSE:
        return partial(np.matmul, correlation.at(distance.cdist(points, points)))
    return _Split(correlation, points)
