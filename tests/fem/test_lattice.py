import numpy as np
import pytest
from support import EVERYTHING, box, changed, stacked

import thermo_fd
from thermo_fd.fem import space

BOX = {
    "mesh": box(5, 4, 3) | {"size": [1, 0.9, 0.5]},
    "mollifier__radius": 1.0,
    "model__velocity": ["speed * (1 + y)", 0.1, "0.2 * x"],
}


def test_a_sample_of_cells_gives_what_the_whole_firedrake_mesh_does(monkeypatch):
    found = []
    for least in (np.inf, 0):
        monkeypatch.setattr(space, "_LEAST_CELLS_FOR_A_SAMPLE", least)
        simulation = thermo_fd.Simulation(changed(EVERYTHING, **BOX, quantities__probe__at=[0.4, 0.6, 0.1]))
        slopes = simulation.reduced_functional("mixed", ["layer", "T1", "heating"]).derivative()
        found.append([*stacked(simulation.solve()).ravel(), *(slope.dat.data_ro[0] for slope in slopes)])
    assert found[1] == pytest.approx(found[0], rel=1e-8, abs=1e-10)
