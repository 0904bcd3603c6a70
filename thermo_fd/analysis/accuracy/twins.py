"""A case at other resolutions, each set up when it is first needed and then kept."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.inputs.case.casefile import with_classes
from thermo_fd.model import limits
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.geometry import meshing
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.jumps import with_jumps_moved, with_ramps
from thermo_fd.workbench import Workbench

# Each output is an array of numbers on one scale, such as a quantity at several times.
Outputs = list[np.ndarray]


class Measured(NamedTuple):
    outputs: Outputs
    ailments: list[Ailment]


# What is read from each twin, to be compared.
Measure = Callable[[Workbench], Measured]


class TwinMesh(NamedTuple):
    """`ratio` is that between its cells and those of the next twin towards the case's own mesh."""

    mesh: Mesh
    ratio: float


class Twins:
    """A case at about h / 2^space and τ / 2^time, with 2^sizes times as many size classes to a doubling."""

    def __init__(self, bench: Workbench) -> None:
        self.base = bench
        self._benches = {(0, 0): bench}
        self._meshes: dict[int, TwinMesh | None] = {0: TwinMesh(bench.case.mesh, 1.0)}
        self._prolongations: dict[int, Any] = {}
        self._classes: dict[int, Twins] = {}

    def _new_mesh(self, space: int) -> TwinMesh | None:
        if space < 0:
            nearer = self.mesh(space + 1)
            coarser = meshing.about_twice_as_coarse(nearer.mesh) if nearer else None
            return TwinMesh(*coarser) if coarser else None
        own = self.base.case.mesh
        cells = own.cell_count * 2 ** (space * own.dimension)
        limits.require_at_most(cells, limits.CELLS, "mesh (refined to measure its error)", "cells")
        return TwinMesh(meshing.refined(self._existing_mesh(space - 1)), 2.0)

    def mesh(self, space: int) -> TwinMesh | None:
        """None if there is no mesh so coarse."""
        if space not in self._meshes:
            self._meshes[space] = self._new_mesh(space)
        return self._meshes[space]

    def _existing_mesh(self, space: int) -> Mesh:
        found = self.mesh(space)
        assert found is not None, "ask `mesh` whether there is one"
        return found.mesh

    def per_doubling(self, sizes: int) -> int:
        """Of a case with size classes."""
        return math.ceil((self.base.case.classes.per_doubling or 1) * 2.0**sizes)

    def finer(self) -> Workbench:
        """Twice as fine in every resolution that the case has."""
        case = self.base.case
        return self.at(int(not case.vessel), 1, int(case.classes.per_doubling is not None))

    def at(self, space: int, time: int, sizes: int = 0) -> Workbench:
        if sizes:
            if sizes not in self._classes:
                other = with_classes(self.base.case, self.per_doubling(sizes))
                self._classes[sizes] = Twins(Workbench(other, self.base.comm))
            return self._classes[sizes].at(space, time)
        if (space, time) not in self._benches:
            case = self.base.case
            if time:
                steps = replace(case.time, subdivisions=case.time.subdivisions * 2**time)
                self._benches[space, time] = self.at(space, 0).with_time(steps)
            else:
                self._benches[space, time] = Workbench(replace(case, mesh=self._existing_mesh(space)), self.base.comm)
        return self._benches[space, time]

    def can_coarsen(self) -> bool:
        """Whether the mesh is a built-in one that is the exact refinement of its coarser twin."""
        own, coarser = self.base.case.mesh.divisions, self.mesh(-1)
        return coarser is not None and own == tuple(2 * count for count in coarser.mesh.divisions or ())

    def space_gap(self, space: int, coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        """The L² distance, per time and field, from states on one mesh to states on the next finer."""
        if space not in self._prolongations:
            mesh = self._existing_mesh(space)
            self._prolongations[space] = mesh.sampling(*mesh.locate(self._existing_mesh(space + 1).points))
        prolonged = (self._prolongations[space] @ coarse.reshape(-1, coarse.shape[-1]).T).T.reshape(fine.shape)
        return self.at(space + 1, 0).norms(fine - prolonged)

    @cached_property
    def averaged(self) -> Twins | None:
        """The twins of the case with its jumps in space averaged, if it has any that are only sampled."""
        case = self.base.case
        if case.averaged_jumps or with_ramps(case) is case:
            return None
        return Twins(Workbench(replace(case, averaged_jumps=True), self.base.comm))

    @cached_property
    def moved(self) -> Twins:
        """The twins of the case with each jump that lies inside cells moved by one."""
        return Twins(Workbench(with_jumps_moved(self.base.case), self.base.comm))

    @cached_property
    def moved_in_size(self) -> Twins:
        """The same for the jumps between size classes."""
        return Twins(Workbench(with_classes(self.base.case, self.per_doubling(0), jumps_moved=True), self.base.comm))
