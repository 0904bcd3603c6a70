"""Fields with a Gaussian prior, and any numbers beside them, from measurements."""

import contextlib
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from thermo_fd.analysis.accuracy.twins import Twins
from thermo_fd.analysis.estimation import estimate, goodness
from thermo_fd.analysis.estimation.campaign.team import Team
from thermo_fd.analysis.estimation.derived import Derived, derived_of
from thermo_fd.analysis.estimation.experiment import Memory
from thermo_fd.analysis.estimation.noise import level_groups
from thermo_fd.analysis.estimation.variables import variables_of
from thermo_fd.analysis.inversion.conflict import chances
from thermo_fd.analysis.inversion.levels import Levels
from thermo_fd.analysis.inversion.problem import Point, Problem
from thermo_fd.analysis.inversion.search import FINAL, ROUGH, Fit, Search
from thermo_fd.analysis.inversion.spread import chains
from thermo_fd.analysis.inversion.spread.check import Check, check
from thermo_fd.analysis.inversion.spread.laplace import Crew, Laplace
from thermo_fd.analysis.inversion.unknowns import Unknowns
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.settings.estimate import EstimateSettings
from thermo_fd.model.settings.observations import Observations
from thermo_fd.model.settings.uq import Distribution
from thermo_fd.progress import counting
from thermo_fd.workbench import Comm, Workbench

# The search begins on the coarsest twin that has this many vertices.
_DRAFT_VERTICES = 250
# The fit and its resolution move each other, so their rounds are limited.
_MOST_RESOLUTIONS = 3
# In the scaled variables, how far further starts spread a number that has no bound.
_START_SPREAD = 2.0


class Interrupted(NamedTuple):
    """Where the search had got to."""

    problem: Problem
    point: Point
    cost: float


@dataclass(frozen=True, eq=False)
class MostProbable:
    """`freedom` is the number of rows, less those that the unknowns absorb. `starts` has each start's cost.

    `chances` has, for each prior, the chance of data that pull so far from it.
    """

    laplace: Laplace
    freedom: float
    coverage_factor: float
    aicc: float
    chances: dict[str, float]
    derived: list[Derived]
    starts: list[Fit]
    failures: list[str]


class Refined(NamedTuple):
    """The step that the most probable point takes at (h/2, τ/2), or why that is not known."""

    step: np.ndarray | None
    failure: str | None = None


Finding = estimate.Finding | Interrupted | MostProbable | Check | Refined | chains.Chains


class _UnderPriors(NamedTuple):
    """What an entry of the search's vector stands for depends on its prior, so solves are filed under that too."""

    memory: Memory
    priors: list[Distribution | None]

    def recall(self, what: object, point: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        return self.memory.recall((what, self.priors), point, compute)


def problem_of(
    case: Case,
    experiments: Sequence[tuple[Case, Sequence[Observations]]],
    comm: Comm,
    memory: Memory | None,
    team: Team,
) -> Problem:
    unknowns = Unknowns(case, variables_of(case, experiments))
    memory = memory and _UnderPriors(memory, [variable.unknown.prior for variable in unknowns.variables])
    return Problem(estimate.misfit_of(case, experiments, comm, memory, team, unknowns.variables), unknowns)


def _coarsest(bench: Workbench) -> Workbench:
    twins, level = Twins(bench), 0
    while (coarser := twins.mesh(level - 1)) and len(coarser.mesh.points) >= _DRAFT_VERTICES:
        level -= 1
    return twins.at(level, 0)


def _other_start(first: Fit, seed: Sequence[int]) -> Point:
    """The part of a draw of the prior that the data can see."""
    problem, spectrum, rng = first.curvature.problem, first.curvature.spectrum, np.random.default_rng(seed)
    weights = rng.standard_normal(first.curvature.rank) * np.sqrt(spectrum.left)
    unknowns = problem.unknowns
    lower = np.where(np.isfinite(unknowns.lower), unknowns.lower, unknowns.start - _START_SPREAD)
    upper = np.where(np.isfinite(unknowns.upper), unknowns.upper, unknowns.start + _START_SPREAD)
    z = np.concatenate([rng.uniform(lower, upper), problem.priors.centre + spectrum.modes @ weights])
    return Point(z, spectrum.duals @ weights)


def _rough_fits(settings: EstimateSettings, search: Search, problem: Problem) -> list[Fit]:
    """Further starts take the first one's noise, so that their costs compare."""
    point, guide = search.approach(problem, problem.start())
    fits = [search.run(problem, point, ROUGH, guide)]
    for k in range(1, settings.starts):
        try:  # with no approach, which would lead every start the same way
            fits.append(search.run(problem, _other_start(fits[0], [settings.seed, 3, k]), ROUGH, fixed_noise=True))
        except (ComputationError, InputError) as error:
            search.failures.append(str(error))
    return fits


def _drafted(settings: EstimateSettings, search: Search, problem: Problem) -> list[Fit]:
    """On a coarser twin, if there is one and if it leads somewhere better. Its error at the start is taken off."""
    noise, start = problem.misfit.noise, problem.start()
    with contextlib.suppress(ComputationError, InputError):
        if (draft := problem.misfit.on(_coarsest)).resolution != problem.misfit.resolution:
            draft.offset = problem.misfit.predictions(start.z) - draft.predictions(start.z)
            fits = _rough_fits(settings, search, problem.on(draft))
            problem.misfit.noise = draft.noise
            if problem.cost(start) >= problem.cost(min(fits, key=lambda fit: fit.cost).point):
                return fits
    problem.misfit.noise = noise
    return _rough_fits(settings, search, problem)


def _resolved(case: Case, problem: Problem, z: np.ndarray) -> Generator[Finding, None, Problem]:
    if case.settings.accuracy.tolerance is None:
        return problem
    choices, misfit = estimate.resolved(problem.misfit, z)
    yield choices
    return problem if misfit is problem.misfit else problem.on(misfit)


def _search_from_the_prior(settings: EstimateSettings, problem: Problem) -> Search:
    try:
        problem.residuals(z := problem.start().z)
    except (ComputationError, InputError) as error:
        message = f"estimate.fields: the model cannot be solved at the centre of the prior. {error}"
        raise type(error)(message) from None
    levels = Levels(problem.misfit, z, settings.level_for_each_file)
    problem.misfit.noise = levels.first
    return Search(settings, levels)


def _search(case: Case, problem: Problem) -> Generator[Finding, None, MostProbable]:
    settings = case.settings.estimate
    problem = yield from _resolved(case, problem, problem.start().z)
    search = _search_from_the_prior(settings, problem)
    try:
        starts = _drafted(settings, search, problem)
        fit = min(starts, key=lambda fit: fit.cost)
        for attempts_left in reversed(range(_MOST_RESOLUTIONS)):
            fit, before = search.run(problem, fit.point, FINAL, guide=fit.curvature), problem
            if not attempts_left or (problem := (yield from _resolved(case, problem, fit.point.z))) is before:
                break
    except KeyboardInterrupt:
        if search.best:
            yield Interrupted(problem, *search.best)
        raise
    return _most_probable(case, Laplace(fit), starts, search.failures)


def _most_probable(case: Case, laplace: Laplace, starts: list[Fit], failures: list[str]) -> MostProbable:
    misfit, curvature, each = laplace.problem.misfit, laplace.curvature, case.settings.estimate.level_for_each_file
    absorbed = curvature.spectrum.learnt + float(np.sum(curvature.moved_by(laplace.root) ** 2))
    # A row below its detection limit, with the model below it too, says nothing about the scatter.
    freedom = sum(np.count_nonzero(slope) for _, slope in misfit.weighted(laplace.fit.point.z)) - absorbed
    correlation = max(noise.correlation for noise in misfit.noise)
    for_the_noise = max(3.0, freedom * (1 - correlation) / (1 + correlation))
    is_known = not (correlation or level_groups(misfit.data, each))
    return MostProbable(
        laplace=laplace,
        freedom=freedom,
        coverage_factor=special.ndtri(0.975) if is_known else special.stdtrit(for_the_noise, 0.975),
        aicc=goodness.aicc(misfit, laplace.residuals, absorbed, each),
        chances=chances(laplace.fit),
        derived=derived_of(case, misfit.experiments, laplace.problem.unknowns.numbers, laplace.fit.point.z),
        starts=starts,
        failures=failures,
    )


def _variances_of_rows(laplace: Laplace) -> np.ndarray:
    """Of the model's values, as the residuals are taken."""
    curvature, spectrum = laplace.curvature, laplace.curvature.spectrum
    parts = curvature.basis * np.sqrt(1 - spectrum.left), curvature.moved_by(laplace.root)
    weights = np.concatenate([rows.weights for rows in laplace.problem.misfit.data])
    return np.sum(curvature.unwhitened(np.hstack(parts)) ** 2, axis=1) / np.where(weights > 0, weights, np.inf) ** 2


def _refined(laplace: Laplace) -> Refined:
    """From one solve at (h/2, τ/2) and a Gauss–Newton step."""
    problem, z = laplace.problem, laplace.fit.point.z
    try:
        change = problem.misfit.on(lambda bench: Twins(bench).finer()).residuals(z, taped=False) - laplace.residuals
    except (ComputationError, InputError) as error:
        return Refined(None, str(error))
    root = laplace.curvature.root(problem.unknowns.side(z) == 0)
    return Refined(laplace.curvature.solve(-laplace.pull(change), root).z)


def invert(case: Case, problem: Problem, jobs: int) -> Iterator[Finding]:
    settings = case.settings.estimate
    with counting("Solves of the fit") as show:
        problem.show = lambda: show(problem.sweeps.total())
        found = yield from _search(case, problem)
    yield found
    laplace = found.laplace
    yield from estimate.fitted(laplace.problem.misfit, laplace.fit.point.z, _variances_of_rows(laplace))
    if settings.refine:
        yield _refined(laplace)
    problem.misfit.team.dismiss()  # the crew shares out draws, not experiments
    with Crew(case, laplace, jobs) as crew:
        yield check(case, laplace, crew)
        if settings.posterior:
            yield chains.sample(settings, laplace, crew)
