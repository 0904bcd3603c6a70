"""Warnings of a mesh or a time step that is too coarse for the case, each with a remedy that works."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from thermo_fd.doubts import Doubt, Kind
from thermo_fd.model import limits
from thermo_fd.model.case import Case
from thermo_fd.model.checks.flow import cells_across
from thermo_fd.model.checks.sampling import missed_in_space, shorter_step_needed
from thermo_fd.model.checks.scales import cell_peclet, largest_cell_peclet
from thermo_fd.model.checks.sizes import missed_sizes
from thermo_fd.model.data import data_of
from thermo_fd.model.evaluation import Values, largest
from thermo_fd.model.formulas.expressions import Expression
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


class _Missed(NamedTuple):
    """By how much to divide h and the step to see a datum, and the share of its resistance that is wrong."""

    formula: Expression
    space: int = 1
    resistance: float = 0.0
    time: int = 1

    def axes(self, case: Case) -> np.ndarray:
        return np.array([axis in self.formula.names for axis in "xyz"[: case.mesh.dimension]])


def _due(formulas: Iterable[Expression], changed: frozenset[str] | None) -> list[Expression]:
    """Hundreds of sizes nearly always share their shape, so a few stand for all those of one key."""
    by_key: dict[str, list[Expression]] = {}
    for formula in dict.fromkeys(formulas):
        if changed is None or not changed.isdisjoint(formula.names):
            by_key.setdefault(formula.key, []).append(formula)
    return [formula for own in by_key.values() for formula in own[:: 1 + len(own) // 4]]


def _missed(case: Case, values: Values, changed: frozenset[str] | None = None) -> Iterator[_Missed]:
    for site, formulas in data_of(case).items():
        yield from (_Missed(own, *missed_in_space(case, values, own, site)) for own in _due(formulas, changed))
    walls = {c.data: wall.facets for wall in case.walls for own in wall.conditions.values() for c in own}
    for formula in _due((formula for formula in case.driving_expressions() if "t" in formula.names), changed):
        is_on_a_wall = formula.varies_in_space and formula in walls
        corners = case.mesh.points[case.mesh.exterior[0][walls[formula]]] if is_on_a_wall else None
        yield _Missed(formula, time=shorter_step_needed(case, values, formula, corners))


def _complaints(case: Case, missed: _Missed) -> Iterator[tuple[str, str]]:
    """Each with a word for its kind."""
    key, axes = missed.formula.key, missed.axes(case)
    if missed.space > 1:
        affordable = case.mesh.cell_count * missed.space ** axes.sum() <= limits.CELLS
        remedy = f"{finer_mesh(case, missed.space, axes)}, or " * bool(affordable)
        cause = "it changes faster than the cells can follow, so the results may be far off"
        yield "space", f"The mesh misses {key}: {cause}. To resolve it, {remedy}widen its narrow features."
    if missed.time > 1:
        cause = "it changes faster than the steps can follow, so the results may be far off"
        remedy = "or write a short event as pulse(t, start, stop), whose edges the steps land on"
        yield (
            "time",
            f"The time step misses {key}: {cause}. Use {shorter_step(case.time.step / missed.time)}, {remedy}.",
        )
    if missed.resistance > _MOST_RESISTANCE_IN_DOUBT and "dispersivity" not in key:
        yield (
            "resistance",
            f"{key} jumps or changes sharply inside cells, and each cell takes the value at its centre. That changes "
            f"the resistance by {missed.resistance:.0%}, and refining may not show it. Choose a mesh with faces on "
            "the jumps, such as a Gmsh file with a region for each layer.",
        )


def missed_data(case: Case, values: Values, changed: Iterable[str] | None = None) -> list[Doubt]:
    """Data that fall between the vertices or the steps. With `changed`, only those that use these parameters."""
    doubts: dict[tuple[str, str], Doubt] = {}
    for missed in _missed(case, values, None if changed is None else frozenset(changed)):
        for kind, text in _complaints(case, missed):
            doubts.setdefault((missed.formula.key, kind), Doubt(Kind.RESOLUTION, missed.formula.key, text))
    return list(doubts.values())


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
    for missed in _missed(case, values):
        along, step = np.maximum(along, missed.axes(case) * missed.space), max(step, missed.time)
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
    return [
        *coarse_mesh_warnings(case, values, live),
        *missed_data(case, values),
        *missed_sizes(case, values),
        *_restart_warnings(case, values),
    ]
