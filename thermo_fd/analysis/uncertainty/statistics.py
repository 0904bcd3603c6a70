"""Statistics read from surrogates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thermo_fd.analysis.chaos.expansion import Expansion
from thermo_fd.analysis.chaos.surrogates import Fitter

LEVELS = (0.05, 0.5, 0.95)
# Samples that dip below zero by under this share of the largest one count as not negative. P1 elements undershoot.
_UNDERSHOOT = 2e-3
# As shares of the deviation: how far the moments and the quantiles may still move for an output to count as settled.
_SETTLED_MOMENTS, _SETTLED_QUANTILES = 0.01, 0.03


@dataclass(frozen=True, eq=False)
class Spread:
    """An output's surrogate, with the `samples` that it was fitted to and the `germs` that it is drawn at.

    The output may have several columns, such as the times of a curve.
    """

    fit: Expansion
    samples: np.ndarray
    germs: np.ndarray

    def _within_reason(self, values: np.ndarray) -> np.ndarray:
        """An output that levels off makes a polynomial ripple. What the fit's own error can explain is cut off."""
        low, high, error = self.samples.min(axis=0), self.samples.max(axis=0), self.fit.error
        clipped = np.clip(values, low, high)
        values = np.where(np.abs(values - clipped) <= 3 * error, clipped, values)
        undershoot = _UNDERSHOOT * self.samples.max()
        if self.samples.min() < -undershoot:
            return values
        # The error is a mean over the columns, so in one of them it can be much larger.
        return np.where(values >= -undershoot - 10 * error * np.sqrt(np.size(low)), np.maximum(values, 0), values)

    @cached_property
    def draws(self) -> np.ndarray:
        return self._within_reason(self.fit(self.germs))

    @property
    def mean(self) -> np.ndarray:
        return self._within_reason(self.fit.mean)

    @cached_property
    def quantiles(self) -> np.ndarray:
        return np.quantile(self.draws, LEVELS, axis=0)

    def agrees_with(self, other: Spread) -> bool:
        moments = np.abs([self.mean - other.mean, self.fit.std - other.fit.std]).max()
        quantiles = np.abs(self.quantiles - other.quantiles).max()
        return bool(moments <= _SETTLED_MOMENTS * self.fit.std and quantiles <= _SETTLED_QUANTILES * self.fit.std)


@dataclass(frozen=True, eq=False)
class Profiles:
    """The spread of each quantity over time, and of each field at the end. `defined` is over (time, quantity)."""

    curves: list[Spread]
    fields: list[Spread]
    defined: np.ndarray

    @classmethod
    def fitted(cls, fitter: Fitter, series: np.ndarray, states: np.ndarray, germs: np.ndarray) -> Profiles:
        """`series` is over (sample, time, quantity) and `states` over (sample, field, vertex)."""
        defined = np.isfinite(series).all(axis=0)
        curves, fields = np.where(defined, series, 0).transpose(2, 0, 1), states.transpose(1, 0, 2)
        over_time, in_space = ([Spread(fitter.many(v), v, germs) for v in group] for group in (curves, fields))
        return cls(over_time, in_space, defined)

    @property
    def worst_error(self) -> float:
        return max(spread.fit.validation_error for spread in (*self.curves, *self.fields))
