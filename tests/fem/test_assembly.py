"""The matrices that are summed from the cells, against Firedrake's own assembly."""

import firedrake as fd
import numpy as np
import pytest
from scipy import signal

import thermo_fd
from thermo_fd.arrays.graph import Shape
from thermo_fd.fem.mollifier.hartley import EvenConvolution
from thermo_fd.physics import forms

MESHES = {
    "line": lambda: fd.UnitIntervalMesh(19),
    "triangles": lambda: fd.UnitSquareMesh(4, 3),
    "quadrilaterals": lambda: fd.UnitSquareMesh(4, 5, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 2, 3),
}


@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize(("form", "on_wall"), [(forms.advection, False), (forms.through_wall, True)])
def test_a_form_and_its_transpose_are_firedrakes(kind, form, on_wall):
    mesh, rng = MESHES[kind](), np.random.default_rng(0)
    mesh.coordinates.dat.data[:] += 0.03 * rng.random(mesh.coordinates.dat.data.shape)
    simulation = thermo_fd.Simulation({"mesh": mesh, "time": {"end": 1, "step": 1}, "model": {"species": 1, "D": 1}})
    assembler, (size, dimension) = simulation._solver.discretisation.assembler, simulation.case.mesh.points.shape
    whole, order = rng.random((dimension + 2, size)), assembler.space.numbers
    *parts, left, right = map(simulation.function, whole)
    expected = fd.assemble(form(fd.as_vector(parts), right, left, (fd.ds if on_wall else fd.dx)(domain=mesh, degree=4)))
    shape = Shape(dimension, assembler.space.vertices.columns)
    forward, backward = assembler._assembly(form, 0 if on_wall else None, dimension, shape).functions
    *parts, left, right = whole[:, order]
    assert left @ assembler.matrix(forward(np.array(parts))[0]) @ right == pytest.approx(expected, rel=1e-12)
    seed = left[assembler.rows] * right[assembler.columns]
    assert np.sum(backward(seed[None]) * parts) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("padded", [(50,), (30, 45), (12, 20, 18)])
def test_the_hartley_convolution_is_scipys(padded):
    rng, window = np.random.default_rng(0), [length - 4 for length in padded]
    stencil = np.pad(rng.random([3] * len(padded)), [(2, 0)] * len(padded), "reflect")
    kernel = np.roll(np.pad(stencil, [(0, length - 5) for length in padded]), -2, range(len(padded)))
    values, inside = rng.random(window), tuple(slice(1, length - 2) for length in window)
    found = EvenConvolution(kernel, window, inside)(values)
    assert found == pytest.approx(signal.convolve(values, stencil, "same")[inside].ravel(), rel=1e-12)
