"""A caller's Firedrake meshes and values, read into plain arrays. Every rank of the mesh must call."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import ufl

from thermo_fd.errors import InputError
from thermo_fd.fem.exchange.bridge import Bridge, local_part, mesh_of
from thermo_fd.fem.exchange.meshes import FiredrakeMesh
from thermo_fd.fem.parallel import total
from thermo_fd.model.geometry.curvature import shift_to_curved_walls
from thermo_fd.model.geometry.given import GivenField, GivenMesh
from thermo_fd.model.geometry.mesh import Mesh, Original, find_rows, unique_rows


def _marked(mesh: FiredrakeMesh, label: str, depth: int) -> dict[int, np.ndarray]:
    """For each marker, the local vertices of each facet or cell that has it."""
    plex, section = mesh.topology_dm, mesh.coordinates.function_space().dm.getLocalSection()
    if not plex.hasLabel(label):
        return {}
    vertices, entities, found = range(*plex.getDepthStratum(0)), range(*plex.getDepthStratum(depth)), {}
    for marker in plex.getLabelIdIS(label).indices.tolist():
        points = [point for point in plex.getStratumIS(label, marker).indices.tolist() if point in entities]
        closures = (plex.getTransitiveClosure(point)[0].tolist() for point in points)
        if rows := [[section.getOffset(p) for p in closure if p in vertices] for closure in closures]:
            found[marker] = np.array(rows)
    return found


def _whole_mesh(mesh: FiredrakeMesh, key: str) -> Mesh:
    """Vertices and cells are sorted, so that no partition changes their order."""
    local, comm = local_part(mesh, key), mesh.comm
    points = unique_rows(np.concatenate(comm.allgather(local.points)))[0]
    if len(points) != fd.FunctionSpace(mesh, "CG", 1).dim():
        raise InputError(f"{key}: the mesh has different vertices at one place, so its parts are not joined.")
    numbers = find_rows(points, local.points)
    cells = np.concatenate(comm.allgather(numbers[local.cells]))
    corners = np.sort(cells, axis=1)
    order = np.lexsort(corners.T[::-1])

    def everywhere(label: str, depth: int) -> dict[str, np.ndarray]:
        parts = comm.allgather({k: np.sort(numbers[rows], axis=1) for k, rows in _marked(mesh, label, depth).items()})
        markers = sorted({marker for part in parts for marker in part})
        return {str(k): unique_rows(np.concatenate([part[k] for part in parts if k in part]))[0] for k in markers}

    regions = {k: find_rows(rows, corners[order]) >= 0 for k, rows in everywhere("Cell Sets", local.dimension).items()}
    cells, boundaries = (corners if local.is_simplicial else cells)[order], everywhere("Face Sets", local.dimension - 1)
    whole = Mesh(points, cells, boundaries, regions=regions, original=Original(mesh))
    return replace(whole, shift_to_curve=shift_to_curved_walls(whole))


def _quadratics(bridge: Bridge, whole: Mesh, value: Any) -> np.ndarray:
    """From values inside each cell, so that a jump between cells stays sharp."""
    space, cells = bridge.broken(2, "spectral"), bridge.cell_numbers
    nodes, corners = space.cell_node_map().values, whole.cells.shape[1]
    values, *places = (
        fd.Function(space).interpolate(part).dat.data_ro[nodes] for part in (value, *fd.SpatialCoordinate(bridge.mesh))
    )
    result = np.zeros((len(whole.cells), corners, corners))
    if len(cells):
        # The nodes lie alike in every cell, so one gives the fit. The corners then take the whole mesh's order.
        weights = bridge.local.weights_in(np.zeros(nodes.shape[1], dtype=int), np.array(places)[:, 0].T)
        fit = np.linalg.pinv(np.einsum("na,nb->nab", weights, weights).reshape(len(weights), -1), rcond=1e-7)
        local = ((values - values[:, :1]) @ fit.T + values[:, :1]).reshape(-1, corners, corners)
        position = (bridge.numbers[bridge.local.cells][:, :, None] == whole.cells[cells, None]).argmax(axis=2)
        result[cells[:, None, None], position[:, :, None], position[:, None, :]] = local
    return total(bridge.mesh.comm, result)


class Importer:
    """Reads each mesh once, however many values live on it."""

    def __init__(self) -> None:
        self._meshes: dict[int, tuple[Mesh, Bridge]] = {}

    def _of(self, mesh: FiredrakeMesh, key: str) -> tuple[Mesh, Bridge]:
        if id(mesh) not in self._meshes:
            whole = _whole_mesh(mesh, key)
            self._meshes[id(mesh)] = whole, Bridge(mesh, whole, key)
        return self._meshes[id(mesh)]

    def _field(self, value: Any, mesh: FiredrakeMesh, key: str) -> GivenField:
        whole, bridge = self._of(mesh, key)
        vertices, *centres = map(bridge.array, bridge.sampled(key, value).values())
        at_centres = centres[0] if centres else vertices[whole.cells].mean(axis=1)
        return GivenField(whole, vertices, at_centres, _quadratics(bridge, whole, value), Original(value))

    def __call__(self, value: Any, key: str) -> Any:
        """A `GivenMesh`, a `GivenField` or a number. A vector becomes a list."""
        with pyadjoint.stop_annotating():
            if isinstance(value, fd.mesh.MeshGeometry):
                return GivenMesh(self._of(value, key)[0])
            parts = [
                float(part) if (mesh := mesh_of(part, key)) is None else self._field(part, mesh, key)
                for part in components(value, key)
            ]
        return parts if value.ufl_shape else parts[0]


def components(value: Any, key: str) -> list[Any]:
    """A scalar alone, or the entries of a vector."""
    if not isinstance(value, ufl.core.expr.Expr) or ufl.algorithms.extract_arguments(value):
        raise InputError(f"{key}: expected a Function or a UFL expression, but got {type(value).__name__}.")
    if len(value.ufl_shape) > 1:
        raise InputError(f"{key}: expected a scalar or a vector, but got a tensor. See medium.dispersivity.")
    return [value[index] if index else value for index in itertools.product(*map(range, value.ufl_shape))]
