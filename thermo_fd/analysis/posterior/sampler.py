"""Adaptive multiple importance sampling. Each round draws from a mixture that is fitted to all the weighted points so
far, and every point is weighted against all the rounds' mixtures together. ArviZ smooths and judges the weights.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
from scipy import special

from thermo_fd.analysis.estimation.estimate import Minimum
from thermo_fd.analysis.posterior.density import Likelihood, Prior
from thermo_fd.analysis.posterior.mixture import Mixture, root_of
from thermo_fd.errors import ComputationError
from thermo_fd.model.settings import EstimateSettings
from thermo_fd.progress import counting

# Above this shape of the weights' tail, a few points carry so much that no number of draws can be trusted.
WORST_PARETO_K = 0.7
_PER_ROUND, _LEAST_ROUNDS, _RESAMPLED = 256, 4, 4000
# Every round gives this share of its points to the whole range of the parameters, to find what the search missed.
_EXPLORING = 0.06
# A mode counts if it holds this share of the posterior, and a valley this deep in log density parts it from the first.
_LEAST_MODE_SHARE, _VALLEY = 0.02, 3.0


def arviz() -> ModuleType:
    with warnings.catch_warnings(action="ignore"):  # it announces its plans on import
        import arviz

    return arviz


@dataclass(frozen=True, eq=False)
class Posterior:
    """`values` and `weights` are the weighted points, and `draws` are resampled from them with equal weights.

    `models` and `levels` have the predictions and the noise levels of those draws. `second_mode` has the parameter
    values at another mode, and its share.
    """

    values: np.ndarray
    weights: np.ndarray
    draws: np.ndarray
    models: np.ndarray
    levels: np.ndarray
    effective: float
    pareto_k: float
    solves: int
    failed: int
    second_mode: tuple[np.ndarray, float] | None


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(special.softmax(log_weights) ** 2))


def _tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Weights flattened just enough that a mixture can be fitted to them."""
    power = next((p for p in 0.7 ** np.arange(60) if _effective(p * log_weights) >= least), 1e-12)
    return special.softmax(power * log_weights)


class _Sampler:
    def __init__(
        self, minimum: Minimum, settings: EstimateSettings, predict: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        self._minimum, self._misfit, self._predict = minimum, minimum.misfit, predict
        self._prior = Prior(self._misfit.variables, self._misfit.bounds)
        self._likelihood = Likelihood(self._misfit.data, settings.level_for_each_file)
        self._rng, self._mixtures = np.random.default_rng(settings.seed), list[Mixture]()
        self.points, self.log_posterior = np.empty((0, len(minimum.fit.z))), np.empty(0)
        self._models, self._solved = list[np.ndarray](), np.empty(0, dtype=int)
        self._wide = self._whole_range()

    def _whole_range(self) -> Mixture:
        z, (lower, upper) = self._minimum.fit.z, self._misfit.bounds
        reach = np.maximum(
            3,
            10
            * np.sqrt(np.nan_to_num(self._minimum.uncertainty.variance) * self._minimum.uncertainty.inverse.diagonal()),
        )
        lower, upper = np.where(np.isfinite(lower), lower, z - reach), np.where(np.isfinite(upper), upper, z + reach)
        for variable, marginal in self._prior.marginals.items():
            ends = np.clip(
                marginal.value(marginal.germ.inv([0.01, 0.99])), variable.unknown.lower, variable.unknown.upper
            )
            if ends[0] < ends[1]:
                lower[variable.entries], upper[variable.entries] = map(variable.scaled, ends)
        return Mixture(np.ones(1), (lower + upper)[None] / 2, np.diag(upper - lower)[None] / 4)

    def first_mixture(self) -> Mixture:
        """A component at each distinct minimum, shaped by the linearised model and no wider than the prior."""
        minimum, means, covariances = self._minimum, list[np.ndarray](), list[np.ndarray]()
        variance = minimum.uncertainty.variance if minimum.uncertainty.variance > 0 else 1.0
        prior = np.diag(self._wide.roots[0].diagonal() ** -2.0)
        for z in (minimum.fit.z, *(search.z for search in sorted(minimum.searches, key=lambda fit: fit.cost))):
            if all((z - mean) @ np.linalg.solve(c, z - mean) > 4 for mean, c in zip(means, covariances, strict=True)):
                residual = self._misfit.residuals(z)
                if not means or (residual @ residual - minimum.uncertainty.ssr) / variance < 60:
                    jacobian = self._misfit.jacobian(z)
                    means.append(z)
                    covariances.append(np.linalg.inv(jacobian.T @ jacobian / variance + prior))
        return Mixture(np.full(len(means), 1 / len(means)), np.array(means), root_of(np.array(covariances)))

    def _log_posterior(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Also which points were solved, and their predictions."""
        found = self._prior.log_density(points)
        allowed = np.flatnonzero(np.isfinite(found))
        models = (
            self._predict(points[allowed]) if len(allowed) else np.empty((0, len(self._minimum.uncertainty.residual)))
        )
        found[allowed] += [self._likelihood(model)[0] for model in models]
        return found, allowed, models

    def add_round(self, mixture: Mixture) -> None:
        self._mixtures.append(mixture.mixed_with(self._wide, _EXPLORING))
        points = self._mixtures[-1].draws(_PER_ROUND, self._rng)
        found, allowed, models = self._log_posterior(points)
        self._models.append(models)
        self._solved = np.concatenate([self._solved, len(self.points) + allowed])
        self.points, self.log_posterior = (
            np.concatenate([self.points, points]),
            np.concatenate([self.log_posterior, found]),
        )

    def log_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that have any weight, and its logarithm."""
        alive = np.flatnonzero(np.isfinite(self.log_posterior))
        if len(alive) < 20:
            raise ComputationError(
                "estimate.posterior: almost no trial point can be solved within the bounds and the priors."
            )
        proposed = special.logsumexp([mixture.log_density(self.points[alive]) for mixture in self._mixtures], axis=0)
        return alive, self.log_posterior[alive] - proposed

    def next_mixture(self, alive: np.ndarray, log_weights: np.ndarray) -> Mixture:
        least = min(len(alive) / 3, 12 * (self.points.shape[1] + 1))
        return Mixture.fitted(self.points[alive], _tempered(log_weights, least), self._rng)

    def _second_mode(self, alive: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Points are linked to their nearest neighbours from the highest down, as water sinks around islands."""
        from scipy.spatial import KDTree

        heights = self.log_posterior[alive]
        kept = np.argsort(-heights)[: np.sum(heights > heights.max() - 25)]
        points, weights, heights = self.points[alive[kept]], weights[kept], heights[kept]
        offsets = points - weights @ points / weights.sum()
        white = np.linalg.solve(root_of((offsets.T * weights) @ offsets / weights.sum()), offsets.T).T
        neighbours = KDTree(white).query(white, min(len(white), 12 + 6 * points.shape[1]))[1].reshape(len(white), -1)
        peak, mass, found = np.arange(len(white)), weights.copy(), list[tuple[float, int]]()

        def top(k: int) -> int:
            while peak[k] != k:
                k = peak[k] = peak[peak[k]]
            return k

        for k in range(len(white)):
            highest, *others = sorted({top(j) for j in neighbours[k] if j <= k} | {k})
            for other in others:
                if heights[other] - heights[k] > _VALLEY:
                    found.append((mass[other], other))
                peak[other], mass[highest] = highest, mass[highest] + mass[other]
        share, other = max([*found, *((mass[k], k) for k in range(1, len(white)) if peak[k] == k)], default=(0, 0))
        return (points[other], float(share)) if _LEAST_MODE_SHARE < share < 1 - _LEAST_MODE_SHARE else None

    def posterior(self, alive: np.ndarray, smoothed: np.ndarray, pareto_k: float) -> Posterior:
        weights, models = special.softmax(smoothed), np.concatenate(self._models)
        chosen = np.minimum(np.cumsum(weights).searchsorted((np.arange(_RESAMPLED) + 0.5) / _RESAMPLED), len(alive) - 1)
        chosen = self._rng.permutation(chosen)

        def physical(points: np.ndarray) -> np.ndarray:
            return np.hstack([variable.value(points) for variable in self._misfit.variables])

        shown = models[self._solved.searchsorted(alive[chosen[: _RESAMPLED // 4]])]
        levels = np.array([self._likelihood(model, self._rng.random())[1] for model in shown])
        values, mode = physical(self.points[alive]), self._second_mode(alive, weights)
        failed = int(np.isnan(models[:, 0]).sum())
        second = None if mode is None else (physical(mode[0]), mode[1])
        return Posterior(
            values, weights, values[chosen], shown, levels, _effective(smoothed), pareto_k, len(models), failed, second
        )


def sample(minimum: Minimum, settings: EstimateSettings, predict: Callable[[np.ndarray], np.ndarray]) -> Posterior:
    sampler = _Sampler(minimum, settings, predict)
    mixture = sampler.first_mixture()
    with counting("Effective draws", settings.effective_draws) as reached:
        while True:
            sampler.add_round(mixture)
            alive, log_weights = sampler.log_weights()
            with warnings.catch_warnings(action="ignore"):
                smoothed, pareto_k = arviz().psislw(log_weights.copy())
            reached(
                min(int(effective := _effective(smoothed)), settings.effective_draws), f"{len(sampler.points)} drawn"
            )
            enough = effective >= settings.effective_draws and len(sampler.points) >= _LEAST_ROUNDS * _PER_ROUND
            if (enough and pareto_k < WORST_PARETO_K) or len(sampler.points) >= settings.max_draws:
                return sampler.posterior(alive, smoothed, float(pareto_k))
            mixture = sampler.next_mixture(alive, log_weights)
