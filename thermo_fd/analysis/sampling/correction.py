"""Carrying every draw from a coarse level to a finer one, on which only some were solved.

The gap between the levels is fitted to the coarse value. A draw gets that fit, and what it left over for a solved draw
with a similar value. So the mean has a control variate, and all the other statistics come from the same values.

Arrays are over (draw, column). A row of NaN is a draw that failed, or was not solved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A column is taken in its logarithm, down to this many times its largest value of the rarer sign.
_NOISE_MARGIN = 10
_UNDER_THE_LARGEST = 1e-30
# In deviations. The fit is a parabola up to here, and a line beyond.
_BENDS_UP_TO = 3.0
# The prior weights that hold the slope and the bend at zero, in draws. They tell only if the draws are very few.
_RIDGE = np.diag([0.0, 0.01, 1.0])
# A column that varies by less than this share of its size has only the solver's noise.
_CONSTANT = 1e-6


class Solved(NamedTuple):
    """`tried` marks the draws that were solved on the level, with or without success."""

    values: np.ndarray
    tried: np.ndarray

    def of(self, rows: np.ndarray) -> Solved:
        return Solved(self.values[rows], self.tried[rows])


def varies(values: np.ndarray) -> np.ndarray:
    return np.ptp(values, axis=0) > _CONSTANT * np.abs(values).max(axis=0)


def _knees(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """Above these sizes the columns are taken in their logarithms. So one that has both signs stays as it is."""
    low, high = np.minimum(coarse.min(axis=0), fine.min(axis=0)), np.maximum(coarse.max(axis=0), fine.max(axis=0))
    rarer = np.maximum(np.minimum(-low, high), 0)
    return np.maximum(_NOISE_MARGIN * rarer + _UNDER_THE_LARGEST * np.maximum(-low, high), 1e-300)


class _Fit:
    """`coarse` has every draw, and `fine` those at the positions `known`. None has a NaN."""

    def __init__(self, coarse: np.ndarray, fine: np.ndarray, known: np.ndarray) -> None:
        self._knees, self._known = _knees(coarse, fine), known
        self._largest = np.maximum(np.abs(coarse).max(axis=0), np.abs(fine).max(axis=0))
        self._coarse, self._fine = np.arcsinh(coarse / self._knees), np.arcsinh(fine / self._knees)
        standard = (self._coarse - self._coarse.mean(axis=0)) / np.maximum(self._coarse.std(axis=0), 1e-300)
        bend = standard * np.clip(standard, -_BENDS_UP_TO, _BENDS_UP_TO)
        features = np.stack([np.ones_like(self._fine), standard[known], bend[known]], axis=-1).transpose(1, 0, 2)
        gaps, across = (self._fine - self._coarse[known]).T[..., None], features.transpose(0, 2, 1)
        a, b, c = np.linalg.solve(across @ features + _RIDGE, across @ gaps)[..., 0].T
        self._fitted = self._coarse + a + b * standard + c * bend
        self._left_over = self._fine - self._fitted[known]

    @property
    def unexplained(self) -> np.ndarray:
        """For each column, the share of the fine variance that the coarse value does not foretell."""
        left = np.sum(self._left_over**2, axis=0) / max(len(self._known) - len(_RIDGE), 1)
        return np.where(varies(np.sinh(self._fine)), left / np.maximum(self._fitted.var(axis=0) + left, 1e-300), 0)

    def _borrowed(self) -> np.ndarray:
        """What is left over may grow or shrink with the value, so each draw takes it from a neighbour in rank."""
        count, is_known = len(self._known), np.zeros(len(self._coarse), dtype=bool)
        is_known[self._known] = True
        order, below = np.argsort(self._coarse, axis=0), np.empty(self._coarse.shape, dtype=int)
        np.put_along_axis(below, order, np.cumsum(is_known[order], axis=0), axis=0)
        window = min(count, 3 * math.ceil(math.sqrt(count)))
        ranks = np.clip(below - window // 2, 0, count - window) + np.arange(len(below))[:, None] % window
        ranked = np.take_along_axis(self._left_over, np.argsort(self._coarse[self._known], axis=0), axis=0)
        return np.take_along_axis(ranked, ranks, axis=0)

    def values(self) -> np.ndarray:
        highest = np.arcsinh(2 * self._largest / self._knees)  # a wild fit to few draws must not overflow
        return self._knees * np.sinh(np.clip(self._fitted + self._borrowed(), -highest, highest))


class Correction:
    def __init__(self, coarse: np.ndarray, fine: Solved) -> None:
        self._fine, self._usable = fine, ~np.isnan(coarse[:, 0])
        known = np.flatnonzero(~np.isnan(fine.values[self._usable, 0]))
        self._fit = _Fit(coarse[self._usable], fine.values[self._usable][known], known) if len(known) else None

    @property
    def unexplained(self) -> np.ndarray:
        return self._fit.unexplained if self._fit else np.ones(self._fine.values.shape[1])

    def values(self) -> np.ndarray:
        """The fine values of all the draws."""
        found = np.full(self._fine.values.shape, np.nan)
        if self._fit:
            found[self._usable] = self._fit.values()
        found[self._fine.tried] = self._fine.values[self._fine.tried]
        return found


def unexplained(coarse: Solved, fine: Solved) -> float:
    """The most of any column."""
    return float(Correction(coarse.values, fine).unexplained.max())


def completed(levels: Sequence[Solved]) -> np.ndarray:
    """The values on the last level, of all the draws of the first."""
    values = levels[0].values
    for level in levels[1:]:
        values = Correction(values, level).values()
    return values
