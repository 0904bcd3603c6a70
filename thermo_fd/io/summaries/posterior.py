"""The posterior's part of the result of `estimate`."""

from collections.abc import Iterator, Sequence

import numpy as np

from thermo_fd.analysis.posterior.sampler import WORST_PARETO_K, Posterior
from thermo_fd.analysis.uncertainty.statistics import LEVELS
from thermo_fd.doubts import Doubt, Kind
from thermo_fd.io.result import Result
from thermo_fd.model.case import Case
from thermo_fd.model.settings import Observations


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def _warnings(case: Case, found: Posterior, names: Sequence[str], converged: bool) -> Iterator[Doubt]:
    if not converged:
        yield Doubt(
            Kind.POSTERIOR,
            "estimate.max_draws",
            f"The posterior has not converged: after {found.solves} solves its effective sample size is "
            f"{found.effective:.0f} of the {case.settings.estimate.effective_draws} wanted, and Pareto's k is "
            f"{found.pareto_k:.2f}, which should be under {WORST_PARETO_K}. Raise estimate.max_draws, and give bounds "
            "or a prior to each parameter that the data do not limit.",
        )
    if found.second_mode:
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, found.second_mode[0], strict=True))
        yield Doubt(
            Kind.POSTERIOR,
            "estimate.posterior",
            f"The posterior has a second mode, with about {found.second_mode[1]:.0%} of its weight, near {where}. "
            "So its "
            "mean and deviation describe neither mode. Look at the corner plot.",
        )
    if found.failed > 0.02 * found.solves:
        yield Doubt(
            Kind.SEARCH,
            "estimate.posterior",
            f"{found.failed} of the posterior's {found.solves} solves failed, and those points count as impossible.",
        )


def record_posterior(result: Result, case: Case, data: Sequence[Observations], found: Posterior) -> None:
    names, weights = list(result["estimates"]), found.weights
    for name, values in zip(names, found.values.T, strict=True):
        mean = weights @ values
        result["estimates"][name]["posterior"] = {
            "mean": mean,
            "std": np.sqrt(weights @ (values - mean) ** 2),
            "quantiles": dict(zip(map(str, LEVELS), _quantiles(values, weights, LEVELS), strict=True)),
            "interval": _quantiles(values, weights, (0.025, 0.975)),
        }
    converged = found.effective >= case.settings.estimate.effective_draws and found.pareto_k < WORST_PARETO_K
    result.summary["posterior"] = {"effective_sample_size": found.effective, "pareto_k": found.pareto_k}
    result["posterior"].update(solves=found.solves, converged=converged, second_mode=found.second_mode is not None)
    result.arrays |= {"posterior_draws": found.draws, "posterior_noise": found.levels}
    models = np.split(found.models, np.cumsum([len(rows.times) for rows in data])[:-1], axis=1)
    for k, (rows, model) in enumerate(zip(data, models, strict=True)):
        noise = np.random.default_rng(k).standard_normal(model.shape) * found.levels[:, [k]]
        noise /= np.where(rows.weights > 0, rows.weights, np.inf)
        readings = model * np.exp(noise) if rows.log else model + noise
        result.arrays |= {
            f"data{k}_{kind}": np.quantile(a, (0.025, 0.975), axis=0)
            for kind, a in (("band", readings), ("model_band", model))
        }
    result.doubt(_warnings(case, found, names, converged))
