"""Tabulated values that use parameters, as a sum of formulas in the parameters, each times an array of numbers."""

from collections.abc import Collection, Mapping

import numpy as np

from thermo_fd.model.formulas.expressions import ONE, Expression, call

# The array for each formula. That of ONE is the part that uses no parameter.
Terms = dict[Expression, np.ndarray]


def _product(left: Expression, right: Expression) -> Expression:
    return right if left == ONE else left if right == ONE else call("*", left, right)


def separated(formula: Expression, parameters: Collection[str], columns: Mapping[str, np.ndarray]) -> Terms | None:
    """The terms of a formula in parameters and columns, or None if its form does not keep the two apart."""
    if formula.names.isdisjoint(parameters):
        return {ONE: np.asarray(formula.evaluate(columns))}
    whole = {formula: np.ones(())} if formula.names.issubset(parameters) else None
    if not formula.arguments or formula.head not in ("+", "negate", "*", "/"):
        return whole
    parts = [separated(argument, parameters, columns) for argument in formula.arguments]
    if (left := parts[0]) is None or (right := parts[-1]) is None:
        return None
    if formula.head == "negate":
        return {factor: -array for factor, array in left.items()}
    if formula.head == "+":
        return {factor: left.get(factor, 0) + right.get(factor, np.zeros(())) for factor in left | right}
    if formula.head == "/" and len(right) == 1:
        with np.errstate(all="ignore"):
            right = {ONE if factor == ONE else call("/", ONE, factor): 1 / array for factor, array in right.items()}
    elif formula.head == "/" and formula.arguments[1].names.issubset(parameters):
        right = {call("/", ONE, formula.arguments[1]): np.ones(())}
    elif formula.head == "/" or (whole and min(len(left), len(right)) > 1):
        return whole
    terms: Terms = {}
    for first, these in left.items():
        for second, those in right.items():
            terms[_product(first, second)] = terms.get(_product(first, second), 0) + these * those
    return terms
