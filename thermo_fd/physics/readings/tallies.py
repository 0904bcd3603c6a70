"""The quantities that cannot be read from the fields at one time, which the steps keep beside the fields."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl

from thermo_fd.arrays.graph import SCALAR, UNIFORM, ZERO, Expr, Shape, Symbol
from thermo_fd.arrays.operations import frozen, join, rows_of
from thermo_fd.fem.formulas import Formulas
from thermo_fd.model.case import quantity_leaf
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.timing.edges import SAME_INSTANT, jumps_at
from thermo_fd.physics.readings import peaks, quantities
from thermo_fd.physics.step import Step

# A row is named by its role and its quantity. The roles are "value", the parts of a `Peak`, "carried" and "water" for
# a concentration, and "held" for a quantity with a time of its own that a formula reads.
Row = tuple[str, str]
Rows = Callable[[Row], Expr]


class Tallies:
    """Each row holds this rank's share. `p1_names` are the fields and the parameters that vary in space."""

    def __init__(self, step: Step, p1_names: frozenset[str]) -> None:
        self._step, self._p1_names, self._case = step, p1_names, step.case
        self._quantities, self._space = step.case.quantities, step.discretisation.space
        named = self._quantities.items()
        is_flux = {name: q.through is not None and not q.per_water for name, q in named}
        # Checkpoints hold the rows in this order, so a new role goes last.
        self._rows = [("value", name) for name, q in named if q.cumulative or q.is_peak or is_flux[name]]
        self._rows += [(part, name) for name, q in named if q.is_peak for part in peaks.Peak._fields]
        self._rows += [(role, name) for name, q in named if q.per_water for role in ("carried", "water")]
        self._rows += [("held", name) for name in step.case.held_quantities]
        self.shape = Shape(len(self._rows), UNIFORM)
        self.now, self.before = Symbol(self.shape), Symbol(self.shape)

    def rows_in(self, tallies: Expr) -> Rows:
        return lambda row: rows_of(tallies, self.shape, self._rows.index(row))

    def _shared(self, whole: Expr) -> Expr:
        return whole * (1 / self._space.comm.size)

    def _instantaneous(self, name: str, rows: Rows, formulas: Formulas) -> Expr:
        """The quantity before it is integrated in time or its peak is taken."""
        quantity, total = self._quantities[name], self._space.total
        if quantity.per_water:
            carried, water = (ufl.as_ufl(total(rows((role, name)))) for role in ("carried", "water"))
            is_dry = ufl.eq(water, 0)
            return self._shared(ufl.conditional(is_dry, np.nan, carried / ufl.conditional(is_dry, 1.0, water)))
        if quantity.through is not None:
            return quantities.outward_flux(quantity, self._step)
        if quantity.operands is None:
            return quantities.from_fields(quantity, self._step.discretisation, formulas, self._p1_names)

        def operand(other: str) -> Callable[[], Expr]:
            is_held = other in self._case.held_quantities
            return lambda: total(rows(("held", other)) if is_held else self.reading(other, rows, formulas))

        operands = {quantity_leaf(other): operand(other) for other in quantity.operands}
        value = formulas.with_fields(operands).one(quantity.expression, self._space.vertices)
        # Where it is not finite, neither is its slope, which would spoil the derivatives of other quantities.
        value = ufl.conditional(ufl.lt(abs(value), np.inf), value, frozen(value))
        if since := self._case.known_from(name):
            time = formulas.one(Expression("t"), self._space.vertices)
            value = ufl.conditional(ufl.gt(time, since * (1 - SAME_INSTANT)), value, np.nan)
        return self._shared(value)

    def reading(self, name: str, rows: Rows, formulas: Formulas) -> Expr:
        """This rank's share of a quantity, with these tallies and with the fields that `formulas` reads."""
        if self._quantities[name].is_peak:
            return peaks.reading(rows(("greatest", name)))
        return rows(("value", name)) if ("value", name) in self._rows else self._instantaneous(name, rows, formulas)

    def _joined(self, rule: Callable[[Row, Rows], Expr]) -> Expr:
        """All the rows, by a rule that may ask for other rows of the same time level."""
        built: dict[Row, Expr] = {}

        def rows(row: Row) -> Expr:
            if row not in built:
                built[row] = rule(row, rows)
            return built[row]

        return join(list(map(rows, self._rows)), [SCALAR] * len(self._rows))

    def initial(self, formulas: Formulas) -> Expr:
        def rule(row: Row, rows: Rows) -> Expr:
            role, name = row
            quantity = self._quantities[name]
            if role == "held":
                return self.reading(name, rows, formulas)
            if role not in peaks.Peak._fields:
                return ZERO
            if quantity.after or self._case.is_a_rate(name):
                peak = peaks.Peak()
            else:
                first = ZERO if quantity.cumulative else self._instantaneous(name, rows, formulas)
                peak = peaks.first(self._space.total(first))
            return self._shared(getattr(peak, role))

        return self._joined(rule)

    def _next_peak(self, name: str, value: Expr) -> peaks.Peak:
        clock, total, after = self._step.clock, self._space.total, self._quantities[name].after
        now, before = (
            peaks.Peak(*(self.rows_in(total(level))((part, name)) for part in peaks.Peak._fields))
            for level in (self.now, self.before)
        )
        if after:
            # A step ends at that time. Its value counts, unless it is the last before a jump.
            margin = (-1 if jumps_at(self._case, name, after) else 1) * 0.1 * clock.length
            value = ufl.conditional(ufl.gt(clock.time + margin, after), value, np.nan)
        return peaks.after_a_step(now, before, total(value), clock)

    @cached_property
    def new(self) -> Expr:
        step, clock, later_peaks = self._step, self._step.clock, {}
        formulas = step.formulas(step.discretisation.fields_of(step.new), clock.time, clock.pulse_time)

        def rule(row: Row, rows: Rows) -> Expr:
            role, name = row
            quantity, now, before = self._quantities[name], self.rows_in(self.now), self.rows_in(self.before)
            if role == "value":
                value = self._instantaneous(name, rows, formulas)
                return clock.integrated(now(row), before(row), value) if quantity.cumulative else value
            if role in ("carried", "water"):
                return (quantities.outward_flux if role == "carried" else quantities.outward_water)(quantity, step)
            if role == "held":
                is_due = ufl.lt(clock.pulse_time, self._case.time_of(name))
                return ufl.conditional(is_due, self.reading(name, rows, formulas), now(row))
            if name not in later_peaks:
                later_peaks[name] = self._next_peak(name, rows(("value", name)))
            return self._shared(getattr(later_peaks[name], role))

        return self._joined(rule)

    @cached_property
    def at_instant(self) -> Rows:
        """Between the two time levels. A row that has no value at the earlier one takes that at the later."""
        now, before = self.rows_in(self.now), self.rows_in(self.before)

        def rows(row: Row) -> Expr:
            earlier = before(row)
            if row[0] in ("greatest", "held"):
                earlier = ufl.conditional(peaks.is_a_value(earlier), earlier, now(row))
            return self._step.clock.at_instant(now(row), earlier)

        return rows
