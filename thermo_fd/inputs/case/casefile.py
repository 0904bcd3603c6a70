"""Loading a case: the TOML file, the overrides, and the tables that state the problem."""

import math
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from thermo_fd.errors import InputError, nearest, require_type
from thermo_fd.inputs.case.curves import OWN_EXPERIMENT
from thermo_fd.inputs.case.given import PlainCopy, given_fields, with_fields_as_definitions
from thermo_fd.inputs.case.physics import ModelReader, read_mollifier
from thermo_fd.inputs.case.quantities import read_quantities
from thermo_fd.inputs.case.schema import REQUIRED, Scope, Table, describe, require_name
from thermo_fd.inputs.case.settings.general import SETTINGS_TABLES, read_settings
from thermo_fd.inputs.case.sizes import EXTRA_SIZES, VESSEL, is_vessel, says_vessel, with_vessels, without_places
from thermo_fd.inputs.case.units import read_units, with_checked_units
from thermo_fd.inputs.text import read_text
from thermo_fd.model import limits
from thermo_fd.model.case import Case, Time
from thermo_fd.model.checks.flow import check_flow
from thermo_fd.model.checks.values import check_quantities, check_regions, check_values
from thermo_fd.model.geometry import meshing
from thermo_fd.model.geometry.given import GivenMesh
from thermo_fd.model.geometry.lattice import SHAPES, Extent, Lattice
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.sizes.classes import Classes
from thermo_fd.model.timing.timegrid import count_steps

CaseSource = str | os.PathLike[str] | Mapping[str, Any] | Case

_TABLES = (
    *("format", "parameters", "mesh", "time", "model", "mollifier", "aggregation", "initial", "source"),
    *(
        "definitions",
        "curves",
        "sizes",
        "medium",
        "flow",
        "wells",
        "sites",
        "solutes",
        "boundary",
        "quantities",
        "data_error",
        "experiments",
        "labels",
        "units",
        *SETTINGS_TABLES,
    ),
)
_MESH_KEYS = ("shape", "size", "cells", "origin", "stretch", "file", "refine", "jumps", "axisymmetric", "firedrake")
_FORMAT = 1
_USE_REFINE = "the mesh is a Firedrake mesh. To make it finer, use mesh.refine."
# With accuracy.tolerance and no step, the search starts from this many. That is cheap, and has two coarser twins.
_FIRST_STEPS = 100
# The same for the cells along the longest axis, by dimension.
_FIRST_CELLS = {1: 48, 2: 16, 3: 8}


def load_case(source: CaseSource, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case from a TOML file, from a dict of its tables, or from another case.

    Args:
        source: The path, the dict or the Case. A dict's file names are relative to the current folder.
        overrides: Values by dotted key, as `--set` gives them. A dict as a value replaces that whole table.

    Returns:
        A Case, which every command takes. Bad input raises InputError, which names the key.

    Example:
        >>> thermo_fd.load_case(thermo_fd.example("column"), {"time.end": 5.0}).time.end
        5.0
        >>> mesh = {"shape": "interval", "size": [1], "cells": [20]}  # docs/case-file.md has all the keys
        >>> tables = {"mesh": mesh, "time": {"end": 1, "step": 0.1}, "model": {"species": 1, "D": 0.1}}
        >>> thermo_fd.load_case(tables).parameters["D1"]
        0.1
    """
    require_type(source, (str, os.PathLike, Mapping, Case), "case", "a path, a dict of tables or a Case")
    require_type(overrides, (Mapping, type(None)), "overrides", "a dict of dotted keys")
    if isinstance(source, Case):
        if not overrides:
            return source
        data, folder = source.written, source.folder
    elif isinstance(source, Mapping):
        data, folder = source, Path.cwd()
    else:
        data, folder = (
            parse_toml(read_text(Path(source), limits.CASE_BYTES, "case file"), str(source)),
            Path(source).parent,
        )
    plain = PlainCopy()
    tables = plain(data)
    for key, value in (overrides or {}).items():
        _override(tables, str(key), plain(value, str(key)))
    return case_of(tables, folder.absolute())


def with_resolution(case: Case, keys: Mapping[str, Any]) -> Case:
    """With another mesh and other steps, but the same settings."""
    return replace(load_case(case, keys), settings=case.settings)


def with_classes(case: Case, classes: Classes) -> Case:
    """With other size classes, and all else as it is, even where that is no longer as it was written."""
    keys: dict[str, Any] = {"sizes.per_doubling": classes.per_doubling}
    keys |= {"sizes.largest": classes.largest} if classes.largest != case.classes.largest else {}
    other = load_case(case, keys | ({EXTRA_SIZES: list(classes.extra)} if classes.extra else {}))
    sized = ("species", "families", "coefficients", "aggregation", "boundaries", "wells", "vocabulary", "written")
    return replace(
        case,
        quantities={
            name: replace(q, expression=other.sizing.renewed(q.expression)) for name, q in case.quantities.items()
        },
        resolved={**case.resolved, "sizes": other.resolved["sizes"]},
        **{name: getattr(other, name) for name in sized},
    )


def experiment(case: Case, name: str) -> Case:
    """The case with the tables of [experiments.NAME] merged over its own."""

    def merged(base: Any, changes: Any, path: tuple[str, ...] = ()) -> Any:
        # A boundary condition or a quantity is one value, although it is written as a table.
        whole = (len(path), *path[:1]) in ((3, "boundary"), (2, "quantities"), (2, "curves"))
        if whole or not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
            return changes
        return {**base, **{key: merged(base.get(key), value, (*path, key)) for key, value in changes.items()}}

    own = case.written["experiments"][name]
    base = without_places(case.written) if says_vessel(own) and not case.vessel else case.written
    try:
        return case_of(merged(base, own) | {OWN_EXPERIMENT: name}, case.folder)
    except InputError as error:
        raise InputError(f"experiments.{name}: {error}") from None


def parse_toml(text: str, where: str) -> dict[str, Any]:
    # tomllib takes time and memory quadratic in the depth of a dotted key.
    if re.search(r"^[ \t\[]*(?:[\w\"' -]++\.){40}", text, re.MULTILINE):
        raise InputError(f"{where}: a dotted key is nested too deeply.")
    try:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # as pasted from a web page
    except RecursionError:
        raise InputError(f"{where}: the lists or tables are nested too deeply.") from None
    except ValueError as error:
        lines, place = text.split("\n"), re.search(r"line (\d+)", str(error))
        shown = f" The line is: {lines[int(place[1]) - 1].strip()[:80]!r}" if place else ""
        raise InputError(f"{where}: this is not valid TOML: {error}.{shown}") from None


def _override(tables: dict[str, Any], key: str, value: Any) -> None:
    parts = [quoted or bare.strip() for quoted, bare in re.findall(r'\s*"([^"]*)"\s*|([^.]+)', key)]
    if not 0 < len(parts) < 12:
        raise InputError(f"--set: {key[:60]!r} is not a key.")
    target: Any = tables
    for depth, part in enumerate(parts):
        index: Any = part
        if isinstance(target, list) and re.fullmatch("[0-9]{1,6}", part) and int(part) < len(target):
            index = int(part)
        elif not isinstance(target, dict):
            raise InputError(f"{key}: {'.'.join(parts[:depth])} is {describe(target)}, and has no entry '{part}'.")
        if depth == len(parts) - 1:
            target[index] = value
        else:
            target = target.setdefault(index, {}) if isinstance(target, dict) else target[index]


def _read_parameters(root: Table) -> None:
    table = root.table("parameters", None)
    for name in table:
        require_name(table, name)
        value = table.raw(name)
        try:
            root.scope.values[name] = Scope().number(value, table.key(name))
        except InputError as error:
            raise InputError(f"{error} (A parameter is a number, and cannot use other names.)") from None


def _read_time(root: Table, chosen_later: bool) -> Time:
    table = root.table("time", ("end", "step", "scheme", "grading", "blocking"), required=True)
    end = table.number("end", above=0)
    time = Time(
        end,
        table.number("step", end / _FIRST_STEPS if chosen_later else REQUIRED, above=0),
        table.text("scheme", "bdf2" if chosen_later else "euler", ("euler", "bdf2")),
        grading=table.integer("grading", None, 0, limits.GRADING) or 0,
        implicit_blocking=table.text("blocking", None, ("explicit", "implicit")) == "implicit",
    )
    limits.require_at_most(time.end / time.step, limits.STEPS, "time.step", "steps")
    return time


def _first_cells(size: list[float]) -> list[int]:
    """Where the search for a mesh starts: cells that are about as long as they are wide."""
    return [4 * max(1, round(_FIRST_CELLS[len(size)] * length / max(size) / 4)) for length in size]


def _is_ready_made(mesh: Table) -> bool:
    return "file" in mesh or "firedrake" in mesh


def _per_axis(table: Table, key: str, dimension: int, default: float) -> list[float]:
    written = table.per_axis(key, dimension) if key in table else [default] * dimension
    return [table.scope.number(entry, table.key(key)) for entry in written]


def _growths(table: Table, divisions: list[int]) -> list[float]:
    stretch = _per_axis(table, "stretch", len(divisions), 1.0)
    if not all(1 / limits.STRETCH <= ratio <= limits.STRETCH for ratio in stretch):
        table.fail("stretch", f"it is the last cell over the first, from {1 / limits.STRETCH:g} to {limits.STRETCH:g}.")
    return [math.log(ratio) * count / max(1, count - 1) for ratio, count in zip(stretch, divisions, strict=True)]


def _read_mesh(table: Table, folder: Path, fields: int, chosen_later: bool) -> Mesh:
    if table.peek("shape") == VESSEL:
        table.text("shape")
        return Lattice([1.0], [1])
    levels = table.integer("refine", 0, 0, limits.REFINEMENTS)

    def require_small(cells: float, dimension: int, key: str) -> None:
        key = "mesh.refine" if levels and cells <= limits.CELLS else key
        cells *= 2.0 ** (dimension * levels)
        limits.require_at_most(cells, limits.CELLS, key, "cells")
        unknowns = cells / math.factorial(dimension) * fields
        limits.require_at_most(unknowns, limits.UNKNOWNS, f"{key} and model.species", "unknowns")

    if clash := [
        name for name in ("shape", "size", "cells", "origin", "stretch") if name in table and _is_ready_made(table)
    ]:
        table.fail(clash[0], "give either mesh.file or a shape, not both." if "file" in table else _USE_REFINE)
    if "firedrake" in table:
        require_type(table.raw("firedrake"), GivenMesh, "mesh", "a Firedrake mesh")
        mesh = table.raw("firedrake").mesh
        require_small(len(mesh.cells), mesh.dimension, "mesh")
    elif "file" in table:
        from thermo_fd.inputs.mesh.gmsh import read_gmsh

        mesh = read_gmsh(folder / table.text("file"))
        require_small(len(mesh.cells), mesh.dimension, "mesh.file")
    else:
        dimension = SHAPES[table.text("shape", choices=SHAPES)]
        size = [table.scope.number(length, "mesh.size") for length in table.per_axis("size", dimension)]
        if not all(1e-30 < length < 1e30 for length in size):
            table.fail("size", f"every length must be positive, between 1e-30 and 1e30, but they are {size}.")
        counts = table.per_axis("cells", dimension, _first_cells(size) if chosen_later else REQUIRED)
        divisions = [table.whole("cells", count, 1, limits.CELLS) for count in counts]
        require_small(math.prod(divisions) * math.factorial(dimension), dimension, "mesh.cells")
        extents = map(Extent, size, _per_axis(table, "origin", dimension, 0.0), _growths(table, divisions))
        return Lattice(list(extents), [count * 2**levels for count in divisions])
    for _ in range(levels):
        mesh = meshing.refined(mesh)
    return mesh


def case_of(tables: dict[str, Any], folder: Path) -> Case:
    """Reads all that it can before the mesh, which may be slow to make, so that a typo is answered at once."""
    scope, vessel = Scope(), is_vessel(tables)
    root = Table(
        with_fields_as_definitions(with_vessels(tables)),
        "",
        (*_TABLES, *{OWN_EXPERIMENT, EXTRA_SIZES} & tables.keys()),
        scope,
    )
    if root.raw("format", _FORMAT) != _FORMAT:
        root.fail("format", f"this release reads case files of format {_FORMAT}. Upgrade thermo_fd.")
    scope.units = read_units(root)
    _read_parameters(root)
    mesh_table = root.table("mesh", _MESH_KEYS, required=True)
    reader = ModelReader(root, folder, vessel)
    chosen_later = "tolerance" in root.table("accuracy", None)
    time, mollifier = _read_time(root, chosen_later), read_mollifier(root)
    for name in (labels := root.table("labels", None)):
        labels.text(name)
    experiments = root.table("experiments", None)
    limits.require_at_most(len(list(experiments)), limits.EXPERIMENTS, "experiments", "tables")
    for name in experiments:
        Table(experiments.written(name), experiments.key(name), _TABLES, scope)
    mesh = None
    if _is_ready_made(mesh_table):
        # The dimension is in the file, so the keys are first checked as far as they can be without it.
        reader.all_but_the_flow(3)
        read_settings(root, None, reader.reading_scope(3), list(experiments))
        mesh = _read_mesh(mesh_table, folder, len(reader.fields), chosen_later)
    dimensions = {**SHAPES, VESSEL: 1}
    dimension = mesh.dimension if mesh else dimensions[mesh_table.text("shape", REQUIRED, dimensions)]
    problem = reader.read(dimension)
    settings = read_settings(root, dimension, reader.reading_scope(dimension), list(experiments))
    quantities = read_quantities(
        root, dimension, reader.reading_scope(dimension), problem["families"], settings.observations
    )
    case = Case(
        parameters=reader.parameters,
        mesh=mesh or _read_mesh(mesh_table, folder, len(reader.fields), chosen_later),
        structural=scope.structural,
        in_analyses=scope.in_analyses,
        time=time,
        species=reader.species,
        vessel=vessel,
        mollifier=mollifier,
        averaged_jumps=mesh_table.text("jumps", None, ("sampled", "averaged")) == "averaged",
        axisymmetric="axisymmetric" in mesh_table and mesh_table.flag("axisymmetric", False),
        quantities=quantities,
        settings=settings,
        units=scope.units,
        written=tables,
        resolved=root.resolved,
        folder=folder,
        given={field.leaf: field for field in given_fields({k: v for k, v in tables.items() if k != "experiments"})},
        **problem,
    )
    _check(case := with_checked_units(case, root))
    return case


def _check_labels(case: Case) -> None:
    known = [*"txyz", *case.parameters, *case.quantities, *case.families.fields, *(f.name for f in case.families)]
    known += case.settings.estimate.derived
    for table, names in (("labels", case.resolved.get("labels", ())), ("units", case.units.labels)):
        for name in (name for name in names if name not in (*known, "time")):
            raise InputError(
                f"{table}.{name}: it is no coordinate, parameter, field or quantity. {nearest(name, known)}"
            )


def _check(case: Case) -> None:
    if not case.can_couple and (coupled := case.live_terms(case.parameters) & {"T", "F"}):
        raise InputError(
            f"mollifier.radius: it is required, because model.{min(coupled)} is not zero. "
            'Only model.coupling = "conservative" can use the plain gradient.'
        )
    if case.mollifier and not 1e-9 < case.mollifier.width / (extent := np.ptp(case.mesh.points, axis=0).max()) < 100:
        raise InputError(f"mollifier.radius: {case.mollifier.radius:g} is out of scale with a domain {extent:g} long.")
    if case.time.grading:
        limits.require_at_most(count_steps(case), limits.STEPS, "time.step and time.grading", "steps")
    if case.axisymmetric and case.mollifier:
        raise InputError(
            'mollifier: its ball is not right on an axisymmetric mesh. Use model.coupling = "conservative".'
        )
    if case.axisymmetric and (case.mesh.dimension == 3 or case.mesh.points[:, 0].min() < 0):
        raise InputError("mesh.axisymmetric: x is the radius, so it cannot be negative, and the mesh cannot be 3D.")
    check_regions(case)
    if OWN_EXPERIMENT not in case.written or not case.vessel:  # it leaves out the quantities that need a place
        _check_labels(case)
    check_values(case, case.parameters)
    if case.solves_flow:
        check_flow(case)
    check_quantities(case)
    settings = case.settings
    case.require_variable(settings.sensitivity.parameters or (), "sensitivity.parameters")
    case.require_quantities(settings.sensitivity.quantities or (), "sensitivity.quantities")
    case.require_variable(settings.uq.uncertain, "uncertain")
    case.require_variable(settings.estimate.unknowns, "estimate")
