"""The [curves] of a case, from lists of points or from files. Files of clock times or dates share one clock."""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.inputs.case.schema import Table, describe, require_name
from thermo_fd.inputs.case.settings.observations import FILE_KEYS, column_formula, read_data_file
from thermo_fd.inputs.data.clock import on_one_clock, stated_origins
from thermo_fd.inputs.data.sheet import Layout, Sheet, left_out, same_name, taken_for
from thermo_fd.inputs.data.tables import reading_once
from thermo_fd.inputs.units.headers import Expectation
from thermo_fd.model import limits
from thermo_fd.model.formulas.expressions import Curve, Origin
from thermo_fd.model.formulas.parser import FUNCTIONS, Vocabulary
from thermo_fd.model.formulas.separation import Terms, separated

# Under this key, an experiment's merged tables have its name.
OWN_EXPERIMENT = "(experiment)"


class _Points(NamedTuple):
    """A curve's points as they are in the case, the parameters in its values, their terms, and the key of those."""

    knots: np.ndarray
    values: np.ndarray
    parameters: frozenset[str]
    terms: Terms | None
    key: str


def _sheet(table: Table, folder: Path, experiment: str | None) -> Sheet:
    """With `by`, an experiment has the rows of its name. The case itself has those of the first name."""
    formulas = {"time": column_formula(table, "x"), "measured": column_formula(table, "y")}
    data, group = read_data_file(table), None
    layout = data, folder, formulas, table.scope.values, Vocabulary(), {"time": "x", "measured": "y"}
    if data.by:
        names = list(Layout(*layout).groups)
        if "" in names:
            table.fail("by", f"line {Layout(*layout).groups[''][0][0]} of {data.file} has no value. Fill it in.")
        if (group := names[0] if experiment is None else same_name(experiment, names)) is None:
            table.fail("by", f"no row of {data.file} has the value '{experiment}'. {nearest(str(experiment), names)}")
    # Nothing says what a curve's columns measure, so each is compared with every label of its dimension.
    expected = dict.fromkeys(formulas, Expectation(None, list(table.scope.units.labels.values()), is_certain=False))
    sheet = Sheet(*layout, group=group, units=table.scope.units, expected=expected)
    sheet.remarks += taken_for(group, experiment) if group and experiment else []
    for role, key in (("time", "x"), *[("where", "where")] * bool(data.where)):
        table.scope.fix(sheet.parameters_in(role), table.key(key))
    return sheet


def _points_in_file(sheet: Sheet) -> _Points:
    x, y = sheet.evaluate("time"), sheet.evaluate("measured")
    sheet.require(~sheet.below, "a curve cannot hold a limit such as <0.01.", y)
    sheet.require(~sheet.undetected, "a curve cannot hold a value that was not detected. Write a number.", y)
    sheet.remarks += left_out(sheet.lines[~sheet.complete].tolist(), "with a missing cell")
    order = np.flatnonzero(sheet.complete)[np.argsort(x[sheet.complete], kind="stable")]
    if (repeated := np.flatnonzero(np.diff(x[order]) == 0)).size:
        raise InputError(
            f"{sheet.where}, line {sheet.lines[order[repeated[0] + 1]]}: x = {x[order[repeated[0]]]:g} comes twice."
        )
    terms = sheet.terms_of("measured")
    terms = terms and {factor: np.broadcast_to(array, len(y))[order] for factor, array in terms.items()}
    return _Points(x[order], y[order], sheet.parameters_in("measured"), terms, "y")


def _listed_points(table: Table) -> _Points:
    points = table.raw("points")
    if not (isinstance(points, list) and points and all(isinstance(p, list) and len(p) == 2 for p in points)):
        table.fail("points", f"expected a list of pairs, such as [[0, 0], [1, 0.5]], but got {describe(points)}.")
    knots = np.array([table.scope.number(x, f"{table.key('points')} (a first number)") for x, _ in points])
    if (backwards := np.flatnonzero(np.diff(knots) <= 0)).size:
        first, second = knots[backwards[0] : backwards[0] + 2]
        table.fail(
            "points",
            f'the first numbers must rise, but {second:g} follows {first:g}. For a jump, use interpolation = "step".',
        )
    values, formulas = zip(*(table.scope.with_formula(y, table.key("points")) for _, y in points), strict=True)
    parameters, terms = frozenset().union(*(formula.names for formula in formulas)), Terms()
    for row, formula in enumerate(formulas if parameters else ()):
        for factor, number in (separated(formula, parameters, {}) or {}).items():
            if len(terms) <= limits.CURVE_TERMS:
                terms.setdefault(factor, np.zeros(len(knots)))[row] = number
    return _Points(knots, np.array(values), parameters, terms, "points")


def _curve(name: str, table: Table, points: _Points) -> Curve:
    """Its values follow their parameters if they are a short sum of terms. If not, those parameters are fixed."""
    stepwise = table.text("interpolation", "linear", ("linear", "step")) == "step"
    curve = Curve(name=name, knots=points.knots, values=points.values, stepwise=stepwise)
    if not points.parameters:
        return curve
    if points.terms is None or len(points.terms) > limits.CURVE_TERMS:
        table.scope.fix(points.parameters, table.key(points.key))
        return curve
    terms = tuple((factor, replace(curve, values=values)) for factor, values in points.terms.items())
    return replace(curve, parameters=points.parameters, terms=terms)


def _table(curves: Table, name: str) -> Table:
    require_name(curves, name)
    if name in FUNCTIONS:
        curves.fail(name, "a function already has this name.")
    table = curves.table(name, ("points", "interpolation", "x", "y", *FILE_KEYS))
    if ("points" in table) == ("file" in table or "data" in table) or (
        "points" in table and set(table) - {"points", "interpolation"}
    ):
        curves.fail(name, "give either points, or file with x and y.")
    return table


def _origins_in_observations(root: Table, folder: Path) -> Iterator[Origin]:
    """Those that this experiment's data state. What is wrong with the data is said when they are read for a fit."""
    entries = root.peek("observations")
    for number, entry in enumerate(entries if isinstance(entries, list) else ()):
        with contextlib.suppress(InputError):
            table = Table(entry, f"observations.{number}", None, root.scope)
            if "time_origin" in table and ("by" in table or table.peek("experiment") == root.peek(OWN_EXPERIMENT)):
                formulas = {"time": column_formula(table, "time")}
                layout, own = (
                    (read_data_file(table), folder, formulas, root.scope.values, Vocabulary()),
                    root.peek(OWN_EXPERIMENT),
                )
                group = same_name(own, Layout(*layout).groups) if own and "by" in table else None
                yield from stated_origins([Sheet(*layout, group=group, units=root.scope.units)])


def _length_of_run(root: Table) -> float:
    """Infinite if it needs the definitions, which are read after the curves."""
    with contextlib.suppress(InputError):
        return Table(root.peek("time"), "time", None, root.scope).number("end")
    return math.inf


def _is_called(name: str, tables: object) -> bool:
    return bool(re.search(rf"(?<!\w){name}\s*\(", str(tables)))


def _on_one_clock(root: Table, sheets: Mapping[str, Sheet], folder: Path) -> dict[str, Sheet]:
    """Those with a clock that the case uses. The experiment starts when a log of what a wall is fed does."""
    others = [root.peek(table) for table in root if table not in ("curves", "experiments")]
    timed = {name: sheet for name, sheet in sheets.items() if sheet.origin and _is_called(name, others)}
    known, found = stated_origins(timed.values()), dict[str, Sheet]()
    if len(known) < len(timed):
        known += _origins_in_observations(root, folder)
    for feeds in (True, False):
        names = [name for name in timed if _is_called(name, root.peek("boundary")) == feeds]
        for name, sheet in zip(
            names, on_one_clock([timed[n] for n in names], known, _length_of_run(root)), strict=True
        ):
            assert sheet.origin is not None
            sheet.origin = sheet.origin._replace(certain=feeds or sheet.origin.certain)
            found[name] = sheet
            known.append(sheet.origin)
    return found


def read_curves(root: Table, folder: Path) -> dict[str, Curve]:
    curves, found = root.table("curves", None), {}
    tables = {name: _table(curves, name) for name in curves}
    with reading_once():
        own = root.peek(OWN_EXPERIMENT)
        sheets = {name: _sheet(table, folder, own) for name, table in tables.items() if "points" not in table}
    timed = _on_one_clock(root, sheets, folder)
    sheets |= timed
    for name, table in tables.items():
        found[name] = _curve(name, table, _points_in_file(sheets[name]) if name in sheets else _listed_points(table))
        if name in sheets:
            remarks = tuple(f"{table.path}.file: {remark}" for remark in dict.fromkeys(sheets[name].remarks))
            found[name] = replace(found[name], remarks=remarks, origin=timed[name].origin if name in timed else None)
    return found
