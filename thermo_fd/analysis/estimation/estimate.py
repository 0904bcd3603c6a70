"""Coefficients from measurements, with their uncertainty and the mesh's share in it."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from thermo_fd.analysis.accuracy.scales import datum_of
from thermo_fd.analysis.accuracy.search import Choice
from thermo_fd.analysis.accuracy.tolerance import choose_resolution
from thermo_fd.analysis.accuracy.twins import Measured, Twins
from thermo_fd.analysis.estimation import goodness
from thermo_fd.analysis.estimation.campaign.limits import limits
from thermo_fd.analysis.estimation.campaign.team import Team
from thermo_fd.analysis.estimation.covariance import Uncertainty
from thermo_fd.analysis.estimation.derived import Derived, Range, derived_of
from thermo_fd.analysis.estimation.experiment import Benches, Experiment, Memory
from thermo_fd.analysis.estimation.intervals import Interval
from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.noise import Noise, differences
from thermo_fd.analysis.estimation.optimise import Fit, Optimiser
from thermo_fd.analysis.estimation.variables import Variable, variables_of
from thermo_fd.analysis.run import mass_doubts
from thermo_fd.doubts import Doubt
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case, Quantity
from thermo_fd.model.checks.health import Ailment
from thermo_fd.model.checks.meaning import physics_warnings
from thermo_fd.model.checks.resolution import resolution_warnings
from thermo_fd.model.checks.smoothness import derivative_warnings
from thermo_fd.model.settings.observations import Observations
from thermo_fd.workbench import SELF, Comm, Observed, Values, Workbench, observable_of

# A refit on a finer mesh starts at the minimum, so it needs few.
_REFIT_EVALUATIONS = 3
# The fit and its resolution move each other, so their rounds are limited.
_MOST_RESOLUTIONS = 4
# A draft of the fit takes steps this many times as long.
_DRAFT_STRIDE = 6
# With fewer steps, a draft would be too rough to lead the way.
_LEAST_DRAFT_STEPS = 200
# Enough times for a fitted curve to look smooth.
_CURVE_SAMPLES = 300
# If half the rows lie within this share of the run, the curve is also sampled evenly in the logarithm of time.
_CROWDED_EARLY = 0.1
# More probes than this cannot be told apart in a plot.
_MOST_CURVES = 8


class Resolved(NamedTuple):
    """The resolution of each experiment, for accuracy.tolerance."""

    choices: list[Choice]
    names: list[str | None]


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

    misfit: Misfit
    estimates: list[Estimate]
    shape: np.ndarray
    uncertainty: Uncertainty
    fit: Fit
    searches: list[Fit]
    failures: list[str]
    aicc: float

    @property
    def converged(self) -> bool:
        """The optimiser also stops when failed solves have shrunk its steps, which is no minimum."""
        stalled = bool(self.failures) and self.uncertainty.remaining_step**2 > 0.01 * self.fit.cost
        return self.fit.converged and not stalled


class DerivedEstimate(NamedTuple):
    derived: Derived
    value: float
    std: float
    interval: Range | None


class Intervals(NamedTuple):
    """Those that are `apart` were found with the other experiments taken as linear."""

    by_variable: list[tuple[Variable, Interval | None]]
    derived: Sequence[DerivedEstimate] = ()
    apart: Sequence[Variable] = ()


class FittedFile(NamedTuple):
    """A file's rows beside the model's values. `curves` is over (time, point), where the rows lie at a few points.

    `spreads` has the deviation of each row's noise, and of the model's value there, both as the residuals are taken.
    `lag_one` is the correlation that is left in the residuals, with the number of pairs that it is from.
    """

    number: int
    rows: Observations
    model: np.ndarray
    residuals: np.ndarray
    curve_times: np.ndarray | None
    curves: np.ndarray | None
    noise: Noise
    spreads: np.ndarray
    lag_one: tuple[float, int]
    agreement: goodness.Agreement
    recovery: float | None


class FittedExperiment(NamedTuple):
    """`doubts` is what the shared checks say of it. If its own steps were unstable, they were cut into `parts`."""

    name: str | None
    step: float
    doubts: list[Doubt]
    instability: Ailment | None
    parts: int
    recovery: goodness.Recovery | None


class FittedExperiments(NamedTuple):
    """They come together, so that what holds for many is said once."""

    each: list[FittedExperiment]
    files: list[list[FittedFile]]


class Shifts(NamedTuple):
    """How far each unknown moves at (h/2, τ/2), and the names of those for which that matters.

    Or why that is not known.
    """

    by_name: dict[str, np.ndarray]
    significant: list[str]
    failure: str | None = None


Finding = Resolved | BestSoFar | Minimum | Intervals | FittedExperiments | Shifts
_Curves = tuple[np.ndarray | None, np.ndarray | None]


def _draft(misfit: Misfit) -> Misfit | None:
    """The misfit with longer time steps, where there are so many that this saves much and changes little."""
    times = [experiment.case.time for experiment in misfit.experiments]
    if len(misfit.roughness) or min(time.end / time.step for time in times) < _DRAFT_STRIDE * _LEAST_DRAFT_STEPS:
        return None
    return misfit.on(lambda bench: bench.with_time(replace(bench.case.time, step=_DRAFT_STRIDE * bench.case.time.step)))


def _file_as_output(
    experiment: Experiment, observe: Callable[[Workbench], Observed], number: int, bench: Workbench, values: Values
) -> Measured:
    """With log residuals it is relative errors that count, so the output is then about one.

    A head or a temperature is taken from its datum.
    """
    (observed, ailments), rows = observe(bench), experiment.data[number]
    model = experiment.by_file(experiment.rows_from(observed))[number]
    if rows.source.log:
        return Measured([np.where(rows.censored, 1, 1 + differences(rows, model)[0])], ailments)
    quantity = Quantity(rows.source.value, tuple(rows.points[0]))
    datum = None if rows.source.flux else datum_of(bench, quantity, values, rows.times[:1])
    return Measured([model if datum is None else model - datum.flat[0]], ailments)


def _choice(experiment: Experiment, z: np.ndarray) -> Choice:
    values = {variable.parameter: variable.as_value(z) for variable in experiment.variables}
    observe = lru_cache(1)(lambda bench: experiment.observed_on(bench, values))  # one solve serves all the files
    extras = {
        f"the model of {rows.label} ({k + 1})": partial(_file_as_output, experiment, observe, k)
        for k, rows in enumerate(experiment.data)
    }
    return choose_resolution(experiment.case, experiment.bench.comm, [values], dict(extras))


def _resolution(case: Case) -> tuple[object, ...]:
    return case.time, len(case.mesh.cells), case.averaged_jumps, case.species


def resolved(misfit: Misfit, z: np.ndarray) -> tuple[Resolved, Misfit]:
    """The misfit at the resolution that accuracy.tolerance needs at `z`. It is the same one if that has not changed."""
    old, benches = misfit.experiments, Benches()
    choices = list(misfit.each(_choice, dict.fromkeys(range(len(old)), z), "Resolution of each experiment").values())
    pairs = [(e, choice.case) for e, choice in zip(old, choices, strict=True)]
    if any(_resolution(e.case) != _resolution(own) for e, own in pairs):
        misfit = misfit.of([Experiment(benches(own, e.bench.comm), e.data, e.variables, own) for e, own in pairs])
    return Resolved(choices, [experiment.name for experiment in old]), misfit


def _search(case: Case, misfit: Misfit) -> Generator[Finding, None, Minimum]:
    """With accuracy.tolerance, the resolution is fixed during each search, and chosen again at what that finds."""
    settings, start, fit = case.settings.estimate, np.ones(len(misfit.bounds[0])), None
    for attempt in range(_MOST_RESOLUTIONS + 1):
        changed = False
        if case.settings.accuracy.tolerance is not None:
            choices, chosen = resolved(misfit, start if fit is None else fit.z)
            yield choices
            changed, misfit = chosen is not misfit, chosen
        if fit is not None and not changed:
            break
        optimiser = Optimiser(misfit, settings, None if attempt else _draft(misfit))
        try:
            fit = optimiser.run(None if fit is None else fit.z)
        except KeyboardInterrupt:
            if best := optimiser.best_so_far():
                yield BestSoFar({v.name: v.value(best.z)[0] for v in misfit.variables if not v.axes}, best.cost)
            raise
        if not attempt:
            searches, failures = optimiser.fits, optimiser.failures
    assert fit is not None
    return _minimum(case, misfit, fit, searches, failures)


def _minimum(case: Case, misfit: Misfit, fit: Fit, searches: list[Fit], failures: list[str]) -> Minimum:
    each = case.settings.estimate.level_for_each_file
    uncertainty = Uncertainty(misfit, fit, each)
    slopes = np.concatenate([variable.slope(fit.z) for variable in misfit.variables])
    shape = uncertainty.inverse * np.outer(slopes, slopes)
    shape[uncertainty.unseen] = shape[:, uncertainty.unseen] = np.nan
    stds = np.sqrt(uncertainty.variance * shape.diagonal())
    estimates = [
        Estimate(variable=v, value=v.value(fit.z), std=stds[v.entries], side=uncertainty.side[v.entries])
        for v in misfit.variables
    ]
    # A regularised field counts for as many parameters as it can really move.
    moving = (
        float(np.sum(uncertainty.jacobian @ uncertainty.inverse * uncertainty.jacobian))
        if len(misfit.roughness)
        else len(slopes)
    )
    return Minimum(
        misfit=misfit,
        estimates=estimates,
        shape=shape,
        uncertainty=uncertainty,
        fit=fit,
        searches=searches,
        failures=failures,
        aicc=goodness.aicc(misfit, uncertainty.residual, moving, each),
    )


def _curves(experiment: Experiment, rows: Observations, z: np.ndarray) -> _Curves:
    points = np.unique(rows.points, axis=0)
    if len(points) > min(_MOST_CURVES, len(np.unique(rows.times)) - 1) or not np.array_equal(rows.to, rows.points):
        return None, None
    times, late = np.linspace(0, rows.until.max(), _CURVE_SAMPLES), rows.until[rows.until > 0]
    if len(late) and np.median(late) < _CROWDED_EARLY * late.max():
        times = np.union1d(times, np.geomspace(late.min() / 2, late.max(), _CURVE_SAMPLES)[:-1])
    request = observable_of(rows.source, points), times
    return times, experiment.solved_by.observe(experiment.values(z), [request]).arrays[0][:, 0]


def _fitted_experiment(experiment: Experiment, z: np.ndarray) -> tuple[FittedExperiment, list[_Curves]]:
    case, own = experiment.case, experiment.values(z)
    values, observed = {**case.parameters, **own}, [rows.source.value for rows in experiment.data]
    experiment.predict(z, taped=False)
    # A slight undershoot is an error of the mesh, and the refined solve measures what that does to the estimates.
    doubts = [ailment.doubt for ailment in experiment.ailments if not ailment.slight]
    doubts += [
        *resolution_warnings(case, values),
        *physics_warnings(case, values),
        *derivative_warnings(case, values, experiment.fitted(z), observed),
        *mass_doubts(experiment.solved_by, own),
    ]
    found = FittedExperiment(
        name=experiment.name,
        step=case.time.step,
        doubts=doubts,
        instability=experiment.instability,
        parts=round(experiment.solved_by.case.time.subdivisions / case.time.subdivisions),
        recovery=goodness.recovery(experiment.solved_by, own),
    )
    return found, [_curves(experiment, rows, z) for rows in experiment.data]


def fitted(misfit: Misfit, z: np.ndarray, variances: np.ndarray, level: float = 1.0) -> Iterator[FittedExperiments]:
    """`variances` are those of the model's value at each row, as the residuals are taken. `level` scales the noise."""
    models, white, own = map(misfit.by_file, (misfit.predictions(z), misfit.residuals(z), np.maximum(variances, 0)))
    asked = dict.fromkeys(range(len(misfit.experiments)), z)
    weighted, solved = misfit.weighted(z), misfit.each(_fitted_experiment, asked, "Checks of each experiment")
    files: list[FittedFile] = []
    for experiment, (found, all_curves) in zip(misfit.experiments, solved.values(), strict=True):
        for k, (rows, (times, curves)) in enumerate(zip(experiment.data, all_curves, strict=True), len(files)):
            model, noise = models[k], misfit.noise[k]._replace(level=misfit.noise[k].level * level)
            file = FittedFile(
                number=k,
                rows=rows,
                model=model,
                residuals=weighted[k][0],
                curve_times=times,
                curves=curves,
                noise=noise,
                spreads=np.array([noise.level / np.where(rows.weights > 0, rows.weights, np.nan), np.sqrt(own[k])]),
                lag_one=misfit.series[k].lag_one(white[k]),
                agreement=goodness.agreement(rows, model),
                recovery=found.recovery and goodness.measured_recovery(experiment.case, rows, model, found.recovery),
            )
            files.append(file)
    yield FittedExperiments([found for found, _ in solved.values()], misfit.by_experiment(files))


def _variances(minimum: Minimum) -> np.ndarray:
    misfit, z, uncertainty = minimum.misfit, minimum.fit.z, minimum.uncertainty
    slopes = [differences(*pair)[1] for pair in zip(misfit.data, misfit.by_file(misfit.predictions(z)), strict=True)]
    of_model = np.concatenate(misfit.model_blocks(z).variances(uncertainty.inverse))
    return uncertainty.variance * np.concatenate(slopes) ** 2 * of_model


def _intervals(case: Case, minimum: Minimum) -> Intervals:
    misfit, z, uncertainty = minimum.misfit, minimum.fit.z, minimum.uncertainty
    if (draft := _draft(misfit)) is not None:
        draft.offset = misfit.predictions(z) - draft.predictions(z, taped=False)
    derived, numbers = (
        derived_of(case, misfit.experiments, misfit.variables, z),
        [v for v in misfit.variables if not v.axes],
    )
    found = limits(draft or misfit, z, uncertainty, derived, check=minimum.converged and not len(misfit.roughness))
    return Intervals(
        [(variable, found.intervals[variable.entries.start]) for variable in numbers],
        [
            DerivedEstimate(
                derived=d, value=float(d(z)), std=uncertainty.std_along(d.gradient(z)), interval=found.ranges[d.name]
            )
            for d in derived
        ],
        [variable for variable in numbers if variable.entries.start in found.apart],
    )


def _shifts(minimum: Minimum, z: np.ndarray) -> Shifts:
    by_name = {e.variable.name: e.variable.value(z) - e.value for e in minimum.estimates}
    pairs = zip(minimum.estimates, by_name.items(), strict=True)
    return Shifts(
        by_name, [n for e, (n, s) in pairs if (np.abs(s) > np.maximum(0.5 * e.std, 1e-4 * np.abs(e.value))).any()]
    )


def _refined(case: Case, minimum: Minimum) -> Shifts:
    """From one solve at (h/2, τ/2) and a Gauss–Newton step, or by fitting again if that step matters."""
    z, uncertainty = minimum.fit.z, minimum.uncertainty
    try:
        refined = minimum.misfit.on(lambda bench: Twins(bench).finer())
        z = np.clip(z + uncertainty.step_for(refined.residuals(z, taped=False) - uncertainty.residual), *refined.bounds)
        if _shifts(minimum, z).significant:
            optimiser = Optimiser(refined, replace(case.settings.estimate, max_evaluations=_REFIT_EVALUATIONS))
            z = optimiser.descend(z, minimum.fit.weight).z
    except (ComputationError, InputError) as error:
        return Shifts({}, [], str(error))
    return _shifts(minimum, z)


def misfit_of(
    case: Case,
    experiments: Sequence[tuple[Case, Sequence[Observations]]],
    comm: Comm,
    memory: Memory | None,
    team: Team | None = None,
    variables: Sequence[Variable] | None = None,
) -> Misfit:
    """A column is solved faster by one rank than by several, so each rank then solves it alone."""
    variables, benches = variables_of(case, experiments) if variables is None else variables, Benches()
    solved = [
        Experiment(benches(own, SELF if own.mesh.dimension == 1 else comm), data, variables, own)
        for own, data in experiments
    ]
    return Misfit(solved, variables, memory, team)


def estimate(case: Case, misfit: Misfit) -> Iterator[Finding]:
    minimum = yield from _search(case, misfit)
    yield minimum
    level = float(np.sqrt(minimum.uncertainty.variance))
    yield from fitted(minimum.misfit, minimum.fit.z, _variances(minimum), level)
    yield _intervals(case, minimum)
    if case.settings.estimate.refine:
        yield _refined(case, minimum)
