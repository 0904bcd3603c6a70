"""Coefficients from measurements, with their uncertainty and the mesh's share in it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from thermo_fd.analysis.bounds.refinement import Ladder
from thermo_fd.analysis.estimation.covariance import Uncertainty
from thermo_fd.analysis.estimation.misfit import Experiment, Misfit, Variable
from thermo_fd.analysis.estimation.optimise import Fit, Optimiser
from thermo_fd.analysis.sensitivity import jump_warnings
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.checks.scales import resolution_warnings
from thermo_fd.model.result import Result
from thermo_fd.model.settings import Observations
from thermo_fd.simulation import PointValues, Simulation

_STRONG_CORRELATION = 0.95
_REFIT_EVALUATIONS = 3
_DRAFT_STRIDE, _LEAST_DRAFT_STEPS = 6, 200
_CURVE_SAMPLES, _MOST_CURVES = 300, 8


def _draft(misfit: Misfit) -> Misfit | None:
    """The misfit with longer time steps, where there are so many that this saves much and changes little."""
    cases = [experiment.simulation.case for experiment in misfit.experiments]
    if (
        len(misfit.roughness)
        or min(case.time.end / case.time.step for case in cases) < _DRAFT_STRIDE * _LEAST_DRAFT_STEPS
    ):
        return None
    drafts = []
    for case, experiment in zip(cases, misfit.experiments, strict=True):
        hurried = replace(case, time=replace(case.time, step=_DRAFT_STRIDE * case.time.step))
        drafts.append(Experiment(Simulation(hurried, experiment.simulation.comm), experiment.data, misfit.variables))
    return Misfit(drafts, misfit.variables)


def estimate(case: Case, experiments: Sequence[tuple[Case, Sequence[Observations]]], result: Result, comm: Any) -> None:
    settings, variables = case.settings.estimate, list[Variable]()
    for name, unknown in settings.unknowns.items():
        variables.append(Variable(name, unknown, case, variables[-1].entries.stop if variables else 0))
    result.warnings.extend(jump_warnings(case, settings.unknowns))
    misfit = Misfit([Experiment(Simulation(c, comm), data, variables) for c, data in experiments], variables)
    optimiser = Optimiser(misfit, settings, _draft(misfit))
    try:
        fit = optimiser.run()
    except KeyboardInterrupt:
        if best := optimiser.best_so_far():
            result.summary["estimates"] = {
                v.name: {"value": v.value(best.z)[0], "std": None} for v in variables if not v.axes
            }
            result.summary |= {"ssr": best.cost, "converged": False}
        raise
    uncertainty = Uncertainty(misfit, fit)
    _report_estimates(result, misfit, fit, uncertainty)
    _report_search(result, misfit, optimiser, fit, uncertainty)
    _report_data(result, misfit, fit, uncertainty)
    if settings.refine:
        _report_refinement(result, misfit, fit, uncertainty)


def _report_estimates(result: Result, misfit: Misfit, fit: Fit, uncertainty: Uncertainty) -> None:
    slopes = np.concatenate([variable.slope(fit.z) for variable in misfit.variables])
    shape = uncertainty.inverse * np.outer(slopes, slopes)
    shape[uncertainty.unseen] = shape[:, uncertainty.unseen] = np.nan
    stds = np.sqrt(uncertainty.variance * shape.diagonal())
    result.summary |= {"estimates": {}, "ssr": uncertainty.ssr, "degrees_of_freedom": uncertainty.freedom}
    for variable in misfit.variables:
        name, where, value = variable.name, variable.entries, variable.value(fit.z)
        if variable.axes:
            fields = result.summary.setdefault("fields", {})
            fields[name] = {"nodes": [axis.tolist() for axis in variable.axes], "values": value, "std": stds[where]}
        else:
            reach = uncertainty.coverage_factor * stds[where][0]
            result["estimates"][name] = {
                "value": value[0],
                "std": stds[where][0],
                "interval": [value[0] - reach, value[0] + reach],
            }
        sides = uncertainty.side[where]
        if sides.any():
            key = "max" if sides.max() > 0 else "min"
            result.warnings.append(
                f"{name} sits on its bound ({key}){' in places' if variable.axes else ''}, so its standard error and "
                "interval do not hold. Widen the bound, or fix the parameter."
            )
        # A value near zero is well determined if its error is small beside the range that was allowed.
        allowed = variable.unknown.upper - variable.unknown.lower
        scale = np.maximum(np.abs(value), allowed / 10 if variable.unknown.lower <= 0 and allowed < np.inf else 0)
        if not np.median(2 * stds[where] / np.maximum(scale, 1e-300)) < 1:
            cause = (
                "its error is as large as its value"
                if np.isfinite(stds[where]).all()
                else ("they do not depend on it, or only together with other parameters")
            )
            result.warnings.append(f"The data cannot determine {name}: {cause}. Fix it, or add data that depend on it.")
    names = list(result["estimates"])
    numbers = [variable.entries.start for variable in misfit.variables if not variable.axes]
    shape = shape[np.ix_(numbers, numbers)]
    correlation = shape / np.sqrt(np.outer(shape.diagonal(), shape.diagonal()))
    result.arrays["covariance"] = uncertainty.variance * shape
    result.summary["correlation"] = {
        a: dict(zip(names, row, strict=True)) for a, row in zip(names, correlation, strict=True)
    }
    for a, b in itertools.combinations(names, 2):
        if abs(coefficient := result["correlation"][a][b]) > _STRONG_CORRELATION:
            result.warnings.append(
                f"{a} and {b} are strongly correlated ({coefficient:.2f}): the data fix a combination of them "
                "much better than either one."
            )


def _report_search(result: Result, misfit: Misfit, optimiser: Optimiser, fit: Fit, uncertainty: Uncertainty) -> None:
    # The optimiser also stops when failed solves have shrunk its steps, which is no minimum.
    stalled = bool(optimiser.failures) and uncertainty.remaining_step**2 > 0.01 * fit.cost
    result.summary |= {
        "converged": fit.converged and not stalled,
        "solves": misfit.solves,
        "failed_solves": len(optimiser.failures),
    }
    result.summary["starts"] = [{"cost": other.cost, "converged": other.converged} for other in optimiser.fits]
    if len(misfit.roughness):
        given = misfit.experiments[0].simulation.case.settings.estimate.regularisation
        result.summary["regularisation"] = {
            "weight": fit.weight,
            "rule": "given" if given else "maximum marginal likelihood",
        }
    if not result["converged"]:
        result.warnings.append("The fit did not converge. Raise estimate.max_evaluations, or start nearer.")
    if optimiser.failures:
        result.warnings.append(
            f"{len(optimiser.failures)} trial solves failed and were passed over. The first: {optimiser.failures[0]}"
        )
    if worse := sum(
        other.cost > 1.01 * fit.cost + 1e-12 * max(f.cost for f in optimiser.fits) for other in optimiser.fits
    ):
        result.warnings.append(
            f"{worse} of {len(optimiser.fits)} starts ended in a worse fit, so there may be other minima."
        )
    if uncertainty.freedom <= 0 and not uncertainty.known_noise:
        result.warnings.append("There are no more data than unknowns, so no standard error can be given.")
    elif uncertainty.known_noise and stats.chi2.sf(uncertainty.ssr, uncertainty.freedom) < 1e-3:
        result.warnings.append(
            f"The residuals are {math.sqrt(uncertainty.ssr / uncertainty.freedom):.2g} times the stated std, so the "
            "model or the std is wrong, and the intervals are too narrow."
        )
    elif not uncertainty.known_noise and any(rows.has_std for rows in misfit.data):
        result.warnings.append(
            "Only some observations have a std. The others count as having a std of one, times a common factor."
        )


def _report_data(result: Result, misfit: Misfit, fit: Fit, uncertainty: Uncertainty) -> None:
    """Each file's rows beside the model's values, and smooth curves where the rows lie at a few points."""
    parts = np.split(uncertainty.residual, np.cumsum([len(rows.times) for rows in misfit.data]))
    pairs = [(experiment, rows) for experiment in misfit.experiments for rows in experiment.data]
    for k, ((experiment, rows), model) in enumerate(zip(pairs, misfit.predictions, strict=True)):
        arrays = {"times": rows.times, "points": rows.points, "measured": rows.measured, "censored": rows.censored}
        arrays |= {"model": model, "residuals": parts[k]}
        points = np.unique(rows.points, axis=0)
        if len(points) <= min(_MOST_CURVES, len(np.unique(rows.times)) - 1):
            times, reading = np.linspace(0, rows.times.max(), _CURVE_SAMPLES), PointValues(rows.value, points)
            curves = experiment.simulation.read(experiment.values(fit.z), [(reading, time) for time in times])
            arrays |= {"curve_times": times, "curves": np.concatenate(curves)}
        result.arrays |= {f"data{k}_{name}": array for name, array in arrays.items()}
    for experiment in misfit.experiments:
        case = experiment.simulation.case
        values = {**case.parameters, **{name: float(np.min(value)) for name, value in experiment.values(fit.z).items()}}
        result.warnings.extend(resolution_warnings(case, values, case.live_terms(values)))


def _report_refinement(result: Result, misfit: Misfit, fit: Fit, uncertainty: Uncertainty) -> None:
    """The shift at (h/2, τ/2): from one solve and a Gauss–Newton step, or by fitting again if that step matters."""
    entries = [result["fields" if v.axes else "estimates"][v.name] for v in misfit.variables]

    def significant(z: np.ndarray) -> list[str]:
        names = []
        for variable, entry in zip(misfit.variables, entries, strict=True):
            shift = variable.value(z) - variable.value(fit.z)
            entry["refinement_shift"] = shift if variable.axes else shift[0]
            if (np.abs(shift) > np.maximum(0.5 * entry["std"], 1e-4 * np.abs(variable.value(fit.z)))).any():
                names.append(f"{variable.name} by {shift[np.abs(shift).argmax()]:.2g}")
        return names

    try:
        finer = [Experiment(Ladder(e.simulation).rung(1, 1), e.data, misfit.variables) for e in misfit.experiments]
        refined = Misfit(finer, misfit.variables)
        z = np.clip(fit.z + uncertainty.step_for(refined.residuals(fit.z) - uncertainty.residual), *misfit.bounds)
        if moved := significant(z):
            optimiser = Optimiser(
                refined, replace(finer[0].simulation.case.settings.estimate, max_evaluations=_REFIT_EVALUATIONS)
            )
            moved = significant(optimiser.descend(z, fit.weight).z)
    except (ComputationError, InputError) as error:
        result.warnings.append(
            f"The effect of refining h and τ is not known, because the refined solve failed. {error}"
        )
        return
    if moved:
        result.warnings.append(
            f"Halving h and τ moves {', '.join(moved)}, which is over half a standard error. "
            "Refine the mesh and time.step."
        )
