"""Fits of the same data, ranked by Akaike's criterion."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import InputError, require_type
from thermo_fd.results.folder import load
from thermo_fd.results.record import Record

Fit = Record | str | os.PathLike[str]

# Two spellings of one formula for the measured value differ by rounding, and no more.
_SAME = 1e-9
# A fit that is further than this behind the best has next to no weight, whatever else is wrong with it.
_OUT_OF_THE_RUNNING = 10


def _named(given: Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Record]:
    require_type(given, (list, tuple, Mapping), "compare", "a list or a dict of results or of folders")
    if len(given) < 2:
        raise InputError("compare: give at least two fits.")
    fits: dict[str, Record] = {}
    for key, fit in given.items() if isinstance(given, Mapping) else enumerate(given, 1):
        require_type(fit, (Record, str, os.PathLike), "compare", "a result of estimate, or its folder")
        name = str(key) if isinstance(given, Mapping) else f"fit {key}" if isinstance(fit, Record) else str(fit)
        if name in fits:
            raise InputError(f"compare: {name} is given twice.")
        fits[name] = fit if isinstance(fit, Record) else load(fit)
        _require_criterion(name, fits[name])
    return fits


def _require_criterion(name: str, fit: Record) -> None:
    if fit.command != "estimate":
        raise InputError(f"compare: {name} is a result of {fit.command}, not of estimate.")
    if fit["status"] != "done":
        raise InputError(f"compare: {name} is not complete. {fit['error']}")
    if "aicc" not in fit:
        raise InputError(f"compare: {name} has no AICc. If an earlier release made it, run that fit again.")
    if fit["aicc"] is None:
        raise InputError(f"compare: {name} has too few rows for its unknowns, so its AICc is undefined.")


def _column(fit: Record, name: str) -> np.ndarray:
    """Over the rows of all the files that had any weight."""
    files = range(len(fit["observations"]))
    return np.concatenate([fit.arrays[f"data{k}_{name}"][np.isfinite(fit.arrays[f"data{k}_std"])] for k in files])


def _rows(fit: Record, *names: str) -> np.ndarray:
    """Sorted, as the same rows may be cut into files in another way. Rounding must not change their order."""
    rows = np.column_stack([_column(fit, name) for name in names])
    return rows[np.lexsort(rows.astype(np.float32).T[::-1])]


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=_SAME, atol=0)


def _difference(first: Record, second: Record) -> str | None:
    counts = [len(_column(fit, "measured")) for fit in (first, second)]
    if counts[0] != counts[1]:
        return f"they use {counts[0]} and {counts[1]} rows"
    causes = {
        "their measured values differ, or have other units": ("measured",),
        "other rows are below a detection limit": ("measured", "censored"),
        "their times differ": ("measured", "times", "until"),
    }
    return next(
        (cause for cause, names in causes.items() if not _agree(_rows(first, *names), _rows(second, *names))), None
    )


def _criterion(fit: Record) -> float:
    """As a density of the measured values themselves, so that log residuals can be ranked against linear ones."""
    logs = [k for k, about in enumerate(fit["observations"]) if about["residual"] == "log"]
    used = {k: np.isfinite(fit.arrays[f"data{k}_std"]) & ~fit.arrays[f"data{k}_censored"] for k in logs}
    return float(fit["aicc"] + 2 * sum(np.log(fit.arrays[f"data{k}_measured"][used[k]]).sum() for k in logs))


def _doubts(fits: Mapping[str, Record], ranking: Sequence[Mapping[str, Any]]) -> Iterator[Doubt]:
    best = ranking[0]["name"]
    for name, behind in ((entry["name"], entry["delta_aicc"]) for entry in ranking):
        fit = fits[name]
        if not fit["converged"]:
            yield Doubt(Kind.SEARCH, name, f"{name} has not converged, so it may deserve a better rank.")
        if not _agree(_rows(fit, "measured", "points"), _rows(fits[best], "measured", "points")):
            yield Doubt(
                Kind.DATA, name, f"{name} and {best} have the same readings, but read the model at other places."
            )
        for doubt in fit.doubts:
            if doubt.kind == Kind.MISFIT and name == best:
                yield doubt._replace(
                    text=f"Even the best fit, {name}, is in doubt, and so are the weights. {doubt.text}"
                )
            elif doubt.kind in (Kind.ACCURACY, Kind.HEALTH, Kind.MASS) and behind < _OUT_OF_THE_RUNNING:
                yield doubt._replace(text=f"{name}: {doubt.text}")


def record_ranking(result: Record, given: Sequence[Fit] | Mapping[str, Fit]) -> None:
    (first, reference), *others = (fits := _named(given)).items()
    for name, fit in others:
        if cause := _difference(reference, fit):
            raise InputError(f"compare: {first} and {name} are fits of different data: {cause}.")
    criteria = {name: _criterion(fit) for name, fit in fits.items()}
    behind = {name: criteria[name] - min(criteria.values()) for name in sorted(criteria, key=criteria.__getitem__)}
    odds = np.exp(-np.array(list(behind.values())) / 2)
    result.summary["ranking"] = [
        {
            "name": name,
            "aicc": criteria[name],
            "delta_aicc": behind[name],
            "weight": float(weight),
            "ssr": fits[name]["ssr"],
            "estimated": [
                n for key in ("estimates", "fields", "gaussian_fields") for n in fits[name].summary.get(key, ())
            ],
            "converged": fits[name]["converged"],
        }
        for name, weight in zip(behind, odds / odds.sum(), strict=True)
    ]
    result.doubt(_doubts(fits, result["ranking"]))
