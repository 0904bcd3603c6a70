"""Users' formulas as trees, which NumPy or UFL can evaluate. They never reach `eval`."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

COORDINATES = ("x", "y", "z")

Functions = Mapping[str, Callable[..., Any]]


def _erf(value: Any) -> Any:
    from scipy.special import erf  # SciPy is slow to import, and a typo must be answered at once

    return erf(value)


def _as_number(test: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda left, right: np.where(np.isnan(left + right), np.nan, test(left, right))


# Only a filter on the rows of a data file may use these.
_TESTS: Functions = {
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne},
    **{"and": np.logical_and, "or": np.logical_or},
}
ARITHMETIC: Functions = {"+": operator.add, "*": operator.mul, "/": operator.truediv, "negate": operator.neg}
NUMPY: Functions = {
    **ARITHMETIC,
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")},
    "^": np.power,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "abs": np.abs,
    "erf": _erf,
    "min": np.minimum,
    "max": np.maximum,
    "pulse": lambda value, start, stop: 1.0 * ((start <= value) & (value < stop)),
    **{symbol: _as_number(test) for symbol, test in _TESTS.items()},
}


def region_leaf(name: str) -> str:
    """region("clay") is held as a name that no parameter can have."""
    return f'region("{name}")'


def given_leaf(key: str) -> str:
    """The same for a Firedrake Function or a UFL expression that a case was given under this key."""
    return f'given("{key}")'


def given_key(leaf: str) -> str:
    return leaf.removeprefix('given("').removesuffix('")')


def is_spatial(leaf: str) -> bool:
    """Whether the name stands for a region or a given value, which need a place in the mesh as x does."""
    return leaf.startswith(('region("', 'given("'))


def region_of(leaf: str) -> str | None:
    return leaf[8:-2] if leaf.startswith('region("') else None


class Origin(NamedTuple):
    """The local clock time or date that is t = 0, in seconds since midnight or since year 1, and the file that set it.

    `zone` is how far that time is ahead of UTC, if the file says. It is `certain` unless it is just some first row.
    """

    seconds: float
    dated: bool
    zone: int | None
    file: str
    certain: bool


@dataclass(frozen=True, eq=False)
class Curve:
    """A tabulated function, constant past its ends. If `stepwise`, each value holds until the next knot.

    One that comes from a file has the `origin` of its clock times or dates, and `remarks` on how it was read.
    """

    name: str
    knots: np.ndarray
    values: np.ndarray
    stepwise: bool
    origin: Origin | None = None
    remarks: tuple[str, ...] = ()

    def __call__(self, argument: Any) -> Any:
        if not self.stepwise:
            return np.interp(argument, self.knots, self.values)
        return self.values[np.searchsorted(self.knots[1:], argument, side="right")]


@dataclass(frozen=True)
class Expression:
    """A number, a name, or the function `head` of some arguments. `key` says where the user wrote it.

    If `head` is "curve", the function is `curve`. The repr is part of stored fingerprints, so it must not change.
    """

    head: float | str
    arguments: tuple[Expression, ...] = ()
    key: str = field(default="", compare=False)
    curve: Curve | None = field(default=None, repr=False)

    @cached_property
    def names(self) -> frozenset[str]:
        if not self.arguments:
            return frozenset({self.head} if isinstance(self.head, str) else ())
        return frozenset().union(*(argument.names for argument in self.arguments))

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)

    @cached_property
    def depth(self) -> int:
        return 1 + max((argument.depth for argument in self.arguments), default=0)

    @cached_property
    def varies_in_space(self) -> bool:
        return any(name in COORDINATES or is_spatial(name) for name in self.names)

    @property
    def jumps(self) -> bool:
        """Whether this node is a pulse or a stepwise curve."""
        return bool(self.arguments) and (self.head == "pulse" or (self.curve is not None and self.curve.stepwise))

    @property
    def jump_levels(self) -> list[Expression]:
        """The values of the first argument at which this node jumps."""
        if self.curve is not None:
            changes = self.curve.knots[1:][np.diff(self.curve.values) != 0]
            return [Expression(level) for level in changes.tolist()]
        return [level for level in self.arguments[1:] if level.names or abs(level.evaluate({})) < 1e100]

    def with_arguments(self, arguments: Iterable[Expression]) -> Expression:
        return Expression(self.head, tuple(arguments), self.key, self.curve)

    def written_at(self, key: str) -> Expression:
        return Expression(self.head, self.arguments, key, self.curve)

    def walk(self) -> Iterator[Expression]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(node.arguments)

    def substitute(self, name: str, replacement: Expression) -> Expression:
        return self.substitute_all({name: replacement})

    def substitute_all(self, replacements: Mapping[str, Expression]) -> Expression:
        if self.names.isdisjoint(replacements):
            return self
        if not self.arguments:
            return replacements[str(self.head)].written_at(self.key)
        return self.with_arguments(argument.substitute_all(replacements) for argument in self.arguments)

    def _value(self, values: Mapping[str, Any]) -> Any:
        if not self.arguments:
            return np.float64(values[self.head] if isinstance(self.head, str) else self.head)
        return (self.curve or NUMPY[str(self.head)])(*(argument._value(values) for argument in self.arguments))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value as a NumPy number or array: NaN or infinite where it is undefined."""
        with np.errstate(all="ignore"):
            return self._value(values)

    def is_affine_in(self, names: frozenset[str]) -> bool:
        """Whether the form of the expression shows it to be affine in these names."""
        involved = [argument for argument in self.arguments if argument.names & names]
        if not involved:
            return True
        linear = (
            self.head in ("+", "negate")
            or (self.head == "*" and len(involved) == 1)
            or (self.head == "/" and not self.arguments[1].names & names)
        )
        return linear and all(argument.is_affine_in(names) for argument in involved)


def call(head: str, *arguments: Expression | float) -> Expression:
    return Expression(head, tuple(a if isinstance(a, Expression) else Expression(float(a)) for a in arguments))


def subtract(left: Expression | float, right: Expression) -> Expression:
    return call("+", left, call("negate", right))


def zero_of(affine: Expression, name: str, level: Expression) -> Expression:
    """The value of `name` at which an expression that is affine in it reaches `level`."""
    origin = affine.substitute(name, ZERO)
    return call("/", subtract(level, origin), subtract(affine.substitute(name, ONE), origin))


ZERO, ONE = Expression(0.0), Expression(1.0)
