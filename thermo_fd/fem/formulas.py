"""Users' expressions as UFL."""

from collections.abc import Callable, Mapping
from typing import Any

import ufl

from thermo_fd.arrays.graph import UNIFORM, Expr, rows_of, stack
from thermo_fd.arrays.stage import Parameter
from thermo_fd.fem.space import Site
from thermo_fd.model.expressions import ARITHMETIC, COORDINATES, Expression, Functions
from thermo_fd.model.timegrid import is_time_pulse

_MIDDLE_OF_STEP = Expression("the middle of the step")


def _power(base: Expr, exponent: Expr) -> Expr:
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
    "^": _power,
    "sqrt": lambda value: _power(value, ufl.as_ufl(0.5)),
    "log": ufl.ln,
    "abs": abs,
    "min": ufl.min_value,
    "max": ufl.max_value,
    "pulse": lambda value, start, stop: ufl.conditional(ufl.And(ufl.le(start, value), ufl.lt(value, stop)), 1.0, 0.0),
}


def to_ufl(expression: Expression, meaning: Callable[[str], Expr]) -> Expr:
    if not expression.names:
        return ufl.as_ufl(float(expression.evaluate({})))
    if not expression.arguments:
        return meaning(str(expression.head))
    return ufl.as_ufl(UFL[str(expression.head)](*(to_ufl(argument, meaning) for argument in expression.arguments)))


def _read_pulses_mid_step(expression: Expression) -> Expression:
    """Steps end on pulse edges, where the value is ambiguous. In the middle of a step it is not."""
    if "t" not in expression.names or not expression.arguments:
        return expression
    if is_time_pulse(expression):
        return expression.substitute("t", _MIDDLE_OF_STEP)
    return Expression(expression.head, tuple(map(_read_pulses_mid_step, expression.arguments)))


class Formulas:
    """Evaluates expressions at one time. `fields` maps a field's name to its family and its row there."""

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        time: Expr,
        middle: Expr | None = None,
        fields: Mapping[str, tuple[Expr, Any, int]] | None = None,
    ) -> None:
        self._parameters, self._fields = parameters, fields or {}
        self._times = {"t": ufl.as_ufl(time), _MIDDLE_OF_STEP.head: ufl.as_ufl(time if middle is None else middle)}
        self._sampled: dict[tuple[str, Site], Expr] = {}

    def _meaning(self, name: str, site: Site) -> Expr:
        if name in self._times:
            return self._times[name]
        if name in COORDINATES:
            return site.coordinates[COORDINATES.index(name)]
        if name in self._parameters and self._parameters[name].layout.place is UNIFORM:
            return self._parameters[name]
        if (name, site) not in self._sampled:
            field = self._parameters[name] if name in self._parameters else rows_of(*self._fields[name])
            self._sampled[name, site] = site.sample(field)
        return self._sampled[name, site]

    def one(self, expression: Expression, site: Site) -> Expr:
        return to_ufl(_read_pulses_mid_step(expression), lambda name: self._meaning(name, site))

    def rows(self, expressions: tuple[Expression, ...], site: Site) -> Expr:
        return stack([self.one(expression, site) for expression in expressions])
