"""The result of `estimate` where a field has a Gaussian prior."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from thermo_fd.analysis.estimation.derived import Limit, Range
from thermo_fd.analysis.estimation.estimate import BestSoFar, DerivedEstimate, Estimate, Shifts
from thermo_fd.analysis.estimation.noise import level_groups
from thermo_fd.analysis.inversion.invert import Finding, Interrupted, MostProbable, Refined
from thermo_fd.analysis.inversion.problem import Point, Problem
from thermo_fd.analysis.inversion.spread.chains import CHAINS, Chains
from thermo_fd.analysis.inversion.spread.check import LEAST_SHARE, MISLEADING, Check, Shift
from thermo_fd.analysis.inversion.spread.laplace import Laplace
from thermo_fd.analysis.uncertainty.statistics import LEVELS
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.case import Case
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.results import field_draws
from thermo_fd.results.record import Record
from thermo_fd.results.summaries import estimation

# Data that the prior or the noise would give less often than this speak against it.
_UNLIKELY = 1e-3
# An eigenvalue of this size, if it is left out, overstates a deviation by 5%.
_TOO_MUCH_MISSED = 0.1
# A field counts as unseen if the data fix less than this much of one number in it.
_LEAST_LEARNT = 0.05
# With fewer rows to spare, a fitted noise level is off by a third or more.
_LEAST_FREEDOM = 5
# In deviations, a shift at (h/2, τ/2) that matters.
_SIGNIFICANT_SHIFT = 0.5
# A start ends in another minimum if its cost is this much higher.
_WORSE = 1.0
# A number with a flat prior is unseen if its loose hold gives this share of its precision.
_HELD = 0.5
_SAMPLE = "Fit again with estimate.posterior = true."
_CHECK = "estimate.posterior"


def _key(problem: Problem, name: str) -> str:
    return f"estimate.{'fields' if name in problem.priors.fields else 'parameters'}.{name}"


def _maps(result: Record, problem: Problem, point: Point) -> None:
    priors = problem.priors
    result.arrays |= {"points": priors.mesh.points, "cells": priors.mesh.cells}
    result.summary["gaussian_fields"] = {}
    for name, deviation in priors.split(problem.deviation(point)).items():
        values = result.arrays[f"field_{name}"] = priors.fields[name].value(deviation)
        prior = field_draws.prior_entry(priors.distributions[name])
        result["gaussian_fields"][name] = {"prior": prior, "vertices": len(values), "range": [min(values), max(values)]}


def _spreads(result: Record, problem: Problem, name: str, spread: np.ndarray, std: np.ndarray) -> None:
    """`spread` is that of the field or of its logarithm, and `std` is in the parameter's own units."""
    field = problem.priors.fields[name]
    result.arrays[f"field_{name}_std"] = std
    result.arrays |= {f"field_{name}_log_std": spread} if field.logarithmic else {}
    result["gaussian_fields"][name]["variance_removed"] = 1 - np.mean(spread**2) / field.variance


def _fields(result: Record, laplace: Laplace) -> Iterator[Doubt]:
    problem, spectrum = laplace.problem, laplace.curvature.spectrum
    priors, mesh = problem.priors, problem.priors.mesh
    _maps(result, problem, laplace.fit.point)
    learnt = priors.split(np.einsum("vk,vk,k->v", spectrum.duals, spectrum.modes, spectrum.left))
    for name, spread in priors.split(laplace.spread).items():
        field, key = priors.fields[name], _key(problem, name)
        growth = np.exp(spread**2) if field.logarithmic else None
        std = spread if growth is None else result.arrays[f"field_{name}"] * np.sqrt(growth * np.expm1(spread**2))
        _spreads(result, problem, name, spread, std)
        result["gaussian_fields"][name]["learnt"] = learnt[name].sum()
        if learnt[name].sum() < _LEAST_LEARNT:
            yield Doubt(Kind.UNDETERMINED, key, f"The data say next to nothing about {name}, so it is still its prior.")
        if (np.median(np.ptp(mesh.points[mesh.cells], axis=1), axis=0) > field.lengths).any():
            text = f"{key}: the cells are longer than its correlation length, so the mesh cannot hold it. Refine that."
            yield Doubt(Kind.RESOLUTION, key, text)


def _numbers(result: Record, found: MostProbable) -> None:
    laplace, unknowns, z = found.laplace, found.laplace.problem.unknowns, found.laplace.fit.point.z
    slopes = np.array([variable.slope(z)[0] for variable in unknowns.numbers])
    spreads = np.linalg.norm(laplace.root, axis=1)
    unseen = (laplace.curvature.hold - unknowns.precision) * spreads**2 > _HELD
    root = np.where(unseen, np.nan, slopes)[:, None] * laplace.root
    stds, sides = np.linalg.norm(root, axis=1), unknowns.side(z)
    estimates = [
        Estimate(variable=v, value=v.value(z), std=stds[[k]], side=sides[[k]]) for k, v in enumerate(unknowns.numbers)
    ]
    estimation.record_numbers(result, estimates, root @ root.T)
    for k, variable in enumerate(unknowns.numbers):
        ends = z[k] + found.coverage_factor * spreads[k] * np.array([-1, 1])
        interval = [variable.unscaled(end) for end in np.clip(ends, unknowns.lower[k], unknowns.upper[k])]
        entry = {"interval": [None, None] if unseen[k] else interval, "interval_method": "linearised"}
        result["estimates"][variable.name] |= entry


def _derived(result: Record, found: MostProbable) -> None:
    """From draws of the numbers, which hold the fields' uncertainty."""
    best, estimates = found.laplace.fit.point.z[: found.laplace.problem.count], []
    for derived in found.derived:
        values = derived(best + found.laplace.number_steps)
        ends = np.quantile(values, special.ndtr([-found.coverage_factor, found.coverage_factor]))
        is_known = all(result["estimates"][v.name]["interval"][0] is not None for v in derived.variables)
        interval = Range(*(Limit(end, True, False) for end in ends)) if is_known else None
        std = values.std() if is_known else math.nan
        estimates.append(DerivedEstimate(derived=derived, value=float(derived(best)), std=std, interval=interval))
    estimation.record_derived(result, estimates)


def _search_doubts(case: Case, found: MostProbable) -> Iterator[Doubt]:
    fit, failures = found.laplace.fit, found.failures
    if not fit.converged:
        text = f"The fit did not converge: it stopped about {fit.remaining:.2g} deviations short. "
        if failures:
            text += f"{len(failures)} trial solves failed. The last: {failures[-1]} "
            text += "A lognormal prior keeps a field positive. " * any(
                not f.logarithmic for f in found.laplace.problem.priors.fields.values()
            )
        text += "Raise estimate.max_evaluations, or check the prior and the std of the data."
        yield Doubt(Kind.SEARCH, "estimate.max_evaluations", text)
    if worse := sum(start.cost > min(start.cost for start in found.starts) + _WORSE for start in found.starts):
        text = f"{worse} of {len(found.starts)} starts ended in a worse fit, so there may be other minima."
        yield Doubt(Kind.SEARCH, "estimate.starts", text)
    if fit.curvature.missed > _TOO_MUCH_MISSED:
        yield Doubt(
            Kind.POSTERIOR,
            "estimate.max_rank",
            f"The data inform more than the {fit.curvature.rank} directions that were kept, so the deviations are too "
            "large. Raise estimate.max_rank.",
        )
    if case.settings.estimate.regularisation:
        yield Doubt(Kind.UNUSED, "estimate.weight", "estimate.weight: it is not used, as the field has a prior.")


def _data_doubts(case: Case, found: MostProbable) -> Iterator[Doubt]:
    if not found.laplace.fit.converged:  # the data cannot be judged short of the minimum
        return
    problem, each = found.laplace.problem, case.settings.estimate.level_for_each_file
    squares, data = found.laplace.residuals @ found.laplace.residuals, problem.misfit.data
    for name in (name for name, chance in found.chances.items() if chance < _UNLIKELY):
        yield Doubt(
            Kind.MISFIT,
            f"{_key(problem, name)}.prior",
            f"The data conflict with the prior of {name}: they pull it further than that prior makes likely. So the "
            "deviations may be too small. Check its centre, spread and length, the model, and the std of the data.",
        )
    if not level_groups(data, each):
        if special.chdtrc(max(found.freedom, 1), squares) < _UNLIKELY:
            yield Doubt(
                Kind.MISFIT,
                "observations",
                f"The residuals are {math.sqrt(squares / max(found.freedom, 1)):.2g} times what the stated std leaves, "
                "so the model, the prior or the std is wrong, and the deviations are too small.",
            )
    elif found.freedom < _LEAST_FREEDOM:
        text = "The field can fit nearly every row, so the data say little about their own noise. Give them a std."
        yield Doubt(Kind.UNDETERMINED, "observations", text)
    elif not each:
        yield from estimation.shared_level_warnings(case, problem.misfit, found.laplace.residuals)


def _most_probable(result: Record, case: Case, found: MostProbable) -> None:
    laplace, problem, settings = found.laplace, found.laplace.problem, case.settings.estimate
    _numbers(result, found)
    _derived(result, found)
    result.doubt([*_fields(result, laplace), *_search_doubts(case, found), *_data_doubts(case, found)])
    field_draws.store_gaussian(result, laplace.draws, settings.seed)
    shared_level = 1.0 if settings.level_for_each_file else problem.misfit.noise[0].level
    result.summary |= {
        "ssr": laplace.residuals @ laplace.residuals * shared_level**2,
        "degrees_of_freedom": found.freedom,
        "converged": laplace.fit.converged,
        "aicc": found.aicc,
        "solves": problem.sweeps.total(),
        "solves_by_kind": {kind: problem.sweeps[kind] for kind in ("forward", "tangent", "adjoint")},
        "retried_solves": sum(experiment.retries for experiment in problem.misfit.experiments),
        "failed_solves": len(found.failures),
        "starts": [{"cost": 2 * start.cost, "converged": start.converged} for start in found.starts],
        "hessian": {"rank": laplace.curvature.rank, "missed": laplace.curvature.missed},
    }


def _check_doubts(found: Check) -> Iterator[Doubt]:
    count, failed = len(found.log_weights), int(np.sum(~np.isfinite(found.log_weights)))
    if found.share < LEAST_SHARE:
        cause = f"its {count} draws are worth only {found.share * count:.2g} of the posterior's"
    elif not found.holds:
        name = max(found.off, key=found.off.__getitem__)
        cause = f"they move the mean or the deviation of {name} by {found.off[name]:.0%} of that deviation"
    else:
        return
    yield Doubt(
        Kind.POSTERIOR,
        _CHECK,
        f"The Gaussian approximation may mislead: by true solves, {cause}. "
        + f"{failed} of the draws could not be solved. " * bool(failed)
        + f"So the deviations and any prediction may be off. {_SAMPLE}",
    )


def _check(result: Record, found: Check) -> None:
    result.arrays |= {"check_log_weights": found.log_weights, "check_mends": found.mends}
    result.summary["gaussian_check"] = {
        "holds": found.holds,
        "solves": 2 * len(found.log_weights),
        "failed": int(np.sum(~np.isfinite(found.log_weights))),
        "effective_share": found.share,
        "off": found.off,
    }
    result.doubt(_check_doubts(found))


def _refined(result: Record, case: Case, laplace: Laplace, found: Refined) -> None:
    if found.step is None:
        estimation.record(result, case, Shifts({}, [], found.failure))
        return
    unknowns, z = laplace.problem.unknowns, laplace.fit.point.z
    shifts = {v.name: v.value(z + found.step) - v.value(z) for v in unknowns.variables}
    in_deviations = np.abs(found.step) / np.append(np.linalg.norm(laplace.root, axis=1), laplace.spread + 1e-300)
    large = {v.name: most for v in unknowns.variables if (most := in_deviations[v.entries].max()) > _SIGNIFICANT_SHIFT}
    numbers = {v.name: shifts[v.name] for v in unknowns.numbers}
    estimation.record(result, case, Shifts(numbers, [name for name in numbers if name in large]))
    for field in unknowns.fields:
        result.arrays[f"field_{field.name}_shift"] = shifts[field.name]
        result["gaussian_fields"][field.name]["refinement_shift"] = in_deviations[field.entries].max()
        if field.name in large:
            result.warn(
                Kind.ACCURACY,
                "estimate.refine",
                f"Halving h and τ moves {field.name} by up to {large[field.name]:.2g} of its deviations. "
                "Refine the mesh and time.step.",
            )


def _chain_doubts(case: Case, found: Chains) -> Iterator[Doubt]:
    if not found.converged:
        yield Doubt(
            Kind.POSTERIOR,
            "estimate.max_draws",
            f"The posterior has not converged: after {found.solves} solves its draws are worth {found.effective:.0f} "
            f"of the {case.settings.estimate.effective_draws} that were asked for, its chains differ by a factor of "
            f"{found.disagreement:.3g}, and {found.astray:.0%} of their paths failed. Raise estimate.max_draws.",
        )


def _of_draws(values: np.ndarray) -> dict[str, Any]:
    return {
        "mean": values.mean(),
        "std": values.std(),
        "quantiles": dict(zip(map(str, LEVELS), np.quantile(values, LEVELS), strict=True)),
        "interval": np.quantile(values, (0.025, 0.975)),
    }


def _chains(result: Record, case: Case, best: MostProbable, found: Chains) -> None:
    problem, point = best.laplace.problem, best.laplace.fit.point
    numbers = problem.unknowns.values_of_numbers(point.z[: problem.count] + found.steps[:, : problem.count])
    deviations = problem.deviation(point) + found.steps[:, problem.count :]
    field_draws.store_chains(result, numbers, deviations)
    for name, own in problem.priors.split(deviations.T).items():
        values = problem.priors.fields[name].value(own)
        _spreads(result, problem, name, own.std(axis=1), values.std(axis=1))
        result.arrays[f"field_{name}_mean"] = values.mean(axis=1)
    for variable, values in zip(problem.unknowns.numbers, numbers.T, strict=True):
        result["estimates"][variable.name]["posterior"] = _of_draws(values)
    for derived in best.derived:
        result["derived"][derived.name]["posterior"] = _of_draws(derived.of_values(numbers))
    result.arrays |= {"posterior_draws": numbers} if problem.count else {}
    result.summary["posterior"] = {
        "converged": found.converged,
        "runs": CHAINS,
        "r_hat": found.disagreement,
        "effective_sample_size": found.effective,
        "pareto_k": None,
        "solves": found.solves,
    }
    result.withdraw(lambda doubt: doubt.key == _CHECK)
    result.doubt(_chain_doubts(case, found))


class Recorder:
    def __init__(self, result: Record, case: Case) -> None:
        self._result, self._case = result, case
        self.best: MostProbable | None = None

    def __call__(self, finding: Finding) -> None:
        result, case = self._result, self._case
        match finding:
            case Interrupted(problem, point, cost):
                values = {variable.name: variable.value(point.z)[0] for variable in problem.unknowns.numbers}
                estimation.record(result, case, BestSoFar(values, 2 * cost))
                _maps(result, problem, point)
            case MostProbable():
                self.best = finding
                _most_probable(result, case, finding)
            case Check():
                _check(result, finding)
            case Refined():
                assert self.best is not None
                _refined(result, case, self.best.laplace, finding)
            case Chains():
                assert self.best is not None
                _chains(result, case, self.best, finding)
            case _:
                estimation.record(result, case, finding)


def beyond_the_chains(fit: Record, case: Case) -> Iterator[Doubt]:
    """A chain's draws end with the fit's mesh. A curved wall may bulge a little past that."""
    own = Mesh(fit.arrays["points"], fit.arrays["cells"])
    if KDTree(own.points).query(case.mesh.points)[0].max() > own.h:
        text = "this mesh reaches beyond the fit's, where a draw repeats its nearest value. Fit on a mesh as large."
        yield Doubt(Kind.INPUTS, "uq.fit", f"uq.fit: {text}")


def record_prediction_check(result: Record, names: list[str], spreads: np.ndarray, found: Shift) -> None:
    """`spreads` are the deviations that the fit alone gives. Further uncertain inputs dilute what it gets wrong."""
    result.summary["gaussian_check"] = {}
    for k, name in enumerate(names):
        whole = result["statistics"][name]["std"]
        share = min(1.0, spreads[k] / whole) if whole else 1.0
        mean, mean_error, std, std_error = np.array(found)[:, k] * share ** np.array([1, 1, 2, 2])
        allowed = MISLEADING * min(1, 1 + std)  # the posterior's own deviation may be the smaller
        holds = max(abs(mean) + 2 * mean_error, abs(std) + 2 * std_error) <= allowed
        entry = {"holds": holds, "mean": mean, "mean_error": mean_error, "std": std, "std_error": std_error}
        result["gaussian_check"][name] = entry
        if not holds:
            result.warn(
                Kind.POSTERIOR,
                "uq.fit",
                f"uq.fit: the fit's Gaussian approximation may mislead for {name}. True solves move its mean by "
                f"{mean:+.0%} ± {mean_error:.0%} of its deviation, and that deviation by {std:+.0%} ± {std_error:.0%}. "
                f"{_SAMPLE}",
            )
