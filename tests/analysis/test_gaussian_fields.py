"""Gaussian fields against the dense formula of their covariance."""

import numpy as np
import pytest
from scipy import stats

from thermo_fd.analysis.fields.gaussian import GaussianField
from thermo_fd.model.geometry.lattice import Extent, Lattice
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.geometry.meshing import refined
from thermo_fd.model.settings.uq import Covariance, Distribution

FORMULAS = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "exponential": lambda r: np.exp(-r),
    "matern": lambda r: (1 + np.sqrt(3) * r) * np.exp(-np.sqrt(3) * r),
}


def field_on(mesh, kind, lengths):
    return GaussianField(Distribution("normal", {"mean": 3.0, "std": 2.0}, None, Covariance(kind, lengths, None)), mesh)


def dense(kind, lengths, points, others):
    return 4 * FORMULAS[kind](np.linalg.norm((points[:, None] - others) / lengths, axis=2))


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize(
    ("mesh", "lengths", "error"),
    [
        (Lattice([2.0, 1.0], [90, 60]), (0.3, 0.1), 1e-12),
        (Lattice([1.0, 1.0, 2.0], [5, 6, 7]), (0.4,), 1e-12),
        (Lattice([Extent(1.0, 5.0, 3.0)], [200]), (0.1,), 1e-12),
        (Lattice([Extent(2.0, 0.0, 4.0), 1.0], [80, 60]), (0.3, 0.1), 1e-4),
    ],
)
def test_the_product_is_that_of_the_dense_formula(kind, mesh, lengths, error):
    chosen = [0, 77, len(mesh.points) // 2, -1]
    units = np.zeros((len(mesh.points), 4))
    units[chosen, range(4)] = 1
    exact = dense(kind, lengths, mesh.points, mesh.points[chosen])
    assert np.abs(field_on(mesh, kind, lengths).times(units) - exact).max() < 4 * error


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("lengths", [(0.1,), (5.0,), (0.3, 0.1)])
def test_draws_are_normal_with_the_whole_covariance_up_to_the_walls(kind, lengths):
    field = field_on(Lattice([1.0] * len(lengths), [4] * len(lengths)), kind, lengths)
    points = np.array([[0, 0], [0.004, 0], [0.05, 0.05], [0.2, 0.1], [1, 0], [1, 1]])[:, : len(lengths)]
    points = np.unique(points, axis=0)
    draws = np.array([field.draw([7, k])(points) for k in range(600)])
    # Whitening shows an error in the fine detail as clearly as one in the variance.
    variances, axes = np.linalg.eigh(dense(kind, lengths, points, points))
    white = ((draws - 3) @ axes / np.sqrt(np.abs(variances)))[:, variances > 1e-8]
    assert np.abs(white.T @ white / 600 - np.eye(white.shape[1])).max() < 0.2
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


def test_a_draw_is_one_field_on_every_mesh():
    built_in = Lattice([1.0, 2.0], [6, 6])
    moved = built_in.points + 1e-3 * np.random.default_rng(0).random(built_in.points.shape)
    scattered = refined(Mesh(moved, built_in.cells))
    for coarse, fine in ((built_in, refined(built_in)), (scattered.parent, scattered), (built_in, scattered)):
        on_coarse, on_fine = (field_on(mesh, "exponential", (0.1,)).draw([1]) for mesh in (coarse, fine))
        both = on_fine(np.vstack([coarse.points, fine.points, moved]))
        assert both[: len(coarse.points)] == pytest.approx(on_coarse(coarse.points), abs=1e-9)
