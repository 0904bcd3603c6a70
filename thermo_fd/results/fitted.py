"""The estimate that a sweep predicts from: loading it, checking it, and carrying its doubts along."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import InputError
from thermo_fd.inputs.case.casefile import case_of, load_case
from thermo_fd.inputs.data.observations import read_experiments
from thermo_fd.inputs.units.conversion import parse_unit
from thermo_fd.model.case import Case
from thermo_fd.results.campaign import for_prediction
from thermo_fd.results.folder import load
from thermo_fd.results.record import Record

# In vertices × fields × steps. Sampling such a column takes about a minute.
_MOST_WORK_TO_SAMPLE = 1e7
USE_THE_POSTERIOR = "Fit again with estimate.posterior = true."


def require_standard_errors(fit: Record) -> None:
    for name in (name for name, found in fit["estimates"].items() if not found["std"]):
        raise InputError(
            f"uq.fit: the fit gives no standard error for {name}. Fix that parameter. Or: {USE_THE_POSTERIOR}"
        )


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
        yield Doubt(Kind.POSTERIOR, "uq.fit", f"{text} {USE_THE_POSTERIOR}")


def _require_field_draws(case: Case, fit: Record) -> None:
    if "stored_draws" not in fit or "points" not in fit.arrays:
        raise InputError("uq.fit: the fit stopped before its draws were stored. Repeat it.")
    if (dimension := fit.arrays["points"].shape[1]) != case.mesh.dimension:
        raise InputError(f"uq.fit: its fields are in {dimension}D, and this mesh is in {case.mesh.dimension}D.")
    if fit["stored_draws"]["kind"] == "normal":
        require_standard_errors(fit)


def _require_same_units(case: Case, fit: Record) -> None:
    theirs = fit["case"].get("units", {}).get("base")
    if isinstance(theirs, dict) and not case.units.base:
        raise InputError(f"uq.fit: its estimates are in the base units {theirs}. Give this case the same [units.base].")
    for name in (name for name in case.units.base if isinstance(theirs, dict) and name in theirs):
        if not parse_unit(theirs[name]).equals(parse_unit(case.units.base[name])):
            raise InputError(
                f"uq.fit: its estimates have the base unit {theirs[name]} for {name}, and this case has "
                f"{case.units.base[name]}. Give both the same [units.base]."
            )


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
    _require_same_units(case, fit)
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
