"""Weighted least-squares fits of an expansion, each with an error estimate that instability cannot hide from.

Cross-validation sees only where there are samples. So its mean square is multiplied by 1 + trace((AᵀA)⁻¹), for the
weighted design matrix A. That is how much the fit amplifies its residuals over the whole distribution. It is near
one for a stable fit, and huge for one that is free in a tail.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from thermo_fd.analysis.chaos.expansion import Design, Expansion
from thermo_fd.analysis.chaos.polynomials import Basis, term_count, total_degree_terms

# A dense fit costs the cube of its terms.
_MOST_DENSE_TERMS = 1000
# A sparse fit scans all its candidates for each term that it takes.
_MOST_CANDIDATES = 2000
# A fit that needs more terms is not sparse.
_MOST_SPARSE_TERMS = 200
_FOLDS = 5
# A coefficient under this share of the fit's error is dropped.
_NEGLIGIBLE = 0.003


class _Factors(NamedTuple):
    """The QR factors for one order. `left_out` turns a sample's residuals into its error had it been left out."""

    terms: np.ndarray
    q: np.ndarray
    r_inverse: np.ndarray
    left_out: np.ndarray


class Regression:
    """Fits any number of outputs on one design. With `gradients`, each sample also gives its slopes by the germs."""

    def __init__(self, basis: Basis, design: Design, order: int | None, exact: bool, gradients: bool = False) -> None:
        """`order` is the highest to try or, if `exact`, the only one."""
        self._basis, self._design, self._order, self._exact = (
            basis,
            design,
            min(order or basis.order, basis.order),
            exact,
        )
        self._axes: list[int | None] = [None, *(range(basis.dimension) if gradients else ())]
        self._suffix = ", gradient-enhanced" if gradients else ""
        self._roots = np.sqrt(design.weights / design.weights.mean())

    def _matrix(self, terms: np.ndarray) -> np.ndarray:
        """An array over (sample, equation, term)."""
        rows = [self._basis.matrix(terms, self._design.points, axis) for axis in self._axes]
        return np.stack(rows, axis=1) * self._roots[:, None, None]

    def _orders(self, most_terms: float) -> list[int]:
        orders = [p for p in range(1, self._order + 1) if term_count(self._basis.dimension, p) <= most_terms]
        return orders[-1:] if self._exact else orders

    def _data(self, values: np.ndarray, slopes: np.ndarray | None) -> np.ndarray:
        """Centred, so that a large mean costs no digits."""
        data = (values - self._design.mean(values))[:, None]
        return ((data if slopes is None else np.concatenate([data, slopes], axis=1)).T * self._roots).T

    def _expansion(
        self, terms: np.ndarray, solution: np.ndarray, values: np.ndarray, misses: np.ndarray, method: str
    ) -> Expansion:
        """`misses` come weighted, as the data do."""
        solution[0] += self._design.mean(values)
        return Expansion.fitted_to(
            self._design,
            values,
            basis=self._basis,
            terms=terms,
            coefficients=solution,
            method=method + self._suffix,
            misses=(misses.T / self._roots).T,
        )

    @cached_property
    def _factors(self) -> list[_Factors]:
        """A lower order's terms come first among a higher one's, so one factorisation serves all orders."""
        samples, equations = len(self._design), len(self._axes)
        most = min(samples * equations / 1.3, np.inf if self._exact else _MOST_DENSE_TERMS)
        orders = self._orders(most) or [0]
        terms = total_degree_terms(self._basis.dimension, orders[-1])
        q, r = np.linalg.qr(self._matrix(terms).reshape(-1, len(terms)))
        pivots = np.abs(r.diagonal())
        rank = int(np.minimum.accumulate(pivots > 1e-9 * pivots[0]).sum())
        r_inverse, factors = np.linalg.inv(r[:rank, :rank]), []
        for size in (term_count(self._basis.dimension, order) for order in orders):
            if size <= rank:
                blocks = q[:, :size].reshape(samples, equations, -1)
                left_out = np.linalg.inv((1 + 1e-12) * np.eye(equations) - blocks @ blocks.transpose(0, 2, 1))[:, 0]
                factors.append(
                    _Factors(terms=terms[:size], q=q[:, :size], r_inverse=r_inverse[:size, :size], left_out=left_out)
                )
        return factors

    @staticmethod
    def _misses(factors: _Factors, data: np.ndarray) -> np.ndarray:
        flat = data.reshape(-1, *data.shape[2:])
        residuals = (flat - factors.q @ (factors.q.T @ flat)).reshape(data.shape)
        return np.einsum("se,se...->s...", factors.left_out, residuals) * math.sqrt(1 + np.sum(factors.r_inverse**2))

    def dense(self, values: np.ndarray, slopes: np.ndarray | None = None) -> Expansion | None:
        """The order with the least leave-one-out error, or None if the samples cannot carry any."""
        if not self._factors:
            return None
        data = self._data(values, slopes)
        best = min(self._factors, key=lambda factors: np.mean(self._misses(factors, data) ** 2))
        solution = best.r_inverse @ (best.q.T @ data.reshape(-1, *data.shape[2:]))
        return self._expansion(best.terms, solution, values, self._misses(best, data), "regression")

    def by_column(self, values: np.ndarray) -> Expansion | None:
        """As `dense`, but each column takes the order that suits it."""
        if not self._factors:
            return None
        data = self._data(values, None)
        choices = np.argmin([np.mean(self._misses(factors, data) ** 2, axis=0) for factors in self._factors], axis=0)
        terms = self._factors[choices.max()].terms
        solution, misses = np.zeros((len(terms), values.shape[1])), np.empty_like(values)
        for choice in np.unique(choices):
            factors, columns = self._factors[choice], choices == choice
            solution[: len(factors.terms), columns] = factors.r_inverse @ (factors.q.T @ data[:, 0, columns])
            misses[:, columns] = self._misses(factors, data[..., columns])
        return self._expansion(terms, solution, values, misses, "regression")

    @cached_property
    def _candidates(self) -> tuple[np.ndarray, np.ndarray]:
        order = self._order if self._exact else max(self._orders(_MOST_CANDIDATES), default=1)
        terms = total_degree_terms(self._basis.dimension, order)
        return terms, self._matrix(terms)

    def sparse(self, values: np.ndarray, slopes: np.ndarray | None = None) -> Expansion:
        """Orthogonal matching pursuit. Cross-validation repeats the choice of terms, and sets their number."""
        (terms, matrix), data = self._candidates, self._data(values, slopes)
        length = max(1, min(int(0.6 * data.size), len(terms), _MOST_SPARSE_TERMS))
        misses = np.empty((len(data), length))
        # Among terms that explain the samples about equally well, the smoother is the likelier.
        preference = np.prod(1.0 + terms, axis=1) ** -1
        for fold in range(_FOLDS):
            held = np.arange(len(data)) % _FOLDS == fold
            chosen, path, _ = _pursuit(matrix[~held].reshape(-1, len(terms)), data[~held].ravel(), preference, length)
            misses[held] = data[held, :1] - matrix[held, 0][:, chosen] @ path
        chosen, path, amplification = _pursuit(matrix.reshape(-1, len(terms)), data.ravel(), preference, length)
        misses *= np.sqrt(1 + amplification)
        last = int(np.mean(misses**2, axis=0).argmin())
        return self._expansion(
            terms[chosen[: last + 1]], path[: last + 1, last], values, misses[:, last], "sparse regression"
        )

    def ridge(self, values: np.ndarray, slopes: np.ndarray | None = None) -> Expansion:
        """All the candidate terms, more than there are samples, under a prior that shrinks the rough ones.

        How fast the coefficients fall off along each input is learnt from the samples.
        """
        (terms, blocks), data = self._candidates, self._data(values, slopes)
        matrix, flat = blocks.reshape(-1, len(terms)), data.ravel()
        variances, noise = _likeliest_prior(matrix, flat, terms)
        inverse = np.linalg.inv((matrix * variances) @ matrix.T + noise * np.eye(len(flat)))
        solver = (matrix * variances).T @ inverse
        own_blocks = np.einsum("sesf->sef", inverse.reshape(*data.shape, *data.shape))
        left_out = np.linalg.solve(own_blocks, (inverse @ flat).reshape(*data.shape, 1))[:, 0]
        misses = left_out[:, 0] * math.sqrt(1 + np.sum(solver**2))
        solution = solver @ flat
        kept = np.abs(solution) > _NEGLIGIBLE * math.sqrt(np.mean(misses**2))
        kept[0] = True
        return self._expansion(terms[kept], solution[kept], values, misses, "ridge regression")


def _likeliest_prior(matrix: np.ndarray, data: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, float]:
    """Each coefficient's prior variance and that of the noise, up to one factor, by maximum marginal likelihood.

    The logarithm of a variance falls with each input that a term uses, with each degree, and with the total degree.
    """
    dimension, data = terms.shape[1], data / (np.abs(data).max() or 1)
    totals = terms.sum(axis=1)
    features = np.column_stack([terms > 0, terms / 4, np.log1p(totals), np.linalg.norm(terms, axis=1) / 4, totals > 0])

    def deviance(rates: np.ndarray) -> tuple[float, np.ndarray]:
        scaled, noise = matrix * np.exp(-0.5 * features @ rates[1:]), math.exp(-rates[0])
        covariance = scaled @ scaled.T
        covariance[np.diag_indices(len(data))] += noise + 1e-13 * covariance.diagonal().max()
        root = np.linalg.cholesky(covariance)
        whitening = linalg.solve_triangular(root, np.eye(len(data)), lower=True)
        white, columns = whitening @ data, whitening @ scaled
        level = white @ white / len(data) + 1e-300
        by_term = np.einsum("st,st->t", columns, columns) - (white @ columns) ** 2 / level
        by_noise = noise * (np.sum(whitening**2) - np.sum((white @ whitening) ** 2) / level)
        value = len(data) * math.log(level) + 2 * np.log(root.diagonal()).sum()
        return value, -np.concatenate([[by_noise], by_term @ features])

    start = np.concatenate([[14.0], np.ones(2 * dimension), [2.0, 1.0, 0.0]])
    bounds = [(0, 28), *[(0, 30)] * (2 * dimension + 2), (-10, 10)]
    rates = optimize.minimize(deviance, start, jac=True, bounds=bounds, options={"maxfun": 25, "ftol": 1e-4}).x
    variances = np.exp(-features @ rates[1:])
    return variances, math.exp(-rates[0]) + 1e-13 * float((matrix**2 @ variances).max())


def _pursuit(
    matrix: np.ndarray, data: np.ndarray, preference: np.ndarray, length: int
) -> tuple[list[int], np.ndarray, np.ndarray]:
    """The columns in the order chosen. Then, for each number of them, the solution as a column, and trace((AᵀA)⁻¹)."""
    chosen: list[int] = []
    q, r, residual = np.zeros((length, len(data))), np.eye(length), data.copy()
    # A term that happens to be small on the samples is not small in truth, so it gets no boost.
    sizes = np.sqrt(np.maximum(np.einsum("st,st->t", matrix, matrix), matrix[:, 0] @ matrix[:, 0]))
    for k in range(length):
        scores = np.abs(residual @ matrix) * preference / sizes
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
    inverse = np.linalg.inv(r)
    return chosen, np.cumsum(inverse * (q @ data), axis=1), np.cumsum((inverse**2).sum(axis=0))
