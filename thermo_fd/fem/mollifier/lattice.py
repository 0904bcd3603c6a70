"""Spreading a field onto the grid from a large box, axis by axis, with no matrix to build or to store."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from thermo_fd.fem.space import quadrature
from thermo_fd.model.geometry.mesh import Mesh


class LatticeSpreading:
    """Each quadrature point of the first block repeats in all the others, and a spline is a product over the axes.

    `splines` gives, for an axis and coordinates along it, the value of each spline there.
    """

    def __init__(
        self, mesh: Mesh, blocks: tuple[int, ...], degree: int, splines: Callable[[int, np.ndarray], np.ndarray]
    ) -> None:
        self._blocks, self._shape = blocks, tuple(count + 1 for count in blocks)
        sampling, weights = quadrature(mesh, degree, np.arange(len(mesh.cells) // math.prod(blocks)))
        offsets = np.array(list(itertools.product((0, 1), repeat=3)))
        self._weights = weights[:, None] * sampling[:, np.ravel_multi_index(tuple(offsets.T), self._shape)].toarray()
        self._corners = [tuple(map(slice, offset, offset + blocks)) for offset in offsets]
        strides = mesh.points.max(axis=0) / blocks
        self._along = [
            [splines(axis, point[axis] + strides[axis] * np.arange(blocks[axis])) for axis in range(3)]
            for point in sampling @ mesh.points
        ]
        self._last_axis = np.concatenate([x for x, _, _ in self._along])

    def apply(self, field: np.ndarray) -> np.ndarray:
        corners = np.array([field.reshape(self._shape)[corner] for corner in self._corners])
        values = np.tensordot(self._weights, corners, 1)
        planes = np.concatenate([y.T @ (value @ z) for value, (_, y, z) in zip(values, self._along, strict=True)])
        return (self._last_axis.T @ planes.reshape(len(planes), -1)).ravel()

    def transpose(self, grid: np.ndarray) -> np.ndarray:
        planes = np.split(self._last_axis @ grid.reshape(self._last_axis.shape[1], -1), len(self._along))
        values = [y @ p.reshape(len(p), y.shape[1], -1) @ z.T for p, (_, y, z) in zip(planes, self._along, strict=True)]
        field = np.zeros(self._shape)
        for corner, part in zip(self._corners, np.tensordot(self._weights.T, np.array(values), 1), strict=True):
            field[corner] += part
        return field.ravel()
