"""Typed access to one table of a case file. Every error names the dotted key."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NoReturn

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.units.conversion import UnitError, has_unit, in_base_units
from thermo_fd.inputs.units.dimensions import Stated
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.formulas.parser import Vocabulary, parse
from thermo_fd.model.geometry.given import GivenField
from thermo_fd.model.settings.general import analysis_of
from thermo_fd.model.units import Units

REQUIRED: Any = object()
# For these keys, the nearest name in the wrong table would mislead.
_BELONGS_ELSEWHERE = {
    "sorbed": "It belongs in [medium], or in a solute's table.",
    "sorbed_decay": "It belongs in [medium], and acts on the colloids. For a solute, write the decay in its source.",
    "conductivity": "The water's belongs in [flow], and the heat's is model.K.",
    "head": "A wall takes it once the case has a [flow] table.",
    **dict.fromkeys(("deposit_volume", "heat_capacity", "heat_dispersivity"), "It belongs in [medium]."),
}
_LIKE_A_UNIT = re.compile(r"(?<![\w.])[\d.]+(\s+1?|\s*)/?([kcmµμun]?[mgLl]|s|min|h|d|°[CF]|%)(?![A-Za-z_(])")
_ON_UNITS = (
    ' A unit needs [units.base], and follows a number and a space, as in "36 1/h". '
    "To use it in a formula, give it to a parameter."
)


def describe(value: Any) -> str:
    if isinstance(value, Mapping | list):
        return "a table" if isinstance(value, Mapping) else f"a list of {len(value)}"
    return "a huge number" if isinstance(value, int) and abs(value) > 1e300 else repr(value)[:60]


def formula(value: Any, key: str, names: Vocabulary | Collection[str]) -> Expression:
    """A number or an expression."""
    if isinstance(value, Expression):
        return value
    if isinstance(value, str):
        try:
            return parse(value, names, key)
        except InputError as error:
            raise InputError(f"{error}{_ON_UNITS * bool(_LIKE_A_UNIT.search(value[:200]))}") from None
    if isinstance(value, GivenField):
        if not (isinstance(names, Vocabulary) and names.knows(value.leaf)):
            raise InputError(f"{key}: this must be one number, so it cannot be a Function or a UFL expression.")
        return Expression(value.leaf, key=key)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{key}: expected a number or an expression in quotes, but got {describe(value)}.")
    if not abs(value) < 1.7e308:
        raise InputError(f"{key}: expected a finite number, but got {describe(value)}.")
    return Expression(float(value), key=key)


def require_name(table: Table, name: str) -> None:
    """Refuse a name that a formula could not spell, or that already means something in every case."""
    if not re.fullmatch(r"[^\W\d]\w*", name):
        table.fail(name, "a name is made of letters, digits and underscores, and starts with a letter.")
    if re.fullmatch(r"[xyzti]|pi|theta|[uv][1-9][0-9]*", name):
        table.fail(name, "expressions already use this name for something else.")


class Scope:
    """Turns a formula into a number, which nothing else does while a case is read.

    A name that is read in this way cannot vary afterwards, so it is recorded with its key: in `in_analyses` if only
    one analysis reads that key, and else in `structural`.
    """

    def __init__(self, values: Mapping[str, float] | None = None, vocabulary: Vocabulary | None = None) -> None:
        self.values, self.vocabulary = dict(values or {}), vocabulary or Vocabulary()
        self.structural: dict[str, str] = {}
        self.in_analyses: list[tuple[str, str]] = []
        self.wells: Collection[str] = ()
        self.units, self.stated = Units(), list[Stated]()

    def converted(self, value: Any, key: str) -> Any:
        """With each value that has a unit as a number in the base units. Those values are recorded in `stated`."""
        if not self.units.base:
            return value
        if isinstance(value, Mapping):
            return {name: self.converted(item, f"{key}.{name}") for name, item in value.items()}
        if isinstance(value, list):
            return [self.converted(item, key) for item in value]
        if not has_unit(value):
            return value
        try:
            number, dimension = in_base_units(value, self.units.base)
        except UnitError as error:
            hint = " To use a unit in a formula, give it to a parameter." * bool(re.search(r"[*+(]", value))
            raise InputError(f"{key}: in {value!r}, {error}{hint}") from None
        self.stated.append(Stated(key, value, dimension))
        return number

    def fix(self, names: Collection[str], key: str) -> None:
        if analysis_of(key):
            self.in_analyses += [(name, key) for name in sorted(names)]
        else:
            self.structural |= dict.fromkeys(sorted(names), key)

    def formula(self, value: Any, key: str) -> Expression:
        return formula(value, key, self.vocabulary.with_names(self.values))

    def _value(self, expression: Expression, written: Any) -> float:
        if not math.isfinite(number := float(expression.evaluate(self.values))):
            raise InputError(f"{expression.key}: {describe(written)} is undefined or infinite.")
        return number

    def number(self, value: Any, key: str) -> float:
        expression = self.formula(value, key)
        self.fix(expression.names, key)
        return self._value(expression, value)

    def with_formula(self, value: Any, key: str) -> tuple[float, Expression]:
        """A number, and its formula. The caller must keep that formula, or `fix` its names."""
        return self._value(expression := self.formula(value, key), value), expression


class Table:
    """`resolved` collects what was read, defaults included. With `keys`, any other key is refused at once."""

    def __init__(self, data: Any, path: str, keys: Collection[str] | None, scope: Scope) -> None:
        if not isinstance(data, Mapping):
            raise InputError(f"{path}: expected a table, but got {describe(data)}.")
        self._data, self.path, self.scope = data, path, scope
        self.resolved: dict[str, Any] = {}
        for name in data:
            if keys is not None and name not in keys:
                self.fail(name, f"unknown key. {_BELONGS_ELSEWHERE.get(name) or nearest(name, keys)}")

    def __contains__(self, name: str) -> bool:
        return name in self._data

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def key(self, name: str) -> str:
        return f"{self.path}.{name}" if self.path else name

    def fail(self, name: str, cause: str) -> NoReturn:
        raise InputError(f"{self.key(name)}: {cause}")

    def mentions(self, word: str) -> bool:
        return word in repr(self._data)

    def peek(self, name: str) -> Any:
        """A value as it was written, or None. It is neither checked nor recorded."""
        return self._data.get(name)

    def written(self, name: str, default: Any = REQUIRED) -> Any:
        """A value as it was written, for a key that holds names or tables.

        A default is recorded in `resolved`, and so in fingerprints. A key added after a release must use None.
        """
        value = self._data.get(name, default)
        if value is REQUIRED:
            self.fail(name, "it is required, but missing.")
        if value is not None:
            self.resolved[name] = value
        return value

    def raw(self, name: str, default: Any = REQUIRED) -> Any:
        """A value that may hold numbers and formulas, in the base units."""
        if (value := self.scope.converted(self.written(name, default), self.key(name))) is not None:
            self.resolved[name] = value
        return value

    def table(self, name: str, keys: Collection[str] | None, required: bool = False) -> Table:
        child = Table(self.written(name, REQUIRED if required else {}), self.key(name), keys, self.scope)
        self.resolved.pop(name)
        if name in self:
            self.resolved[name] = child.resolved
        return child

    def number(self, name: str, default: Any = REQUIRED, above: float = -math.inf, below: float = math.inf) -> Any:
        value = self.raw(name, default)
        if value is None:
            return None
        number = self.scope.number(value, self.key(name))
        if not above < number < below:
            wanted = f"above {above:g}" if below == math.inf else f"between {above:g} and {below:g}"
            self.fail(name, f"it must be {'positive' if wanted == 'above 0' else wanted}, but it is {number:g}.")
        return number

    def whole(self, name: str, value: Any, least: int, most: int) -> int:
        number = self.scope.number(value, self.key(name))
        if not number.is_integer() or number < least:
            self.fail(name, f"expected a whole number of at least {least}, but got {describe(value)}.")
        if number > most:
            self.fail(name, f"{number:,.0f} is above the limit of {most:,}.")
        return int(number)

    def integer(self, name: str, default: Any, least: int, most: int) -> Any:
        value = self.raw(name, default)
        return None if value is None else self.whole(name, value, least, most)

    def flag(self, name: str, default: bool) -> bool:
        value = self.written(name, default)
        if not isinstance(value, bool):
            self.fail(name, f"expected true or false, but got {describe(value)}.")
        return value

    def text(self, name: str, default: Any = REQUIRED, choices: Collection[str] | None = None) -> Any:
        value = self.written(name, default)
        if value is not None and not isinstance(value, str):
            self.fail(name, f"expected text in quotes, but got {describe(value)}.")
        if value is not None and choices is not None and value not in choices:
            self.fail(name, f"{describe(value)} is unknown. {nearest(value, choices)}")
        return value

    def label(self, name: str) -> str:
        """The name of a wall or a well, which may be written as a number where that leaves no doubt."""
        value = self.written(name)
        if isinstance(value, float) and any(re.fullmatch(rf"{re.escape(str(value))}0+", n) for n in self.scope.wells):
            self.fail(name, f"a name is text, and {value} may have lost a zero. Write it in quotes.")
        return str(value)

    def names(self, name: str) -> tuple[str, ...] | None:
        value = self.written(name, None)
        value = [value] if isinstance(value, str) else value
        if value is not None and not (value and isinstance(value, list) and all(isinstance(n, str) for n in value)):
            self.fail(name, f"expected a list of names in quotes, but got {describe(value)}.")
        return None if value is None else tuple(dict.fromkeys(value))

    def per_axis(self, name: str, dimension: int, default: Any = REQUIRED) -> Sequence[Any]:
        value = self.raw(name, default)
        values = value if isinstance(value, list) else [value]
        if len(values) != dimension:
            self.fail(name, f"expected a list of length {dimension}, one per axis, but got {describe(value)}.")
        return values
