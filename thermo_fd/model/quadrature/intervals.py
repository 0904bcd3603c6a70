"""Interval arithmetic on formulas (Moore, 1966). No feature is too narrow to show in an enclosure."""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.model.formulas.expressions import GATHERED, MEAN, NUMPY, SUM, Curve, Expression


class Interval(NamedTuple):
    """Numbers or arrays."""

    low: Any
    high: Any


def _hull(*values: Any) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _magnitude(x: Interval) -> Interval:
    return Interval(np.maximum(0, np.maximum(x.low, -x.high)), np.maximum(-x.low, x.high))


def _at_corners(function: Callable[[Any, Any], Any], x: Interval, y: Interval) -> Interval:
    return _hull(*(function(a, b) for a in x for b in y))


def _unless(is_singular: Any, x: Interval, limit: float = np.inf) -> Interval:
    return Interval(np.where(is_singular, -limit, x.low), np.where(is_singular, limit, x.high))


def _quotient(x: Interval, y: Interval) -> Interval:
    return _unless((y.low < 0) & (y.high > 0), _at_corners(np.divide, x, y))


def _power(base: Interval, exponent: Interval) -> Interval:
    n = exponent.low
    if np.ndim(n) or n != exponent.high or n != np.round(n):
        return _at_corners(np.power, Interval(*np.maximum(np.broadcast_arrays(*base), 0)), exponent)
    raised = _hull(*(np.power(end, abs(n)) for end in (base if n % 2 else _magnitude(base))))
    return _quotient(Interval(1.0, 1.0), raised) if n < 0 else raised


def _passes(x: Interval, phase: float, period: float) -> Any:
    return np.floor((x.high - phase) / period) > np.floor((x.low - phase) / period)


def _cosine(x: Interval) -> Interval:
    ends = _hull(*map(np.cos, x))
    return Interval(
        np.where(_passes(x, np.pi, 2 * np.pi), -1, ends.low), np.where(_passes(x, 0, 2 * np.pi), 1, ends.high)
    )


def _pulse(x: Interval, start: Interval, stop: Interval) -> Interval:
    always, sometimes = (start.high <= x.low) & (x.high < stop.low), (start.low <= x.high) & (x.low < stop.high)
    return Interval(1.0 * always, 1.0 * sometimes)


def _sum(*terms: Interval) -> Interval:
    return Interval(sum(term.low for term in terms), sum(term.high for term in terms))


def _monotone(head: str, least: float = -np.inf, most: float = np.inf) -> Callable[[Interval], Interval]:
    return lambda x: _hull(*(NUMPY[head](np.clip(end, least, most)) for end in x))


_RULES: dict[str, Callable[..., Interval]] = {
    **{head: _monotone(head) for head in ("negate", "exp", "sinh", "tanh", "atan", "erf")},
    **{head: _monotone(head, 0) for head in ("log", "sqrt")},
    **{head: _monotone(head, -1, 1) for head in ("asin", "acos")},
    **dict.fromkeys(("+", SUM, GATHERED, MEAN), _sum),
    "*": lambda x, y: _at_corners(np.multiply, x, y),
    "/": _quotient,
    "^": _power,
    "abs": _magnitude,
    "cosh": lambda x: _monotone("cosh")(_magnitude(x)),
    "cos": _cosine,
    "sin": lambda x: _cosine(Interval(x.low - np.pi / 2, x.high - np.pi / 2)),
    "tan": lambda x: _unless(_passes(x, np.pi / 2, np.pi), _hull(*map(np.tan, x))),
    "atan2": lambda y, x: _unless((x.low < 0) & (y.low < 0) & (y.high >= 0), _at_corners(np.arctan2, y, x), np.pi),
    "min": lambda x, y: Interval(*map(np.minimum, x, y)),
    "max": lambda x, y: Interval(*map(np.maximum, x, y)),
    "pulse": _pulse,
}


def variation(curve: Curve, x: Interval) -> Any:
    """The curve's total variation over the interval."""
    climbed = Curve(curve.name, curve.knots, np.cumsum(np.abs(np.diff(curve.values, prepend=0))), curve.stepwise)
    return climbed(x.high) - climbed(x.low)


def _tabulated(curve: Curve, x: Interval) -> Interval:
    middle, reach = (curve(x.low) + curve(x.high)) / 2, variation(curve, x) / 2
    return Interval(np.maximum(middle - reach, curve.values.min()), np.minimum(middle + reach, curve.values.max()))


class Enclosures:
    """Bounds on formulas while their names lie in these intervals. Each shared part is done once."""

    def __init__(self, names: Mapping[str, Interval]) -> None:
        self._names = names
        self._known: dict[Expression, Interval] = {}

    @np.errstate(all="ignore")
    def __call__(self, node: Expression) -> Interval:
        if not node.arguments:
            value = np.float64(0 if node.names else node.head)
            return self._names[str(node.head)] if node.names else Interval(value, value)
        if node not in self._known:
            arguments = list(map(self, node.arguments))
            self._known[node] = _tabulated(node.curve, *arguments) if node.curve else _RULES[str(node.head)](*arguments)
        return self._known[node]
