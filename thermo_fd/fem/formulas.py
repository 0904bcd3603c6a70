"""Users' expressions as UFL."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl

from thermo_fd.arrays.graph import UNIFORM, Expr
from thermo_fd.arrays.operations import look_up, stack
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.averaging import Averaging
from thermo_fd.fem.space import Points, Space
from thermo_fd.model.formulas.expressions import ARITHMETIC, COORDINATES, MEAN, Curve, Expression, Functions, region_of
from thermo_fd.model.geometry.given import on_cells
from thermo_fd.model.timing.edges import PULSE_TIME, with_pulse_time

# Beyond this a number counts as infinite, since its slope may have overflowed already.
_HUGE = 1e290
# Beyond this tanh is ±1 to the last digit, and UFL's rule for its slope soon divides one overflow by another.
_FLAT_TANH = 40.0
# The functions that may be finite where this argument of theirs is infinite.
_FINITE_AT_INFINITY = {"/": 1, "^": 0, "exp": 0, "atan": 0, "erf": 0}


# It gives the value of a name, or of a MEAN node.
Meaning = Callable[[Any], Expr]


def power(base: Expr, exponent: Expr) -> Expr:
    if isinstance(exponent, ufl.constantvalue.ConstantValue) and float(exponent).is_integer():
        return base ** int(float(exponent))
    # The rule for this derivative takes ln 0 or divides by 0 where the base vanishes, as sin(pi*x) does at a wall.
    vanishes = ufl.eq(base, 0)
    at_zero = ufl.conditional(ufl.gt(exponent, 0), 0.0, ufl.conditional(ufl.eq(exponent, 0), 1.0, float("inf")))
    if not isinstance(exponent, ufl.constantvalue.ConstantValue):  # only these two have a slope or a curvature there
        at_zero = ufl.conditional(ufl.eq(exponent, 1), base, ufl.conditional(ufl.eq(exponent, 2), base**2, at_zero))
    return ufl.conditional(vanishes, at_zero, ufl.conditional(vanishes, 1.0, base) ** exponent)


def _saturated(value: Expr, limit: float, beyond: float) -> Expr:
    """±`beyond` where the value passes ±`limit`, so that its derivative there is zero."""
    return ufl.conditional(ufl.gt(value, limit), beyond, ufl.conditional(ufl.lt(value, -limit), -beyond, value))


def _choosing(test: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    """min or max. UFL's own rule multiplies the unused branch's slope by zero, and that slope may be infinite."""
    return lambda a, b: ufl.conditional(test(a, b), a, ufl.conditional(ufl.eq(a, a), b, a))


UFL: Functions = {
    **ARITHMETIC,
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "exp", "erf")},
    **{name: getattr(ufl, name) for name in ("sinh", "cosh")},
    "tanh": lambda value: ufl.tanh(_saturated(value, _FLAT_TANH, _FLAT_TANH)),
    "^": power,
    "sqrt": lambda value: power(value, ufl.as_ufl(0.5)),
    "log": ufl.ln,
    "abs": abs,
    "min": _choosing(ufl.lt),
    "max": _choosing(ufl.gt),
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


def applied(node: Expression, arguments: Sequence[Expr]) -> Expr:
    """The node's function of these values of its arguments."""
    arguments, place = list(arguments), _FINITE_AT_INFINITY.get(str(node.head))
    if place is not None and node.arguments[place].may_be_infinite:
        arguments[place] = _saturated(arguments[place], _HUGE, float("inf"))
    try:
        return ufl.as_ufl(_tabulated(node.curve, *arguments) if node.curve else UFL[str(node.head)](*arguments))
    except (ArithmeticError, ValueError):  # UFL works out constants itself, as in log(u1) where u1 starts at 0
        return ufl.as_ufl(np.nan)


def to_ufl(expression: Expression, meaning: Meaning, known: dict[int, Expr] | None = None) -> Expr:
    """`known` has the parts that are done, by identity. A definition that is used twice is then built once."""
    known = {} if known is None else known
    if not expression.names:
        return ufl.as_ufl(float(expression.evaluate({})))
    if not expression.arguments:
        return meaning(str(expression.head))
    if expression.head == MEAN:
        return meaning(expression)
    if id(expression) not in known:
        known[id(expression)] = applied(expression, [to_ufl(part, meaning, known) for part in expression.arguments])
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
        self._means: dict[Expression, Expr] = {}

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

    def _mean(self, node: Expression, at: Points) -> Expr:
        space, (formula,), on_cells = self._space, node.arguments, node.over.on_cells
        if node not in self._means:
            averaging = Averaging(space, node.over)
            values = self.one(formula, averaging.points)
            samples = None if on_cells else self.one(formula, space.vertices)
            self._means[node] = averaging.on_cells(values) if on_cells else averaging.at_vertices(values, samples)
        if on_cells and at.from_cells:
            return at.from_cells(self._means[node])
        return at.sample(space.at_vertices(self._means[node]) if on_cells else self._means[node])

    def _meaning(self, name: str | Expression, at: Points) -> Expr:
        if isinstance(name, Expression):
            return self._mean(name, at)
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
