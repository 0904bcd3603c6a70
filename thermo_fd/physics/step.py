"""One time step: the equations in `forms`, solved for each family's new values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.derivatives import split_affine
from thermo_fd.arrays.graph import ZERO, Expr, Shape, Symbol, constant, expand, is_zero
from thermo_fd.arrays.operations import join, split
from thermo_fd.arrays.roots import System
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.equations import Equation
from thermo_fd.fem.terms import Term, mass
from thermo_fd.model.case import Case
from thermo_fd.model.fields import CARRIED, FREE_SHARE, HEAD, SPEED, Family
from thermo_fd.model.formulas.expressions import ZERO as NO_DATA
from thermo_fd.physics import forms
from thermo_fd.physics.clock import Clock
from thermo_fd.physics.coefficients import Coefficients
from thermo_fd.physics.discretisation import Discretisation, State, stored_name
from thermo_fd.physics.flow import Flow
from thermo_fd.physics.sizes.collisions import Collisions
from thermo_fd.physics.sizes.formulas import Fields, SizedFormulas


class Step:
    """From the time levels `now` and `before` to `new`, each with an expression per family.

    Whatever is nonlinear reads the `known` state, so each family needs one linear solve, unless its storage is
    nonlinear. With `steady_heat` the temperature cannot change, and is not solved for.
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
        self.now, self.before = ({n: Symbol(s) for n, s in (shapes | discretisation.memories).items()} for _ in "ab")
        self._unknown = {name: Symbol(shape) for name, shape in shapes.items()}
        self.known: dict[str, Expr] = {name: clock.known(self.now[name], self.before[name]) for name in shapes}
        self._varying = [clock.count, *self.now.values(), *self.before.values()]
        self.equations: dict[str, Equation] = {}
        self.deposit_terms: dict[str, list[Term]] = {}
        if FREE_SHARE in case.families.derived:
            self.known[FREE_SHARE] = expand(self._next_free_share(), discretisation.memories[FREE_SHARE])
        freeing = self._rate(FREE_SHARE, self.known[FREE_SHARE]) if FREE_SHARE in self.known else ZERO
        gain = self._with_porosity((self.now, self.before), lambda _: 1.0)
        self.flow = self._with_flow(self.known, clock.time, clock.pulse_time, freeing, gain)
        self.new: dict[str, Expr] = self.now | {name: self.known[name] for name in case.families.derived}
        if self.flow:
            self.new[HEAD], self.equations[HEAD] = self.flow.head, self.flow.equation
        self.coefficients = self.coefficients_at(self.known, clock.time, clock.pulse_time, self.flow)
        if not steady_heat:
            self._solve(case.families["theta"], self._heat_terms(case.families["theta"]))
        self._deposits = self._deposits_in_terms_of_u()
        self._solve_what_is_carried()

    def formulas(self, fields: Fields, time: Expr, pulse_time: Expr | None = None) -> SizedFormulas:
        return SizedFormulas(self.case.sizing, self.discretisation.space, self._parameters, fields, time, pulse_time)

    def coefficients_at(
        self, state: State, time: Expr, pulse_time: Expr | None = None, flow: Flow | None = None
    ) -> Coefficients:
        formulas = self.formulas(self.discretisation.fields_of(state), time, pulse_time)
        return Coefficients(self.case, self.discretisation, formulas, state, self._live, flow.water if flow else None)

    def complete_the_start(self, state: dict[str, Expr]) -> None:
        """Add to the initial fields what follows from them."""
        if FREE_SHARE in self.case.families.derived:
            free = 1 - self.coefficients_at(state, 0.0).volume_of(state)
            state[FREE_SHARE] = expand(free, self.discretisation.memories[FREE_SHARE])
        first_step = {self.clock.count: ZERO}
        gain = [
            replace(term, coefficient=ufl.replace(term.coefficient, first_step))
            for term in self._with_porosity((state, state), lambda _: 1.0)
        ]
        if flow := self._with_flow(state, 0.0, None, ZERO, gain):
            state[HEAD] = flow.head

    def _next_free_share(self) -> Expr:
        """The free share of the pores at the step's end. The flow needs it before the deposit is solved.

        On equal steps it is that of the known deposit. The prediction's error is made up at the pace of the usual
        step, since making it up within a much shorter one would push out a burst of water.
        """
        clock, c = self.clock, self.coefficients_at(self.known, self.clock.time, self.clock.pulse_time)
        now, before = (1 - c.volume_of(level) for level in (self.now, self.before))
        kept = clock.history(self.now[FREE_SHARE], self.before[FREE_SHARE])
        slope = clock.last_slope(now, before)
        if self.case.time.order > 1:
            slope = clock.after_a_jump(self._slope_of_free_share(), slope)
        pace = ufl.min_value(1, clock.length / clock.usual_length)
        return kept + clock.span * slope + pace * (clock.history(now, before) - kept)

    def _slope_of_free_share(self) -> Expr:
        """By the deposits' own equations. Patankar's weight keeps one step from closing the pores."""
        c, u = self.coefficients_at(self.now, self.clock.time, self.clock.pulse_time), self.now["u"]
        losses = {
            site.name: sum(term.operand for term in forms.deposit_equation(u, self.now[site.name], ZERO, c.site(site)))
            for site in self.case.families.of_kind("deposit")
        }
        slope = c.volume_of(losses)
        return slope / (1 + self.clock.length * ufl.max_value(-slope, 0) / c.free)

    def _with_porosity(self, levels: Sequence[State], amount: Callable[[State], Expr]) -> list[Term]:
        """What ∂t (n w) has beyond n₀ ∂t (w n / n₀), by the scheme's own formula. `amount` gives w at a past level."""
        if not self.case.porosity_drives_flow:
            return []
        clock, times = self.clock, [(self.clock.time, self.clock.pulse_time), *map(self.clock.earlier, (1, 2))]
        new, *past = (self.coefficients_at(levels[0], *time).clean_porosity for time in times)
        weights = clock.history(1.0, 0.0) / clock.span, clock.history(0.0, 1.0) / clock.span
        return [
            Term(mass, weight * amount(level) * level.get(FREE_SHARE, 1.0), new - old, account="medium_change")
            for weight, level, old in zip(weights, levels, past, strict=True)
        ]

    def _with_flow(
        self, state: dict[str, Expr], time: Expr, pulse_time: Expr | None, freeing: Expr, gain: Sequence[Term]
    ) -> Flow | None:
        """Solve the flow, and add its speed to the state. ∂t n is n₀ × `freeing`, plus the terms `gain`."""
        if not self.case.solves_flow:
            return None
        c = self.coefficients_at(state, time, pulse_time)
        flow = Flow(self.case, self.discretisation, c, [Term(mass, freeing, c.clean_porosity), *gain], self._varying)
        if SPEED in self.case.families.derived:
            state[SPEED] = expand(flow.speed, self.discretisation.memories[SPEED])
        return flow

    def solved(self, expression: Expr) -> Expr:
        """An expression in the unknowns, such as a term's operand, with the solution put in."""
        return ufl.replace(
            ufl.as_ufl(expression), {symbol: ufl.as_ufl(self.new[name]) for name, symbol in self._unknown.items()}
        )

    def _rate(self, name: str, new: Expr) -> Expr:
        """The time derivative of a part of the state."""
        return (new - self.clock.history(self.now[name], self.before[name])) * (1 / self.clock.span)

    def _rate_in_pores(self, name: str, new: Expr) -> Expr:
        """That of its product with the free share of the pores."""
        past = (level[name] * level.get(FREE_SHARE, 1.0) for level in (self.now, self.before))
        return (self.coefficients.free * new - self.clock.history(*past)) * (1 / self.clock.span)

    def _change(self, family: Family) -> Expr:
        return self._rate(family.name, self._unknown[family.name])

    def _equation(self, family: Family, terms: Sequence[Term]) -> Equation:
        terms = [*terms, *self.coefficients.upwinding(family, terms, self._unknown[family.name])]
        return Equation(terms, self._unknown[family.name], self.discretisation.solvers[family.name], self._varying)

    def _solve(self, family: Family, terms: Sequence[Term]) -> None:
        equation = self.equations[family.name] = self._equation(family, terms)
        self.new[family.name] = equation.solution(self.coefficients.dirichlet_values(family))

    def _heat_terms(self, heat: Family) -> list[Term]:
        c, theta = self.coefficients, self._unknown[heat.name]
        return forms.heat_equation(theta, self._change(heat), c.source(heat), c.heat(theta), c.dufour())

    @cached_property
    def collisions(self) -> Collisions:
        assert self.case.aggregation is not None
        return Collisions(self.case.aggregation, self.discretisation.shapes["u"], self._parameters)

    @cached_property
    def breakup_rate(self) -> Expr:
        """A monomer cannot break."""
        return self.coefficients.named("breakup") * constant(np.arange(self.case.species)[:, None] > 0)

    @cached_property
    def _reaction(self) -> Expr:
        u, reaction = self.known["u"], ZERO
        if "rate" in self._live:
            reaction += forms.aggregation(
                u, self.coefficients.named("rate"), self.collisions.merged, self.collisions.partners
            )
        if "breakup" in self._live:
            reaction += forms.breakup(u, self.breakup_rate, self.collisions.fragments)
        return reaction

    def _deposits_in_terms_of_u(self) -> dict[str, tuple[forms.Site, Expr]]:
        """Each deposit is found vertex by vertex. That leaves one equation for u."""
        u, found = self._unknown["u"], {}
        for family in self.case.families.of_kind("deposit"):
            site, s = self.coefficients.site(family), self._unknown[family.name]
            if not all(map(is_zero, (site.A, site.B, site.decay, site.source))):
                terms = self.deposit_terms[family.name] = forms.deposit_equation(u, s, self._change(family), site)
                slope, offset = split_affine(sum(term.operand for term in terms), s)
                found[family.name] = site, offset * (-1 / slope)
        return found

    def _carried_terms(self, family: Family, stored: Expr) -> list[Term]:
        """`stored` is the new value of what is inside the time derivative."""
        c, unknown = self.coefficients, self._unknown[family.name]
        outside = c.outside_retardation(family)
        gain = outside * self._rate_in_pores(family.name, unknown)
        if stored_name(family) in self.now:
            gain += self._rate_in_pores(stored_name(family), stored)
        terms = forms.transport_equation(unknown, gain, c.carried(family, unknown), c.medium)
        terms += self._with_porosity((self.now, self.before), lambda level: level[family.name])
        if family.kind == "mobile":
            deposited = sum(forms.deposition(unknown, s, site) for site, s in self._deposits.values())
            held = outside * unknown + stored
            decayed = forms.decay(unknown, c.of(family, "decay"), held, c.of(family, "sorbed_decay"))
            terms += forms.colloid_terms(unknown, deposited, self._reaction, decayed, c.soret(), c.medium)
        return terms

    def _state_with(self, values: State) -> dict[str, Expr]:
        """The new state as far as it is solved, with these values of carried families, and the deposits that follow."""
        state = self.new | dict(values)
        if "u" in values:
            u = {self._unknown["u"]: ufl.as_ufl(values["u"])}
            state |= {name: ufl.replace(ufl.as_ufl(s), u) for name, (_, s) in self._deposits.items()}
        return state

    def _stored(self, family: Family, state: State) -> Expr:
        return self.coefficients.storage(family, state).amount if stored_name(family) in self.now else ZERO

    def _solve_what_is_carried(self) -> None:
        """Storage reads the new state. So a family waits for those that it reads, and the rest are nonlinear."""
        families = self.case.families
        pending = families.of_kind(*CARRIED)

        def is_ready(family: Family) -> bool:
            unsolved = pending + families.of_kind("deposit") * (families["u"] in pending)
            return self.case.stored(family).names.isdisjoint(name for other in unsolved for name in other.fields)

        while family := next(filter(is_ready, pending), None):
            stored = self._stored(family, self.new | {family.name: self._unknown[family.name]})
            self._solve(family, self._carried_terms(family, stored))
            self.new = self._state_with({family.name: self.new[family.name]})
            pending.remove(family)
        if pending:
            self.new = self._state_with(self._solved_together(pending))
        for family in families.of_kind(*CARRIED):
            if stored_name(family) in self.now:
                self.new[stored_name(family)] = self._stored(family, self.new)
            if family in pending:
                self.equations[family.name] = self._equation_at(family, self.new)

    def _equation_at(self, family: Family, state: State) -> Equation:
        return self._equation(family, self._carried_terms(family, self._stored(family, state)))

    def _solved_together(self, families: Sequence[Family]) -> State:
        """By Newton's method in the stored amounts, with each row's own slope alone in its matrix."""
        c, space = self.coefficients, self.discretisation.space
        shapes = [self.discretisation.shapes[family.name] for family in families]
        unknown, load = (Symbol(Shape(sum(shape.rows for shape in shapes), space.vertices.columns)) for _ in "ab")
        free = [constant(self.discretisation.dirichlet[f.name] < 0, space.vertices.columns) for f in families]

        def with_walls(values: Expr) -> State:
            parts = zip(families, free, split(values, shapes), strict=True)
            return {family.name: mask * part + c.dirichlet_values(family) for family, mask, part in parts}

        state = self._state_with(with_walls(unknown))
        stores = [(c.storage(family, state), c.outside_retardation(family)) for family in families]
        scales, residuals, responses = [1 / (outside + store.slope) for store, outside in stores], [], []
        for family, (store, _), scale, part in zip(families, stores, scales, split(load, shapes), strict=True):
            residuals.append(self._equation_at(family, state).residual(state[family.name]))
            linearised = self._carried_terms(family, store.slope * self._unknown[family.name])
            responses.append(self._equation(family, linearised).response(part, scale))
        system = System(
            unknown=unknown,
            residual=join(residuals, shapes),
            load=load,
            response=join(responses, shapes),
            largest=space.largest,
            scale=join(scales, shapes),
        )
        gains = zip(stores, split(system.correction, shapes), strict=True)
        improved = join([store.after(gain, outside) for (store, outside), gain in gains], shapes)
        guess = join([self.known[family.name] for family in families], shapes)
        return with_walls(system.root(guess, improved, join([store.held(out) for store, out in stores], shapes)))


def heat_is_steady(case: Case, live: frozenset[str], fields: frozenset[str]) -> bool:
    """A uniform temperature with no source and insulated walls stays as it is. `fields` vary in space."""
    (initial,), (source,) = case.families["theta"].initial, case.families["theta"].source
    uniform = not initial.varies_in_space and fields.isdisjoint(initial.names)
    insulated = all(wall.conditions["theta"][0].kind == "insulated" for wall in case.openings)
    return uniform and insulated and source == NO_DATA and not (case.conservative and "T" in live)
