"""The numbers of a fit as joint draws, which a sweep takes for its first inputs."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special, stats

from thermo_fd.errors import InputError
from thermo_fd.model.case import Case
from thermo_fd.model.settings.uq import Distribution
from thermo_fd.results.fitted import USE_THE_POSTERIOR, require_standard_errors
from thermo_fd.results.record import Record

# Enough draws of a fit for a 5% quantile.
_DRAWS = 4096
# With a smaller share of its draws within the bounds, the normal law does not describe the fit.
_LEAST_WITHIN_BOUNDS = 0.05


def _bounds(fit: Record, name: str) -> tuple[float, float]:
    """A result from before they were listed has them in its case."""
    written = fit["case"]["estimate"]["parameters"][name]
    found: list[Any] = fit["estimates"][name].get("bounds") or [written.get("min"), written.get("max")]
    lower, upper = (
        end if isinstance(end, int | float) else far for end, far in zip(found, (-math.inf, math.inf), strict=True)
    )
    return lower, upper


def _normal_draws(fit: Record, bounds: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
    """Normal in the variables that were searched, and within the bounds."""
    names = list(fit["estimates"])
    require_standard_errors(fit)
    values, stds = (np.array([fit["estimates"][name][key] for name in names]) for key in ("value", "std"))
    variances, axes = np.linalg.eigh([[fit["correlation"][a][b] for b in names] for a in names])
    germs = special.ndtri(np.clip(stats.qmc.Sobol(len(names), rng=0).random(16 * _DRAWS), 1e-9, 1 - 1e-9))
    moves = (germs * np.sqrt(np.maximum(variances, 1e-14))) @ axes.T * stds
    with np.errstate(all="ignore"):
        draws = np.where(logarithmic, values * np.exp(moves / values), values + moves)
    inside = ((bounds[:, 0] <= draws) & (draws <= bounds[:, 1])).all(axis=1)
    if inside.mean() < _LEAST_WITHIN_BOUNDS:
        raise InputError(f"uq.fit: the fit's standard errors reach far beyond its bounds. {USE_THE_POSTERIOR}")
    return draws[inside][:_DRAWS]


def effective_draws_of(case: Case, fit: Record) -> float:
    """How many independent draws those are worth that the case has from this fit."""
    assert case.settings.uq.fit_draws is not None
    count, effective = len(case.settings.uq.fit_draws), fit.summary.get("posterior", {}).get("effective_sample_size")
    return 1 / (1 / count + 1 / effective) if effective else count


def with_number_draws(case: Case, fit: Record) -> Case:
    """The case with the fit's parameters put before its own uncertain inputs."""
    settings, names = case.settings.uq, list(fit["estimates"])
    bounds = np.array([_bounds(fit, name) for name in names])
    logarithmic = bounds[:, 0] > 0
    draws = (
        fit.arrays["posterior_draws"] if "posterior_draws" in fit.arrays else _normal_draws(fit, bounds, logarithmic)
    )
    # The distributions only scale the draws for the surrogate. The statistics are those of the draws themselves.
    searched = np.where(logarithmic, np.log(np.abs(draws) + 1e-300), draws)
    centres, spreads, correlation = searched.mean(axis=0), searched.std(axis=0), np.corrcoef(searched.T)
    if len(np.unique(draws, axis=0)) < 8 * len(names):
        raise InputError("uq.fit: the fit's posterior has too few distinct draws. Raise estimate.max_draws.")
    fitted = {
        name: Distribution("lognormal", {"median": math.exp(c), "sigma": s})
        if log
        else Distribution("normal", {"mean": c, "std": s})
        for name, log, c, s in zip(names, logarithmic, centres.tolist(), spreads.tolist(), strict=True)
    }
    pairs = [(names[a], names[b], float(correlation[a, b])) for a in range(len(names)) for b in range(a)]
    settings = replace(
        settings,
        uncertain={**fitted, **settings.uncertain},
        correlations=(*pairs, *settings.correlations),
        fit_draws=draws,
    )
    return replace(case, settings=replace(case.settings, uq=settings))
