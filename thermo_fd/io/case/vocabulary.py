"""The names that a case adds to its formulas: [definitions] and [curves]."""

import graphlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from thermo_fd.errors import InputError, nearest
from thermo_fd.io.case.schema import Table, describe, formula, require_name
from thermo_fd.io.case.settings import FILE_KEYS, column_formula, read_data_file
from thermo_fd.model.expressions import Curve, Expression
from thermo_fd.model.parser import FUNCTIONS, Vocabulary, require_small


def _points_in_file(table: Table, folder: Path) -> np.ndarray:
    from thermo_fd.io.data.sheet import Sheet

    formulas = {"time": column_formula(table, "x"), "measured": column_formula(table, "y")}
    sheet = Sheet(
        read_data_file(table), folder, formulas, table.scope.values, Vocabulary(), {"time": "x", "measured": "y"}
    )
    table.scope.structural |= dict.fromkeys(sheet.parameters_used, table.path)
    x, y = sheet.evaluate("time"), sheet.evaluate("measured")
    sheet.require(~sheet.below, "a curve cannot hold a limit such as <0.01.", y)
    order = np.flatnonzero(sheet.complete)[np.argsort(x[sheet.complete], kind="stable")]
    if (repeated := np.flatnonzero(np.diff(x[order]) == 0)).size:
        raise InputError(
            f"{sheet.where}, line {sheet.lines[order[repeated[0] + 1]]}: x = {x[order[repeated[0]]]:g} comes twice."
        )
    return np.column_stack([x[order], y[order]])


def _listed_points(table: Table) -> np.ndarray:
    points = table.raw("points")
    if not (isinstance(points, list) and points and all(isinstance(p, list) and len(p) == 2 for p in points)):
        table.fail("points", f"expected a list of pairs, such as [[0, 0], [1, 0.5]], but got {describe(points)}.")
    found = np.array([[table.scope.number(entry, table.key("points")) for entry in point] for point in points])
    if (backwards := np.flatnonzero(np.diff(found[:, 0]) <= 0)).size:
        first, second = found[backwards[0] : backwards[0] + 2, 0]
        table.fail(
            "points",
            f'the first numbers must rise, but {second:g} follows {first:g}. For a jump, use interpolation = "step".',
        )
    return found


def _curve(curves: Table, name: str, folder: Path) -> Curve:
    require_name(curves, name)
    if name in FUNCTIONS:
        curves.fail(name, "a function already has this name.")
    table = curves.table(name, ("points", "interpolation", "x", "y", *FILE_KEYS))
    if ("points" in table) == ("file" in table) or ("points" in table and set(table) - {"points", "interpolation"}):
        curves.fail(name, "give either points, or file with x and y.")
    knots, values = (_listed_points(table) if "points" in table else _points_in_file(table, folder)).T
    return Curve(name, knots.copy(), values.copy(), table.text("interpolation", "linear", ("linear", "step")) == "step")


def _written_out(trees: Mapping[str, Expression]) -> dict[str, Expression]:
    """Each definition with the others that it uses put in."""
    done: dict[str, Expression] = {}
    try:
        for name in graphlib.TopologicalSorter(
            {n: sorted(t.names & trees.keys()) for n, t in trees.items()}
        ).static_order():
            done[name] = require_small(trees[name].substitute_all(done))
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise InputError(f"{trees[cycle[0]].key}: the definitions form a cycle: {' uses '.join(cycle)}.") from None
    return done


def read_vocabulary(root: Table, folder: Path, implied: Mapping[str, tuple[str, str]]) -> Vocabulary:
    """`implied` has the text and the key of other values that formulas may name, such as a porosity that varies."""
    curves, definitions = root.table("curves", None), root.table("definitions", None)
    functions = Vocabulary(None, curves={name: _curve(curves, name, folder) for name in curves})
    written = {name: entry for name, entry in implied.items() if name not in root.scope.values}
    for name in definitions:
        require_name(definitions, name)
        if name in root.scope.values:
            definitions.fail(name, "a parameter already has this name.")
        written[name] = definitions.raw(name), definitions.key(name)
    trees = {name: formula(*entry, functions) for name, entry in written.items()}
    return Vocabulary(frozenset(), _written_out(trees), functions.curves)


def check_definitions(vocabulary: Vocabulary, own_species: frozenset[str]) -> None:
    """Once every name is known: none may be taken twice, and no definition may use one that does not exist."""
    known = vocabulary.with_names(own_species)
    for name, tree in vocabulary.definitions.items():
        if known.knows(name):
            raise InputError(f"{tree.key}: a field or a coefficient's parameter already has the name '{name}'.")
        for used in sorted(used for used in tree.names if not known.knows(used)):
            hint = nearest(used, [*sorted(known.names or ()), *vocabulary.definitions])
            raise InputError(f"{tree.key}: the name '{used[:40]}' is not known. {hint}")
