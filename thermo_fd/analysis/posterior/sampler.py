"""Independent runs are added until they agree, and then pooled and checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thermo_fd.analysis.estimation.estimate import Intervals, Minimum
from thermo_fd.analysis.posterior import checks
from thermo_fd.analysis.posterior.target import Solved, Target
from thermo_fd.analysis.posterior.tempering import Run, Sample
from thermo_fd.analysis.posterior.weights import distinct_size, pareto_k, resampled
from thermo_fd.model.settings.estimate import EstimateSettings
from thermo_fd.progress import counting

# Above this shape of the weights' tail, a few points carry so much that no number of draws can be trusted.
WORST_PARETO_K = 0.7
# The share of the posterior that may lie where the profile likelihood reaches and the draws do not.
MOST_MISSED = 0.04
_LEAST_RUNS = 2
_PARTICLES_PER_DRAW = 2.5
_LEAST_PARTICLES = 600
_MOST_PARTICLES = 10_000
# Beyond so many variables the particles grow in proportion, since they must show the shape of the posterior.
_FEW_VARIABLES = 4
_DRAWS = 4000
# A long table keeps the predictions of fewer draws: this many numbers in all, but no fewer draws than the least.
_MOST_KEPT = 4_000_000
_LEAST_KEPT_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Verdict:
    """`disagreement`, `missed` and `unlimited` have an entry for each parameter, from the checks of those names."""

    wanted: int
    effective: float
    pareto_k: float
    runs: int
    disagreement: np.ndarray
    missed: np.ndarray
    unlimited: np.ndarray

    @property
    def allowed_disagreement(self) -> float:
        """Two runs of independent draws, as many as are wanted, stay within this about 99 times in 100."""
        return 1.15 / self.wanted**0.5

    @property
    def converged(self) -> bool:
        enough = self.effective >= self.wanted and self.pareto_k < WORST_PARETO_K
        agreed = self.disagreement.max() <= self.allowed_disagreement
        return bool(enough and agreed and self.missed.max() <= MOST_MISSED and not self.unlimited.any())


@dataclass(frozen=True, eq=False)
class Posterior:
    """`values` and `weights` are the weighted points, and `draws` are resampled from them with equal weights.

    `models`, `levels` and `pointwise` have the predictions, the noise levels and each row's log likelihood, for the
    first draws. `second_mode` has the parameter values at another mode and at the highest, and the former's share.
    """

    values: np.ndarray
    weights: np.ndarray
    draws: np.ndarray
    models: np.ndarray
    levels: np.ndarray
    pointwise: np.ndarray
    verdict: Verdict
    solves: int
    failed: int
    second_mode: tuple[np.ndarray, float] | None


def _pooled_weights(samples: Sequence[Sample]) -> np.ndarray:
    """Every run has the same say."""
    return np.concatenate([sample.log_weights - np.log(len(sample.log_weights) * len(samples)) for sample in samples])


def _verdict(
    target: Target, minimum: Minimum, samples: Sequence[Sample], wanted: int, rng: np.random.Generator
) -> Verdict:
    points, log_weights = np.concatenate([sample.solved.points for sample in samples]), _pooled_weights(samples)
    draws = points[resampled(log_weights, _DRAWS, rng)]
    return Verdict(
        wanted=wanted,
        effective=distinct_size(points, log_weights),
        pareto_k=pareto_k(log_weights),
        runs=len(samples),
        disagreement=checks.disagreement(samples),
        missed=checks.missed(target, draws, float(np.median([sample.log_evidence for sample in samples])), rng),
        unlimited=checks.unlimited(target, minimum.misfit.bounds, draws),
    )


def _posterior(
    target: Target, minimum: Minimum, samples: Sequence[Sample], verdict: Verdict, rng: np.random.Generator
) -> Posterior:
    def physical(points: np.ndarray) -> np.ndarray:
        return np.hstack([variable.value(points) for variable in minimum.misfit.variables])

    solved, log_weights = Solved.joined([sample.solved for sample in samples]), _pooled_weights(samples)
    chosen = rng.permutation(resampled(log_weights, _DRAWS, rng))
    models = solved.models[chosen[: max(_LEAST_KEPT_DRAWS, _MOST_KEPT // solved.models.shape[1])]]
    levels = target.likelihood.levels(models, rng)
    heights = solved.log_likelihood + target.prior.log_density(solved.points)
    mode = checks.second_mode(solved.points, heights, log_weights)
    return Posterior(
        values=physical(solved.points),
        weights=np.exp(log_weights),
        draws=physical(solved.points[chosen]),
        models=models,
        levels=levels,
        pointwise=target.likelihood.pointwise(models, levels, rng),
        verdict=verdict,
        solves=target.solves,
        failed=target.failed,
        second_mode=None if mode is None else (physical(np.array([mode[0], solved.points[heights.argmax()]])), mode[1]),
    )


def sample(
    minimum: Minimum, intervals: Intervals, settings: EstimateSettings, predict: Callable[[np.ndarray], np.ndarray]
) -> Posterior:
    target = Target(minimum, intervals, settings.level_for_each_file, predict)
    rng, wanted, samples = np.random.default_rng(settings.seed), settings.effective_draws, list[Sample]()
    particles = max(_PARTICLES_PER_DRAW * wanted, _LEAST_PARTICLES) * max(1, len(minimum.fit.z) / _FEW_VARIABLES)
    particles = int(min(particles, _MOST_PARTICLES))
    with counting("Solves of the posterior") as reached:

        def report() -> None:
            reached(target.solves, f"run {len(samples) + 1}")

        while True:
            allowance = (settings.max_draws - target.solves) // max(1, _LEAST_RUNS - len(samples))
            run = Run(target, particles, min(allowance, settings.max_draws // 3), rng.spawn(1)[0])
            run.temper(report)
            samples.append(run.sample(wanted, report))
            if len(samples) >= _LEAST_RUNS:
                verdict = _verdict(target, minimum, samples, wanted, rng)
                affordable = target.solves * (1 + 1 / len(samples)) <= settings.max_draws
                if verdict.converged or verdict.unlimited.any() or not affordable:
                    return _posterior(target, minimum, samples, verdict, rng)
