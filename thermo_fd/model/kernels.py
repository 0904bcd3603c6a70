"""The aggregation kernels β_ij and the mollifier's profile J_δ."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.sizes.classes import Classes

KERNELS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "constant": lambda i, j: np.ones_like(i * j),
    "additive": lambda i, j: i + j,
    "multiplicative": lambda i, j: i * j,
    "brownian": lambda i, j: (np.cbrt(i) + np.cbrt(j)) * (1 / np.cbrt(i) + 1 / np.cbrt(j)),
    "shear": lambda i, j: (np.cbrt(i) + np.cbrt(j)) ** 3,
}


# A kernel gels if it grows faster than the sizes do. This leaves room for one that only nears that power.
_GELS_FROM = 1.02


@dataclass(frozen=True, eq=False)
class Aggregation:
    """β = rate × kernel, for each pair of `classes`. The kernel is `uncut`, but zero for the collisions not `allowed`.

    If it depends on parameters, `formula` gives it in terms of i and j, and `kernel` is its value in the case.
    """

    classes: Classes
    uncut: np.ndarray
    closed: bool
    formula: Expression | None = None

    @cached_property
    def allowed(self) -> np.ndarray:
        return (np.add(*self.classes.pairs) <= self.classes.largest) | (not self.closed)

    @cached_property
    def kernel(self) -> np.ndarray:
        return self.uncut * self.allowed

    @cached_property
    def gels(self) -> bool:
        """Judged from the largest pairs of sizes in a ratio of two, since some kernels vanish for like sizes."""
        doublings = self.classes.sizes.searchsorted(2.0 ** np.arange(self.classes.largest.bit_length()))
        if len(doublings) < 4:
            return False
        small, middle, large = doublings[-3:]
        return bool(self.uncut[middle, large] > 2**_GELS_FROM * self.uncut[small, middle] > 0)


def tabulated(formula: Expression, classes: Classes, values: Mapping[str, Any]) -> np.ndarray:
    return formula.evaluate({**values, "i": classes.sizes[:, None], "j": classes.sizes}) + 0 * classes.pairs[0]


@dataclass(frozen=True)
class Mollifier:
    """J(s) ∝ exp(-a s² / (δ² - s²)): both shapes, divided by their peak so that neither underflows."""

    radius: float
    shape: str = "scaled"
    extension: str = "normalized"

    @property
    def steepness(self) -> float:
        return 1.0 if self.shape == "scaled" else self.radius**-2

    @property
    def reach(self) -> float:
        """The distance beyond which J is under 1e-13 of its peak."""
        return self.radius * float(np.sqrt(30 / (30 + self.steepness)))

    @property
    def width(self) -> float:
        """The length that a mesh must resolve: the radius, unless the peak or the rim is narrower."""
        a = self.steepness
        return self.radius * (min(1.0, 2.5 / a**0.5) if a >= 1 else max(a**0.5, 0.25))

    def profile(self, distance_squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """J / J(0), and the factor g with ∇J / J(0) = g × offset."""
        gap = np.maximum(1 - distance_squared / self.radius**2, 1e-30)
        value = np.exp(self.steepness * (1 - 1 / gap))
        return value, -2 * self.steepness / self.radius**2 * value / gap**2

    def integrals(self, dimension: int) -> tuple[float, float, float]:
        """∫ J / J(0), and the L² norms of J and ∇J when J has integral one."""
        distance = (np.arange(4000) + 0.5) * self.reach / 4000
        weights = (2, 2 * np.pi, 4 * np.pi)[dimension - 1] * distance ** (dimension - 1) * self.reach / 4000
        value, slope = self.profile(distance**2)
        mass = float(weights @ value)
        return mass, float(weights @ value**2) ** 0.5 / mass, float(weights @ (slope * distance) ** 2) ** 0.5 / mass
