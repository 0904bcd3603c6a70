"""Coefficients from measurements, with their uncertainty and the mesh's share in it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from thermo_fd.analysis.misfit import Experiment, Misfit, Variable
from thermo_fd.analysis.optimise import Fit, Optimiser
from thermo_fd.analysis.refinement import Ladder
from thermo_fd.analysis.sensitivity import jump_warnings
from thermo_fd.errors import ComputationError, InputError
from thermo_fd.model.case import Case
from thermo_fd.model.result import Result
from thermo_fd.model.scales import resolution_warnings
from thermo_fd.model.settings import Observations
from thermo_fd.simulation import PointValues, Simulation

_STRONG_CORRELATION = 0.95
_CURVE_SAMPLES, _MOST_CURVES = 300, 8


class _Uncertainty:
    """The linearised covariance of the scaled variables. A direction that the data do not see has no variance to give."""

    def __init__(self, misfit: Misfit, fit: Fit) -> None:
        self.residual, self.jacobian = misfit.residuals(fit.z), misfit.jacobian(fit.z)
        penalty = math.sqrt(fit.weight) * misfit.roughness
        self._matrix = np.vstack([self.jacobian, penalty])
        sizes = np.linalg.norm(self._matrix, axis=0)
        sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, np.inf)
        _, singular, directions = np.linalg.svd(np.linalg.qr(self._matrix / sizes, mode="r"))
        singular = np.pad(singular, (0, len(sizes) - len(singular)))
        seen = singular > 1e-7 * singular[0]
        self.unseen = (directions[~seen] ** 2).sum(axis=0) > 1e-6
        root = directions[seen].T / singular[seen] / sizes[:, None]
        self.inverse = root @ root.T
        # A row below its detection limit, with the model below it too, says nothing about the scatter.
        informative = sum(
            np.count_nonzero((rows.weights > 0) & ~(rows.censored & (model < rows.measured)))
            for rows, model in zip(misfit.data, misfit.predictions, strict=True)
        )
        self.freedom = round(informative - float(np.sum((self.jacobian @ root) ** 2)), 6)
        self.ssr = float(self.residual @ self.residual)
        self.known_noise = all(rows.has_std for rows in misfit.data)
        self.variance = 1.0 if self.known_noise else self.ssr / self.freedom if self.freedom > 0 else np.nan
        self.coverage_factor = stats.norm.ppf(0.975) if self.known_noise else stats.t.ppf(0.975, self.freedom)
        gradient = self._matrix.T @ np.concatenate([self.residual, penalty @ fit.z])
        # A variable is on a bound if it is there, or if its own Newton step would take it past.
        wanted, (lower, upper) = fit.z - gradient / sizes**2, misfit.bounds
        self.side = 1 * (np.maximum(fit.z, wanted) > upper - 1e-6) - (np.minimum(fit.z, wanted) < lower + 1e-6)
        free = self.side == 0
        self.remaining_step = float(np.linalg.norm(self._matrix @ self.step_for(self.residual, penalty @ fit.z))) * free.any()

    def step_for(self, residual: np.ndarray, penalty: Any = 0.0) -> np.ndarray:
        """The Gauss–Newton step that answers these residuals, for the variables that are not on a bound."""
        target = np.concatenate([residual, penalty + np.zeros(len(self._matrix) - len(residual))])
        return -np.linalg.lstsq(self._matrix * (self.side == 0), target, rcond=1e-9)[0]


def estimate(case: Case, experiments: Sequence[tuple[Case, Sequence[Observations]]], result: Result, comm: Any) -> None:
    settings, variables = case.settings.estimate, list[Variable]()
    for name, unknown in settings.unknowns.items():
        variables.append(Variable(name, unknown, case, variables[-1].entries.stop if variables else 0))
    result.warnings.extend(jump_warnings(case, settings.unknowns))
    misfit = Misfit([Experiment(Simulation(c, comm), data, variables) for c, data in experiments], variables)
    optimiser = Optimiser(misfit, settings)
    try:
        fit = optimiser.run()
    except KeyboardInterrupt:
        if best := min(filter(None, [*optimiser.fits, optimiser.best]), key=lambda fit: fit.cost, default=None):
            result.summary["estimates"] = {v.name: {"value": v.value(best.z)[0], "std": None} for v in variables if not v.axes}
            result.summary |= {"ssr": best.cost, "converged": False}
        raise
    uncertainty = _Uncertainty(misfit, fit)
    _report_estimates(result, misfit, fit, uncertainty)
    _report_search(result, misfit, optimiser, fit, uncertainty)
    _report_data(result, misfit, fit, uncertainty)
    if settings.refine:
        _report_refinement(result, misfit, fit, uncertainty)


def _report_estimates(result: Result, misfit: Misfit, fit: Fit, uncertainty: _Uncertainty) -> None:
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
            result["estimates"][name] = {"value": value[0], "std": stds[where][0], "interval": [value[0] - reach, value[0] + reach]}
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
            cause = "its error is as large as its value" if np.isfinite(stds[where]).all() else (
                "they do not depend on it, or only together with other parameters"
            )
            result.warnings.append(f"The data cannot determine {name}: {cause}. Fix it, or add data that depend on it.")
    names = list(result["estimates"])
    numbers = [variable.entries.start for variable in misfit.variables if not variable.axes]
    shape = shape[np.ix_(numbers, numbers)]
    correlation = shape / np.sqrt(np.outer(shape.diagonal(), shape.diagonal()))
    result.arrays["covariance"] = uncertainty.variance * shape
    result.summary["correlation"] = {a: dict(zip(names, row, strict=True)) for a, row in zip(names, correlation, strict=True)}
    for a, b in itertools.combinations(names, 2):
        if abs(coefficient := result["correlation"][a][b]) > _STRONG_CORRELATION:
            result.warnings.append(
                f"{a} and {b} are strongly correlated ({coefficient:.2f}): the data fix a combination of them "
                "much better than either one."
            )


def _report_search(result: Result, misfit: Misfit, optimiser: Optimiser, fit: Fit, uncertainty: _Uncertainty) -> None:
    # The optimiser also stops when failed solves have shrunk its steps, which is no minimum.
    stalled = bool(optimiser.failures) and uncertainty.remaining_step**2 > 0.01 * fit.cost
    result.summary |= {"converged": fit.converged and not stalled, "solves": misfit.solves, "failed_solves": len(optimiser.failures)}
    result.summary["starts"] = [{"cost": other.cost, "converged": other.converged} for other in optimiser.fits]
    if len(misfit.roughness):
        given = misfit.experiments[0].simulation.case.settings.estimate.regularisation
        result.summary["regularisation"] = {"weight": fit.weight, "rule": "given" if given else "maximum marginal likelihood"}
    if not result["converged"]:
        result.warnings.append("The fit did not converge. Raise estimate.max_evaluations, or start nearer.")
    if optimiser.failures:
        result.warnings.append(f"{len(optimiser.failures)} trial solves failed and were passed over. The first: {optimiser.failures[0]}")
    if worse := sum(other.cost > 1.01 * fit.cost + 1e-12 * max(f.cost for f in optimiser.fits) for other in optimiser.fits):
        result.warnings.append(f"{worse} of {len(optimiser.fits)} starts ended in a worse fit, so there may be other minima.")
    if uncertainty.freedom <= 0 and not uncertainty.known_noise:
        result.warnings.append("There are no more data than unknowns, so no standard error can be given.")
    elif uncertainty.known_noise and stats.chi2.sf(uncertainty.ssr, uncertainty.freedom) < 1e-3:
        result.warnings.append(
            f"The residuals are {math.sqrt(uncertainty.ssr / uncertainty.freedom):.2g} times the stated std, so the "
            "model or the std is wrong, and the intervals are too narrow."
        )
    elif not uncertainty.known_noise and any(rows.has_std for rows in misfit.data):
        result.warnings.append("Only some observations have a std. The others count as having a std of one, times a common factor.")


def _report_data(result: Result, misfit: Misfit, fit: Fit, uncertainty: _Uncertainty) -> None:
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


def _report_refinement(result: Result, misfit: Misfit, fit: Fit, uncertainty: _Uncertainty) -> None:
    """One solve at (h/2, τ/2), and the Gauss–Newton step that its change in the residuals calls for."""
    try:
        finer = [Experiment(Ladder(e.simulation).rung(1, 1), e.data, misfit.variables) for e in misfit.experiments]
        change = Misfit(finer, misfit.variables, taped=False).residuals(fit.z) - uncertainty.residual
    except (ComputationError, InputError) as error:
        result.warnings.append(f"The effect of refining h and τ is not known, because the refined solve failed. {error}")
        return
    step = uncertainty.step_for(change)
    for variable in misfit.variables:
        shift = variable.slope(fit.z) * step[variable.entries]
        entry = result["fields" if variable.axes else "estimates"][variable.name]
        entry["refinement_shift"] = shift if variable.axes else shift[0]
        if (np.abs(shift) > np.maximum(0.5 * entry["std"], 1e-6 * np.abs(variable.value(fit.z)))).any():
            result.warnings.append(
                f"{variable.name} moves by {shift[np.abs(shift).argmax()]:.2g} when h and τ are halved, which is over half "
                "its standard error. Refine the mesh and time.step."
            )
