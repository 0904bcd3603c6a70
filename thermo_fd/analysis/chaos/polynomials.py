"""Orthonormal polynomials in the germs, or in bounded variables that stand for them.

Hermite polynomials suit an output that keeps growing in the tails of a normal input. They swing wildly on one that
levels off, such as an effluent between 0 and 1. Polynomials in the input's cumulative probability suit that one.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import chaospy
import numpy as np

# A chaospy distribution of one standard variable.
Germ: TypeAlias = Any

HIGHEST_ORDER = 120
# Past this order, polynomials of an unbounded germ are ruled by its far tails.
_HIGHEST_IN_OWN_GERM = 20
# A recurrence is checked up to this order.
_CHECKED_ORDER = 3
# Draws tell too little of the moments that a higher order needs.
_HIGHEST_EMPIRICAL = 12
# Making terms orthogonal over draws costs the square of their number.
_MOST_EMPIRICAL_TERMS = 350
# The shape α of each Beta(α, α) that may stand for a germ. 1 is the cumulative probability; 3 stretches the tails.
_STAND_IN_SHAPES = (1, 3)


def term_count(dimension: int, order: int) -> int:
    return math.comb(dimension + order, order)


def _tabulate(recurrence: np.ndarray, x: np.ndarray, order: int) -> np.ndarray:
    """Values and slopes, over (derivative, degree, point). The recurrence is stable where powers of x are not."""
    shifts, squares = recurrence
    table = np.zeros((2, order + 2, len(x)))
    table[0, 0] = 1
    for k in range(order):
        table[:, k + 1] = (x - shifts[k]) * table[:, k] - math.sqrt(squares[k]) * table[:, k - 1]
        table[1, k + 1] += table[0, k]
        table[:, k + 1] /= math.sqrt(squares[k + 1])
    return table[:, :-1]


def _as_point_masses(germ: Germ) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights from the quantile function alone, by the tanh-sinh rule, which copes with any tail."""
    steps = np.linspace(-3.1, 3.1, 1241)
    probabilities = 1 / (1 + np.exp(-np.pi * np.sinh(steps)))
    weights = np.cosh(steps) * probabilities * probabilities[::-1]
    return germ.inv(probabilities), weights / weights.sum()


def _stieltjes(nodes: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    recurrence, previous, current = np.ones((2, order + 1)), np.zeros(len(nodes)), np.ones(len(nodes))
    for k in range(order + 1):
        recurrence[0, k] = weights @ (nodes * current**2)
        following = (nodes - recurrence[0, k]) * current - math.sqrt(recurrence[1, k]) * previous
        if k < order:
            recurrence[1, k + 1] = weights @ following**2
            previous, current = current, following / math.sqrt(recurrence[1, k + 1])
    return recurrence


@functools.lru_cache(maxsize=256)
def checked_recurrence(germ: Germ, order: int) -> np.ndarray:
    """The three-term recurrence, as rows of shifts and of squared scales.

    chaospy's own is used if its polynomials are orthonormal under the distribution. For some beta
    distributions they are not, and the recurrence is then computed from the quantile function.
    """
    nodes, weights = _as_point_masses(germ)
    length = max(order, _CHECKED_ORDER)
    try:
        with np.errstate(all="ignore"):
            recurrence = np.array(germ.ttr(np.arange(length + 1)), dtype=float)
            recurrence[1, 0] = 1
            values = _tabulate(recurrence, nodes, _CHECKED_ORDER)[0]
        if np.allclose((values * weights) @ values.T, np.eye(len(values)), atol=1e-6):
            return recurrence[:, : order + 1]
    except (NotImplementedError, ArithmeticError, ValueError, AssertionError, chaospy.UnsupportedFeature):
        pass
    return _stieltjes(nodes, weights, order)


def gauss_rule(germs: Sequence[Germ], order: int) -> tuple[np.ndarray, np.ndarray]:
    """The tensor rule's points, one per row, and its weights."""
    rules = [chaospy.coefficients_to_quadrature(checked_recurrence(germ, order)) for germ in germs]
    nodes, weights = (np.array(list(itertools.product(*(rule[k][0] for rule in rules)))) for k in (0, 1))
    return nodes, weights.prod(axis=1)


@functools.cache
def total_degree_terms(dimension: int, order: int) -> np.ndarray:
    """All terms up to a total order, lowest first. A term is a row of degrees, one per input."""
    axes = range(dimension)
    choices = (c for degree in range(order + 1) for c in itertools.combinations_with_replacement(axes, degree))
    return np.array([np.bincount(np.array(choice, dtype=int), minlength=dimension) for choice in choices])


def _stand_in(shape: int) -> Germ:
    return chaospy.Uniform(-1, 1) if shape == 1 else chaospy.Beta(shape, shape, -1, 1)


class Basis:
    """Products of polynomials that are orthonormal under `variables`, one variable per input.

    A variable is the input's germ, or a stand-in that takes the same quantile as the germ does.
    """

    def __init__(self, germs: Sequence[Germ], stand_in_shape: int = 0) -> None:
        self.dimension, self._germs, self.stand_in_shape = len(germs), germs, stand_in_shape
        self._uniform = [isinstance(germ, chaospy.Uniform) for germ in germs]
        self.variables = [
            g if not stand_in_shape or flat else _stand_in(stand_in_shape)
            for g, flat in zip(germs, self._uniform, strict=True)
        ]
        self.order = _HIGHEST_IN_OWN_GERM if not stand_in_shape and not all(self._uniform) else HIGHEST_ORDER
        self._last_mapped: tuple[np.ndarray | None, np.ndarray] = None, np.empty(0)

    @classmethod
    def rivals(cls, germs: Sequence[Germ]) -> list[Basis]:
        """The germs' own basis first, then those in bounded stand-ins."""
        own = cls(germs)
        return [own] if all(own._uniform) else [own, *(cls(germs, shape) for shape in _STAND_IN_SHAPES)]

    @property
    def inner(self) -> Basis:
        """The basis of the plain products."""
        return self

    def in_inner_terms(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The plain products of polynomials that these terms are made of, and the matrix from the one to the other."""
        return terms, np.eye(len(terms))

    def variables_at(self, points: np.ndarray) -> np.ndarray:
        """The variables' values at these values of the germs."""
        if self._last_mapped[0] is not points:
            pairs = zip(self._germs, self.variables, points.T, strict=True)
            columns = [z if variable is germ else variable.inv(germ.fwd(z)) for germ, variable, z in pairs]
            self._last_mapped = points, np.column_stack(columns)
        return self._last_mapped[1]

    def in_variables(self, terms: np.ndarray, mapped: np.ndarray, derivative: int | None = None) -> np.ndarray:
        """Each term, or its derivative by one variable, at each row of `mapped`."""
        result = np.ones((len(terms), len(mapped)))
        for axis, degrees in enumerate(terms.T):
            used = np.flatnonzero((degrees > 0) | (axis == derivative))
            table = _tabulate(checked_recurrence(self.variables[axis], self.order), mapped[:, axis], degrees.max())
            result[used] *= table[int(axis == derivative), degrees[used]]
        return result.T

    def matrix(self, terms: np.ndarray, points: np.ndarray, derivative: int | None = None) -> np.ndarray:
        """Each term, or its derivative by one germ, at each point."""
        mapped = self.variables_at(points)
        result = self.in_variables(terms, mapped, derivative)
        if derivative is not None and (variable := self.variables[derivative]) is not self._germs[derivative]:
            stretch = self._germs[derivative].pdf(points[:, derivative]) / variable.pdf(mapped[:, derivative])
            result = result * np.nan_to_num(stretch, posinf=0)[:, None]
        return result


class EmpiricalBasis(Basis):
    """The same polynomials, made orthonormal over a set of draws, lowest terms first. So the germs may be dependent."""

    def __init__(self, inner: Basis, population: np.ndarray) -> None:
        self.__dict__.update(inner.__dict__)
        most = min(_MOST_EMPIRICAL_TERMS, len(np.unique(population, axis=0)) / 4)
        self.order = max(p for p in range(1, _HIGHEST_EMPIRICAL + 1) if p == 1 or term_count(self.dimension, p) <= most)
        self._all = total_degree_terms(self.dimension, self.order)
        r: Any = np.linalg.qr(inner.matrix(self._all, population) / math.sqrt(len(population)), mode="r")
        self.to_inner = np.linalg.inv(r * np.sign(r.diagonal())[:, None])
        self._positions = {term.tobytes(): position for position, term in enumerate(self._all)}
        self._inner = inner

    @property
    def inner(self) -> Basis:
        return self._inner

    def in_inner_terms(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = [self._positions[term.tobytes()] for term in terms]
        return self._all[: max(positions) + 1], self.to_inner[: max(positions) + 1, positions]

    def in_variables(self, terms: np.ndarray, mapped: np.ndarray, derivative: int | None = None) -> np.ndarray:
        inner, combination = self.in_inner_terms(terms)
        return super().in_variables(inner, mapped, derivative) @ combination
