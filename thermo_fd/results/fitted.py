"""An estimate's result as the uncertain inputs of a sweep."""

import importlib
import math
import os
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import InputError
from thermo_fd.inputs.case.casefile import case_of, load_case
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.model.case import Case
from thermo_fd.model.settings.uq import Distribution
from thermo_fd.results.campaign import for_prediction
from thermo_fd.results.folder import load
from thermo_fd.results.record import Record

# Enough draws of a fit for a 5% quantile.
_DRAWS = 4096
# With a smaller share of its draws within the bounds, the normal law does not describe the fit.
_LEAST_WITHIN_BOUNDS = 0.05
# In vertices × fields × steps. Sampling such a column takes about a minute.
_MOST_WORK_TO_SAMPLE = 1e7
_USE_THE_POSTERIOR = "Fit again with estimate.posterior = true."


def _bounds(fit: Record, name: str) -> tuple[float, float]:
    """A result from before they were listed has them in its case."""
    written = fit["case"]["estimate"]["parameters"][name]
    found: list[Any] = fit["estimates"][name].get("bounds") or [written.get("min"), written.get("max")]
    lower, upper = (
        end if isinstance(end, int | float) else far for end, far in zip(found, (-math.inf, math.inf), strict=True)
    )
    return lower, upper


def _require_standard_errors(fit: Record) -> None:
    for name in (name for name, found in fit["estimates"].items() if not found["std"]):
        raise InputError(
            f"uq.fit: the fit gives no standard error for {name}. Fix that parameter. Or: {_USE_THE_POSTERIOR}"
        )


def _normal_draws(fit: Record, bounds: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
    """Normal in the variables that were searched, and within the bounds."""
    special, stats = map(importlib.import_module, ("scipy.special", "scipy.stats"))  # a typo must not wait for them
    names = list(fit["estimates"])
    _require_standard_errors(fit)
    values, stds = (np.array([fit["estimates"][name][key] for name in names]) for key in ("value", "std"))
    variances, axes = np.linalg.eigh([[fit["correlation"][a][b] for b in names] for a in names])
    germs = special.ndtri(np.clip(stats.qmc.Sobol(len(names), rng=0).random(16 * _DRAWS), 1e-9, 1 - 1e-9))
    moves = (germs * np.sqrt(np.maximum(variances, 1e-14))) @ axes.T * stds
    with np.errstate(all="ignore"):
        draws = np.where(logarithmic, values * np.exp(moves / values), values + moves)
    inside = ((bounds[:, 0] <= draws) & (draws <= bounds[:, 1])).all(axis=1)
    if inside.mean() < _LEAST_WITHIN_BOUNDS:
        raise InputError(f"uq.fit: the fit's standard errors reach far beyond its bounds. {_USE_THE_POSTERIOR}")
    return draws[inside][:_DRAWS]


def _is_limited_by_data(estimate: dict[str, Any]) -> bool:
    (low, high), (lower, upper) = estimate["interval"], estimate["bounds"]
    if None in (low, high) or estimate.get("no_limit") or not estimate["std"]:
        return False
    return (lower is None or lower < low) and (upper is None or high < upper)


def _bears_on_a_prediction(doubt: Doubt, fit: Record) -> bool:
    """Every doubt does, of whatever kind, but for the few that are known not to."""
    table, _, rest = doubt.key.partition(".")
    if doubt.kind == Kind.UNUSED:
        return table not in ("parameters", "definitions")
    if doubt.kind == Kind.UNDETERMINED and (estimate := fit["estimates"].get(rest.removeprefix("parameters."))):
        return not _is_limited_by_data(estimate)  # else the draws hold all that is in doubt
    return doubt.kind not in (Kind.BOUND, Kind.FILES)


def doubts_to_carry(fit: Record, drawn: Record, said: Collection[str]) -> Iterator[Doubt]:
    """Those of the stored `fit`, and of the one that is `drawn` from if that was made anew. `said` are left out."""
    stored = [doubt for doubt in fit.doubts if drawn is fit or doubt.kind != Kind.UNUSED]  # a prior is in use now
    known = {(doubt.kind, doubt.key) for doubt in stored}
    later = [doubt for doubt in drawn.doubts if (doubt.kind, doubt.key) not in known]
    for source, doubts in ((fit, stored), (drawn, later)):
        for doubt in doubts:
            if _bears_on_a_prediction(doubt, source) and doubt.text not in said:
                yield Doubt(doubt.kind, "uq.fit", f"uq.fit: {doubt.text}")
    if fit["status"] != "done":
        yield Doubt(
            Kind.SEARCH, "uq.fit", "uq.fit: the fit is not complete, so not all its checks were made. Repeat it."
        )
    skewed = [name for name, found in drawn["estimates"].items() if found.get("far_from_normal")]
    if skewed and "posterior_draws" not in drawn.arrays:
        text = f"uq.fit: the misfit is far from quadratic in {', '.join(skewed)}, so this spread may be off."
        yield Doubt(Kind.POSTERIOR, "uq.fit", f"{text} {_USE_THE_POSTERIOR}")


def effective_draws_of(case: Case, fit: Record) -> float:
    """How many independent draws those are worth that the case has from this fit."""
    assert case.settings.uq.fit_draws is not None
    count, effective = len(case.settings.uq.fit_draws), fit.summary.get("posterior", {}).get("effective_sample_size")
    return 1 / (1 / count + 1 / effective) if effective else count


def _require_field_draws(case: Case, fit: Record) -> None:
    if "stored_draws" not in fit or "points" not in fit.arrays:
        raise InputError("uq.fit: the fit stopped before its draws were stored. Repeat it.")
    if (dimension := fit.arrays["points"].shape[1]) != case.mesh.dimension:
        raise InputError(f"uq.fit: its fields are in {dimension}D, and this mesh is in {case.mesh.dimension}D.")
    if fit["stored_draws"]["kind"] == "normal":
        _require_standard_errors(fit)


def load_fit(case: Case) -> Record | None:
    """The estimate that uq.fit names."""
    if (folder := case.settings.uq.fit) is None:
        return None
    try:
        # A path in the file is relative to it. One on the command line is more likely relative to the shell.
        fit = load(folder if os.path.isdir(folder) and not (case.folder / folder).is_dir() else case.folder / folder)
    except InputError as error:
        raise InputError(f"uq.fit: {error}") from None
    if "correlation" not in fit.summary or "fields" in fit.summary:
        raise InputError(
            f"uq.fit: {folder} does not hold a finished estimate of numbers alone, or of fields that have a prior."
        )
    fit = for_prediction(case, fit)
    case.require_variable(names := [*fit["estimates"], *fit.summary.get("gaussian_fields", ())], "uq.fit")
    if "gaussian_fields" in fit:
        _require_field_draws(case, fit)
    if twice := set(names) & set(case.settings.uq.uncertain):
        raise InputError(f"uncertain.{min(twice)}: uq.fit gives its distribution too. Keep one of them.")
    return fit


def case_to_sample(fit: Record, folder: Path) -> Case | None:
    """The fit's own case with its posterior on, if a normal distribution would mislead and it is a cheap column.

    Its data must be in `folder` as they were.
    """
    if "posterior_draws" in fit.arrays or not any(found.get("far_from_normal") for found in fit["estimates"].values()):
        return None
    if any(entry.get("each") for entry in fit["case"]["estimate"].get("parameters", {}).values()):
        return None  # a campaign has too many numbers to sample unasked
    try:
        case = load_case(case_of(fit["case"], folder), {"estimate.posterior": True, "estimate.refine": False})
        data = [rows for _, files_read in read_experiments(case) for rows in files_read]
    except InputError:
        return None
    same = all(np.array_equal(rows.measured, fit.arrays.get(f"data{k}_measured", ())) for k, rows in enumerate(data))
    work = len(case.mesh.points) * len(case.families.fields) * case.time.end / case.time.step
    return case if same and case.mesh.dimension == 1 and work <= _MOST_WORK_TO_SAMPLE else None


def with_fit(case: Case, fit: Record) -> Case:
    """The case with the fit's parameters put before its own uncertain inputs.

    The draws of a fit with fields need the numerical libraries, so the sweep adds those itself.
    """
    if "gaussian_fields" in fit:
        return case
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
