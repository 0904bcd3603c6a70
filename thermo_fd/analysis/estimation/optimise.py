"""Bounded least squares from several starts, and the rule for a field's regularisation weight."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.noise import likeliest_noise
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.settings.estimate import EstimateSettings
from thermo_fd.progress import counting

# The regularisation's weight is updated at most so often, as each update is a fit.
_WEIGHT_UPDATES = 8
# The same for the noise's levels and correlations.
_NOISE_UPDATES = 8
# Sampling begins at the minima that are known, so it needs to know them.
_STARTS_FOR_A_POSTERIOR = 5
# Another search suits an experiment better if it leaves under this share of its sum of squares.
_CLEARLY_BETTER = 0.99


@dataclass(frozen=True, eq=False)
class Fit:
    """`cost` is the sum of squares plus `weight` times the roughness."""

    z: np.ndarray
    cost: float
    weight: float
    converged: bool = False


def likeliest_weight(misfit: Misfit, z: np.ndarray) -> float:
    """The weight of greatest marginal likelihood for the linearised problem, with the noise level profiled out."""
    residual, jacobian, roughness = misfit.residuals(z), misfit.jacobian(z), misfit.roughness
    rank = np.linalg.matrix_rank(roughness)
    freedom = max(1, len(residual) - (len(z) - rank))
    balance = max(float(np.sum(jacobian**2)), 1e-300) / np.sum(roughness**2)

    def deviance(weight: float) -> float:
        matrix = np.vstack([jacobian, math.sqrt(weight) * roughness])
        target = np.concatenate([residual, math.sqrt(weight) * roughness @ z])
        step, _, found, singular = np.linalg.lstsq(matrix, target)
        squares = max(float(np.sum((target - matrix @ step) ** 2)), 1e-300)
        return freedom * math.log(squares) + 2 * np.log(singular[:found]).sum() - rank * math.log(weight)

    return float(min(balance * np.geomspace(1e-8, 1e8, 49), key=deviance))


class Optimiser:
    def __init__(self, misfit: Misfit, settings: EstimateSettings, draft: Misfit | None = None) -> None:
        """`draft` is a cheaper version of the misfit, on which each search gets near its minimum first."""
        self._misfit, self._settings = misfit, settings
        self._draft = draft and Optimiser(draft, settings)
        self._show: Callable[..., None] = lambda *_: None
        self._best: Fit | None = None
        self.fits: list[Fit] = []
        self.failures: list[str] = []

    def _starts(self) -> np.ndarray:
        """The case's own values, then points spread over the bounds. A field starts flat, and experiments alike."""
        lower, upper = self._misfit.bounds
        count = max(self._settings.starts, _STARTS_FOR_A_POSTERIOR * self._settings.posterior)
        if count == 1:
            return np.ones((1, len(lower)))
        from scipy.stats import qmc  # it is slow to import

        lower, upper = np.where(np.isfinite(lower), lower, -2), np.where(np.isfinite(upper), upper, 4)
        entries = [variable.parameter for variable in self._misfit.variables for _ in range(variable.size)]
        axes = {name: axis for axis, name in enumerate(dict.fromkeys(entries))}
        shares = qmc.Halton(len(axes), rng=self._settings.seed).random(count - 1)[:, [axes[name] for name in entries]]
        return np.vstack([np.ones(len(lower)), lower + (upper - lower) * shares])

    def descend(self, start: np.ndarray, weight: float) -> Fit:
        misfit, penalty = self._misfit, math.sqrt(weight) * self._misfit.roughness
        # The optimiser's tolerances are absolute, so the residuals must not carry the data's units.
        unit = float(np.linalg.norm(misfit.residuals(start))) or 1.0
        shapes = misfit.blocks(start)

        def residuals(z: np.ndarray) -> np.ndarray:
            try:
                found = np.concatenate([shapes.short(misfit.residuals(z)), penalty @ z])
            except (ComputationError, InputError) as error:  # loose bounds let a trial be non-physical
                self.failures.append(str(error))
                return np.full(len(shapes.short(np.zeros(misfit.rows))) + len(penalty), np.inf)  # the step then shrinks
            if self._best is None or weight != self._best.weight or found @ found < self._best.cost:
                self._best = Fit(z.copy(), float(found @ found), weight)
            self._show(misfit.solves, f"best misfit {self._best.cost:.5g}")
            return found / unit

        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = least_squares(
                residuals,
                start,
                lambda z: np.vstack([misfit.blocks(z).condensed(misfit.residuals(z)), penalty]) / unit,
                misfit.bounds,
                ftol=1e-6,
                xtol=1e-7,
                gtol=1e-13,
                max_nfev=self._settings.max_evaluations,
            )
        return Fit(z=found.x, cost=2 * found.cost * unit**2, weight=weight, converged=found.status > 0)

    def _from(self, start: np.ndarray) -> Fit:
        if self._draft:
            with contextlib.suppress(ComputationError, InputError):
                return self.descend(self._draft.descend(start, 0.0).z, 0.0)
        weight = self.fits[0].weight if self.fits else self._settings.regularisation
        if weight is not None or not len(self._misfit.roughness):
            return self.descend(start, weight or 0.0)
        fit = self.descend(start, likeliest_weight(self._misfit, start))
        for _ in range(_WEIGHT_UPDATES):
            weight = likeliest_weight(self._misfit, fit.z)
            if 0.4 < weight / fit.weight < 2.5:
                break
            fit = self.descend(fit.z, weight)
        return fit

    def best_so_far(self) -> Fit | None:
        found = min(filter(None, [*self.fits, self._best]), key=lambda fit: fit.cost, default=None)
        return found or (self._draft.best_so_far() if self._draft else None)

    def _with_noise(self, fit: Fit) -> Fit:
        """The noise and the fit are updated in turn, until the noise settles."""
        misfit, each = self._misfit, self._settings.level_for_each_file
        for _ in range(_NOISE_UPDATES if each or any(rows.source.ar1 for rows in misfit.data) else 0):
            residuals = [residual for residual, _ in misfit.weighted(fit.z)]
            noise = likeliest_noise(misfit.data, misfit.series, each, residuals, misfit.weighted_blocks(fit.z))
            (levels, correlations), (old_levels, old_correlations) = np.transpose(noise), np.transpose(misfit.noise)
            # The first search weighs the files in their own units, which must leave no trace in the estimates.
            is_level = np.allclose(levels, old_levels, rtol=1e-3, atol=0)
            if is_level and np.allclose(correlations, old_correlations, atol=0.005):
                break
            misfit.noise, self._best = noise, None
            given = self._settings.regularisation or not len(misfit.roughness)
            fit = self.descend(fit.z, fit.weight if given else likeliest_weight(misfit, fit.z))
        return fit

    def run(self, start: np.ndarray | None = None) -> Fit:
        """From the case's own values and any further starts, or else from `start` alone."""
        with counting("Solves of the fit") as self._show:
            if self._draft:
                self._draft._show = self._show
            return self._with_noise(self._best_of(self._starts() if start is None else start[None]))

    def _best_of(self, starts: np.ndarray) -> Fit:
        for start in starts:
            try:
                self.fits.append(self._from(start))
            except (ComputationError, InputError) as error:
                if isinstance(error, InputError) and not self.fits and not self.failures:
                    raise  # the case's own values are physical, so something else is wrong with it
                self.failures.append(str(error))
        if not self.fits:
            raise ComputationError(
                f"The model could not be solved at any of the {len(starts)} starting points. {self.failures[0]} "
                "Change the starting values, or raise estimate.starts."
            )
        best = min(self.fits, key=lambda fit: fit.cost)
        if len(self.fits) > 1 and any(variable.unknown.each for variable in self._misfit.variables):
            with contextlib.suppress(ComputationError, InputError):
                if not np.array_equal(mixed := self._best_for_each(best), best.z):
                    self.fits.append(self._from(mixed))
        return min(self.fits, key=lambda fit: fit.cost)

    def _best_for_each(self, best: Fit) -> np.ndarray:
        """Among many experiments, no one start may suit all. So each takes its own numbers from its own best search."""
        misfit, z = self._misfit, best.z.copy()

        def costs(fit: Fit) -> np.ndarray:
            files = misfit.by_experiment(misfit.by_file(misfit.residuals(fit.z, taped=False)))
            return np.array([sum(part @ part for part in own) for own in files])

        table = np.array([costs(fit) for fit in self.fits])
        for experiment, own, now in zip(misfit.experiments, table.T, table[self.fits.index(best)], strict=True):
            for variable in experiment.variables if own.min() < _CLEARLY_BETTER * now else ():
                if variable.unknown.each:
                    z[variable.entries] = self.fits[own.argmin()].z[variable.entries]
        return z
