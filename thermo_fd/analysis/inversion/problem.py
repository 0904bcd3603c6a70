"""The negative logarithm of the posterior density, and products with the Jacobian of its whitened residuals.

A field's deviation is always the covariance times a `dual` vector. So the prior's term is dual · deviation / 2, and
the covariance is never inverted.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.noise import Noise, Series
from thermo_fd.analysis.inversion.unknowns import Unknowns

# Products are remembered this many at a time, so that a killed fit loses few.
_BATCH = 8


class Point(NamedTuple):
    """`z` is the search's vector. `dual` is over the fields' entries alone. A step has the same two parts."""

    z: np.ndarray
    dual: np.ndarray

    def plus(self, share: float, step: Point) -> Point:
        return Point(self.z + share * step.z, self.dual + share * step.dual)


def _whitening(series: Series, noise: Noise) -> sparse.csr_array:
    rows, links = np.arange(len(series.gaps)), noise.correlation**series.gaps
    foretold = sparse.csr_array((links, (rows, series.previous)), shape=(len(rows), len(rows)))
    return sparse.diags_array(1 / (noise.level * np.sqrt(1 - links**2))) @ (sparse.eye_array(len(rows)) - foretold)


class Problem:
    """`sweeps` counts the forward, tangent and adjoint solves of all the experiments together."""

    def __init__(self, misfit: Misfit, unknowns: Unknowns, sweeps: Counter[str] | None = None) -> None:
        self.misfit, self.unknowns, self.priors = misfit, unknowns, unknowns.priors
        self.count, self.rows = unknowns.count, misfit.rows
        self.sweeps: Counter[str] = Counter() if sweeps is None else sweeps
        self.show: Callable[[], None] = lambda: None
        self._latest = np.empty(0)
        self._whitenings: dict[tuple[Noise, ...], sparse.csc_array] = {}

    def on(self, misfit: Misfit) -> Problem:
        """The same problem at another resolution of the solver. The fields keep their vertices."""
        other = Problem(misfit, self.unknowns, self.sweeps)
        other.show, misfit.noise = self.show, self.misfit.noise
        return other

    def start(self) -> Point:
        return Point(np.concatenate([self.unknowns.start, self.priors.centre]), np.zeros(self.priors.size))

    def deviation(self, point: Point) -> np.ndarray:
        return point.z[self.count :] - self.priors.centre

    def _counted(self, kind: str, count: int) -> None:
        self.sweeps[kind] += count
        self.show()

    def residuals(self, z: np.ndarray, taped: bool = True) -> np.ndarray:
        if not np.array_equal(z, self._latest):
            self._latest = z.copy()
            self._counted("forward", 1)
        return self.misfit.residuals(z, taped)

    def prior_slope(self, point: Point) -> np.ndarray:
        return np.concatenate([self.unknowns.precision * point.z[: self.count], point.dual])

    def cost(self, point: Point) -> float:
        residuals, offsets = self.residuals(point.z), np.concatenate([point.z[: self.count], self.deviation(point)])
        with np.errstate(over="ignore"):
            return float(residuals @ residuals + self.prior_slope(point) @ offsets) / 2

    def gradient(self, point: Point) -> np.ndarray:
        return self.transposed(point.z, self.residuals(point.z)[:, None])[:, 0] + self.prior_slope(point)

    def whitening(self, noise: Sequence[Noise]) -> sparse.csc_array:
        """From the weighted residuals to the whitened ones."""
        if (key := tuple(noise)) not in self._whitenings:
            self._whitenings = {key: sparse.block_diag(list(map(_whitening, self.misfit.series, noise)), "csc")}
        return self._whitenings[key]

    def _slopes(self, z: np.ndarray) -> np.ndarray:
        """Of the weighted residuals by the model's values, as a column."""
        self.residuals(z)
        return np.concatenate([slope for _, slope in self.misfit.weighted(z)])[:, None]

    def _products(
        self, kind: str, product: Callable[..., np.ndarray], z: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        found, what = [], (kind, self.misfit.resolution)
        for first in range(0, columns.shape[1], _BATCH):
            batch = columns[:, first : first + _BATCH]
            found.append(self.misfit.memory.recall(what, np.append(z, batch), partial(product, z, batch)))
            self._counted(kind, batch.shape[1])
        return np.hstack(found)

    def times(self, z: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The change of the residuals along each column."""
        if not directions.size:
            return np.zeros((self.rows, 0))
        changes = self._slopes(z) * self._products("tangent", self.misfit.tangents, z, directions)
        return self.whitening(self.misfit.noise) @ changes

    def transposed(self, z: np.ndarray, seeds: np.ndarray) -> np.ndarray:
        """The gradient of each column times the residuals."""
        if not seeds.size:
            return np.zeros((len(z), 0))
        seeds = self._slopes(z) * (self.whitening(self.misfit.noise).T @ seeds)
        return self._products("adjoint", self.misfit.gradients, z, seeds)
