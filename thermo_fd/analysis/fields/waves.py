"""Draws of a Gaussian field of unit variance, each a sum of plane waves and so a function of the point alone.

The wave numbers lie on a grid, even at first and then ever wider, which each draw shifts at random. So the sum over
the spectrum is a trapezoidal rule with no bias, and the covariance is the stated one at every distance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from thermo_fd.analysis.fields.correlations import Correlation

# In correlation lengths. The longest wave exceeds the domain by this much, so that opposite walls are not tied.
_MARGIN = 8.0
# The least and the most wave numbers in the even part of an axis, by dimension. The work grows as their power.
_EVEN_WAVES = {1: (48, 2048), 2: (20, 128), 3: (7, 16)}
# Coordinates this close, as a share of their size, differ only by rounding.
_ROUNDING = 1e-15
_MOST_VALUES_AT_ONCE = 2**21


def _rounded_up(size: float) -> float:
    """To one of few values, so that meshes whose walls differ a little get the same waves."""
    return 2 ** ((math.ceil(2 * math.log2(size) - 0.37) + 0.37) / 2)


def _waves(coordinates: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """exp(i k x), over (point, wave). Sines in single precision are ten times faster, once whole turns are gone."""
    turns = np.multiply.outer(coordinates, numbers / (2 * np.pi))
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    found = np.empty(angles.shape, dtype=complex)
    found.real, found.imag = np.cos(angles), np.sin(angles)
    return found


def _in_pieces(rows: np.ndarray, width: int) -> list[np.ndarray]:
    return np.array_split(rows, 1 + len(rows) * width // _MOST_VALUES_AT_ONCE)


@lru_cache(maxsize=16)
def _grid_of(points: bytes, dimension: int) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]] | None:
    """The axes of a grid that holds the points and few others, and their places on it. Sums over it are far cheaper."""
    columns, axes, places = np.frombuffer(points).reshape(-1, dimension).T, [], []
    for column in columns:
        distinct, place = np.unique(column, return_inverse=True)
        new = np.diff(distinct, prepend=-np.inf) > _ROUNDING * np.abs(distinct)
        axes.append(distinct[new])
        places.append((np.cumsum(new) - 1)[place])
    return (tuple(axes), tuple(places)) if math.prod(map(len, axes)) <= 8 * columns.shape[1] else None


@dataclass(frozen=True, eq=False)
class WaveSum:
    """`numbers` has the wave numbers along each axis, and `amplitudes` is over their product."""

    numbers: list[np.ndarray]
    amplitudes: np.ndarray

    def without(self, shortest: np.ndarray) -> "WaveSum":
        """Without the waves that are shorter than this along each axis."""
        pairs = zip(self.numbers, shortest, strict=True)
        kept = [np.exp(-((numbers * length / (2 * np.pi)) ** 4)) for numbers, length in pairs]
        some = [own > 1e-3 for own in kept]
        amplitudes = self.amplitudes * reduce(np.multiply.outer, kept)
        return WaveSum([own[used] for own, used in zip(self.numbers, some, strict=True)], amplitudes[np.ix_(*some)])

    def _on_grid(self, axes: Sequence[np.ndarray]) -> np.ndarray:
        found = self.amplitudes
        for axis, numbers in zip(axes, self.numbers, strict=True):
            pieces = _in_pieces(axis, len(numbers))
            found = np.concatenate([np.tensordot(found, _waves(piece, numbers), (0, 1)) for piece in pieces], axis=-1)
        return found.real

    def _scattered(self, points: np.ndarray) -> np.ndarray:
        found = np.tensordot(_waves(points[:, 0], self.numbers[0]), self.amplitudes, 1)
        for axis, numbers in zip(points.T[1:], self.numbers[1:], strict=True):
            found = np.einsum("pk...,pk->p...", found, _waves(axis, numbers))
        return found.real

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if grid := _grid_of(points.astype(float, copy=False).tobytes(), points.shape[1]):
            return self._on_grid(grid[0])[grid[1]]
        return np.concatenate([self._scattered(piece) for piece in _in_pieces(points, self.amplitudes[0].size)])


class Waves:
    """For a domain whose bounding box has these `sizes`. `lengths` has the correlation length along each axis."""

    def __init__(self, correlation: Correlation, lengths: np.ndarray, sizes: np.ndarray) -> None:
        self._correlation, self._lengths, self._spans = correlation, lengths, sizes / lengths

    def _axis(self, span: float, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """The wave numbers, and widths in proportion to the part of the axis that each stands for."""
        period = _rounded_up(span + _MARGIN)
        even = np.clip(period / 2, *_EVEN_WAVES[len(self._spans)])
        knee = 2 * np.pi * even / period
        highest = self._correlation.highest * max(1, _rounded_up(0.5 / span))  # a small domain has only fine detail
        count = math.ceil(even * math.asinh(math.asinh(highest / knee)))
        places = (np.arange(-count, count) + shift) / even
        return knee * np.sinh(np.sinh(places)), np.cosh(np.sinh(places)) * np.cosh(places)

    @property
    def counts(self) -> list[int]:
        """Of the wave numbers along each axis."""
        return [len(self._axis(span, 0.0)[0]) for span in self._spans]

    def draw(self, seed: Sequence[int]) -> WaveSum:
        rng = np.random.default_rng(seed)
        numbers, widths = zip(*(self._axis(span, rng.random()) for span in self._spans), strict=True)
        squares = reduce(np.add.outer, (own**2 for own in numbers))
        variances = self._correlation.spectrum(squares, len(numbers)) * reduce(np.multiply.outer, widths)
        normals = rng.standard_normal((*variances.shape, 2)).view(complex)[..., 0]
        scaled = [own / length for own, length in zip(numbers, self._lengths, strict=True)]
        return WaveSum(scaled, np.sqrt(variances / variances.sum()) * normals)
