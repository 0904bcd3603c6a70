"""The few directions in which the data inform the fields, and the Gaussian that follows for given numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The data add `duals` @ `duals`.T to the prior's precision. `modes` is the prior's covariance times `duals`.

    `duals`.T @ `modes` is diagonal, with the `eigenvalues`: how many times the data outweigh the prior there.
    """

    duals: np.ndarray
    modes: np.ndarray
    eigenvalues: np.ndarray

    @property
    def left(self) -> np.ndarray:
        """The share of the prior's variance that is left in each direction."""
        return 1 / (1 + self.eigenvalues)

    @property
    def learnt(self) -> float:
        """How many numbers the data fix, in effect."""
        return float(self.eigenvalues @ self.left)

    def to_remove(self, prior_draw: np.ndarray) -> np.ndarray:
        """The weights of the modes whose removal turns a draw of the prior into one of the posterior."""
        return prior_draw @ self.duals * self.left / (1 + np.sqrt(self.left))

    def narrowed(self, prior_draw: np.ndarray) -> np.ndarray:
        return prior_draw - self.modes @ self.to_remove(prior_draw)

    @property
    def variance_removed(self) -> np.ndarray:
        return np.einsum("vk,vk,k->v", self.modes, self.modes, self.left)
