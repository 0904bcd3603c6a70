"""One time step: the equations in `forms`, solved for each family's new values."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.derivatives import split_affine
from thermo_fd.arrays.graph import ZERO, Expr, Symbol, constant, is_zero
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.equations import Equation
from thermo_fd.fem.formulas import Formulas
from thermo_fd.fem.terms import Term
from thermo_fd.model.case import Case
from thermo_fd.model.expressions import ZERO as NO_DATA
from thermo_fd.model.fields import Family
from thermo_fd.physics import forms
from thermo_fd.physics.clock import Clock
from thermo_fd.physics.coefficients import Coefficients
from thermo_fd.physics.collisions import Collisions
from thermo_fd.physics.discretisation import Discretisation


class Step:
    """From the time levels `now` and `before` to `new`, each with an expression per family.

    Whatever is nonlinear reads the `known` state, so each family needs one linear solve. With
    `steady_heat` the temperature cannot change, and is not solved for.
    """

    def __init__(
        self,
        case: Case,
        discretisation: Discretisation,
        clock: Clock,
        parameters: Mapping[str, Parameter],
        live: frozenset[str],
        steady_heat: bool,
    ) -> None:
        self.case, self.discretisation, self.clock = case, discretisation, clock
        self._parameters, self._live, shapes = parameters, live, discretisation.shapes
        self.now, self.before, self._unknown = ({name: Symbol(s) for name, s in shapes.items()} for _ in range(3))
        self.known = {name: clock.known(self.now[name], self.before[name]) for name in shapes}
        formulas = Formulas(
            discretisation.space, parameters, discretisation.fields_of(self.known), clock.time, clock.pulse_time
        )
        self.coefficients = Coefficients(case, discretisation, formulas, self.known, live)
        self.equations: dict[str, Equation] = {}
        self.deposit_terms: dict[str, list[Term]] = {}
        self.new: dict[str, Expr] = dict(self.now)
        if not steady_heat:
            self._solve(case.families["theta"], self._heat_terms(case.families["theta"]))
        self._solve_colloids(case.families["u"], case.families.of_kind("deposit"))
        for solute in case.families.of_kind("solute"):
            self._solve(solute, self._transport_terms(solute))

    def solved(self, expression: Expr) -> Expr:
        """An expression in the unknowns, such as a term's operand, with the solution put in."""
        return ufl.replace(
            ufl.as_ufl(expression), {self._unknown[name]: ufl.as_ufl(new) for name, new in self.new.items()}
        )

    def _change(self, family: Family) -> Expr:
        """The time derivative, in terms of the unknown."""
        name = family.name
        return (self._unknown[name] - self.clock.history(self.now[name], self.before[name])) * (1 / self.clock.span)

    def _solve(self, family: Family, terms: Sequence[Term]) -> None:
        varying = [self.clock.count, *self.now.values(), *self.before.values()]
        terms = [*terms, *self.coefficients.upwinding(family, terms, self._unknown[family.name])]
        equation = Equation(terms, self._unknown[family.name], self.discretisation.solvers[family.name], varying)
        self.equations[family.name] = equation
        self.new[family.name] = equation.solution(self.coefficients.dirichlet_values(family))

    def _heat_terms(self, heat: Family) -> list[Term]:
        c, theta = self.coefficients, self._unknown[heat.name]
        fluxes = c.wall_data(heat, "flux")
        return forms.heat_equation(
            theta, self._change(heat), c.source(heat), c.named("K"), c.heat_velocity, c.dufour(), fluxes
        )

    def _transport_terms(self, family: Family) -> list[Term]:
        c, unknown = self.coefficients, self._unknown[family.name]
        return forms.transport_equation(unknown, self._change(family), c.carried(family, unknown), c.medium)

    @cached_property
    def collisions(self) -> Collisions:
        assert self.case.aggregation is not None
        return Collisions(self.case.aggregation, self.discretisation.shapes["u"], self._parameters)

    @cached_property
    def breakup_rate(self) -> Expr:
        """A monomer cannot break."""
        return self.coefficients.named("breakup") * constant(np.arange(self.case.species)[:, None] > 0)

    def _reaction(self) -> Expr:
        u, reaction = self.known["u"], ZERO
        if "rate" in self._live:
            reaction += forms.aggregation(
                u, self.coefficients.named("rate"), self.collisions.merged, self.collisions.partners
            )
        if "breakup" in self._live:
            reaction += forms.breakup(u, self.breakup_rate, self.collisions.fragments)
        return reaction

    def _solve_colloids(self, mobile: Family, deposits: Sequence[Family]) -> None:
        """Each deposit is found in terms of the new u, vertex by vertex. That leaves one equation for u."""
        c, u = self.coefficients, self._unknown[mobile.name]
        in_terms_of_u, deposited = {}, ZERO
        for family in deposits:
            site, s = c.site(family), self._unknown[family.name]
            if all(map(is_zero, (site.A, site.B, site.decay, site.source))):
                continue
            terms = self.deposit_terms[family.name] = forms.deposit_equation(u, s, self._change(family), site)
            slope, offset = split_affine(sum(term.operand for term in terms), s)
            in_terms_of_u[family.name] = offset * (-1 / slope)
            deposited += forms.deposition(u, in_terms_of_u[family.name], site)
        local = forms.colloid_terms(u, deposited, self._reaction(), c.of(mobile, "decay"), c.soret(), c.medium.porosity)
        self._solve(mobile, [*self._transport_terms(mobile), *local])
        self.new |= {name: self.solved(value) for name, value in in_terms_of_u.items()}


def heat_is_steady(case: Case, live: frozenset[str], fields: frozenset[str]) -> bool:
    """A uniform temperature with no source and insulated walls stays as it is. `fields` vary in space."""
    (initial,), (source,) = case.families["theta"].initial, case.families["theta"].source
    uniform = not initial.varies_in_space and fields.isdisjoint(initial.names)
    insulated = all(wall.conditions["theta"][0].kind == "insulated" for wall in case.walls)
    return uniform and insulated and source == NO_DATA and not (case.conservative and "T" in live)
