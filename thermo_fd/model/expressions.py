"""Users' formulas as trees, which NumPy or UFL can evaluate. They never reach `eval`."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

COORDINATES = ("x", "y", "z")

Functions = Mapping[str, Callable[..., Any]]


def _erf(value: Any) -> Any:
    from scipy.special import erf  # SciPy is slow to import, and a typo must be answered at once

    return erf(value)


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
}


@dataclass(frozen=True)
class Expression:
    """A number, a name, or the function `head` of some arguments. `key` says where the user wrote it."""

    head: float | str
    arguments: tuple[Expression, ...] = ()
    key: str = field(default="", compare=False)

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(node.head for node in self.walk() if isinstance(node.head, str) and not node.arguments)

    @property
    def varies_in_space(self) -> bool:
        return not self.names.isdisjoint(COORDINATES)

    def walk(self) -> Iterator[Expression]:
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(node.arguments)

    def substitute(self, name: str, replacement: Expression) -> Expression:
        if not self.arguments:
            return Expression(replacement.head, replacement.arguments, self.key) if self.head == name else self
        return Expression(self.head, tuple(a.substitute(name, replacement) for a in self.arguments), self.key)

    def fold(self, leaf: Callable[[Any], Any], functions: Functions) -> Any:
        """Evaluate, with `leaf` giving the value of each number and name."""
        if not self.arguments:
            return leaf(self.head)
        return functions[str(self.head)](*(argument.fold(leaf, functions) for argument in self.arguments))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value as a NumPy number or array: NaN or infinite where it is undefined."""
        with np.errstate(all="ignore"):
            return self.fold(lambda head: np.float64(values[head] if isinstance(head, str) else head), NUMPY)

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


ZERO = Expression(0.0)
