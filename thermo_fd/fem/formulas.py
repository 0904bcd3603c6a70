"""Users' expressions as UFL."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import ufl

from thermo_fd.arrays.graph import UNIFORM, Expr
from thermo_fd.arrays.operations import look_up, stack
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.space import Points, Space
from thermo_fd.model.formulas.expressions import ARITHMETIC, COORDINATES, Curve, Expression, Functions, region_of
from thermo_fd.model.geometry.given import on_cells
from thermo_fd.model.timing.edges import PULSE_TIME, with_pulse_time


def power(base: Expr, exponent: Expr) -> Expr:
    if isinstance(exponent, ufl.constantvalue.ConstantValue) and float(exponent).is_integer():
        return base ** int(float(exponent))
    # The rule for this derivative takes ln 0 or divides by 0 where the base vanishes, as sin(pi*x) does at a wall.
    vanishes = ufl.eq(base, 0)
    at_zero = ufl.conditional(ufl.gt(exponent, 0), 0.0, ufl.conditional(ufl.eq(exponent, 0), 1.0, float("inf")))
    return ufl.conditional(vanishes, at_zero, ufl.conditional(vanishes, 1.0, base) ** exponent)


UFL: Functions = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "erf")},
    **{name: getattr(ufl, name) for name in ("sinh", "cosh", "tanh")},
    "^": power,
    "sqrt": lambda value: power(value, ufl.as_ufl(0.5)),
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "pulse": lambda value, start, stop: ufl.conditional(ufl.And(ufl.le(start, value), ufl.lt(value, stop)), 1.0, 0.0),
}


def _tabulated(curve: Curve, argument: Expr) -> Expr:
    """A linear curve is a value plus a slope times a distance, each of which is looked up."""
    knots, values = curve.knots, curve.values
    if curve.stepwise:
        return look_up(argument, knots[1:], values)
    slopes = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
    start, value = (look_up(argument, knots, np.concatenate([table[:1], table])) for table in (knots, values))
    return value + look_up(argument, knots, slopes) * (argument - start)


def to_ufl(expression: Expression, meaning: Callable[[str], Expr], known: dict[int, Expr] | None = None) -> Expr:
    """`known` has the parts that are done, by identity. A definition that is used twice is then built once."""
    known = {} if known is None else known
    if not expression.names:
        return ufl.as_ufl(float(expression.evaluate({})))
    if not expression.arguments:
        return meaning(str(expression.head))
    if id(expression) not in known:
        arguments = [to_ufl(argument, meaning, known) for argument in expression.arguments]
        try:
            value = (partial(_tabulated, expression.curve) if expression.curve else UFL[str(expression.head)])(
                *arguments
            )
        except (ArithmeticError, ValueError):  # UFL works out constants itself, as in log(u1) where u1 starts at 0
            value = np.nan
        known[id(expression)] = ufl.as_ufl(value)
    return known[id(expression)]


class Formulas:
    """Evaluates expressions at one time. `fields` has a function for each field, which gives it at the vertices.

    Pulses in time are read at `pulse_time`, if that is given.
    """

    def __init__(
        self,
        space: Space,
        parameters: Mapping[str, Parameter],
        fields: Mapping[str, Callable[[], Expr]],
        time: Expr,
        pulse_time: Expr | None = None,
    ) -> None:
        self._space, self._parameters, self._fields = space, parameters, fields
        self._times = {"t": ufl.as_ufl(time), PULSE_TIME.head: ufl.as_ufl(time if pulse_time is None else pulse_time)}
        self._sampled: dict[tuple[str, Points], Expr] = {}

    def with_fields(self, fields: Mapping[str, Callable[[], Expr]]) -> "Formulas":
        return Formulas(self._space, self._parameters, fields, *self._times.values())

    def _sample(self, name: str, at: Points) -> Expr:
        if (region := region_of(name)) is not None:
            return self._space.region(region, at)
        if name in COORDINATES:
            return at.sample(self._space.coordinates[COORDINATES.index(name)])
        if at.in_every_cell and at.from_cells and on_cells(name) in self._parameters:
            return at.from_cells(self._parameters[on_cells(name)])
        return at.sample(self._parameters[name] if name in self._parameters else self._fields[name]())

    def _meaning(self, name: str, at: Points) -> Expr:
        if name in self._times:
            return self._times[name]
        if name in self._parameters and self._parameters[name].layout.columns is UNIFORM:
            return self._parameters[name]
        if (name, at) not in self._sampled:
            self._sampled[name, at] = ufl.as_ufl(self._sample(name, at))
        return self._sampled[name, at]

    def one(self, expression: Expression, at: Points) -> Expr:
        return to_ufl(with_pulse_time(expression, list(self._fields)), lambda name: self._meaning(name, at))

    def rows(self, expressions: tuple[Expression, ...], at: Points) -> Expr:
        built = {expression: self.one(expression, at) for expression in dict.fromkeys(expressions)}
        return stack([built[expression] for expression in expressions])
