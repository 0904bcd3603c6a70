"""A digest of all that a case's arrays depend on.

A table of the case counts unless it is listed here, and so does its order. So a new table or key needs no entry.
"""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import Any

import numpy as np

from thermo_fd.inputs.case.settings.general import SETTINGS_TABLES
from thermo_fd.model.case import Case
from thermo_fd.model.formulas.expressions import Curve
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.releases import corrections, quantity_options

# No solve reads these tables. A store passes those of the settings that it depends on.
_LEFT_OUT = (*SETTINGS_TABLES, "format", "labels", "units", "data_error", "experiments")
# These count by what they hold, wherever it was read from and in whatever order.
_BY_CONTENT = ("parameters", "definitions", "mesh", "curves")


def _encoded(value: Any) -> Iterator[bytes | memoryview]:
    """Bytes that no other value has: each container and each array states its size first."""
    if isinstance(value, np.ndarray):
        yield f"<{value.dtype} {value.shape}>".encode()
        yield np.ascontiguousarray(value).data
    elif isinstance(value, Mapping | list | tuple):
        yield f"<{len(value)}>".encode()
        for item in value.items() if isinstance(value, Mapping) else value:
            yield from _encoded(item)
    else:
        is_small_integer = type(value) is int and abs(value) < 2**53
        yield f"{float(value) if is_small_integer else value!a};".encode()


def digest(*values: Any) -> str:
    checksum = hashlib.sha256()
    for part in _encoded(values):
        checksum.update(part)
    return checksum.hexdigest()[:20]


def _mesh_content(mesh: Mesh) -> list[Any]:
    """The cells and the walls of a built-in mesh follow from its points."""
    return [mesh.points, mesh.divisions or [mesh.cells, mesh.boundaries, mesh.regions, mesh.refinements]]


def _curve_content(curve: Curve) -> list[Any]:
    return [curve.name, curve.stepwise, curve.knots, curve.values, [(repr(f), b.values) for f, b in curve.terms]]


def fingerprint(case: Case, *extras: Any) -> str:
    """The name of the folder for this case's stored work. `extras` has whatever else that work depends on."""
    tables = case.resolved
    curves = case.vocabulary.curves
    return digest(
        {name: tables[name] for name in sorted(tables) if name not in (*_LEFT_OUT, *_BY_CONTENT)},
        sorted(case.parameters.items()),
        sorted(tables.get("definitions", {}).items()),
        {key: value for key, value in tables["mesh"].items() if key != "file"},
        _mesh_content(case.mesh),
        [_curve_content(curves[name]) for name in sorted(curves)],
        # An analysis may change these in a case that is already read.
        [astuple(case.time), case.classes.sizes, case.averaged_jumps],
        # The default quantities are in no table.
        [repr(case.quantities), quantity_options(case)],
        [node.curve.name for quantity in case.quantities.values() for node in quantity.expression.walk() if node.curve],
        sorted(case.settings.solver.petsc.items()),
        case.units.base,
        corrections(case),
        extras,
    )
