"""Measures of walls by name, and a warning where a bare number in a functional is not the mesh's own tag."""

from collections.abc import Iterable, Iterator
from typing import Any

import firedrake as fd
import numpy as np

from thermo_fd.fem.exchange.meshes import FiredrakeMesh, boundary_marker
from thermo_fd.fem.terms import Measure
from thermo_fd.model.case import ELSEWHERE, Case
from thermo_fd.model.geometry.lattice import SIDES
from thermo_fd.model.geometry.mesh import find_rows


def wall_measure(case: Case, mesh: FiredrakeMesh, name: str) -> Measure:
    case.facets_of(name, f"ds({name!r})")
    marker = int(name) if mesh is case.mesh.original.value else boundary_marker(case.mesh, name)
    return fd.ds(marker, domain=mesh)


def _is_own_tag(case: Case, number: int) -> bool:
    """The tags of a built-in shape are taken to be those of Firedrake's own: 1 is left, 2 is right, and so on."""
    mesh, sides = case.mesh, [side for pair in SIDES for side in pair]
    name = sides[number - 1] if mesh.divisions and number <= len(sides) else str(number)
    if name not in mesh.boundaries or number > len(case.walls):
        return False
    return np.array_equal(
        np.sort(find_rows(mesh.exterior[0], mesh.boundaries[name])), np.sort(case.walls[number - 1].facets)
    )


def bare_number_warnings(case: Case, mesh: FiredrakeMesh, forms: Iterable[Any]) -> Iterator[str]:
    """`mesh` is the solver's own, whose markers count the case's walls."""
    named = {boundary_marker(case.mesh, name) for name in case.mesh.boundaries}
    integrals = [integral for form in forms for integral in form.integrals() if integral.ufl_domain() is mesh]
    markers = (np.ravel(i.subdomain_id()).tolist() for i in integrals if i.integral_type() == "exterior_facet")
    for number in sorted({n for part in markers for n in part if isinstance(n, int) and n > 0} - named):
        if not _is_own_tag(case, number):
            wall = case.walls[number - 1].name if number <= len(case.walls) else None
            meaning = {None: "no wall", ELSEWHERE: "the walls that the case does not name"}.get(
                wall, f"boundary.{wall}"
            )
            yield (
                f"ds({number}) is {meaning} here, not the mesh's own tag {number}. Name the wall instead, as in "
                f"simulation.ds({next(iter(case.mesh.boundaries), 'NAME')!r})."
            )
