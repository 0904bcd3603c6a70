"""Sums over every whole size, as quadrature rules of some hundreds of sizes that are fitted to a formula."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.sizes.classes import Classes

# A panel of whole sizes is summed from this many. One that has no more is summed exactly.
_NODES = 4
# Every size up to this is a node, so that small clusters are exact whatever the parameters become.
_EXACT_UP_TO = 128
_LEAST_PANELS_PER_DOUBLING = 8
# A panel is halved until that changes its number and its mass by less than this share of all.
_TOLERANCE = 1e-11
_MOST_PANELS = 50_000


@dataclass(frozen=True, eq=False)
class Rule:
    """The sum of f over the whole sizes is `weights` @ f(`sizes`). No panel of it reaches across a class."""

    classes: Classes
    sizes: np.ndarray
    weights: np.ndarray

    @cached_property
    def _pivots(self) -> tuple[np.ndarray, np.ndarray]:
        return self.classes.pivots(self.sizes)

    def weights_of(self, row: int | None) -> np.ndarray:
        """Those that gather one class, or with None all of them."""
        rows, upper = self._pivots
        return self.weights if row is None else self.weights * ((rows == row) * (1 - upper) + (rows == row - 1) * upper)


class Portion(NamedTuple):
    """What one class gathers by a rule. With no `row` it is the sum over all the sizes."""

    rule: Rule
    row: int | None

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        weights = self.rule.weights_of(self.row)
        return self.rule.sizes[weights > 0], weights[weights > 0]


def _gauss(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, over (panel, node), for the whole sizes above `low` and up to `high`."""
    count, k = (high - low)[:, None], np.arange(1, _NODES)
    jacobi = np.zeros((len(low), _NODES, _NODES))
    jacobi[:, k, k - 1] = np.sqrt(k**2 * np.maximum(count**2 - k**2, 0) / (16 * k**2 - 4))
    offsets, vectors = np.linalg.eigh(jacobi)
    each = np.arange(1, _NODES + 1)
    nodes = np.where(count > _NODES, low[:, None] + (count + 1) / 2 + offsets, low[:, None] + np.minimum(each, count))
    return nodes, np.where(count > _NODES, count * vectors[:, 0] ** 2, each <= count)


def _regimes(formula: Expression, values: Mapping[str, Any]) -> Callable[[np.ndarray], np.ndarray]:
    """For each size, the side that it is on of every jump and every zero in the formula. Narrow features lie there."""
    known = [node for node in formula.walk() if "i" in node.names and node.names <= {"i", *values}]

    def regimes(sizes: np.ndarray) -> np.ndarray:
        at, sides = {**values, "i": sizes}, [np.zeros(len(sizes))]
        for node in known:
            if node.curve is not None:
                sides.append(node.curve.knots.searchsorted(node.arguments[0].evaluate(at), side="right"))
            elif node.head == "pulse":
                sides += [node.arguments[0].evaluate(at) < level.evaluate(at) for level in node.arguments[1:]]
            elif node.head in ("+", "log"):
                sides.append(node.evaluate(at) < 0)
        return np.array(np.broadcast_arrays(*sides))

    return regimes


def _is_rough(formula: Expression, values: Mapping[str, Any], edges: np.ndarray) -> np.ndarray:
    """For each panel, whether its two halves give another number or another mass than it does."""

    def moments(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        nodes, weights = _gauss(low, high)
        terms = weights * formula.evaluate({**values, "i": np.maximum(nodes, 1)})
        return np.array([terms.sum(axis=1), (terms * nodes).sum(axis=1)])

    low, high = edges[:-1], edges[1:]
    middle = (low + high) // 2
    with np.errstate(all="ignore"):
        halves = moments(low, middle) + moments(middle, high)
        return (np.abs(moments(low, high) - halves) > _TOLERANCE * np.abs(halves).sum(axis=1)[:, None]).any(axis=0)


def rule_for(formula: Expression, classes: Classes, values: Mapping[str, Any], also_at: int = 0) -> Rule:
    """For a formula in i. It is fitted as far as the `values` give the other names. A panel ends at `also_at`."""
    usual = Classes(classes.largest, _LEAST_PANELS_PER_DOUBLING).sizes
    edges = np.unique([*range(min(_EXACT_UP_TO, classes.largest) + 1), *usual, *classes.sizes, also_at])
    regimes = _regimes(formula, values)
    while len(edges) <= _MOST_PANELS:
        low, high = edges[:-1], edges[1:]
        rough = (regimes(np.maximum(low, 1)) != regimes(high + 1)).any(axis=0)
        if formula.names <= {"i", *values}:
            rough |= _is_rough(formula, values, edges)
        if not (rough := rough & (high - low > _NODES)).any():
            nodes, weights = _gauss(low, high)
            return Rule(classes, nodes[weights > 0], weights[weights > 0])
        edges = np.union1d(edges, (low + high)[rough] // 2)
    raise InputError(f"{formula.key}: it changes too often from one size to the next to be gathered into classes.")
