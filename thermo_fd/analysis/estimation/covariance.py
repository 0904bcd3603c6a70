"""The linearised covariance of a fit."""

import math
from typing import Any

import numpy as np
from scipy import special

from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.optimise import Fit

# In the scaled variables. The search slows down as it nears a bound, and may stop this far short of it.
_CLOSE = 0.02


class Uncertainty:
    """In the scaled variables. `unseen` marks those with a share in a direction that the data do not see."""

    def __init__(self, misfit: Misfit, fit: Fit, level_for_each_file: bool) -> None:
        self.residual, self.jacobian = misfit.residuals(fit.z), misfit.jacobian(fit.z)
        penalty = math.sqrt(fit.weight) * misfit.roughness
        self._matrix = np.vstack([self.jacobian, penalty])
        sizes = np.linalg.norm(self._matrix, axis=0)
        sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)
        _, singular, directions = np.linalg.svd(np.linalg.qr(self._matrix / sizes, mode="r"))
        singular = np.pad(singular, (0, len(sizes) - len(singular)))
        seen = singular > 1e-7 * singular[0]
        self.unseen = (directions[~seen] ** 2).sum(axis=0) > 1e-6
        root = directions[seen].T / singular[seen] / sizes[:, None]
        self.inverse = root @ root.T
        # A row below its detection limit, with the model below it too, says nothing about the scatter.
        informative = sum(
            np.count_nonzero((rows.weights > 0) & ~(rows.censored & (model < rows.measured)))
            for rows, model in zip(misfit.data, misfit.by_file(misfit.predictions(fit.z)), strict=True)
        )
        self.freedom = round(informative - float(np.sum((self.jacobian @ root) ** 2)), 6)
        self.ssr = float(self.residual @ self.residual)
        self.known_noise = all(rows.source.std for rows in misfit.data)
        self.variance = 1.0 if self.known_noise else self.ssr / self.freedom if self.freedom > 0 else np.nan
        if level_for_each_file and self.freedom > 0:  # the residuals are already in units of their levels
            self.variance = 1.0
        # Correlated readings say less about the noise than their number suggests.
        correlation = max(noise.correlation for noise in misfit.noise)
        freedom = max(min(self.freedom, 3), self.freedom * (1 - correlation) / (1 + correlation))
        self.coverage_factor = (
            special.ndtri(0.975) if self.known_noise and not correlation else special.stdtrit(freedom, 0.975)
        )
        gradient = self._matrix.T @ np.concatenate([self.residual, penalty @ fit.z])
        # A variable is on a bound if it is there, or if it is close and its own Newton step would take it past.
        wanted, (lower, upper) = fit.z - np.clip(gradient / sizes**2, -_CLOSE, _CLOSE), misfit.bounds
        self.side = 1 * (np.maximum(fit.z, wanted) > upper - 1e-6) - (np.minimum(fit.z, wanted) < lower + 1e-6)
        self.remaining_step = float(np.linalg.norm(self._matrix @ self.step_for(self.residual, penalty @ fit.z)))

    def step_for(self, residual: np.ndarray, penalty: Any = 0.0) -> np.ndarray:
        """The Gauss–Newton step that answers these residuals, for the variables that are not on a bound."""
        target = np.concatenate([residual, penalty + np.zeros(len(self._matrix) - len(residual))])
        return -np.linalg.lstsq(self._matrix * (self.side == 0), target, rcond=1e-9)[0]
