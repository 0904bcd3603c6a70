"""Sums over listed pairs of rows, with their transposes. The cost is that of the list."""

from functools import partial

import numpy as np
from scipy import sparse

from thermo_fd.arrays.graph import Multilinear, Shape
from thermo_fd.arrays.kernels import Routine, indices

# NumPy makes at most about this many products at once.
_PRODUCTS_AT_ONCE = 500_000


def _parts(terms: int, columns: int) -> list[slice]:
    length = 1 + _PRODUCTS_AT_ONCE // max(1, columns)
    return [slice(first, first + length) for first in range(0, terms, length)]


def _into_rows(
    places: np.ndarray, weights: np.ndarray, matrix: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    result = np.zeros(left.shape)
    for part in _parts(len(places), left.shape[1]):
        row, entry, first, second = places[part].T
        adding = weights[part] * matrix.ravel()[entry], row, np.arange(len(row) + 1)
        result += sparse.csc_array(adding, shape=(len(left), len(row))) @ (left[first] * right[second])
    return result


def _into_matrix(places: np.ndarray, weights: np.ndarray, seed: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    result = np.zeros(len(a) ** 2)
    for part in _parts(len(places), a.shape[1]):
        row, entry, first, second = places[part].T
        sums = np.einsum("tn,tn,tn->t", seed[row], a[first], b[second])
        result += np.bincount(entry, weights[part] * sums, len(result))
    return result.reshape(len(a), len(a))


def pair_sums(
    target: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray, *, shape: Shape, square: Shape
) -> Multilinear:
    """The map of (matrix, a, b) in which each term adds weight × matrix[first, second] × a[first] × b[second]."""
    entry, weights = first * shape.rows + second, np.ascontiguousarray(weights, dtype=float)

    def tables(row: np.ndarray, left: np.ndarray, right: np.ndarray, matrix_at: int = 1) -> list[np.ndarray]:
        order = np.argsort(row, kind="stable")
        places = np.column_stack([row, entry, left, right])[order]
        return [indices([len(weights), matrix_at]), indices(places), weights[order]]

    forward, by_a, by_b = (
        tables(target, first, second),
        tables(first, target, second, 2),
        tables(second, target, first, 2),
    )

    def transposed(own: list[np.ndarray]) -> Routine:
        return Routine(
            lambda seed, matrix, other: _into_rows(own[1], own[2], matrix, seed, other), "pairs", lambda: own
        )

    functions = [
        Routine(partial(_into_rows, *forward[1:]), "pairs", lambda: forward),
        Routine(partial(_into_matrix, *forward[1:]), "pairs_matrix", lambda: forward),
        *map(transposed, (by_a, by_b)),
    ]
    return Multilinear((shape, square, shape, shape), functions)
