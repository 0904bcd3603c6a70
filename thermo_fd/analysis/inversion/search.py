"""The most probable fields and numbers, by quasi-Newton steps that start from the low-rank Hessian.

A step costs one forward and one adjoint solve, as an iteration of Newton–CG does, and sees the whole curvature.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.inversion.curvature import Curvature, Survey
from thermo_fd.analysis.inversion.levels import Levels
from thermo_fd.analysis.inversion.problem import Point, Problem
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.settings.estimate import EstimateSettings

# No logarithm moves further in one step.
_LONGEST_STEP = 2.0
# A step is given up after this many ever shorter trials.
_MOST_TRIALS = 8
# A step must gain this share of what its slope promises.
_LEAST_GAIN = 1e-4
# In deviations. Where the solver's rounding stops the search, this much may be left.
_CLOSE_ENOUGH = 0.1
# Each round measures the curvature or changes the noise, so they are limited even if they take no step.
_MOST_ROUNDS = 40
# On the way to precise data, their noise falls by this factor at a time.
_COOLING = 4.0


class Aim(NamedTuple):
    """The search stops once the Newton step is under `remaining` deviations.

    The curvature leaves out eigenvalues under `negligible`, and serves until it has changed by the share `stale`.
    That is tried after each `steps` steps.
    """

    remaining: float
    negligible: float
    stale: float
    steps: int


_APPROACH = Aim(remaining=1.5, negligible=1.0, stale=0.2, steps=10)
ROUGH = Aim(remaining=0.3, negligible=1.0, stale=0.2, steps=10)
FINAL = Aim(remaining=0.01, negligible=0.02, stale=0.02, steps=30)


@dataclass(frozen=True, eq=False)
class Fit:
    """`remaining` is the length of the Newton step from the `point`, in deviations of the posterior."""

    point: Point
    curvature: Curvature
    cost: float
    remaining: float
    converged: bool


def _quasi_newton(
    curvature: Curvature, root: np.ndarray, gradient: np.ndarray, history: Sequence[tuple[Point, np.ndarray]]
) -> Point:
    """The limited-memory BFGS step. `history` has the earlier steps, each with its change of the gradient."""
    rest, shares = -gradient, []
    for step, change in reversed(history):
        shares.append(step.z @ rest / (step.z @ change))
        rest = rest - shares[-1] * change
    found = curvature.solve(rest, root)
    for (step, change), share in zip(history, reversed(shares), strict=True):
        found = found.plus(share - change @ found.z / (step.z @ change), step)
    return found


class Search:
    """`best` is the latest point with its cost, for a search that is interrupted."""

    def __init__(self, settings: EstimateSettings, levels: Levels) -> None:
        self._settings, self._levels, self._surveys = settings, levels, itertools.count()
        self._trials_left = 0
        self.best: tuple[Point, float] | None = None
        self.failures: list[str] = []

    def _cost(self, problem: Problem, point: Point) -> float:
        self._trials_left -= 1
        try:
            return problem.cost(point)
        except (ComputationError, InputError) as error:  # a normal field may turn negative
            self.failures.append(str(error))
            return np.inf

    def _along(self, problem: Problem, point: Point, step: Point, cost: float, slope: float) -> Point | None:
        """A better point along the step, within the bounds."""
        unknowns, count = problem.unknowns, problem.count
        with np.errstate(divide="ignore", invalid="ignore"):
            room = (np.where(step.z[:count] > 0, unknowns.upper, unknowns.lower) - point.z[:count]) / step.z[:count]
        share = min(1.0, *room[room > 0], _LONGEST_STEP / np.abs(step.z[unknowns.is_pure_number]).max(initial=1e-300))
        for _ in range(min(_MOST_TRIALS, self._trials_left)):
            trial = point.plus(share, step)
            # A number that is meant to reach its bound must not stop a rounding short of it.
            nudged = trial.z[:count] + 1e-12 * share * step.z[:count]
            trial.z[:count] = np.clip(nudged, unknowns.lower, unknowns.upper)
            if (found := self._cost(problem, trial)) <= cost + _LEAST_GAIN * share * slope:
                self.best = trial, found
                return trial
            share *= np.clip(-slope * share / (2 * (found - cost - slope * share)), 0.1, 0.5)
        return None

    @staticmethod
    def _free(curvature: Curvature, point: Point, gradient: np.ndarray) -> np.ndarray:
        """The numbers but for those on a bound that the Newton step would take them past."""
        side, count = curvature.problem.unknowns.side(point.z), curvature.problem.count
        free = np.ones(count, dtype=bool)
        while side.any() and (past := side * curvature.solve(-gradient, curvature.root(free)).z[:count] > 0).any():
            free[past.argmax()] = False
        return free

    def _descend(self, problem: Problem, point: Point, curvature: Curvature, aim: Aim) -> tuple[Point, float]:
        """Returns the same point if it takes no step, and the length of the Newton step that is left."""
        history: list[tuple[Point, np.ndarray]] = []
        gradient, was_free = problem.gradient(point), np.ones(problem.count, dtype=bool)
        for taken in itertools.count():
            root = curvature.root(free := self._free(curvature, point, gradient))
            history = history if np.array_equal(free, was_free) else []
            newton, step = curvature.solve(-gradient, root), _quasi_newton(curvature, root, gradient, history)
            remaining = float(np.sqrt(max(-gradient @ newton.z, -gradient @ step.z, 0)))
            # It goes further than it must, so that a fresh curvature seldom asks for another step.
            if remaining < aim.remaining / (3 if taken else 1) or taken == aim.steps:
                break
            cost = problem.cost(point)
            if (better := self._along(problem, point, step, cost, gradient @ step.z)) is None:
                break
            moved, point, before, was_free = better.plus(-1, point), better, gradient, free
            gradient = problem.gradient(point)
            if moved.z @ (gradient - before) > -1e-3 * (moved.z @ before):
                history.append((moved, gradient - before))
        return point, remaining

    def _surveyed(self, problem: Problem, point: Point, earlier: Curvature | None, aim: Aim) -> Curvature:
        seed = [self._settings.seed, 0, next(self._surveys)]
        survey = Survey(problem, point.z, aim.negligible, self._settings.max_rank, seed)
        is_current = earlier is not None and earlier.rank > 0 and survey.change_since(earlier) < aim.stale
        return survey.measured(earlier, is_current)

    def approach(self, problem: Problem, point: Point) -> tuple[Point, Curvature | None]:
        """Precise data make a narrow, curved valley. So the search takes them as noisier at first, and then less so."""
        noise, curvature = problem.misfit.noise, None
        excess = float(np.sqrt(np.mean(problem.residuals(point.z) ** 2)))
        while (excess := excess / _COOLING) > 1:
            self._trials_left = self._settings.max_evaluations
            problem.misfit.noise = [own._replace(level=own.level * excess) for own in noise]
            curvature = self._surveyed(problem, point, curvature and curvature.under(problem.misfit.noise), _APPROACH)
            point = self._descend(problem, point, curvature, _APPROACH)[0]
        problem.misfit.noise = noise
        return point, curvature and curvature.under(noise)

    def run(
        self, problem: Problem, point: Point, aim: Aim, guide: Curvature | None = None, fixed_noise: bool = False
    ) -> Fit:
        """A `guide` is a curvature from nearby, or from a coarser mesh, which leads the first steps."""
        self._trials_left, curvature = self._settings.max_evaluations, guide
        if guide is not None:
            problem.misfit.noise = guide.noise
            point = self._descend(problem, point, guide, aim)[0]
        self.best = point, problem.cost(point)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            curvature, before = self._surveyed(problem, point, curvature, aim), point
            if noise := None if fixed_noise else self._levels.likeliest(curvature, point):
                problem.misfit.noise, curvature = noise, curvature.under(noise)
            point, remaining = self._descend(problem, point, curvature, aim if rounds_left else aim._replace(steps=0))
            if settled := point is before and not noise:
                break
        assert curvature is not None
        enough = aim.remaining if self._trials_left <= 0 else max(aim.remaining, _CLOSE_ENOUGH)
        return Fit(
            point=point,
            curvature=curvature,
            cost=problem.cost(point),
            remaining=remaining,
            converged=settled and remaining < enough,
        )
