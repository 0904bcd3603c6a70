"""The posterior's part of the result of `estimate`."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from thermo_fd.analysis.estimation.derived import Derived
from thermo_fd.analysis.posterior.sampler import MOST_MISSED, WORST_PARETO_K, Posterior, Verdict
from thermo_fd.analysis.uncertainty.statistics import LEVELS
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model.settings.observations import Observations
from thermo_fd.results.record import Record

# A share of the posterior that changes no statistic that is reported.
_NEGLIGIBLE = 1e-3


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def _shortcomings(verdict: Verdict, names: Sequence[str]) -> Iterator[str]:
    if (error := verdict.disagreement.max()) > verdict.allowed_disagreement:
        yield (
            f"its {verdict.runs} independent runs disagree on {names[int(verdict.disagreement.argmax())]}, so that a "
            f"probability has a standard error of {error:.2g}, where {verdict.allowed_disagreement:.2g} is allowed"
        )
    if (share := verdict.missed.max()) > MOST_MISSED:
        yield (
            f"the profile likelihood reaches values of {names[int(verdict.missed.argmax())]} that the draws do not, "
            f"and those hold about {share:.0%} of the weight"
        )
    if verdict.effective < verdict.wanted:
        yield f"its effective sample size is {verdict.effective:.0f} of the {verdict.wanted} wanted"
    if not verdict.pareto_k < WORST_PARETO_K:
        yield f"Pareto's k is {verdict.pareto_k:.2f}, which should be under {WORST_PARETO_K}"


def _warnings(found: Posterior, names: Sequence[str]) -> Iterator[Doubt]:
    for name in itertools.compress(names, found.verdict.unlimited):
        yield Doubt(
            Kind.POSTERIOR,
            f"estimate.parameters.{name}",
            f"The posterior has not converged: nothing limits {name}, so its draws end only where the sampler "
            f"stopped looking. Give estimate.parameters.{name.partition('[')[0]} a min and a max, or a prior.",
        )
    if shortcomings := "; ".join(_shortcomings(found.verdict, names)):
        yield Doubt(
            Kind.POSTERIOR,
            "estimate.max_draws",
            f"The posterior has not converged after {found.solves} solves: {shortcomings}. Raise estimate.max_draws, "
            "narrow any bounds that are far wider than the fit, or fix a parameter that the data cannot determine.",
        )
    if found.second_mode:
        where, highest = (
            ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=True))
            for point in found.second_mode[0]
        )
        yield Doubt(
            Kind.POSTERIOR,
            "estimate.posterior",
            f"The posterior has a second mode, with about {found.second_mode[1]:.0%} of its weight, near {where}. "
            f"The first is near {highest}. So its mean and deviation describe neither mode. Look at the corner plot.",
        )
    if found.failed > 0.02 * found.solves:
        yield Doubt(
            Kind.SEARCH,
            "estimate.posterior",
            f"{found.failed} of the posterior's {found.solves} solves failed, and those points count as impossible.",
        )


def _statistics(values: np.ndarray, weights: np.ndarray) -> dict[str, Any]:
    mean = weights @ values
    return {
        "mean": mean,
        "std": np.sqrt(weights @ (values - mean) ** 2),
        "quantiles": dict(zip(map(str, LEVELS), _quantiles(values, weights, LEVELS), strict=True)),
        "interval": _quantiles(values, weights, (0.025, 0.975)),
    }


def _record_derived(result: Record, derived: Sequence[Derived], found: Posterior) -> None:
    for number in derived:
        values = number.of_values(found.values)
        defined = np.isfinite(values) & (found.weights > 0)
        if (share := found.weights[defined].sum()) > 0:
            result["derived"][number.name]["posterior"] = _statistics(values[defined], found.weights[defined] / share)
        if share < 1 - _NEGLIGIBLE:
            text = f"{number.name} is undefined on {1 - share:.1%} of the posterior. Its statistics are of the rest."
            result.warn(Kind.POSTERIOR, "estimate.derived", text)
    if derived:
        result.arrays["derived_draws"] = np.column_stack([number.of_values(found.draws) for number in derived])


def record_posterior(
    result: Record, data: Sequence[Observations], found: Posterior, derived: Sequence[Derived] = ()
) -> None:
    names = list(result["estimates"])
    for name, values in zip(names, found.values.T, strict=True):
        result["estimates"][name]["posterior"] = _statistics(values, found.weights)
    _record_derived(result, derived, found)
    result.summary["posterior"] = {
        "converged": found.verdict.converged,
        "runs": found.verdict.runs,
        "disagreement": found.verdict.disagreement.max(),
        "missed": found.verdict.missed.max(),
        "effective_sample_size": found.verdict.effective,
        "pareto_k": found.verdict.pareto_k,
        "solves": found.solves,
        "second_mode": found.second_mode is not None,
    }
    result.arrays |= {"posterior_draws": found.draws, "posterior_noise": found.levels}
    ends = np.cumsum([len(rows.times) for rows in data])[:-1]
    models, pointwise = (np.split(array, ends, axis=1) for array in (found.models, found.pointwise))
    for k, (rows, model) in enumerate(zip(data, models, strict=True)):
        result.arrays[f"data{k}_log_likelihood"] = pointwise[k].astype(np.float32)
        noise = np.random.default_rng(k).standard_normal(model.shape) * found.levels[:, [k]]
        noise /= np.where(rows.weights > 0, rows.weights, np.inf)
        readings = model * np.exp(noise) if rows.source.log else model + noise
        result.arrays |= {
            f"data{k}_{kind}": np.quantile(a, (0.025, 0.975), axis=0)
            for kind, a in (("band", readings), ("model_band", model))
        }
    result.doubt(_warnings(found, names))
