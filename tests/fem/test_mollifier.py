import numpy as np
import pytest
from support import box, changed, mollified_in_unit_box, mollified_sum, ring

import thermo_fd

VARIANTS = [{"shape": s, "extension": e} for s in ("scaled", "unscaled") for e in ("normalized", "zero")]


def simulation(mesh, mollifier):
    tables = {"mesh": mesh, "time": {"end": 1, "step": 1}, "model": {"species": 1, "D": 1, "F": 1}}
    return thermo_fd.Simulation(changed(tables, mollifier=mollifier))


def convolution(built):
    return built._solver.discretisation.mollified_gradient.convolution


def plane(*axes):
    """P1 holds it exactly, so any error is the mollifier's."""
    return 1 + sum(k * axis for k, axis in zip((2, -1, 0.5), axes, strict=False))


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("cells", "tolerance"), [((40,), 1e-5), ((32, 32), 1e-3), ((6, 6), 3e-3), ((8, 8, 8), 1e-2)])
def test_matches_quadrature_inside_at_walls_and_in_corners(variant, cells, tolerance):
    mollifier = {"radius": 0.3, **variant}
    built = simulation(box(*cells), mollifier)
    points = built.case.mesh.points
    chosen = np.flatnonzero(np.isin(np.round(points * cells), [0, 1, 3, cells[0] // 2, cells[0]]).all(axis=1))
    (expected,) = mollified_in_unit_box([plane], points[chosen], mollifier, (400, 100, 36)[len(cells) - 1])
    found = built.mollified_gradient(plane(*points.T))[:, chosen]
    assert np.abs(found - expected).max() <= tolerance * np.abs(expected).max()


@pytest.mark.parametrize("extension", ["normalized", "zero"])
@pytest.mark.parametrize(("radius", "method"), [(0.25, "GridConvolution"), (0.04, "DirectSum")])
def test_matches_quadrature_around_a_hole(tmp_path, extension, radius, method):
    mollifier = {"radius": radius, "extension": extension}
    built = simulation(ring(tmp_path / "ring.msh"), mollifier)
    assert type(convolution(built)).__name__ == method
    mesh = built.case.mesh
    field = np.sin(5 * mesh.points[:, 0]) + mesh.points[:, 1] ** 2 + 1
    line, line_weights = np.polynomial.legendre.leggauss(24)
    a, b = (axis.ravel() for axis in np.meshgrid((line + 1) / 2, (line + 1) / 2))
    barycentric, weights = (
        np.column_stack([1 - a, a * b, a * (1 - b)]),
        np.outer(line_weights, line_weights).ravel() * a / 2,
    )
    nodes = np.einsum("qa,cad->cqd", barycentric, mesh.points[mesh.cells]).reshape(-1, 2)
    rule = nodes, np.outer(mesh.volumes, weights).ravel(), (field[mesh.cells] @ barycentric.T).reshape(1, -1)
    chosen = np.arange(0, len(field), 23)
    expected = np.vstack([mollified_sum(mesh.points[k], *rule, mollifier) for k in chosen])
    assert np.abs(built.mollified_gradient(field).T[chosen] - expected).max() <= 3e-3 * np.abs(expected).max()


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("cells", "radius"), [((30,), 0.3), ((12, 9), 0.4), ((12, 9), 0.05), ((4, 4, 4), 0.6)])
def test_transpose_is_exact(variant, cells, radius):
    built, rng = simulation(box(*cells), {"radius": radius, **variant}), np.random.default_rng(0)
    field, seed = (
        rng.standard_normal(len(built.case.mesh.points)),
        rng.standard_normal((len(cells), len(built.case.mesh.points))),
    )
    image = convolution(built).apply(field)
    assert abs(np.sum(image * seed) - field @ convolution(built).transpose(seed)[0]) <= 1e-12 * np.linalg.norm(
        image
    ) * np.linalg.norm(seed)


@pytest.mark.parametrize("radius", [0.3, 0.02])
def test_normalized_extension_ignores_an_offset(radius):
    built = simulation(box(10, 10), {"radius": radius})
    assert np.abs(built.mollified_gradient(np.full(121, 273.15))).max() < 1e-9


def test_a_radius_that_underflows_as_printed_gives_the_plain_gradient_inside():
    built = simulation(box(10, 10), {"radius": 0.01, "shape": "unscaled"})
    points = built.case.mesh.points
    inside = ((points > 0) & (points < 1)).all(axis=1)
    assert np.abs(built.mollified_gradient(plane(*points.T)).T[inside] - [2, -1]).max() < 1e-3
