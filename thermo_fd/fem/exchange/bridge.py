"""Between Firedrake Functions and arrays on the whole mesh. A Function may live on any mesh with the same vertices."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from scipy import sparse

from thermo_fd.arrays.operations import Sparse
from thermo_fd.errors import InputError
from thermo_fd.fem.exchange.meshes import FiredrakeMesh, firedrake_mesh
from thermo_fd.fem.parallel import total
from thermo_fd.fem.space import Space
from thermo_fd.model.geometry.given import on_cells
from thermo_fd.model.geometry.mesh import Mesh, find_rows

Function: TypeAlias = Any


def is_number(value: Any) -> bool:
    """A float, or a Function in the R space."""
    return isinstance(value, numbers.Real) or value.function_space().ufl_element().family() == "Real"


def number_of(value: Any) -> float:
    return float(value if isinstance(value, numbers.Real) else value.dat.data_ro[0])


def mesh_of(value: Any, key: str) -> FiredrakeMesh | None:
    """None for a constant."""
    meshes = ufl.domain.extract_domains(value)
    if len(meshes) > 1:
        raise InputError(f"{key}: it mixes Functions from different meshes.")
    return meshes[0] if meshes else None


def local_part(mesh: FiredrakeMesh, key: str) -> Mesh:
    """This rank's own cells, with the vertices numbered as in P1."""
    coordinates, space = mesh.coordinates, mesh.coordinates.function_space()
    element, cell = space.ufl_element(), mesh.ufl_cell()
    if mesh.extruded or cell.cellname not in ("interval", "triangle", "quadrilateral", "tetrahedron"):
        raise InputError(f"{key}: use a mesh of intervals, triangles, quadrilaterals or tetrahedra.")
    if (
        element.family() not in ("Lagrange", "Q")
        or element.degree() != 1
        or space.value_size != cell.topological_dimension
    ):
        raise InputError(f"{key}: a periodic, curved or immersed mesh cannot be used.")
    points = np.array(coordinates.dat.data_ro_with_halos).reshape(-1, space.value_size)
    return Mesh(points, np.array(space.cell_node_map().values))


class Bridge:
    """One Firedrake mesh, matched to the `whole` one. It reads P1, DG0 and DG1 Functions, and every rank must call."""

    def __init__(self, mesh: FiredrakeMesh, whole: Mesh, key: str) -> None:
        self.mesh, self._whole, self._key, self.local = mesh, whole, key, local_part(mesh, key)
        self.P1, self.reals = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
        self.numbers = self._matched(self._vertex_numbers())
        self._readers: dict[Any, Sparse] = {}

    def _matched(self, numbers: np.ndarray) -> np.ndarray:
        if total(self.mesh.comm, np.array([np.sum(numbers < 0)]))[0]:
            raise InputError(
                f"{self._key}: it lives on another mesh. Build it on Simulation.mesh, or give the case that mesh."
            )
        return numbers

    def _vertex_numbers(self) -> np.ndarray:
        points, whole = self.local.points, self._whole.points
        if points.shape[1] != whole.shape[1] or self.P1.dim() != len(whole):
            return np.full(1, -1)
        if ((numbers := find_rows(whole, points)) >= 0).all():
            return numbers
        from scipy.spatial import KDTree  # the same mesh, built by other arithmetic

        distances, numbers = KDTree(whole).query(points)
        return np.where(distances < 1e-6 * self._whole.diameters.min(), numbers, -1)

    @cached_property
    def cell_numbers(self) -> np.ndarray:
        cells = np.sort(self.numbers[self.local.cells], axis=1)
        if cells.shape[1] != self._whole.cells.shape[1]:
            return self._matched(np.full(1, -1))
        return self._matched(find_rows(np.sort(self._whole.cells, axis=1), cells))

    def broken(self, degree: int, variant: str = "equispaced") -> Any:
        family = "DG" if self.local.is_simplicial else "DQ"
        return fd.FunctionSpace(self.mesh, family, degree, variant=variant if degree else None)

    def _reader(self, space: Any) -> Sparse:
        """From this rank's entries of a Function to its share of the array. At a vertex, DG1 is averaged by volume."""
        if (element := space.ufl_element()) not in self._readers:
            space = space if ufl.duals.is_primal(space) else space.dual()
            whole, nodes = self._whole, space.cell_node_map().values
            if element == self.P1.ufl_element():
                columns = np.arange(self.P1.dof_dset.size)
                rows, weights, size = self.numbers[columns], np.ones(len(columns)), len(whole.points)
            elif element.degree() == 0:
                rows, columns, weights, size = self.cell_numbers, nodes[:, 0], np.ones(len(nodes)), len(whole.cells)
            else:
                corners, size = nodes.shape[1], len(whole.points)
                rows, columns = self.numbers[self.local.cells].ravel(), nodes.ravel()
                around = np.bincount(whole.cells.ravel(), whole.volumes.repeat(corners))
                weights = whole.volumes[self.cell_numbers].repeat(corners) / around[rows]
            self._readers[element] = sparse.csr_array((weights, (rows, columns)), shape=(size, space.dof_dset.size))
        return self._readers[element]

    def array(self, function: Function) -> np.ndarray:
        """Over the whole mesh's vertices or, for DG0, its cells. It reads a Cofunction on P1 too."""
        return total(self.mesh.comm, self._reader(function.function_space()) @ function.dat.data_ro)

    def cofunction(self, gradient: np.ndarray, space: Any) -> Function:
        """The transpose of `array`."""
        result = fd.Cofunction(space.dual())
        result.dat.data_wo[...] = gradient @ self._reader(space)
        return result

    def function(self, value: Any, name: str | None = None) -> Function:
        """A number in the R space, which pyadjoint tapes where it would not tape a Constant, or a P1 field."""
        function = fd.Function(self.P1 if np.ndim(value) else self.reals, name=name)
        function.dat.data_wo[...] = value[self.numbers[: self.P1.dof_dset.size]] if np.ndim(value) else value
        return function

    def sampled(self, name: str, value: Any) -> dict[str, Function]:
        """Functions that `array` can read, for any scalar Function or expression. Firedrake tapes the interpolation."""
        if isinstance(value, fd.Function) and value.ufl_element() == self.P1.ufl_element():
            return {name: value}
        degrees = {name: 1, on_cells(name): 0}
        return {own: fd.Function(self.broken(degree)).interpolate(value) for own, degree in degrees.items()}


class Bridges:
    """A bridge for each mesh that Functions come from. `home` is the one whose Functions are handed out."""

    def __init__(self, space: Space) -> None:
        self._space, self._whole, self._known = space, space.whole, dict[int, Bridge]()

    @cached_property
    def own_mesh(self) -> FiredrakeMesh:
        return firedrake_mesh(self._whole, self._space.walls, self._space.comm)

    @property
    def mesh(self) -> FiredrakeMesh:
        original = self._whole.original.value
        return original if original is not None and original.comm.size == self._space.comm.size else self.own_mesh

    def to(self, mesh: FiredrakeMesh, key: str = "values") -> Bridge:
        if id(mesh) not in self._known:
            with pyadjoint.stop_annotating():
                self._known[id(mesh)] = Bridge(mesh, self._whole, key)
        return self._known[id(mesh)]

    @cached_property
    def home(self) -> Bridge:
        return self.to(self.mesh)

    def array(self, value: Any) -> Any:
        """A number, or an array on the whole mesh."""
        return number_of(value) if is_number(value) else self.to(value.function_space().mesh()).array(value)

    def cotangent(self, gradient: Any, primal: Any) -> Any:
        """A gradient by `array(primal)`, as pyadjoint wants it for `primal`."""
        if isinstance(primal, float):
            return gradient
        space = primal.function_space()
        if not is_number(primal):
            return self.to(space.mesh()).cofunction(gradient, space)
        result = fd.Cofunction(space.dual())
        result.dat.data_wo[...] = gradient
        return result
