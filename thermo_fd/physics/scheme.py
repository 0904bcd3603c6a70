"""The start and the time step of a case, as stages built from the equations in `forms`."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.derivatives import split_affine
from thermo_fd.arrays.graph import (
    SCALAR,
    UNIFORM,
    ZERO,
    Expr,
    Shape,
    Symbol,
    constant,
    expand,
    is_zero,
    rows_of,
    shape_of,
    sum_to,
)
from thermo_fd.arrays.stage import Parameter, Stage
from thermo_fd.fem.equations import Equation
from thermo_fd.fem.formulas import Formulas
from thermo_fd.model.case import Condition
from thermo_fd.model.checks.values import ON_CELLS
from thermo_fd.model.expressions import ZERO as NO_DATA
from thermo_fd.physics import forms
from thermo_fd.physics.clock import Clock
from thermo_fd.physics.collisions import merging, partnering
from thermo_fd.physics.discretisation import Discretisation

PERTURBATION = "the initial state"


class Scheme:
    """The carry is (θ, u, v) at the current step, then at the one before.

    Only the `live` coefficients get their terms. The parameters named in `fields` vary in space, and
    PERTURBATION among them is added to the initial state.
    """

    def __init__(self, discretisation: Discretisation, live: frozenset[str], fields: frozenset[str]) -> None:
        self.discretisation, self.case, self.space = discretisation, discretisation.case, discretisation.space
        self.live, self.fields = live, fields
        vertices, species = self.space.vertices.place, self.case.species
        self.scalar, self.per_species = Shape(1, vertices), Shape(species, vertices)
        self.shapes = [self.scalar, self.per_species, self.per_species]
        self.parameters = {name: Parameter(self.scalar if name in fields else SCALAR) for name in self.case.parameters}
        if PERTURBATION in fields:
            self.parameters[PERTURBATION] = Parameter(Shape(1 + 2 * species, vertices))
        self.clock = Clock(self.case.time.scheme, discretisation.edges, self.parameters)
        self.carry = [Symbol(shape) for shape in self.shapes * 2]
        self.time_levels = list(zip(self.carry[:3], self.carry[3:], strict=True))
        self._formulas = Formulas(self.parameters, self.clock.time, self.clock.middle)
        self._varying = [self.clock.tick, *self.carry]
        self._known = [self.clock.known(*pair) for pair in self.time_levels]
        self._history = [self.clock.history(*pair) for pair in self.time_levels]
        self.coefficients = self._coefficients()
        self.new_state = [self._new_temperature(), *self._new_colloids()]
        self.step = Stage(self.carry, self.clock.tick, [*self.new_state, *self.carry[:3]], self.shapes * 2)

    @cached_property
    def start(self) -> Stage:
        formulas, initial, species = Formulas(self.parameters, 0.0), self.case.initial, self.case.species
        state = [formulas.rows(family, self.space.vertices) for family in ((initial.theta,), initial.u, initial.v)]
        if (shift := self.parameters.get(PERTURBATION)) is not None:
            for family, (first, shape) in enumerate(zip((0, 1, 1 + species), self.shapes, strict=True)):
                state[family] += rows_of(shift, shift.layout, first, shape.rows)
        return Stage([], self.clock.tick, state * 2, self.shapes * 2)

    def _coefficient(self, name: str) -> Expr:
        site = self.space.centres if name in ON_CELLS else self.space.vertices
        return self._formulas.rows(self.case.coefficients[name], site) if name in self.live else ZERO

    def _sum_over_species(self, values: Expr) -> Expr:
        return sum_to(expand(values, self.per_species), self.scalar)

    @cached_property
    def _temperature_changes(self) -> bool:
        """A uniform temperature with no source and insulated walls stays as it is."""
        initial = self.case.initial.theta
        return (
            initial.varies_in_space
            or not self.fields.isdisjoint({PERTURBATION, *initial.names})
            or self.case.source.theta != NO_DATA
            or any(wall.conditions.theta.kind != "insulated" for wall in self.case.walls)
        )

    def _dufour_drift(self) -> Sequence[Expr]:
        if "T" not in self.live or not self._temperature_changes:
            return []
        mollify, T, u = self.discretisation.mollified_gradient, self._coefficient("T"), self._known[1]
        if shape_of(T).place is UNIFORM:
            return mollify(self._sum_over_species(T * u))
        # T cannot move inside the convolution where it varies in space, so each species needs its own.
        parts = [
            [rows_of(T, self.per_species, i) * slope for slope in mollify(rows_of(u, self.per_species, i))]
            for i in range(self.case.species)
        ]
        return [sum(components) for components in zip(*parts, strict=True)]

    def _coefficients(self) -> forms.Coefficients:
        flow = self.case.coefficients["velocity"] if "velocity" in self.live else ()
        velocity = [self._formulas.one(component, self.space.vertices) for component in flow]
        free_sites = 1.0
        if "capacity" in self.live:
            free_sites = forms.free_sites(self._known[2], self._coefficient("capacity"), self._sum_over_species)
        return forms.Coefficients(
            **{name: self._coefficient(name) for name in ("K", "D", "F", "A", "B", "decay", "deposit_decay")},
            free_sites=free_sites,
            velocity=velocity,
            heat_velocity=velocity if self.case.advect_heat else [],
            soret=self.discretisation.mollified_gradient(self._known[0]) if "F" in self.live else [],
            dufour=self._dufour_drift(),
        )

    def _wall_data(self, wall: int, conditions: Sequence[Condition], kind: str) -> Expr:
        """The data of the conditions of one kind, at the wall's vertices, and zero elsewhere."""
        site, to_vertices = self.discretisation.wall_sites[wall]
        return to_vertices(self._formulas.rows(tuple(c.data if c.kind == kind else NO_DATA for c in conditions), site))

    def _dirichlet_values(self, conditions: Sequence[Sequence[Condition]], setter: np.ndarray) -> Expr:
        data = (self._wall_data(wall, on_wall, "value") for wall, on_wall in enumerate(conditions))
        return sum(constant(setter == wall, self.space.vertices.place) * values for wall, values in enumerate(data))

    def _new_temperature(self) -> Expr:
        if not self._temperature_changes:
            return self.carry[0]
        theta, conditions = Symbol(self.scalar), [[wall.conditions.theta] for wall in self.case.walls]
        terms = forms.heat_equation(
            theta,
            (theta - self._history[0]) * (1 / self.clock.span),
            self._formulas.one(self.case.source.theta, self.space.vertices),
            self.coefficients,
            {wall: self._wall_data(wall, on_wall, "flux") for wall, on_wall in enumerate(conditions)},
        )
        equation = Equation(terms, theta, self.discretisation.heat_solvers, self._varying)
        return equation.solution(self._dirichlet_values(conditions, self.discretisation.dirichlet[:1]))

    def _reaction(self) -> Expr:
        if self.case.aggregation is None or "rate" not in self.live:
            return ZERO
        sums = (make(self.case.aggregation.kernel, self.per_species) for make in (merging, partnering))
        return forms.aggregation(self._known[1], self._coefficient("rate"), *sums)

    def _new_colloids(self) -> tuple[Expr, Expr]:
        u, v, rate = Symbol(self.per_species), Symbol(self.per_species), 1 / self.clock.span
        sources = [self._formulas.rows(f, self.space.vertices) for f in (self.case.source.u, self.case.source.v)]
        deposit_terms = forms.deposit_equation(u, v, (v - self._history[2]) * rate, sources[1], self.coefficients)
        slope, offset = split_affine(sum(term.operand for term in deposit_terms), v)
        v_of_u = offset * (-1 / slope)

        conditions = [wall.conditions.u for wall in self.case.walls]
        carried = {}
        for wall, on_wall in enumerate(conditions):
            leaving = [[condition.kind == "outflow"] for condition in on_wall]
            carried[wall] = self._wall_data(wall, on_wall, "inflow") + (constant(leaving) * u if np.any(leaving) else 0)
        change = (u - self._history[1]) * rate
        terms = forms.mobile_equation(u, v_of_u, change, self._reaction(), sources[0], self.coefficients, carried)
        self.mobile = Equation(terms, u, self.discretisation.mobile_solvers, self._varying)
        new_u = self.mobile.solution(self._dirichlet_values(conditions, self.discretisation.dirichlet[1:]))
        new_v = ufl.replace(v_of_u, {u: ufl.as_ufl(new_u)})
        self.deposit_terms, self.solved = deposit_terms, {u: ufl.as_ufl(new_u), v: new_v}
        inert = is_zero(sources[1]) and self.live.isdisjoint({"A", "B", "deposit_decay"})
        return new_u, self.carry[2] if inert else new_v
