"""A recursive-descent parser for formulas. Every number is a float, so no formula can stall."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NoReturn

from thermo_fd.errors import InputError, nearest
from thermo_fd.model import limits
from thermo_fd.model.formulas.expressions import SUM, Curve, Expression, call, is_spatial, region_leaf, subtract
from thermo_fd.model.sizes.species import Species

_TOKEN = re.compile(
    r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|([^\W\d]\w*)|(\"[^\"]*\"|'[^']*'|\*\*|[<>=!]=|\S)"
)
_NEVER = 1e300

_UNARY = ["sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "erf"]
_ARITY = {**dict.fromkeys(_UNARY, 1), "atan2": 2, "min": 2, "max": 2, "pulse": 3}
_SHORTHANDS: dict[str, tuple[int, Callable[..., Expression]]] = {
    "ln": (1, lambda a: call("log", a)),
    "log10": (1, lambda a: call("/", call("log", a), math.log(10))),
    "erfc": (1, lambda a: subtract(1.0, call("erf", a))),
    "step": (1, lambda a: call("pulse", a, 0.0, _NEVER)),
    "sign": (1, lambda a: subtract(call("pulse", a, 0.0, _NEVER), call("pulse", call("negate", a), 0.0, _NEVER))),
    "pow": (2, lambda a, b: call("^", a, b)),
}


FUNCTIONS = (*_ARITY, *_SHORTHANDS, "region")
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Vocabulary:
    """What a formula may use. With no `names` it may use any, as where the columns of a file are not yet known.

    Sums run over the `species`. With those but no `names`, a sum is left for `Species.with_sums` to write out.
    """

    names: frozenset[str] | None = frozenset()
    definitions: Mapping[str, Expression] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    comparisons: bool = False
    species: Species | None = None

    def with_names(self, names: Iterable[str]) -> Vocabulary:
        return replace(self, names=frozenset(names).union(self.names or ()))

    def knows(self, name: str) -> bool:
        if self.names is None:
            return name != "pi" and name not in self.definitions
        return ("x" if is_spatial(name) else name) in self.names

    def hint(self, name: str, *others: str) -> str:
        """What an unknown name may have meant. The package's own names are not offered."""
        hidden = self.species.shared_fields if self.species else frozenset()
        names = sorted(known for known in self.names or () if known[0] != "_" and known not in hidden)
        return (self.species and self.species.advice(name)) or nearest(name, [*names, *others])

    def is_shared(self, name: str) -> bool:
        """Whether it is the field of a class with several sizes, which only a sum may read."""
        return self.species is not None and name in self.species.shared_fields


def text_test(column: str, text: str) -> str:
    """The name that stands for `column == "text"` in a row filter."""
    return f"{column}=={text}"


def parse(text: str, known: Vocabulary | Collection[str], key: str) -> Expression:
    """Parse a formula that may use the `known` names. Definitions are written out in full. Errors name `key`."""
    limits.require_at_most(len(text), limits.EXPRESSION_CHARACTERS, key, "characters in an expression")
    vocabulary = known if isinstance(known, Vocabulary) else Vocabulary(frozenset(known))
    return require_small(_Parser(text.replace("\N{MINUS SIGN}", "-"), vocabulary, key).whole().written_at(key))


def require_small(tree: Expression) -> Expression:
    """Definitions that use each other twice over would double in size at each level."""
    limits.require_at_most(tree.parts, limits.EXPRESSION_PARTS, tree.key, "parts, with the definitions written out,")
    limits.require_at_most(tree.depth, limits.DEPTH_WITH_DEFINITIONS, tree.key, "levels of nesting")
    return tree


def _balanced(head: str, terms: list[Expression]) -> Expression:
    """A long sum or product as a shallow tree, since everything that reads a tree recurses."""
    middle = (len(terms) + 1) // 2
    return terms[0] if len(terms) == 1 else call(head, _balanced(head, terms[:middle]), _balanced(head, terms[middle:]))


def curve_at(curve: Curve, argument: Expression) -> Expression:
    """The curve's value as a formula, in which the parameters of its values appear by name."""
    if not curve.terms:
        return Expression("curve", (argument,), curve=curve)
    return _balanced("+", [call("*", factor, curve_at(basis, argument)) for factor, basis in curve.terms])


class _Parser:
    def __init__(self, text: str, known: Vocabulary, key: str) -> None:
        self.text, self.known, self.key = text, known, key
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        self.depth = 0

    def fail(self, cause: str) -> NoReturn:
        shown = self.text if len(self.text) <= 80 else self.text[:77] + "..."
        raise InputError(f"{self.key}: in {shown!r}, {cause}")

    def unexpected(self, wanted: str) -> NoReturn:
        if self.position == len(self.tokens):
            self.fail(f"{wanted} is missing at the end.")
        token = self.tokens[self.position]
        self.fail(f"expected {wanted} at character {token.start() + 1}, but found {token.group()[:20]!r}.")

    def accept(self, *symbols: str) -> str:
        if self.position < len(self.tokens) and self.tokens[self.position].group() in symbols:
            self.position += 1
            return self.tokens[self.position - 1].group()
        return ""

    def close(self) -> None:
        if not self.accept(")"):
            self.unexpected("')'")

    def whole(self) -> Expression:
        tree = self.anything()
        if self.position < len(self.tokens):
            self.unexpected("an operator")
        return tree

    def anything(self) -> Expression:
        return self.joined("or", lambda: self.joined("and", self.comparison)) if self.known.comparisons else self.sum()

    def joined(self, word: str, part: Callable[[], Expression]) -> Expression:
        parts = [part()]
        while self.accept(word):
            parts.append(part())
        return _balanced(word, parts)

    def quoted(self) -> str | None:
        token = self.tokens[self.position].group() if self.position < len(self.tokens) else ""
        return self.accept(token)[1:-1] if len(token) > 1 and token[0] in "\"'" else None

    def comparison(self) -> Expression:
        """A chain such as 1 < a <= 3, or a column that equals some text."""
        left, tests = self.sum(), []
        while symbol := self.accept(*_COMPARISONS):
            if (text := self.quoted()) is None:
                tests.append(call(symbol, left, left := self.sum()))
            elif symbol in ("==", "!=") and left.names and not left.arguments:
                tests.append(call(symbol, Expression(text_test(str(left.head), text)), 1.0))
            else:
                self.fail("text can only be compared with a column, by == or !=.")
        return _balanced("and", tests or [left])

    def sum(self) -> Expression:
        terms = [self.product()]
        while sign := self.accept("+", "-"):
            terms.append(self.product() if sign == "+" else call("negate", self.product()))
        return _balanced("+", terms)

    def product(self) -> Expression:
        factors: dict[str, list[Expression]] = {"*": [self.signed()], "/": []}
        while symbol := self.accept("*", "/"):
            factors[symbol].append(self.signed())
        above = _balanced("*", factors["*"])
        return call("/", above, _balanced("*", factors["/"])) if factors["/"] else above

    def signed(self) -> Expression:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            self.fail(f"the nesting is deeper than the limit of {limits.EXPRESSION_DEPTH}.")
        if sign := self.accept("+", "-"):
            tree = self.signed() if sign == "+" else call("negate", self.signed())
        else:
            tree = self.atom()
            if self.accept("^", "**"):
                tree = call("^", tree, self.signed())
        self.depth -= 1
        return tree

    def atom(self) -> Expression:
        if self.accept("("):
            inner = self.anything()
            self.close()
            return inner
        if self.position == len(self.tokens) or self.tokens[self.position].group(3):
            self.unexpected("a number or a name")
        number, name, _ = self.tokens[self.position].groups()
        self.position += 1
        if number:
            if not math.isfinite(float(number)):
                self.fail(f"{number[:20]} is too large for a floating-point number.")
            return Expression(float(number))
        if self.accept("("):
            return self.function(name)
        if self.known.knows(name) and not self.known.is_shared(name):
            return Expression(name)
        if name in self.known.definitions:
            return self.definition(name)
        if name != "pi":
            hint = self.known.hint(name, *self.known.definitions, "pi")
            hint = f"Write {name}(...)." if name in self.known.curves else hint
            self.fail(f"the name '{name[:40]}' is not known here. {hint}")
        return Expression(math.pi)

    def definition(self, name: str) -> Expression:
        tree = self.known.definitions[name]
        if foreign := sorted(used for used in tree.names if not self.known.knows(used)):
            hint = self.known.hint(foreign[0])
            self.fail(f"{tree.key} uses '{foreign[0][:40]}', which is not known here. {hint}")
        return tree

    def region(self) -> Expression:
        name = self.quoted()
        if name is None and self.position < len(self.tokens) and not self.tokens[self.position].group(3):
            name = self.accept(self.tokens[self.position].group())
        if not name:
            self.unexpected("the name of a region in quotes")
        self.close()
        if not self.known.knows(region_leaf(name)):
            self.fail("region cannot be used here, as this value has no place in the mesh.")
        return Expression(region_leaf(name))

    def over_species(self, species: Species) -> Expression:
        outside = self.known
        if outside.names is not None:
            self.known = outside.with_names(["i", *(name for name in species.usable if outside.knows(f"{name}1"))])
        term, self.known = self.sum(), outside
        self.close()
        return (
            call(SUM, term)
            if outside.names is None
            else species.summed(require_small(term.written_at(self.key)), self.key)
        )

    def function(self, name: str) -> Expression:
        if name in self.known.curves:
            argument = self.sum()
            self.close()
            return curve_at(self.known.curves[name], argument)
        if name == "region":
            return self.region()
        if name == SUM and self.known.species:
            return self.over_species(self.known.species)
        if name not in FUNCTIONS:
            functions = [*FUNCTIONS, *[SUM] * bool(self.known.species), *self.known.curves]
            self.fail(f"the function '{name[:40]}' is unknown. {nearest(name, functions)}")
        first = self.position
        arguments = [self.sum()]
        while self.accept(","):
            arguments.append(self.sum())
        self.close()
        if name in ("min", "max") and len(arguments) > 2:
            return _balanced(name, arguments)
        arity = _ARITY[name] if name in _ARITY else _SHORTHANDS[name][0]
        if len(arguments) != arity:
            self.fail(f"{name} takes {arity} argument{'s' * (arity > 1)}, not {len(arguments)}.")
        # sign repeats its argument, so nesting it would double the tree at each level.
        if name == "sign" and any(token.group() == "sign" for token in self.tokens[first : self.position]):
            self.fail("sign cannot be used inside sign.")
        return call(name, *arguments) if name in _ARITY else _SHORTHANDS[name][1](*arguments)
