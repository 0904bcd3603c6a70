"""A recursive-descent parser for formulas. Every number is a float, so no formula can stall."""

import math
import re
from collections.abc import Callable, Collection
from typing import NoReturn

from thermo_fd.errors import InputError, nearest
from thermo_fd.model import limits
from thermo_fd.model.expressions import Expression, call, subtract

_TOKEN = re.compile(r"((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|([^\W\d]\w*)|(\*\*|\S)")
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


def parse(text: str, known: Collection[str], key: str) -> Expression:
    """Parse a formula that may use the `known` names. Errors name `key`."""
    limits.require_at_most(len(text), limits.EXPRESSION_CHARACTERS, key, "characters in an expression")
    tree = _Parser(text.replace("\N{MINUS SIGN}", "-"), known, key).whole()
    return Expression(tree.head, tree.arguments, key)


def _balanced(head: str, terms: list[Expression]) -> Expression:
    """A long sum or product as a shallow tree, since everything that reads a tree recurses."""
    middle = (len(terms) + 1) // 2
    return terms[0] if len(terms) == 1 else call(head, _balanced(head, terms[:middle]), _balanced(head, terms[middle:]))


class _Parser:
    def __init__(self, text: str, known: Collection[str], key: str) -> None:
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
        tree = self.sum()
        if self.position < len(self.tokens):
            self.unexpected("an operator")
        return tree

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
            inner = self.sum()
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
        if name in self.known:
            return Expression(name)
        if name != "pi":
            self.fail(f"the name '{name[:40]}' is not known here. {nearest(name, [*sorted(self.known), 'pi'])}")
        return Expression(math.pi)

    def function(self, name: str) -> Expression:
        if name not in _ARITY and name not in _SHORTHANDS:
            self.fail(f"the function '{name[:40]}' is unknown. {nearest(name, [*_ARITY, *_SHORTHANDS])}")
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
