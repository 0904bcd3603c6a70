"""The prior and the likelihood. Noise levels and correlations need no solve, so they are integrated out on grids."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from thermo_fd.analysis.estimation.noise import HIGHEST_CORRELATION, Series, differences, level_groups
from thermo_fd.analysis.estimation.variables import Variable
from thermo_fd.model.settings import Observations


class Prior:
    """In the scaled variables, where it is flat within the bounds unless a parameter has a prior of its own."""

    def __init__(self, variables: Sequence[Variable], bounds: Sequence[np.ndarray]) -> None:
        self._bounds, self.marginals = bounds, {}
        for variable in (variable for variable in variables if variable.unknown.prior):
            from thermo_fd.analysis.uncertainty.marginals import Marginal  # chaospy is slow to import

            assert variable.unknown.prior is not None
            self.marginals[variable] = Marginal.of(f"estimate.parameters.{variable.name}.prior", variable.unknown.prior)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        inside = ((self._bounds[0] <= points) & (points <= self._bounds[1])).all(axis=1)
        found = np.where(inside, 0.0, -np.inf)
        for variable, marginal in self.marginals.items() if inside.any() else ():
            values = variable.value(points[inside])[:, 0]
            found[inside] += marginal.log_density(values) + (np.log(values) if variable.unknown.lower > 0 else 0)
        return found


class _File:
    """One file's likelihood, over a grid of correlations that have a flat prior."""

    def __init__(self, rows: Observations) -> None:
        self.rows, self._series = rows, Series(rows)
        self.count = int(self._series.usable.sum())
        points = max(30, int(3 * self.count**0.5)) if rows.ar1 else 1
        angles = (np.arange(points) + 0.5) / points * np.arcsin(HIGHEST_CORRELATION) * rows.ar1
        self._links = np.sin(angles)[:, None] ** self._series.gaps
        self._constants = np.log(np.cos(angles)) - np.log1p(-(self._links**2)).sum(axis=1) / 2

    def residuals(self, model: np.ndarray) -> np.ndarray:
        return self.rows.weights * differences(self.rows, model)[0]

    def log_likelihood(self, residuals: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """At each level. A censored row counts for the probability of a reading under its limit."""
        seen = residuals * self._series.usable
        squares = ((seen - self._links * seen[self._series.previous]) ** 2 / (1 - self._links**2)).sum(axis=1)
        found = np.logaddexp.reduce(self._constants - squares / (2 * levels[:, None] ** 2), axis=1)
        censored = residuals[self.rows.censored & (self.rows.weights > 0)]
        return found - self.count * np.log(levels) + special.log_ndtr(-censored / levels[:, None]).sum(axis=1)

    def sum_of_squares(self, residuals: np.ndarray) -> float:
        return float(np.sum(np.where(self.rows.censored, np.maximum(residuals, 0), residuals) ** 2))


class Likelihood:
    """An unknown noise level has a prior that is flat in its logarithm."""

    def __init__(self, data: Sequence[Observations], level_for_each_file: bool) -> None:
        self._files, self._groups = list(map(_File, data)), level_groups(data, level_for_each_file)
        self._ends = np.cumsum([len(rows.times) for rows in data])[:-1]
        self._grids = [self._grid([self._files[k] for k in group]) for group in self._groups]

    @staticmethod
    def _grid(files: Sequence[_File]) -> np.ndarray:
        """Levels over the residuals' own. With correlation, the true level may be well above that."""
        width = (2 * max(1, sum(file.count for file in files))) ** -0.5
        extra = 1.0 if any(file.rows.ar1 or file.rows.censored.any() for file in files) else 0.0
        return np.exp(np.arange(-6 * width - extra / 2, 9 * width + 2 * extra, min(width, 0.1)))

    def __call__(self, model: np.ndarray, chance: float = 0.5) -> tuple[float, np.ndarray]:
        """The logarithm, and each file's level at this cumulative probability of its own posterior."""
        if not np.isfinite(model).all():
            return -np.inf, np.ones(len(self._files))
        residuals = [file.residuals(part) for file, part in zip(self._files, np.split(model, self._ends), strict=True)]
        known = set(range(len(self._files))).difference(*self._groups)
        found = sum(self._files[k].log_likelihood(residuals[k], np.ones(1))[0] for k in known)
        drawn = np.ones(len(self._files))
        for group, grid in zip(self._groups, self._grids, strict=True):
            squares, count = (
                sum(self._files[k].sum_of_squares(residuals[k]) for k in group),
                sum(self._files[k].count for k in group),
            )
            levels = grid * np.sqrt(max(squares, 1e-200) / max(count, 1))
            cumulative = np.logaddexp.accumulate(
                sum(self._files[k].log_likelihood(residuals[k], levels) for k in group)
            )
            found += cumulative[-1]
            drawn[group] = levels[np.searchsorted(np.exp(cumulative - cumulative[-1]), chance)]
        return float(found), drawn
