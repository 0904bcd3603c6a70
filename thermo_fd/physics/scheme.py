"""A case's start and time step, as stages that can be run and differentiated."""

from collections.abc import Sequence
from functools import cached_property

from thermo_fd.arrays.graph import SCALAR, UNIFORM, ZERO, Expr, Shape, Symbol
from thermo_fd.arrays.operations import join, rows_of
from thermo_fd.arrays.stage import Parameter, Stage
from thermo_fd.fem.formulas import Formulas
from thermo_fd.model.case import Case
from thermo_fd.model.geometry.given import is_on_cells
from thermo_fd.model.timing.edges import pulse_edges
from thermo_fd.physics.clock import Clock
from thermo_fd.physics.discretisation import Discretisation, State, stored_name
from thermo_fd.physics.readings import peaks, quantities
from thermo_fd.physics.readings.gauges import gauges_of
from thermo_fd.physics.step import Step, heat_is_steady

# As a parameter that varies in space, this is added to the initial state.
PERTURBATION = "the initial state"
# The part of the state that holds the fluxes and the cumulative quantities, if the case has any.
TALLIES = "tallies"
# After a row for each of those, each peak has this many.
_ROWS_OF_A_PEAK = len(peaks.Peak._fields)


class Scheme:
    """The state has an array for each name in `shapes`: the families, their memories, and perhaps the tallies.

    Only the `live` coefficients get their terms. The parameters named in `fields` vary in space.
    """

    def __init__(
        self, case: Case, discretisation: Discretisation, live: frozenset[str], fields: frozenset[str]
    ) -> None:
        self.case, self.discretisation, self.space = case, discretisation, discretisation.space
        self.live, self.fields, vertices = live, fields, discretisation.space.vertices.columns
        self.parameters = {name: Parameter(SCALAR) for name in (*case.parameters, *case.given)}
        for name in sorted(fields):
            self.parameters[name] = Parameter(Shape(1, self.space.centres.columns if is_on_cells(name) else vertices))
        if PERTURBATION in fields:
            self.parameters[PERTURBATION] = Parameter(Shape(len(case.families.fields), vertices))
        self.clock = Clock(case.time.scheme, pulse_edges(case), self.parameters)
        steady_heat = PERTURBATION not in fields and heat_is_steady(case, live, fields)
        self.equations = step = Step(case, discretisation, self.clock, self.parameters, live, steady_heat)
        self.shapes, self.new = discretisation.shapes | discretisation.memories, dict(step.new)
        self.now, self.before = dict(step.now), dict(step.before)
        self._tallied = [name for name, quantity in case.quantities.items() if quantities.is_tallied(quantity)]
        self._peaked = [name for name, quantity in case.quantities.items() if quantity.is_peak]
        if self._tallied:
            shape = self.shapes[TALLIES] = Shape(len(self._tallied) + _ROWS_OF_A_PEAK * len(self._peaked), UNIFORM)
            self.now[TALLIES], self.before[TALLIES] = Symbol(shape), Symbol(shape)
            new = {name: self._new_tally(name) for name in self._tallied}
            total = self.space.total
            later = [
                peaks.after_a_step(self._peak(name, total(self.now[TALLIES])), total(new[name]), self.clock)
                for name in self._peaked
            ]
            self.new[TALLIES] = self._tallies(list(new.values()), later)
        self.gauges, self.gauge_readings = gauges_of(step, live)

    def formulas(self, state: State, time: Expr, pulse_time: Expr | None = None) -> Formulas:
        return self.equations.formulas(self.discretisation.fields_of(state), time, pulse_time)

    def _from_fields(self, name: str, formulas: Formulas) -> Expr:
        p1_names = self.fields | self.case.families.readable
        return quantities.from_fields(self.case.quantities[name], self.discretisation, formulas, p1_names)

    def tally(self, name: str, state: State) -> Expr:
        return rows_of(state[TALLIES], self.shapes[TALLIES], self._tallied.index(name))

    def _peak(self, name: str, tallies: Expr) -> peaks.Peak:
        first = len(self._tallied) + _ROWS_OF_A_PEAK * self._peaked.index(name)
        return peaks.Peak(*(rows_of(tallies, self.shapes[TALLIES], first + k) for k in range(_ROWS_OF_A_PEAK)))

    def _tallies(self, shares: Sequence[Expr], found: Sequence[peaks.Peak]) -> Expr:
        """Every rank knows the whole of a peak, and keeps an equal share of it."""
        rows = [*shares, *(part * (1 / self.space.comm.size) for peak in found for part in peak)]
        return join(rows, [SCALAR] * len(rows))

    def _new_tally(self, name: str) -> Expr:
        quantity, clock = self.case.quantities[name], self.clock
        if quantity.through is None:
            value = self._from_fields(name, self.formulas(self.new, clock.time, clock.pulse_time))
        else:
            value = quantities.outward_flux(quantity, self.equations)
        return (
            clock.integrated(self.tally(name, self.now), self.tally(name, self.before), value)
            if quantity.cumulative
            else value
        )

    def quantities(self, names: Sequence[str], state: State, time: Expr) -> list[Expr]:
        """This rank's share of each."""
        formulas = self.formulas(state, time)

        def share(name: str) -> Expr:
            if name in self._peaked:
                return peaks.reading(self._peak(name, state[TALLIES]).greatest)
            return self.tally(name, state) if name in self._tallied else self._from_fields(name, formulas)

        return list(map(share, names))

    def _first_peak(self, name: str, state: State) -> peaks.Peak:
        """A flux is known only once a step is taken."""
        if (quantity := self.case.quantities[name]).cumulative or quantity.through is not None:
            return peaks.first(ZERO) if quantity.cumulative else peaks.Peak()
        return peaks.first(self.space.total(self._from_fields(name, self.formulas(state, 0.0))))

    @cached_property
    def initial(self) -> State:
        formulas = self.equations.formulas({}, 0.0)
        state = {family.name: formulas.rows(family.initial, self.space.vertices) for family in self.case.families}
        if (shift := self.parameters.get(PERTURBATION)) is not None:
            for name, rows in self.case.families.rows.items():
                state[name] += rows_of(shift, shift.layout, rows.start, rows.stop - rows.start)
        self.equations.complete_the_start(state)
        at_start = self.equations.coefficients_at(dict(state), 0.0)
        for family in (family for family in self.case.families if stored_name(family) in self.shapes):
            state[stored_name(family)] = at_start.storage(family).amount
        if self._peaked:
            whole = {name: state.get(name, ZERO) for name in self.shapes}
            state[TALLIES] = self._tallies(
                [ZERO] * len(self._tallied), [self._first_peak(n, whole) for n in self._peaked]
            )
        return {name: state.get(name, ZERO) for name in self.shapes}

    @cached_property
    def start(self) -> Stage:
        return Stage([self.clock.count], [], [], list(self.initial.values()), list(self.shapes.values()))

    @cached_property
    def step(self) -> Stage:
        levels = list(self.now.values()), list(self.before.values())
        return Stage(
            [self.clock.count], *levels, list(self.new.values()), list(self.shapes.values()), [self.gauge_readings]
        )
