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
        strides, points = mesh.points.max(axis=0) / blocks, sampling @ mesh.points

        def along(axis: int, start: float) -> np.ndarray:
            return splines(axis, start + strides[axis] * np.arange(blocks[axis]))

        # Points with the same x are summed first, as the product along x is the dearest.
        _, firsts, groups = np.unique(np.round(points[:, 0] / strides[0], 12), return_index=True, return_inverse=True)
        self._along_x = np.concatenate([along(0, x) for x in points[firsts, 0]])
        self._members = [np.flatnonzero(groups == group) for group in range(len(firsts))]
        self._along_y = [np.concatenate([along(1, y) for y in points[members, 1]]) for members in self._members]
        self._along_z = np.array([along(2, z) for z in points[:, 2]])

    def apply(self, field: np.ndarray) -> np.ndarray:
        corners = np.array([field.reshape(self._shape)[corner] for corner in self._corners])
        planes = []
        for members, along_y in zip(self._members, self._along_y, strict=True):
            values = np.tensordot(self._weights[members], corners, 1).reshape(len(members), -1, self._blocks[2])
            lines = (values @ self._along_z[members]).reshape(len(members), *self._blocks[:2], -1)
            planes.append(along_y.T @ np.concatenate(lines, axis=1))
        return (self._along_x.T @ np.concatenate(planes).reshape(len(self._along_x), -1)).ravel()

    def transpose(self, grid: np.ndarray) -> np.ndarray:
        planes = np.split(self._along_x @ grid.reshape(self._along_x.shape[1], -1), len(self._members))
        corners, field = np.zeros((len(self._corners), *self._blocks)), np.zeros(self._shape)
        for members, along_y, plane in zip(self._members, self._along_y, planes, strict=True):
            lines = np.split(along_y @ plane.reshape(len(plane), along_y.shape[1], -1), len(members), axis=1)
            values = [line @ along_z.T for line, along_z in zip(lines, self._along_z[members], strict=True)]
            corners += np.tensordot(self._weights[members].T, np.array(values), 1)
        for corner, part in zip(self._corners, corners, strict=True):
            field[corner] += part
        return field.ravel()
