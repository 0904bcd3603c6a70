"""Formulas in i and in a species' own fields, written out for each species: as coefficients, as sums and as data."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

from thermo_fd.errors import InputError
from thermo_fd.model.formulas.expressions import (
    GATHERED,
    ONE,
    SUM,
    WHOLE_SIZE,
    ZERO,
    Expression,
    call,
    subtract,
)
from thermo_fd.model.sizes.classes import Classes
from thermo_fd.model.sizes.rules import Portion, Rule, rule_for

Rows = tuple[Expression, ...]


class Summand(NamedTuple):
    """What a sum was written out from, so that it can be written out again for other classes."""

    formula: Expression
    classes: Classes


def own_field(family: str) -> Expression:
    """A species' own field of this family, under a name that no parameter can have."""
    return Expression(f"own {family}")


def split_product(tree: Expression, belongs: Callable[[Expression], bool]) -> tuple[Expression, Expression]:
    """The factors that do not belong, and those that do. Their product is the tree."""
    if not belongs(tree):
        return tree, ONE
    if not (tree.arguments and tree.head in ("*", "/", "negate")):
        return ONE, tree
    others, own = zip(*(split_product(argument, belongs) for argument in tree.arguments), strict=True)
    if tree.head == "negate":
        return call("negate", others[0]), own[0]

    def joined(left: Expression, right: Expression) -> Expression:
        return (
            left if right == ONE else right if left == ONE and tree.head == "*" else call(str(tree.head), left, right)
        )

    return joined(*others), joined(*own)


def _vanishes_with(tree: Expression, names: Collection[str]) -> bool:
    """Whether its form shows it to be zero where these are."""
    parts = [_vanishes_with(argument, names) for argument in tree.arguments if tree.head in ("*", "/", "+", "negate")]
    if not parts:
        return not tree.arguments and tree.head in names
    return any(parts) if tree.head == "*" else parts[0] if tree.head == "/" else all(parts)


class Species:
    """`families` have a field for each size. In a formula, each of the `usable` ones means the species' own field.

    `fixed` gains the parameters that cannot vary. `data` and `rules` record what was gathered into classes, and how.
    `at_classes` records the formulas that are read at the classes' own sizes, and whether each is an amount.
    """

    def __init__(
        self,
        classes: Classes,
        families: Collection[str],
        taken: Collection[str],
        parameters: Mapping[str, float],
        fixed: dict[str, str],
    ) -> None:
        self.classes, self.families, self._parameters, self._fixed = classes, tuple(families), parameters, fixed
        self.usable = tuple(name for name in families if name not in taken)
        self._own = {str(own_field(name).head): name for name in families}
        self.data: dict[str, Expression] = {}
        self.rules: dict[Expression, Rule] = {}
        self.at_classes: dict[tuple[str, Expression], bool] = {}

    @cached_property
    def shared_fields(self) -> frozenset[str]:
        """Those of the classes that stand for several sizes. What they hold changes with the resolution."""
        sizes = self.classes.sizes[self.classes.widths > 1]
        return frozenset(f"{name}{size:.0f}" for name in self.families for size in sizes)

    def advice(self, name: str) -> str | None:
        """For an unknown name that size classes explain."""
        if name in ("i", *self.usable) and len(self.classes) > 1:
            return "It belongs to one size. For a total over the sizes, write it inside sum(...), as in sum(i * u)."
        if not (self.classes.per_doubling and (parts := re.fullmatch(r"(.*?)([1-9][0-9]{0,15})", name))):
            return None
        stem, size = parts[1], int(parts[2])
        if stem in self.families and size <= self.classes.largest:
            return (
                f"Size {size} is not a class of its own at sizes.per_doubling = {self.classes.per_doubling}. "
                f"Raise that above {size // 2}, or read a range of sizes with sum(...)."
            )
        return f"With [sizes], one parameter '{stem}' serves every size." if stem in self._parameters else None

    def _with_own_fields(self, tree: Expression) -> Expression:
        return tree.substitute_all({name: own_field(name) for name in self.usable})

    def at(self, tree: Expression, row: int) -> Expression:
        """Read at the size of this row, with its fields."""
        size = float(self.classes.sizes[row])
        own = {**self._own, **{name: name for name in self.usable}}
        fields = {name: Expression(f"{family}{size:.0f}") for name, family in own.items()}
        return tree.substitute_all({"i": Expression(size), **fields})

    def note(self, tree: Expression, is_amount: bool = False) -> None:
        """That it is read at the classes' sizes."""
        if self.classes.per_doubling:
            self.at_classes[tree.key, self._with_own_fields(tree)] = is_amount

    def depends_on_widths(self, tree: Expression, is_amount: bool) -> bool:
        """A class holds more if it is wider. So an amount must be proportional to that, and a rate must not read it."""
        if is_amount and _vanishes_with(tree, self._own) and tree.is_affine_in(frozenset(self._own)):
            return False
        return not tree.names.isdisjoint(self._own) and bool(self.shared_fields)

    def summed(self, tree: Expression, key: str) -> Expression:
        """sum(tree). One that reads no class's field is over the whole sizes, so that no resolution changes it."""
        tree = self._with_own_fields(tree).written_at(key)
        if "j" in tree.names and "j" not in self._parameters:
            raise InputError(f"{key}: j cannot be used inside sum(...), which has only its own size i.")
        if tree.names.isdisjoint(self._own):
            for name in sorted(tree.names.intersection(self.families)):
                raise InputError(f"{key}: inside sum(...), {name} is your parameter and not the field. Rename it.")
            if self.classes.per_doubling:
                return self._gathered(tree, [None])[0].written_at(key)
        self.note(tree, is_amount=True)
        terms = tuple(self.at(tree, row) for row in range(len(self.classes)))
        return Expression(SUM, terms, key, over=Summand(tree, self.classes))

    def renewed(self, tree: Expression) -> Expression:
        """With each sum that was written out for other classes written out for these."""

        def renew(node: Expression) -> Expression | None:
            if not node.has_sums or (isinstance(node.over, Summand) and node.over.classes == self.classes):
                return node
            return self.summed(self.renewed(node.over.formula), node.key) if isinstance(node.over, Summand) else None

        return tree.rewritten(renew)

    def gathered(self, tree: Expression) -> Rows:
        """Data for each whole size, shared between the classes so that their number and their mass are kept."""
        tree = self._with_own_fields(tree)
        self.data[tree.key] = tree.substitute_all(dict.fromkeys(self._own, ZERO))
        return tuple(row.written_at(tree.key) for row in self._gathered(tree, list(range(len(self.classes)))))

    def _gathered(self, tree: Expression, rows: list[int | None]) -> list[Expression]:
        """Terms and factors are taken apart, so that most data need only a number for each class."""
        factor, rest = split_product(tree, lambda node: not node.names.isdisjoint({"i", *self._own}))
        if not factor.names and factor.evaluate({}) == 0:
            return [ZERO] * len(rows)
        if rest.head == "+" and rest.arguments:
            terms = zip(*(self._gathered(term.written_at(tree.key), rows) for term in rest.arguments), strict=True)
            found = [ZERO if set(pair) == {ZERO} else reduce(partial(call, "+"), pair) for pair in terms]
        elif rest.names.isdisjoint(self._own):
            found = self._by_rule(rest.written_at(tree.key), rows)
        else:
            found = self._with_fields(rest.written_at(tree.key), [row or 0 for row in rows])
        return [row if row == ZERO or factor == ONE else call("*", factor, row) for row in found]

    def _by_rule(self, tree: Expression, rows: list[int | None]) -> list[Expression]:
        if tree not in self.rules:
            self.rules[tree] = rule_for(tree, self.classes, self._parameters)
        # The rule has an edge at each jump, so nothing may move one.
        for node in (node for node in tree.walk() if node.jumps and "i" in node.names):
            self._fixed |= dict.fromkeys(node.names.intersection(self._parameters), f"a jump in size in {tree.key}")
        body = tree.substitute("i", WHOLE_SIZE)
        found = [Expression(GATHERED, (body,), tree.key, over=Portion(self.rules[tree], row)) for row in rows]
        return found if body.names else [Expression(float(portion.evaluate({}))) for portion in found]

    def _with_fields(self, tree: Expression, rows: list[int]) -> list[Expression]:
        """Each whole size has an even share of its class. What the fields add is read at the class's own size."""
        if _vanishes_with(tree, self._own) and tree.is_affine_in(frozenset(self._own)):
            return [self.at(tree, row) for row in rows]
        empty, found = tree.substitute_all(dict.fromkeys(self._own, ZERO)), []
        for row, gathered in zip(rows, self._gathered(empty, list(rows)), strict=True):
            width = float(self.classes.widths[row])
            spread = tree.substitute_all({name: call("/", Expression(name), width) for name in self._own})
            found.append(call("+", gathered, call("*", width, self.at(subtract(spread, empty), row))))
        return found

    def with_sums(self, tree: Expression) -> Expression:
        """A definition is parsed before its names are known, so its sums are written out afterwards."""

        def written_out(node: Expression) -> Expression | None:
            if node.head == SUM and node.arguments and node.over is None:
                return self.summed(self.with_sums(node.arguments[0]), tree.key)
            return None if node.has_sums and node.over is None else node

        return replace(tree.rewritten(written_out), key=tree.key)
