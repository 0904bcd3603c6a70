"""Users' formulas as trees, which NumPy or UFL can evaluate. They never reach `eval`."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

COORDINATES = ("x", "y", "z")

# A formula with more parts than this is walked through each shared definition just once. Stored fingerprints list
# what a walk meets, so a smaller one is walked as it is written out.
_WALKED_IN_FULL = 500
# Up to this many parts, finding the shared ones costs more than evaluating them again.
_EVALUATED_IN_FULL = 50

# The heads of a sum with one argument for each species, and of a formula's weighted sum over whole sizes.
SUM = "sum"
GATHERED = "gathered"
# The head of a mean over each cell or around each vertex. At a single point it is its argument.
MEAN = "mean"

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
ARITHMETIC: Functions = {
    **{"+": operator.add, "*": operator.mul, "/": operator.truediv, "negate": operator.neg},
    **dict.fromkeys((SUM, MEAN), lambda *terms: sum(terms)),
}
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
    If its values use `parameters`, `values` holds them as they are in the case, and the curve is the sum of its
    `terms`: each is a formula in the parameters, times a curve of numbers.
    """

    name: str
    knots: np.ndarray
    values: np.ndarray
    stepwise: bool
    origin: Origin | None = None
    remarks: tuple[str, ...] = ()
    parameters: frozenset[str] = frozenset()
    terms: tuple[tuple[Expression, Curve], ...] = ()

    def __call__(self, argument: Any) -> Any:
        if not self.stepwise:
            return np.interp(argument, self.knots, self.values)
        return self.values[np.searchsorted(self.knots[1:], argument, side="right")]


@dataclass(frozen=True, eq=False)
class Expression:
    """A number, a name, or the function `head` of some arguments. `key` says where the user wrote it.

    If `head` is "curve", the function is `curve`. The repr is part of stored fingerprints, so it must not change.
    The uses of a definition share its parts. Each method does a shared part once, as definitions may double in size
    at every level. `over` says which sizes a SUM or a GATHERED node runs over, or which points a MEAN does.
    """

    head: float | str
    arguments: tuple[Expression, ...] = ()
    key: str = ""
    curve: Curve | None = field(default=None, repr=False)
    over: Any = field(default=None, repr=False)

    def __repr__(self) -> str:
        """A sum's first and last terms tell it from any other over the same species."""
        shown = (self.arguments[0], self.arguments[-1]) if self.arguments and self.head == SUM else self.arguments
        return f"Expression(head={self.head!r}, arguments={shown!r}, key={self.key!r})"

    @cached_property
    def _hash(self) -> int:
        return hash((self.head, self.arguments, self.curve, self.over))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        """Whatever the keys are."""
        return isinstance(other, Expression) and self._equals(other, set())

    def _equals(self, other: Expression, met: set[tuple[int, int]]) -> bool:
        if self is other or (id(self), id(other)) in met:
            return True
        met.add((id(self), id(other)))
        own, others = ((e._hash, e.head, e.curve, e.over, len(e.arguments)) for e in (self, other))
        return own == others and all(a._equals(b, met) for a, b in zip(self.arguments, other.arguments, strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what is cached, as hashes and identities differ in another process."""
        return Expression, (self.head, self.arguments, self.key, self.curve, self.over)

    @cached_property
    def names(self) -> frozenset[str]:
        if not self.arguments:
            return frozenset({self.head} if isinstance(self.head, str) else ())
        return frozenset().union(*(argument.names for argument in self.arguments))

    @cached_property
    def size(self) -> int:
        return 1 + sum(argument.size for argument in self.arguments)

    @cached_property
    def parts(self) -> int:
        """The size as the user sees it, with one term for each sum."""
        return 1 + sum(argument.parts for argument in self.arguments[: 1 if self.head == SUM else None])

    @cached_property
    def has_sums(self) -> bool:
        return any(self.head in (SUM, GATHERED) or argument.has_sums for argument in self.arguments)

    @cached_property
    def reads_whole_size(self) -> bool:
        """Whether it is a part of a GATHERED node that differs from size to size."""
        return self == WHOLE_SIZE or (self.head != GATHERED and any(part.reads_whole_size for part in self.arguments))

    @cached_property
    def depth(self) -> int:
        return 1 + max((argument.depth for argument in self.arguments), default=0)

    @cached_property
    def varies_in_space(self) -> bool:
        return any(name in COORDINATES or is_spatial(name) for name in self.names)

    @cached_property
    def may_be_infinite(self) -> bool:
        """Whether it can overflow or meet a pole while its names have ordinary values."""
        if not (self.arguments and self.names):
            return False
        last = self.arguments[-1]
        if self.head in ("exp", "sinh", "cosh", "log", "tan") or (self.head in ("/", "^") and last.names):
            return True
        is_reciprocal = self.head == "^" and last.evaluate({}) < 0
        return bool(is_reciprocal) or any(argument.may_be_infinite for argument in self.arguments)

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
        return Expression(self.head, tuple(arguments), self.key, self.curve, self.over)

    def written_at(self, key: str) -> Expression:
        return Expression(self.head, self.arguments, key, self.curve, self.over)

    def walk(self) -> Iterator[Expression]:
        pending, met = [self], set()
        while pending:
            node = pending.pop()
            if id(node) not in met or self.size <= _WALKED_IN_FULL:
                met.add(id(node))
                yield node
                pending.extend(node.arguments)

    @cached_property
    def _shared(self) -> frozenset[int]:
        """The identities of the parts that are used more than once."""
        uses = Counter(id(argument) for node in self.walk() for argument in node.arguments if argument.arguments)
        return frozenset(part for part, count in uses.items() if count > 1)

    def rewritten(self, rule: Callable[[Expression], Expression | None]) -> Expression:
        """Each part is what the rule makes of it. Where that is None, its arguments are rewritten."""
        done: dict[int, Expression] = {}

        def visit(node: Expression) -> Expression:
            if id(node) not in done:
                done[id(node)] = rule(node) or node.with_arguments([visit(argument) for argument in node.arguments])
            return done[id(node)]

        return visit(self)

    def substitute(self, name: str, replacement: Expression) -> Expression:
        return self.substitute_all({name: replacement})

    def substitute_all(self, replacements: Mapping[str, Expression]) -> Expression:
        def replaced(node: Expression) -> Expression | None:
            if node.names.isdisjoint(replacements):
                return node
            return None if node.arguments else replacements[str(node.head)].written_at(node.key)

        return self.rewritten(replaced)

    def _value(self, values: Mapping[str, Any], kept: dict[int, Any]) -> Any:
        """`kept` has a place for each shared part. The others' values may be large, and are dropped once used."""
        if not self.arguments:
            return np.asarray(values[self.head] if isinstance(self.head, str) else self.head, dtype=float)[()]
        if self.head == GATHERED:
            return self._gathered(values)
        if (value := kept.get(id(self))) is None:
            value = (self.curve or NUMPY[str(self.head)])(*[part._value(values, kept) for part in self.arguments])
            if id(self) in kept:
                kept[id(self)] = value
        return value

    @cached_property
    def named_arguments(self) -> tuple[Expression, ...]:
        """The arguments. In that of a GATHERED node, the size is called i."""
        return (_with_whole_size_named(self.arguments[0]),) if self.head == GATHERED else self.arguments

    def _gathered(self, values: Mapping[str, Any]) -> Any:
        """The sizes go along a new first axis."""
        sizes, weights = self.over.nodes()
        shape = (-1,) + (1,) * max((np.ndim(values[name]) for name in self.names), default=0)
        terms = self.named_arguments[0].evaluate({**values, "i": sizes.reshape(shape)})
        return (weights.reshape(shape) * terms).sum(axis=0)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value as a NumPy number or array: NaN or infinite where it is undefined."""
        with np.errstate(all="ignore"):
            return self._value(values, dict.fromkeys(self._shared) if self.size > _EVALUATED_IN_FULL else {})

    @cached_property
    def _affine_in(self) -> dict[frozenset[str], bool]:
        return {}

    def is_affine_in(self, names: frozenset[str]) -> bool:
        """Whether the form of the expression shows it to be affine in these names."""
        if names not in self._affine_in:
            involved = [argument for argument in self.arguments if argument.names & names]
            linear = (
                not involved
                or self.head in ("+", "negate", SUM, GATHERED)
                or (self.head == "*" and len(involved) == 1)
                or (self.head == "/" and not self.arguments[1].names & names)
            )
            self._affine_in[names] = linear and all(argument.is_affine_in(names) for argument in involved)
        return self._affine_in[names]


def call(head: str, *arguments: Expression | float) -> Expression:
    return Expression(head, tuple(a if isinstance(a, Expression) else Expression(float(a)) for a in arguments))


def subtract(left: Expression | float, right: Expression) -> Expression:
    return call("+", left, call("negate", right))


def zero_of(affine: Expression, name: str, level: Expression) -> Expression:
    """The value of `name` at which an expression that is affine in it reaches `level`."""
    origin = affine.substitute(name, ZERO)
    return call("/", subtract(level, origin), subtract(affine.substitute(name, ONE), origin))


def _with_whole_size_named(formula: Expression) -> Expression:
    """The argument of a GATHERED node as a formula in i. Another such node within it keeps its own size."""

    def named(node: Expression) -> Expression | None:
        return Expression("i") if node == WHOLE_SIZE else node if node.head == GATHERED else None

    return formula.rewritten(named)


ZERO, ONE = Expression(0.0), Expression(1.0)
# The size within a GATHERED node. It has no name, so whatever looks at a part of that node alone sees a monomer.
WHOLE_SIZE = Expression(1.0, over="each whole size")
