"""Means of a formula on the cells or under the hat functions, by a quadrature that was fitted to it."""

import numpy as np
import ufl

from thermo_fd.arrays.graph import Expr, constant
from thermo_fd.arrays.operations import Gathering
from thermo_fd.fem.space import Space
from thermo_fd.model.quadrature.means import Quadrature


class Averaging:
    """The formula is to be read at the `points`, which are this rank's."""

    def __init__(self, space: Space, rule: Quadrature) -> None:
        self._space, self._is_near = space, np.isin(space.numbers, [] if rule.near is None else rule.near)
        cells = space.local_cells(rule.cells)
        is_used = (cells >= 0) & (rule.on_cells | self._is_near[space.local.cells[cells]].any(axis=1))
        cells, weights = cells[is_used], rule.weights[is_used, None]
        corners, shapes = space.local.cells[cells], space.local.weights_in(cells, rule.points[is_used])
        self.points = space.within(cells, corners, shapes[:, None], in_every_cell=True)
        if rule.on_cells:
            owners, target = cells[:, None], space.centres.columns
            totals = np.bincount(cells, weights.ravel(), target.size)
        else:
            owners, target, weights = corners, space.vertices.columns, weights * np.maximum(shapes, 0)
            totals = space.gathered(np.bincount(corners.ravel(), weights.ravel(), target.size))[space.numbers]
        shares = weights / np.where(totals > 0, totals, 1)[owners]
        self._mean = Gathering(owners, shares[:, None], target, self.points.columns).transposed

    def on_cells(self, values: Expr) -> Expr:
        return self._mean(values)

    def at_vertices(self, values: Expr, samples: Expr) -> Expr:
        """The `samples` stay at the vertices that are not near a feature."""
        is_near = ufl.gt(constant(self._is_near, self._space.vertices.columns), 0)
        return ufl.conditional(is_near, self._space.summed(self._mean(values)), samples)
