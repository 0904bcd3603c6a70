"""∇δ as a sparse matrix, by quadrature over the cells near each vertex. For a ball that spans few cells."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from thermo_fd.fem.parallel import Relay
from thermo_fd.fem.quadrature import reference_rule
from thermo_fd.fem.space import Space
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.kernels import Mollifier

_POINTS_PER_CHUNK = 500_000


def _near_pairs(mesh: Mesh, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Each cell, with each point whose ball may meet it."""
    radii = np.linalg.norm(mesh.points[mesh.cells] - mesh.centres[:, None], axis=2).max(axis=1)
    found = KDTree(points).query_ball_point(mesh.centres, radii + reach)
    return np.repeat(np.arange(len(found)), [len(near) for near in found]), np.concatenate([[], *found]).astype(int)


def _moments(mesh: Mesh, cells: np.ndarray, centres: np.ndarray, mollifier: Mollifier, degree: int) -> np.ndarray:
    """∫ J φ and ∫ ∇J φ over each cell, for its shape functions φ and J about its own centre point."""
    reference, weights = reference_rule(mesh, degree)
    offsets = mesh.points[mesh.cells[cells]] - centres[:, None]
    # A ball about a corner may fill little of the cell, so the rule is shrunk towards that corner.
    at_corner = ~offsets.any(axis=2)
    corners = np.eye(mesh.dimension + 1)[:, 1:] if mesh.is_simplicial else np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    height = mesh.volumes[cells] / mesh.diameters[cells] ** (mesh.dimension - 1)
    height *= (1, 2, 6)[mesh.dimension - 1] if mesh.is_simplicial else 1
    shrink = np.where(at_corner.any(axis=1), np.minimum(1, mollifier.reach / height), 1)[:, None, None]
    anchor = (at_corner @ corners)[:, None]
    nodes = anchor + shrink * (reference - anchor)
    shapes = mesh.shape_values(nodes)
    if mesh.is_simplicial:
        measure = mesh.volumes[cells, None] * weights
    else:
        measure = np.abs(np.linalg.det(np.einsum("pad,pqar->pqdr", offsets, mesh.shape_gradients(nodes)))) * weights
    measure = measure * shrink[:, 0] ** mesh.dimension / mollifier.integrals(mesh.dimension)[0]
    distance = -(shapes @ offsets)
    value, slope = mollifier.profile(np.einsum("pqd,pqd->pq", distance, distance))
    kernels = np.concatenate([(value * measure)[..., None], (slope * measure)[..., None] * distance], axis=2)
    return (kernels.transpose(0, 2, 1) @ shapes).transpose(1, 0, 2)


class DirectSum:
    """Each rank integrates over its own cells, for every vertex near them, and PETSc adds the shares."""

    def __init__(self, space: Space, mollifier: Mollifier) -> None:
        mesh, whole = space.local, space.whole
        self._dimension = dimension = whole.dimension
        cells, targets = _near_pairs(mesh, whole.points, mollifier.reach)
        touched, rows = np.unique(targets, return_inverse=True)
        coarse = whole.median_diameter > mollifier.width / 4
        # Cells as wide as the ball need a rich rule, and a small mesh can afford a richer one.
        degree = {1: (20, 120, 120), 2: (8, 20, 44), 3: (4, 8, 14)}[dimension][
            coarse * (1 + (whole.cell_count < 10_000))
        ]
        chunks = max(1, len(cells) * len(reference_rule(mesh, degree)[1]) // _POINTS_PER_CHUNK)
        pieces = zip(np.array_split(cells, chunks), np.array_split(targets, chunks), strict=True)
        moments = np.concatenate([_moments(mesh, c, whole.points[t], mollifier, degree) for c, t in pieces], axis=1)
        where = np.repeat(rows, mesh.cells.shape[1]), mesh.cells[cells].ravel()
        blocks = [sparse.csr_array((m.ravel(), where), shape=(len(touched), len(mesh.points))) for m in moments]
        self._matrix = sparse.vstack(blocks, format="csr")
        starts = np.arange(dimension + 1)[:, None] * len(whole.points)
        size = (dimension + 1) * len(whole.points)
        self._relay = Relay(space.comm, size, (starts + touched).ravel(), (starts + space.numbers).ravel())
        covered = self._integrals(np.ones(len(mesh.points)))
        self.coverage, self.coverage_gradient = covered[0], covered[1:]
        normalized = mollifier.extension == "normalized"
        self._lean = self.coverage_gradient / self.coverage * normalized
        self._divisor = self.coverage if normalized else 1.0

    def _integrals(self, field: np.ndarray) -> np.ndarray:
        return self._relay(self._matrix @ field).reshape(self._dimension + 1, -1)

    def apply(self, fields: np.ndarray) -> np.ndarray:
        return np.concatenate(list(map(self._gradient, np.atleast_2d(fields))))

    def transpose(self, shares: np.ndarray) -> np.ndarray:
        return np.array(list(map(self._gradient_transposed, np.split(shares, len(shares) // self._dimension))))

    def _gradient(self, field: np.ndarray) -> np.ndarray:
        integrals = self._integrals(field)
        return (integrals[1:] - self._lean * integrals[0]) / self._divisor

    def _gradient_transposed(self, share: np.ndarray) -> np.ndarray:
        share = share / self._divisor
        return self._relay.transpose(np.concatenate([-(self._lean * share).sum(axis=0), *share])) @ self._matrix
