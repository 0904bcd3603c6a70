"""The result of `estimate`."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from thermo_fd.analysis.estimation.estimate import BestSoFar, Doubts, Estimate, Finding, FittedFile, Minimum, Shifts
from thermo_fd.io.result import Result
from thermo_fd.model.case import Case

_STRONG_CORRELATION = 0.95


def _estimate_warnings(estimate: Estimate) -> Iterator[str]:
    variable, name = estimate.variable, estimate.variable.name
    if estimate.side.any():
        key = "max" if estimate.side.max() > 0 else "min"
        yield (
            f"{name} sits on its bound ({key}){' in places' if variable.axes else ''}, so its standard error and "
            "interval do not hold. Widen the bound, or fix the parameter."
        )
    # A value near zero is well determined if its error is small beside the range that was allowed.
    allowed = variable.unknown.upper - variable.unknown.lower
    scale = np.maximum(np.abs(estimate.value), allowed / 10 if variable.unknown.lower <= 0 and allowed < np.inf else 0)
    if not np.median(2 * estimate.std / np.maximum(scale, 1e-300)) < 1:
        cause = "its error is as large as its value"
        if not np.isfinite(estimate.std).all():
            cause = "they do not depend on it, or only together with other parameters"
        yield f"The data cannot determine {name}: {cause}. Fix it, or add data that depend on it."


def _search_warnings(minimum: Minimum) -> Iterator[str]:
    if not minimum.converged:
        yield "The fit did not converge. Raise estimate.max_evaluations, or start nearer."
    if minimum.failures:
        yield f"{len(minimum.failures)} trial solves failed and were passed over. The first: {minimum.failures[0]}"
    costs = np.array([search.cost for search in minimum.searches])
    if worse := np.sum(costs > 1.01 * minimum.fit.cost + 1e-12 * costs.max()):
        yield f"{worse} of {len(costs)} starts ended in a worse fit, so there may be other minima."


def _noise_warnings(case: Case, minimum: Minimum) -> Iterator[str]:
    uncertainty = minimum.uncertainty
    if uncertainty.freedom <= 0 and not uncertainty.known_noise:
        yield "There are no more data than unknowns, so no standard error can be given."
    elif uncertainty.known_noise and special.chdtrc(uncertainty.freedom, uncertainty.ssr) < 1e-3:
        yield (
            f"The residuals are {math.sqrt(uncertainty.ssr / uncertainty.freedom):.2g} times the stated std, so the "
            "model or the std is wrong, and the intervals are too narrow."
        )
    elif not uncertainty.known_noise and any(source.std for source in case.settings.observations):
        yield "Only some observations have a std. The others count as having a std of one, times a common factor."


def _estimates(result: Result, minimum: Minimum) -> None:
    result.summary["estimates"] = {}
    for estimate in minimum.estimates:
        variable, value, std = estimate.variable, estimate.value, estimate.std
        if variable.axes:
            field = {"nodes": [axis.tolist() for axis in variable.axes], "values": value, "std": std}
            result.summary.setdefault("fields", {})[variable.name] = field
        else:
            reach = minimum.uncertainty.coverage_factor * std[0]
            result["estimates"][variable.name] = {"value": value[0], "std": std[0], "interval": value + [-reach, reach]}
        result.warnings.extend(_estimate_warnings(estimate))


def _correlations(result: Result, minimum: Minimum) -> None:
    names = list(result["estimates"])
    numbers = [estimate.variable.entries.start for estimate in minimum.estimates if not estimate.variable.axes]
    shape = minimum.shape[np.ix_(numbers, numbers)]
    matrix = shape / np.sqrt(np.outer(shape.diagonal(), shape.diagonal()))
    result.arrays["covariance"] = minimum.uncertainty.variance * shape
    result.summary["correlation"] = {
        a: dict(zip(names, row, strict=True)) for a, row in zip(names, matrix, strict=True)
    }
    for a, b in itertools.combinations(names, 2):
        if abs(coefficient := result["correlation"][a][b]) > _STRONG_CORRELATION:
            result.warnings.append(
                f"{a} and {b} are strongly correlated ({coefficient:.2f}): the data fix a combination of them "
                "much better than either one."
            )


def _minimum(result: Result, case: Case, minimum: Minimum) -> None:
    _estimates(result, minimum)
    _correlations(result, minimum)
    result.summary |= {
        "ssr": minimum.uncertainty.ssr,
        "degrees_of_freedom": minimum.uncertainty.freedom,
        "converged": minimum.converged,
        "solves": minimum.solves,
        "failed_solves": len(minimum.failures),
        "starts": [{"cost": search.cost, "converged": search.converged} for search in minimum.searches],
    }
    if "fields" in result.summary:
        rule = "given" if case.settings.estimate.regularisation else "maximum marginal likelihood"
        result.summary["regularisation"] = {"weight": minimum.fit.weight, "rule": rule}
    result.warnings.extend([*_search_warnings(minimum), *_noise_warnings(case, minimum)])


def _file(result: Result, found: FittedFile) -> None:
    arrays = {name: getattr(found.rows, name) for name in ("times", "until", "points", "to", "measured", "censored")}
    arrays |= {name: getattr(found, name) for name in ("model", "residuals", "curve_times", "curves")}
    result.arrays |= {f"data{found.number}_{name}": array for name, array in arrays.items() if array is not None}


def _shifts(result: Result, shifts: Shifts) -> None:
    for name, shift in shifts.by_name.items():
        is_number = name in result["estimates"]
        result["estimates" if is_number else "fields"][name]["refinement_shift"] = shift[0] if is_number else shift
    if moved := [f"{name} by {max(shifts.by_name[name], key=abs):.2g}" for name in shifts.significant]:
        result.warnings.append(
            f"Halving h and τ moves {', '.join(moved)}, which is over half a standard error. Refine the mesh and time.step."
        )


def record(result: Result, case: Case, finding: Finding) -> None:
    match finding:
        case BestSoFar(values, cost):
            estimates = {name: {"value": value, "std": None} for name, value in values.items()}
            result.summary |= {"estimates": estimates, "ssr": cost, "converged": False}
        case Minimum():
            _minimum(result, case, finding)
        case FittedFile():
            _file(result, finding)
        case Doubts(messages):
            result.warnings.extend(messages)
        case Shifts():
            _shifts(result, finding)
