"""An [[observations]] table and its file, turned into checked arrays."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.case.quantities import read_flux
from thermo_fd.inputs.case.schema import Scope, Table
from thermo_fd.inputs.data.campaign import Part, Planned, naming, plan, sheet_of
from thermo_fd.inputs.data.clock import described, on_one_clock
from thermo_fd.inputs.data.sheet import Sheet, left_out
from thermo_fd.inputs.data.tables import reading_once
from thermo_fd.inputs.units.conversion import true_label
from thermo_fd.inputs.units.dimensions import dimension_observed
from thermo_fd.model.case import Case
from thermo_fd.model.checks.values import require_water
from thermo_fd.model.settings.observations import Observations, ObservationSource, ObservedFlux


def _points(case: Case, sheet: Sheet, key: str, end: str) -> np.ndarray:
    points = np.column_stack([sheet.evaluate(f"{end}[{axis}]") for axis in range(case.mesh.dimension)])
    usable = np.where(sheet.complete[:, None], points, points[sheet.complete][0])
    distinct, which = np.unique(usable, axis=0, return_inverse=True)
    inside = case.mesh.locate(distinct)[0][which.ravel()] >= 0
    sheet.require(inside, f"the point {{}} ({key}.{end}) is outside the mesh.", points)
    return points


def _place_of_flux(case: Case, flux: ObservedFlux, key: str) -> np.ndarray:
    """The plane's point, the centre of the well, or that of the boundary's bounding box."""
    table = Table({flux.key: flux.of}, key, None, Scope(case.parameters, case.vocabulary))
    moving = read_flux(table, case.families, flux.key)
    if flux.per_water:
        require_water(case, moving, flux.through)
    if flux.at:
        if case.mesh.locate(np.array([flux.at]))[0][0] < 0:
            raise InputError(f"{key}.at: the point {list(flux.at)} is outside the mesh.")
        return np.array(flux.at)
    wells = {well.name: well.at for well in case.wells}
    if flux.through in wells:
        return np.array(wells[flux.through])
    if flux.through not in case.mesh.boundaries:
        hint = nearest(flux.through, [*case.mesh.boundaries, *wells])
        raise InputError(f"{key}.through: there is no such boundary or well. {hint}")
    corners = case.mesh.points[case.mesh.vertices_of(case.facets_of(flux.through, f"{key}.through"))]
    return (corners.min(axis=0) + corners.max(axis=0)) / 2


def _weights(sheet: Sheet, source: ObservationSource) -> np.ndarray:
    if source.std:
        std = sheet.evaluate("std")
        sheet.require(std > 0, "a standard deviation must be positive, but it is {}.", std)
        return 1 / np.where(sheet.complete, std, 1)
    if source.weight is not None:
        weights = sheet.evaluate("weight")
        sheet.require(weights >= 0, "a weight cannot be negative, but it is {}.", weights)
        return np.sqrt(np.where(sheet.complete, weights, 0))
    return np.ones(len(sheet.lines))


def _rows(case: Case, source: ObservationSource, sheet: Sheet) -> dict[str, np.ndarray]:
    """The arrays of `Observations` for one replicate. What is left out is added to the sheet's remarks."""
    key, end = source.data.key, case.time.end
    times, measured, censored = sheet.evaluate("time"), sheet.evaluate("measured"), sheet.below
    until = times if source.until is None else sheet.evaluate("until")
    sheet.require(until >= times, f"{key}.until is {{}}, which is before {key}.time.", until)
    clock = f" Here {described(sheet.origin)}." if sheet.origin else ""
    sheet.require(until <= end * (1 + 1e-9), f"the time {{}} is past the end, time.end = {end:g}.{clock}", until)
    baseline = sheet.complete & (times < 0) & (until <= 0)
    if not (keep := sheet.complete & ~baseline).any():
        sheet.require(~baseline, "the time {} is before the start, which is 0, as are all the others.", times)
    sheet.remarks += left_out(sheet.lines[baseline].tolist(), "from before t = 0, as a baseline")
    if (limit := source.detection_limit) is None:
        sheet.require(~sheet.undetected, f"a value that was not detected needs {key}.detection_limit.", measured)
    else:
        under = sheet.undetected | (measured < limit)
        censored, measured = censored | under, np.where(under, limit, measured)
    if source.log:
        sheet.require((measured > 0) | baseline, f"{{}} has no logarithm. Set {key}.detection_limit.", measured)
    if source.flux:
        points = np.tile(_place_of_flux(case, source.flux, key), (len(times), 1))
    else:
        points = _points(case, sheet, key, "at")
    rows = {"times": times, "until": until, "measured": measured, "censored": censored, "points": points}
    rows |= {"to": _points(case, sheet, key, "to") if source.to else points, "weights": _weights(sheet, source)}
    return {name: values[keep] for name, values in rows.items()}


def _observations(case: Case, source: ObservationSource, sheets: Sequence[Sheet], notes: Sequence[str]) -> Observations:
    sheets[0].require_alike({name: own for sheet in sheets for name, own in sheet.terms_in("measured").items()})
    parts = [_rows(case, source, sheet) for sheet in sheets]
    rows = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    rows["replicates"] = np.repeat(range(len(parts)), [len(part["times"]) for part in parts])
    order = np.lexsort((rows["measured"], rows["times"], *rows["points"].T[::-1]))
    missing = sorted({line for sheet in sheets for line in sheet.lines[~sheet.complete].tolist()})
    remarks = [*left_out(missing, "with a missing cell"), *(remark for sheet in sheets for remark in sheet.remarks)]
    if case.units.base:
        converted = sheets[0].conversion_of("measured")
        dimension = (converted and converted.dimension) or dimension_observed(case, source)
        unit, remark = true_label(source.unit, dimension, case.units) if dimension else (source.unit, None)
        source, remarks = replace(source, unit=unit), remarks + [f"{source.data.key}.unit: {remark}"] * bool(remark)
    return Observations(
        source=source,
        label=Path(source.data.file).name,
        missing_lines=tuple(missing),
        remarks=tuple(dict.fromkeys([*remarks, *notes])),
        **{name: values[order] for name, values in rows.items()},
    )


def _replicates(case: Case, part: Part) -> list[Sheet]:
    """One run of many may lack a replicate."""
    sheets = [sheet_of(case, *part, replicate) for replicate in range(len(part.source.measured))]
    return [sheet for sheet in sheets if part.group is None or sheet.complete.any()] or sheets


def _read_experiment(planned: Planned, said: Sequence[str]) -> list[Observations]:
    """Its files go by the clock of its curves. The first carries the remarks on those curves, but for those `said`."""
    case, parts = planned.case, planned.parts
    replicates = [_replicates(case, part) for part in parts]
    sheets = [sheet for own in replicates for sheet in own]
    origins = [curve.origin for curve in case.vocabulary.curves.values() if curve.origin]
    aligned = iter(on_one_clock(sheets, sorted(origins, key=lambda origin: not origin.certain), case.time.end))
    notes = [*(f"in its experiment, {remark}" for remark in _curve_remarks(case) if remark not in said), *planned.notes]
    return [
        _observations(
            case,
            replace(source, experiment=planned.name),
            [next(aligned) for _ in replicates[number]],
            notes * (number == 0),
        )
        for number, (source, _) in enumerate(parts)
    ]


def _curve_remarks(case: Case) -> list[str]:
    return [remark for curve in case.vocabulary.curves.values() for remark in curve.remarks]


def read_experiments(case: Case) -> list[tuple[Case, list[Observations]]]:
    """Each experiment's own case, with its data. Their sources have its name."""
    found = []
    with reading_once():
        for planned in plan(case):
            with naming(planned.name):
                found.append((planned.case, _read_experiment(planned, _curve_remarks(case))))
    return found
