"""The result of `estimate`."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from thermo_fd.analysis.estimation.estimate import (
    BestSoFar,
    Estimate,
    Finding,
    FittedExperiment,
    FittedFile,
    Intervals,
    Minimum,
    Resolved,
    Shifts,
)
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.checks.resolution import shorter_step
from thermo_fd.results.record import Record
from thermo_fd.results.summaries.accuracy import record_choice

_STRONG_CORRELATION = 0.95
# Files whose noise differs by over this factor should not share one level.
_UNEQUAL_NOISE = 5
_EACH = 'To give each file a noise level of its own, set estimate.noise_levels = "each".'
# Residuals count as correlated above this lag-one correlation.
_CORRELATED = 0.25
# It must also be this many standard errors, so that chance seldom raises the alarm.
_SIGNIFICANT = 2.8


def _estimate_warnings(estimate: Estimate) -> Iterator[Doubt]:
    variable, name = estimate.variable, estimate.variable.name
    if estimate.side.any():
        key = "max" if estimate.side.max() > 0 else "min"
        yield Doubt(
            Kind.UNDETERMINED,
            f"estimate.parameters.{name}",
            f"{name} sits on its bound ({key}){' in places' if variable.axes else ''}, so its standard error "
            "does not hold. Widen the bound, or fix the parameter.",
        )
    # A value near zero is well determined if its error is small beside the range that was allowed.
    allowed = variable.unknown.upper - variable.unknown.lower
    scale = np.maximum(np.abs(estimate.value), allowed / 10 if variable.unknown.lower <= 0 and allowed < np.inf else 0)
    if not np.median(2 * estimate.std / np.maximum(scale, 1e-300)) < 1:
        cause = "its error is as large as its value"
        if not np.isfinite(estimate.std).all():
            cause = "they do not depend on it, or only together with other parameters"
        yield Doubt(
            Kind.UNDETERMINED,
            f"estimate.parameters.{name}",
            f"The data cannot determine {name}: {cause}. Fix it, or add data that depend on it.",
        )


def _search_warnings(case: Case, minimum: Minimum) -> Iterator[Doubt]:
    if not minimum.converged:
        yield Doubt(
            Kind.SEARCH,
            "estimate.max_evaluations",
            "The fit did not converge. Raise estimate.max_evaluations, or start nearer.",
        )
    if minimum.failures and (case.settings.estimate.starts > 1 or not case.settings.estimate.posterior):
        yield Doubt(
            Kind.SEARCH,
            "estimate",
            f"{len(minimum.failures)} trial solves failed and were passed over. The first: {minimum.failures[0]}",
        )
    costs = np.array([search.cost for search in minimum.searches])
    if (worse := np.sum(costs > 1.01 * costs.min() + 1e-12 * costs.max())) and not case.settings.estimate.posterior:
        yield Doubt(
            Kind.SEARCH,
            "estimate.starts",
            f"{worse} of {len(costs)} starts ended in a worse fit, so there may be other minima.",
        )


def _noise_warnings(case: Case, minimum: Minimum) -> Iterator[Doubt]:
    uncertainty = minimum.uncertainty
    if uncertainty.freedom <= 0 and not uncertainty.known_noise:
        yield Doubt(
            Kind.UNDETERMINED,
            "observations",
            "There are no more data than unknowns, so no standard error can be given.",
        )
    elif uncertainty.known_noise and special.chdtrc(uncertainty.freedom, uncertainty.ssr) < 1e-3:
        yield Doubt(
            Kind.MISFIT,
            "observations",
            f"The residuals are {math.sqrt(uncertainty.ssr / uncertainty.freedom):.2g} times the stated std, so the "
            "model or the std is wrong, and the intervals are too narrow.",
        )
    elif not (uncertainty.known_noise or case.settings.estimate.level_for_each_file):
        if any(source.std for source in case.settings.observations):
            yield Doubt(
                Kind.MISFIT,
                "estimate.noise_levels",
                "Only some observations have a std. The others count as having a std of one, "
                f"times a common factor. {_EACH}",
            )
        sizes = [np.sqrt(np.mean(part**2)) for part in minimum.misfit.by_file(uncertainty.residual) if len(part) >= 8]
        if sizes and max(sizes) > _UNEQUAL_NOISE * min(sizes) > 0:
            yield Doubt(
                Kind.MISFIT,
                "estimate.noise_levels",
                f"The residuals of one file are {max(sizes) / min(sizes):.2g} times those of another, "
                f"so it rules the fit. {_EACH}",
            )
    if (
        unknown := next((n for n, u in case.settings.estimate.unknowns.items() if u.prior), None)
    ) and not case.settings.estimate.posterior:
        yield Doubt(
            Kind.UNUSED,
            f"estimate.parameters.{unknown}.prior",
            f"estimate.parameters.{unknown}.prior: it is used only with estimate.posterior = true.",
        )


def _estimates(result: Record, minimum: Minimum) -> None:
    result.summary["estimates"] = {}
    for estimate in minimum.estimates:
        variable, value, std = estimate.variable, estimate.value, estimate.std
        if variable.axes:
            field = {"nodes": [axis.tolist() for axis in variable.axes], "values": value, "std": std}
            result.summary.setdefault("fields", {})[variable.name] = field
        else:
            bounds = [variable.unknown.lower, variable.unknown.upper]
            result["estimates"][variable.name] = {
                "value": value[0],
                "std": std[0],
                "interval": [None, None],
                "bounds": bounds,
            }
        result.doubt(_estimate_warnings(estimate))


def _correlations(result: Record, minimum: Minimum) -> None:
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
            result.warn(
                Kind.UNDETERMINED,
                f"estimate.parameters.{a}",
                f"{a} and {b} are strongly correlated ({coefficient:.2f}): the data fix a combination of them "
                "much better than either one.",
            )


def _minimum(result: Record, case: Case, minimum: Minimum) -> None:
    _estimates(result, minimum)
    _correlations(result, minimum)
    result.summary |= {
        "ssr": minimum.uncertainty.ssr,
        "degrees_of_freedom": minimum.uncertainty.freedom,
        "converged": minimum.converged,
        "aicc": minimum.aicc,
        "solves": minimum.misfit.solves,
        "retried_solves": sum(experiment.retries for experiment in minimum.misfit.experiments),
        "failed_solves": len(minimum.failures),
        "starts": [{"cost": search.cost, "converged": search.converged} for search in minimum.searches],
    }
    if "fields" in result.summary:
        rule = "given" if case.settings.estimate.regularisation else "maximum marginal likelihood"
        result.summary["regularisation"] = {"weight": minimum.fit.weight, "rule": rule}
    result.doubt([*_search_warnings(case, minimum), *_noise_warnings(case, minimum)])


def _intervals(result: Record, found: Intervals) -> None:
    for variable, interval in ((v, interval) for v, interval in found.by_variable if interval):
        ends, name = {"lower": interval.lower, "upper": interval.upper}, variable.name
        entry = result["estimates"][name]
        entry |= {
            "interval": [variable.unscaled(end.z) for end in ends.values()],
            "far_from_normal": interval.far_from_normal,
        }
        entry["interval_method"] = "profile" if any(end.profiled for end in ends.values()) else "linearised"
        entry["no_limit"] = [side for side, end in ends.items() if not end.limited]
        if entry["no_limit"] and np.isfinite(entry["std"]):  # with no standard error, that has been said
            sides = " and ".join(f"no {side} limit" for side in entry["no_limit"])
            result.warn(
                Kind.UNDETERMINED,
                f"estimate.parameters.{name}",
                f"The data give {sides} for {name}: its interval stops only at the bound, if there is one.",
            )


def _correlation_warning(found: FittedFile) -> Iterator[Doubt]:
    (correlation, pairs), rows = found.lag_one, found.rows
    noisy = found.agreement.r_squared < 1 - 1e-6
    if noisy and not rows.source.ar1 and correlation > max(_CORRELATED, _SIGNIFICANT / math.sqrt(max(pairs, 1))):
        yield Doubt(
            Kind.MISFIT,
            rows.label,
            f"{rows.label}: neighbouring residuals are correlated ({correlation:.2f}), "
            "so the intervals are too narrow. "
            "Either the model misses something, or the instrument drifts. For drift, "
            'set noise = "ar1" in its [[observations]].',
        )


def _file(result: Record, found: FittedFile) -> None:
    rows, (noise, own) = found.rows, found.spreads
    arrays = {name: getattr(rows, name) for name in ("times", "until", "points", "to", "measured", "censored")}
    arrays |= {name: getattr(found, name) for name in ("model", "residuals", "curve_times", "curves")} | {"std": noise}
    for name, spread in (("band", np.hypot(np.nan_to_num(noise), own)), ("model_band", own)):
        reach = 1.96 * np.array([-spread, spread])
        arrays[name] = found.model * np.exp(np.clip(reach, -50, 50)) if rows.source.log else found.model + reach
    result.arrays |= {f"data{found.number}_{name}": array for name, array in arrays.items() if array is not None}
    entry = result["observations"][found.number]
    entry |= {**found.agreement._asdict(), "noise_level": found.noise.level, "lag_one_correlation": found.lag_one[0]}
    entry |= {"noise_correlation": found.noise.correlation} if rows.source.ar1 else {}
    entry |= {} if found.recovery is None else {"mass_recovery": found.recovery}
    result.doubt(_correlation_warning(found))


def _experiment_names(case: Case) -> list[str | None]:
    return list(dict.fromkeys(source.experiment for source in case.settings.observations))


def _experiment(result: Record, case: Case, found: FittedExperiment) -> None:
    result.doubt(found.doubts)
    if found.instability:
        result.warn(
            Kind.HEALTH,
            "time.step",
            f"At the fitted values, time.step is unstable for {found.instability.cause}, so the solves there cut each "
            f"step into {found.parts}. Use {shorter_step(case.time.step / found.parts)}.",
        )
    if recovery := found.recovery:
        entry = {"experiment": _experiment_names(case)[found.number], "supplied": recovery.supplied}
        result.summary.setdefault("mass_recovery", []).append(
            entry | {"recovered": recovery.recovered, "retained": recovery.retained}
        )


def _resolved(result: Record, case: Case, found: Resolved) -> None:
    """A later choice takes the place of an earlier one."""
    result.summary.pop("accuracy", None)
    result.withdraw(lambda doubt: doubt.key == "accuracy.tolerance")
    for name, choice in zip(_experiment_names(case), found.choices, strict=True):
        record_choice(result, choice, "" if name is None else f"experiments.{name}.")


def _shifts(result: Record, shifts: Shifts) -> None:
    if shifts.failure:
        result.warn(
            Kind.ACCURACY,
            "estimate.refine",
            f"The effect of refining h and τ is not known, because the refined solve failed. {shifts.failure}",
        )
    for name, shift in shifts.by_name.items():
        is_number = name in result["estimates"]
        result["estimates" if is_number else "fields"][name]["refinement_shift"] = shift[0] if is_number else shift
    if moved := [f"{name} by {max(shifts.by_name[name], key=abs):.2g}" for name in shifts.significant]:
        result.warn(
            Kind.ACCURACY,
            "estimate.refine",
            f"Halving h and τ moves {', '.join(moved)}, which is over half a standard error. "
            "Refine the mesh and time.step.",
        )


def record(result: Record, case: Case, finding: Finding) -> None:
    match finding:
        case BestSoFar(values, cost):
            estimates = {name: {"value": value, "std": None} for name, value in values.items()}
            result.summary |= {"estimates": estimates, "ssr": cost, "converged": False}
        case Minimum():
            _minimum(result, case, finding)
        case FittedFile():
            _file(result, finding)
        case FittedExperiment():
            _experiment(result, case, finding)
        case Intervals():
            _intervals(result, finding)
        case Resolved():
            _resolved(result, case, finding)
        case Shifts():
            _shifts(result, finding)
