"""A result as spreadsheets: each table of its report with all its digits, and the curves behind its plots."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from thermo_fd.files import Sheet
from thermo_fd.markup import Shown, Table
from thermo_fd.model.fields import COLLOID
from thermo_fd.report.digest import digest
from thermo_fd.report.labels import Labels, units_of
from thermo_fd.results.record import Record

Sheets = Iterator[tuple[str, Sheet]]

# A profile of more numbers than this is slow to write as text. It is left to the arrays and to ParaView.
_MOST_IN_A_PROFILE = 200_000
_QUANTILES = ("5%", "50%", "95%")


def _exact(cell: Any) -> Mapping[str, Any]:
    if isinstance(cell, list) and len(cell) == 2:
        return {"lower": cell[0], "upper": cell[1]}
    return cell.exact if isinstance(cell, Shown) else {"": cell}


def _title(heading: str, part: str, labels: Labels) -> str:
    """Under "value ± std", the value is in the column "value" and its error in the column "std"."""
    if isinstance(heading, Shown):
        return _with_unit(f"{heading.exact['']} {part}".strip(), labels.unit_of(heading.exact[""]))
    value, _, error = heading.partition(" ± ")
    return error if part == "error" and error else part if part == "unit" else f"{value} {part}".strip() or "name"


def _with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def _distinct(names: Sequence[str], joint: str) -> list[str]:
    found: dict[str, None] = {}
    for name in names:
        numbered = (f"{name}{joint}{k}" for k in itertools.count(2))
        found[name if name not in found else next(own for own in numbered if own not in found)] = None
    return list(found)


def _from_table(table: Table, labels: Labels) -> tuple[str, Sheet]:
    cells = [list(map(_exact, row)) for row in table.rows]
    columns = [(k, part) for k in range(len(table.header)) for part in {p: 0 for row in cells for p in row[k]} or [""]]
    header = _distinct([_title(table.header[k], part, labels) for k, part in columns], " ")
    name = "_".join(re.findall("[a-z0-9]+", re.split("[,:]", table.title.lower())[0]))[:60].removeprefix("the_")
    return name or "table", Sheet(header, [[row[k].get(part) for k, part in columns] for row in cells])


def _from_columns(columns: Sequence[tuple[str, np.ndarray]]) -> Sheet:
    return Sheet(_distinct([title for title, _ in columns], " "), np.column_stack([a for _, a in columns]).tolist())


def _as_released(result: Record) -> Sheets:
    """Programs read these by their columns, so their units are in a sheet of their own."""
    arrays, is_campaign = result.arrays, any(own.get("by") for own in result["case"].get("observations") or ())
    if "series" in arrays:
        for name, columns in (("series", result["quantity_names"]), ("balance", result.balance_entries)):
            yield name, Sheet(["time", *columns], np.column_stack([arrays["times"], arrays[name]]).tolist())
    if "sample_inputs" in arrays:
        table = np.hstack([arrays["sample_inputs"], arrays["sample_outputs"]])
        inputs = result["input_columns" if "input_columns" in result else "inputs"]  # the first release had only these
        yield "samples", Sheet([*inputs, *result["statistics"]], table.tolist())
    for k in range(len(result.summary.get("observations", ()))):
        if f"data{k}_model" in arrays:
            columns = [arrays[f"data{k}_{name}"] for name in ("times", "points", "measured", "model", "residuals")]
            header = ["time", *"xyz"[: arrays[f"data{k}_points"].shape[1]], "measured", "model", "residual"]
            own = [result["observations"][k].get("experiment")] * is_campaign
            rows = [row + own for row in np.column_stack(columns).tolist()]
            yield f"fit_{k + 1}", Sheet(header + ["experiment"] * is_campaign, rows)
    if units := units_of(result):
        yield "units", Sheet(["name", "unit"], list(units.items()))


def _column(labels: Labels, name: str, part: str, values: np.ndarray) -> tuple[str, np.ndarray]:
    return _with_unit(f"{name} {part}".strip(), labels.unit_of(name)), values


def _predicted_bands(result: Record, labels: Labels) -> Sheets:
    if "bands" in (arrays := result.arrays):
        parts = {"mean": arrays["series_mean"], "std": arrays["series_std"]}
        parts |= dict(zip(_QUANTILES, arrays["bands"], strict=True))
        pairs = itertools.product(enumerate(result["quantity_names"]), parts.items())
        columns = [_column(labels, name, part, values[:, k]) for (k, name), (part, values) in pairs]
        yield "bands", _from_columns([_column(labels, "time", "", arrays["times"]), *columns])


def _fitted_bands(result: Record, labels: Labels) -> Sheets:
    """The rows of all the files, each with the 95% band of the model and that of a new reading."""
    rows = []
    for k, about in enumerate(result.summary.get("observations", ())):
        if f"data{k}_model_band" in result.arrays:
            names = "times", "points", "measured", "model", "model_band", "band"
            times, points, *values, own, reading = (result.arrays[f"data{k}_{name}"] for name in names)
            first = [about["file"], about.get("experiment"), *_exact(labels.observed(about)).values()]
            places = np.pad(points, ((0, 0), (0, 3 - points.shape[1])), constant_values=np.nan)
            rows += [first + row for row in np.column_stack([times, places, *values, *own, *reading]).tolist()]
    if rows:
        header = [
            "file",
            "experiment",
            "measures",
            "unit",
            *(_with_unit(n, labels.unit_of(n)) for n in ("time", *"xyz")),
        ]
        header += ["measured", "model", "model lower", "model upper", "reading lower", "reading upper"]
        kept = [k for k in range(len(header)) if any(row[k] is not None and row[k] == row[k] for row in rows)]
        yield "bands", Sheet([header[k] for k in kept], [[row[k] for k in kept] for row in rows])


def _fields(result: Record) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each array over the vertices: what it is of, and which statistic it is."""
    arrays, names = result.arrays, result.families.fields
    if "balance" in arrays:
        for family in result.families:
            yield from ((n, "", a) for n, a in zip(family.fields, np.atleast_2d(arrays[family.name]), strict=True))
    if "bands" in arrays and "field_mean" in arrays:
        summed = [family.name for family in result.families.of_kind(*COLLOID)] * ("mass_mean" in arrays)
        for of, prefix, own in (("mass", "mass ", summed), ("field", "", names)):
            parts = {part: arrays.get(f"{of}_{part}", ()) for part in ("mean", "std")}
            parts |= dict(zip(_QUANTILES, arrays.get(f"{of}_bands", ()), strict=False))
            yield from (
                (name, prefix + part, values[k]) for k, name in enumerate(own) for part, values in parts.items()
            )
    for name in result.summary.get("gaussian_fields", ()):
        yield from ((name, "", arrays[f"field_{name}"]), (name, "std", arrays[f"field_{name}_std"]))


def _profiles(result: Record, labels: Labels) -> Sheets:
    columns = [_column(labels, *found) for found in _fields(result)]
    if columns and len(columns) * len(points := result.arrays["points"]) <= _MOST_IN_A_PROFILE:
        places = [_column(labels, axis, "", values) for axis, values in zip("xyz", points.T, strict=False)]
        order = np.lexsort(points.T[::-1])
        yield "profiles", _from_columns([(title, values[order]) for title, values in places + columns])


def _draws(result: Record, labels: Labels) -> Sheets:
    if "posterior_draws" in result.arrays:
        pairs = zip(result["estimates"], result.arrays["posterior_draws"].T, strict=True)
        yield "posterior_draws", _from_columns([_column(labels, name, "", values) for name, values in pairs])


def sheets(result: Record) -> dict[str, Sheet]:
    """By the name of each one's file."""
    labels, found = Labels(result), list(_as_released(result))
    found += [sheet for part in (_predicted_bands, _fitted_bands, _profiles, _draws) for sheet in part(result, labels)]
    found += [_from_table(table, labels) for table in digest(result)[1]]
    return dict(zip(_distinct([name for name, _ in found], "_"), (sheet for _, sheet in found), strict=True))
