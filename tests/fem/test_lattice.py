"""Built-in meshes, and what is done to keep a large mesh small."""

import numpy as np
import pytest
from support import EVERYTHING, box, changed, small_coupled, stacked

import thermo_fd
from thermo_fd.arrays import native
from thermo_fd.fem import space
from thermo_fd.fem.mollifier import lattice
from thermo_fd.fem.solvers import guess, linear_solver, workspace
from thermo_fd.model.geometry import mesh
from thermo_fd.model.geometry.lattice import Lattice
from thermo_fd.stepping import runners

BOX = {
    "mesh": box(5, 4, 3) | {"size": [1, 0.9, 0.5]},
    "mollifier__radius": 1.0,
    "model__velocity": ["speed * (1 + y)", 0.1, "0.2 * x"],
    "quantities__probe__at": [0.4, 0.6, 0.1],
}
# Each threshold, and a value at which a small mesh passes it.
AS_IF_LARGE = [
    (lattice, "_LEAST_CELLS", 0),
    (space, "_POINTS_AT_ONCE", 0),
    (mesh, "_CELLS_AT_ONCE", 50),
    (native, "_MOST_SCRATCH_KEPT", 0),
    (runners, "_LARGE_MESH", 0),
    *((module, "LARGE_MESH", 0) for module in (guess, linear_solver, workspace)),
]


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_ways_of_a_large_mesh_give_the_same_results(monkeypatch, dimension):
    found = []
    for thresholds in ([], AS_IF_LARGE):
        for threshold in thresholds:
            monkeypatch.setattr(*threshold)
        case = changed(EVERYTHING, **BOX) if dimension == 3 else small_coupled(mesh__cells=[40, 40])
        simulation = thermo_fd.Simulation(case)
        slopes = simulation.reduced_functional(next(iter(case.quantities)), ["T1", "A1"]).derivative()
        found.append([*stacked(simulation.solve()).ravel(), *(slope.dat.data_ro[0] for slope in slopes)])
    assert found[1] == pytest.approx(found[0], rel=1e-8, abs=1e-10)


@pytest.mark.parametrize("divisions", [[7], [3, 4], [1, 5], [3, 1, 4], [4, 3, 5]])
def test_a_lattice_knows_by_formula_what_its_cells_would_show(divisions):
    built = Lattice([2.0, 1.0, 0.5][: len(divisions)], divisions)
    plain = mesh.Mesh(built.points, built.cells)
    assert all(map(np.array_equal, built.exterior, plain.exterior))
    assert [built.h, built.median_diameter] == pytest.approx([plain.h, plain.median_diameter])
    points = np.random.default_rng(0).uniform(-0.1, 1.1, (200, len(divisions))) * built.points.max(axis=0)
    assert all(map(np.allclose, built.locate(points), plain.locate(points)))
    for ranks in (2, 3, 5):
        for whole in (built, plain):
            shares = np.concatenate([whole.share_of(rank, ranks) for rank in range(ranks)])
            assert np.array_equal(np.sort(shares), np.arange(built.cell_count))


def test_a_solve_never_makes_all_the_cells_of_a_lattice():
    case = small_coupled(mesh__cells=[240, 240], time__end=0.04)
    thermo_fd.check(case)
    assert thermo_fd.Simulation(case).solve().quantities["heat"] == pytest.approx(1, abs=0.01)
    assert "cells" not in vars(case.mesh)
