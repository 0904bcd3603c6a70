"""Warnings of a mesh or a time step that is too coarse for the case, each with a remedy that works."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model import limits
from thermo_fd.model.case import Case, role_of
from thermo_fd.model.checks.flow import cells_across
from thermo_fd.model.checks.sampling import Probe, cells_cut_by_jumps, resistance_in_doubt
from thermo_fd.model.checks.scales import cell_peclet, largest_cell_peclet
from thermo_fd.model.evaluation import ON_CELLS, Values, largest
from thermo_fd.model.formulas.expressions import Expression
from thermo_fd.model.geometry.mesh import Mesh
from thermo_fd.model.timing.timegrid import TimeGrid

CELLS_PER_MOLLIFIER_WIDTH = 1.5
_MOST_RESISTANCE_IN_DOUBT = 0.02
# BDF2 takes an Euler step after each jump. So few of those cannot lower its order.
_MOST_RESTARTS = 8
# More of them do, once they are this share of the steps.
_MOST_RESTARTED_SHARE = 0.1


def finer_mesh(case: Case, factor: float, along: np.ndarray | None = None) -> str:
    """How to ask for a mesh that is `factor` times finer, along the given axes or all of them."""
    if case.mesh.divisions is None:
        levels = max(1, math.ceil(math.log2(factor)))
        return f"raise mesh.refine by {levels} ({case.mesh.cell_count * 2 ** (levels * case.mesh.dimension)} cells)"
    factors = np.where(True if along is None else along, np.full(case.mesh.dimension, factor), 1)
    cells = [math.ceil(count * f - 1e-9) for count, f in zip(case.mesh.divisions, factors, strict=True)]
    refine = case.resolved["mesh"].get("refine")
    return f"use mesh.cells = {cells}{' and mesh.refine = 0' if refine else ''}"


def rounded_down(step: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(step)) - 1)
    return float(f"{math.floor(step / unit * (1 + 1e-9)) * unit:.2g}")


def shorter_step(step: float) -> str:
    return f"time.step = {rounded_down(step):g}"


def jumping_coefficients(case: Case) -> list[Expression]:
    """Those that are constant on each cell, and that a formula makes jump in space. One species stands for all."""
    on_cells = (entries[0] for name, entries in case.coefficients.items() if role_of(name) in ON_CELLS)
    return [entry for entry in on_cells if any(node.jumps and node.varies_in_space for node in entry.walk())]


def jumps_inside_cells(case: Case, mesh: Mesh) -> bool:
    """Whether this mesh lacks faces on a jump of such a coefficient. Its error then falls slowly, and by fits."""
    on_mesh = replace(case, mesh=mesh)
    return any(len(cells_cut_by_jumps(on_mesh, entry, case.parameters)) for entry in jumping_coefficients(case))


def _probes(case: Case, values: Values, changed: frozenset[str] | None) -> Iterator[tuple[Expression, Probe, bool]]:
    """Each of the case's data, its probe, and whether it is read only at the start."""
    entries: list[tuple[Expression, np.ndarray | None, bool]] = [(e, None, True) for e in case.initial]
    entries += [(e, None, False) for group in case.coefficients.values() for e in group]
    entries += [(e, None, False) for family in case.families for e in family.source]
    for wall in case.walls:
        vertices = case.mesh.vertices_of(wall.facets)
        entries += [(c.data, vertices, False) for conditions in wall.conditions.values() for c in conditions]
    # One species stands for the others, which nearly always share its shape.
    tried: set[str] = set()
    on_cells = {e.key for name, group in case.coefficients.items() if role_of(name) in ON_CELLS for e in group}
    for expression, on_wall, initial in entries:
        is_due = changed is None or not changed.isdisjoint(expression.names)
        if is_due and expression.key not in tried and (expression.varies_in_space or "t" in expression.names):
            tried.add(expression.key)
            yield expression, Probe(case, expression, values, on_wall, expression.key in on_cells), initial


def missed_data(case: Case, values: Values, changed: Iterable[str] | None = None) -> list[Doubt]:
    """Data that fall between the vertices or the steps. With `changed`, only those that use these parameters."""
    names, found = None if changed is None else frozenset(changed), []
    for expression, probe, initial in _probes(case, values, names):
        if (factor := probe.finer_mesh_needed(0.0 if initial else None)) > 1:
            axes = np.array([axis in expression.names for axis in "xyz"[: case.mesh.dimension]])
            affordable = case.mesh.cell_count * factor ** axes.sum() <= limits.CELLS
            remedy = f"{finer_mesh(case, factor, axes)}, or " * bool(affordable)
            found.append(
                Doubt(
                    Kind.RESOLUTION,
                    expression.key,
                    f"The mesh misses {expression.key}: it changes faster than the cells can follow, so the results "
                    f"may be far off, beyond their error bars. To resolve it, {remedy}widen its narrow features.",
                )
            )
        if not initial and (factor := probe.shorter_step_needed()) > 1:
            found.append(
                Doubt(
                    Kind.RESOLUTION,
                    expression.key,
                    f"The time step misses {expression.key}: it changes faster than the steps can follow, so the "
                    f"results may be far off, beyond their error bars. Use {shorter_step(case.time.step / factor)}, "
                    "or write a short event as pulse(t, start, stop), whose edges the steps land on.",
                )
            )
    for name, entries in case.coefficients.items():
        if role_of(name) in ("K", "D") and (names is None or not names.isdisjoint(entries[0].names)):
            doubt = resistance_in_doubt(case, entries[0], values)
            if doubt > _MOST_RESISTANCE_IN_DOUBT:
                found.append(
                    Doubt(
                        Kind.RESOLUTION,
                        entries[0].key,
                        f"{entries[0].key} jumps inside cells, and each cell takes the value at its centre. That "
                        f"changes the resistance to diffusion by {doubt:.0%}, and refining may not show it. Choose a "
                        "mesh with faces on the jumps, such as a Gmsh file with a region for each layer.",
                    )
                )
    return found


def coarse_mesh_warnings(case: Case, values: Values, live: frozenset[str]) -> list[Doubt]:
    found, mesh = [], case.mesh
    if case.mollifier and live & {"T", "F"} and case.mollifier.width < CELLS_PER_MOLLIFIER_WIDTH * mesh.h:
        remedy = finer_mesh(case, CELLS_PER_MOLLIFIER_WIDTH * mesh.h / case.mollifier.width)
        found.append(
            Doubt(
                Kind.RESOLUTION,
                "mollifier.radius",
                f"The mesh cannot resolve the mollifier: its width is {case.mollifier.width:.3g} and h is "
                f"{mesh.h:.3g}. Raise mollifier.radius, or {remedy}.",
            )
        )
    for family in (family for family in case.families if family.has_walls and not case.stabilised):
        if (peclet := cell_peclet(case, values, family)) > 2 + 1e-9:
            what = {"heat": "temperatures", "mobile": "concentrations"}.get(family.kind, f"values of {family.name}")
            remedy = f"For enough cells, {finer_mesh(case, peclet / 2, largest(case, case.flow, values) > 0)}."
            remedy += ' Or set model.stabilisation = "supg".' * (mesh.dimension > 1)
            if peclet > 1e9:
                remedy = f"Give {family.name} a diffusivity or a dispersivity."
            found.append(
                Doubt(
                    Kind.RESOLUTION,
                    "mesh",
                    f"The cell Péclet number is {peclet:.3g}, and {what} oscillate above 2. {remedy}",
                )
            )
    return found


def refinement_needed(case: Case, values: Values) -> tuple[np.ndarray, float]:
    """By how much to divide h along each axis, and the step, for none of the warnings here to apply."""
    mesh, live, step = case.mesh, case.live_terms(values), 1.0
    along = np.ones(mesh.dimension)
    if case.mollifier and live & {"T", "F"}:
        along *= max(1, CELLS_PER_MOLLIFIER_WIDTH * mesh.h / case.mollifier.width)
    if not case.stabilised and (peclet := largest_cell_peclet(case, values)) < 1e9:
        along = np.maximum(along, (largest(case, case.flow, values) > 0) * peclet / 2)
    for well in case.wells:
        along = np.maximum(along, 1 / cells_across(case, well))
    for expression, probe, initial in _probes(case, values, None):
        axes = np.array([axis in expression.names for axis in "xyz"[: mesh.dimension]])
        along = np.maximum(along, axes * probe.finer_mesh_needed(0.0 if initial else None))
        step = max(step, 1 if initial else probe.shorter_step_needed())
    return along, step


def _restart_warnings(case: Case, values: Values) -> list[Doubt]:
    grid = TimeGrid.of(case, values)
    restarts = len(grid.intervals)
    if case.time.order == 1 or restarts <= _MOST_RESTARTS:
        return []
    busy = [
        interval for interval in grid.intervals if interval.steps * (1 + case.time.grading) * _MOST_RESTARTED_SHARE < 1
    ]
    if len(busy) <= _MOST_RESTARTS:
        return []
    step = float(np.median([interval.stop - interval.start for interval in busy])) * _MOST_RESTARTED_SHARE
    text = (
        f"The data jump {restarts - 1} times, and bdf2 starts afresh with a first-order step at each jump. "
        f"Use {shorter_step(0.99 * step)}, or give a record of measurements as a linear curve in [curves]."
    )
    return [Doubt(Kind.RESOLUTION, "time.step", text)]


def resolution_warnings(case: Case, values: Values, varied: Iterable[str] = ()) -> list[Doubt]:
    live = case.live_terms(values, varied)
    return [*coarse_mesh_warnings(case, values, live), *missed_data(case, values), *_restart_warnings(case, values)]
