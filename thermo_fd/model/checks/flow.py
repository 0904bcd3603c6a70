"""Checks of a case whose flow is solved, made before anything is solved."""

from collections.abc import Iterator

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.errors import InputError
from thermo_fd.model.case import Case, Wall, Well
from thermo_fd.model.checks.scales import sampled_times
from thermo_fd.model.evaluation import Values, evaluate_at
from thermo_fd.model.fields import HEAD
from thermo_fd.model.formulas.expressions import ZERO, Expression

# Beyond this share of what is supplied, a surplus of water is no error of the mesh.
WORST_SURPLUS = 0.02
NO_WAY_OUT = "Give a wall head = { value = ... }, or make the rates sum to zero."


def cells_across(case: Case, well: Well) -> float:
    """How many cells its diameter spans."""
    mesh = case.mesh
    corners = mesh.points[mesh.cells_at(mesh.locate(np.array([well.at]))[0])[0]]
    return float(2 * well.radius / np.ptp(corners, axis=0).max())


def _integral(case: Case, expression: Expression, points: np.ndarray, sizes: np.ndarray, time: float) -> np.ndarray:
    """Each facet's or cell's part."""
    rings = 2 * np.pi * points[:, 0] if case.axisymmetric else 1
    return evaluate_at(case, expression, points, case.parameters, time) * sizes * rings


def _supplies(case: Case, time: float) -> Iterator[np.ndarray]:
    mesh, anywhere = case.mesh, case.mesh.points[:1]
    for wall in case.walls:
        if (condition := wall.conditions[HEAD][0]).kind == "flux":
            corners = mesh.points[mesh.exterior[0][wall.facets]]
            edges = corners[:, 1:] - corners[:, :1]
            areas = np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))) / max(1, mesh.dimension - 1)
            yield _integral(case, condition.data, corners.mean(axis=1), areas, time)
    rates = [walls[HEAD][0].data for walls in case.boundaries.values() if walls[HEAD][0].kind == "rate"]
    for rate in (*rates, *(case.coefficients[well.rate][0] for well in case.wells)):
        yield evaluate_at(case, rate, anywhere, case.parameters, time)
    for source in case.coefficients.get("water_source", ()):
        yield from (_integral(case, source, piece.centres, piece.volumes, time) for piece in mesh.pieces())


def _require_a_way_out(case: Case) -> None:
    data = [wall.conditions[HEAD][0].data for wall in case.walls]
    data += [
        entry for name in (*(w.rate for w in case.wells), "water_source") for entry in case.coefficients.get(name, ())
    ]
    if "deposit_volume" in case.live_terms(case.parameters):
        raise InputError(
            "medium.deposit_volume: the water that the deposit pushes out has no way out. "
            "Give a wall head = { value = ... }."
        )
    is_judged_in_the_run = case.families.used_by(data) or case.porosity_drives_flow
    for time in () if is_judged_in_the_run else sampled_times(case, case.parameters, data):
        supplies = np.concatenate([[0], *_supplies(case, time)])
        if abs(supplies.sum()) > WORST_SURPLUS * np.abs(supplies).sum():
            enters, leaves = supplies[supplies > 0].sum(), abs(supplies[supplies < 0].sum())
            raise InputError(
                f"flow: the water has no way {'out' if enters > leaves else 'in'}. No wall has a given head, yet "
                f"{enters:.4g} enters and {leaves:.4g} leaves{f' at t = {time:.4g}' * bool(time)}. {NO_WAY_OUT}"
            )


def check_flow(case: Case) -> None:
    if not case.mesh.is_simplicial:
        raise InputError("flow: it keeps water exactly only on lines, triangles and tetrahedra. Mesh with triangles.")
    for well in case.wells:
        if case.mesh.locate(np.array([well.at]))[0][0] < 0:
            raise InputError(f"wells.{well.name}.at: the point {list(well.at)} is outside the mesh.")
        if well.name in case.mesh.boundaries:
            raise InputError(f"wells.{well.name}: a boundary has this name too. Choose another.")
        if (across := cells_across(case, well)) < 1 - 1e-9 and case.settings.accuracy.tolerance is None:
            raise InputError(
                f"wells.{well.name}.radius: the well is under a cell, as it is only {across:.2g} of one across. Refine "
                "the mesh there, or widen the well, which changes the flow only within it."
            )
    if not any(wall.conditions[HEAD][0].kind == "value" for wall in case.walls):
        _require_a_way_out(case)


def is_open(wall: Wall) -> bool:
    return wall.conditions[HEAD][0].kind != "no-flow"


def heat_warnings(case: Case, values: Values) -> Iterator[Doubt]:
    fed = [place for place in case.openings if place.conditions["theta"][0].kind == "inflow"]
    heated = fed or any(wall.conditions["theta"][0].data != ZERO for wall in case.walls)
    varies = heated or case.families["theta"].initial[0].varies_in_space or case.families["theta"].source[0] != ZERO
    if not case.carries_heat and (fed or (case.solves_flow and varies and "advect_heat" not in case.written["model"])):
        text = "not given, so the water does not carry the heat. Give it, or set model.advect_heat."
        yield Doubt(Kind.MEANING, "medium.heat_capacity", f"medium.heat_capacity: {text}")
    elif "heat_dispersivity" in case.live_terms(values) and not case.carries_heat:
        yield Doubt(Kind.UNUSED, "medium.heat_dispersivity", "medium.heat_dispersivity: it needs medium.heat_capacity.")
