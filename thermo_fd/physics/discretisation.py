"""All that a case's runs share, whatever their parameters. Each part is built when first needed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from thermo_fd.arrays.graph import Expr
from thermo_fd.fem.assembly import Assembler
from thermo_fd.fem.equations import SolverBank
from thermo_fd.fem.mollifier.gradient import MollifiedGradient
from thermo_fd.fem.space import Site, Space
from thermo_fd.model.case import Case, field_names
from thermo_fd.model.timegrid import pulse_edges


class Discretisation:
    """`dirichlet` has, for θ and each u_i, the wall that sets each vertex's value, or -1."""

    def __init__(self, case: Case, comm: Any) -> None:
        self.case = case
        self.space = Space(case, comm)
        self.assembler = Assembler(self.space)
        self.edges = pulse_edges(case.driving_expressions())
        self._wall_vertices = [np.unique(case.mesh.exterior[0][wall.facets]) for wall in case.walls]
        self.dirichlet = np.full((1 + case.species, len(self.space.numbers)), -1)
        # Where two walls meet, the later one sets the value.
        for number, (wall, vertices) in enumerate(zip(case.walls, self._wall_vertices, strict=True)):
            rows = [condition.kind == "value" for condition in (wall.conditions.theta, *wall.conditions.u)]
            self.dirichlet[np.outer(rows, np.isin(self.space.numbers, vertices))] = number
        names, options = field_names(case.species), case.settings.solver.petsc
        self.heat_solvers = SolverBank(self.assembler, names[:1], self.dirichlet[:1] >= 0, options)
        self.mobile_solvers = SolverBank(self.assembler, names[1 : 1 + case.species], self.dirichlet[1:] >= 0, options)

    @cached_property
    def wall_sites(self) -> list[tuple[Site, Callable[[Expr], Expr]]]:
        return [self.space.subset(vertices) for vertices in self._wall_vertices]

    @cached_property
    def mollified_gradient(self) -> MollifiedGradient:
        assert self.case.mollifier is not None
        return MollifiedGradient(self.space, self.case.mollifier)

    def reset_solvers(self) -> None:
        self.heat_solvers.reset()
        self.mobile_solvers.reset()
