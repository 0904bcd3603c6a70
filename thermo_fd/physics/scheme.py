"""A case's start and time step, as stages that can be run and differentiated."""

from collections.abc import Sequence
from functools import cached_property

from thermo_fd.arrays.graph import SCALAR, ZERO, Expr, Shape
from thermo_fd.arrays.operations import rows_of
from thermo_fd.arrays.stage import Parameter, Stage
from thermo_fd.fem.formulas import Formulas
from thermo_fd.model.case import Case
from thermo_fd.model.geometry.given import is_on_cells
from thermo_fd.model.timing.edges import pulse_edges
from thermo_fd.physics.clock import Clock
from thermo_fd.physics.discretisation import Discretisation, State, stored_name
from thermo_fd.physics.readings.gauges import gauges_of
from thermo_fd.physics.readings.tallies import Tallies
from thermo_fd.physics.step import Step, heat_is_steady

# As a parameter that varies in space, this is added to the initial state.
PERTURBATION = "the initial state"
# The part of the state that holds the fluxes and the cumulative quantities, if the case has any.
TALLIES = "tallies"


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
        self.tallies = tallies = Tallies(step, fields | case.families.readable)
        if tallies.shape.rows:
            self.shapes[TALLIES], self.new[TALLIES] = tallies.shape, tallies.new
            self.now[TALLIES], self.before[TALLIES] = tallies.now, tallies.before
        self.gauges, self.gauge_readings = gauges_of(step, live)

    def formulas(self, state: State, time: Expr, pulse_time: Expr | None = None) -> Formulas:
        return self.equations.formulas(self.discretisation.fields_of(state), time, pulse_time)

    def quantities(self, names: Sequence[str], state: State, time: Expr) -> list[Expr]:
        """This rank's share of each of these quantities at a time level."""
        formulas, rows = self.formulas(state, time), self.tallies.rows_in(state.get(TALLIES, ZERO))
        return [self.tallies.reading(name, rows, formulas) for name in names]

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
        if TALLIES in self.shapes:
            state[TALLIES] = self.tallies.initial(self.formulas({n: state.get(n, ZERO) for n in self.shapes}, 0.0))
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
