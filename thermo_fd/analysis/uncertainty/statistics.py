"""Statistics read from surrogates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from thermo_fd.analysis.chaos.expansion import Design, Expansion
from thermo_fd.analysis.chaos.logarithm import UNDERSHOOT, Blended, Blender, Scale
from thermo_fd.analysis.chaos.moments import Moments
from thermo_fd.analysis.chaos.surrogates import Fitter
from thermo_fd.analysis.uncertainty.inputs import Inputs

LEVELS = (0.05, 0.5, 0.95)
# As shares of the deviation: how far the moments and the quantiles may still move for an output to count as settled.
_SETTLED_MOMENTS = 0.01
_SETTLED_QUANTILES = 0.03


@dataclass(frozen=True, eq=False, kw_only=True)
class Spread:
    """An output's polynomial, with the `samples` that it was fitted to and the `germs` that it is drawn at.

    The output may have several columns, such as the times of a curve. If it spans decades it has a `scale`, and its
    errors are judged in that too. If it is `signed`, its negative samples are no undershoots.
    """

    fit: Expansion
    design: Design
    samples: np.ndarray
    germs: np.ndarray
    scale: Scale | None = None
    signed: bool = False

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.fit(points)

    def _within_reason(self, values: np.ndarray) -> np.ndarray:
        """An output that levels off makes a polynomial ripple. What the fit's own error can explain is cut off."""
        low, high, error = self.samples.min(axis=0), self.samples.max(axis=0), self.error
        clipped = np.clip(values, low, high)
        values = np.where(np.abs(values - clipped) <= 3 * error, clipped, values)
        undershoot = UNDERSHOOT * self.samples.max()
        if self.samples.min() < (0 if self.signed else -undershoot):
            return values
        # The error is a mean over the columns, so in one of them it can be much larger.
        return np.where(values >= -undershoot - 10 * error * np.sqrt(np.size(low)), np.maximum(values, 0), values)

    @cached_property
    def draws(self) -> np.ndarray:
        return self._within_reason(self(self.germs))

    @property
    def mean(self) -> np.ndarray:
        return self._within_reason(self.fit.mean)

    @property
    def std(self) -> np.ndarray:
        return self.fit.std

    @cached_property
    def quantiles(self) -> np.ndarray:
        return np.quantile(self.draws, LEVELS, axis=0)

    def sobol(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """An output that does not vary has no indices."""
        return None if self.fit.is_constant or not self.fit.std else self.fit.sobol(groups)

    @property
    def leading(self) -> Expansion:
        """The expansion that describes the surrogate."""
        return self.fit

    @property
    def foreseen(self) -> np.ndarray:
        """Each sample's value by a fit that did not use it."""
        return self.samples - self.fit.misses

    @property
    def error(self) -> float:
        """The RMS error, in the output's own units."""
        return self.fit.error

    @property
    def own_share(self) -> float:
        """That error over the deviation."""
        return self.fit.validation_error

    def _scaled_share(self, foreseen: np.ndarray, rows: slice = slice(None)) -> float:
        if self.scale is None:
            return 0.0
        scaled = self.scale(self.samples)
        return min(self.design[rows].rms(scaled[rows] - self.scale(foreseen)) / float(self.design.std(scaled)), 1)

    @cached_property
    def validation_error(self) -> float:
        """The RMS error over the deviation, in the output's own units or in its scale: whichever is greater."""
        return max(self.own_share, self._scaled_share(self.foreseen))

    def is_within(self, tolerance: float) -> bool:
        return self.validation_error <= tolerance

    def missed_by(self, foreseen: np.ndarray, rows: slice) -> float:
        """The validation error of these values for some of the samples."""
        own = self.design[rows].rms(self.samples[rows] - foreseen) / max(float(self.std), 1e-300)
        return max(own, self._scaled_share(foreseen, rows))

    def agrees_with(self, other: Spread) -> bool:
        moments = np.abs([self.mean - other.mean, self.std - other.std]).max() / self.std
        quantiles = np.abs(self.quantiles - other.quantiles).max() / self.std
        if scale := self.scale:
            moved = np.abs(scale(self.quantiles) - scale(other.quantiles)).max() / self.design.std(scale(self.samples))
            quantiles = max(quantiles, moved)
        return bool(moments <= _SETTLED_MOMENTS and quantiles <= _SETTLED_QUANTILES)


@dataclass(frozen=True, eq=False, kw_only=True)
class WideSpread(Spread):
    """One output whose surrogate has a part in its logarithm."""

    blended: Blended
    inputs: Inputs

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.blended.blend(points)

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self.blended.blend, self.inputs.germs, self.inputs.population, self.inputs.seed)

    @cached_property
    def draws(self) -> np.ndarray:
        values = self(self.germs)
        highest = np.abs(self.samples).max()  # an error in own units says nothing of the lowest values
        return np.where(np.abs(values) <= highest + 3 * self.error, np.clip(values, -highest, highest), values)

    @property
    def mean(self) -> np.ndarray:
        return np.array(self._moments.mean)[()]

    @property
    def std(self) -> np.ndarray:
        return np.array(self._moments.std)[()]

    def sobol(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return self._moments.sobol(groups) if self.std else None

    @property
    def leading(self) -> Expansion:
        return self.blended.logarithm

    @property
    def foreseen(self) -> np.ndarray:
        return self.blended.foreseen

    @property
    def error(self) -> float:
        return self.design.rms(self.samples - self.foreseen) + self._moments.beyond_samples

    @property
    def own_share(self) -> float:
        """The samples' deviation counts too, so that a surrogate which blows up cannot vouch for itself."""
        unseen, sampled = self.design.rms(self.samples - self.foreseen), float(self.design.std(self.samples))
        std = max(float(self.std), 1e-300)
        return min(unseen / min(std, sampled) + self._moments.beyond_samples / std, 1)

    def is_within(self, tolerance: float) -> bool:
        """The score is at hand, where the moments take time."""
        return bool(self.blended.score <= 2**0.5 * tolerance) and super().is_within(tolerance)


def fit_spread(
    fitter: Fitter,
    values: np.ndarray,
    slopes: np.ndarray | None,
    *,
    inputs: Inputs,
    germs: np.ndarray,
    tolerance: float,
    threshold: float | None,
    signed: bool,
) -> Spread:
    """A polynomial, with one in the logarithm if the output spans decades and that validates better."""
    design, scale = fitter.design, Scale.of(fitter.design, values, threshold, signed)
    plain = partial(Spread, design=design, samples=values, germs=germs, signed=signed)
    if not scale.is_wide:
        fit = fitter.one(values, slopes, lambda fit: fit.validation_error <= tolerance)
        return plain(fit=fit)
    for aim in (np.inf, tolerance / 10):  # the dearer methods only if the cheap one fails
        fit = fitter.one(values, slopes, lambda fit: fit.validation_error <= aim)  # noqa: B023
        spread = plain(fit=fit, scale=scale)
        blended = Blender(fitter, values, scale).one(fit, slopes, lambda fit: fit.validation_error <= aim)  # noqa: B023
        if blended.blend.crossover > 0:
            spread = WideSpread(
                fit=fit, design=design, samples=values, germs=germs, scale=scale, blended=blended, inputs=inputs
            )
        if spread.is_within(tolerance):
            break
    return spread
