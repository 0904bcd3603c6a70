"""The Gaussian about the most probable point, what the true posterior has beyond it, and work on that in parallel."""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from thermo_fd.analysis.estimation.estimate import misfit_of
from thermo_fd.analysis.estimation.experiment import NoMemory
from thermo_fd.analysis.inversion.problem import Problem
from thermo_fd.analysis.inversion.search import Fit
from thermo_fd.analysis.inversion.spread.draws import GaussianDraws, Numbers
from thermo_fd.analysis.workers import WorkerPool
from thermo_fd.model.case import Case
from thermo_fd.workbench import SELF

# Enough draws of the numbers for a 5% quantile.
_DRAWS = 4096
# So many are tried, since those beyond the bounds are dropped.
_TRIED = 2**17
# With fewer left, the draws are moved onto the bounds instead.
_LEAST_WITHIN = 64


class Laplace:
    """A step is from the most probable point. `root` @ `root`.T is the numbers' covariance, were there no bounds."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.curvature, self.problem = fit, fit.curvature, fit.curvature.problem
        self.residuals = self.problem.residuals(fit.point.z)
        self.root = self.curvature.root(np.ones(self.problem.count, dtype=bool))
        self.number_steps = self._steps_of_numbers()

    def _steps_of_numbers(self) -> np.ndarray:
        unknowns, best = self.problem.unknowns, self.fit.point.z[: self.problem.count]
        if not len(best):
            return np.zeros((1, 0))
        germs = special.ndtri(np.clip(stats.qmc.Sobol(len(best), rng=0).random(_TRIED), 1e-9, 1 - 1e-9))
        tried = best + germs @ self.root.T
        clipped = np.clip(tried, unknowns.lower, unknowns.upper)
        within = tried[(clipped == tried).all(axis=1)]
        return (within if len(within) >= _LEAST_WITHIN else clipped)[:_DRAWS] - best

    @cached_property
    def draws(self) -> GaussianDraws:
        point, unknowns = self.fit.point, self.problem.unknowns
        values = unknowns.values_of_numbers(point.z[: unknowns.count] + self.number_steps)
        return GaussianDraws(
            priors=unknowns.priors,
            numbers=Numbers([v.name for v in unknowns.numbers], unknowns.values_of_numbers(point.z), values),
            deviation=self.problem.deviation(point),
            dual=point.dual,
            spectrum=self.curvature.spectrum,
            answers=self.number_steps @ self.curvature.coupling.T,
        )

    @cached_property
    def spread(self) -> np.ndarray:
        """The deviation of each field's entry, with what the numbers add to it within their bounds."""
        spectrum = self.curvature.spectrum
        answers = spectrum.modes @ self.curvature.coupling
        added = np.sum(answers @ (self.number_steps.T @ self.number_steps / len(self.number_steps)) * answers, axis=1)
        return np.sqrt(np.maximum(self.problem.priors.spread**2 - spectrum.variance_removed, 0) + added)

    def step(self, seed: Sequence[int]) -> np.ndarray:
        """To the draw that `draws` gives for this seed."""
        row, _, prior, weights = self.draws.parts(seed)
        return np.concatenate([self.number_steps[row], prior - self.curvature.spectrum.modes @ weights])

    def unbounded_step(self, seed: Sequence[int]) -> np.ndarray:
        priors, spectrum = self.problem.priors, self.curvature.spectrum
        numbers = self.root @ np.random.default_rng([*seed, 0]).standard_normal(len(self.root))
        fields = spectrum.narrowed(priors.at_vertices(priors.draws(seed)))
        return np.concatenate([numbers, fields - spectrum.modes @ (self.curvature.coupling @ numbers)])

    def pull(self, change: np.ndarray) -> np.ndarray:
        """The gradient of `change` times the linearised residuals."""
        curvature = self.curvature
        return np.concatenate([change @ curvature.by_numbers, curvature.spectrum.duals @ (change @ curvature.basis)])

    def beyond_linear(self, step: np.ndarray) -> np.ndarray:
        """The part of the residuals that the linearisation misses. It takes a solve."""
        true = self.problem.residuals(self.fit.point.z + step, taped=False)
        return true - self.residuals - self.curvature.times(step)

    def _held(self, step: np.ndarray) -> np.ndarray:
        """The pull of the loose hold on the numbers, which the true posterior has not."""
        count = self.problem.count
        return np.pad((self.curvature.hold - self.problem.unknowns.precision) * step[:count], (0, len(step) - count))

    @np.errstate(over="ignore")
    def excess(self, step: np.ndarray, taped: bool = False) -> float:
        """By how much the true cost exceeds the Gaussian's. It takes a solve."""
        true, linear = self.problem.residuals(self.fit.point.z + step, taped), self.curvature.times(step)
        squares = true @ true - self.residuals @ self.residuals - linear @ linear - self._held(step) @ step
        return float(squares / 2 + self.problem.prior_slope(self.fit.point) @ step)

    def excess_gradient(self, step: np.ndarray) -> np.ndarray:
        z = self.fit.point.z + step
        true = self.problem.transposed(z, self.problem.residuals(z)[:, None])[:, 0]
        return (
            true + self.problem.prior_slope(self.fit.point) - self.pull(self.curvature.times(step)) - self._held(step)
        )

    def solved_by(self, problem: Any) -> Laplace:
        other = copy.copy(self)
        other.problem, other.curvature = problem, replace(self.curvature, problem=problem)
        other.fit = replace(self.fit, curvature=other.curvature)
        return other


Work = Callable[[Laplace, Any], np.ndarray]


class _Alone:
    """Works on one process. It is sent to each worker before it has set anything up."""

    def __init__(self, case: Case, laplace: Laplace) -> None:
        problem = laplace.problem
        self._case, self._unknowns, self._noise = case, problem.unknowns, problem.misfit.noise
        self._experiments = [(experiment.case, experiment.data) for experiment in problem.misfit.experiments]
        self._unsolved = laplace.solved_by(None)

    @cached_property
    def _laplace(self) -> Laplace:
        misfit = misfit_of(self._case, self._experiments, SELF, None, variables=self._unknowns.variables)
        misfit.noise = self._noise
        return self._unsolved.solved_by(Problem(misfit, self._unknowns))

    def __call__(self, task: tuple[Work, Any]) -> np.ndarray:
        return task[0](self._laplace, task[1])


class Crew:
    """Does tasks here, or on `jobs` processes. Only their answers are remembered, not the solves that they take."""

    def __init__(self, case: Case, laplace: Laplace, jobs: int) -> None:
        misfit = copy.copy(laplace.problem.misfit)
        self._memory, misfit.memory = misfit.memory, NoMemory()
        self._what = misfit.resolution, misfit.noise, laplace.curvature.rank, laplace.fit.cost
        self._laplace = laplace.solved_by(Problem(misfit, laplace.problem.unknowns, Counter()))
        self._pool = WorkerPool(_Alone(case, laplace), jobs) if jobs > 1 else None

    def __enter__(self) -> Crew:
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.close()

    def _done(self, work: Work, tasks: Sequence[Any]) -> np.ndarray:
        if self._pool is None:
            return np.array([work(self._laplace, task) for task in tasks])
        answers = dict(self._pool.map([(work, task) for task in tasks]))
        return np.array([answers[k] for k in range(len(tasks))])

    def __call__(self, work: Work, tasks: Sequence[Any], label: object) -> np.ndarray:
        """`label` tells these tasks from all others."""
        return self._memory.recall((label, self._what), self._laplace.fit.point.z, lambda: self._done(work, tasks))
