"""The posterior to be sampled: its prior, its likelihood, its true solves, and what the fit has found of it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.estimation.estimate import Intervals, Minimum
from thermo_fd.analysis.posterior.likelihood import Likelihood
from thermo_fd.analysis.posterior.mixture import Mixture
from thermo_fd.analysis.posterior.prior import Prior
from thermo_fd.errors import ComputationError, InputError

# A bound that was left out gets a stand-in, this many times as far from the fit as the end of the interval is.
_BEYOND_THE_INTERVAL = 10.0
# It is at least this far, in the scaled variables, and at most this far in a logarithm.
_LEAST_REACH = 3.0
_MOST_LOG_REACH = 25.0
# A minimum whose log likelihood is this far under the best one's can hold no weight.
_HOPELESS = 30.0


class Solved(NamedTuple):
    points: np.ndarray
    models: np.ndarray
    log_likelihood: np.ndarray

    def at(self, which: np.ndarray | slice) -> Solved:
        return Solved(*(array[which] for array in self))

    @classmethod
    def joined(cls, parts: Sequence[Solved]) -> Solved:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _box(minimum: Minimum, intervals: Intervals) -> np.ndarray:
    z, box = minimum.fit.z, np.array(minimum.misfit.bounds)
    for k, (variable, interval) in enumerate(intervals.by_variable):
        ends = [abs(end.z - z[k]) for end in (interval.lower, interval.upper) if end.limited] if interval else []
        reach = max([_LEAST_REACH, *(_BEYOND_THE_INTERVAL * end for end in ends)])
        reach = min(reach, _MOST_LOG_REACH) if variable.unknown.lower > 0 else reach
        others = [search.z[k] for search in minimum.searches if search.cost < 2 * minimum.fit.cost]
        wide = [min([z[k], *others]) - reach, max([z[k], *others]) + reach]
        box[:, k] = np.where(np.isfinite(box[:, k]), box[:, k], wide)
    return box


class Target:
    """`landmarks` are the minima and the ends of the profile intervals. `levels` has each file's noise at the fit."""

    def __init__(
        self, minimum: Minimum, intervals: Intervals, each_level: bool, predict: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._misfit, self._predict = minimum.misfit, predict
        self.prior = Prior(self._misfit.variables, _box(minimum, intervals))
        self.likelihood = Likelihood(self._misfit.data, each_level)
        self.solves = self.failed = 0
        self._variance = minimum.uncertainty.variance if minimum.uncertainty.variance > 0 else 1.0
        self.levels = [noise.level * self._variance**0.5 for noise in self._misfit.noise]
        ends = [end.point for _, found in intervals.by_variable if found for end in (found.lower, found.upper)]
        points = np.array([minimum.fit.z, *(search.z for search in minimum.searches), *ends])
        self._set_landmarks(self.solve(np.clip(points, self.prior.lower, self.prior.upper)))

    def _set_landmarks(self, solved: Solved) -> None:
        self.best, kept, curvatures = solved.log_likelihood.max(), list[int](), list[np.ndarray]()
        for k in np.flatnonzero(solved.log_likelihood > self.best - _HOPELESS).tolist():
            offsets = solved.points[kept] - solved.points[k]
            if all(x @ (c + np.diag(self.prior.spreads**-2)) @ x > 1 for x, c in zip(offsets, curvatures, strict=True)):
                with contextlib.suppress(ComputationError, InputError):
                    jacobian = self._misfit.jacobian(solved.points[k])
                    curvatures.append(jacobian.T @ jacobian / self._variance)
                    kept.append(k)
        if not kept:
            raise ComputationError("estimate.posterior: the model cannot be solved near the fit within the priors.")
        self.landmarks, self._curvatures = solved.at(np.array(kept)), np.array(curvatures)

    def around_landmarks(self, power: float = 1.0, which: np.ndarray | slice = slice(None)) -> Mixture:
        """A component at each, shaped by the linearised model and no wider than the prior."""
        scales = np.outer(self.prior.spreads, self.prior.spreads)
        sharpness, axes = np.linalg.eigh(power * self._curvatures[which] * scales)
        covariances = (axes / (1 + np.maximum(sharpness, 0))[:, None]) @ axes.transpose(0, 2, 1) * scales
        return Mixture.straight(self.landmarks.points[which], covariances)

    def solve(self, points: np.ndarray) -> Solved:
        models = self._predict(points)
        self.solves += len(points)
        self.failed += int(np.isnan(models[:, 0]).sum())
        return Solved(points, models, self.likelihood(models))

    def tempered(self, log_likelihood: np.ndarray, log_power: float) -> np.ndarray:
        return self.likelihood.tempered(self.best - log_likelihood, log_power)
