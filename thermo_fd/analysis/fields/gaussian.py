"""One description of a Gaussian field, for a prior and for an uncertain input."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import distance

from thermo_fd.analysis.fields.correlations import CORRELATIONS
from thermo_fd.analysis.fields.products import Product, product_at, product_on_grid
from thermo_fd.analysis.fields.waves import Waves, WaveSum
from thermo_fd.model.geometry.lattice import Lattice
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.settings.uq import Distribution

# So many complex products in a matrix product take as long as a wave's sine and cosine.
_PRODUCTS_IN_A_SINE = 100


class GaussianField:
    """The parameter, or its logarithm, is `centre` plus a Gaussian deviation whose pointwise size is `spread`.

    Draws read only the mesh's bounding box. The covariance is that of the deviation, between the mesh's vertices.
    """

    def __init__(self, distribution: Distribution, mesh: Mesh) -> None:
        assert distribution.covariance is not None
        given, self._mesh = distribution.arguments, mesh
        self.logarithmic = distribution.kind == "lognormal"
        self.centre = float(np.log(given["median"])) if self.logarithmic else given["mean"]
        self.spread = given["sigma" if self.logarithmic else "std"]
        self.lengths = np.broadcast_to(distribution.covariance.lengths, mesh.dimension)
        self._correlation, self._sizes = CORRELATIONS[distribution.covariance.kind], np.ptp(mesh.points, axis=0)
        self._waves = Waves(self._correlation, self.lengths, self._sizes)

    @property
    def variance(self) -> float:
        """The same at every point, up to the walls."""
        return self.spread**2

    def value(self, deviation: np.ndarray) -> np.ndarray:
        """The parameter itself."""
        return np.exp(self.centre + deviation) if self.logarithmic else self.centre + deviation

    def covariance(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The dense matrix between two sets of points."""
        return self.variance * self._correlation.at(distance.cdist(points / self.lengths, others / self.lengths))

    @cached_property
    def _product(self) -> Product:
        if self._mesh.is_regular:
            cells = np.array(self._mesh.divisions)
            return product_on_grid(self._correlation, (cells + 1).tolist(), self._sizes / cells / self.lengths)
        return product_at(self._correlation, self._mesh.points / self.lengths)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance times an array over (vertex) or (vertex, column)."""
        if not vectors.size:
            return np.zeros(vectors.shape)
        return self.variance * self._product(vectors.reshape(len(vectors), -1)).reshape(vectors.shape)

    def work(self, mesh: Mesh) -> float:
        """Of reading a draw at a mesh's vertices and centres, counted in sines. On a grid, each axis has its own."""
        counts = self._waves.counts
        if mesh.divisions:
            return 2.0 * np.dot(mesh.divisions, counts)
        return (len(mesh.points) + mesh.cell_count) * (sum(counts) + math.prod(counts) / _PRODUCTS_IN_A_SINE)

    def draw(self, seed: Sequence[int]) -> FieldDraw:
        return FieldDraw(self, self._waves.draw(seed))


@dataclass(frozen=True, eq=False)
class FieldDraw:
    """One outcome, as a function of points. The solver takes such a function as a value, on any mesh."""

    field: GaussianField
    waves: WaveSum

    def deviation(self, points: np.ndarray) -> np.ndarray:
        return self.field.spread * self.waves(points)

    def smoothed_for(self, mesh: Mesh) -> FieldDraw:
        """Without the waves that the mesh's smaller cells cannot hold. At its vertices, those would be mere noise."""
        if isinstance(mesh, Lattice):
            spacings = np.array([np.diff(axis).min() for axis in mesh.axes])
        else:
            spacings = np.full(mesh.dimension, mesh.diameters.min() / mesh.dimension**0.5)
        return FieldDraw(self.field, self.waves.without(2 * spacings))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.field.value(self.deviation(points))
