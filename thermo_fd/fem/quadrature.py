"""Gauss rules on a mesh's cells."""

import FIAT
import numpy as np

from thermo_fd.model.geometry.mesh import Mesh


def reference_rule(mesh: Mesh, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The points on the reference cell, and their weights, which sum to one."""
    rule = FIAT.create_quadrature(FIAT.ufc_simplex(mesh.dimension if mesh.is_simplicial else 1), degree)
    points, weights = np.array(rule.get_points()), np.array(rule.get_weights())
    if mesh.is_simplicial:
        return points, weights / weights.sum()
    return np.stack(np.meshgrid(points, points), axis=-1).reshape(-1, 2), np.outer(weights, weights).ravel()


def weights_in_cells(mesh: Mesh, degree: int) -> np.ndarray:
    """Over (cell, point)."""
    reference, weights = reference_rule(mesh, degree)
    if mesh.is_simplicial:
        return np.outer(mesh.volumes, weights)
    jacobians = np.einsum("cad,qar->cqdr", mesh.points[mesh.cells], mesh.shape_gradients(reference))
    return np.ascontiguousarray(np.abs(np.linalg.det(jacobians)) * weights)
