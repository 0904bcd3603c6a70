"""Physical dimensions, and what a case knows of its own. Every number in a case is already in its base units."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from thermo_fd.model.formulas.expressions import GATHERED, SUM, Expression, region_of

# The keys of [units.base], in the order in which a unit is spelt.
BASE_DIMENSIONS = ("mass", "amount", "length", "temperature", "time")
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
# These functions have the dimension of their arguments.
_KEEPING = ("+", "negate", "abs", "min", "max", SUM, GATHERED)


@dataclass(frozen=True)
class Dimension:
    """A product of powers of the base dimensions.

    Any other symbol is the concentration of a substance, which a case may count by mass, by amount or by number.
    """

    powers: tuple[tuple[str, float], ...] = ()

    @classmethod
    def of(cls, powers: Iterable[tuple[str, float]]) -> Dimension:
        totals = defaultdict[str, float](float)
        for symbol, power in powers:
            totals[symbol] = round(totals[symbol] + power, 9)
        return cls(tuple(sorted((symbol, power) for symbol, power in totals.items() if power)))

    def __mul__(self, other: Dimension) -> Dimension:
        return Dimension.of([*self.powers, *other.powers])

    def __truediv__(self, other: Dimension) -> Dimension:
        return self * other**-1

    def __pow__(self, exponent: float) -> Dimension:
        return Dimension.of((symbol, power * exponent) for symbol, power in self.powers)

    def __str__(self) -> str:
        return self.spelled({symbol: symbol.partition(" ")[0] for symbol, _ in self.powers}) or "a pure number"

    def spelled(self, names: Mapping[str, str]) -> str:
        """As in cm²/h, with these names for the symbols. It is empty for a pure number."""

        def factor(symbol: str, power: float) -> str:
            exponent = f"{power:g}".translate(_SUPERSCRIPTS) if power == int(power) else f"^{power:g}"
            return names[symbol] + exponent * (power != 1)

        powers = dict(self.powers)
        above, below = (
            [factor(symbol, sign * powers[symbol]) for symbol in names if sign * powers.get(symbol, 0) > 0]
            for sign in (1, -1)
        )
        divisor = " ".join(below) if len(below) < 2 else f"({' '.join(below)})"
        return f"{' '.join(above) or 1}/{divisor}" if below else " ".join(above)

    def concentrations_for(self, other: Dimension) -> dict[str, Dimension] | None:
        """What its concentrations must be for it to equal the other, or None if it cannot.

        A concentration is so much of anything per volume, or a pure number.
        """
        unknown = [(symbol, power) for symbol, power in self.powers if symbol not in BASE_DIMENSIONS]
        if len(unknown) != 1:
            return {} if unknown or self == other else None
        ((symbol, power),) = unknown
        needed = (other / self * Dimension.of(unknown)) ** (1 / power)
        return {symbol: needed} if needed == PURE or ("length", -3) in needed.powers else None

    def admits(self, other: Dimension) -> bool:
        return self.concentrations_for(other) is not None


PURE = Dimension()
MASS, LENGTH, TEMPERATURE, TIME = (Dimension(((name, 1.0),)) for name in ("mass", "length", "temperature", "time"))


def concentration_of(substance: str) -> Dimension:
    return Dimension(((f"concentration of {substance}", 1.0),))


@dataclass(frozen=True, eq=False)
class Units:
    """`base` has the unit of each base dimension, and is empty for a case that converts nothing.

    `labels` has the unit that is shown with each name. `dimensions` has those that are known, by name or by symbol.
    `remarks` has what a user should know of how the labels were read.
    """

    base: Mapping[str, str] = field(default_factory=dict)
    labels: Mapping[str, str] = field(default_factory=dict)
    dimensions: Mapping[str, Dimension] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()

    def resolved(self, dimension: Dimension) -> Dimension:
        """With each concentration that is known written out."""
        for symbol, power in dimension.powers:
            if symbol not in BASE_DIMENSIONS and symbol in self.dimensions:
                dimension *= (self.dimensions[symbol] / Dimension(((symbol, 1.0),))) ** power
        return dimension

    def spelled(self, dimension: Dimension | None) -> str | None:
        """The base unit of this dimension, or None if the case has none."""
        if dimension is None or any(symbol not in self.base for symbol, _ in self.resolved(dimension).powers):
            return None
        return self.resolved(dimension).spelled(self.base)

    def dimension_of(self, formula: Expression) -> Dimension | None:
        """The dimension of a formula, or None if it is not known. A bare number may have any, but for 1 and π."""
        known: dict[int, Dimension | None] = {}

        def visit(node: Expression) -> Dimension | None:
            if id(node) not in known:
                known[id(node)] = self._applied(node, [visit(argument) for argument in node.arguments])
            return known[id(node)]

        return visit(formula)

    def _applied(self, node: Expression, arguments: list[Dimension | None]) -> Dimension | None:
        if not node.arguments:
            if isinstance(node.head, float):
                return PURE if node.head in (1, math.pi) else None
            own = PURE if region_of(node.head) else self.dimensions.get(node.head)
            return own and self.resolved(own)
        if node.head in _KEEPING:
            alike = set(arguments) - {None}
            return alike.pop() if len(alike) == 1 else None
        first, last = arguments[0], arguments[-1]
        if node.head in ("*", "/"):
            return first and last and (first * last if node.head == "*" else first / last)
        if node.head in ("^", "sqrt") and first != PURE:
            exponent = Expression(0.5) if node.head == "sqrt" else node.arguments[1]
            return None if exponent.names or first is None else first ** float(exponent.evaluate({}))
        return None if node.curve else PURE
