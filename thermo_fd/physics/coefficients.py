"""A case's coefficients and wall data as array expressions, in the groups that the equations take."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.graph import UNIFORM, ZERO, Expr, Shape, constant, expand, shape_of, sum_to
from thermo_fd.arrays.operations import rows_of
from thermo_fd.fem.formulas import Formulas, power
from thermo_fd.fem.space import Points
from thermo_fd.fem.terms import Term, mass
from thermo_fd.model.case import Case, role_of
from thermo_fd.model.evaluation import ON_CELLS
from thermo_fd.model.fields import Family
from thermo_fd.model.formulas.expressions import ZERO as NO_DATA
from thermo_fd.physics import forms
from thermo_fd.physics.discretisation import Discretisation, State
from thermo_fd.physics.storage import Storage, mean_from_zero


class Coefficients:
    """At one time, with the fields at `state`. A coefficient that is not `live` is zero, so its terms vanish."""

    def __init__(
        self, case: Case, discretisation: Discretisation, formulas: Formulas, state: State, live: frozenset[str]
    ) -> None:
        self._case, self._discretisation, self._space = case, discretisation, discretisation.space
        self._formulas, self._state, self._live = formulas, state, live
        self._per_species = discretisation.shapes["u"]
        self._built: dict[tuple[str, Points], Expr] = {}

    def named(self, name: str, at: Points | None = None, absent: Expr = ZERO) -> Expr:
        """One row per species, or one for all. By default it is on the cells or at the vertices, as its role has it."""
        if name not in self._live:
            return absent
        at = at or (self._space.centres if role_of(name) in ON_CELLS else self._space.vertices)
        if (name, at) not in self._built:
            self._built[name, at] = self._formulas.rows(self._case.coefficients[name], at)
        return self._built[name, at]

    def of(self, family: Family, role: str, absent: Expr = ZERO) -> Expr:
        return self.named(family.coefficients.get(role, ""), absent=absent)

    def source(self, family: Family) -> Expr:
        return self._formulas.rows(family.source, self._space.vertices)

    def sum_over_species(self, values: Expr) -> Expr:
        columns = shape_of(values).columns
        return sum_to(expand(values, Shape(self._case.species, columns)), Shape(1, columns))

    def _porosity(self, at: Points) -> Expr:
        return self.named("porosity", at, absent=1.0)

    def _flow(self, at: Points, darcy: bool) -> list[Expr]:
        """The Darcy flux, or the pore velocity."""
        flow = self._case.flow
        given = [self._formulas.one(entry, at) for entry in self._case.coefficients[flow]] if flow in self._live else []
        if darcy == (flow == "darcy_flux"):
            return given
        return [component * self._porosity(at) if darcy else component / self._porosity(at) for component in given]

    @cached_property
    def heat_velocity(self) -> list[Expr]:
        return self._flow(self._space.vertices, darcy=False) if self._case.advect_heat else []

    @cached_property
    def medium(self) -> forms.Medium:
        disperses = not self._live.isdisjoint({"dispersivity", "dispersivity_across"})
        return forms.Medium(
            porosity=self._porosity(self._space.centres) if "porosity" in self._live else 1.0,
            flux=self._flow(self._space.vertices, darcy=True),
            cell_flux=self._flow(self._space.centres, darcy=True) if disperses else [],
            dispersivity=self.named("dispersivity"),
            dispersivity_across=self.named("dispersivity_across"),
        )

    @cached_property
    def pore_volumes(self) -> Expr:
        """The weights that integrate a P1 field over the pore water."""
        assembler = self._discretisation.assembler
        return assembler.column_sums(assembler.entries_of(mass, self.medium.porosity, None))

    def filling_rate(self, site: Family, u: Expr) -> Expr:
        """Σ_j A_j u_j / capacity_j."""
        return self.sum_over_species(self.of(site, "A") * u / self.of(site, "capacity"))

    def upwinding(self, family: Family, terms: Sequence[Term], unknown: Expr) -> list[Term]:
        """The terms that SUPG adds to a family's equation, if the case asks for it."""
        carried, space = family.kind != "heat", self._space
        if not (self._case.stabilised and (self.medium.flux if carried else self.heat_velocity)):
            return []
        w, D, n, divergence = self._flow(space.centres, darcy=False), self.of(family, "D"), 1.0, ZERO
        if carried:
            speed = power(sum(component * component for component in w), ufl.as_ufl(0.5))
            D, n = D + self.medium.dispersivity * speed, self.medium.porosity
            varying = [
                (axis, flux) for axis, flux in enumerate(self.medium.flux) if shape_of(flux).columns is not UNIFORM
            ]
            divergence = sum(space.gradient(flux)[axis] for axis, flux in varying)
        return forms.streamline_upwinding(terms, unknown, forms.streamline_time(w, D, space.metric), w, n, divergence)

    def site(self, family: Family) -> forms.Site:
        free_share, filling, known = 1.0, ZERO, self._state[family.name]
        if "capacity" in family.coefficients:
            free_share = forms.free_share(self._state[family.name], self.of(family, "capacity"), self.sum_over_species)
            if self._case.time.implicit_blocking:
                filling = ufl.max_value(self.filling_rate(family, self._state["u"]), 0)
        A, B, decay = (self.of(family, role) for role in ("A", "B", "decay"))
        return forms.Site(A, B, decay, free_share, known, filling, self.source(family))

    def _slopes(self, *fields: Expr) -> list[list[Expr]]:
        """∇δ of each at the vertices or, with no mollifier, the plain gradient on the cells."""
        if self._case.mollifier and fields:
            return self._discretisation.mollified_gradient(*fields)
        return list(map(self._space.gradient, fields))

    @cached_property
    def _driving_slopes(self) -> dict[str, list[Expr]]:
        """That of θ for the coefficient F, and that of Σ T u for a uniform T."""
        fields = {"F": self._state["theta"]} if "F" in self._live else {}
        T = self.named("T", self._slope_points)
        if "T" in self._live and shape_of(T).columns is UNIFORM:
            fields["T"] = self.sum_over_species(T * self._state["u"])
        return dict(zip(fields, self._slopes(*fields.values()), strict=True))

    def _coupling(self, strength: Expr, slope: Sequence[Expr]) -> forms.Coupling:
        return forms.Coupling(forms.advection if self._case.conservative else forms.drift, strength, slope)

    @cached_property
    def _slope_points(self) -> Points:
        return self._space.vertices if self._case.mollifier else self._space.centres

    def soret(self) -> forms.Coupling:
        if "F" not in self._live:
            return self._coupling(ZERO, [])
        porosity = self._porosity(self._slope_points)
        slope = [porosity * component for component in self._driving_slopes["F"]]
        return self._coupling(self.named("F", self._slope_points), slope)

    def dufour(self) -> forms.Coupling:
        if "T" not in self._live:
            return self._coupling(ZERO, [])
        T, u = self.named("T", self._slope_points), self._state["u"]
        if "T" in self._driving_slopes:
            return self._coupling(1.0, self._driving_slopes["T"])
        # T cannot move inside the gradient where it varies in space, so each species needs its own.
        each = Shape(self._case.species, self._slope_points.columns)
        parts = [
            [rows_of(T, each, i) * slope for slope in self._slopes(rows_of(u, self._per_species, i))[0]]
            for i in range(each.rows)
        ]
        return self._coupling(1.0, [sum(components) for components in zip(*parts, strict=True)])

    def wall_data(self, family: Family, kind: str) -> dict[int, Expr]:
        """For each wall, the data of its conditions of one kind, as a field that is zero off the wall."""
        found = {}
        for number, wall in enumerate(self._case.walls):
            points, to_vertices = self._discretisation.wall_points[number]
            data = tuple(c.data if c.kind == kind else NO_DATA for c in wall.conditions[family.name])
            found[number] = to_vertices(self._formulas.rows(data, points))
        return found

    def dirichlet_values(self, family: Family) -> Expr:
        setter, vertices = self._discretisation.dirichlet[family.name], self._space.vertices.columns
        return sum(constant(setter == wall, vertices) * data for wall, data in self.wall_data(family, "value").items())

    def _leaving(self, wall: int) -> Expr:
        """1 at the wall's vertices where the water leaves."""
        normals = (constant(row, self._space.vertices.columns) for row in self._discretisation.wall_normals(wall))
        outward = sum(component * normal for component, normal in zip(self.medium.flux, normals, strict=False))
        return ufl.conditional(ufl.gt(outward, 0), 1.0, 0.0)

    def _through_open_walls(self, family: Family, unknown: Expr) -> Mapping[int, Expr]:
        """An inflow wall brings in its data where the water enters, and lets out what reaches it where that leaves."""
        carried = self.wall_data(family, "inflow") if self.medium.flux else {}
        for number, feed in carried.items():
            kinds = np.array([[condition.kind] for condition in self._case.walls[number].conditions[family.name]])
            if (kinds == "inflow").any():
                carried[number] = feed + self._leaving(number) * (constant(kinds == "inflow") * unknown - feed)
            if (kinds == "outflow").any():
                carried[number] += constant(kinds == "outflow") * unknown
        return carried

    def carried(self, family: Family, unknown: Expr) -> forms.Carried:
        return forms.Carried(self.of(family, "D"), self.source(family), self._through_open_walls(family, unknown))

    def outside_retardation(self, family: Family, mean: bool = False) -> Expr:
        """The factor of ∂t c, or its mean from 0 to c."""
        entries = self._case.stored(family).outside
        entries = tuple(map(mean_from_zero, entries, family.fields)) if mean else entries
        return self._formulas.rows(entries, self._space.vertices)

    def storage(self, family: Family, state: State | None = None) -> Storage:
        """What is inside the time derivative, with the fields at another `state` if that is given."""
        return Storage(self._case, self._discretisation, family, state or self._state, self._formulas.with_fields)
