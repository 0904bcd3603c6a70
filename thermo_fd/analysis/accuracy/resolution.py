"""A choice of mesh, time steps and size classes for a case."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from thermo_fd.analysis.accuracy import cost
from thermo_fd.inputs.case.casefile import with_classes
from thermo_fd.model import limits
from thermo_fd.model.case import Case, Time
from thermo_fd.model.geometry import meshing
from thermo_fd.model.geometry.lattice import Lattice


class Resolution(NamedTuple):
    """`cells` are those of a built-in mesh. A mesh from a file is refined `levels` more times instead."""

    cells: tuple[int, ...]
    levels: int
    step: float
    grading: int
    implicit: bool
    per_doubling: int | None

    @classmethod
    def of(cls, case: Case) -> Resolution:
        time = case.time
        return cls(
            case.mesh.divisions or (), 0, time.step, time.grading, time.implicit_blocking, case.classes.per_doubling
        )

    def differs_only_in_time(self, other: Resolution) -> bool:
        return (self.cells, self.levels, self.per_doubling) == (other.cells, other.levels, other.per_doubling)

    def time(self, case: Case) -> Time:
        return replace(case.time, step=self.step, grading=self.grading, implicit_blocking=self.implicit)

    def _size(self, case: Case) -> tuple[float, float, int]:
        """Its cells over those of the case, its steps, and its species. Nothing is built to find them."""
        own = case.mesh.divisions
        cells = math.prod(self.cells) / math.prod(own) if own else 2 ** (case.mesh.dimension * self.levels)
        steps = case.time.end / self.step * (1 + self.grading / 12)
        return cells, steps, len(replace(case.classes, per_doubling=self.per_doubling))

    def work(self, case: Case) -> float:
        return cost.work(case, *self._size(case))

    def fits(self, case: Case) -> bool:
        """Whether it is within the size limits and accuracy.max_work."""
        cells, steps, species = self._size(case)
        is_small = (
            cells * case.mesh.cell_count <= limits.CELLS and cost.unknowns(case, cells, species) <= limits.UNKNOWNS
        )
        return (
            is_small and steps <= limits.STEPS and species <= limits.SPECIES and self.work(case) <= cost.max_work(case)
        )

    def applied_to(self, case: Case) -> Case:
        mesh, time = case.mesh, self.time(case)
        if self.per_doubling != case.classes.per_doubling:
            case = with_classes(case, replace(case.classes, per_doubling=self.per_doubling))
        if self.cells != (mesh.divisions or ()):
            mesh = meshing.with_divisions(mesh, self.cells)
        for _ in range(self.levels):
            mesh = meshing.refined(mesh)
        return replace(case, mesh=mesh, time=time)

    def keys(self, applied: Case) -> dict[str, Any]:
        """Those that turn the case as it was written into the one that this was `applied` to."""
        mesh = applied.mesh
        keys: dict[str, Any] = {"mesh.cells": list(self.cells)} if self.cells else {}
        if isinstance(mesh, Lattice) and not mesh.is_regular:
            keys["mesh.stretch"] = mesh.stretch
        if applied.resolved["mesh"].get("refine") or not self.cells:
            keys["mesh.refine"] = 0 if self.cells else mesh.refinements
        keys |= {"mesh.jumps": "averaged"} if applied.averaged_jumps else {}
        keys = {} if applied.vessel else keys
        keys |= {"sizes.per_doubling": self.per_doubling} if self.per_doubling else {}
        keys |= {"time.step": self.step, "time.scheme": applied.time.scheme}
        keys |= {"time.grading": self.grading} if self.grading else {}
        return keys | ({"time.blocking": "implicit"} if self.implicit else {})
