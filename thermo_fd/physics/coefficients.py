"""A case's coefficients and wall data as array expressions, in the groups that the equations take."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.graph import UNIFORM, ZERO, Expr, Shape, constant, expand, shape_of, sum_to
from thermo_fd.arrays.operations import rows_of
from thermo_fd.fem.formulas import Formulas
from thermo_fd.fem.space import Points
from thermo_fd.fem.terms import Term, mass
from thermo_fd.model.case import Case, role_of
from thermo_fd.model.evaluation import ON_CELLS
from thermo_fd.model.fields import FREE_SHARE, Family
from thermo_fd.model.formulas.expressions import ONE, Expression
from thermo_fd.model.formulas.expressions import ZERO as NO_DATA
from thermo_fd.physics import forms
from thermo_fd.physics.discretisation import Discretisation, State
from thermo_fd.physics.storage import Storage, mean_from_zero


class Coefficients:
    """At one time, with the fields at `state`. A coefficient that is not `live` is zero, so its terms vanish."""

    def __init__(
        self,
        case: Case,
        discretisation: Discretisation,
        formulas: Formulas,
        state: State,
        live: frozenset[str],
        water: forms.Water | None = None,
    ) -> None:
        self._case, self._discretisation, self._space = case, discretisation, discretisation.space
        self._formulas, self._state, self._live, self._water = formulas, state, live, water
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

    def uniform(self, expression: Expression) -> Expr:
        return self._formulas.one(expression, self._space.vertices)

    def per_axis(self, name: str, at: Points) -> list[Expr]:
        return [self._formulas.one(entry, at) for entry in self._case.coefficients[name]] if name in self._live else []

    @property
    def free(self) -> Expr:
        """The share of the pores that the deposit has left, at the vertices."""
        return self._state.get(FREE_SHARE, 1.0)

    def volume_of(self, deposits: State) -> Expr:
        """The share of the pores that these deposits take."""
        total = sum(deposits[family.name] for family in self._case.families.of_kind("deposit"))
        return self.sum_over_species(self.named("deposit_volume") * total)

    @property
    def clean_porosity(self) -> Expr:
        return self.named("porosity", absent=1.0)

    def _porosity(self, at: Points) -> Expr:
        return self.named("porosity", at, absent=1.0) * (at.sample(self.free) if FREE_SHARE in self._state else 1.0)

    def _darcy_flux(self, at: Points) -> list[Expr]:
        """One that is given. A given pore velocity is that in the clean medium."""
        factor = 1.0 if self._case.flow == "darcy_flux" else self.named("porosity", at, absent=1.0)
        return [part * factor for part in self.per_axis(self._case.flow, at)]

    @cached_property
    def _darcy(self) -> forms.Current:
        if self._water:
            return forms.Current(self._water.flux, self._water.flux, self._water.outflows)
        return forms.Current(self._darcy_flux(self._space.vertices), self._darcy_flux(self._space.centres))

    @cached_property
    def _pore_velocity(self) -> forms.Current:
        darcy, (at_vertices, on_cells) = self._darcy, map(self._porosity, (self._space.vertices, self._space.centres))
        return forms.Current(
            flux=[part / (on_cells if self._water else at_vertices) for part in darcy.flux],
            on_cells=[part / on_cells for part in darcy.on_cells],
            outflows=darcy.outflows and {opening: part / at_vertices for opening, part in darcy.outflows.items()},
        )

    @cached_property
    def heat_current(self) -> forms.Current:
        if "heat_capacity" in self._case.coefficients:
            return self._darcy
        return self._pore_velocity if self._case.advect_heat else forms.Current([], [])

    def heat(self, unknown: Expr) -> forms.Heat:
        family, current = self._case.families["theta"], self.heat_current
        feeds = self.wall_data(family, "inflow")
        fed = [k for k, place in enumerate(self._case.openings) if place.conditions["theta"][0].kind == "inflow"]
        return forms.Heat(
            capacity=self.named("heat_capacity", absent=1.0),
            K=self.named("K"),
            dispersivity=self.named("heat_dispersivity"),
            current=current,
            fluxes=self._wall_fluxes(family, unknown),
            inflows={k: (1 - self._leaving(k)) * (feeds[k] - unknown) for k in fed if current.flux},
        )

    @cached_property
    def medium(self) -> forms.Medium:
        return forms.Medium(
            clean=self.clean_porosity,
            free=self.free,
            porosity=self._porosity(self._space.centres),
            darcy=self._darcy,
            dispersivity=self.named("dispersivity"),
            dispersivity_across=self.named("dispersivity_across"),
        )

    def volumes(self, family: Family) -> Expr:
        """The weights that integrate a P1 field over the clean pores or, for θ, with the heat capacity."""
        assembler = self._discretisation.assembler
        factor = self.named("heat_capacity", absent=1.0) if family.kind == "heat" else self.clean_porosity
        return assembler.column_sums(assembler.entries_of(mass, factor, None))

    def filling_rate(self, site: Family, u: Expr) -> Expr:
        """Σ_j A_j u_j / capacity_j."""
        return self.sum_over_species(self.free * self.of(site, "A") * u / self.of(site, "capacity"))

    def spreading(self, family: Family) -> tuple[forms.Current, Expr]:
        """What carries a family, and its diffusivity along that, on the cells."""
        if family.kind == "heat":
            return self.heat_current, self.heat(ZERO).conductivity
        current = self._pore_velocity
        return current, self.of(family, "D") + self.medium.dispersivity * forms.length(current.on_cells)

    def _divergence(self) -> Sequence[tuple[Expr, Expr]]:
        """Of the Darcy flux, as `Water.sources` has it."""
        if self._water:
            return self._water.sources
        space, darcy = self._space, self._darcy
        varying = [(axis, flux) for axis, flux in enumerate(darcy.flux) if shape_of(flux).columns is not UNIFORM]
        spreading_out = darcy.on_cells[0] / space.centres.sample(space.coordinates[0]) if space.axisymmetric else ZERO
        return [(1.0, spreading_out + sum(space.gradient(flux)[axis] for axis, flux in varying))]

    def upwinding(self, family: Family, terms: Sequence[Term], unknown: Expr) -> list[Term]:
        """The terms that SUPG adds to a family's equation, if the case asks for it."""
        current, D = self.spreading(family) if self._case.stabilised else (None, ZERO)
        if not (current and current.flux):
            return []
        n, tau = 1.0, forms.streamline_time(current.on_cells, D, self._space.metric)
        if family.kind != "heat":
            n, terms = self.medium.porosity, [*terms, *(Term(mass, f * unknown, w) for f, w in self._divergence())]
        return forms.streamline_upwinding(terms, unknown, tau, current.on_cells, n)

    def site(self, family: Family) -> forms.Site:
        free_share, filling, known = 1.0, ZERO, self._state[family.name]
        if "capacity" in family.coefficients:
            free_share = forms.free_share(self._state[family.name], self.of(family, "capacity"), self.sum_over_species)
            if self._case.time.implicit_blocking:
                filling = ufl.max_value(self.filling_rate(family, self._state["u"]), 0)
        return forms.Site(
            A=self.free * self.of(family, "A"),
            B=self.of(family, "B"),
            decay=self.of(family, "decay"),
            free_share=free_share,
            known=known,
            filling=filling,
            source=self.source(family),
        )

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
        """For each opening, the data of its conditions of one kind, as a field that is zero off it."""
        found = {}
        for number, wall in enumerate(self._case.openings):
            points, to_vertices = self._discretisation.wall_points[number]
            data = tuple(c.data if c.kind == kind else NO_DATA for c in wall.conditions[family.name])
            found[number] = to_vertices(self._formulas.rows(data, points))
        return found

    def _wall_fluxes(self, family: Family, unknown: Expr) -> dict[int, Expr]:
        """One that falls linearly with its own field is implicit, so that no transfer coefficient limits the step.

        One that rises stays explicit, since an implicit step would damp the growth that it causes.
        """
        fluxes, (own,) = self.wall_data(family, "flux"), family.fields
        for number, wall in enumerate(self._case.walls):
            if (condition := wall.conditions[family.name][0]).is_robin(own):
                points, to_vertices = self._discretisation.wall_points[number]
                at_0, at_1 = (self._formulas.one(condition.data.substitute(own, c), points) for c in (NO_DATA, ONE))
                slope = at_1 - at_0
                falling = ufl.conditional(ufl.gt(slope, 0), 0.0, slope)
                explicit = at_0 + (slope - falling) * points.sample(self._state[family.name])
                fluxes[number] = to_vertices(explicit) + to_vertices(falling) * unknown
        return fluxes

    def dirichlet_values(self, family: Family) -> Expr:
        setter, vertices = self._discretisation.dirichlet[family.name], self._space.vertices.columns
        return sum(constant(setter == wall, vertices) * data for wall, data in self.wall_data(family, "value").items())

    def _leaving(self, wall: int) -> Expr:
        """1 at the wall's vertices where the water leaves."""
        if self._water:
            outflow = self._space.summed(self._water.outflows.get(wall, ZERO))
            return ufl.conditional(ufl.gt(outflow, 0), 1.0, 0.0)
        normals = (constant(row, self._space.vertices.columns) for row in self._discretisation.wall_normals(wall))
        outward = sum(component * normal for component, normal in zip(self._darcy.flux, normals, strict=False))
        return ufl.conditional(ufl.gt(outward, 0), 1.0, 0.0)

    def _through_open_walls(self, family: Family, unknown: Expr) -> Mapping[int, Expr]:
        """An inflow wall brings in its data where the water enters, and lets out what reaches it where that leaves."""
        carried = self.wall_data(family, "inflow") if self._darcy.flux else {}
        for number, feed in carried.items():
            kinds = np.array([[condition.kind] for condition in self._case.openings[number].conditions[family.name]])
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
