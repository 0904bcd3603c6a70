"""The probability that an output exceeds a threshold, and the standard error of that probability."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thermo_fd.analysis.uncertainty.statistics import Spread

# Each run of a Sobol sequence whose length is a power of two is an even design of its own.
_BATCHES = 16
# The surrogate's error at the threshold is read from the nearest samples: this share of them, and at least so many.
_NEAR_SHARE = 0.2
_LEAST_NEAR = 6
# A threshold with fewer samples than this beyond it is judged by so many outermost ones too.
_OUTERMOST = 3
_NEAR_DRAWS = 64
_SHIFTS, _SHIFT_WEIGHTS = np.polynomial.hermite_e.hermegauss(16)


def moved_by(margins: np.ndarray, size: float) -> float:
    """The RMS change of the share of `margins` that are positive, if all are off by one normal error of this size."""
    moved = np.array([np.mean(margins > size * shift) for shift in _SHIFTS]) - np.mean(margins > 0)
    return math.sqrt(np.average(moved**2, weights=_SHIFT_WEIGHTS))


@dataclass(frozen=True, eq=False)
class Exceedance:
    """`effective_draws` is how many independent ones the draws are worth, if they come from a fit."""

    spread: Spread
    threshold: float
    effective_draws: float | None = None

    def _scaled(self, values: np.ndarray | float) -> np.ndarray:
        return np.asarray(values) if self.spread.scale is None else self.spread.scale(values)

    @cached_property
    def _margins(self) -> np.ndarray:
        return self._scaled(self.spread.draws) - self._scaled(self.threshold)

    @property
    def probability(self) -> float:
        return float(np.mean(self._margins > 0))

    @property
    def one_draw(self) -> float:
        """The least probability that the draws can show."""
        return 1 / (self.effective_draws or len(self._margins))

    @property
    def from_draws(self) -> float:
        """One draw more or less is always in doubt, unless the output does not vary."""
        if self.spread.fit.is_constant:
            return 0.0
        if self.effective_draws:
            variance = self.probability * (1 - self.probability) / self.effective_draws
        else:
            variance = float(np.var((self._margins > 0).reshape(_BATCHES, -1).mean(axis=1), ddof=1)) / _BATCHES
        return math.sqrt(variance + self.one_draw**2)

    def from_error(self, value: float, error: float) -> float:
        """The effect of an `error` that was found where the output has this `value`."""
        return moved_by(self._margins, float(self._scaled(abs(value) + error) - self._scaled(abs(value))))

    @property
    def from_surrogate(self) -> float:
        """Errors along the threshold may cancel, but are not counted on to."""
        samples = self._scaled(self.spread.samples)
        margins, misses = samples - self._scaled(self.threshold), np.abs(samples - self._scaled(self.spread.foreseen))
        near = np.argsort(np.abs(margins))[: max(_LEAST_NEAR, int(_NEAR_SHARE * len(samples)))]
        # A probability moves with the mean of the errors, so one wild miss counts for less than in their RMS.
        miss = float(self.spread.design[near].mean(misses[near]))
        outermost = np.argsort(margins if self.probability > 0.5 else -margins)[:_OUTERMOST]
        if min(np.sum(margins > 0), np.sum(margins <= 0)) < _OUTERMOST:  # they weigh little, but alone tell of the tail
            miss = max(miss, float(misses[outermost].mean()))
        return moved_by(self._margins, math.sqrt(math.pi / 2) * miss)

    @property
    def likeliest_point(self) -> np.ndarray:
        """The most central germs among those at which the output is nearest to the threshold."""
        points = self.spread.germs[np.argsort(np.abs(self._margins))[:_NEAR_DRAWS]]
        standard = (points - self.spread.germs.mean(axis=0)) / self.spread.germs.std(axis=0)
        return points[(standard**2).sum(axis=1).argmin()]
