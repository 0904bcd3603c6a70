"""An estimate's result as the uncertain inputs of a sweep."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from thermo_fd.errors import InputError
from thermo_fd.io.result import Result
from thermo_fd.io.results import load_result
from thermo_fd.model.case import Case
from thermo_fd.model.settings import Distribution

_DRAWS, _LEAST_WITHIN_BOUNDS = 4096, 0.05
_USE_THE_POSTERIOR = "Fit again with estimate.posterior = true."


def _bounds(fit: Result, name: str) -> tuple[float, float]:
    """A result from before they were listed has them in its case."""
    written = fit["case"]["estimate"]["parameters"][name]
    found: list[Any] = fit["estimates"][name].get("bounds") or [written.get("min"), written.get("max")]
    lower, upper = (
        end if isinstance(end, int | float) else far for end, far in zip(found, (-math.inf, math.inf), strict=True)
    )
    return lower, upper


def _normal_draws(fit: Result, bounds: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
    """Normal in the variables that were searched, and within the bounds."""
    from scipy import special
    from scipy.stats import qmc

    names = list(fit["estimates"])
    for name in (name for name in names if not fit["estimates"][name]["std"]):
        raise InputError(
            f"uq.fit: the fit gives no standard error for {name}. Fix that parameter. Or: {_USE_THE_POSTERIOR}"
        )
    values, stds = (np.array([fit["estimates"][name][key] for name in names]) for key in ("value", "std"))
    variances, axes = np.linalg.eigh([[fit["correlation"][a][b] for b in names] for a in names])
    germs = special.ndtri(np.clip(qmc.Sobol(len(names), rng=0).random(16 * _DRAWS), 1e-9, 1 - 1e-9))
    moves = (germs * np.sqrt(np.maximum(variances, 1e-14))) @ axes.T * stds
    with np.errstate(all="ignore"):
        draws = np.where(logarithmic, values * np.exp(moves / values), values + moves)
    inside = ((bounds[:, 0] <= draws) & (draws <= bounds[:, 1])).all(axis=1)
    if inside.mean() < _LEAST_WITHIN_BOUNDS:
        raise InputError(f"uq.fit: the fit's standard errors reach far beyond its bounds. {_USE_THE_POSTERIOR}")
    return draws[inside][:_DRAWS]


def _doubts(fit: Result) -> list[str]:
    if "posterior_draws" in fit.arrays:
        return (
            []
            if fit["posterior"]["converged"]
            else ["uq.fit: the fit's posterior has not converged, so nor has this spread."]
        )
    skewed = [name for name, found in fit["estimates"].items() if found.get("far_from_normal")]
    found = [
        f"uq.fit: the misfit is far from quadratic in {', '.join(skewed)}, so this spread may be off. "
        f"{_USE_THE_POSTERIOR}"
    ]
    return found * bool(skewed) + ["uq.fit: the fit did not converge."] * (not fit["converged"])


def with_fit(case: Case) -> tuple[Case, list[str]]:
    """The case with the inputs that uq.fit gives put before its own uncertain ones, and the doubts about them."""
    settings = case.settings.uq
    if settings.fit is None:
        return case, []
    try:
        # A path in the file is relative to it. One on the command line is more likely relative to the shell.
        beside = case.folder / settings.fit
        fit = load_result(settings.fit if os.path.isdir(settings.fit) and not beside.is_dir() else beside)
    except InputError as error:
        raise InputError(f"uq.fit: {error}") from None
    if "correlation" not in fit.summary or "fields" in fit.summary:
        raise InputError(f"uq.fit: {settings.fit} does not hold a finished estimate of numbers alone, with no field.")
    names = list(fit["estimates"])
    case.require_variable(names, "uq.fit")
    if twice := set(names) & set(settings.uncertain):
        raise InputError(f"uncertain.{min(twice)}: uq.fit gives its distribution too. Keep one of them.")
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
    return replace(case, settings=replace(case.settings, uq=settings)), _doubts(fit)
