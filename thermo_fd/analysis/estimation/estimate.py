"""Coefficients from measurements, with their uncertainty and the mesh's share in it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.bounds.refinement import Refinements
from thermo_fd.analysis.estimation.covariance import Uncertainty
from thermo_fd.analysis.estimation.misfit import Experiment, Misfit, Variable
from thermo_fd.analysis.estimation.optimise import Fit, Optimiser
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.meaning import physics_warnings
from thermo_fd.model.checks.resolution import resolution_warnings
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.settings import Observations
from thermo_fd.workbench import Comm, PointValues, Workbench

_REFIT_EVALUATIONS = 3
_DRAFT_STRIDE, _LEAST_DRAFT_STEPS = 6, 200
_CURVE_SAMPLES, _MOST_CURVES = 300, 8


class BestSoFar(NamedTuple):
    """What an interrupted search had found."""

    values: dict[str, float]
    cost: float


class Estimate(NamedTuple):
    """One unknown, with an entry for each node of a field. `side` is 1 or -1 where it sits on a bound."""

    variable: Variable
    value: np.ndarray
    std: np.ndarray
    side: np.ndarray


@dataclass(frozen=True, eq=False)
class Minimum:
    """`shape` is the covariance of all the entries, over the variance of the noise."""

    estimates: list[Estimate]
    shape: np.ndarray
    uncertainty: Uncertainty
    fit: Fit
    searches: list[Fit]
    failures: list[str]
    solves: int

    @property
    def converged(self) -> bool:
        """The optimiser also stops when failed solves have shrunk its steps, which is no minimum."""
        stalled = bool(self.failures) and self.uncertainty.remaining_step**2 > 0.01 * self.fit.cost
        return self.fit.converged and not stalled


class FittedFile(NamedTuple):
    """A file's rows beside the model's values. `curves` is over (time, point), where the rows lie at a few points."""

    number: int
    rows: Observations
    model: np.ndarray
    residuals: np.ndarray
    curve_times: np.ndarray | None
    curves: np.ndarray | None


class Doubts(NamedTuple):
    """What the shared checks say of the fitted model."""

    messages: list[str]


class Shifts(NamedTuple):
    """How far each unknown moves at (h/2, τ/2), and the names of those for which that matters."""

    by_name: dict[str, np.ndarray]
    significant: list[str]


Finding = BestSoFar | Minimum | FittedFile | Doubts | Shifts


def _draft(misfit: Misfit) -> Misfit | None:
    """The misfit with longer time steps, where there are so many that this saves much and changes little."""
    times = [experiment.bench.case.time for experiment in misfit.experiments]
    if len(misfit.roughness) or min(time.end / time.step for time in times) < _DRAFT_STRIDE * _LEAST_DRAFT_STEPS:
        return None
    drafts = [
        Experiment(e.bench.with_time(replace(time, step=_DRAFT_STRIDE * time.step)), e.data, misfit.variables, True)
        for time, e in zip(times, misfit.experiments, strict=True)
    ]
    return Misfit(drafts, misfit.variables)


def _minimum(misfit: Misfit, optimiser: Optimiser, fit: Fit) -> Minimum:
    uncertainty = Uncertainty(misfit, fit)
    slopes = np.concatenate([variable.slope(fit.z) for variable in misfit.variables])
    shape = uncertainty.inverse * np.outer(slopes, slopes)
    shape[uncertainty.unseen] = shape[:, uncertainty.unseen] = np.nan
    stds = np.sqrt(uncertainty.variance * shape.diagonal())
    estimates = [Estimate(v, v.value(fit.z), stds[v.entries], uncertainty.side[v.entries]) for v in misfit.variables]
    return Minimum(estimates, shape, uncertainty, fit, optimiser.fits, optimiser.failures, misfit.solves)


def _fitted_files(misfit: Misfit, minimum: Minimum) -> Iterator[FittedFile]:
    parts = np.split(minimum.uncertainty.residual, np.cumsum([len(rows.times) for rows in misfit.data]))
    pairs = [(experiment, rows) for experiment in misfit.experiments for rows in experiment.data]
    for k, ((experiment, rows), model) in enumerate(zip(pairs, misfit.predictions, strict=True)):
        points, times, curves = np.unique(rows.points, axis=0), None, None
        if len(points) <= min(_MOST_CURVES, len(np.unique(rows.times)) - 1) and np.array_equal(rows.to, rows.points):
            times = np.linspace(0, rows.until.max(), _CURVE_SAMPLES)
            request = PointValues(rows.value, points), times
            curves = experiment.bench.observe(experiment.values(minimum.fit.z), [request]).arrays[0][:, 0]
        yield FittedFile(k, rows, model, parts[k], times, curves)


def _doubts(experiment: Experiment, z: np.ndarray) -> Doubts:
    case, fitted = experiment.bench.case, experiment.values(z)
    values, observed = {**case.parameters, **fitted}, [rows.value for rows in experiment.data]
    # A slight undershoot is an error of the mesh, and the refined solve measures what that does to the estimates.
    ailments = [ailment.message for ailment in experiment.ailments if not ailment.slight]
    checks = [*resolution_warnings(case, values), *physics_warnings(case, values)]
    return Doubts([*ailments, *checks, *derivative_warnings(case, values, fitted, observed)])


def _shifts(minimum: Minimum, z: np.ndarray) -> Shifts:
    by_name = {e.variable.name: e.variable.value(z) - e.value for e in minimum.estimates}
    pairs = zip(minimum.estimates, by_name.items(), strict=True)
    return Shifts(
        by_name, [n for e, (n, s) in pairs if (np.abs(s) > np.maximum(0.5 * e.std, 1e-4 * np.abs(e.value))).any()]
    )


def _refined(case: Case, misfit: Misfit, minimum: Minimum) -> Shifts | Doubts:
    """From one solve at (h/2, τ/2) and a Gauss–Newton step, or by fitting again if that step matters."""
    z, uncertainty = minimum.fit.z, minimum.uncertainty
    try:
        finer = [Experiment(Refinements(e.bench).at(1, 1), e.data, misfit.variables) for e in misfit.experiments]
        refined = Misfit(finer, misfit.variables)
        z = np.clip(z + uncertainty.step_for(refined.untaped_residuals(z) - uncertainty.residual), *misfit.bounds)
        if _shifts(minimum, z).significant:
            optimiser = Optimiser(refined, replace(case.settings.estimate, max_evaluations=_REFIT_EVALUATIONS))
            z = optimiser.descend(z, minimum.fit.weight).z
    except (ComputationError, InputError) as error:
        return Doubts([f"The effect of refining h and τ is not known, because the refined solve failed. {error}"])
    return _shifts(minimum, z)


def estimate(case: Case, experiments: Sequence[tuple[Case, Sequence[Observations]]], comm: Comm) -> Iterator[Finding]:
    settings, variables = case.settings.estimate, list[Variable]()
    for name, unknown in settings.unknowns.items():
        variables.append(Variable(name, unknown, case, variables[-1].entries.stop if variables else 0))
    misfit = Misfit([Experiment(Workbench(own, comm), data, variables) for own, data in experiments], variables)
    optimiser = Optimiser(misfit, settings, _draft(misfit))
    try:
        fit = optimiser.run()
    except KeyboardInterrupt:
        if best := optimiser.best_so_far():
            yield BestSoFar({v.name: v.value(best.z)[0] for v in variables if not v.axes}, best.cost)
        raise
    minimum = _minimum(misfit, optimiser, fit)
    yield from (_doubts(experiment, fit.z) for experiment in misfit.experiments)
    yield minimum
    yield from _fitted_files(misfit, minimum)
    if settings.refine:
        yield _refined(case, misfit, minimum)
