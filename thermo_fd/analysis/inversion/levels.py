"""The noise that the case does not state, by the greatest marginal likelihood of the linearised problem."""

import numpy as np
from scipy import optimize

from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.noise import HIGHEST_CORRELATION, Noise, level_groups
from thermo_fd.analysis.inversion.curvature import Curvature
from thermo_fd.analysis.inversion.problem import Point

# A level changes at most by this factor at a time, as the spectrum was measured only as far as the old one needed.
_GREATEST_CHANGE = 10.0
# Data with no noise would drive a level to zero. It stops at this share of the first residuals.
_LEAST_LEVEL = 1e-5
# The noise has settled when no level changes by this share, and no correlation by a third of it.
_SETTLED = 0.03


class Levels:
    """Each level starts at the size of the first residuals."""

    def __init__(self, misfit: Misfit, z: np.ndarray, each: bool) -> None:
        self.groups, self._files = level_groups(misfit.data, each), len(misfit.data)
        self._correlated = [k for k, rows in enumerate(misfit.data) if rows.source.ar1]
        residuals = [residual for residual, _ in misfit.weighted(z)]
        sizes = [np.sqrt(np.mean(np.concatenate([residuals[k] for k in group]) ** 2)) or 1.0 for group in self.groups]
        self._least = np.log(_LEAST_LEVEL * np.array(sizes))
        self.first = self._noise(np.concatenate([np.log(sizes), np.zeros(len(self._correlated))]))

    def _noise(self, x: np.ndarray) -> list[Noise]:
        levels = {k: np.exp(own) for group, own in zip(self.groups, x, strict=False) for k in group}
        correlations = dict(zip(self._correlated, np.tanh(x[len(self.groups) :]), strict=True))
        return [Noise(float(levels.get(k, 1)), float(correlations.get(k, 0))) for k in range(self._files)]

    def likeliest(self, curvature: Curvature, point: Point) -> list[Noise] | None:
        """None if that is the noise of the `curvature` already."""
        if not (self.groups or self._correlated):
            return None
        problem, spectrum = curvature.problem, curvature.spectrum
        pull = np.concatenate([problem.unknowns.precision * point.z[: problem.count], problem.deviation(point)])
        columns = [curvature.by_numbers, curvature.basis * np.sqrt(spectrum.eigenvalues)]
        plain = curvature.unwhitened(np.column_stack([*columns, problem.residuals(point.z) - curvature.times(pull)]))
        before = np.diag(np.sqrt(np.concatenate([curvature.hold, np.ones(curvature.rank), [0]])))

        def deviance(x: np.ndarray) -> float:
            noise = self._noise(x)
            pivots = np.abs(np.diag(np.linalg.qr(np.vstack([problem.whitening(noise) @ plain, before]), mode="r")))
            own = sum(series.log_determinant(n) for series, n in zip(problem.misfit.series, noise, strict=True))
            # The last term is a flat prior on each level. It keeps one from zero where the field can fit every row.
            return float(own + 2 * np.log(pivots[:-1]).sum() + pivots[-1] ** 2 - 2 * x[: len(self.groups)].sum())

        levels = np.log([curvature.noise[group[0]].level for group in self.groups])
        correlations = np.array([curvature.noise[k].correlation for k in self._correlated])
        reach = np.log(_GREATEST_CHANGE)
        bounds = [(max(least, own - reach), own + reach) for least, own in zip(self._least, levels, strict=True)]
        bounds += [(0, np.arctanh(HIGHEST_CORRELATION))] * len(correlations)
        start = np.concatenate([levels, np.arctanh(np.maximum(correlations, 0.1))])
        x = optimize.minimize(deviance, start, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-5}).x
        changes = np.concatenate([x[: len(levels)] - levels, 3 * (np.tanh(x[len(levels) :]) - correlations)])
        return self._noise(x) if np.abs(changes).max() > _SETTLED else None
