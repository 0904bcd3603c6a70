"""The two sums over cluster sizes in the aggregation rate, at every vertex at once."""

import numpy as np

from thermo_fd.arrays.graph import Multilinear, Shape


def merging(kernel: np.ndarray, shape: Shape) -> Multilinear:
    """(a, b) → Σ_{j+k=i} β_jk a_j b_k. Row r holds size r + 1."""
    species = len(kernel)
    pairs_making = [np.fliplr(kernel[:row, :row]).diagonal().copy() for row in range(species)]

    def merged(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = np.zeros(shape.extent)
        for row in range(1, species):
            np.einsum("j,jn,jn->n", pairs_making[row], a[:row], b[row - 1 :: -1], out=result[row])
        return result

    def transpose(product: np.ndarray, other: np.ndarray) -> np.ndarray:
        result = np.zeros(shape.extent)
        for row in range(species - 1):
            count = species - 1 - row
            np.einsum("k,kn,kn->n", kernel[row, :count], product[row + 1 :], other[:count], out=result[row])
        return result

    # The kernel is symmetric, so one transpose serves both inputs.
    return Multilinear((shape,) * 3, (merged, transpose, transpose))


def partnering(kernel: np.ndarray, shape: Shape) -> Multilinear:
    """a → Σ_j β_ij a_j."""
    return Multilinear((shape,) * 2, (kernel.__matmul__,) * 2)
