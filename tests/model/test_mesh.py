import numpy as np
import pytest

from thermo_fd.model.geometry.lattice import Lattice
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.geometry.meshing import refined
from thermo_fd.model.kernels import KERNELS, Aggregation
from thermo_fd.model.sizes.classes import Classes


@pytest.mark.parametrize("built_in", [True, False])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_refinement_is_nested_and_keeps_the_boundaries(dimension, built_in):
    coarse = Lattice([2.0, 1.0, 0.5][:dimension], [3, 2, 2][:dimension])
    fine = refined(coarse if built_in else Mesh(coarse.points, coarse.cells, coarse.boundaries))
    assert fine.volumes.sum() == pytest.approx(coarse.volumes.sum())
    assert len(fine.exterior[0]) == len(coarse.exterior[0]) * 2 ** (dimension - 1)
    assert len(fine.boundaries["right"]) == len(coarse.boundaries["right"]) * 2 ** (dimension - 1)
    assert (fine.points[fine.boundaries["right"], 0] == 2).all()
    field, probes = (
        np.random.default_rng(0).random(len(coarse.points)),
        np.random.default_rng(1).random((50, dimension)) / 2,
    )
    prolonged = coarse.sampling(*coarse.locate(fine.points)) @ field
    assert fine.sampling(*fine.locate(probes)) @ prolonged == pytest.approx(
        coarse.sampling(*coarse.locate(probes)) @ field
    )


def test_kernels_by_hand():
    assert KERNELS["brownian"](*Classes(8).pairs)[0, 7] == pytest.approx(3 * 1.5)
    assert KERNELS["shear"](*Classes(8).pairs)[0, 7] == pytest.approx(27)
    assert Aggregation(Classes(3), np.full((3, 3), 2.0), True).kernel.tolist() == [[2, 2, 0], [2, 0, 0], [0, 0, 0]]
