"""The linearised covariance of a fit."""

import math
from typing import Any

import numpy as np
from scipy import special

from thermo_fd.analysis.estimation.campaign.blocks import triangular
from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.noise import too_short
from thermo_fd.analysis.estimation.optimise import Fit

# In the scaled variables. The search slows down as it nears a bound, and may stop this far short of it.
_CLOSE = 0.02
# With fewer degrees of freedom, Student's factor is beyond all use, and soon beyond what a number can hold.
_LEAST_FREEDOM = 0.3


def _worth(freedom: Any, correlation: Any) -> Any:
    """Correlated readings say less about the noise than their number suggests."""
    return np.maximum(np.minimum(freedom, 3), freedom * (1 - correlation) / (1 + correlation))


class Uncertainty:
    """In the scaled variables. `unseen` marks those with a share in a direction that the data do not see.

    `jacobian` is condensed from `blocks`. `borrowing` has the files that are too short for a noise level of their own.
    """

    def __init__(self, misfit: Misfit, fit: Fit, level_for_each_file: bool) -> None:
        self.residual, self.blocks = misfit.residuals(fit.z), misfit.blocks(fit.z)
        self.jacobian = self.blocks.condensed(self.residual)
        penalty = self._penalty = math.sqrt(fit.weight) * misfit.roughness
        matrix = np.vstack([self.jacobian, penalty])
        sizes = np.linalg.norm(matrix, axis=0)
        sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)
        _, singular, directions = np.linalg.svd(triangular(matrix / sizes))
        singular = np.pad(singular, (0, len(sizes) - len(singular)))
        seen = singular > 1e-7 * singular[0]
        self.unseen = (directions[~seen] ** 2).sum(axis=0) > 1e-6
        self._blind, self._sizes = directions[~seen], sizes
        root = directions[seen].T / singular[seen] / sizes[:, None]
        self.inverse = root @ root.T
        # A row below its detection limit, with the model below it too, says nothing about the scatter.
        informative = np.array(
            [
                np.count_nonzero((rows.weights > 0) & ~(rows.censored & (model < rows.measured)))
                for rows, model in zip(misfit.data, misfit.by_file(misfit.predictions(fit.z)), strict=True)
            ]
        )
        self.freedom = round(int(informative.sum()) - float(np.sum((self.jacobian @ root) ** 2)), 6)
        self.ssr = float(self.residual @ self.residual)
        self.known_noise = all(rows.source.std for rows in misfit.data)
        self.variance = 1.0 if self.known_noise else self.ssr / self.freedom if self.freedom > 0 else np.nan
        if level_for_each_file and self.freedom > 0:  # the residuals are already in units of their levels
            self.variance = 1.0
        correlations = np.array([noise.correlation for noise in misfit.noise])
        known = self.known_noise and not correlations.any()
        self._freedom = math.inf if known else float(_worth(self.freedom, correlations.max()))
        self.coverage_factor = special.stdtrit(self._freedom, 0.975) if not known else special.ndtri(0.975)
        self.borrowing = too_short(misfit.data, misfit.series, self.blocks) if level_for_each_file else []
        self._own_freedoms = None
        if level_for_each_file and self.freedom > 0:
            own = _worth(informative - [part.sum() for part in self.blocks.variances(self.inverse)], correlations)
            measured = [not rows.source.std and k not in self.borrowing for k, rows in enumerate(misfit.data)]
            self._own_freedoms = np.where(measured, np.maximum(own, _LEAST_FREEDOM), np.inf)
        gradient = matrix.T @ np.concatenate([self.blocks.short(self.residual), penalty @ fit.z])
        # A variable is on a bound if it is there, or if it is close and its own Newton step would take it past.
        wanted, (lower, upper) = fit.z - np.clip(gradient / sizes**2, -_CLOSE, _CLOSE), misfit.bounds
        self.side = 1 * (np.maximum(fit.z, wanted) > upper - 1e-6) - (np.minimum(fit.z, wanted) < lower + 1e-6)
        self.remaining_step = float(np.linalg.norm(matrix @ self.step_for(self.residual, penalty @ fit.z)))

    def step_for(self, residual: np.ndarray, penalty: Any = 0.0) -> np.ndarray:
        """The Gauss–Newton step that answers these residuals, for the variables that are not on a bound."""
        matrix = np.vstack([self.blocks.condensed(residual), self._penalty])
        target = np.concatenate([self.blocks.short(residual), penalty + np.zeros(len(self._penalty))])
        return -np.linalg.lstsq(matrix * (self.side == 0), target, rcond=1e-9)[0]

    def coverage_factors(self, gradients: np.ndarray) -> np.ndarray:
        """The standard errors in a 95% interval, for numbers that have these columns as their gradients.

        Where each file has its own noise level, a number that rests on a short file has that file's few degrees of
        freedom. Several files combine by the formula of Welch and Satterthwaite.
        """
        if self._own_freedoms is None:
            return np.full(gradients.shape[1], self.coverage_factor)
        moves, pairs = self.inverse @ np.nan_to_num(gradients), zip(self.blocks.parts, self.blocks.columns, strict=True)
        shares = np.array([np.sum((triangular(part) @ moves[own]) ** 2, axis=0) for part, own in pairs])
        shares /= np.maximum(shares.sum(axis=0), 1e-300)
        freedoms = 1 / np.maximum(np.sum(shares**2 / self._own_freedoms[:, None], axis=0), 1e-9)
        return special.stdtrit(np.minimum(freedoms, self._freedom), 0.975)

    def std_along(self, gradient: np.ndarray) -> float:
        """Of a number with this gradient. The data may fix it though they fix none of its variables, as with a sum."""
        scaled = gradient / self._sizes
        idle = np.isinf(self._sizes) & (np.abs(gradient) > 1e-6 * np.abs(gradient).max())
        if idle.any() or np.sum((self._blind @ scaled) ** 2) > 1e-6 * (scaled @ scaled):
            return math.nan
        return float(np.sqrt(self.variance * np.maximum(gradient @ self.inverse @ gradient, 0)))
