"""What can be observed of a run at any instant: the fields, the case's quantities, or a formula at points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thermo_fd.arrays.graph import SCALAR, Expr, IndexSet, Shape, Symbol, expand, shape_of
from thermo_fd.arrays.operations import Gathering, join
from thermo_fd.arrays.stage import Stage
from thermo_fd.model.fields import HEAD
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.timing.edges import follows_jumps, quantity_follows_jumps
from thermo_fd.physics import forms
from thermo_fd.physics.discretisation import State
from thermo_fd.physics.scheme import Scheme


@dataclass(frozen=True)
class AllFields:
    """One row per field."""


@dataclass(frozen=True)
class Quantities:
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PointValues:
    """Equal ones share a stage, so experiments that are read at the same place set it up once."""

    expression: Expression
    points: np.ndarray

    @cached_property
    def _content(self) -> tuple[Expression, bytes]:
        return self.expression, np.asarray(self.points, dtype=float).tobytes()

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PointValues) and self._content == other._content


Observable = AllFields | Quantities | PointValues


def _quantities(scheme: Scheme, names: tuple[str, ...], state: State) -> Expr:
    clock, tallies = scheme.clock, scheme.tallies
    formulas, shares = scheme.formulas(state, clock.instant), []
    for name in names:
        shares.append(tallies.reading(name, tallies.at_instant, formulas))
        if quantity_follows_jumps(scheme.case, name):
            latest = tallies.reading(name, tallies.rows_in(tallies.now), scheme.formulas(scheme.now, clock.instant))
            # A flux is known only at the ends of steps, so the start of the run is a jump for it too.
            choose = clock.after_a_jump if scheme.case.is_a_rate(name) else clock.without_crossing_a_jump
            shares[-1] = choose(latest, shares[-1])
    return join(shares, [SCALAR] * len(names))


def _point_values(scheme: Scheme, wanted: PointValues, state: State) -> Expr:
    points, mine = scheme.space.probes(wanted.points)
    values = scheme.formulas(state, scheme.clock.instant).one(wanted.expression, points)
    if follows_jumps(scheme.case, wanted.expression, wanted.points):
        latest = scheme.formulas(scheme.now, scheme.clock.instant).one(wanted.expression, points)
        values = scheme.clock.without_crossing_a_jump(latest, values)
    picking = Gathering(mine[:, None], np.ones((1, 1, 1)), IndexSet("points", len(wanted.points)), points.columns)
    return picking.transposed(expand(values, Shape(1, points.columns)))


def darcy_flux_stage(scheme: Scheme) -> Stage:
    """A step's flux at the vertices, from the head that it found and the two levels before it. Nothing is solved."""
    space, c, shape = scheme.space, scheme.equations.coefficients, scheme.shapes[HEAD]
    head, buoyancy = Symbol(shape), space.like_a_gradient(c.per_axis("buoyancy", space.vertices))
    flux = forms.darcy_flux(space.gradient(head), c.per_axis("conductivity", space.centres), buoyancy)
    output = join([space.at_vertices(part) for part in flux], [shape] * len(flux))
    now, before = list(scheme.now.values()), list(scheme.before.values())
    return Stage([scheme.clock.count, head], now, before, [output], [shape_of(output)])


def observing_stage(scheme: Scheme, observable: Observable) -> Stage:
    """Interpolates between the two time levels. All but the fields come as this rank's share."""
    clock, shapes = scheme.clock, scheme.discretisation.shapes
    state = {name: clock.at_instant(scheme.now[name], scheme.before[name]) for name in scheme.shapes}
    if isinstance(observable, AllFields):
        if scheme.case.solves_flow:
            state[HEAD] = clock.without_crossing_a_jump(scheme.now[HEAD], state[HEAD])
        output = join([state[name] for name in shapes], list(shapes.values()))
    elif isinstance(observable, Quantities):
        output = _quantities(scheme, observable.names, state)
    else:
        output = _point_values(scheme, observable, state)
    now, before = list(scheme.now.values()), list(scheme.before.values())
    return Stage([clock.count, clock.instant], now, before, [output], [shape_of(output)])
