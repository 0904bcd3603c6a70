"""All that a case's runs share, whatever their parameters. Each part is built when first needed."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from thermo_fd.arrays.graph import Expr, Shape, constant
from thermo_fd.arrays.operations import rows_of
from thermo_fd.fem.assembly import Assembler
from thermo_fd.fem.equations import SolverBank
from thermo_fd.fem.exchange.bridge import Bridges
from thermo_fd.fem.mollifier.gradient import MollifiedGradient
from thermo_fd.fem.parallel import Comm
from thermo_fd.fem.solvers.banded import Band
from thermo_fd.fem.solvers.workspace import Workspace
from thermo_fd.fem.space import Points, Space
from thermo_fd.model.case import Case
from thermo_fd.model.fields import CARRIED, HEAD, Family
from thermo_fd.physics.sizes.formulas import all_rows

# An expression for each family, by its name, with one row per field.
State = Mapping[str, Expr]


def stored_name(family: Family) -> str:
    return f"stored {family.name}"


class Discretisation:
    """For each family that has walls, `dirichlet` gives the wall that sets each field at each vertex, or -1.

    `shapes` has each family's shape. `memories` has those of the further arrays that the steps keep at the vertices.
    Nothing here depends on the time grid, so cases that differ only in that can share it.
    """

    def __init__(self, case: Case, comm: Comm) -> None:
        self._case = case
        self.space = Space(case.mesh, [wall.facets for wall in case.walls], comm, case.axisymmetric)
        self.assembler, self.bridges = Assembler(self.space), Bridges(self.space)
        band, workspace = Band(self.assembler), Workspace(self.assembler)
        self.shapes = {family.name: Shape(len(family.fields), self.space.vertices.columns) for family in case.families}
        stored = [family for family in case.families.of_kind(*CARRIED) if case.stored(family).is_kept]
        self.memories = {stored_name(family): self.shapes[family.name] for family in stored}
        self.memories |= dict.fromkeys(case.families.derived, Shape(1, self.space.vertices.columns))
        self._wall_vertices = [case.mesh.vertices_of(wall.facets) for wall in case.walls]
        walled, options = [family for family in case.families if family.has_walls], case.settings.solver.petsc
        self.dirichlet = {family.name: self._setting_walls(family) for family in walled}
        self.solvers = {
            f.name: SolverBank(workspace, band, f.fields, self.dirichlet[f.name] >= 0, options) for f in walled
        }

    def _setting_walls(self, family: Family) -> np.ndarray:
        """Where two walls meet, the later one sets the value."""
        setter = np.full(self.shapes[family.name].extent, -1)
        for number, (wall, vertices) in enumerate(zip(self._case.walls, self._wall_vertices, strict=True)):
            rows = [condition.kind in ("value", "rate") for condition in wall.conditions[family.name]]
            setter[np.outer(rows, np.isin(self.space.numbers, vertices))] = number
        if family.kind == "head" and all(w.conditions[HEAD][0].kind in ("flux", "no-flow") for w in self._case.walls):
            setter[0, self.space.numbers == 0] = len(self._case.openings)  # any level will do, so one vertex is held
        return setter

    @cached_property
    def given(self) -> dict[str, dict[str, np.ndarray]]:
        """For each of the case's Firedrake values, this rank's part of its arrays by name."""
        return {
            leaf: {name: self.space.local_part(name, array) for name, array in field.on(self._case.mesh).items()}
            for leaf, field in self._case.given.items()
        }

    @property
    def heat_solvers(self) -> SolverBank:
        return self.solvers["theta"]

    def fields_of(self, state: State) -> dict[str, Callable[[], Expr]]:
        """Each field by its name, as `Formulas` takes them."""
        owners = self._case.families.owners.items()
        fields = {name: partial(rows_of, state[f.name], self.shapes[f.name], row) for name, (f, row) in owners}
        fields |= {
            all_rows(f.fields): partial(rows_of, state[f.name], self.shapes[f.name], 0, len(f.fields))
            for f in self._case.families
        }
        return {**fields, **{name: partial(state.__getitem__, name) for name in self._case.families.derived}}

    @cached_property
    def wall_points(self) -> list[tuple[Points, Callable[[Expr], Expr]]]:
        """Each opening's vertices, and the map that puts values there into a field of zeros."""
        near = [
            np.linalg.norm(self._case.mesh.points - w.at, axis=1) <= w.radius + self._case.mesh.h
            for w in self._case.wells
        ]
        return [self.space.subset(vertices) for vertices in (*self._wall_vertices, *map(np.flatnonzero, near))]

    @cached_property
    def well_shares(self) -> dict[str, Expr]:
        """How each well's water is spread over the vertices."""
        shares = {well.name: self.space.shares_of_a_ball(well.at, well.radius) for well in self._case.wells}
        return {name: constant(values, self.space.vertices.columns) for name, values in shares.items()}

    def wall_normals(self, wall: int) -> np.ndarray:
        """An outward direction at each of this rank's vertices, with one row per axis. It is zero off the wall."""
        mesh, facets = self._case.mesh, self._case.walls[wall].facets
        normals = np.zeros(mesh.points.shape)
        np.add.at(normals, mesh.exterior[0][facets], mesh.normals[facets, None])
        return normals[self.space.numbers].T

    @cached_property
    def mollified_gradient(self) -> MollifiedGradient:
        assert self._case.mollifier is not None
        return MollifiedGradient(self.space, self._case.mollifier)

    def reset_solvers(self) -> None:
        for bank in self.solvers.values():
            bank.reset()
