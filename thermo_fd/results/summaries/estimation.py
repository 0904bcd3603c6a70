"""The result of `estimate`."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from thermo_fd.analysis.estimation.estimate import (
    BestSoFar,
    DerivedEstimate,
    Estimate,
    Finding,
    FittedExperiment,
    FittedExperiments,
    FittedFile,
    Intervals,
    Minimum,
    Resolved,
    Shifts,
)
from thermo_fd.analysis.estimation.misfit import Misfit
from thermo_fd.analysis.estimation.variables import Variable
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.checks.resolution import shorter_step
from thermo_fd.results.campaign import record_doubts
from thermo_fd.results.record import Record
from thermo_fd.results.summaries.accuracy import as_keys, record_choice

_STRONG_CORRELATION = 0.95
# Files whose noise differs by over this factor should not share one level.
_UNEQUAL_NOISE = 5
_EACH = 'To give each file a noise level of its own, set estimate.noise_levels = "each".'
# Residuals count as correlated above this lag-one correlation.
_CORRELATED = 0.25
# It must also be this many standard errors, so that chance seldom raises the alarm.
_SIGNIFICANT = 2.8
# The keys of more experiments than this would make a sentence that nobody reads.
_MOST_SPELLED_OUT = 3


class _Remark(NamedTuple):
    """`text` has {} for the `name` of a number. That is a value of the `parameter`, or of that definition."""

    parameter: str
    name: str
    text: str


def _said_once(remarks: Iterable[_Remark], key: str = "") -> Iterator[Doubt]:
    """What holds for a parameter in many experiments is one warning."""
    names = defaultdict(list)
    for remark in remarks:
        names[remark.parameter, remark.text].append(remark.name)
    for (parameter, text), (first, *others) in names.items():
        more = f" That also holds for {', '.join(others)}." * bool(others)
        yield Doubt(Kind.UNDETERMINED, key or f"estimate.parameters.{parameter}", text.format(first) + more)


def _estimate_remarks(estimate: Estimate) -> Iterator[str]:
    variable = estimate.variable
    if estimate.side.any():
        key = "max" if estimate.side.max() > 0 else "min"
        yield (
            f"{{}} sits on its bound ({key}){' in places' if variable.axes else ''}, so its standard error "
            "does not hold. Widen the bound, or fix the parameter."
        )
    # A value near zero is well determined if its error is small beside the range that was allowed.
    allowed = variable.unknown.upper - variable.unknown.lower
    scale = np.maximum(np.abs(estimate.value), allowed / 10 if variable.unknown.lower <= 0 and allowed < np.inf else 0)
    if not np.median(2 * estimate.std / np.maximum(scale, 1e-300)) < 1:
        cause = "its error is as large as its value"
        if not np.isfinite(estimate.std).all():
            cause = "they do not depend on it, or only together with other parameters"
        yield f"The data cannot determine {{}}: {cause}. Fix it, or add data that depend on it."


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


def shared_level_warnings(case: Case, misfit: Misfit, residual: np.ndarray) -> Iterator[Doubt]:
    """For files that have one unknown noise level between them."""
    if any(source.std for source in case.settings.observations):
        yield Doubt(
            Kind.MISFIT,
            "estimate.noise_levels",
            "Only some observations have a std. The others count as having a std of one, "
            f"times a common factor. {_EACH}",
        )
    parts = zip(misfit.data, misfit.by_file(residual), strict=True)
    sizes = sorted((np.sqrt(np.mean(part**2)), rows.title) for rows, part in parts if len(part) >= 8)
    if sizes and sizes[-1][0] > _UNEQUAL_NOISE * sizes[0][0] > 0:
        yield Doubt(
            Kind.MISFIT,
            "estimate.noise_levels",
            f"The residuals of one file ({sizes[-1][1]}) are {sizes[-1][0] / sizes[0][0]:.2g} times those of "
            f"another ({sizes[0][1]}), so it rules the fit. {_EACH}",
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
        yield from shared_level_warnings(case, minimum.misfit, uncertainty.residual)
    for rows in (minimum.misfit.data[k] for k in uncertainty.borrowing):
        text = "it has too few rows to show its own noise, so it has the median level of the others. Give it a std."
        yield Doubt(Kind.UNDETERMINED, rows.label, f"{rows.title}: {text}")
    if (
        unknown := next((n for n, u in case.settings.estimate.unknowns.items() if u.prior), None)
    ) and not case.settings.estimate.posterior:
        yield Doubt(
            Kind.UNUSED,
            f"estimate.parameters.{unknown}.prior",
            f"estimate.parameters.{unknown}.prior: it is used only with estimate.posterior = true.",
        )


def _estimates(result: Record, estimates: Sequence[Estimate]) -> None:
    result.summary["estimates"] = {}
    for estimate in estimates:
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
                **(
                    {"parameter": variable.parameter, "experiment": variable.experiment}
                    if variable.unknown.each
                    else {}
                ),
            }
    remarks = (_Remark(e.variable.parameter, e.variable.name, text) for e in estimates for text in _estimate_remarks(e))
    result.doubt(_said_once(remarks))


def _correlation_warnings(variables: Sequence[Variable], matrix: np.ndarray) -> Iterator[Doubt]:
    """One for each pair of parameters, however many experiments have a value of them."""
    pairs = defaultdict(list)
    for a, b in np.argwhere(np.triu(np.abs(matrix) > _STRONG_CORRELATION, 1)):
        pairs[variables[a].parameter, variables[b].parameter].append((variables[a], variables[b], matrix[a, b]))
    for (first, second), found in pairs.items():
        a, b, coefficient = max(found, key=lambda pair: abs(pair[2]))
        names = dict.fromkeys(variable.experiment for *both, _ in found for variable in both if variable.experiment)
        others = [name for name in names if name not in (a.experiment, b.experiment)]
        yield Doubt(
            Kind.UNDETERMINED,
            f"estimate.parameters.{first}",
            f"{a.name} and {b.name} are strongly correlated ({coefficient:.2f}): the data fix a combination of them "
            "much better than either one."
            + f" That also holds for {' and '.join(dict.fromkeys([first, second]))} in {', '.join(others)}."
            * bool(others),
        )


def record_numbers(result: Record, estimates: Sequence[Estimate], shape: np.ndarray, variance: float = 1.0) -> None:
    """`shape` × `variance` is the covariance of their entries, in the parameters' own units."""
    _estimates(result, estimates)
    names, variables = (
        list(result["estimates"]),
        [estimate.variable for estimate in estimates if not estimate.variable.axes],
    )
    numbers = [variable.entries.start for variable in variables]
    shape = shape[np.ix_(numbers, numbers)]
    matrix = shape / np.sqrt(np.outer(shape.diagonal(), shape.diagonal()))
    result.arrays["covariance"] = variance * shape
    result.summary["correlation"] = {
        a: dict(zip(names, row, strict=True)) for a, row in zip(names, matrix.tolist(), strict=True)
    }
    result.doubt(_correlation_warnings(variables, matrix))


def _minimum(result: Record, case: Case, minimum: Minimum) -> None:
    record_numbers(result, minimum.estimates, minimum.shape, minimum.uncertainty.variance)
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
    remarks = []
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
            text = f"The data give {sides} for {{}}: its interval stops only at the bound, if there is one."
            remarks.append(_Remark(variable.parameter, name, text))
    result.doubt(_said_once(remarks))
    curved = [v.name for v, i in found.by_variable if i and i.skewed and v not in found.apart]
    if curved and found.apart:
        result.warn(
            Kind.UNDETERMINED,
            "estimate.parameters",
            f"The misfit is far from quadratic in {', '.join(curved)}. The intervals of each experiment's own numbers "
            "take the other experiments as linear in it, so they may be off. Fix it, or add data that determine it.",
        )


def _derived_remarks(entry: dict[str, Any], found: DerivedEstimate) -> Iterator[str]:
    if not math.isfinite(found.value):
        yield "{} is undefined or infinite at the fitted values."
    elif entry["no_limit"]:
        sides = " and ".join(f"no {side} limit" for side in entry["no_limit"])
        yield f"The data give {sides} for {{}}: its interval stops only at the bounds of its parameters, if any."
    elif found.interval and not math.isfinite(found.std):
        yield "{} has no standard error, as the data cannot separate its parameters. Use its interval."
    if found.interval and not all(end.settled for end in found.interval):
        yield "The search for the interval of {} did not settle, so it may be too narrow. Use estimate.posterior."


def record_derived(result: Record, estimates: Sequence[DerivedEstimate]) -> None:
    remarks = []
    for found in estimates:
        derived = found.derived
        entry: dict[str, Any] = {"value": found.value, "std": found.std, "interval": [None, None], "no_limit": []}
        if ends := found.interval:
            entry["interval"] = [end.value for end in ends]
            entry["interval_method"] = "profile" if any(end.profiled for end in ends) else "linearised"
            entry["no_limit"] = [side for side, end in ends._asdict().items() if not end.limited]
        if derived.number is not None:
            entry |= {"parameter": derived.definition, "experiment": derived.experiment}
        result.summary.setdefault("derived", {})[derived.name] = entry
        remarks += [_Remark(derived.definition, derived.name, text) for text in _derived_remarks(entry, found)]
    result.doubt(_said_once(remarks, "estimate.derived"))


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


def _experiment_doubts(found: FittedExperiment, files: Sequence[FittedFile]) -> Iterator[Doubt]:
    yield from found.doubts
    for file in files:
        yield from _correlation_warning(file)
    if found.instability:
        yield Doubt(
            Kind.HEALTH,
            "time.step",
            f"At the fitted values, time.step is unstable for {found.instability.cause}, so the solves there cut each "
            f"step into {found.parts}. Use {shorter_step(found.step / found.parts)}.",
        )


def _experiments(result: Record, each: Sequence[FittedExperiment], files: Sequence[Sequence[FittedFile]]) -> None:
    pairs = list(zip(each, files, strict=True))
    record_doubts(result, [(found.name, _experiment_doubts(found, own)) for found, own in pairs])
    for found, own in pairs:
        for file in own:
            _file(result, file)
        if recovery := found.recovery:
            entry = {"experiment": found.name, "supplied": recovery.supplied}
            result.summary.setdefault("mass_recovery", []).append(
                entry | {"recovered": recovery.recovered, "retained": recovery.retained}
            )


def _prefix(name: str | None) -> str:
    """Of an experiment's keys, as TOML spells them."""
    if name is None:
        return ""
    return f"experiments.{name if re.fullmatch('[A-Za-z0-9_-]+', name) else json.dumps(name, ensure_ascii=False)}."


def _resolved(result: Record, found: Resolved) -> None:
    """A later choice takes the place of an earlier one."""
    result.withdraw(lambda doubt: doubt.key == "accuracy.tolerance")
    together, keys, doubts = Record({}), dict[str, Any](), []
    for name, choice in zip(found.names, found.choices, strict=True):
        record_choice(together, choice, _prefix(name))
        doubts.append((name, together.doubts))
        together.withdraw(lambda _: True)
        keys |= together["accuracy"]["set"]
        together["accuracy"]["set"] = {}
    entry = result.summary["accuracy"] = together["accuracy"] | {"set": keys}
    used = (
        as_keys(keys)
        if len(found.names) <= _MOST_SPELLED_OUT
        else "a resolution for each experiment, as in accuracy.set"
    )
    entry["advice"] = f"For accuracy.tolerance = {entry['tolerance']:g}, this used {used}."
    record_doubts(result, doubts)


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
            f"Halving h and τ moves {', '.join(moved)}, which is over half a standard error. Refine the mesh and "
            f"time.step{', or raise sizes.per_doubling, which was doubled too' * ('sizes' in result['case'])}.",
        )


def record(result: Record, case: Case, finding: Finding) -> None:
    match finding:
        case BestSoFar(values, cost):
            estimates = {name: {"value": value, "std": None} for name, value in values.items()}
            result.summary |= {"estimates": estimates, "ssr": cost, "converged": False}
        case Minimum():
            _minimum(result, case, finding)
        case FittedExperiments():
            _experiments(result, *finding)
        case Intervals():
            _intervals(result, finding)
            record_derived(result, finding.derived)
        case Resolved():
            _resolved(result, finding)
        case Shifts():
            _shifts(result, finding)
