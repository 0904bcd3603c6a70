"""A caller's `values`, sorted into plain data and what pyadjoint can follow."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import firedrake as fd
import pyadjoint
import ufl

from thermo_fd.errors import InputError, require_type
from thermo_fd.fem.exchange.bridge import Bridges, is_number, mesh_of
from thermo_fd.fem.exchange.importing import components
from thermo_fd.model.case import Case
from thermo_fd.model.formulas.expressions import given_key, given_leaf

_FLOWS = ("velocity", "darcy_flux")


class Sorted(NamedTuple):
    """`plain` has numbers and arrays. `tapeable` has AdjFloats, and Functions that a `Bridge` can read."""

    plain: dict[str, Any]
    tapeable: dict[str, Any]


def _leaves(case: Case, name: str) -> list[str]:
    """The case's own Firedrake values that a name in `values` stands for, such as the components of "velocity"."""
    keys = [f"{table}.{name}" for table in ("parameters", "definitions", "model", "medium")]
    if sized := re.fullmatch(r"(\D+)([1-9]\d*)", name):
        keys += [f"model.{sized[1]}.{int(sized[2]) - 1}", *[f"model.{sized[1]}"] * (case.species == int(sized[2]) == 1)]
    for key in keys:
        for leaves in ([given_leaf(key)], [given_leaf(f"{key}.{axis}") for axis in range(case.mesh.dimension)]):
            if case.given.keys() >= set(leaves):
                return leaves
    return []


def _scalars(case: Case, values: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        require_type(name, str, "values", "parameters' names as keys")
        from_firedrake = isinstance(value, ufl.core.ufl_type.UFLObject | ufl.core.expr.Expr | ufl.BaseForm)
        parts = components(value, f"values: {name}") if from_firedrake else [value]
        names = [name] if name in case.parameters else _leaves(case, name) or [name]
        if name in _FLOWS and names == [name] and name not in case.parameters:
            raise InputError(
                f"values: to vary {name}, give the case a Function there, or write it with a parameter for each axis."
            )
        if len(parts) != len(names):
            raise InputError(f"values: {name} has {len(names)} component(s), but its value has {len(parts)}.")
        yield from zip(names, parts, strict=True)


def _current(case: Case) -> dict[str, Any]:
    """The case's Firedrake values as they are now, where they live on the mesh that is solved on."""
    originals = {leaf: given.original.value for leaf, given in case.given.items()}
    mesh = case.mesh.original.value
    return {leaf: value for leaf, value in originals.items() if value is not None and mesh_of(value, leaf) is mesh}


def off_the_tape(case: Case) -> list[str]:
    """The keys of the case's Functions that no gradient can reach, since it is solved on another mesh."""
    current = _current(case)
    left = {leaf: given.original.value for leaf, given in case.given.items() if leaf not in current}
    return [given_key(leaf) for leaf, v in left.items() if v is not None and ufl.algorithms.extract_coefficients(v)]


def sorted_values(case: Case, bridges: Bridges, values: Mapping[str, Any] | None) -> Sorted:
    """An expression is interpolated here, which Firedrake tapes if annotation is on."""
    require_type(values, (Mapping, type(None)), "values", "a dict from parameters' names to values")
    found = Sorted({}, {})
    for name, value in {**_current(case), **dict(_scalars(case, values or {}))}.items():
        key = f"values: {name}"
        if isinstance(value, pyadjoint.AdjFloat):
            found.tapeable[name] = value
        elif not isinstance(value, ufl.core.expr.Expr):
            found.plain[name] = value
        elif (mesh := mesh_of(value, key)) is None:
            found.plain[name] = float(value)
        elif isinstance(value, fd.Function) and is_number(value):
            found.tapeable[name] = value
        else:
            found.tapeable.update(bridges.to(mesh, key).sampled(name, value))
    case.require_variable(
        [name for name in found.tapeable if name in (values or ()) and name not in case.given], "values"
    )
    return found
