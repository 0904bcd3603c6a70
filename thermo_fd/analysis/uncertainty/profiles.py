"""Surrogates with many columns: each quantity over time, and each field at the end."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from thermo_fd.analysis.chaos.expansion import Design
from thermo_fd.analysis.chaos.logarithm import Blended, Blender, Scale, of_columns
from thermo_fd.analysis.chaos.surrogates import Fitter
from thermo_fd.analysis.uncertainty.inputs import Inputs
from thermo_fd.analysis.uncertainty.statistics import Spread

_DRAWS = 2**12
_DRAWS_OF_A_FIELD = 2**10
_MOST_VALUES_AT_ONCE = 2_000_000
# A band's lower edge is judged by its relative error if the upper one rises this many times as high.
_WIDE_BAND = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class _WideProfile(Spread):
    """The `columns` that span decades take the values of `blended`, and its moments over the design `cubature`.

    `judged` is the scale in which their errors count too, if any.
    """

    columns: np.ndarray
    blended: Blended
    cubature: Callable[[], Design]
    judged: Scale | None

    def _with(self, plain: np.ndarray, wide: np.ndarray) -> np.ndarray:
        joined = np.array(plain)
        joined[..., self.columns] = wide
        return joined

    @cached_property
    def draws(self) -> np.ndarray:
        highest, wide = np.abs(self.samples[:, self.columns]).max(axis=0), self.blended.blend(self.germs)
        return self._with(self._within_reason(self.fit(self.germs)), np.clip(wide, -highest, highest))

    @cached_property
    def _moments(self) -> np.ndarray:
        """Of the first two powers."""
        design, sums = self.cubature(), np.zeros((2, self.columns.sum()))
        for rows in np.array_split(np.arange(len(design)), 1 + len(design) * sums.shape[1] // _MOST_VALUES_AT_ONCE):
            values = self.blended.blend(design.points[rows])
            sums += [design.weights[rows] @ values, design.weights[rows] @ values**2]
        return sums / design.weights.sum()

    @cached_property
    def _is_better(self) -> np.ndarray:
        """Marks the wide columns where the blend has the smaller error in the output's own units."""
        misses = (self.samples[:, self.columns] - self.blended.foreseen, self.fit.misses[:, self.columns])
        return self.design.mean(misses[0] ** 2) < self.design.mean(misses[1] ** 2)

    def _better(self, plain: np.ndarray, wide: np.ndarray) -> np.ndarray:
        return self._with(plain, np.where(self._is_better, wide, plain[..., self.columns]))

    @property
    def mean(self) -> np.ndarray:
        return self._better(super().mean, self._moments[0])

    @property
    def std(self) -> np.ndarray:
        return self._better(super().std, np.sqrt(np.maximum(self._moments[1] - self._moments[0] ** 2, 0)))

    @cached_property
    def validation_error(self) -> float:
        design, wide = self.design, self.samples[:, self.columns]
        errors = [design.rms(self.samples - self._better(self.foreseen, self.blended.foreseen)) / self.fit.sampled_std]
        if scale := self.judged:
            scaled = scale(wide)
            errors.append(design.rms(scaled - scale(self.blended.foreseen)) / design.rms(scaled - design.mean(scaled)))
        return min(max(errors), 1)


def _profile(
    values: np.ndarray,
    wide: bool,
    signed: bool,
    *,
    band: bool,
    fitter: Fitter,
    germs: np.ndarray,
    cubature: Callable[[], Design],
) -> Spread:
    """Logarithms are tried if a quantity is `wide`, or if a `band` is so at its highest."""
    fit, design = fitter.many(values), fitter.design
    plain = Spread(fit=fit, design=design, samples=values, germs=germs, signed=signed)
    if fit.is_constant or not (wide or band):
        return plain
    scale = Scale.of(design, values, signed=signed)
    # Nearly every curve starts and ends with decades that nobody asks about.
    low = scale.low.max()
    wide_band = band and scale.high.max() > _WIDE_BAND * low
    if not (scale.is_wide.any() and (wide or wide_band)):
        return plain
    columns, scale = scale.is_wide, scale[scale.is_wide]
    return _WideProfile(
        fit=fit,
        design=design,
        samples=values,
        germs=germs,
        signed=signed,
        columns=columns,
        blended=Blender(fitter, values[:, columns], scale).many(of_columns(fit, columns)),
        cubature=cubature,
        judged=replace(scale, low=low) if wide_band else None,
    )


def _cubature(inputs: Inputs) -> Design:
    if inputs.population is not None:
        return Design(inputs.population, np.ones(len(inputs.population)))
    return inputs.design(_DRAWS)


@dataclass(frozen=True, eq=False)
class Profiles:
    """The spread of each quantity over time, and of each field at the end. `defined` is over (time, quantity)."""

    curves: list[Spread]
    fields: list[Spread]
    defined: np.ndarray

    @classmethod
    def fitted(
        cls,
        fitter: Fitter,
        series: np.ndarray,
        states: np.ndarray,
        *,
        wide: Sequence[bool],
        signed: Sequence[bool],
        germs: np.ndarray,
        inputs: Inputs,
    ) -> Profiles:
        """`series` is over (sample, time, quantity) and `states` over (sample, field, vertex).

        `wide` tells which quantities span decades, and `signed` which may change sign.
        """
        defined = np.isfinite(series).all(axis=0)
        curves, fields = np.where(defined, series, 0).transpose(2, 0, 1), states.transpose(1, 0, 2)
        profile = partial(_profile, fitter=fitter, germs=germs[:_DRAWS], cubature=cache(partial(_cubature, inputs)))
        over_time = [profile(*own, band=True) for own in zip(curves, wide, signed, strict=True)]
        return cls(over_time, [profile(field, any(wide), signed=False, band=False) for field in fields], defined)

    def field_bands(self) -> np.ndarray:
        """Over (quantile, field, vertex). Each is drawn on a copy, so that the draws of many fields are not kept."""
        copies = (replace(field, germs=field.germs[:_DRAWS_OF_A_FIELD]) for field in self.fields)
        return np.stack([field.quantiles for field in copies], axis=1)

    @property
    def worst_error(self) -> float:
        return max(spread.validation_error for spread in (*self.curves, *self.fields))
