"""The sums over cluster sizes in aggregation and breakup, at every vertex at once. Row r holds size r + 1."""

from collections.abc import Mapping

import numpy as np

from thermo_fd.arrays.graph import Expr, IndexSet, Multilinear, Shape, constant
from thermo_fd.arrays.kernels import Routine
from thermo_fd.arrays.operations import mix_rows
from thermo_fd.fem.formulas import to_ufl
from thermo_fd.model.kernels import Aggregation, size_pairs, truncated


def _merged(kernel: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    result, mirrored = np.zeros(a.shape), kernel[:, ::-1]
    for row in range(1, len(a)):
        np.einsum("j,jn,jn->n", mirrored.diagonal(len(a) - row), a[:row], b[row - 1 :: -1], out=result[row])
    return result


def _merged_by_kernel(product: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    result = np.zeros((len(a), len(a)))
    for row in range(len(a) - 1):
        result[row, : len(a) - 1 - row] = (product[row + 1 :] * b[: len(a) - 1 - row]) @ a[row]
    return result


def _merged_by_partner(product: np.ndarray, kernel: np.ndarray, other: np.ndarray) -> np.ndarray:
    result = np.zeros(other.shape)
    for row in range(len(other) - 1):
        count = len(other) - 1 - row
        np.einsum("k,kn,kn->n", kernel[row, :count], product[row + 1 :], other[:count], out=result[row])
    return result


# The kernel is symmetric, so one transpose serves both partners.
_BY_PARTNER = Routine(_merged_by_partner, "merged_by_partner")
_MERGING = Routine(_merged, "merged"), Routine(_merged_by_kernel, "merged_by_kernel"), _BY_PARTNER, _BY_PARTNER


class Collisions:
    def __init__(self, aggregation: Aggregation, shape: Shape, parameters: Mapping[str, Expr]) -> None:
        self._shape, self._square = shape, Shape(shape.rows, IndexSet("partners", shape.rows))
        self._i, self._j = size_pairs(shape.rows)
        self._kernel = self._matrix(aggregation.kernel)
        if aggregation.formula is not None:
            meanings = {**parameters, "i": self._matrix(self._i), "j": self._matrix(self._j)}
            allowed = truncated("constant", shape.rows, aggregation.closed)
            self._kernel = self._matrix(allowed) * to_ufl(aggregation.formula, meanings.__getitem__)

    def _matrix(self, values: np.ndarray) -> Expr:
        return constant(values, self._square.columns)

    def merged(self, a: Expr, b: Expr) -> Expr:
        """Σ_{j+k=i} β_jk a_j b_k."""
        return Multilinear((self._shape, self._square, self._shape, self._shape), _MERGING)(self._kernel, a, b)

    def partners(self, a: Expr) -> Expr:
        """Σ_j β_ij a_j."""
        return mix_rows(self._kernel, self._square, a, self._shape)

    def fragments(self, breaking: Expr) -> Expr:
        """Σ_{j>i} 2 breaking_j / (j − 1): a cluster breaks in two, and every split is as likely."""
        made = np.where(self._j > self._i, 2 / np.maximum(self._j - 1, 1), 0)
        return mix_rows(self._matrix(made), self._square, breaking, self._shape)
