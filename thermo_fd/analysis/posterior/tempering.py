"""One run of sequential Monte Carlo, from the whole prior to the posterior.

The particles move on a surrogate. At every stage, true solves of some of them test it and then join it, so it is
accurate over all that the next stage may keep. At the end, true solves give the particles their weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from thermo_fd.analysis.posterior.mixture import Mixture
from thermo_fd.analysis.posterior.surrogate import Kernel, Surrogate
from thermo_fd.analysis.posterior.target import Solved, Target
from thermo_fd.analysis.posterior.weights import distinct_size, effective_size, log_sum, resampled
from thermo_fd.errors import ComputationError

# The likelihood's first and last powers. The last leaves the particles a little wider than the posterior.
_FIRST_LOG_POWER = -600.0
_LAST_LOG_POWER = float(np.log(0.9))
# Each stage keeps this effective share of the particles.
_SURVIVING = 0.5
_MOST_STAGES = 150
# The particles move until no variable is more correlated than this with where it began, or for so many sweeps.
_MIXED = 0.35
_MOST_SWEEPS = 60
# The last move goes further, as no later one makes up for it.
_WELL_MIXED = 0.2
_SWEEPS_PER_MIXTURE = 12
# The share of the leaps that aim at the landmarks, so that a narrow mode gets its particles when they are due.
_TO_LANDMARKS = 0.1
# So many true solves test each stage. The surrogate's quality is the effective share of their weights.
_TESTS = 32
# Under the first quality the surrogate gets more solves, and under the second the stage is done again.
_GOOD = 0.9
_POOR = 0.7
_MOST_REPEATS = 4
# A stage also solves up to this many points for each variable, which it picks from about this many.
_MOST_PER_VARIABLE = 24
_CANDIDATES = 800
# The solves that a surrogate keeps, at least and at most. Its cost grows with their number.
_KEPT_PER_VARIABLE = 120
_MOST_KEPT = 2200
# A stage rules out what is this much lower in log density than its lowest particle. So many such fences are kept.
_FENCE_MARGIN = 2.0
_MOST_FENCES = 4
# The share of a run's solves that may go to the surrogate.
_FOR_LEARNING = 0.6


class Sample(NamedTuple):
    """The weights are the true posterior over what the particles were drawn from. They average one.

    `log_evidence` is the integral of the prior times the likelihood, over the best fit's likelihood.
    """

    solved: Solved
    log_weights: np.ndarray
    log_evidence: float


class _Fence(NamedTuple):
    """What a stage has ruled out: where its surrogate's tempered log likelihood is under `least_height`."""

    surrogate: Surrogate
    log_power: float
    least_height: float


class Run:
    """It takes at most about `allowance` solves, and shares nothing with other runs but the landmarks."""

    def __init__(self, target: Target, particles: int, allowance: int, rng: np.random.Generator) -> None:
        self._target, self._rng, self._allowance, self._begun = target, rng, allowance, target.solves
        self._points = target.prior.draws(particles, rng)
        self._dimension = self._points.shape[1]
        self._log_power = _FIRST_LOG_POWER
        self._solved = target.solve(self._points[: min(20 * (self._dimension + 1), max(4, allowance // 4))])
        self._kept = _KEPT_PER_VARIABLE * self._dimension
        self._surrogate = self._refitted(None)
        self._points = self._points[resampled(self._surrogate.log_solvable(self._points), particles, rng)]
        # The logarithm of the density that the particles are drawn from, over the prior's.
        self._heights = np.zeros(particles)
        self._fences: list[_Fence] = []

    def _left(self, share: float = 1.0) -> int:
        return int(share * self._allowance) - (self._target.solves - self._begun)

    def _refitted(self, kernel: Kernel | None) -> Surrogate:
        """On the newest solves, and as many from all the stages before. Solves on a ridge do not show its walls."""
        count = len(self._solved.points)
        newest = np.arange(max(0, count - self._kept // 2), count)
        kept = self._solved.at(np.union1d(np.linspace(0, newest[0], self._kept // 2).astype(int), newest))
        return Surrogate(self._target, Solved.joined([self._target.landmarks, kept]), kernel, self._rng)

    def _heights_at(self, points: np.ndarray) -> np.ndarray:
        tempered = self._target.tempered(self._surrogate.log_likelihood(points), self._log_power)
        return tempered + self._surrogate.log_solvable(points)

    def _within_fences(self, points: np.ndarray) -> np.ndarray:
        """A surrogate may dream of good fits far from its solves. Earlier ones, which had solves there, know better."""
        within = np.ones(len(points), dtype=bool)
        for fence in self._fences[::-2][:_MOST_FENCES]:
            if within.any():
                found = self._target.tempered(fence.surrogate.log_likelihood(points[within]), fence.log_power)
                within[within] = found > fence.least_height
        return within

    def _cool(self) -> None:
        """Reweight for as much more of the likelihood as the particles can bear."""
        log_likelihood, low, high = self._surrogate.log_likelihood(self._points), self._log_power, _LAST_LOG_POWER
        before = self._target.tempered(log_likelihood, low)

        def bearable(log_power: float) -> bool:
            return effective_size(self._target.tempered(log_likelihood, log_power) - before) >= _SURVIVING * len(before)

        low = high if bearable(high) else low
        while high - low > 1e-3:
            middle = (low + high) / 2
            low, high = (middle, high) if bearable(middle) else (low, middle)
        self._log_power, log_weights = low, self._target.tempered(log_likelihood, low) - before
        self._points = self._points[resampled(log_weights, len(before), self._rng)]

    def _sweep(self, part: slice, mixture: Mixture, terms: np.ndarray) -> None:
        """One Metropolis–Hastings step for each of these particles. `terms` is kept as the mixture's at them."""
        prior, points, heights = self._target.prior, self._points[part], self._heights[part]
        trials = mixture.moved(points, terms, self._rng)
        log_prior = prior.log_density(trials)
        if len(tried := np.flatnonzero(np.isfinite(log_prior))):
            new_heights, new_terms = self._heights_at(trials[tried]), mixture.terms(trials[tried])
            old = heights[tried] + prior.log_density(points[tried]) - log_sum(terms[tried])
            taken = new_heights + log_prior[tried] - log_sum(new_terms) - old > -self._rng.exponential(size=len(tried))
            taken[taken] = self._within_fences(trials[tried[taken]])
            moved = tried[taken]
            points[moved], heights[moved], terms[moved] = trials[moved], new_heights[taken], new_terms[taken]

    def _move(self, mixed: float, most_sweeps: int = _MOST_SWEEPS) -> None:
        """Each half moves by a mixture of the other half, since one that knew a particle would favour its place."""
        halves, start = (slice(len(self._points) // 2), slice(len(self._points) // 2, None)), self._points.copy()
        landmarks = self._target.around_landmarks(np.exp(self._log_power))
        self._heights = self._heights_at(self._points)
        for sweep in range(most_sweeps):
            if sweep % _SWEEPS_PER_MIXTURE == 0:
                fitted = [Mixture.fitted(np.unique(self._points[half], axis=0), self._rng) for half in halves[::-1]]
                mixtures = [mixture.mixed_with(landmarks, _TO_LANDMARKS) for mixture in fitted]
                terms = [mixture.terms(self._points[half]) for mixture, half in zip(mixtures, halves, strict=True)]
            for each in zip(halves, mixtures, terms, strict=True):
                self._sweep(*each)
            # Half the mean square of the moves, over the variance, is one less the correlation.
            if (np.mean((self._points - start) ** 2, axis=0) / 2 > (1 - mixed) * self._points.var(axis=0)).all():
                break

    def _learn(self) -> float:
        """Solve particles that the surrogate has not seen, and points where it knows least. Gives its quality.

        Those points may be around the landmarks too, where a poor surrogate would let no particle in.
        """
        if self._left(_FOR_LEARNING) < _TESTS + _MOST_PER_VARIABLE * self._dimension:
            return 1.0
        particles = self._rng.permutation(np.unique(self._points, axis=0))
        tests = self._target.solve(particles[:_TESTS])
        pair = tests.log_likelihood, self._surrogate.log_likelihood(tests.points)
        errors = np.subtract(*(self._target.tempered(each, self._log_power) for each in pair))
        quality = effective_size(errors) / max(1, np.isfinite(errors).sum())
        around = self._target.around_landmarks(np.exp(self._log_power)).draws(_CANDIDATES, self._rng)
        around = around[np.isfinite(self._target.prior.log_density(around))]
        around = around[np.argsort(-self._heights_at(around))[: _CANDIDATES // 8]]
        count = self._dimension * (_MOST_PER_VARIABLE // (1 if quality < _POOR else 2 if quality < _GOOD else 6))
        sought = self._target.solve(self._surrogate.least_known(np.vstack([particles[-_CANDIDATES:], around]), count))
        # While the surrogate is good, it forgets a solve for each new one, and so stays cheap.
        self._solved = Solved.joined([self._solved, sought, tests])
        if quality < _GOOD:
            self._kept = max(self._kept, min(self._kept + count + _TESTS, len(self._solved.points), _MOST_KEPT))
        return quality

    def temper(self, report: Callable[[], None]) -> None:
        """A new surrogate shifts a thin ridge a little. The particles follow it by moves, as weights would end them."""
        repeats = 0
        self._cool()
        for _ in range(_MOST_STAGES):
            self._move(_MIXED, _SWEEPS_PER_MIXTURE if repeats else _MOST_SWEEPS)  # a repeat follows a full move
            quality, last = self._learn(), self._log_power == _LAST_LOG_POWER
            repeats = repeats + 1 if quality < (_GOOD if last else _POOR) and repeats < _MOST_REPEATS else 0
            better = self._refitted(self._surrogate.kernel)
            if not (repeats or last):
                self._fences.append(_Fence(better, self._log_power, self._heights.min() - _FENCE_MARGIN))
                self._cool()
            self._surrogate = better
            report()
            if last and not repeats:
                break

    def _log_integral(self) -> float:
        """Of what the particles are drawn from, by importance sampling from their mixture."""
        mixture, count = Mixture.fitted(np.unique(self._points, axis=0), self._rng), 4 * len(self._points)
        points = mixture.draws(count, self._rng)
        points = points[np.isfinite(self._target.prior.log_density(points)) & self._within_fences(points)]
        log_weights = self._target.prior.log_density(points) + self._heights_at(points) - mixture.log_density(points)
        return float(special.logsumexp(log_weights) - np.log(count))

    def sample(self, effective: int, report: Callable[[], None]) -> Sample:
        """Solve particles until they are worth so many independent draws, moving them on whenever all are used."""
        parts, log_weights, waiting = list[Solved](), np.empty(0), np.empty(0, dtype=int)
        while not parts or ((worth := _worth(parts, log_weights)) < effective and self._left() > 0):
            if not len(waiting):
                self._move(_WELL_MIXED)
                waiting = self._rng.permutation(len(self._points))
            wanted = (effective - worth) * len(log_weights) / max(worth, 1) if parts else effective
            now, waiting = np.split(waiting, [int(max(_TESTS, min(wanted, self._left())))])
            parts.append(self._target.solve(self._points[now]))
            log_weights = np.append(log_weights, parts[-1].log_likelihood - self._target.best - self._heights[now])
            report()
        if not (alive := np.isfinite(log_weights)).any():
            raise ComputationError("estimate.posterior: no trial point can be solved within the bounds and the priors.")
        total = special.logsumexp(log_weights)
        return Sample(
            solved=Solved.joined(parts).at(alive),
            log_weights=log_weights[alive] - total + np.log(alive.sum()),
            log_evidence=self._log_integral() + total - np.log(len(log_weights)),
        )


def _worth(parts: list[Solved], log_weights: np.ndarray) -> float:
    return distinct_size(np.concatenate([part.points for part in parts]), log_weights)
