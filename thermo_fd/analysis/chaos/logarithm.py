"""Surrogates of an output that spans decades.

A polynomial's error is about as large where the output is small as where it is large, so it drowns the low values.
A polynomial in the logarithm errs in proportion to the output, and so does worst on the high ones. The surrogate
passes from the one to the other, at the value that validates best. Every function here also takes many columns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.chaos.expansion import Design, Expansion, Polynomial
from thermo_fd.analysis.chaos.surrogates import Fitter
from thermo_fd.model.case import Case, Quantity, quantity_leaf
from thermo_fd.model.formulas.expressions import Expression

# Samples that dip below zero by under this share of the high ones count as not negative. P1 elements undershoot.
UNDERSHOOT = 2e-3
# From this ratio of the 95% to the 5% quantile on, 1% of the deviation is a tenth of the lower one.
_WIDE = 30
# An output that reaches zero has such a ratio with no decades to tell of, so it needs more.
_WIDE_WITH_ZEROS = 300
# Values count as noise up to this many times the deepest undershoot.
_NOISE_MARGIN = 10
# Values that truly change sign are shifted by one of these times the deepest sample. The first all but touches zero.
_SIGNED_SHIFTS = (1.001, 1.03, 1.3, 10)
# Functions whose value has one sign, whatever their arguments.
_ONE_SIGNED = ("exp", "abs", "sqrt", "cosh", "pulse")
# Values under this share of the least that matters may be left out of a fit, if this many samples remain.
_FAR_BELOW = 1e-3
_LEAST_SAMPLES_KEPT = 8
# Where the plain polynomial may take over, as shares of the 95% quantile.
_CROSSOVERS = (np.inf, 10, 3, 1, 0.3, 0.1, 0.03, 0.01, 1e-3, 0)
# A fit's error in its coefficients is its RMS error over √samples. So many times that may explain a high value.
_STANDARD_ERRORS = 3
# Squares of values between exp(-300) and exp(300) do not overflow.
_LARGEST_LOGARITHM = 300
_TINY = float(np.exp(-_LARGEST_LOGARITHM))


def may_change_sign(case: Case, quantity: Quantity) -> bool:
    """False if exact concentrations would give it one sign, so that a small value of the other is an undershoot."""
    temperatures = {name for family in case.families.of_kind("heat") for name in family.fields}
    operands = {quantity_leaf(name): other for name, other in case.quantities.items()}

    @cache
    def sign(node: Expression) -> float:
        """NaN if it is not known."""
        if operand := operands.get(str(node.head)):
            return np.nan if may_change_sign(case, operand) else sign(operand.expression)
        if not node.arguments:
            value = case.parameters.get(node.head, 1.0) if isinstance(node.head, str) else node.head
            return np.nan if node.head in temperatures else float(np.copysign(1, value))
        signs = [sign(argument) for argument in node.arguments]
        if node.head in ("*", "/", "negate"):
            return float(np.prod(signs)) * (-1 if node.head == "negate" else 1)
        if node.head in _ONE_SIGNED or (node.head == "^" and signs[0] > 0) or (node.head == "max" and 1 in signs):
            return 1.0
        return signs[0] if node.head in ("+", "min", "max") and len(set(signs)) == 1 else np.nan

    walls = [wall for wall in case.walls if wall.name == quantity.through]
    is_outlet = quantity.per_water or any(
        own.kind == "outflow" for wall in walls for family in wall.conditions.values() for own in family
    )
    return bool(np.isnan(sign(quantity.expression))) or (quantity.through is not None and not is_outlet)


def _quantile(values: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """The least sample with this share of the weight at or below it. The two arrays have one shape."""
    order = np.argsort(values, axis=0)
    below = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0)
    position = np.take_along_axis(order, (below >= level * below[-1]).argmax(axis=0)[None], axis=0)
    return np.take_along_axis(values, position, axis=0)[0]


@dataclass(frozen=True, eq=False)
class Scale:
    """The sizes of an output, which are its values times `sign`.

    Under `noise` they mean nothing. From `low` on, their relative errors matter. `high` is their 95% quantile.
    `floor` is the least size that can be: zero, or minus infinity if some are truly negative. `noise` is then a shift
    that just lifts them all over zero.
    """

    sign: np.ndarray
    noise: np.ndarray
    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray
    is_wide: np.ndarray

    @classmethod
    def of(cls, design: Design, values: np.ndarray, threshold: float | None = None, signed: bool = False) -> Scale:
        """`low` is the 5% quantile, or a threshold under that. If `signed`, no negative value is an undershoot."""
        sign = np.where(values.max(axis=0) >= -values.min(axis=0), 1.0, -1.0)
        sizes, weights = sign * values, (np.ones_like(values).T * design.weights).T
        least, high = sizes.min(axis=0), _quantile(sizes, weights, 0.95)
        low = _quantile(sizes, weights * (sizes != 0), 0.05)
        if threshold is not None and (sign * threshold > 0 or (signed and least < 0)):
            low = np.minimum(low, np.maximum(sign * threshold, least))
        crosses = signed & (least < np.minimum(-_FAR_BELOW * low, 0))  # a rare, slight dip moves no statistic
        noise = np.maximum(-np.where(crosses, _SIGNED_SHIFTS[0], _NOISE_MARGIN) * least, _TINY)
        low = np.maximum(low, noise)
        is_wide = (least >= -UNDERSHOOT * high) & (high > np.where(least > 0, _WIDE, _WIDE_WITH_ZEROS) * low)
        is_wide = np.where(crosses, high > _WIDE * low, is_wide)
        return cls(sign=sign, noise=noise, low=low, high=high, floor=np.where(crosses, -np.inf, 0), is_wide=is_wide)

    def __getitem__(self, columns: np.ndarray) -> Scale:
        return Scale(**{name: array[columns] for name, array in vars(self).items()})

    def __call__(self, values: np.ndarray | float) -> np.ndarray:
        """Logarithmic above `low`, and linear about zero."""
        return np.arcsinh(values / self.low)


def _sizes(logarithms: np.ndarray, shift: np.ndarray, floor: np.ndarray) -> np.ndarray:
    return np.maximum(np.exp(np.minimum(logarithms, _LARGEST_LOGARITHM)) - shift, floor)


def _joined(low: np.ndarray, plain: np.ndarray, crossover: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Weighted by the inverse squares of two errors that are equal at the crossover, one fixed and one relative."""
    with np.errstate(all="ignore"):
        share = np.where(crossover > 0, 1 / (1 + (low / crossover) ** 2), 0)
    return np.maximum(share * low + (1 - share) * plain, floor)


@dataclass(frozen=True, eq=False)
class Blend:
    """`logarithm` is that of the output's size plus `shift`. Above the size `crossover`, `plain` takes over.

    An exponential blows a small error up. So a logarithm above `top`, that of the greatest sample, is cut by as much
    as an error of `slack` in its coefficients could explain.
    """

    plain: Polynomial
    logarithm: Polynomial
    sign: np.ndarray
    shift: np.ndarray
    crossover: np.ndarray
    top: np.ndarray
    slack: np.ndarray
    floor: np.ndarray

    def with_cuts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and how much was cut from their logarithms."""
        logarithms = self.logarithm(points)
        cuts = np.maximum(logarithms - self.top, 0)
        if (rows := cuts.reshape(len(points), -1).any(axis=1)).any():
            cuts[rows] = np.minimum(cuts[rows], np.multiply.outer(self.logarithm.reach(points[rows]), self.slack))
        sizes = _sizes(logarithms - cuts, self.shift, self.floor)
        if np.isfinite(self.crossover).any():
            sizes = _joined(sizes, self.sign * self.plain(points), self.crossover, self.floor)
        return self.sign * sizes, cuts

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return self.with_cuts(points)[0]


class Blended(NamedTuple):
    """`foreseen` has each sample's value by fits that did not use it.

    `score` joins its RMS errors over the deviation, in the output's own units and in its scale.
    """

    blend: Blend
    logarithm: Expansion
    foreseen: np.ndarray
    score: np.ndarray


class Blender:
    """Makes blends for the samples `values`."""

    def __init__(self, fitter: Fitter, values: np.ndarray, scale: Scale) -> None:
        self._fitter, self._design, self._values, self._scale = fitter, fitter.design, values, scale
        self._sizes = scale.sign * values
        self._scaled = scale(self._sizes)
        self._deviations = [np.maximum(self._design.std(own), _TINY) for own in (self._sizes, self._scaled)]

    def _score(self, foreseen: np.ndarray) -> np.ndarray:
        misses = (self._sizes - foreseen, self._scaled - self._scale(foreseen))
        return np.hypot(
            *(np.sqrt(self._design.mean(m**2)) / std for m, std in zip(misses, self._deviations, strict=True))
        )

    def _blended(self, plain: Expansion, logarithm: Expansion, shift: np.ndarray, unseen: np.ndarray) -> Blended:
        """`unseen` has each sample's logarithm by a fit that did not use it."""
        scale = self._scale
        low, high = _sizes(unseen, shift, scale.floor), scale.sign * (self._values - plain.misses)
        scores = [self._score(_joined(low, high, share * scale.high, scale.floor)) for share in _CROSSOVERS]
        crossover = np.array(_CROSSOVERS)[np.argmin(scores, axis=0)] * scale.high
        error = np.sqrt(self._design.mean((self._scaled - scale(low)) ** 2))
        blend = Blend(
            plain=plain.in_plain_basis(),
            logarithm=logarithm.in_plain_basis(),
            sign=scale.sign,
            shift=shift,
            crossover=crossover,
            top=np.log(self._sizes.max(axis=0) + shift),
            slack=_STANDARD_ERRORS * error / len(self._design) ** 0.5,
            floor=scale.floor,
        )
        return Blended(
            blend=blend,
            logarithm=logarithm,
            foreseen=scale.sign * _joined(low, high, crossover, scale.floor),
            score=np.min(scores, axis=0),
        )

    def _choices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Shifts, each with the samples to fit. Zeros, noise and a plunging tail are levelled out, or left out."""
        everything, scale = np.full(len(self._sizes), True), self._scale
        yield scale.noise, everything
        if scale.low > scale.noise:
            yield scale.low, everything
        if scale.floor < 0:
            yield from ((-factor * self._sizes.min(), everything) for factor in _SIGNED_SHIFTS[1:])
            return
        kept = self._sizes > max(scale.noise, _FAR_BELOW * scale.low)
        if _LEAST_SAMPLES_KEPT <= kept.sum() < len(kept):
            yield np.zeros(()), kept

    def one(self, plain: Expansion, slopes: np.ndarray | None, is_good: Callable[[Expansion], bool]) -> Blended:
        """For one column. Cheap fits make the choice, which is then fitted until it `is_good`."""

        def blended(shift: np.ndarray, kept: np.ndarray, is_good: Callable[[Expansion], bool]) -> Blended:
            shifted, fitter = self._sizes[kept] + shift, self._fitter if kept.all() else self._fitter.on(kept)
            relative = None if slopes is None else self._scale.sign * slopes[kept] / shifted[:, None]
            fit = fitter.one(np.log(shifted), relative, is_good)
            unseen = fit(self._design.points)
            unseen[kept] = np.log(shifted) - fit.misses
            return self._blended(plain, fit, shift, unseen)

        tried = [(blended(*choice, lambda _: True), choice) for choice in self._choices()]
        best, choice = min(tried, key=lambda pair: float(pair[0].score))
        if is_good(best.logarithm):
            return best
        return min(best, blended(*choice, is_good), key=lambda found: float(found.score))

    def many(self, plain: Expansion) -> Blended:
        """For many columns. Each takes its own shift, order and crossover, in the basis that suits most of them."""
        shifts, count = np.concatenate([self._scale.noise, self._scale.low]), self._sizes.shape[1]
        logarithms = np.log(np.tile(self._sizes, 2) + shifts)

        def blended(fit: Expansion, columns: np.ndarray) -> Blended:
            return self._blended(
                plain, of_columns(fit, columns), shifts[columns], (logarithms - fit.misses)[:, columns]
            )

        def with_best_shifts(fit: Expansion) -> Blended:
            first, second = np.arange(2 * count).reshape(2, count)
            return blended(fit, np.where(blended(fit, first).score <= blended(fit, second).score, first, second))

        found = map(with_best_shifts, self._fitter.by_column(logarithms))
        return min(found, key=lambda one: np.log(one.score + _TINY).mean())


def of_columns(fit: Expansion, columns: np.ndarray) -> Expansion:
    return replace(fit, coefficients=fit.coefficients[:, columns], misses=fit.misses[:, columns])
