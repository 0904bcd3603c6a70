"""A caller's Firedrake mesh and Functions as plain arrays, so that a case can be refined and sent to workers."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.model.formulas.expressions import given_key
from thermo_fd.model.geometry.mesh import Mesh, Original


def on_cells(name: str) -> str:
    """The name under which a field's values on the cells go beside its values at the vertices."""
    return f"{name} on the cells"


def is_on_cells(name: str) -> bool:
    return name.endswith(" on the cells")


def _digest(*arrays: np.ndarray) -> str:
    """In single precision, so that the rounding of another partition does not change it."""
    return hashlib.sha256(b"".join(array.astype(np.float32).tobytes() for array in arrays)).hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class GivenMesh:
    """What stands in a case's tables for a Firedrake mesh. Its text goes into results."""

    mesh: Mesh

    def __repr__(self) -> str:
        return f"a Firedrake mesh of {len(self.mesh.cells)} cells"


@dataclass(frozen=True, eq=False)
class GivenField:
    """What stands in a case's tables for a scalar Function or UFL expression. Its text goes into fingerprints.

    On other meshes it is read from `quadratics`: in each cell, wᵀ Q w for the weights w of the cell's corners.
    `leaf` is its name in formulas.
    """

    mesh: Mesh
    at_vertices: np.ndarray
    at_centres: np.ndarray
    quadratics: np.ndarray
    original: Original
    leaf: str = ""
    _sampled: dict[tuple[int, ...], np.ndarray] = field(default_factory=dict)

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        return f"a Firedrake value ({_digest(self.mesh.points, self.at_vertices, self.at_centres)})"

    @cached_property
    def _range(self) -> tuple[float, float]:
        """A quadratic may overshoot a little, but must not take a rate below zero."""
        values = np.concatenate([self.at_vertices, self.at_centres])
        least, most = values.min(), values.max()
        margin = (most - least) / 10
        return (max(least - margin, least / 2) if least >= 0 else least - margin), most + margin

    def at(self, points: np.ndarray) -> np.ndarray:
        for own, values in ((self.mesh.points, self.at_vertices), (self.mesh.centres, self.at_centres)):
            if own.shape == points.shape and np.array_equal(own, points):
                return values
        if (key := (hash(points.tobytes()), len(points))) not in self._sampled:
            self._sampled[key] = self._between(points)
        return self._sampled[key]

    def on(self, mesh: Mesh) -> dict[str, np.ndarray]:
        """Its values at the vertices, and those on the cells unless they follow from them."""
        vertices, centres = self.at(mesh.points), self.at(mesh.centres)
        linear = np.allclose(vertices[mesh.cells].mean(axis=1), centres, rtol=1e-10, atol=0)
        return {self.leaf: vertices} | ({} if linear else {on_cells(self.leaf): centres})

    def _between(self, points: np.ndarray) -> np.ndarray:
        key = given_key(self.leaf)
        if points.shape[1] != self.mesh.dimension:
            raise InputError(f"{key}: its mesh has {self.mesh.dimension} dimensions, but the case {points.shape[1]}.")
        cells, weights = self.mesh.locate(points)
        if (cells < 0).any():
            raise InputError(f"{key}: its own mesh does not reach {points[cells.argmin()].tolist()}.")
        return np.clip(np.einsum("pa,pab,pb->p", weights, self.quadratics[cells], weights), *self._range)
