"""The moments and Sobol indices of a surrogate that is no polynomial, by quasi-Monte Carlo.

Most of the variance of an output that spans decades lies in one far tail. So the draws are normal variables that are
shifted towards that tail, with weights that undo the shift.
"""

from collections.abc import Sequence
from functools import cached_property

import chaospy
import numpy as np
from scipy import special
from scipy.stats import qmc

from thermo_fd.analysis.chaos.logarithm import Blend
from thermo_fd.analysis.chaos.polynomials import Germ

_DRAWS = 2**14
_SEARCH_DRAWS = 2**11
# Each search moves the shift by up to about three deviations.
_SEARCHES = 4
# The mean wants draws in proportion to the output, and the variance to its square. This power serves both.
_POWER = 1.5


class Moments:
    """Of a blend with one column. A `population` has draws of the germs, which are then the only ones used."""

    def __init__(self, blend: Blend, germs: Sequence[Germ], population: np.ndarray | None, seed: int) -> None:
        self._blend, self._germs, random = blend, germs, np.random.default_rng([seed, 2])
        if population is None:
            normals = qmc.MultivariateNormalQMC(np.zeros(2 * len(germs)), rng=random).random(_DRAWS)
            first, second = np.hsplit(normals, 2)
            shift = self._shift(first[:_SEARCH_DRAWS])
            self._first, self._second = self._drawn(first, shift), self._drawn(second, shift)
        else:
            unweighted = np.zeros_like(population)
            self._first, self._second = (population, unweighted), (random.permutation(population), unweighted)
        self._values, self._cuts = blend.with_cuts(self._first[0])
        self._weights = np.exp(self._first[1].sum(axis=1))
        self.mean = float(np.mean(self._weights * self._values))
        self.std = self._std(self._values)

    def _drawn(self, normals: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The germs, and the logarithm of each one's weight."""
        columns = [
            z if isinstance(germ, chaospy.Normal) else germ.inv(np.clip(special.ndtr(z), 1e-12, 1 - 1e-12))
            for germ, z in zip(self._germs, (normals + shift).T, strict=True)
        ]
        return np.column_stack(columns), -shift * (normals + shift / 2)

    def _shift(self, normals: np.ndarray) -> np.ndarray:
        shift = np.zeros(len(self._germs))
        for _ in range(_SEARCHES):
            points, log_weights = self._drawn(normals, shift)
            importance = log_weights.sum(axis=1) + _POWER * np.log(np.abs(self._blend(points)) + 1e-300)
            shift = shift + special.softmax(importance) @ normals
        return shift

    def _std(self, values: np.ndarray) -> float:
        return float(np.sqrt(max(np.mean(self._weights * values**2) - np.mean(self._weights * values) ** 2, 0)))

    @cached_property
    def beyond_samples(self) -> float:
        """How much of the deviation hangs on values above all the samples that the fit cannot vouch for."""
        return abs(self._std(self._values * (1 + np.minimum(self._cuts, 1))) - self.std)

    def sobol(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """First-order and total indices, by pairs of draws. `groups` marks each input's germs in a column."""
        (a, of_a), (b, of_b) = self._first, self._second
        weighted_a, weighted_b = self._weights * self._values, np.exp(of_b.sum(axis=1)) * self._blend(b)
        first, total = [], []
        for group in groups.T:
            mixed = self._blend(np.where(group, b, a))
            first.append(np.mean(weighted_b * (np.exp(of_a @ ~group) * mixed - weighted_a)))
            total.append(np.mean(weighted_a * (self._values - np.exp(of_b @ group) * mixed)))
        if len(first) == 1:
            return np.ones(1), np.ones(1)
        totals = np.clip(np.array(total) / self.std**2, 0, 1)
        return np.clip(np.array(first) / self.std**2, 0, totals), totals
