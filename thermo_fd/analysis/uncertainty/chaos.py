"""Orthonormal polynomial expansions, fitted and validated on samples."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import chaospy
import numpy as np

HIGHEST_ORDER = 12
_MOST_DENSE_TERMS, _MOST_CANDIDATES, _MOST_SPARSE_TERMS = 1000, 2000, 150
_FOLDS = 5
# A deviation below this share of the mean is solver noise.
_CONSTANT = 1e-9


def term_count(dimension: int, order: int) -> int:
    return math.comb(dimension + order, order)


class Basis:
    """Products of each germ's orthonormal polynomials. A term is a row of degrees, one per germ."""

    def __init__(self, germs: Sequence[Any], order: int) -> None:
        self.dimension, self.order = len(germs), order
        self._recurrences = [chaospy.stieltjes(order, germ)[0][:, 0] for germ in germs]

    def terms(self, order: int) -> np.ndarray:
        """All terms up to a total order, lowest first, so a lower order's terms are a prefix."""
        axes = range(self.dimension)
        choices = (c for degree in range(order + 1) for c in itertools.combinations_with_replacement(axes, degree))
        return np.array([np.bincount(np.array(choice, dtype=int), minlength=self.dimension) for choice in choices])

    def _polynomials(self, axis: int, x: np.ndarray, order: int) -> np.ndarray:
        """Values and slopes for each degree. The recurrence is stable where powers of x are not."""
        shifts, squares = self._recurrences[axis]
        table = np.zeros((2, order + 2, len(x)))
        table[0, 0] = 1
        for k in range(order):
            table[:, k + 1] = (x - shifts[k]) * table[:, k] - math.sqrt(squares[k]) * table[:, k - 1]
            table[1, k + 1] += table[0, k]
            table[:, k + 1] /= math.sqrt(squares[k + 1])
        return table

    def matrix(self, terms: np.ndarray, points: np.ndarray, derivative: int | None = None) -> np.ndarray:
        result = np.ones((len(terms), len(points)))
        for axis, degrees in enumerate(terms.T):
            used = np.flatnonzero((degrees > 0) | (axis == derivative))
            result[used] *= self._polynomials(axis, points[:, axis], degrees.max())[
                int(axis == derivative), degrees[used]
            ]
        return result.T


@dataclass(frozen=True, eq=False)
class Expansion:
    """`coefficients` has one row per term, the constant first. `error` is the RMS error on unseen samples."""

    basis: Basis
    terms: np.ndarray
    coefficients: np.ndarray
    error: float
    method: str

    @property
    def mean(self) -> Any:
        return self.coefficients[0]

    @cached_property
    def std(self) -> Any:
        return np.sqrt((self.coefficients[1:] ** 2).sum(axis=0))

    @property
    def order(self) -> int:
        return int(self.terms.sum(axis=1).max())

    @property
    def is_constant(self) -> bool:
        return bool(np.max(self.std) + self.error <= _CONSTANT * np.abs(self.mean).max())

    @property
    def validation_error(self) -> float:
        """The RMS error as a share of the standard deviation."""
        return 0.0 if self.is_constant else self.error / max(float(np.sqrt(np.mean(self.std**2))), self.error)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        chunks = np.array_split(points, 1 + len(points) * len(self.terms) // 500_000)
        return np.concatenate([self.basis.matrix(self.terms, chunk) @ self.coefficients for chunk in chunks])

    def sobol(self) -> tuple[np.ndarray, np.ndarray]:
        """First-order and total indices, as sums of squared coefficients."""
        shares, present = self.coefficients[1:] ** 2 / self.std**2, self.terms[1:] > 0
        return shares @ (present & (present.sum(axis=1, keepdims=True) == 1)), shares @ present


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def project(basis: Basis, points: np.ndarray, weights: np.ndarray, values: np.ndarray) -> Expansion:
    """Gauss quadrature on the first points. Those that have no weight validate the result."""
    terms, nodes = basis.terms(basis.order), len(weights)
    matrix = basis.matrix(terms, points)
    coefficients = (matrix[:nodes].T * weights) @ (values[:nodes] - values[0])
    coefficients[0] += values[0]
    return Expansion(basis, terms, coefficients, _rms(matrix[nodes:] @ coefficients - values[nodes:]), "quadrature")


class Regression:
    """Least squares on one design, for any number of outputs. With `gradients`, each sample also gives its slopes."""

    def __init__(self, basis: Basis, points: np.ndarray, fixed_order: bool, gradients: bool = False) -> None:
        self._basis, self._points, self._fixed_order = basis, points, fixed_order
        self._axes: list[int | None] = [None, *(range(basis.dimension) if gradients else ())]
        self._suffix = ", gradient-enhanced" if gradients else ""

    def _design(self, terms: np.ndarray) -> np.ndarray:
        """An array over (sample, equation, term)."""
        return np.stack([self._basis.matrix(terms, self._points, axis) for axis in self._axes], axis=1)

    def _orders(self, most_terms: float) -> list[int]:
        orders = [p for p in range(1, self._basis.order + 1) if term_count(self._basis.dimension, p) <= most_terms]
        return orders[-1:] if self._fixed_order else orders

    def _data(self, values: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
        """Centred, so that a large mean costs no digits."""
        centred = (values - values.mean(axis=0))[:, None]
        return centred if slopes is None else np.concatenate([centred, slopes], axis=1)

    def _expansion(
        self, terms: np.ndarray, solution: np.ndarray, values: np.ndarray, error: float, method: str
    ) -> Expansion:
        solution[0] += values.mean(axis=0)
        return Expansion(self._basis, terms, solution, error, method + self._suffix)

    @cached_property
    def _factors(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
        """Per order: its terms, Q, R⁻¹, and the row that turns a sample's residuals into its left-out error."""
        samples, equations = len(self._points), len(self._axes)
        most = min(samples * equations / 1.5, np.inf if self._fixed_order else _MOST_DENSE_TERMS)
        factors = []
        for order in self._orders(most) or [0]:
            terms = self._basis.terms(order)
            q, r = np.linalg.qr(self._design(terms).reshape(-1, len(terms)))
            if np.abs(r.diagonal()).min() > 1e-9 * np.abs(r.diagonal()).max():
                blocks = q.reshape(samples, equations, -1)
                left_out = np.linalg.inv((1 + 1e-12) * np.eye(equations) - blocks @ blocks.transpose(0, 2, 1))[:, 0]
                factors.append((terms, q, np.linalg.inv(r), left_out))
        return factors

    def dense(self, values: np.ndarray, slopes: np.ndarray | None = None) -> Expansion | None:
        """The order with the least leave-one-out error, or None if the samples cannot carry any."""
        data, best = self._data(values, slopes), None
        flat = data.reshape(-1, *data.shape[2:])
        for terms, q, inverse, left_out in self._factors:
            projection = q.T @ flat
            error = _rms(np.einsum("se,se...->s...", left_out, (flat - q @ projection).reshape(data.shape)))
            if best is None or error < best.error:
                best = self._expansion(terms, inverse @ projection, values, error, "regression")
        return best

    @cached_property
    def _candidates(self) -> tuple[np.ndarray, np.ndarray]:
        terms = self._basis.terms(
            self._basis.order if self._fixed_order else max(self._orders(_MOST_CANDIDATES), default=1)
        )
        return terms, self._design(terms)

    def sparse(self, values: np.ndarray, slopes: np.ndarray | None = None) -> Expansion:
        """Orthogonal matching pursuit. Cross-validation repeats the choice of terms, and sets their number."""
        (terms, design), data = self._candidates, self._data(values, slopes)
        length, squares = max(1, min(data.size // 2, len(terms), _MOST_SPARSE_TERMS)), np.zeros(1)
        for fold in range(_FOLDS):
            held = np.arange(len(data)) % _FOLDS == fold
            chosen, path = _pursuit(design[~held].reshape(-1, len(terms)), data[~held].ravel(), length)
            squares = squares + ((design[held, 0][:, chosen] @ path - data[held, :1]) ** 2).sum(axis=0)
        chosen, path = _pursuit(design.reshape(-1, len(terms)), data.ravel(), int(squares.argmin()) + 1)
        return self._expansion(
            terms[chosen], path[:, -1], values, math.sqrt(squares.min() / len(data)), "sparse regression"
        )


def _pursuit(matrix: np.ndarray, data: np.ndarray, length: int) -> tuple[list[int], np.ndarray]:
    """The columns in the order chosen, the constant first, and in column k the coefficients of the first k + 1."""
    chosen: list[int] = []
    q, r, residual = np.zeros((length, len(data))), np.eye(length), data.copy()
    # A term that happens to be small on the samples is not small in truth, so it gets no boost.
    sizes = np.sqrt(np.maximum(np.einsum("st,st->t", matrix, matrix), matrix[:, 0].sum()))
    for k in range(length):
        scores = np.abs(residual @ matrix) / sizes
        scores[chosen] = -1
        chosen.append(int(scores.argmax()) if k else 0)
        column = matrix[:, chosen[-1]].copy()
        for _ in range(2):
            overlap = q[:k] @ column
            column -= overlap @ q[:k]
            r[:k, k] += overlap
        if (size := np.linalg.norm(column)) > 1e-8 * sizes[chosen[-1]]:
            q[k], r[k, k] = column / size, size
            residual -= q[k] * (q[k] @ residual)
    return chosen, np.cumsum(np.linalg.inv(r) * (q @ data), axis=1)
