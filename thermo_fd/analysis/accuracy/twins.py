"""A case at other resolutions, each set up when it is first needed and then kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.interpolation import has_points, read_like
from thermo_fd.inputs.case.casefile import with_classes
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.geometry import meshing
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.jumps import as_sampled
from thermo_fd.model.quadrature.means import Integration
from thermo_fd.model.sizes.classes import Classes
from thermo_fd.workbench import Values, Workbench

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
    """A case at about h / 2^space and τ / 2^time, with 2^sizes times as many size classes to a doubling.

    Those that are `for_errors` read points as the case does, and may have an `integration` of its data.
    """

    def __init__(self, bench: Workbench, for_errors: bool = False, integration: Integration | None = None) -> None:
        self.base, self._is_for_errors, self.integration = bench, for_errors, integration
        self._variants: dict[str, Twins] = {}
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

    def _bench(self, case: Case, ratio: float = 1.0) -> Workbench:
        """Its cells are `ratio` times those of the case."""

        def prepare(case: Case) -> Case:
            case = (self.integration or as_sampled)(case)
            return read_like(case, self.base.case.mesh, ratio) if self._is_for_errors else case

        return Workbench(case, self.base.comm, prepare)

    def with_classes(self, classes: Classes) -> Workbench:
        return self._bench(with_classes(self.base.case, classes))

    def at(self, space: int, time: int, sizes: int = 0) -> Workbench:
        case = self.base.case
        if sizes:
            if sizes not in self._classes:
                bench = self.with_classes(replace(case.classes, per_doubling=self.per_doubling(sizes)))
                self._classes[sizes] = Twins(bench, self._is_for_errors, self.integration)
            return self._classes[sizes].at(space, time)
        if (space, time) not in self._benches:
            if time:
                steps = replace(case.time, subdivisions=case.time.subdivisions * 2**time)
                self._benches[space, time] = self.at(space, 0).with_time(steps)
            else:
                coarser = math.prod(twin.ratio for level in range(space, 0) if (twin := self.mesh(level)))
                ratio = coarser if space < 0 else 0.5**space
                self._benches[space, time] = self._bench(replace(case, mesh=self._existing_mesh(space)), ratio)
        return self._benches[space, time]

    def for_errors(self, values: Values | None, varied: Collection[str] = (), lower: bool = False) -> Twins:
        """The runs for Richardson's rule at these parameter values. The other arguments are those of `Integration`."""
        case = self.base.case
        integration = Integration(case, values or {}, varied, lower)
        if not (integration.is_needed or has_points(case)):
            return self
        if (key := integration.key) not in self._variants:
            bench = Workbench(case, self.base.comm, integration) if integration.is_needed else self.base
            self._variants[key] = Twins(bench, True, integration if integration.is_needed else None)
            self._variants[key]._meshes = self._meshes
        return self._variants[key]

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
