"""The sums over cluster sizes in aggregation and breakup, at every vertex at once. Each row holds one size."""

from collections.abc import Mapping

import numpy as np

from thermo_fd.arrays.graph import Expr, IndexSet, Shape, constant, steady
from thermo_fd.arrays.operations import mix_rows
from thermo_fd.model.kernels import Aggregation
from thermo_fd.physics.sizes.formulas import Translation
from thermo_fd.physics.sizes.pairs import pair_sums


class Collisions:
    def __init__(self, aggregation: Aggregation, shape: Shape, parameters: Mapping[str, Expr]) -> None:
        self._shape, self._square = shape, Shape(shape.rows, IndexSet("partners", shape.rows))
        self._classes, self._kernel = aggregation.classes, self._matrix(aggregation.kernel)
        if aggregation.formula is not None:
            sizes = self._classes.sizes
            meanings = {**parameters, "i": constant(sizes[:, None]), "j": constant(sizes, self._square.columns)}
            uncut = Translation(meanings.__getitem__, {}).one(aggregation.formula)
            self._kernel = steady(self._matrix(aggregation.allowed) * uncut, self._square)
        self._merging = pair_sums(*self._classes.mergers, shape=shape, square=self._square)

    def _matrix(self, values: np.ndarray) -> Expr:
        return constant(values, self._square.columns)

    def _mixed(self, matrix: Expr, array: Expr) -> Expr:
        return mix_rows(matrix, self._square, array, self._shape)

    def merged(self, a: Expr, b: Expr) -> Expr:
        """½ Σ_{j+k=i} β_jk a_j b_k, where a and b are the same. A size between two classes is shared by them."""
        return self._merging(self._kernel, a, b)

    def partners(self, a: Expr) -> Expr:
        """Σ_j β_ij a_j, without the share that stays in its class."""
        return self._mixed(self._kernel * self._matrix(self._classes.leaving), a)

    def stiffness(self, a: Expr) -> Expr:
        """As `partners`. A drift from each class to the next counts twice, as upwind steps along a line do."""
        return self._mixed(self._kernel * self._matrix(self._classes.leaving * (1 + self._classes.staying)), a)

    def fragments(self, breaking: Expr) -> Expr:
        """Σ_{j>i} 2 breaking_j / (j − 1): a cluster breaks in two, and every split is as likely."""
        return self._mixed(self._matrix(self._classes.fragments), breaking)
