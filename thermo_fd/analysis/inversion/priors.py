"""The unknown fields' priors as one Gaussian, over a vector that holds each field's vertex values in turn."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from thermo_fd.analysis.fields.gaussian import FieldDraw, GaussianField
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.settings.uq import Distribution


class Priors:
    """A deviation is that of a field, or of its logarithm, from the prior's centre. The fields are independent."""

    def __init__(self, distributions: Mapping[str, Distribution], mesh: Mesh) -> None:
        self.mesh, self.distributions = mesh, distributions
        self.fields = {name: GaussianField(distribution, mesh) for name, distribution in distributions.items()}
        self.size = len(self.fields) * len(mesh.points)
        self.centre = np.repeat([field.centre for field in self.fields.values()], len(mesh.points))
        self.spread = np.repeat([field.spread for field in self.fields.values()], len(mesh.points))

    def split(self, array: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.fields, np.split(array, len(self.fields)), strict=True))

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The covariance times a vector, or times each column."""
        return np.concatenate([self.fields[name].times(part) for name, part in self.split(vectors).items()])

    def draws(self, seed: Sequence[int]) -> dict[str, FieldDraw]:
        return {name: field.draw([*seed, k + 1]) for k, (name, field) in enumerate(self.fields.items())}

    def at_vertices(self, draws: Mapping[str, FieldDraw]) -> np.ndarray:
        return np.concatenate([draw.deviation(self.mesh.points) for draw in draws.values()])


def interpolation(mesh: Mesh, points: np.ndarray) -> sparse.csr_array:
    """From the mesh's vertices to any points. A point outside, as beyond a curved wall, takes the nearest vertex."""
    if np.array_equal(points, mesh.points):
        return sparse.eye_array(len(points), format="csr")
    cells, weights = mesh.locate(points, thorough=False)
    outside = np.flatnonzero(cells < 0)
    nearest = np.ones(len(outside)), (outside, KDTree(mesh.points).query(points[outside])[1])
    inside = mesh.sampling(np.maximum(cells, 0), weights)
    return inside + sparse.csr_array(nearest, shape=inside.shape)
